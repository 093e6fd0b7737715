//! Moves that fail, and leave the source serving with all its state.

use std::net::TcpListener;
use std::time::Duration;

use super::*;
use crate::migration::{Phase, Program, Role};

#[track_caller]
fn assert_stays(
    a: &Site,
    b: &Site,
    attempt: impl FnOnce() -> Result<report::Move, Refusal>,
    why: &str,
) {
    let mut worker = Worker::on(a, unique_text(), "vol", unique_text());
    let message = attempt().unwrap_err().to_string();
    assert!(message.contains(why), "{message}");
    assert_eq!(a.vol().state, "serving", "{message}");
    worker.assert_intact(a);
    b.await_state("standby");
    assert_eq!(status_of(&mut b.peer(), &[put(&worker.file), Op::GetFh]), Status::Stale);
    eventually(&[Status::Delay], || {
        (b.server().status().opens == 0).then_some(()).ok_or(Status::Delay)
    });
}

#[test]
fn a_wrong_key_or_a_peer_that_is_not_there_is_named() {
    let wrong =
        |b: &mut Site| b.settings = Settings::new(Key::new(b"another secret altogether").unwrap());
    let (a, b) = Site::pair_with(|_| {}, wrong);
    assert_stays(&a, &b, || a.try_move("/vol", &b), "it has another key");
    let to = |peer| a.server().migrate("/vol", peer, Default::default(), |_| {});
    let closed = TcpListener::bind((b.nfs.ip(), 0)).unwrap().local_addr().unwrap();
    assert_stays(&a, &b, || to(closed), "Check that it runs");
    let silent = TcpListener::bind((b.nfs.ip(), 0)).unwrap();
    assert_stays(&a, &b, || to(silent.local_addr().unwrap()), "did not answer in time");
    assert_stays(&a, &b, || to(a.peers), "another move is under way");
}

#[test]
fn a_destination_takes_only_what_its_config_names_with_a_lease_that_is_no_shorter() {
    let (a, mut b) = Site::pair_with(|_| {}, |b| b.lease_seconds -= 1);
    assert_stays(&a, &b, || a.try_move("/vol", &b), "Restart it with lease_seconds = 600");
    b.lease_seconds += 1;
    b.start();
    let extra = Export::new(crate::backend::Memory::new()).at("/extra");
    a.server().reload(a.builder().export(extra).export(Export::memory().at("/ram"))).unwrap();
    assert_stays(
        &a,
        &b,
        || a.try_move("/extra", &b),
        "destination says: there is no export called",
    );
    assert_stays(&a, &b, || a.try_move("/ram", &b), "no storage that two servers could reach");
    assert_stays(&a, &b, || b.try_move("/vol", &a), "not served here, but standby");
    b.standby = false;
    b.storage = Site::new_storage();
    b.start();
    let refusal = a.try_move("/vol", &b).unwrap_err().to_string();
    assert!(refusal.contains("its own /vol is serving"), "{refusal}");
}

#[test]
fn a_destination_that_sees_another_file_system_does_not_take_the_export() {
    let (a, b) = Site::pair_with(|_| {}, |b| b.storage = Site::new_storage());
    assert_stays(&a, &b, || a.try_move("/vol", &b), "is not the source's file system");
    // The same ids with another history, as in a copy of the device.
    let stage = Stage::new(|event| {
        let changed = fs::write(event.path.unwrap().join(unique_text()), "");
        std::thread::sleep(Duration::from_millis(20));
        changed.map_err(|error| error.to_string())
    });
    let (a, b) = Site::hooked(&stage);
    assert_stays(&a, &b, || a.try_move("/vol", &b), "is not the source's file system");
}

