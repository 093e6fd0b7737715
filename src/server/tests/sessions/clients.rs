//! Client ids, sessions, trunks and the grace period.

use std::net::Ipv4Addr;

use super::super::fixture::*;
use crate::Export;

fn server_of(wire: &mut Wire) -> (u64, Vec<u8>, Vec<u8>) {
    let answer = wire.bare(&[Op::ExchangeId(exchange_id(b"name", 1))]);
    let ExchangeIdOk { minor_id, major_id, scope, .. } = answer.last();
    (minor_id, major_id.0.into(), scope.0.into())
}

fn local_file(rig: &Rig) -> Vec<u8> {
    std::fs::write(rig.path("file"), CONTENT).unwrap();
    rig.peer().find("file")
}

#[test]
fn the_owner_and_scope_are_those_of_all_endpoints_and_boots_and_of_no_other_server() {
    let rig =
        Rig::built(on_loopback(Export::memory()).listen((Ipv4Addr::new(127, 0, 0, 2), 0).into()));
    let mut client = Seated::new(&rig);
    let mut other = Wire::connect(rig.server().addresses()[1]);
    assert_eq!(server_of(&mut client.wire), server_of(&mut other));
    client.wire = other;
    client.call(&[Op::PutRootFh]).ok();

    let mut lasting = Rig::lasting(Store::Memory);
    let before = server_of(&mut Wire::connect(lasting.address()));
    lasting.restart(|_| {});
    assert_eq!(server_of(&mut Wire::connect(lasting.address())), before);
    let first = server_of(&mut client.wire);
    assert!(first.1 != before.1 && first.2 != before.2);
}

#[test]
fn a_new_boot_ends_the_old_state_with_its_first_session_which_is_made_once() {
    let rig = Rig::memory();
    let (mut old, file) =
        (Seated::named(rig.address(), b"name", LIMITS), rig.peer().file("file", 0o666));
    old.call(&[Op::ReclaimComplete(false)]).ok();
    let (open, _) = old.open(&file, share::BOTH | want::NOTHING);
    let mut wire = Wire::connect(rig.address());
    let same = wire.bare(&[Op::ExchangeId(exchange_id(b"name", 1))]);
    let ExchangeIdOk { client, flags, sequence, .. } = same.last();
    assert_eq!(
        (client, flags & exchange_flag::CONFIRMED != 0, sequence),
        (old.owner.name.client, true, 2)
    );

    let args =
        create_session(&wire.bare(&[Op::ExchangeId(exchange_id(b"name", 2))]).last(), LIMITS);
    old.on(&file, read(open, 0, 1)).ok();
    let misordered = Op::CreateSession(CreateSessionArgs { sequence: args.sequence + 1, ..args });
    assert_eq!(wire.bare(&[misordered]).status, Status::SeqMisordered);
    let created: CreateSessionOk = wire.bare(&[Op::CreateSession(args)]).last();
    assert_eq!(wire.bare(&[Op::CreateSession(args)]).last::<CreateSessionOk>(), created);
    assert_eq!(old.call(&[]).status, Status::BadSession);
}

#[test]
fn a_client_id_goes_only_after_its_sessions_and_its_state() {
    let rig = Rig::memory();
    let (file, mut holder, mut idle) =
        (rig.peer().file("file", 0o666), Seated::new(&rig), Seated::new(&rig));
    holder.open(&file, share::READ);
    for (client, status) in [(&mut holder, Status::ClientIdBusy), (&mut idle, Status::Ok)] {
        let (end_session, end_client) =
            ([Op::DestroySession(client.session)], [Op::DestroyClientId(client.owner.name.client)]);
        assert_eq!(client.wire.bare(&end_client).status, Status::ClientIdBusy);
        assert_eq!(
            Wire::connect(rig.address()).bare(&end_session).status,
            Status::ConnNotBoundToSession
        );
        client.wire.bare(&end_session).ok();
        assert_eq!(client.call(&[]).status, Status::BadSession);
        assert_eq!(client.wire.bare(&end_client).status, status);
    }
    assert_eq!(
        idle.wire.bare(&[Op::DestroyClientId(idle.owner.name.client)]).status,
        Status::StaleClientId
    );
}

