//! Faults that other NFS servers have had. Those about restarts are in `restart`, that about calls
//! sent again is in `retransmission`, and two more are tests/many_files.rs and
//! tests/device_number.rs.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};

use super::fixture::*;

/// The names and cookies after `cookie`, a few to a call.
fn list_from(
    peer: &mut Peer,
    dir: &[u8],
    mut cookie: u64,
    verifier: Verifier,
) -> Vec<(Vec<u8>, u64)> {
    let mut entries = Vec::new();
    loop {
        let answer = peer.on(dir, read_dir(cookie, verifier, 400, &[Attr::FileId]));
        let page = answer.listing();
        entries.extend(page.entries.iter().map(|entry| (entry.name.to_vec(), entry.cookie)));
        if page.eof {
            return entries;
        }
        cookie = page.entries.last().unwrap().cookie;
        assert!(entries.len() < 1000, "the listing does not end");
    }
}

#[test]
fn a_listing_resumes_from_every_cookie_whatever_was_removed_or_added() {
    serving(ALL_STORES, |_, peer| {
        let Tree { dir, file, .. } = &peer.tree();
        for _ in 0..20 {
            peer.on_pair(file, dir, Op::Link(&unique_name())).ok();
            peer.on(dir, create(CreateType::Fifo, &unique_name())).ok();
        }
        let verifier = peer.on(dir, read_dir(0, [0; 8], 400, &[])).listing().verifier;
        let issued = list_from(peer, dir, 0, [0; 8]);
        let mut stayed: BTreeSet<_> = issued.iter().map(|(name, _)| name.clone()).collect();
        assert_eq!((issued.len(), stayed.len()), (40, 40));
        let removals: [fn(usize) -> bool; _] =
            [|_| false, |at| at % 3 == 0, |at| (10..25).contains(&at), |_| true];
        for is_removed in removals {
            for (at, (name, _)) in issued.iter().enumerate() {
                if is_removed(at) && stayed.remove(name) {
                    peer.on(dir, Op::Remove(name)).ok();
                    peer.on_pair(file, dir, Op::Link(&[b"new", &name[..]].concat())).ok();
                }
            }
            for (at, (_, cookie)) in issued.iter().enumerate() {
                let listed = list_from(peer, dir, *cookie, verifier);
                let old = listed.iter().map(|entry| &entry.0).filter(|name| name[0] != b'n');
                let due = issued[at + 1..].iter().map(|entry| &entry.0);
                assert!(old.eq(due.filter(|name| stayed.contains(*name))), "after entry {at}");
            }
        }
    });
}

#[test]
fn change_rises_with_each_of_many_changes_in_one_compound() {
    serving(ALL_STORES, |_, peer| {
        let Tree { dir, file, .. } = &peer.tree();
        let fifo = create(CreateType::Fifo, b"name");
        let cases = [
            (file, [write(ANONYMOUS, 0, b"a"), write(ANONYMOUS, 0, b"b")]),
            (file, [truncate(ANONYMOUS, 1), truncate(ANONYMOUS, 2)]),
            (file, [set_attr(fattr!(mode: 0o660)), set_attr(fattr!(mode: 0o666))]),
            (dir, [fifo, Op::Remove(b"name")]),
        ];
        for (object, changes) in cases {
            let step = |op| [put(object), op, put(object), get_attr(&[Attr::Change])];
            let mut last = peer.change(object);
            let answer = peer.call(&changes.map(step).concat().repeat(12));
            for index in (3..answer.results.len()).step_by(4) {
                let change = answer.attributes(index).change.unwrap();
                assert!(change > last, "{changes:?}");
                last = change;
            }
            assert_eq!(peer.change(object), last);
        }
    });
}

#[test]
fn change_info_has_the_values_that_getattr_gives_around_it() {
    serving(ALL_STORES, |_, peer| {
        let (Tree { root, dir, file, .. }, mut owner) = (&peer.tree(), peer.owner());
        let open = Op::Open(owner.create(b"opened", CreateHow::Guarded(NO_ATTRIBUTES)));
        let cases = [
            (dir, mkdir(b"made")),
            (dir, create(CreateType::Link(b"text"), b"link")),
            (dir, open),
            (file, Op::Link(b"linked")),
            (dir, rename(b"linked", b"renamed")),
            (root, rename(b"fifo", b"moved")),
            (dir, Op::Remove(b"made")),
        ];
        for (saved, op) in cases {
            let before = [saved, dir].map(|object| peer.change(object));
            let answer = peer.on_pair(saved, dir, op);
            let after = [saved, dir].map(|object| peer.change(object));
            let info = match op {
                Op::Open(_) => answer.last::<OpenOk<'_>>().dir,
                Op::Rename(_) => {
                    let RenameOk { from_dir, to_dir } = answer.last();
                    assert_eq!((from_dir.before, from_dir.after), (before[0], after[0]));
                    to_dir
                }
                _ => answer.last(),
            };
            assert_eq!((info.before, info.after), (before[1], after[1]), "{op:?}");
            assert!(info.after > info.before, "{op:?}");
        }
    });
}

