//! OPEN, OPEN_CONFIRM, OPEN_DOWNGRADE and CLOSE.

use super::fixture::*;
use crate::proto::share::{BOTH, NONE, READ, WRITE};

#[test]
fn open_gives_its_errors_and_each_uses_up_a_seqid() {
    serving(ALL_STORES, |_, peer| {
        let (Tree { root, file, .. }, mut owner) = (&peer.tree(), peer.owner());
        let stateid = peer.open(&mut owner, READ, NONE).unwrap().stateid;
        let (guarded, unchecked) =
            (CreateHow::Guarded(NO_ATTRIBUTES), CreateHow::Unchecked(NO_ATTRIBUTES));
        for (args, status) in [
            (owner.open(b"missing", READ, NONE), Status::NoEnt),
            (owner.open(b"dir", READ, NONE), Status::IsDir),
            (owner.open(b"link", READ, NONE), Status::Symlink),
            (owner.open(b"fifo", READ, NONE), Status::Symlink),
            (owner.open(b"file", 0, NONE), Status::Inval),
            (owner.open(b"file", 4, NONE), Status::Inval),
            (owner.open(b"file", READ, 4), Status::Inval),
            (owner.create(b"file", guarded), Status::Exist),
            (owner.create(b"file", CreateHow::Exclusive([1; 8])), Status::Exist),
            (owner.create(b"dir", unchecked), Status::IsDir),
            (owner.create(b"link", unchecked), Status::Symlink),
        ] {
            peer.expect(&[(root, Op::Open(args), status)]);
        }
        peer.on(file, owner.close(stateid)).ok();
    });
}

/// §16.16.5
#[test]
fn an_unchecked_create_of_an_existing_file_takes_no_attribute_but_a_size_of_zero() {
    serving(ALL_STORES, |_, peer| {
        let (Tree { root, file, .. }, mut owner) = (&peer.tree(), peer.owner());
        for (name, asked, size, mode) in
            [("file", 4, 10, 0o666), ("file", 0, 0, 0o666), ("new", 4, 4, 0o600)]
        {
            let how = CreateHow::Unchecked(fattr!(size: asked, mode: 0o600));
            let open = peer.open_with(&mut owner, root, |owner| owner.create(name.as_bytes(), how));
            let opened = open.unwrap().file;
            let seen = peer.attributes(&opened);
            assert_eq!(
                (&opened == file, seen.size, seen.mode),
                (name == "file", Some(size), Some(mode))
            );
        }
    });
}

