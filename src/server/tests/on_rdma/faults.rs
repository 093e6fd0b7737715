//! A peer's mistake costs an error, or its own connection, and leaves nothing behind.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use trunkline_rdma::verbs::Access;

use super::*;

#[test]
fn a_faulty_header_gets_an_error_and_the_connection_goes_on() {
    let Some(mut bench) = Bench::start(Export::memory()) else { return };
    bench.peer.on(&bench.file, truncate(ANONYMOUS, 9000)).ok();
    let mut requester = bench.connect();
    let raw: [(&[u32], _, _); 5] = [
        (&[9, 2, 1, 0, 0, 0, 0], 2, Fault::Version { low: 1, high: 1 }),
        (&[9, 1, 1, 2, 0, 0, 0], 1, Fault::Chunk),
        (&[9, 1, 1, 1, 0, 0, 0], 1, Fault::Chunk),
        (&[9, 1, 1, 0, 0, 1, u32::MAX], 1, Fault::Chunk),
        (&[9, 1, 1, 0, 0, 0, 0, 10, 0, 2, 100_003, 4, 0, 0, 0, 0, 0], 1, Fault::Chunk),
    ];
    for (words, version, fault) in raw {
        requester.send_bytes(&bytes_of(words));
        assert_eq!(
            requester.receive().unwrap().0,
            Header::error(9, version, 64, fault),
            "{words:?}"
        );
    }
    let room = requester.room(100);
    let huge = Chunk(vec![Segment { len: u32::MAX, ..room.segment(0..1) }]);
    let cases = [
        fetching(&[(0, &room.whole())]),
        fetching(&[(6, &room.whole())]),
        fetching(&[(4000, &room.whole())]),
        fetching(&[(8, &huge)]),
        offering(vec![room.whole(); 5], None),
        // These have too little room for the result.
        offering([room.whole()], None),
        offering([], Some(room.whole())),
        Chunks::default(),
    ];
    for chunks in cases {
        let (reply, _) = requester.exchange(&bench.read_call(9000), chunks.clone()).unwrap();
        assert_eq!(reply.form, Form::Error(Fault::Chunk), "{chunks:?}");
    }
    assert_eq!(room.0[..], [0xee; 100]);
    // More of those that get no answer than there are credits.
    for _ in 0..25 {
        for words in [&[9, 1, 1, 0, 0, 0][..], &[9, 1, 1, 3, 0, 0, 0], &[9, 1, 1, 4, 2]] {
            requester.send_bytes(&bytes_of(words));
        }
        requester.ping();
    }
}

/// What the process has of descriptors, pinned memory in KiB, and the device's objects.
fn holdings() -> (usize, u64, String) {
    let objects =
        Command::new("rdma").arg("resource").output().expect("iproute2's rdma tool").stdout;
    (
        fs::read_dir("/proc/self/fd").unwrap().count(),
        status_kib("VmPin:"),
        String::from_utf8(objects).unwrap(),
    )
}

fn status_kib(name: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.trim().strip_suffix(" kB")?.parse().ok())
        .unwrap()
}

