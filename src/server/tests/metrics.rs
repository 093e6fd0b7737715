//! The metrics and their HTTP endpoint.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use super::fixture::*;
use crate::Export;

const SCRAPE: &[u8] = b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n";

fn watched(export: Export) -> (Rig, SocketAddr) {
    let rig = Rig::built(site([export]).metrics((host(1), 0).into()));
    let address = rig.server().status().metrics.unwrap();
    (rig, address)
}

/// What comes back, up to the end or the reset of the connection.
fn http(address: SocketAddr, request: &[u8]) -> String {
    let (Wire(mut stream), mut answer) = (Wire::connect(address), Vec::new());
    stream.write_all(request).and_then(|()| stream.shutdown(Shutdown::Write)).ok();
    stream.read_to_end(&mut answer).ok();
    String::from_utf8(answer).unwrap()
}

fn samples(rig: &Rig) -> BTreeMap<String, f64> {
    let text = rig.server().metrics();
    let lines = text.lines().filter_map(|line| line.strip_prefix("trunkline_")?.rsplit_once(' '));
    lines.map(|(name, value)| (name.into(), value.parse().unwrap())).collect()
}

#[test]
fn the_counts_are_those_of_the_requests_on_all_cores() {
    let (rig, _) = watched(Export::memory());
    let mut peers = rig.peers_on_all_cores();
    let held = peers[0].lock_new("", "file");
    let count = peers.len() as f64;
    let requests = || -> f64 {
        samples(&rig).iter().filter(|it| it.0.starts_with("requests_total")).map(|it| it.1).sum()
    };
    let before = requests();
    for peer in &mut peers {
        peer.on(&held.file, write(held.lock, 0, CONTENT)).ok();
        peer.on(&held.file, read(held.lock, 3, 100)).ok();
        assert_eq!(peer.on(&held.dir, Op::Lookup(b"missing")).status, Status::NoEnt);
    }
    let (mut wire, call) = (Wire::connect(rig.address()), compound_call(&walk("", mkdir(b"dir"))));
    assert_eq!(wire.exchange(&call), wire.exchange(&call));
    assert_eq!(requests() - before, 3.0 * count + 2.0);
    let samples = samples(&rig);
    for (name, value) in [
        (r#"operations_total{operation="write"}"#, count),
        (r#"operations_total{operation="create"}"#, 1.0),
        (r#"errors_total{operation="lookup",status="noent"}"#, count),
        (r#"request_duration_seconds_count{operation="read"}"#, count),
        (r#"request_duration_seconds_bucket{operation="read",le="+Inf"}"#, count),
        (r#"connections{transport="tcp"}"#, count + 1.0),
        (r#"connections{transport="rdma"}"#, 0.0),
        (r#"export_in_grace{export="/"}"#, 0.0),
        ("written_bytes_total", 10.0 * count),
        ("read_bytes_total", 7.0 * count),
        ("replays_total", 1.0),
        ("refusals_total", 0.0),
        ("clients", 1.0),
        ("opens", 1.0),
        ("locks", 1.0),
    ] {
        assert_eq!(samples.get(name), Some(&value), "{name}");
    }
}

#[test]
fn delegations_and_their_recalls_are_counted() {
    let rig = Rig::memory();
    let counts = || ["delegations", "recalls_total"].map(|name| samples(&rig)[name]);
    let mut holder = Holder::new(&rig);
    let held = holder.delegated("file", share::READ);
    assert_eq!(counts(), [1.0, 0.0]);
    let _writer = rig.peer().starting(&[put(&held.file), write(ANONYMOUS, 0, b"x")]);
    holder.accept_recall(&held);
    holder.give_back(&held);
    assert_eq!(counts(), [0.0, 1.0]);
}

#[test]
fn nothing_that_a_client_names_adds_a_metric() {
    let (rig, _) = watched(Export::memory());
    let series_after = |name: &'static str| {
        let peer = &mut rig.peer();
        let (root, mut owner) = (peer.root(), Owner::new(peer.register(name.as_bytes(), 1), name));
        peer.create(&mut owner, &root, name, 0o666);
        samples(&rig).into_keys().collect::<Vec<_>>()
    };
    assert_eq!(series_after("plain"), series_after("x\"} 1\ntrunkline_evil{a=\""));
}

#[test]
fn promtool_accepts_the_metrics() {
    let (rig, address) = watched(Export::memory().at(r#"/a"b\c"#));
    let peer = &mut rig.peer();
    peer.lock_new(r#"a"b\c"#, "file").assert_held(peer);
    assert_eq!(peer.call(&[Op::Illegal]).status, Status::OpIllegal);
    let answer = http(address, SCRAPE);
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())), "{head}");
    assert!(body.contains("_bucket{") && body.contains("trunkline_errors_total{"));
    let mut command = Command::new("promtool");
    command.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let Ok(mut promtool) = command.spawn() else {
        return skip::cannot_run("promtool is missing; it is in Debian's package prometheus");
    };
    promtool.stdin.take().unwrap().write_all(body.as_bytes()).unwrap();
    let output = promtool.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn anything_but_a_scrape_gets_its_http_status() {
    let (_rig, address) = watched(Export::memory());
    let cases: [(&[u8], &str); 6] = [
        (b"GET /metrics?x=1 HTTP/1.0\r\n\r\n", "200"),
        (b"GET / HTTP/1.1\r\n\r\n", "404"),
        (b"POST /metrics HTTP/1.1\r\n\r\n", "405"),
        (b"\x16\x03\x01\xff\0", "400"),
        (b"GET /metr", "400"),
        (&[b'A'; 8192], "400"),
    ];
    for (request, status) in cases {
        assert!(http(address, request).starts_with(&format!("HTTP/1.1 {status} ")), "{status}");
    }
    assert!(http(address, b"HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
}

#[test]
fn silent_http_peers_hold_up_neither_a_scrape_nor_a_reload() {
    let export = Export::memory();
    let (rig, address) = watched(export.clone());
    let mut silent: Vec<_> = (0..40).map(|_| TcpStream::connect(address).unwrap()).collect();
    silent.iter_mut().step_by(2).for_each(|stream| drop(stream.write(b"GET /")));
    assert!(http(address, SCRAPE).starts_with("HTTP/1.1 200 "));
    rig.server().reload(site([export])).unwrap();
    assert_eq!(rig.server().status().metrics, None);
}