/// §9.1.7. Each call has a new xid, so the stored reply is the owner's.
#[test]
fn the_last_request_of_an_owner_gets_the_stored_reply_on_any_connection() {
    serving(ALL_STORES, |rig, peer| {
        let (root, mut owner) = (peer.root(), peer.owner());
        let mut others = rig.peers_on_all_cores();
        let mut repeated = |ops: &[Op<'_>]| {
            let first = peer.call(ops);
            others.iter_mut().for_each(|other| assert_eq!(other.call(ops), first, "{ops:?}"));
            first
        };
        let guarded = CreateHow::Guarded(fattr!(mode: 0o666));
        let opened = repeated(&[put(&root), Op::Open(owner.create(b"file", guarded)), Op::GetFh]);
        let (file, stateid) = (opened.handle(), opened.get::<OpenOk<'_>>(1).stateid);
        assert_ne!(file, root);
        let stateid: StateId = repeated(&[put(&file), owner.confirm(stateid)]).last();
        let again = repeated(&[put(&root), Op::Open(owner.open(b"file", READ, NONE)), Op::GetFh]);
        let upgraded = again.get::<OpenOk<'_>>(1).stateid;
        assert_eq!(
            (again.handle(), upgraded),
            (file.clone(), StateId { seqid: stateid.seqid + 1, ..stateid })
        );
        let failed = repeated(&[put(&root), Op::Open(owner.create(b"file", guarded))]);
        assert_eq!(failed.status, Status::Exist);
        let stateid = repeated(&[put(&file), owner.downgrade(upgraded, READ, NONE)]).last();
        repeated(&[put(&file), owner.close(stateid)]).ok();
    });
}

#[test]
fn a_seqid_out_of_order_is_refused_and_uses_up_nothing() {
    serving(&[Store::Memory], |_, peer| {
        let (Tree { root, file, .. }, mut owner) = (&peer.tree(), peer.owner());
        let stateid = peer.open(&mut owner, BOTH, NONE).unwrap().stateid;
        for seqid in [owner.seqid - 2, owner.seqid + 1, 1 << 31] {
            let wrong = || Owner { seqid, ..owner };
            let lock = owner.sibling("l").first_lock(&mut wrong(), stateid, (LockType::Read, 0, 1));
            peer.expect(&[
                (root, Op::Open(wrong().open(b"file", READ, NONE)), Status::BadSeqid),
                (file, wrong().downgrade(stateid, BOTH, NONE), Status::BadSeqid),
                (file, wrong().close(stateid), Status::BadSeqid),
                (file, lock, Status::BadSeqid),
            ]);
        }
        peer.on(file, owner.close(stateid)).ok();
    });
}

/// §9.1.3
#[test]
fn an_owners_seqid_wraps_to_one() {
    serving(&[Store::Memory], |_, peer| {
        let (file, owner) = (peer.file("file", 0o666), peer.owner());
        let open = peer.open(&mut Owner { seqid: u32::MAX - 2, ..owner }, READ, NONE).unwrap();
        peer.on(&file, Op::Close(CloseArgs { seqid: 1, stateid: open.stateid })).ok();
    });
}

/// §16.18.5
#[test]
fn an_unconfirmed_open_is_of_no_use_and_gives_way_to_the_next() {
    serving(&[Store::Memory], |_, peer| {
        let (Tree { root, file, .. }, mut owner) = (&peer.tree(), peer.owner());
        peer.file("other", 0o666);
        let open = |peer: &mut Peer, args| {
            let answer = peer.call(&[put(root), Op::Open(args), Op::GetFh]);
            let OpenOk { stateid, flags, .. } = answer.get(1);
            (answer.handle(), stateid, flags & open_flag::CONFIRM != 0)
        };
        let (_, first, must_confirm) = open(peer, owner.open(b"file", BOTH, BOTH));
        assert!(must_confirm);
        let lock = owner.sibling("l").first_lock(&mut { owner }, first, (LockType::Read, 0, 1));
        peer.expect(&[
            (file, read(first, 0, 1), Status::BadStateId),
            (file, lock, Status::BadStateId),
            (file, { owner }.close(first), Status::BadStateId),
            (file, Owner { seqid: 7, ..owner }.confirm(first), Status::BadSeqid),
            (file, read(ANONYMOUS, 0, 1), Status::Locked),
        ]);
        owner.seqid = 50;
        let (other, second, must_confirm) = open(peer, owner.open(b"other", READ, NONE));
        assert!(must_confirm);
        assert_eq!(peer.content(file), CONTENT);
        assert_eq!(peer.on(file, { owner }.confirm(first)).status, Status::BadStateId);
        let confirmed: StateId = peer.on(&other, owner.confirm(second)).last();
        assert_eq!(confirmed, StateId { seqid: second.seqid + 1, ..second });
        assert_eq!(peer.on(&other, { owner }.confirm(confirmed)).status, Status::BadStateId);
        assert!(!open(peer, owner.open(b"file", READ, NONE)).2);
    });
}

/// §9.9
#[test]
fn two_opens_conflict_exactly_if_one_denies_what_the_other_asks() {
    let modes = || {
        [READ, WRITE, BOTH].into_iter().flat_map(|access| (0..4).map(move |deny| (access, deny)))
    };
    serving(&[Store::Memory], |rig, peer| {
        let (file, mut rival) = (&peer.file("file", 0o666), rig.peer());
        let (mut first, mut second) = (peer.owner(), rival.owner());
        for (access, deny) in modes() {
            let held = peer.open(&mut first, access, deny).unwrap().stateid;
            for (wanted, unwanted) in modes() {
                let conflict = wanted & deny != 0 || unwanted & access != 0;
                let open = rival.open(&mut second, wanted, unwanted);
                assert_eq!(open.as_ref().err(), conflict.then_some(&Status::ShareDenied));
                open.into_iter().for_each(|open| rival.on(file, second.close(open.stateid)).ok());
            }
            let unless_denied = |bit| if deny & bit == 0 { Status::Ok } else { Status::Locked };
            rival.expect(&[
                (file, read(ANONYMOUS, 0, 1), unless_denied(READ)),
                (file, write(ANONYMOUS, 0, b"x"), unless_denied(WRITE)),
                (file, write(StateId::READ_BYPASS, 0, b"x"), unless_denied(WRITE)),
                (file, truncate(ANONYMOUS, 1), unless_denied(WRITE)),
            ]);
            peer.on(file, first.close(held)).ok();
        }
    });
}

#[test]
fn a_denied_open_does_not_truncate() {
    serving(ALL_STORES, |_, peer| {
        let (file, mut holder) = (peer.file("file", 0o666), peer.owner());
        peer.open(&mut holder, READ, WRITE).unwrap();
        let open = peer.owner().create(b"file", CreateHow::Unchecked(fattr!(size: 0)));
        let answer = peer.call(&[Op::PutRootFh, Op::Open(open)]);
        assert_eq!((answer.status, &peer.content(&file)[..]), (Status::ShareDenied, CONTENT));
    });
}

/// §16.19.4
#[test]
fn a_downgrade_goes_back_to_an_earlier_open_and_frees_the_rest() {
    serving(&[Store::Memory], |_, peer| {
        let (file, mut owner, mut rival) = (&peer.file("file", 0o666), peer.owner(), peer.owner());
        peer.open(&mut owner, READ, NONE).unwrap();
        let both = peer.open(&mut owner, WRITE, WRITE).unwrap().stateid;
        assert_eq!(peer.open(&mut rival, WRITE, NONE).err(), Some(Status::ShareDenied));
        for (access, deny) in [(0, NONE), (BOTH, BOTH), (READ, WRITE), (WRITE, NONE)] {
            peer.expect(&[(file, owner.downgrade(both, access, deny), Status::Inval)]);
        }
        let reading = peer.on(file, owner.downgrade(both, READ, NONE)).last();
        peer.expect(&[
            (file, write(reading, 0, b"x"), Status::OpenMode),
            (file, owner.downgrade(reading, BOTH, NONE), Status::Inval),
            (file, owner.close(both), Status::OldStateId),
        ]);
        peer.open(&mut rival, WRITE, NONE).unwrap();
    });
}

#[test]
fn an_open_that_fails_to_set_the_size_leaves_no_file() {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    let changes = AtomicU32::new(0);
    let rig = Rig::of(Spy::export(move |_, event| match event {
        // The create changes the file and its directory; the size comes third.
        Event::Changed(_) if changes.fetch_add(1, Relaxed) == 2 => {
            Err(crate::backend::Error::NoSpace)
        }
        _ => Ok(()),
    }));
    let mut peer = rig.peer();
    let root = peer.root();
    let open = peer.owner().create(b"file", CreateHow::Guarded(fattr!(size: 5)));
    assert_eq!(peer.on(&root, Op::Open(open)).status, Status::NoSpc);
    assert_eq!(peer.on(&root, Op::Lookup(b"file")).status, Status::NoEnt);
}

#[test]
fn a_removed_file_is_stale_to_operations_that_need_nothing_from_it() {
    serving(DIRECTORIES, |_, peer| {
        let (root, file) = (peer.root(), peer.file("file", 0o666));
        assert_eq!(peer.on(&file, Op::GetFh).status, Status::Ok);
        assert_eq!(peer.on(&root, Op::Remove(b"file")).status, Status::Ok);
        let owner = peer.owner().create(b"", CreateHow::Exclusive([0; 8])).owner;
        let test = LockTestArgs { lock_type: LockType::Write, offset: 0, length: 1, owner };
        for op in [Op::GetFh, Op::LockTest(test)] {
            assert_eq!(peer.on(&file, op).status, Status::Stale);
        }
    });
}

#[test]
fn a_read_under_an_open_to_write_is_not_denied_by_that_open_itself() {
    let rig = Rig::memory();
    let mut peer = rig.peer();
    let (file, mut owner) = (peer.file("file", 0o666), peer.owner());
    let open = peer.open(&mut owner, share::WRITE, share::BOTH).unwrap().stateid;
    let lock = owner.sibling("locker").first_lock(&mut owner, open, (LockType::Write, 0, 1));
    let lock = peer.on(&file, lock).last();
    peer.expect(&[
        (&file, read(open, 0, 1), Status::Ok),
        (&file, read(lock, 0, 1), Status::Ok),
        (&file, read(ANONYMOUS, 0, 1), Status::Locked),
    ]);
}

#[test]
fn a_removed_file_lives_until_its_last_open_ends_by_a_close_or_by_a_reboot() {
    serving(ALL_STORES, |_, peer| {
        let (file, name) = (peer.file("file", 0o666), unique_name());
        let (mut closer, mut rebooter) =
            (peer.owner(), Owner::new(peer.register(&name, 1), "opener"));
        let [first, second] = [&mut closer, &mut rebooter]
            .map(|owner| peer.open(owner, share::BOTH, share::NONE).unwrap().stateid);
        peer.call(&[Op::PutRootFh, Op::Remove(b"file")]).ok();
        peer.call(&[put(&file), write(first, 0, b"ab"), COMMIT, closer.close(first)]).ok();
        assert_eq!(peer.on(&file, read(second, 0, 4)).last::<ReadOk<'_>>().data, b"ab23");
        assert_eq!(peer.attributes(&file).num_links, Some(0));
        peer.register(&name, 2);
        eventually(&[Status::Ok], || match peer.on(&file, get_attr(&[Attr::Size])).status {
            Status::Stale => Ok(()),
            status => Err(status),
        });
    });
}