#[test]
fn a_hook_that_fails_in_any_phase_has_both_sides_abort_and_the_next_move_succeed() {
    for (failing, expected) in [
        ((Phase::Prepare, Role::Destination), 1),
        ((Phase::Prepare, Role::Source), 2),
        ((Phase::Release, Role::Source), 3),
        ((Phase::Acquire, Role::Destination), 4),
    ] {
        let is_armed = Arc::new(Mutex::new(true));
        let armed = is_armed.clone();
        // Its abort fails too.
        let stage = Stage::new(move |event| {
            let fails = (event.phase, event.role) == failing || event.phase == Phase::Abort;
            if fails && *armed.lock().unwrap() { Err("no luck".into()) } else { Ok(()) }
        });
        let (a, b) = Site::hooked(&stage);
        let why = format!("the hook failed to {} on the {}: no luck", failing.0, failing.1);
        assert_stays(&a, &b, || a.try_move("/vol", &b), &why);
        let mut aborts = stage.calls().split_off(expected);
        if failing.0 != Phase::Acquire {
            aborts.sort();
        }
        assert_eq!(aborts, ["abort destination", "abort source"]);
        assert!(b.vol().note.unwrap().contains("has let go of the storage"));
        *is_armed.lock().unwrap() = false;
        assert_eq!((a.move_to(&b).locks, b.vol().note), (2, None));
    }
}

#[test]
fn the_hook_moves_storage_of_which_the_source_has_nothing_open() {
    let stage = Stage::new(|event| {
        let path = event.path.unwrap();
        let open = fs::read_dir("/proc/self/fd")
            .unwrap()
            .filter_map(|fd| fs::read_link(fd.ok()?.path()).ok());
        let (parent, away) =
            (path.parent().unwrap(), path.parent().unwrap().with_extension("away"));
        match event.phase {
            Phase::Release if open.filter(|file| file.starts_with(path)).count() > 0 => {
                return Err("busy".into());
            }
            Phase::Release => fs::rename(parent, away).unwrap(),
            Phase::Acquire => fs::rename(away, parent).unwrap(),
            _ => {}
        }
        Ok(())
    });
    let (a, b) = Site::hooked(&stage);
    let mut worker = Worker::new(&a, "worker");
    assert_eq!(worker.write(), Status::Ok);
    for (from, to) in [(&a, &b), (&b, &a)] {
        from.move_to(to);
        worker.follow(to);
        worker.assert_intact(to);
    }
}

#[test]
fn storage_that_does_not_come_back_keeps_the_export_frozen_until_it_does() {
    let stage = Stage::new(|event| {
        let parent = event.path.unwrap().parent().unwrap();
        if event.phase == Phase::Release {
            fs::rename(parent, parent.with_extension("away")).unwrap();
        }
        Ok(())
    });
    let (a, b) = Site::hooked(&stage);
    let mut worker = Worker::new(&a, "worker");
    let message = a.try_move("/vol", &b).unwrap_err().to_string();
    assert!(message.contains("It is frozen") && a.vol().note.is_some(), "{message}");
    assert_eq!(worker.write(), Status::Delay);
    fs::rename(a.storage.path().with_extension("away"), a.storage.path()).unwrap();
    a.await_state("serving");
    worker.assert_intact(&a);
}

#[test]
fn a_program_gets_plain_arguments_and_is_killed_with_its_children_when_it_hangs() {
    let dir = TempDir::new().unwrap();
    let (program, log) = (dir.path().join("a hook; with $ in it"), dir.path().join("log"));
    let script = format!(
        "#!/bin/sh\nIFS='|'; echo \"$*\" >>{0}\n[ $1 = release ] || exit 0\n\
         echo stuck; sleep 600 & echo $! >{0}.pid; wait",
        log.display()
    );
    // Not written by this process: a child of another test would keep it open, and so busy.
    let written = std::process::Command::new("sh")
        .args(["-c", "printf %s \"$0\" >\"$1\"; chmod +x \"$1\"", &script])
        .arg(&program)
        .status();
    assert!(written.unwrap().success());
    let hooked = |a: &mut Site| {
        a.settings =
            a.settings.clone().hook(Program::new(&program)).hook_timeout(Duration::from_secs(4));
    };
    let (a, b) = Site::pair_with(hooked, |_| {});
    assert_stays(
        &a,
        &b,
        || a.try_move("/vol", &b),
        "ran out of time and was killed, saying \"stuck\"",
    );
    let line = |phase| {
        format!(
            "{phase}|source|/vol|{}|{}\n",
            a.path("vol").canonicalize().unwrap().display(),
            b.peers.ip()
        )
    };
    assert_eq!(
        fs::read_to_string(&log).unwrap(),
        ["prepare", "release", "abort"].map(line).concat()
    );
    let child =
        format!("/proc/{}/cmdline", fs::read_to_string(log.with_extension("pid")).unwrap().trim());
    eventually(&[Status::Delay], || {
        fs::read(&child).unwrap_or_default().is_empty().then_some(()).ok_or(Status::Delay)
    });
}

