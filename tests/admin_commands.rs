//! A server that runs from a config, and the commands that talk to it, as a user meets them.

#![cfg(feature = "cli")]

#[path = "support/daemon.rs"]
mod daemon;
#[path = "support/skip.rs"]
mod skip;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use daemon::{Daemon, assert_fails, export, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};
use trunkline::client::{Access, LockKind, Status};

const NOBODY: u32 = 65_534;

fn export_names(daemon: &Daemon) -> Vec<Value> {
    let status = daemon.json(&["status"]);
    status["exports"].as_array().unwrap().iter().map(|export| export["name"].clone()).collect()
}

#[test]
fn changed_and_faulty_configs_are_reloaded_during_io_and_no_request_fails() {
    let daemon = Daemon::start(&export("vol"));
    let (rounds, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let work = |name| {
        let mut client = daemon.client("/vol").unwrap();
        let mut file = client.create(&client.root(), name, 0o644).unwrap();
        client.lock(&mut file, .., LockKind::Exclusive).unwrap();
        while !is_over.load(SeqCst) {
            let (data, mut back) = (rounds.fetch_add(1, SeqCst).to_be_bytes(), [0; 8]);
            client.write(&mut file, 0, &data).unwrap();
            client.read(&file, 0, &mut back).unwrap();
            assert_eq!(back, data);
            let second = client.open(&client.root(), name, Access::Read).unwrap();
            client.close(second).unwrap();
        }
        // This fails if the write verifier has changed.
        client.commit(&mut file).unwrap();
    };
    let reconfigure = || {
        wait_until(|| daemon.json(&["status"])["locks"] == 2);
        for (name, by_signal) in [("one", false), ("two", true), ("one", true), ("two", false)] {
            for fault in ["", "read_only = maybe\n"] {
                let (reloads, refusals) = ("reloaded the config", "config.toml:");
                let logged = || {
                    daemon.log().matches(if fault.is_empty() { reloads } else { refusals }).count()
                };
                let (logged_before, rounds_before) = (logged(), rounds.load(SeqCst));
                let extra = if fault.is_empty() { name } else { "never" };
                daemon.configure(&format!("{}{}{fault}", export("vol"), export(extra)));
                match (by_signal, fault) {
                    (true, _) => daemon.signal(Signal::HUP),
                    (false, "") => {
                        assert_eq!(daemon.json(&["reload"]), json!({ "reloaded": true }))
                    }
                    (false, _) => assert_fails(
                        daemon.command(&["reload"]),
                        &["nothing was reloaded", "read_only"],
                    ),
                }
                wait_until(|| logged() > logged_before && rounds.load(SeqCst) > rounds_before + 10);
                assert_eq!(export_names(&daemon), ["/vol", &format!("/{name}")]);
            }
        }
        assert_eq!(daemon.json(&["status"])["locks"], 2);
    };
    std::thread::scope(|scope| {
        for name in ["first", "second"] {
            scope.spawn(move || work(name));
        }
        let outcome = scope.spawn(reconfigure).join();
        is_over.store(true, SeqCst);
        outcome.unwrap();
    });
}

#[test]
fn a_reload_names_what_needs_a_restart_and_changes_the_log_level() {
    let daemon = Daemon::start(&export("vol"));
    daemon.configure(&format!("lease_seconds = 7\n{}", export("other")));
    assert_fails(daemon.command(&["reload"]), &["needs a restart: lease_seconds"]);
    assert_eq!(export_names(&daemon), ["/vol"]);
    daemon.configure(&format!("log_level = 'error'\n{}", export("other")));
    assert_eq!(daemon.text(&["reload"]), "The config is reloaded.\n");
    assert!(!daemon.log().contains("reloaded the config"));
}

#[test]
fn revoke_frees_the_lock_that_locks_shows() {
    let daemon = Daemon::start(&export("vol"));
    let (mut holder, mut rival) = (daemon.client("/vol").unwrap(), daemon.client("/vol").unwrap());
    let mut held = holder.create(&holder.root(), "file", 0o666).unwrap();
    holder.lock(&mut held, 10..20, LockKind::Exclusive).unwrap();
    let mut wanted = rival.open(&rival.root(), "file", Access::ReadWrite).unwrap();
    let refusal = rival.lock(&mut wanted, .., LockKind::Shared).unwrap_err();
    assert_eq!(refusal.status(), Some(Status::Denied));

    let table = daemon.text(&["locks"]);
    let row = table.lines().find(|line| line.contains(" lock ")).expect(&table);
    let cells: Vec<_> = row.split_whitespace().collect();
    assert_eq!(cells[..4], ["/vol/file", "lock", "write", "10-19"]);
    assert_eq!(row.find(cells[4]), table.find("CLIENT"), "{table}");
    assert_fails(daemon.command(&["revoke", "nobody"]), &["`trunkline clients` lists them"]);
    assert_eq!(daemon.json(&["revoke", cells[4]])["revoked"]["locks"], 1);

    rival.lock(&mut wanted, .., LockKind::Shared).unwrap();
    assert_eq!(holder.write(&mut held, 0, b"x").unwrap_err().status(), Some(Status::AdminRevoked));
    assert_eq!(daemon.json(&["clients"])["clients"].as_array().unwrap().len(), 1);
}

#[test]
fn drain_says_who_would_be_hurt() {
    let second = "[[endpoint]]\naddress = '127.0.0.2:0'\n";
    let daemon = Daemon::start(&(export("vol") + second));
    daemon.register(b"lonely");
    let output = daemon.command(&["drain", "127.0.0.1"]).output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(message.contains("--force") && message.ends_with("127.0.0.1  lonely\n"), "{message}");
    assert!(!output.status.success() && !daemon.text(&["status"]).contains("drained"));
    assert_eq!(daemon.json(&["drain", "127.0.0.1", "--force"])["stranded"][0]["name"], "lonely");
    assert!(daemon.text(&["status"]).contains("drained"));
    assert_fails(daemon.command(&["drain", "127.0.0.2"]), &["the last address"]);
    assert_eq!(daemon.text(&["drain", "127.0.0.1", "--undo"]), "127.0.0.1 is in use again.\n");
}

#[test]
fn a_hostile_name_is_escaped_in_tables_json_and_the_log() {
    const ESCAPED: &str = r#"x\n\u{1b}[2J\u{202e}"\xff"#;
    let daemon = Daemon::start(&export("vol"));
    let name = ["x\n\x1b[2J\u{202e}\"".as_bytes(), b"\xff"].concat();
    daemon.register(&name);
    assert_eq!(daemon.json(&["clients"])["clients"][0]["name"], ESCAPED);
    let mut shown =
        vec![daemon.text(&["clients"]), daemon.text(&["revoke", ESCAPED]), daemon.log()];
    let mut client = daemon.client("/vol").unwrap();
    let _open = client.create(&client.root(), &name, 0o644).unwrap();
    shown.push(daemon.text(&["locks"]));
    for text in shown {
        assert!(text.contains(ESCAPED) && !text.contains(['\x1b', '\u{202e}']), "{text}");
    }
}

#[test]
fn refusals_are_logged_with_the_reason_at_a_limited_rate() {
    let hidden = export("hidden").replace("127.0.0.0/8", "192.0.2.0/24");
    let (daemon, began) = (Daemon::start(&(export("vol") + &hidden)), Instant::now());
    for _ in 0..100 {
        assert_eq!(daemon.client("/hidden").unwrap_err().status(), Some(Status::NoEnt));
    }
    let (log, line) =
        (daemon.log(), "refused 127.0.0.1 the export /hidden: it is in none of the allowed");
    let cores = daemon.json(&["status"])["cores"].as_array().unwrap().len();
    let most = cores * (2 + began.elapsed().as_secs() as usize);
    assert!((1..=most).contains(&log.matches(line).count()), "{log}");
}

#[test]
fn the_admin_socket_is_its_owners_alone() {
    let daemon = Daemon::start(&export("vol"));
    let socket = daemon.state_dir.join("admin.sock");
    assert!(socket.as_os_str().len() > 108, "the path would fit a socket address");
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    if !skip::have_root() {
        return;
    }
    // The user may be unable to reach the build directory.
    let program = daemon.home.path().join("trunkline");
    let copy = Command::new("cp").arg(env!("CARGO_BIN_EXE_trunkline")).arg(&program).status();
    assert!(copy.unwrap().success());
    let as_stranger = || {
        let mut command = Command::new(&program);
        command.args(["status", "--state-dir"]).arg(&daemon.state_dir).uid(NOBODY).gid(NOBODY);
        command
    };
    let open_up = |path| fs::set_permissions(path, fs::Permissions::from_mode(0o777)).unwrap();
    daemon.state_dir.ancestors().take(3).for_each(open_up);
    assert_fails(as_stranger(), &["another user's", "as root"]);
    open_up(&socket);
    assert_fails(as_stranger(), &["gave no answer"]);
}

#[test]
fn a_dead_server_is_named_and_its_socket_is_replaced() {
    let mut daemon = Daemon::start(&export("vol"));
    daemon.kill();
    assert_fails(daemon.command(&["status"]), &["no server is running", "--state-dir"]);
    daemon.restart();
    assert_eq!(export_names(&daemon), ["/vol"]);
}

#[test]
fn check_says_what_a_config_means_or_where_it_is_wrong_beside_a_running_server() {
    let daemon = Daemon::start(&export("vol"));
    let check = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_trunkline"));
        command.args(["check", "config.toml"]).current_dir(daemon.home.path());
        command
    };
    let text = String::from_utf8(check().output().unwrap().stdout).unwrap();
    assert!(text.starts_with("The config is valid.\n"), "{text}");
    assert!(text.ends_with("/vol    127.0.0.0/8  read-write  none    any    sys\n"), "{text}");
    daemon.configure("\nlease = 5\n");
    assert_fails(check(), &["config.toml:3: lease: ", "Did you mean lease_seconds?"]);
}
