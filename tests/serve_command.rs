//! `trunkline serve` as a user meets it: what it prints, how it ends, and its messages.

#[path = "support/system.rs"]
mod system;

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::tempdir;
use trunkline::client::{Client, Options};

/// The command, with `home` as the user's home directory.
fn serve(home: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_trunkline"));
    command
        .arg("serve")
        .args(args)
        .current_dir(home)
        .env("HOME", home)
        .env_remove("XDG_STATE_HOME");
    command
}

#[track_caller]
fn assert_one_message(mut command: Command, parts: &[&str]) {
    let output = command.args(["--log-level", "warn"]).output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(1), 1), "{message}");
    assert!(output.stdout.is_empty());
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

const ANY_PORT: [&str; 3] = ["--memory", "--listen", "127.0.0.1:0"];

#[test]
fn it_prints_the_mount_command_serves_and_stops_on_a_signal() {
    for signal in [Signal::TERM, Signal::INT] {
        let home = tempdir().unwrap();
        let mut server = serve(home.path(), &ANY_PORT).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(server.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let port = line
            .strip_prefix("sudo mount -t nfs -o vers=4,port=")
            .and_then(|rest| rest.strip_suffix(" 127.0.0.1:/ /mnt\n"));
        let client = port.map(|port| {
            Client::connect(&format!("127.0.0.1:{port}:/").parse()?, &Options::default())
        });
        // The client is still connected when the signal comes.
        kill_process(Pid::from_child(&server), signal).unwrap();
        assert!(server.wait().unwrap().success());
        client.expect(&line).unwrap();
        assert!(home.path().join(".local/state/trunkline/server.json").exists());
    }
}

#[test]
fn a_busy_port_is_named_with_the_remedy() {
    let (home, taken) = (tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = taken.local_addr().unwrap().to_string();
    assert_one_message(
        serve(home.path(), &["--memory", "--listen", &address]),
        &[&address, "in use", "listen on another"],
    );
}

#[test]
fn each_faulty_setting_is_named_with_the_remedy() {
    let home = tempdir().unwrap();
    std::fs::write(home.path().join("file"), "").unwrap();
    let cases: [(&[&str], &[&str]); 6] = [
        (&["missing"], &["missing", "Create it"]),
        (&["file"], &["file", "Name a directory"]),
        (&["."], &["inside an export", "Choose one outside"]),
        (&["--memory", "--cores", "8000"], &["core 8000", "Choose from"]),
        (&["--memory", "--lease", "0"], &["0 seconds", "1 to 3600"]),
        (&["--memory", "--state-dir", "file/below"], &["file/below", "Choose a state directory"]),
    ];
    for (args, parts) in cases {
        let mut command = serve(home.path(), args);
        command.args(&ANY_PORT[1..]);
        assert_one_message(command, parts);
    }
    assert!(!home.path().join(".local").exists(), "a failed start left something behind");
}

#[test]
fn a_kernel_that_forbids_io_uring_gets_the_remedy() {
    let home = tempdir().unwrap();
    let mut command = serve(home.path(), &ANY_PORT);
    // What a container's default seccomp profile does.
    let forbid_io_uring = || system::stub_system_call(libc::SYS_io_uring_setup, libc::EPERM);
    // SAFETY: the hook only makes system calls; it neither allocates nor locks.
    unsafe { command.pre_exec(forbid_io_uring) };
    assert_one_message(command, &["io_uring", "seccomp", "kernel.io_uring_disabled"]);
}

#[test]
fn rdma_without_the_feature_or_a_device_gets_the_remedy() {
    let home = tempdir().unwrap();
    let mut command = serve(home.path(), &ANY_PORT);
    // No interface has this address, so a machine that has a device refuses it too.
    command.args(["--rdma", "203.0.113.1:20049"]);
    let has_device =
        std::fs::read_dir("/sys/class/infiniband").is_ok_and(|mut list| list.next().is_some());
    let parts: &[&str] = match (cfg!(feature = "rdma"), has_device) {
        (false, _) => &["no RDMA", "--features rdma"],
        (true, false) => &["no RDMA device", "rdma link", "soft-RoCE"],
        (true, true) => &["RDMA"],
    };
    assert_one_message(command, parts);
}