#[test]
fn what_a_local_program_does_is_seen_at_the_next_check() {
    serving(DIRECTORIES, |rig, peer| {
        let local = fs::File::create(rig.path("file")).unwrap();
        local.set_permissions(fs::Permissions::from_mode(0o666)).unwrap();
        let (root, file) = (&peer.root(), &peer.find("file"));
        assert_ne!(peer.on(file, Op::Access(access::MODIFY)).last::<AccessOk>().granted, 0);
        let mut last = peer.change(file);
        for byte in 0..50 {
            local.write_all_at(&[byte], 0).unwrap();
            let change = peer.change(file);
            assert!(change > last, "write {byte}");
            assert_eq!(peer.content(file)[0], byte);
            last = change;
        }
        local.set_len(3).unwrap();
        local.set_permissions(fs::Permissions::from_mode(0o444)).unwrap();
        let seen = peer.attributes(file);
        assert_eq!((seen.size, seen.mode), (Some(3), Some(0o444)));
        assert_eq!(peer.on(file, Op::Access(access::MODIFY)).last::<AccessOk>().granted, 0);

        let before = peer.change(root);
        fs::write(rig.path("draft"), "replaced").unwrap();
        fs::rename(rig.path("draft"), rig.path("file")).unwrap();
        assert!(peer.change(root) > before);
        let replacement = peer.find("file");
        assert_eq!(peer.content(&replacement), b"replaced");
        assert_eq!(peer.on(file, get_attr(&[Attr::Size])).status, Status::Stale);
        fs::remove_file(rig.path("file")).unwrap();
        assert_eq!(peer.on(root, Op::Lookup(b"file")).status, Status::NoEnt);
    });
}

#[test]
fn an_exclusive_create_is_known_again_by_its_verifier_alone_until_setattr() {
    serving(ALL_STORES, |_, peer| {
        let (root, mut owner) = (peer.root(), peer.owner());
        for verifier in [0, u64::MAX, 0x8000_0001_7fff_fffe] {
            let mut exclusive = |peer: &mut Peer, verifier: u64| {
                let how = CreateHow::Exclusive(verifier.to_be_bytes());
                peer.open_with(&mut owner, &root, |owner| owner.create(b"file", how))
            };
            let first = exclusive(peer, verifier).unwrap();
            for bit in 0..64 {
                assert_eq!(exclusive(peer, verifier ^ 1 << bit).err(), Some(Status::Exist));
            }
            let Opened { file, stateid } = exclusive(peer, verifier).unwrap();
            assert_eq!(file, first.file);

            let accessed = Time { seconds: 1_500_000_000, nanos: 0 };
            let attributes = fattr!(
                mode: 0o640,
                time_access_set: SetTime::ClientTime(accessed),
                time_modify_set: SetTime::ServerTime
            );
            let created = peer.attributes(&file).time_metadata.unwrap();
            peer.on(&file, Op::SetAttr(SetAttrArgs { stateid, attributes })).ok();
            let seen = peer.attributes(&file);
            assert_eq!((seen.mode, seen.time_access), (Some(0o640), Some(accessed)));
            let since_creation = created.seconds..=seen.time_metadata.unwrap().seconds;
            assert!(since_creation.contains(&seen.time_modify.unwrap().seconds));
            peer.on(&root, Op::Remove(b"file")).ok();
        }
        // §16.16.5: the client learns which attributes hold the verifier, and so must be set.
        let open = Op::Open(owner.create(b"file", CreateHow::Exclusive([1; 8])));
        let holders = peer.on(&root, open).last::<OpenOk<'_>>().attributes_set;
        assert_eq!(holders, Bitmap::of(&[Attr::TimeAccess, Attr::TimeModify]));
    });
}

