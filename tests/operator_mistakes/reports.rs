//! What `status`, `locks` and `probe` say when things are not as usual.

use std::net::SocketAddr;

use trunkline::{Export, Server};

use super::*;

fn state(daemon: &Daemon) -> Value {
    daemon.json(&["status"])["exports"][0]["state"].take()
}

#[test]
fn status_shows_a_directory_that_is_gone_or_replaced() {
    let daemon = Daemon::start(&export("vol"));
    let [vol, aside] = ["vol", "aside"].map(|name| daemon.home.path().join(name));
    fs::rename(&vol, &aside).unwrap();
    assert_eq!(state(&daemon), "missing");
    fs::rename(&aside, &vol).unwrap();
    assert_eq!(state(&daemon), "serving");
    fs::remove_dir(&vol).unwrap();
    let text = daemon.text(&["status"]);
    assert!(text.contains("/vol is missing: ") && !text.contains("serving"), "{text}");
    fs::create_dir(&vol).unwrap();
    assert_eq!(state(&daemon), "replaced");
    daemon.text(&["reload"]);
    assert_eq!(state(&daemon), "serving");
}

#[test]
fn status_shows_a_directory_that_is_unmounted_and_outlasts_storage_that_hangs() {
    if !skip::have_root() || system::keep_mounts_private().is_none() {
        return skip::cannot_run("it needs a mount namespace");
    }
    let home = Home::new();
    let vol = home.path("vol");
    let unmount = || system::run("umount", &[&"--lazy", &"--no-canonicalize", &vol]).unwrap();
    system::run("mount", &[&"-t", &"tmpfs", &"tmpfs", &vol]).unwrap();
    let daemon = Daemon::start(&export("vol").replace("'vol'", &format!("{vol:?}")));
    unmount();
    assert_eq!(state(&daemon), "replaced");

    // Nobody answers on this device, so every call to its file system waits until it is closed.
    let Ok(device) = File::options().read(true).write(true).open("/dev/fuse") else {
        return skip::cannot_run("it needs /dev/fuse");
    };
    let mut mount = Command::new("mount");
    mount.args(["-i", "-t", "fuse", "-o", "fd=0,rootmode=40000,user_id=0,group_id=0", "silent"]);
    assert!(mount.arg(&vol).stdin(device.try_clone().unwrap()).status().unwrap().success());
    assert_eq!(state(&daemon), "unresponsive");
    drop((mount, device));
    assert_eq!(state(&daemon), "unreadable");
    unmount();
}

#[test]
fn locks_shows_a_binary_owner_in_hexadecimal() {
    let daemon = Daemon::start(&export("vol"));
    let mut client = daemon.client("/vol").unwrap();
    // The client's owners are 8 random bytes, so now and then one is text.
    let _opens =
        ["a", "b", "c", "d"].map(|name| client.create(&client.root(), name, 0o644).unwrap());
    let (locks, table) = (daemon.json(&["locks"])["locks"].take(), daemon.text(&["locks"]));
    let is_binary = |lock: &&Value| lock["owner"].as_str().unwrap().contains("\\x");
    let lock = locks.as_array().unwrap().iter().find(is_binary).unwrap();
    let digits = lock["owner_hex"].as_str().unwrap_or_default();
    assert!(digits.len() == 16 && table.contains(&format!(" 0x{digits}\n")), "{table}");
}

fn any_port(host: u8) -> SocketAddr {
    ([127, 0, 0, host], 0).into()
}

fn probe(address: impl std::fmt::Display, flags: &str) -> Printed {
    Home::new().run(&format!("probe {address}:/vol --timeout 120 {flags}"))
}

#[test]
fn probe_tries_the_other_minor_versions_on_each_server() {
    let start = |export: Export, host, minor| {
        let builder = Server::builder(export.at("/vol")).listen(any_port(host));
        builder.minor_versions([minor]).start().unwrap()
    };
    let replica = start(Export::memory(), 2, 0);
    let location = format!("{}:/vol", replica.addresses()[0]).parse().unwrap();
    let server = start(Export::memory().replica(location), 1, 2);
    let address = server.addresses()[0];
    let paths = probe(address, "--json").json()["paths"].take();
    let summary = [0, 1].map(|at| json!([paths[at]["role"], paths[at]["minor_version"]]));
    assert_eq!(summary, [json!(["trunk", 2]), json!(["replica", 0])]);
    assert_has(&probe(address, "--trust 127.0.0.0/8").output, &["reached with NFSv4.2"]);
    assert_has(&probe(address, "--minor-version 0").refusal(), &["MinorVersMismatch"]);
}

#[test]
fn probe_says_where_an_export_has_moved() {
    let home = Home::new();
    fs::write(home.path("key"), "the secret of these two").unwrap();
    let [source, destination] = [1, 2].map(|host| {
        let config = format!(
            "{}standby = {}\n[migration]\nlisten = '{}'\nkey_file = {:?}\n",
            export("vol").replace("'vol'", &format!("{:?}", home.path("vol"))),
            host == 2,
            any_port(host),
            home.path("key")
        );
        Daemon::start_at(&any_port(host).to_string(), &config)
    });
    let peer = destination.json(&["status"])["migration"].take();
    source.text(&["migrate", "/vol", "--to", peer.as_str().unwrap()]);
    let paths = probe(&source.address, "--json").json()["paths"].take();
    assert_eq!([&paths[0]["role"], &paths[1]["role"]], ["moved", "trunk"]);
    assert_eq!(paths[0]["reason"], "it sends clients to 127.0.0.2:/vol");
}
