//! COMPOUND itself (§15.2), and the current and saved filehandles.

use std::collections::BTreeSet;

use super::fixture::*;
use crate::client::CallOptions;

#[test]
fn every_operation_succeeds_but_openattr_and_the_return_of_what_is_no_delegation() {
    serving(ALL_STORES, |_, peer| {
        let mut seen = BTreeSet::new();
        for index in 0..Scene::new(peer).calls().len() {
            let scene = Scene::new(peer);
            let ops = &scene.calls()[index];
            let code = ops.last().unwrap().code();
            let expected = match code {
                OpCode::OpenAttr => Status::NotSupp,
                // The stateid is that of an open (§9.1.4.4).
                OpCode::DelegReturn => Status::BadStateId,
                OpCode::Illegal => Status::OpIllegal,
                _ => Status::Ok,
            };
            assert_eq!(peer.call(ops).status, expected, "{ops:?}");
            seen.insert(code as u32);
        }
        assert_eq!(seen, (3..=39).chain([10_044]).collect());
    });
}

#[test]
fn an_operation_that_needs_a_filehandle_fails_without_one() {
    let rig = Rig::memory();
    let mut peer = rig.peer();
    let scene = Scene::new(&mut peer);
    for ops in scene.calls() {
        let expected = match ops[..] {
            [_] | [.., Op::OpenAttr(_)] => continue,
            [.., Op::RestoreFh] => Status::RestoreFh,
            _ => Status::NoFileHandle,
        };
        assert_eq!(peer.call(&ops[ops.len() - 1..]).status, expected, "{ops:?}");
    }
    for needs_saved in [Op::Link(b"new"), rename(b"old", b"new")] {
        assert_eq!(peer.call(&[Op::PutRootFh, needs_saved]).status, Status::NoFileHandle);
    }
}

#[test]
fn another_minor_version_gets_no_results_and_changes_nothing() {
    let rig = Rig::memory();
    let mut peer = rig.peer();
    for minor_version in [3, 32, u32::MAX] {
        let options = CallOptions { minor_version, tag: b"tag", ..CallOptions::default() };
        let answer = peer.call_with(&options, &[Op::PutRootFh, mkdir(b"dir")]);
        let status = Status::MinorVersMismatch;
        assert_eq!(answer, Answer { status, tag: b"tag".to_vec(), results: vec![] });
    }
    assert_eq!(peer.call(&[Op::PutRootFh, Op::Lookup(b"dir")]).status, Status::NoEnt);
}

#[test]
fn an_empty_compound_succeeds_and_its_tag_comes_back() {
    let rig = Rig::memory();
    for tag in [&b""[..], b"x", "größe".as_bytes(), &[b't'; 1024]] {
        let answer = rig.peer().call_with(&CallOptions { tag, ..CallOptions::default() }, &[]);
        assert_eq!(answer, Answer { status: Status::Ok, tag: tag.to_vec(), results: vec![] });
    }
}

#[test]
fn the_first_failure_ends_a_compound_and_what_came_before_stays() {
    let rig = Rig::memory();
    let mut peer = rig.peer();
    let ops = [Op::PutRootFh, mkdir(b"before"), Op::Lookup(b"missing"), mkdir(b"after")];
    let answer = peer.call_with(&CallOptions::default(), &ops);
    assert_eq!((answer.status, answer.results.len()), (Status::NoEnt, 3));
    let before = peer.find("before");
    assert_eq!(peer.on(&before, Op::Lookup(b"after")).status, Status::NoEnt);
}

#[test]
fn an_undefined_operation_is_answered_as_illegal() {
    let rig = Rig::memory();
    let mut wire = Wire::connect(rig.address());
    for code in [0, 1, 2, 40, 53, 10_043, u32::MAX] {
        let mut call = compound_call(&[Op::PutRootFh, Op::GetFh]);
        call.splice(call.len() - 4.., code.to_be_bytes());
        let answer = results_of(&wire.exchange(&call).unwrap());
        assert_eq!(answer.results[1..], [(OpCode::Illegal, Status::OpIllegal, vec![])], "{code}");
    }
}