#[test]
fn the_open_that_creates_a_file_may_use_it_whatever_its_mode() {
    serving(ALL_STORES, |_, peer| {
        let (root, mut owner) = (peer.root(), peer.owner());
        for (name, mode) in [("readable", 0o444), ("writable", 0o200), ("closed", 0)] {
            let Opened { file, stateid } = peer.create(&mut owner, &root, name, mode);
            peer.call(&[put(&file), write(stateid, 0, CONTENT), truncate(stateid, 4), COMMIT]).ok();
            assert_eq!(peer.on(&file, read(stateid, 0, 9)).last::<ReadOk<'_>>().data, b"0123");
            assert_eq!(peer.attributes(&file).mode, Some(mode));
            peer.on(&file, owner.close(stateid)).ok();
            let again = Op::Open(owner.open(name.as_bytes(), share::BOTH, share::NONE));
            assert_eq!(peer.on(&root, again).status, Status::Access, "{name}");
        }
    });
}

#[test]
fn owners_stay_in_step_when_their_file_is_removed_underneath() {
    serving(ALL_STORES, |rig, peer| {
        let (root, mut owner) = (peer.root(), peer.owner());
        let (mut locker, span) = (owner.sibling("locker"), (LockType::Write, 0, 1));
        let locally = if rig.store == Store::Memory { &[false][..] } else { &[false, true] };
        for &locally in locally {
            let Opened { file, stateid } = peer.create(&mut owner, &root, "file", 0o666);
            let lock = peer.on(&file, locker.first_lock(&mut owner, stateid, span)).last();
            if locally {
                fs::remove_file(rig.path("file")).unwrap();
            } else {
                rig.peer().on(&root, Op::Remove(b"file")).ok();
            }
            peer.call(&[put(&file), locker.unlock(lock, span), owner.close(stateid)]).ok();
        }
        let kept = peer.create(&mut owner, &root, "file", 0o666);
        peer.on(&kept.file, owner.close(kept.stateid)).ok();
    });
}

#[test]
fn write_and_commit_give_one_verifier_on_all_cores() {
    serving(ALL_STORES, |rig, peer| {
        let file = peer.file("file", 0o666);
        let mut verifiers = BTreeSet::new();
        for mut peer in rig.peers_on_all_cores() {
            for stability in [Stability::Unstable, Stability::FileSync] {
                verifiers.insert(peer.on(&file, write_as(stability)).last::<WriteOk>().verifier);
            }
            verifiers.insert(peer.on(&file, COMMIT).last());
        }
        assert_eq!(verifiers.len(), 1);
    });
}

#[test]
fn owners_are_numbers_without_a_domain() {
    for_each(MULTI_USER, |store| {
        let rig = Rig::new(store, |export| export.root_squash(false));
        let (file, mut root) = (rig.peer().file("file", 0o666), rig.user(0));
        let owners = |seen: AttrValues<'static>| (seen.owner.unwrap(), seen.owner_group.unwrap());
        assert_eq!(owners(root.attributes(&file)), (&b"1000"[..], &b"1000"[..]));
        for (uid, gid) in [("0", "7"), ("65534", "0"), ("4294967294", "2147483648")] {
            let (uid, gid) = (uid.as_bytes(), gid.as_bytes());
            root.on(&file, set_attr(fattr!(owner: uid, owner_group: gid))).ok();
            assert_eq!(owners(root.attributes(&file)), (uid, gid));
        }
        // §5.9
        for name in ["alice@example.org", "01", "-1", "+1", "1x", "4294967296"].map(str::as_bytes) {
            root.expect(&[
                (&file, set_attr(fattr!(owner: name)), Status::BadOwner),
                (&file, set_attr(fattr!(owner_group: name)), Status::BadOwner),
            ]);
        }
    });
}

#[test]
fn unsupported_attributes_are_left_out_and_cannot_be_set() {
    serving(ALL_STORES, |_, peer| {
        let file = peer.file("file", 0o666);
        let supported = peer.attributes(&file).supported_attrs.unwrap();
        let size = Bitmap::of(&[Attr::Size]);
        for mask in (0..128).map(|number| numbered([number])) {
            if !mask.intersects(supported) {
                let answer = peer.on(&file, Op::GetAttr(mask | size));
                assert_eq!(answer.last::<Fattr<'_>>(), fattr!(size: 10), "{mask:?}");
                let set = set_attr(Fattr { mask, values: &[0; 4] });
                assert_eq!(peer.on(&file, set).status, Status::AttrNotSupp, "{mask:?}");
            }
        }
    });
}

#[test]
fn each_supported_attribute_can_be_set_exactly_if_the_rfc_makes_it_writable() {
    // §5.6 and §5.7
    let writable = numbered([4, 12, 14, 25, 32, 33, 36, 37, 46, 48, 49, 50, 54]);
    serving(ALL_STORES, |_, peer| {
        let file = peer.file("file", 0o666);
        for attr in peer.attributes(&file).supported_attrs.unwrap().iter().map(Option::unwrap) {
            let current = peer.on(&file, get_attr(&[attr]));
            let value = match attr {
                Attr::TimeAccessSet => fattr!(time_access_set: SetTime::ServerTime),
                Attr::TimeModifySet => fattr!(time_modify_set: SetTime::ServerTime),
                _ => current.last(),
            };
            let answer = peer.on(&file, set_attr(value));
            let expected = match writable.contains(attr) {
                true => (Status::Ok, value.mask),
                false => (Status::Inval, Bitmap::EMPTY),
            };
            assert_eq!((answer.status, answer.body(1)), expected, "{attr:?}");
        }
    });
}
