//! Records, connections, and how they stay out of each other's way.

use std::collections::BTreeSet;
use std::net::{Ipv6Addr, Shutdown, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::fixture::*;
use crate::Export;
use crate::client::CallOptions;

#[test]
fn a_call_may_come_in_any_fragments_and_packets() {
    let rig = Rig::memory();
    let (root, mut wire) = (rig.peer().root(), Wire::connect(rig.address()));
    let call = compound_call(&[Op::PutRootFh, Op::GetFh]);
    let mut records: Vec<_> =
        (0..=call.len()).map(|cut| record(&[&call[..cut], &call[cut..]])).collect();
    records.push(record(&call.chunks(1).collect::<Vec<_>>()));
    records.push(record(&[&[], &[], &call[..9], &[], &call[9..], &[], &[]]));
    for bytes in &records {
        for packet_bytes in [1, 7, usize::MAX] {
            bytes.chunks(packet_bytes).for_each(|packet| wire.send(packet));
            assert_eq!(results_of(&wire.reply_to(&call).unwrap()).handle(), root);
        }
    }
}

#[test]
fn a_write_of_a_mebibyte_arrives_whole_in_any_fragments() {
    let rig = Rig::memory();
    let (mut peer, mut wire) = (rig.peer(), Wire::connect(rig.address()));
    let file = peer.file("file", 0o666);
    for fragment_bytes in [2 * MIB, MIB, 65_537, 16_384, 1021] {
        let data: Vec<u8> = (0..MIB).map(|at| ((at + fragment_bytes) % 251) as u8).collect();
        let call = compound_call(&[put(&file), write(ANONYMOUS, 0, &data), Op::GetFh]);
        wire.send(&record(&call.chunks(fragment_bytes).collect::<Vec<_>>()));
        let answer = results_of(&wire.reply_to(&call).unwrap());
        assert_eq!(answer.get::<WriteOk>(1).count as usize, MIB);
        assert!(peer.content(&file) == data, "fragments of {fragment_bytes}");
    }
}

#[test]
fn an_oversized_record_closes_the_connection_before_its_bytes_come() {
    let rig = Rig::memory();
    let mark = |word: usize| bytes_of(&[word as u32]);
    let in_sum = [mark(MIB), vec![0; MIB], mark(MIB)].concat();
    for bytes in [mark(0xffff_ffff), mark(0x7fff_ffff), mark(2 * MIB), in_sum, b"GET ".to_vec()] {
        let mut wire = Wire::connect(rig.address());
        wire.send(&bytes);
        assert_eq!(wire.receive(), None);
    }
    Wire::connect(rig.address()).ping();
}

#[test]
fn ipv4_and_ipv6_endpoints_serve_the_same_export() {
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
        return skip::cannot_run("loopback has no IPv6 address");
    }
    let builder = on_loopback(Export::memory()).listen((Ipv6Addr::LOCALHOST, 0).into());
    let server = builder.start().unwrap();
    let [v4, v6] = server.addresses()[..] else { panic!("two endpoints") };
    assert!(v4.is_ipv4() && v6.is_ipv6());
    let file = Peer::connect(v6, ALICE).file("file", 0o600);
    assert_eq!(Peer::connect(v4, ALICE).content(&file), CONTENT);
}

#[test]
fn a_half_closed_connection_gets_its_replies_and_is_then_closed() {
    let gate = Gate::default();
    let rig = Rig::of(gate.export());
    let call = compound_call(&[put(&rig.peer().file("file", 0o666)), COMMIT]);
    let mut wire = Wire::connect(rig.address());
    gate.shut();
    wire.send(&record(&[&call]));
    wire.send(&record(&[&call])[..20]);
    wire.0.shutdown(Shutdown::Write).unwrap();
    gate.wait_until_holding(1);
    rig.peers_on_all_cores().iter_mut().for_each(|peer| drop(peer.root()));
    gate.open();
    results_of(&wire.reply_to(&call).unwrap()).ok();
    assert_eq!(wire.receive(), None);
}

/// Makes each core go round its loop many times.
fn keep_all_cores_busy(rig: &Rig) {
    for mut peer in rig.peers_on_all_cores() {
        (0..100).for_each(|_| peer.call(&[Op::PutRootFh, get_attr(&[Attr::Size])]).ok());
    }
}

#[test]
fn a_client_that_does_not_read_is_not_read_from_while_others_are_served() {
    const CALLS: usize = 200;
    let reads = Arc::new(AtomicUsize::new(0));
    let counter = reads.clone();
    let rig = Rig::of(Spy::export(move |_, event| {
        counter.fetch_add(usize::from(event == Event::Read), SeqCst);
        Ok(())
    }));
    let file = rig.peer().file("file", 0o666);
    rig.peer().on(&file, truncate(ANONYMOUS, MIB as u64)).ok();
    let mut wire = Wire::connect(rig.address());
    let call = compound_call(&[put(&file), read(ANONYMOUS, 0, MIB as u32)]);
    wire.send(&record(&[&call]).repeat(CALLS));
    wire.0.peek(&mut [0]).unwrap();
    keep_all_cores_busy(&rig);
    assert!(reads.load(SeqCst) < CALLS / 2, "{reads:?} mebibytes were read for nobody");
    (0..CALLS).for_each(|_| assert!(wire.receive().unwrap().len() > MIB));
}