#[test]
fn too_many_operations_end_in_resource_after_the_results_of_those_that_ran() {
    let rig = Rig::memory();
    let ops = [Op::PutRootFh, Op::GetFh].repeat(5000);
    rig.peer().call(&ops[..100]).ok();
    let answer = rig.peer().call_with(&CallOptions::default(), &ops);
    assert_eq!(answer.status, Status::Resource);
    assert!((100..1000).contains(&answer.results.len()));
}

#[test]
fn a_reply_that_would_grow_too_large_ends_in_resource() {
    let rig = Rig::memory();
    let mut peer = rig.peer();
    let file = peer.file("file", 0o666);
    peer.on(&file, truncate(ANONYMOUS, 4 * MIB as u64)).ok();
    let ops = [vec![put(&file)], vec![read(ANONYMOUS, 0, MIB as u32); 20]].concat();
    let answer = peer.call_with(&CallOptions::default(), &ops);
    assert_eq!(answer.status, Status::Resource);
    assert_eq!(answer.body::<ReadOk<'_>>(1).data.len(), MIB);
    assert!(answer.results.iter().map(|result| result.2.len()).sum::<usize>() < 2 * MIB);
}

#[test]
fn filehandles_are_set_saved_and_restored() {
    serving(ALL_STORES, |_, peer| {
        let Tree { root, dir, file, .. } = &peer.tree();
        let cases: [(&[Op<'_>], &Vec<u8>); _] = [
            (&[Op::PutPubFh], root),
            (&[put(file)], file),
            (&[put(root), Op::Lookup(b"dir")], dir),
            (&[put(dir), Op::LookupParent], root),
            (&[put(file), Op::SaveFh, put(dir), Op::RestoreFh], file),
            (&[put(file), Op::SaveFh, Op::RestoreFh, put(dir), Op::RestoreFh], file),
            (&[put(root), Op::SecInfo(b"file")], root),
            (&[put(file), Op::SaveFh, put(dir), Op::Link(b"other")], dir),
            (&[put(dir), Op::Lookup(b"other")], file),
            (&[put(dir), Op::SaveFh, put(root), rename(b"other", b"moved")], root),
        ];
        for (ops, current) in cases {
            assert_eq!(&peer.call(&[ops, &[Op::GetFh]].concat()).handle(), current, "{ops:?}");
        }
    });
}

#[test]
fn a_handle_that_was_not_issued_is_bad_and_that_of_a_removed_object_is_stale() {
    serving(ALL_STORES, |_, peer| {
        let Tree { root, dir, file, link, .. } = &peer.tree();
        let mut altered = file.clone();
        altered[file.len() / 2] ^= 1;
        for handle in [&[][..], &[0; 128], &altered, &file[..file.len() - 1]] {
            assert_eq!(peer.call(&[put(handle)]).status, Status::BadHandle);
        }
        assert_eq!(peer.call(&[put(&[0; 129])]).status, Status::BadXdr);
        for name in ["file", "dir", "link"] {
            peer.on(root, Op::Remove(name.as_bytes())).ok();
        }
        // It may get the inode number of the old one.
        peer.file("file", 0o666);
        peer.expect(&[
            (file, get_attr(&[Attr::Size]), Status::Stale),
            (file, read(ANONYMOUS, 0, 1), Status::Stale),
            (file, write(ANONYMOUS, 0, b"x"), Status::Stale),
            (file, set_attr(fattr!(mode: 0o600)), Status::Stale),
            (dir, Op::Lookup(b"name"), Status::Stale),
            (dir, mkdir(b"name"), Status::Stale),
            (link, Op::ReadLink, Status::Stale),
        ]);
    });
}