#[test]
fn a_destination_that_would_turn_a_client_away_does_not_get_the_export() {
    let (a, b) = Site::pair();
    let admit = |network: &str, privileged_ports| {
        let rule = crate::Rule { privileged_ports, ..crate::Rule::default() };
        let mut builder = b.builder();
        builder.exports[0] = builder.exports[0].clone().allow_with(network.parse().unwrap(), rule);
        b.server().reload(builder).unwrap();
    };
    admit("192.0.2.0/24", false);
    assert_stays(&a, &b, || a.try_move("/vol", &b), "the destination does not admit 127.");
    admit("127.0.0.0/8", true);
    a.peer().register(b"Linux NFSv4.0 idle", 1);
    assert_stays(&a, &b, || a.try_move("/vol", &b), "Set privileged_ports = false");
    admit("127.0.0.0/8", false);
    assert_eq!(a.move_to(&b).locks, 4);
}

#[test]
fn a_link_to_storage_that_comes_and_goes_names_one_export_throughout() {
    let (storage, state) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (link, vol) = (storage.path().join("link"), storage.path().join("lun/vol"));
    std::os::unix::fs::symlink("lun/vol", &link).unwrap();
    let path = || Export::movable_directory(&link).unwrap().path().map(PathBuf::from);
    let dangling = path();
    fs::create_dir_all(vol).unwrap();
    assert_eq!(path(), dangling);
    let circle = state.path().join("circle");
    std::os::unix::fs::symlink("missing/../circle", &circle).unwrap();
    assert!(Export::movable_directory(circle).is_err());
}

#[test]
fn a_move_waits_for_a_request_that_is_running_and_takes_its_state_along() {
    let (gate, states) = (Gate::default(), [(); 2].map(|()| TempDir::new().unwrap()));
    let held = gate.clone();
    let export = Spy::export(move |cx, event| held.pass(cx, event)).at("/vol");
    let settings = Settings::new(Key::new(b"the secret of these peers").unwrap());
    let [a, b] = [0, 1].map(|side| {
        let builder = on_loopback(export.clone().standby(side == 1)).state_dir(states[side].path());
        builder.migration(settings.clone().listen((Ipv4Addr::LOCALHOST, 0).into())).start().unwrap()
    });
    let mut peer = Peer::connect(a.addresses()[0], ALICE);
    let (top, mut owner) = (peer.find("vol"), peer.owner());
    peer.create(&mut owner, &top, "first", 0o666);
    gate.shut();
    let open = Op::Open(owner.create(b"second", CreateHow::Guarded(NO_ATTRIBUTES)));
    peer.send(&CallOptions::default(), &[put(&top), open]);
    gate.wait_until_holding(1);
    std::thread::scope(|scope| {
        let moving = scope
            .spawn(|| a.migrate("/vol", b.status().migration.unwrap(), Default::default(), |_| {}));
        eventually(&[Status::Delay], || {
            (a.status().exports[0].state != "serving").then_some(()).ok_or(Status::Delay)
        });
        std::thread::sleep(Duration::from_millis(200));
        let has_waited = !moving.is_finished();
        gate.open();
        assert!(has_waited);
        assert_eq!(moving.join().unwrap().unwrap().opens, 2);
    });
    peer.receive().1.ok();
}
