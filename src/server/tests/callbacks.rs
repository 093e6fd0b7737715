//! The callback path: where it leads, and what happens when it fails (§10.2 and §10.4.6).

use std::net::{Ipv4Addr, Shutdown, SocketAddr};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::fixture::*;
use crate::Export;

const ELSEWHERE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
const PROG_UNAVAIL: u32 = 1;

#[test]
fn a_universal_address_is_a_host_and_two_bytes_of_port() {
    let parse = |netid: &str, address: &[u8]| {
        NetAddress { netid: Bounded(netid.as_bytes()), address: Bounded(address) }.to_tcp()
    };
    // RFC 5665 §5.2.3.3 and §5.2.3.4.
    for (netid, address, expected) in [
        ("tcp", "192.0.2.7.203.81", "192.0.2.7:52049"),
        ("tcp", "127.0.0.1.0.1", "127.0.0.1:1"),
        ("tcp6", "::1.255.255", "[::1]:65535"),
        ("tcp6", "2001:db8:0:0:0:0:0:1.8.1", "[2001:db8::1]:2049"),
        ("tcp6", "::ffff:192.0.2.7.8.1", "[::ffff:192.0.2.7]:2049"),
    ] {
        assert_eq!(parse(netid, address.as_bytes()), Some(expected.parse().unwrap()));
    }
    for address in [
        "",
        "..",
        "127.0.0.1",
        "127.0.0.1.8",
        "127.0.0.1.8.",
        "127.0.0.1.8.1.1",
        "127.0.0.1.256.1",
        "127.0.0.1.8.-1",
        "127.0.0.1.0.0",
        "127.0.0.1:2049",
        "localhost.8.1",
        "::1.8.1",
    ] {
        assert_eq!(parse("tcp", address.as_bytes()), None, "{address}");
    }
    assert_eq!(parse("tcp", b"\xff.8.1"), None);
    for netid in ["", "udp", "tcp6", "rdma"] {
        assert_eq!(parse(netid, b"127.0.0.1.8.1"), None, "{netid}");
    }
}

#[test]
fn another_address_than_the_clients_own_is_not_called() {
    let rig = Rig::memory();
    let mut holder = Holder::unproven(&rig, CallbackService::on(ELSEWHERE));
    holder.confirm_owner();
    holder.peer.call(&[Op::Renew(holder.id())]).ok();
    Holder::new(&rig).assert_undisturbed(&rig);
    assert!(holder.open_new("file", share::READ).is_none());
    assert!(holder.service.is_untouched());

    // For a client that connects from there, it is.
    let (mut wire, mut service) = (Wire::connect_from(ELSEWHERE, rig.address()), holder.service);
    let set = set_callback(b"elsewhere", 1, service.address(), service.ident);
    let mut call = |op| results_of(&wire.exchange(&compound_call(&[op])).unwrap());
    let ticket = call(set).last();
    call(Op::SetClientIdConfirm(ticket)).ok();
    service.expect(Asked::Null);
}

#[test]
fn any_address_is_called_where_that_is_allowed() {
    let rig = Rig::built(on_loopback(Export::memory()).call_back_anywhere(true));
    let mut holder = Holder::unproven(&rig, CallbackService::on(ELSEWHERE));
    holder.answer_probe();
    holder.confirm_owner();
    holder.assert_undisturbed(&rig);
}

#[test]
fn renew_tells_of_a_broken_path_and_a_new_address_mends_it_with_all_state_kept() {
    let rig = Rig::memory();
    let mut holder = Holder::new(&rig);
    let (held, id, span) =
        (holder.delegated("file", share::BOTH), holder.id(), (LockType::Write, 0, 1));
    let lock = holder.owner.sibling("locker").first_lock(&mut holder.owner, held.open, span);
    let lock = holder.peer.on(&held.file, lock).last();
    holder.peer.call(&[Op::Renew(id)]).ok();
    let _reader = rig.peer().starting(&[put(&held.file), read(ANONYMOUS, 0, 1)]);
    let recall = holder.service.expect(held.recall());
    recall.send(&record(&[&bytes_of(&[recall.xid, 1, 0, 0, 0, PROG_UNAVAIL])]));
    recall.wait_until_over();
    assert_eq!(holder.peer.call(&[Op::Renew(id)]).status, Status::CbPathDown);

    let _broken = std::mem::replace(&mut holder.service, CallbackService::new());
    holder.register(1);
    assert_eq!(holder.id(), id);
    let mut due = vec![Asked::Null, held.recall()];
    while !due.is_empty() {
        let call = holder.service.next();
        due.retain(|due| *due != call.asked);
        call.answer(Status::Ok);
    }
    holder.peer.call(&[Op::Renew(id)]).ok();
    for stateid in [held.open, lock, held.stateid] {
        holder.peer.on(&held.file, write(stateid, 0, b"x")).ok();
    }
    holder.give_back(&held);
}

