//! Each request runs once, and one that breaks its session's terms not at all.

use super::super::fixture::*;

fn exists(rig: &Rig, name: &[u8]) -> bool {
    rig.peer().call(&[Op::PutRootFh, Op::Lookup(name)]).status == Status::Ok
}

#[test]
fn a_retry_gets_the_cached_reply_on_any_core_and_under_any_xid() {
    let rig = Rig::memory();
    let (mut client, file) = (Seated::new(&rig), rig.peer().file("file", 0o666));
    let ops =
        [client.place(3, 1, true), put(&file), read(ANONYMOUS, 1, 5), Op::PutRootFh, mkdir(b"dir")];
    let first = client.wire.bare(&ops);
    assert_eq!(first.get::<ReadOk<'_>>(2).data, &CONTENT[1..6]);
    rig.peer().on(&file, write(ANONYMOUS, 0, b"other")).ok();
    let mut wires: Vec<_> = (0..8).map(|_| Wire::connect(rig.address())).collect();
    assert!(wires.iter_mut().all(|wire| wire.bare(&ops) == first));
}

#[test]
fn a_retry_that_was_not_cached_does_not_run_and_one_that_is_running_is_told_to_wait() {
    let gate = Gate::default();
    let rig = Rig::of(gate.export());
    let (client, mut other) = (Seated::new(&rig), Wire::connect(rig.address()));
    let ops = [client.place(1, 1, false), Op::PutRootFh, mkdir(b"dir")];
    let (call, mut wire) = (call_in(2, &ops), client.wire);
    gate.shut();
    wire.send(&record(&[&call]));
    gate.wait_until_holding(1);
    assert_eq!(other.bare(&ops).results[0].1, Status::Delay);
    gate.open();
    results_of(&wire.reply_to(&call).unwrap()).ok();
    let again = other.bare(&ops);
    assert_eq!((again.status, again.results.len()), (Status::RetryUncachedRep, 2));
}

#[test]
fn a_request_that_is_out_of_order_too_large_or_a_false_retry_changes_nothing() {
    let rig = Rig::memory();
    let limits = ChannelLimits { call_bytes: 512, operations: 4, slots: 2, ..LIMITS };
    let mut client = Seated::named(rig.address(), b"name", limits);
    let used = [client.place(0, 1, true), Op::PutRootFh, mkdir(b"first")];
    let (first, make) = (client.wire.bare(&used), [Op::PutRootFh, mkdir(b"dir")]);
    let unknown = Op::Sequence(SequenceArgs {
        session: [9; 16],
        sequence: 2,
        slot: 0,
        highest_slot: 0,
        is_cached: true,
    });
    for (place, more, status) in [
        (client.place(0, 0, true), &[][..], Status::SeqMisordered),
        (client.place(0, 3, true), &[], Status::SeqMisordered),
        (client.place(1, 0, true), &[], Status::SeqMisordered),
        (client.place(0, 1, true), &[], Status::SeqFalseRetry),
        (client.place(2, 1, true), &[], Status::BadSlot),
        (client.place(0, 2, true), &[Op::GetFh; 2], Status::TooManyOps),
        (client.place(0, 2, true), &[Op::Lookup(&[b'x'; 500])], Status::ReqTooBig),
        (unknown, &[], Status::BadSession),
    ] {
        let answer = client.wire.bare(&[&[place], &make[..], more].concat());
        assert_eq!((answer.status, answer.results.len()), (status, 1));
    }
    let mut of_bob = call_in(2, &used);
    of_bob[40..44].copy_from_slice(&BOB.to_be_bytes());
    assert_eq!(results_of(&client.wire.exchange(&of_bob).unwrap()).status, Status::SeqFalseRetry);
    assert!(!exists(&rig, b"dir") && client.wire.bare(&used) == first);
}

#[test]
fn a_reply_stays_within_the_limits_and_a_change_whose_result_would_not_fit_is_not_made() {
    let rig = Rig::memory();
    let limits = ChannelLimits { reply_bytes: 400, cached_bytes: 200, ..LIMITS };
    let (mut client, file) =
        (Seated::named(rig.address(), b"name", limits), rig.peer().file("file", 0o666));
    rig.peer().on(&file, truncate(ANONYMOUS, 999)).ok();
    for (sequence, (is_cached, limit, status)) in (1..)
        .step_by(3)
        .zip([(false, 400, Status::RepTooBig), (true, 200, Status::RepTooBigToCache)])
    {
        let mut attempt = |more: u32, count, then: &[Op<'_>]| {
            let ops = [
                client.place(0, sequence + more, is_cached),
                put(&file),
                read(ANONYMOUS, 0, count),
            ];
            client.wire.bare(&[&ops, then].concat()).status
        };
        assert_eq!(attempt(0, limit - 104, &[]), Status::Ok);
        assert_eq!(attempt(1, limit - 103, &[]), status);
        assert_eq!(attempt(2, limit - 128, &[Op::PutRootFh, mkdir(b"dir")]), status);
    }
    assert!(!exists(&rig, b"dir"));
}

#[test]
fn each_operation_has_its_place_and_its_versions() {
    let rig = Rig::memory();
    let (mut client, exchange) = (Seated::new(&rig), Op::ExchangeId(exchange_id(b"name", 1)));
    assert_eq!(client.wire.bare(&[Op::PutRootFh]).status, Status::OpNotInSession);
    assert_eq!(client.wire.bare(&[exchange, Op::PutRootFh]).status, Status::NotOnlyOp);
    let (id, bind) = (
        client.owner.name.client,
        Binding { session: client.session, direction: Direction::Fore, steps_up_to_rdma: false },
    );
    for (op, status) in [
        (exchange, Status::Ok),
        (client.place(1, 1, false), Status::SequencePos),
        (Op::BindConnToSession(bind), Status::NotOnlyOp),
        (Op::Renew(id), Status::NotSupp),
        (set_client_id(b"name", 1), Status::NotSupp),
        (Op::LayoutGet, Status::NotSupp),
        (Op::ReadPlus, Status::NotSupp),
        (Op::RestoreFh, Status::NoFileHandle),
    ] {
        assert_eq!(client.call(&[op]).status, status, "{op:?}");
    }
    let mut in_4_1 = |op| results_of(&client.wire.exchange(&call_in(1, &[op])).unwrap());
    let args = create_session(&in_4_1(Op::ExchangeId(exchange_id(b"4.1", 1))).last(), LIMITS);
    client.session = in_4_1(Op::CreateSession(args)).last::<CreateSessionOk>().session;
    for (minor_version, ops) in
        [(0, vec![exchange]), (1, vec![client.place(2, 1, false), Op::GetXattr(b"name")])]
    {
        let answer = results_of(&client.wire.exchange(&call_in(minor_version, &ops)).unwrap());
        assert_eq!(answer.status, Status::OpIllegal);
    }
    assert_eq!(client.wire.call(&[Op::Renew(id)]).status, Status::StaleClientId);
}
