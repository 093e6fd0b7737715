//! Either server is killed at each step of a move, under a client that writes.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rustix::process::{Signal, WaitId, WaitIdOptions, kill_process, waitid};
use trunkline::client::{Access, Status};

use super::daemon::wait_until;
use super::relay::Relay;
use super::*;

const SIDE_BY_SIDE: usize = 4;
/// It kills the process that the file `trap`, beside the export, names for its phase and role.
const HOOK: &str = r#"#!/bin/sh
read -r phase role pid <"$4/../trap" || exit 0
[ "$1 $2" != "$phase $role" ] || kill -KILL "$pid"
"#;
const HOOK_STEPS: [&str; 4] =
    ["prepare destination", "prepare source", "release source", "acquire destination"];

#[derive(Clone, Copy, Debug)]
enum Step {
    Hook(&'static str),
    /// It has been sent, and is on its way.
    Message {
        sender: usize,
        number: usize,
        arrives: bool,
    },
}

/// How a move ended.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Ending {
    owner: usize,
    was_in_doubt: bool,
}

/// Writes and commits one byte after another, and counts those that are acknowledged.
fn write_until(is_over: &AtomicBool, (mut client, mut file): (Client, File), count: &AtomicUsize) {
    while !is_over.load(SeqCst) {
        let at = count.load(SeqCst);
        match client
            .write(&mut file, at as u64, &[at as u8 | 1])
            .and_then(|()| client.commit(&mut file))
        {
            Ok(()) => count.store(at + 1, SeqCst),
            // Nothing but that a server is down.
            Err(error) => assert!(error.status().is_none() && !error.is_state_lost(), "{error}"),
        }
        thread::sleep(Duration::from_millis(5));
    }
}

fn migrate(pair: &Pair, relay: &Relay) -> bool {
    let args = ["migrate", "/vol", "--to", &relay.address.to_string()];
    pair.servers[0].command(&args).output().unwrap().status.success()
}

/// How many messages each side sends in a move.
fn count_messages(hook: &Path) -> [usize; 2] {
    let pair = Pair::start(&format!("hook = {hook:?}"));
    let (_holder, counts) = (pair.holder(), Arc::new(Mutex::new([0; 2])));
    let seen = counts.clone();
    let relay = Relay::start(&pair.peers[1], move |sender, number| {
        seen.lock().unwrap()[sender] = number + 1;
        true
    });
    assert!(migrate(&pair, &relay));
    // The relay drops the watcher with the connection.
    wait_until(|| Arc::strong_count(&counts) == 1);
    *counts.lock().unwrap()
}

fn crash(hook: &Path, step: Step, victim: usize) -> Ending {
    let mut pair = Pair::start(&format!("hook = {hook:?}"));
    let pid = pair.servers[victim].pid();
    let has_died = move |options| {
        // An error says that it has been reaped.
        !matches!(
            waitid(WaitId::Pid(pid), options | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT),
            Ok(None)
        )
    };
    if let Step::Hook(event) = step {
        fs::write(pair.path("trap"), format!("{event} {}\n", pid.as_raw_nonzero())).unwrap();
    }
    let relay = Relay::start(&pair.peers[1], move |from, at| match step {
        Step::Message { sender, number, arrives } if (sender, number) == (from, at) => {
            kill_process(pid, Signal::KILL).unwrap();
            has_died(WaitIdOptions::empty()) && arrives
        }
        _ => true,
    });
    let (holder, is_over, count) =
        (pair.holder(), Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
    let writer = thread::spawn({
        let (is_over, count) = (is_over.clone(), count.clone());
        move || write_until(&is_over, holder, &count)
    });
    let goes_on = || {
        let before = count.load(SeqCst);
        wait_until(|| count.load(SeqCst) > before + 1 || writer.is_finished());
    };
    goes_on();
    let has_moved = migrate(&pair, &relay);
    wait_until(|| has_died(WaitIdOptions::NOHANG));
    fs::remove_file(pair.path("trap")).ok();
    pair.servers[victim].kill();
    pair.servers[victim].restart();

    // Both are up, and cannot reach each other.
    let states = || {
        // The export never goes back, so in this order two owners are two at one time.
        let (b, a) = (pair.vol(1, "state"), pair.vol(0, "state"));
        assert!(b != "serving" || !["serving", "leaving"].contains(&&*a), "two owners");
        [a, b]
    };
    wait_until(|| ["serving", "moved", "in-doubt"].contains(&&*states()[0]));
    let was_in_doubt = states()[0] == "in-doubt";
    assert!(!was_in_doubt || pair.vol(0, "note").contains("--resolve"));
    relay.open();
    let settled = [["serving", "standby"], ["moved", "serving"]];
    wait_until(|| settled.iter().any(|settled| states() == *settled));
    let owner = usize::from(states() == settled[1]);
    assert!(owner == 1 || !has_moved);

    goes_on();
    assert_eq!(pair.servers[owner].json(&["status"])["locks"], 1);
    let mut rival = pair.servers[owner].client("/vol").unwrap();
    let refusal = (rival.open(&rival.root(), "file", Access::ReadWrite))
        .and_then(|mut file| rival.lock(&mut file, .., LockKind::Exclusive));
    assert!(matches!(refusal.unwrap_err().status(), Some(Status::Denied | Status::Grace)));
    is_over.store(true, SeqCst);
    writer.join().unwrap();
    let written: Vec<_> = (0..count.load(SeqCst)).map(|at| at as u8 | 1).collect();
    assert_eq!(fs::read(pair.path("vol/file")).unwrap(), written);
    Ending { owner, was_in_doubt }
}

#[test]
fn whichever_side_dies_at_whichever_step_one_serves_and_no_write_or_lock_is_lost() {
    let dir = TempDir::new().unwrap();
    let hook = dir.path().join("hook");
    // By a child: a fork in another test would keep a file of this process open, and so busy.
    let mut write = std::process::Command::new("sh");
    assert!(
        write.args(["-c", r#"printf %s "$0" >"$1""#, HOOK]).arg(&hook).status().unwrap().success()
    );
    fs::set_permissions(&hook, fs::Permissions::from_mode(0o755)).unwrap();

    let mut cases: Vec<_> = HOOK_STEPS
        .into_iter()
        .flat_map(|event| [0, 1].map(|victim| (Step::Hook(event), victim)))
        .collect();
    for (sender, count) in count_messages(&hook).into_iter().enumerate() {
        for number in 0..count {
            let step = |arrives| Step::Message { sender, number, arrives };
            cases.extend([(step(true), sender), (step(false), sender), (step(false), 1 - sender)]);
        }
    }
    println!("{} cases", cases.len());
    let (cases, endings) = (Mutex::new(cases), Mutex::new(Vec::new()));
    let next = || cases.lock().unwrap().pop();
    thread::scope(|scope| {
        for _ in 0..SIDE_BY_SIDE {
            scope.spawn(|| {
                while let Some((step, victim)) = next() {
                    let ending = std::panic::catch_unwind(|| crash(&hook, step, victim));
                    let ending =
                        ending.unwrap_or_else(|_| panic!("side {victim} died at {step:?}"));
                    endings.lock().unwrap().push(ending);
                }
            });
        }
    });
    let endings = endings.into_inner().unwrap();
    for (owner, was_in_doubt) in [(0, false), (0, true), (1, false), (1, true)] {
        assert!(endings.contains(&Ending { owner, was_in_doubt }), "{endings:?}");
    }
}
