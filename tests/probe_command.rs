//! `trunkline probe` and `bench` as a user meets them.
#![cfg(feature = "cli")]

use std::net::SocketAddr;
use std::process::{Command, Output};

use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};
use trunkline::{Export, Server};

fn any_port(host: u8) -> SocketAddr {
    ([127, 0, 0, host], 0).into()
}

fn volume() -> Export {
    Export::memory().at("/vol").root_squash(false)
}

fn trunkline(command: &str, server: SocketAddr, flags: &[&str]) -> Output {
    let mut trunkline = Command::new(env!("CARGO_BIN_EXE_trunkline"));
    trunkline.args([command, &format!("{server}:/vol")]).args(flags).output().unwrap()
}

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Holds a port and refuses connections to it.
fn dead_port(host: u8) -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&any_port(host).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

#[test]
fn probe_prints_each_address_as_a_table_and_as_json() {
    let replica = Server::builder(volume()).listen(any_port(3)).start().unwrap();
    let (_held, dead) = dead_port(4);
    let at = |address| format!("{address}:/vol").parse().unwrap();
    let export = volume().replica(at(replica.addresses()[0])).replica(at(dead));
    let server = Server::builder(export).listen(any_port(1)).listen(any_port(2)).start().unwrap();
    let probe = |flags: &[&str]| {
        printed(trunkline("probe", server.addresses()[0], &[&["--timeout", "120"], flags].concat()))
    };

    let document: Value = serde_json::from_str(&probe(&["--json"])).unwrap();
    let summary = |path: &Value| {
        json!([
            path["address"],
            path["role"],
            path["transports"],
            path["round_trip_micros"].is_f64()
        ])
    };
    assert_eq!(
        document["paths"].as_array().unwrap().iter().map(summary).collect::<Value>(),
        json!([
            ["127.0.0.1", "trunk", ["tcp"], true],
            ["127.0.0.2", "trunk", ["tcp"], true],
            ["127.0.0.3", "replica", ["tcp"], true],
            ["127.0.0.4", "unreachable", [], false],
        ])
    );

    let table = probe(&["--trust", "127.0.0.2", "--trust", "127.0.0.4/32"]);
    let rows = table.lines().skip(1).take(4).map(|row| row.split_whitespace().nth(3).unwrap());
    assert_eq!(rows.collect::<Vec<_>>(), ["trunk", "trunk", "unreachable", "unreachable"]);
    assert!(table.contains("outside the trusted networks") && table.contains("refused"), "{table}");
}

#[test]
fn a_dead_target_or_a_faulty_flag_is_named_with_the_remedy() {
    let (_held, dead) = dead_port(1);
    for (flags, remedy) in [
        (&[][..], "check that an NFS server listens"),
        (&["--trust", "lan"], "such as 192.0.2.0/24"),
        (&["--timeout", "0"], "give a longer one"),
    ] {
        let output = trunkline("probe", dead, flags);
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && output.stdout.is_empty(), "{message}");
        assert!(message.contains(remedy), "{message}");
    }
}

#[test]
fn bench_uses_all_trunks_only_when_asked() {
    let server = Server::builder(volume()).listen(any_port(1)).listen(any_port(2)).start().unwrap();
    for (flags, count) in [(&[][..], 1), (&["--trunks"], 2)] {
        let brief = ["--workload", "getattr", "--warm-up", "0", "--seconds", "2", "--json"];
        let output = trunkline("bench", server.addresses()[0], &[&brief, flags].concat());
        let document: Value = serde_json::from_str(&printed(output)).unwrap();
        assert_eq!(document["results"][0]["trunks"], json!(server.addresses()[..count]));
    }
}

#[test]
fn bench_takes_a_size_and_a_rate_and_reports_the_servers_cpu_time() {
    let server = Server::builder(volume()).listen(any_port(1)).start().unwrap();
    let run = |flags: &[&str]| {
        let brief = ["-w", "read-4k", "-c", "1", "--warm-up", "0", "--seconds", "2", "--json"];
        trunkline("bench", server.addresses()[0], &[&brief, flags].concat())
    };
    let figures =
        |flags| serde_json::from_str::<Value>(&printed(run(flags))).unwrap()["results"][0].take();
    let slow = figures(&["--size", "3K", "--rate", "50"]);
    assert_eq!((&slow["transfer_bytes"], &slow["server_cpu_micros"]), (&json!(3072), &Value::Null));
    assert!(slow["ops"].as_u64().unwrap() <= 101, "{slow}");
    // No server keeps up with this, so the requests wait longer and longer.
    let pid = std::process::id().to_string();
    let flags = ["--rate", "1e9", "--server-pid", &pid];
    let swamped = figures(&flags);
    assert!(swamped["latency_micros"]["p99"].as_f64().unwrap() > 500_000.0, "{swamped}");
    assert!(swamped["unsent"].as_u64() > swamped["ops"].as_u64(), "{swamped}");
    assert!(swamped["server_cpu_micros"].as_f64().unwrap() > 0.0, "{swamped}");
    for (flags, remedy) in [
        (["--size", "2m"], "give 1 to 1048576 bytes"),
        (["--size", "big"], "such as 4096"),
        (["--rate", "NaN"], "requests a second"),
        (["--server-pid", "0"], "Give the id of a server"),
    ] {
        let output = run(&flags);
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(remedy),
            "{flags:?}"
        );
    }
}