#[test]
fn the_slots_of_one_client_are_bounded_and_leave_room_for_others() {
    let rig = Rig::memory();
    let (mut wire, greedy) = (
        Wire::connect(rig.address()),
        ChannelLimits { slots: u32::MAX, cached_bytes: u32::MAX, ..LIMITS },
    );
    let args =
        create_session(&wire.bare(&[Op::ExchangeId(exchange_id(b"name", 1))]).last(), greedy);
    let mut create = |sequence| {
        wire.bare(&[Op::CreateSession(CreateSessionArgs { sequence, ..args })]).outcome()
    };
    let granted: Vec<_> =
        (1..=64).map(|sequence| create(sequence).unwrap().last::<CreateSessionOk>().fore).collect();
    assert!(granted.iter().all(|limits| (limits.slots, limits.cached_bytes) == (256, 2560)));
    assert_eq!(create(65).err(), Some(Status::NoSpc));
    Seated::new(&rig);
}

#[test]
fn the_grace_period_ends_when_the_last_known_client_has_reclaimed() {
    let mut rig = Rig::lasting(Store::Unprivileged);
    let (file, names) = (local_file(&rig), [b"one", b"two"]);
    for mut client in names.map(|name| Seated::named(rig.address(), name, LIMITS)) {
        let open = Op::Open(client.owner.claim(OpenClaim::Handle, share::READ));
        assert_eq!(client.on(&file, open).status, Status::Grace);
        client.call(&[Op::ReclaimComplete(false), put(&file), open]).ok();
    }
    rig.crash();
    let mut newcomer = Seated::new(&rig);
    let open = Op::Open(newcomer.owner.claim(OpenClaim::Handle, share::READ));
    for mut client in names.map(|name| Seated::named(rig.address(), name, LIMITS)) {
        let reclaim =
            Op::Open(client.owner.claim(OpenClaim::Previous(DelegationType::None), share::READ));
        client.on(&file, reclaim).ok();
        assert_eq!(newcomer.on(&file, open).status, Status::Grace);
        client.call(&[Op::ReclaimComplete(false)]).ok();
        assert_eq!(client.on(&file, reclaim).status, Status::NoGrace);
        assert_eq!(client.call(&[Op::ReclaimComplete(false)]).status, Status::CompleteAlready);
        client.on(&file, Op::ReclaimComplete(true)).ok();
    }
    newcomer.on(&file, open).ok();
}

#[test]
fn a_reload_turns_versions_off_and_on() {
    let export = Export::memory();
    let rig = Rig::built(site([export.clone()]));
    let mut wire = Wire::connect(rig.address());
    for served in [&[1][..], &[0, 2], &[0, 1, 2]] {
        rig.server().reload(site([export.clone()]).minor_versions(served.iter().copied())).unwrap();
        let is_served = |&version: &u32| {
            results_of(&wire.exchange(&call_in(version, &[])).unwrap()).status == Status::Ok
        };
        assert_eq!(
            [0, 1, 2, 3, 32, u32::MAX].into_iter().filter(is_served).collect::<Vec<_>>(),
            served
        );
    }
    for faulty in [vec![], vec![3]] {
        assert!(rig.server().reload(site([export.clone()]).minor_versions(faulty)).is_err());
    }
}

/// §2.6.3.1.1
#[test]
fn a_filehandle_under_the_wrong_flavor_gives_the_right_ones_and_nothing_else() {
    let rule = crate::Rule { security: vec![crate::Security::None], ..crate::Rule::default() };
    let rig =
        Rig::built(site([Export::memory().at("/open"), Export::memory().at("/shut").rule(rule)]));
    let (mut client, mut insider) = (Seated::new(&rig), rig.peer());
    let open = &insider.find("open");
    insider.0.credential = crate::rpc::Credential::None;
    let shut = &insider.find("shut");
    for asking in [Op::SecInfoNoName(SecInfoStyle::Current), Op::SecInfo(b"any")] {
        let answer = client.call(&[put(shut), asking, Op::GetFh]);
        assert_eq!(
            (answer.status, &answer.results[1].2),
            (Status::NoFileHandle, &bytes_of(&[1, 0]))
        );
    }
    for (ops, status, results) in [
        (&[put(shut)][..], Status::Ok, 1),
        (&[put(shut), put(open), Op::GetFh], Status::Ok, 3),
        (&[put(shut), Op::GetFh], Status::WrongSec, 1),
        (&[put(shut), Op::SaveFh, mkdir(b"dir")], Status::WrongSec, 1),
        (&[put(shut), Op::Lookup(b"any")], Status::WrongSec, 2),
        (&[put(shut), Op::SaveFh, put(open), Op::RestoreFh, mkdir(b"dir")], Status::WrongSec, 4),
        (&[put(shut), Op::SaveFh, put(open), rename(b"any", b"new")], Status::XDev, 4),
    ] {
        let answer = client.call(ops);
        assert_eq!((answer.status, answer.results.len()), (status, results), "{ops:?}");
    }
}