#[test]
fn an_address_that_refuses_or_answers_rubbish_brings_no_delegation_and_harms_nobody() {
    let rig = Rig::memory();
    let replies: [fn(u32) -> Vec<u8>; 9] = [
        |_| Vec::new(),
        |_| b"HTTP/1.1 400 Bad Request\r\n\r\n".repeat(200),
        |_| vec![0xff; 8192],
        |_| record(&[b""]),
        |xid| bytes_of(&[LAST_FRAGMENT | 24, xid, 1]),
        |xid| record(&[&bytes_of(&[xid.wrapping_add(1), 1, 0, 0, 0, 0])]),
        |xid| record(&[&bytes_of(&[xid, 0, 0, 0, 0, 0])]),
        |xid| record(&[&bytes_of(&[xid, 1, 0, 0, 0, PROG_UNAVAIL])]),
        |xid| record(&[&bytes_of(&[xid, 1, 1, 1, 1])]),
    ];
    for (index, reply) in replies.into_iter().enumerate() {
        let mut holder = Holder::unproven(&rig, CallbackService::new());
        let probe = holder.service.expect(Asked::Null);
        probe.send(&reply(probe.xid));
        // This fails if the server has hung up already.
        let _ = probe.stream.shutdown(Shutdown::Write);
        probe.wait_until_over();
        holder.confirm_owner();
        assert!(holder.open_new(format!("case {index}").leak(), share::READ).is_none(), "{index}");
    }
    // It has a port, and does not listen.
    let refuser = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    refuser.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
    let mut holder = Holder::new(&rig);
    holder.register_at(1, refuser.local_addr().unwrap().as_socket().unwrap());
    assert!(holder.open_new("refused", share::READ).is_none());
    Holder::new(&rig).assert_undisturbed(&rig);
}

#[test]
fn calls_that_hang_hold_up_neither_another_client_nor_the_stop() {
    let mut rig = Rig::memory();
    let mut healthy = Holder::new(&rig);
    let wanted = healthy.delegated("wanted", share::READ);
    let mut stuck = Vec::new();
    for index in 0..rig.peers_on_all_cores().len() {
        let mut holder = Holder::new(&rig);
        stuck.push((holder.delegated(format!("stuck {index}").leak(), share::READ), holder));
    }
    let (mut calls, mut kept) = (Vec::new(), Vec::new());
    for (held, holder) in &mut stuck {
        let mut newcomer = Holder::unproven(&rig, CallbackService::new());
        let writer = rig.peer().starting(&[put(&held.file), write(ANONYMOUS, 0, b"x")]);
        calls.extend([newcomer.service.expect(Asked::Null), holder.service.expect(held.recall())]);
        kept.push((newcomer, writer));
    }
    Holder::new(&rig);
    let mut writer = rig.peer().starting(&[put(&wanted.file), write(ANONYMOUS, 0, b"x")]);
    healthy.accept_recall(&wanted);
    healthy.give_back(&wanted);
    writer.receive();
    writer.on(&wanted.file, write(ANONYMOUS, 0, b"x")).ok();
    assert!(calls.iter().all(Incoming::is_awaited));

    // Only a clock tells a stop that drops the calls from one that waits 5 seconds for them.
    let began = Instant::now();
    rig.stop();
    assert!(began.elapsed() < Duration::from_secs(3));
    calls.iter().for_each(Incoming::wait_until_over);
}
