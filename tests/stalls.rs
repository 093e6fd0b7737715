//! Thousands of connections that stall take little memory, and keep nobody else from being served.
#![cfg(feature = "cli")]

#[path = "support/daemon.rs"]
#[allow(dead_code, reason = "this binary needs only part of it")]
mod daemon;
#[path = "support/skip.rs"]
mod skip;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use daemon::{Daemon, export};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

const CONNECTIONS: usize = 5000;
const MIB: usize = 1 << 20;
const MAX_GROWTH_BYTES: usize = 256 * MIB;
const LAST_FRAGMENT: u32 = 1 << 31;

fn resident_bytes(daemon: &Daemon) -> usize {
    let statm = std::fs::read_to_string(format!("/proc/{}/statm", daemon.pid().as_raw_nonzero()));
    statm.unwrap().split(' ').nth(1).unwrap().parse::<usize>().unwrap() * rustix::param::page_size()
}

/// Records that each read `count` bytes of `/vol/big`, as root.
fn reads(count: usize, records: usize) -> Vec<u8> {
    let name = |text: &[u8; 4]| u32::from_be_bytes(*text);
    let header = [1, 0, 2, 100_003, 4, 1, 1, 20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4];
    let ops =
        [24, 15, 3, name(b"vol\0"), 15, 3, name(b"big\0"), 25, 0, 0, 0, 0, 0, 0, count as u32];
    let mark = [LAST_FRAGMENT | (4 * (header.len() + ops.len())) as u32];
    [&mark[..], &header, &ops]
        .concat()
        .into_iter()
        .flat_map(u32::to_be_bytes)
        .collect::<Vec<_>>()
        .repeat(records)
}

/// Sends as much of `bytes` as goes at once, and reads nothing.
fn stall(index: usize, server: SocketAddr, bytes: &[u8]) -> Socket {
    let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(4096).and_then(|()| socket.set_send_buffer_size(32 << 10)).unwrap();
    socket
        .bind(&SocketAddr::from((Ipv4Addr::new(127, 0, 1, 1 + index as u8 % 50), 0)).into())
        .unwrap();
    socket.connect(&server.into()).and_then(|()| socket.set_nonblocking(true)).unwrap();
    socket.write_all(bytes).ok();
    socket
}

#[test]
fn five_thousand_stalled_connections_take_little_memory_while_a_client_is_served() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if maximum.is_some_and(|limit| limit < 2 * CONNECTIONS as u64 + 200) {
        return skip::cannot_run("it needs a hard limit of 10,200 descriptors");
    }
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let cores: Vec<_> =
        core_affinity::get_core_ids().unwrap().iter().take(2).map(|core| core.id).collect();
    let daemon = Daemon::start(&format!("cores = {cores:?}\n{}", export("vol")));
    std::fs::write(daemon.home.path().join("vol/big"), vec![7; MIB]).unwrap();
    let unfinished = |bytes: usize| {
        [&(LAST_FRAGMENT | bytes as u32).to_be_bytes()[..], &vec![0; bytes - 1]].concat()
    };
    let kinds = [
        unfinished(MIB),
        unfinished(16 << 10),
        reads(MIB, 64),
        reads(100 << 10, 64),
        reads(4096, 400),
    ];
    let (before, is_over) = (resident_bytes(&daemon), AtomicBool::new(false));

    let peak = std::thread::scope(|scope| {
        // The cap.
        let watcher = scope.spawn(|| {
            let mut peak = 0;
            while !is_over.load(Relaxed) && peak < 2 * MAX_GROWTH_BYTES {
                peak = peak.max(resident_bytes(&daemon).saturating_sub(before));
                std::thread::sleep(Duration::from_millis(10));
            }
            daemon.signal(Signal::KILL);
            peak
        });
        let served = scope.spawn(|| {
            let (server, mut stalled) = (daemon.address.parse().unwrap(), Vec::new());
            for round in 0..5u8 {
                let indexes = stalled.len()..stalled.len() + CONNECTIONS / 5;
                stalled
                    .extend(indexes.map(|index| stall(index, server, &kinds[index % kinds.len()])));
                let mut client = daemon.client("/vol").unwrap();
                let mut file = client.create(&client.root(), [b'a' + round], 0o644).unwrap();
                let (data, mut back) = (vec![round; 2 * MIB], vec![9; 2 * MIB]);
                client.write(&mut file, 0, &data).and_then(|()| client.commit(&mut file)).unwrap();
                assert_eq!(client.read(&file, 0, &mut back).unwrap(), data.len());
                assert!(back == data);
            }
        });
        let served = served.join();
        is_over.store(true, Relaxed);
        let peak = watcher.join().unwrap();
        assert!(served.is_ok(), "no service, at {} MiB", peak / MIB);
        peak
    });
    println!("it grew by {} MiB", peak / MIB);
    assert!(peak < MAX_GROWTH_BYTES);
}
