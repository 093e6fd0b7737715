//! Whose rights a call has, and what a read-only export refuses.

use super::fixture::*;
use crate::proto::access::{DELETE, EXECUTE, EXTEND, LOOKUP, MODIFY, READ};
use crate::rpc::{AuthSys, Credential};

const ALL: u32 = READ | LOOKUP | MODIFY | EXTEND | DELETE | EXECUTE;

#[test]
fn access_open_and_io_follow_the_callers_class() {
    let member = |gid, groups: &[u32]| Credential::Sys(AuthSys::new(BOB, gid, groups.to_vec()));
    let last_of_16: Vec<u32> = (ALICE - 15..=ALICE).collect();
    serving(MULTI_USER, |_, peer| {
        let (root, file) = (&peer.root(), &peer.file("file", 0o640));
        for (credential, granted) in [
            (user(ALICE), READ | MODIFY | EXTEND),
            (member(ALICE, &[]), READ),
            (member(BOB, &last_of_16), READ),
            (user(BOB), 0),
            (user(0), 0),
            (user(u32::MAX), 0),
            (Credential::None, 0),
        ] {
            peer.0.credential = credential;
            let answer: AccessOk = peer.on(file, Op::Access(ALL)).last();
            assert_eq!(answer.granted, granted, "{credential:?}");
            assert_eq!(answer.supported & granted, granted);
            let given = |bit| if granted & bit == 0 { Status::Access } else { Status::Ok };
            let mut owner = peer.owner();
            peer.expect(&[
                (root, Op::Open(owner.open(b"file", share::READ, 0)), given(READ)),
                (root, Op::Open(owner.open(b"file", share::WRITE, 0)), given(MODIFY)),
                (file, read(ANONYMOUS, 0, 1), given(READ)),
                (file, read(StateId::READ_BYPASS, 0, 1), given(READ)),
                (file, write(ANONYMOUS, 0, b"x"), given(MODIFY)),
                (file, truncate(ANONYMOUS, 1), given(MODIFY)),
                (file, get_attr(&[Attr::Mode]), Status::Ok),
            ]);
        }
    });
}

#[test]
fn an_open_that_could_make_no_file_still_finds_the_one_that_is_there() {
    serving(MULTI_USER, |rig, peer| {
        let (Tree { dir, .. }, mut bob) = (&peer.tree(), rig.user(BOB));
        let for_all = CreateHow::Guarded(fattr!(mode: 0o666));
        let open = Op::Open(peer.owner().create(b"file", for_all));
        peer.on(dir, open).ok();
        peer.on(dir, mkdir(b"dir")).ok();
        peer.on(dir, set_attr(fattr!(mode: 0o755))).ok();
        let (guarded, mut owner) = (CreateHow::Guarded(NO_ATTRIBUTES), bob.owner());
        let (too_large, plain) = (fattr!(size: u64::MAX), NO_ATTRIBUTES);
        for (name, how, status) in [
            ("file", guarded, Status::Exist),
            ("file", CreateHow::Guarded(too_large), Status::Exist),
            ("file", CreateHow::Exclusive([1; 8]), Status::Exist),
            ("dir", CreateHow::Unchecked(plain), Status::IsDir),
            ("new", guarded, Status::Access),
            ("new", CreateHow::Unchecked(plain), Status::Access),
            ("new", CreateHow::Unchecked(too_large), Status::FBig),
            ("file", CreateHow::Unchecked(too_large), Status::Ok),
        ] {
            bob.expect(&[(dir, Op::Open(owner.create(name.as_bytes(), how)), status)]);
        }
    });
}

#[test]
fn another_user_cannot_change_or_enter_what_is_not_theirs() {
    serving(MULTI_USER, |rig, peer| {
        let (Tree { root, dir, file, .. }, mut bob) = (&peer.tree(), rig.user(BOB));
        let (own, mut owner) = (&bob.file("own", 0o666), bob.owner());
        peer.on(dir, mkdir(b"inner")).ok();
        peer.on(dir, set_attr(fattr!(mode: 0o755))).ok();
        assert_eq!(bob.on(dir, Op::Access(ALL)).last::<AccessOk>().granted, READ | LOOKUP);
        let time = SetTime::ClientTime(Time { seconds: 1, nanos: 0 });
        bob.expect(&[
            (dir, mkdir(b"new"), Status::Access),
            (dir, Op::Open(owner.create(b"new", CreateHow::Exclusive([1; 8]))), Status::Access),
            (dir, Op::Remove(b"inner"), Status::Access),
            // The root is sticky.
            (root, Op::Remove(b"file"), Status::Access),
            (
                root,
                create(CreateType::Block(SpecData { major: 0, minor: 1 }), b"new"),
                Status::Perm,
            ),
            (file, set_attr(fattr!(mode: 0o777)), Status::Perm),
            (file, set_attr(fattr!(time_modify_set: time)), Status::Perm),
            (own, set_attr(fattr!(owner: b"1000")), Status::Perm),
            (own, set_attr(fattr!(owner_group: b"1000")), Status::Perm),
        ]);
        assert_eq!(bob.on_pair(own, dir, Op::Link(b"new")).status, Status::Access);
        assert_eq!(bob.on_pair(root, dir, rename(b"own", b"new")).status, Status::Access);
        assert_eq!(bob.on_pair(root, root, rename(b"file", b"new")).status, Status::Access);
        peer.on(dir, set_attr(fattr!(mode: 0o700))).ok();
        for op in [Op::Lookup(b"inner"), Op::SecInfo(b"inner"), read_dir(0, [0; 8], 4096, &[])] {
            bob.expect(&[(dir, op, Status::Access)]);
        }
    });
}