#[test]
fn calls_beyond_the_bound_wait_their_turn_and_are_all_answered() {
    const CALLS: usize = 300;
    let gate = Gate::default();
    let rig = Rig::of(gate.export());
    let (file, mut wire) = (rig.peer().file("file", 0o666), Wire::connect(rig.address()));
    let calls: Vec<_> = (0..CALLS).map(|_| compound_call(&[put(&file), COMMIT])).collect();
    gate.shut();
    wire.send(&calls.iter().flat_map(|call| record(&[call])).collect::<Vec<_>>());
    gate.wait_until_holding(2);
    keep_all_cores_busy(&rig);
    let started = gate.arrivals();
    gate.open();
    assert!(started < CALLS / 2, "{started} ran at once");
    let mut unanswered: BTreeSet<_> = calls.iter().map(|call| call[..4].to_vec()).collect();
    while !unanswered.is_empty() {
        let reply = wire.receive().unwrap();
        assert!(unanswered.remove(&reply[..4]));
        results_of(&reply[4..]).ok();
    }
    wire.ping();
}

#[test]
fn a_slow_commit_does_not_hold_up_a_getattr_on_its_connection() {
    for getattr_needs_helper in [false, true] {
        let gate = Gate::default();
        let inner = gate.clone();
        let rig = Rig::of(Spy::export(move |cx, event| match event {
            Event::Attributes if getattr_needs_helper => cx.require_blocking(),
            _ => inner.pass(cx, event),
        }));
        let mut peer = rig.peer();
        let (file, options) = (peer.file("file", 0o666), CallOptions::default());
        gate.shut();
        let commit = peer.send(&options, &[put(&file), COMMIT]);
        gate.wait_until_holding(1);
        let getattr = peer.send(&options, &[put(&file), get_attr(&[Attr::Size])]);
        for expected in [getattr, commit] {
            let (xid, answer) = peer.receive();
            gate.open();
            assert_eq!((xid, answer.status), (expected, Status::Ok));
        }
    }
}

#[test]
fn a_panic_in_the_back_end_costs_one_connection_and_leaves_nothing_claimed() {
    for on_helper in [false, true] {
        let armed = Arc::new(AtomicBool::new(false));
        let trigger = armed.clone();
        let rig = Rig::of(Spy::export(move |cx, event| {
            if on_helper && event == Event::Attributes {
                cx.require_blocking()?;
            }
            assert!(!(event == Event::Attributes && trigger.swap(false, SeqCst)), "on purpose");
            Ok(())
        }));
        let mut peers = rig.peers_on_all_cores();
        let (file, mut owner) = (peers[0].file("file", 0o666), peers[0].owner());
        // The OPEN claims its owner, and the CREATE an entry of the duplicate-request cache.
        let open = Op::Open(owner.open(b"file", share::READ, share::NONE));
        let call = compound_call(&[Op::PutRootFh, open, Op::PutRootFh, mkdir(b"dir")]);
        armed.store(true, SeqCst);
        assert_eq!(Wire::connect(rig.address()).exchange(&call), None);
        peers.iter_mut().for_each(|peer| assert_eq!(peer.content(&file), CONTENT));
        results_of(&Wire::connect(rig.address()).exchange(&call).unwrap()).ok();
    }
}

#[test]
fn a_stopping_server_finishes_and_answers_what_it_has_started() {
    let gate = Gate::default();
    let rig = Rig::of(gate.export());
    let [mut busy, mut idle, mut stalled] = [(); 3].map(|()| Wire::connect(rig.address()));
    idle.ping();
    stalled.ping();
    let call = compound_call(&[Op::PutRootFh, mkdir(b"dir")]);
    stalled.send(&record(&[&call])[..10]);
    gate.shut();
    busy.send(&record(&[&call]));
    gate.wait_until_holding(1);
    let stopping = std::thread::spawn(|| drop(rig));
    assert_eq!((idle.receive(), stalled.receive()), (None, None));
    assert!(!stopping.is_finished());
    gate.open();
    results_of(&busy.reply_to(&call).unwrap()).ok();
    assert_eq!(busy.receive(), None);
    stopping.join().unwrap();
}

#[test]
fn peers_outside_allow_cannot_hold_many_connections_or_large_calls() {
    let export = Export::memory().allow("127.0.0.2/32".parse().unwrap());
    let server = on_loopback(export).start().unwrap();
    let (address, cores) =
        (server.addresses()[0], std::thread::available_parallelism().unwrap().get());
    assert_eq!(Wire::connect(address).exchange(&message(&[0; 1024])), None);
    let mut strangers: Vec<_> = (0..40 * cores).map(|_| Wire::connect(address)).collect();
    Wire::connect_from([127, 0, 0, 2].into(), address).ping();
    let answered =
        strangers.iter_mut().filter_map(|wire| wire.exchange(&message(&NULL_CALL))).count();
    assert!(answered <= 16 * cores, "{answered} were kept");
}
