//! Damaged calls. The server closes a connection after a panic, so a call whose RPC header is
//! whole has to be answered.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::fixture::*;
use crate::rpc;
use crate::xdr::Decoder;

const SEED: u64 = 0x7530;
const EDGES: [u32; 8] = [0, 1, 2, 0xff, 0x7fff_ffff, 0x8000_0000, 0xffff_fffe, u32::MAX];

/// A number that depends on the seed and on `place` alone.
fn chance(place: [usize; 3]) -> usize {
    xxh3_64_with_seed(&bytes_of(&place.map(|part| part as u32)), SEED) as usize
}

fn overwrite(call: &mut [u8], at: usize, words: &[u32]) {
    call[at..].iter_mut().zip(bytes_of(words)).for_each(|(old, new)| *old = new);
}

/// `None` for GARBAGE_ARGS.
#[track_caller]
fn answer_to(wire: &mut Wire, call: &[u8]) -> Option<Answer> {
    let reply = wire.exchange(call).unwrap_or_else(|| panic!("no reply to {}", hex::encode(call)));
    (reply != bytes_of(&GARBAGE_ARGS)).then(|| results_of(&reply))
}

#[test]
fn a_call_cut_at_any_length_is_refused_as_malformed() {
    let rig = Rig::memory();
    let (mut bystander, mut wire) = (rig.peer(), Wire::connect(rig.address()));
    let scene = Scene::new(&mut bystander);
    for ops in scene.calls() {
        let call = compound_call(&ops);
        for len in CALL_HEADER_BYTES..call.len() {
            let status = answer_to(&mut wire, &call[..len]).map(|answer| answer.status);
            assert!(matches!(status, None | Some(Status::BadXdr)), "{len} of {ops:?}: {status:?}");
        }
        bystander.root();
    }
}

#[test]
fn a_call_with_any_word_of_its_last_operation_changed_gets_a_well_formed_reply() {
    serving(ALL_STORES, |rig, bystander| {
        let mut wire = Wire::connect(rig.address());
        let first = Scene::new(bystander);
        let mut scene = Scene::new(bystander);
        for (index, ops) in first.calls().iter().enumerate() {
            let start = compound_call(&ops[..ops.len() - 1]).len();
            for at in (start..compound_call(ops).len()).step_by(4) {
                let random = |round| chance([index, at, round + 8 * rig.store as usize]);
                // The pairs reach the ends of 64-bit offsets and lengths.
                let edge = |round| EDGES[random(round) % EDGES.len()];
                let changes =
                    [&[edge(0)][..], &[random(1) as u32], &[u32::MAX; 2], &[edge(2), edge(3)]];
                for words in changes {
                    let mut call = compound_call(&scene.calls()[index]);
                    overwrite(&mut call, at, words);
                    let status = answer_to(&mut wire, &call).unwrap().status;
                    assert_ne!(status, Status::ServerFault, "{words:x?} at {at} of {ops:?}");
                    // What has used up a seqid or a name would stop the next call early.
                    if status.advances_seqid() && changes_something(ops) {
                        scene = Scene::new(bystander);
                    }
                }
            }
            scene = Scene::new(bystander);
        }
    });
}

#[test]
fn a_claim_or_a_return_of_a_delegation_with_any_word_changed_gets_a_well_formed_reply() {
    let rig = Rig::memory();
    let (mut holder, mut wire) = (Holder::new(&rig), Wire::connect(rig.address()));
    let (held, root) = (holder.delegated("file", share::BOTH), rig.peer().root());
    let (dir, file, span) = (put(&root), put(&held.file), (LockType::Write, 0, 1));
    // An owner that is never confirmed may use any seqid.
    let open = |claim| Op::Open(holder.owner.sibling("other").claim(claim, share::BOTH));
    let lock = holder.owner.sibling("locker").first_lock(&mut { holder.owner }, held.open, span);
    for ops in [
        [dir, open(held.claim())],
        [dir, open(OpenClaim::DelegatePrevious(b"file"))],
        [file, open(OpenClaim::Previous(DelegationType::Write))],
        [file, reclaiming(lock)],
        [file, read(held.stateid, 0, 1)],
        [file, Op::DelegPurge(holder.id())],
        [file, Op::DelegReturn(held.stateid)],
    ] {
        for at in (compound_call(&ops[..1]).len()..compound_call(&ops).len()).step_by(4) {
            for word in EDGES {
                let mut call = compound_call(&ops);
                overwrite(&mut call, at, &[word]);
                let status = answer_to(&mut wire, &call).unwrap().status;
                assert_ne!(status, Status::ServerFault, "{word:x} at {at} of {ops:?}");
            }
            let cut = answer_to(&mut wire, &compound_call(&ops)[..at]).map(|answer| answer.status);
            assert!(matches!(cut, None | Some(Status::BadXdr)), "{at} of {ops:?}: {cut:?}");
        }
    }
}

fn changes_something(ops: &[Op<'_>]) -> bool {
    use OpCode::*;
    let code = ops.last().unwrap().code();
    matches!(code, Close | Lock | Unlock | Open | OpenConfirm | OpenDowngrade)
        || matches!(code, Create | Link | Remove | Rename | SetAttr)
}

#[test]
fn a_call_with_several_bits_flipped_gets_a_well_formed_reply() {
    let rig = Rig::memory();
    let (mut bystander, mut wire) = (rig.peer(), Wire::connect(rig.address()));
    for round in 0..50 {
        for (index, ops) in Scene::new(&mut bystander).calls().iter().enumerate() {
            let mut call = compound_call(ops);
            let arguments = &mut call[CALL_HEADER_BYTES..];
            for flip in 0..=round % 3 {
                let bit = chance([round, index, flip]) % (8 * arguments.len());
                arguments[bit / 8] ^= 1 << (bit % 8);
            }
            answer_to(&mut wire, &call);
        }
    }
}

#[test]
fn a_damaged_rpc_header_gets_a_well_formed_reply_or_a_closed_connection() {
    let rig = Rig::memory();
    let (mut bystander, call) = (rig.peer(), compound_call(&[Op::PutRootFh]));
    let cut = (0..CALL_HEADER_BYTES).map(|len| call[..len].to_vec());
    let changed = (4..CALL_HEADER_BYTES).step_by(4).flat_map(|at| EDGES.map(|word| (at, word)));
    let changed = changed.map(|(at, word)| {
        let mut call = call.clone();
        overwrite(&mut call, at, &[word]);
        call
    });
    for call in cut.chain(changed) {
        // A call has its xid, CALL, and four numbers ahead of the credential.
        let is_call = call.len() >= 24 && call[4..8] == [0; 4];
        let reply = Wire::connect(rig.address()).exchange(&call);
        assert_eq!(reply.is_some(), is_call, "{call:x?}");
        if let Some(reply) = reply {
            Decoder::new(&[&call[..4], &reply].concat()).get::<rpc::Reply>().unwrap();
        }
        bystander.root();
    }
}