/// §16.16.6
#[test]
fn a_stateid_gives_another_user_no_rights() {
    serving(MULTI_USER, |rig, peer| {
        let (root, mut owner, mut bob) = (peer.root(), peer.owner(), rig.user(BOB));
        let Opened { file, stateid } = peer.create(&mut owner, &root, "file", 0o600);
        let lock = owner.sibling("locker").first_lock(&mut owner, stateid, (LockType::Write, 0, 1));
        let stateids = [stateid, peer.on(&file, lock).last()];
        for (mode, status) in [(0o600, Status::Access), (0o666, Status::Ok), (0, Status::Access)] {
            peer.on(&file, set_attr(fattr!(mode: mode))).ok();
            for stateid in stateids {
                for op in [read(stateid, 0, 1), write(stateid, 0, b"x"), truncate(stateid, 0)] {
                    bob.expect(&[(&file, op, status)]);
                    peer.expect(&[(&file, op, Status::Ok)]);
                }
            }
        }
    });
}

#[test]
fn root_is_nobody_unless_squashing_is_off_and_auth_none_always_is() {
    let in_group_0 = Credential::Sys(AuthSys::new(BOB, BOB, [0]));
    for_each(MULTI_USER, |store| {
        for (squash, credential, made_by, may_read) in [
            (true, user(0), "65534", false),
            (true, Credential::None, "65534", false),
            (false, Credential::None, "65534", false),
            (false, user(0), "0", true),
        ] {
            let rig = Rig::new(store, |export| export.root_squash(squash));
            let (secret, mut peer) = (rig.peer().file("secret", 0o600), rig.peer());
            peer.0.credential = credential;
            let made = peer.file("made", 0o040);
            let (seen, id) = (peer.attributes(&made), Some(made_by.as_bytes()));
            assert_eq!((seen.owner, seen.owner_group), (id, id));
            let status = if may_read { Status::Ok } else { Status::Access };
            peer.expect(&[(&secret, read(ANONYMOUS, 0, 1), status)]);
            // Group 0 is squashed too, and then is the group of what was made.
            peer.0.credential = in_group_0;
            let status = if squash || made_by == "0" { Status::Ok } else { Status::Access };
            peer.expect(&[(&made, read(ANONYMOUS, 0, 1), status)]);
        }
    });
}

#[test]
fn a_read_only_export_refuses_every_change_and_serves_the_rest() {
    for_each(DIRECTORIES, |store| {
        let rig = Rig::new(store, |export| export.read_only(true).root_squash(false));
        std::fs::write(rig.path("file"), CONTENT).unwrap();
        let mut peer = rig.user(0);
        let (root, file, mut owner) = (&peer.root(), &peer.find("file"), peer.owner());
        let before = [root, file].map(|object| peer.attributes(object).time_metadata);
        let stateid = peer.open(&mut owner, share::READ, share::NONE).unwrap().stateid;
        let emptying = CreateHow::Unchecked(fattr!(size: 0));
        for (saved, current, op) in [
            (root, root, mkdir(b"new")),
            (root, root, create(CreateType::Link(b"text"), b"new")),
            (file, root, Op::Link(b"new")),
            (root, root, Op::Remove(b"file")),
            (root, root, rename(b"file", b"new")),
            (root, root, Op::Open(owner.open(b"file", share::WRITE, 0))),
            (root, root, Op::Open(owner.create(b"file", emptying))),
            (root, root, Op::Open(owner.create(b"new", emptying))),
            (root, root, Op::Open(owner.create(b"new", CreateHow::Exclusive([1; 8])))),
            (root, root, set_attr(fattr!(mode: 0o700))),
            (root, file, set_attr(fattr!(time_modify_set: SetTime::ServerTime))),
            (root, file, truncate(ANONYMOUS, 0)),
            (root, file, write(ANONYMOUS, 0, b"x")),
        ] {
            assert_eq!(peer.on_pair(saved, current, op).status, Status::RoFs, "{op:?}");
        }
        let sly = OpenArgs { access: share::READ, ..owner.create(b"file", emptying) };
        assert_ne!(peer.on(root, Op::Open(sly)).status, Status::Ok);
        assert_eq!([root, file].map(|object| peer.attributes(object).time_metadata), before);
        assert_eq!(peer.on(root, Op::Access(ALL)).last::<AccessOk>().granted, READ | LOOKUP);
        assert_eq!(peer.on(file, Op::Access(ALL)).last::<AccessOk>().granted, READ);
        let lock = owner.sibling("locker").first_lock(&mut owner, stateid, (LockType::Read, 0, 1));
        let answer = peer.call(&[put(file), lock, read(stateid, 0, 99)]);
        assert_eq!(answer.last::<ReadOk<'_>>().data, CONTENT);
    });
}