/// §2.4
#[test]
fn a_client_id_with_sessions_is_stale_in_nfsv4_0() {
    let rig = Rig::memory();
    let (mut owner, mut peer) = (Seated::new(&rig).owner, rig.peer());
    let (file, span) = (peer.file("file", 0o666), (LockType::Write, 0, 1));
    let OpenArgs { owner: name, .. } = owner.open(b"file", share::READ, 0);
    for op in [
        Op::Open(owner.open(b"file", share::READ, 0)),
        owner.sibling("locker").first_lock(&mut owner, ANONYMOUS, span),
        owner.test(span),
        Op::ReleaseLockOwner(name),
        Op::DelegPurge(name.client),
        Op::Renew(name.client),
    ] {
        assert_eq!(peer.on(&file, op).status, Status::StaleClientId, "{op:?}");
    }
}

/// §8.3
#[test]
fn a_lease_does_not_run_out_under_a_request() {
    let gate = Gate::default();
    let rig = Rig::built(on_loopback(gate.export()).lease_seconds(3));
    let (mut client, file) = (Seated::new(&rig), rig.peer().file("file", 0o666));
    let (open, _) = client.open(&file, share::BOTH | want::NOTHING);
    let lock = client.first_lock(open, (LockType::Write, 0, 1));
    client.on(&file, lock).ok();
    let call = call_in(2, &[client.place(1, 1, false), Op::PutRootFh, mkdir(b"dir")]);
    gate.shut();
    client.wire.send(&record(&[&call]));
    gate.wait_until_holding(1);
    std::thread::sleep(std::time::Duration::from_secs(4));
    let mut rival = rig.peer();
    let test = rival.owner().test((LockType::Write, 0, 1));
    let status = rival.on(&file, test).status;
    gate.open();
    assert_eq!(status, Status::Denied);
}

/// §8.4.3
#[test]
fn a_client_that_has_not_ended_its_reclaims_in_time_cannot_reclaim_again_until_it_does() {
    let mut rig = Rig::with_lease(Store::Unprivileged, 3);
    let (file, names) = (local_file(&rig), [b"late", b"mute"]);
    for mut client in names.map(|name| Seated::named(rig.address(), name, LIMITS)) {
        client.call(&[Op::ReclaimComplete(false)]).ok();
        client.open(&file, share::READ | want::NOTHING);
    }
    let reclaim = |rig: &Rig, name: &[u8; 4]| {
        let mut client = Seated::named(rig.address(), name, LIMITS);
        let claim = client.owner.claim(OpenClaim::Previous(DelegationType::None), share::READ);
        (client.on(&file, Op::Open(claim)).status, client)
    };
    rig.crash();
    let [(first, mut late), (second, mut mute)] = names.map(|name| reclaim(&rig, name));
    assert_eq!([first, second], [Status::Ok; 2]);
    eventually(&[Status::Grace], || {
        late.status_flags();
        mute.status_flags();
        let status = mute.on(&file, read(ANONYMOUS, 0, 1)).status;
        (status == Status::Ok).then_some(()).ok_or(status)
    });
    late.call(&[Op::ReclaimComplete(false)]).ok();
    late.open(&file, share::READ | want::NOTHING);
    rig.crash();
    assert_eq!(names.map(|name| reclaim(&rig, name).0), [Status::Ok, Status::NoGrace]);
}