/// The server learns of a disconnection a moment after its peer has made it.
#[track_caller]
fn assert_returns_to(level: &(usize, u64, String)) {
    let began = Instant::now();
    while holdings() != *level && began.elapsed() < PATIENCE / 2 {
        std::thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(holdings(), *level);
}

#[test]
fn a_broken_rule_ends_that_connection_alone_and_leaks_nothing() {
    let gate = Gate::default();
    let Some(mut bench) = Bench::start(gate.export()) else { return };
    let mut bystander = bench.connect();
    let credits = bystander.ping();
    let level = holdings();
    assert!(level.1 > 0 && level.2.contains(" qp "), "{level:?}");
    let (write, position) = reduced_write(&bench.file, &[1; 64]);

    // A key that does not exist, memory that has the access of the server's own, and a range that
    // runs over its region's end.
    for (access, flip, shift) in
        [(Access::Remote, 0x55, 0), (Access::Local, 0, 0), (Access::Remote, 0, 4090)]
    {
        for is_write in [false, true] {
            let mut requester = bench.connect();
            let memory = requester.expose_as(access, &[0xee; 64]);
            let good = memory.segment(0..64);
            let bad =
                Chunk(vec![Segment { key: good.key ^ flip, offset: good.offset + shift, ..good }]);
            let reply = match is_write {
                true => requester.exchange(&write, fetching(&[(position, &bad)])),
                false => requester.exchange(&bench.read_call(64), offering([bad], None)),
            };
            assert_eq!((reply, &memory.0[..]), (None, &[0xee; 64][..]));
            bystander.ping();
        }
    }
    assert_eq!(bench.peer.content(&bench.file), CONTENT);

    let mut too_long = bench.connect();
    too_long.send_bytes(&[0; 4100]);
    assert_eq!(too_long.receive(), None);
    let mut no_call = bench.connect();
    assert_eq!(no_call.exchange(&message(&[7; 9]), Chunks::default()), None);

    let mut greedy = bench.connect();
    gate.shut();
    for _ in 0..=credits {
        let call = compound_call(&[put(&bench.file), COMMIT]);
        greedy.send(&header(&call, Form::Inline, Chunks::default()), &call);
    }
    let outcome = greedy.receive();
    gate.open();
    assert_eq!(outcome, None);
    drop((too_long, no_call, greedy));

    // More of them than the region has room for, if it were not given back.
    let (write, position) = reduced_write(&bench.file, &vec![1; MIB]);
    for _ in 0..6 {
        let mut leaver = bench.connect();
        let memory = leaver.room(MIB);
        for _ in 0..4 {
            leaver.send(
                &header(&write, Form::Inline, fetching(&[(position, &memory.whole())])),
                &write,
            );
            let call = bench.read_call(MIB);
            leaver.send(&header(&call, Form::Inline, offering([memory.whole()], None)), &call);
        }
        bystander.ping();
    }
    assert_returns_to(&level);
    let room = bystander.room(MIB);
    let offer = offering(vec![room.whole(); 4], Some(room.whole()));
    assert_eq!(
        bystander.exchange(&bench.read_call(1), offer).unwrap().0.chunks.writes[0].bytes(),
        1
    );
}

#[test]
fn two_hundred_connections_leave_memory_descriptors_and_regions_level() {
    let Some(bench) = Bench::start(Export::memory()) else { return };
    let visit = |times| {
        for _ in 0..times {
            let mut requester = bench.connect();
            let room = requester.room(64);
            assert!(
                requester.exchange(&bench.read_call(64), offering([room.whole()], None)).is_some()
            );
        }
    };
    let mut resident = bench.connect();
    resident.ping();
    let level = holdings();
    visit(5);
    assert_returns_to(&level);
    let warm_kib = status_kib("VmRSS:");
    visit(200);
    assert_returns_to(&level);
    // A connection's buffers alone are 516 KiB.
    let grown_kib = status_kib("VmRSS:").saturating_sub(warm_kib);
    assert!(grown_kib < 512, "{grown_kib} KiB more");
}

#[test]
fn a_stopping_server_answers_what_it_has_started_and_frees_the_device() {
    let gate = Gate::default();
    let Some(bench) = Bench::start(gate.export()) else { return };
    let [mut busy, mut idle] = [(); 2].map(|()| bench.connect());
    let (address, call) = (bench.address(), compound_call(&[put(&bench.file), COMMIT]));
    gate.shut();
    busy.send(&header(&call, Form::Inline, Chunks::default()), &call);
    gate.wait_until_holding(1);
    let Bench { server, .. } = bench;
    let stopping = std::thread::spawn(|| drop(server));
    let idle_outcome = idle.receive();
    gate.open();
    assert_eq!(idle_outcome, None);
    results_of(&busy.receive().unwrap().1[4..]).ok();
    stopping.join().unwrap();
    assert!(Requester::connect(address, LINUX).is_err());
    drop((busy, idle));
    assert_eq!(status_kib("VmPin:"), 0);
}
