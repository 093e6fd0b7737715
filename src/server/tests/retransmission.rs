//! The duplicate-request cache.

use std::net::Ipv4Addr;

use super::fixture::*;
use crate::client::CallOptions;

fn with_xid(xid: u32) -> CallOptions<'static> {
    CallOptions { xid: Some(xid), ..CallOptions::default() }
}

#[test]
fn a_call_sent_again_on_any_connection_gets_the_same_reply_and_does_not_run() {
    serving(ALL_STORES, |rig, peer| {
        let Tree { root, dir, file, .. } = &peer.tree();
        let calls = [
            vec![put(dir), mkdir(b"made"), Op::GetFh],
            vec![put(file), Op::SaveFh, put(dir), Op::Link(b"linked")],
            vec![put(root), Op::SaveFh, put(dir), rename(b"fifo", b"moved")],
            vec![put(dir), Op::Remove(b"made")],
            vec![put(dir), Op::Remove(b"late")],
            vec![put(file), truncate(ANONYMOUS, 2)],
            vec![put(file), write(ANONYMOUS, 0, b"old"), read(ANONYMOUS, 0, 9), Op::GetFh],
            vec![set_client_id(b"client", 1)],
        ];
        let send_all = |peer: &mut Peer| -> Vec<_> {
            (0..).zip(&calls).map(|(xid, ops)| peer.call_with(&with_xid(xid), ops)).collect()
        };
        let first = send_all(&mut rig.peer());
        let failures =
            first.iter().map(|answer| answer.status).filter(|status| *status != Status::Ok);
        assert!(failures.eq([Status::NoEnt]));
        peer.call(&[put(dir), mkdir(b"late"), put(file), write(ANONYMOUS, 0, b"newer")]).ok();
        let before = peer.change(dir);
        for mut other in rig.peers_on_all_cores() {
            assert_eq!(send_all(&mut other), first);
        }
        assert_eq!((peer.change(dir), &peer.content(file)[..]), (before, &b"newer"[..]));
    });
}

#[test]
fn the_framing_of_a_call_is_no_part_of_it_but_its_source_address_is() {
    let rig = Rig::memory();
    let call = compound_call(&[Op::PutRootFh, mkdir(b"dir")]);
    let first = Wire::connect(rig.address()).exchange(&call).unwrap();
    results_of(&first).ok();
    let mut wire = Wire::connect(rig.address());
    wire.send(&record(&call.chunks(5).collect::<Vec<_>>()));
    assert_eq!(wire.reply_to(&call), Some(first));
    let other = Wire::connect_from(Ipv4Addr::new(127, 0, 0, 2), rig.address()).exchange(&call);
    assert_eq!(results_of(&other.unwrap()).status, Status::Exist);
}

#[test]
fn a_call_with_another_xid_user_or_argument_is_a_new_one() {
    let rig = Rig::memory();
    for (xid, uid, name, status) in [
        (1, ALICE, "first", Status::Ok),
        (2, ALICE, "first", Status::Exist),
        (1, BOB, "first", Status::Exist),
        (2, ALICE, "other", Status::Ok),
        (3, ALICE, "other", Status::Exist),
    ] {
        let answer =
            rig.user(uid).call_with(&with_xid(xid), &[Op::PutRootFh, mkdir(name.as_bytes())]);
        assert_eq!(answer.status, status, "{xid} {uid} {name}");
    }
}

#[test]
fn a_call_sent_again_while_it_runs_waits_for_its_reply_though_the_first_connection_is_gone() {
    let gate = Gate::default();
    let rig = Rig::of(gate.export());
    let open = Op::Open(rig.peer().owner().create(b"file", CreateHow::Guarded(NO_ATTRIBUTES)));
    for (xid, op) in (1..).zip([mkdir(b"dir"), open]) {
        let (ops, mut first) = ([Op::PutRootFh, op, Op::GetFh], rig.peer());
        gate.shut();
        first.send(&with_xid(xid), &ops);
        gate.wait_until_holding(xid as usize);
        drop(first);
        let mut others = rig.peers_on_all_cores();
        for other in &mut others {
            other.send(&with_xid(xid), &ops);
            // Calls start in order, so this one's reply shows that the other is waiting.
            other.send(&with_xid(0), &[Op::PutRootFh]);
            assert_eq!(other.receive().0, 0);
        }
        gate.open();
        let answers: Vec<_> = others.iter_mut().map(|other| other.receive().1).collect();
        answers[0].ok();
        assert!(answers.iter().all(|answer| *answer == answers[0]));
    }
}
