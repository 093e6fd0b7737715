//! GETATTR, SETATTR, VERIFY and NVERIFY.

use std::os::unix::fs::MetadataExt;

use super::fixture::*;
use crate::Export;

#[test]
fn all_supported_attributes_decode_alone_and_together_for_each_kind_of_object() {
    // All of §5.6, and those of §5.7 that `stat` and `statvfs` show.
    let needed = numbered((0..=11).chain([19, 20, 21, 22, 23, 33, 35, 36, 37, 41]).chain(42..=45))
        | numbered([47, 48, 52, 53, 54]);
    serving(ALL_STORES, |_, peer| {
        let Tree { root, dir, file, link, fifo } = &peer.tree();
        let socket = &peer.handle_after(root, create(CreateType::Socket, b"socket"));
        let AttrValues { supported_attrs, fsid, .. } = peer.attributes(root);
        assert_eq!(supported_attrs.unwrap() & needed, needed);
        let readable = supported_attrs.unwrap() - numbered([48, 54]);
        let mut file_ids = Vec::new();
        for (object, file_type) in [
            (root, FileType::Directory),
            (dir, FileType::Directory),
            (file, FileType::Regular),
            (link, FileType::Link),
            (fifo, FileType::Fifo),
            (socket, FileType::Socket),
        ] {
            for mask in readable.iter().map(|attr| Bitmap::of(&[attr.unwrap()])).chain([readable]) {
                assert_eq!(peer.on(object, Op::GetAttr(mask)).last::<Fattr<'_>>().mask, mask);
            }
            let seen = peer.attributes(object);
            assert_eq!((seen.file_type, seen.fsid), (Some(file_type), fsid));
            assert_eq!(seen.file_handle, Some(Bounded(&object[..])));
            assert_eq!((seen.fh_expire_type, seen.rdattr_error), (Some(0), Some(Status::Ok)));
            assert!(!file_ids.contains(&seen.file_id));
            file_ids.push(seen.file_id);
        }
        assert_eq!(peer.on(root, get_attr(&[])).last::<Fattr<'_>>(), NO_ATTRIBUTES);
    });
}

#[test]
fn attributes_agree_with_the_file_system() {
    serving(DIRECTORIES, |rig, peer| {
        let Tree { root, file, .. } = &peer.tree();
        peer.on_pair(file, root, Op::Link(b"again")).ok();
        for name in ["file", "dir", "link", "fifo"] {
            let object = peer.find(name);
            let (seen, local) =
                (peer.attributes(&object), rig.path(name).symlink_metadata().unwrap());
            let time = |seconds, nanos| Some(Time { seconds, nanos: nanos as u32 });
            let expected = AttrValues {
                size: Some(local.size()),
                mode: Some(local.mode() & 0o7777),
                num_links: Some(local.nlink() as u32),
                space_used: Some(local.blocks() * 512),
                owner: Some(local.uid().to_string().leak().as_bytes()),
                owner_group: Some(local.gid().to_string().leak().as_bytes()),
                time_access: time(local.atime(), local.atime_nsec()),
                time_modify: time(local.mtime(), local.mtime_nsec()),
                time_metadata: time(local.ctime(), local.ctime_nsec()),
                ..seen
            };
            assert_eq!(seen, expected, "{name}");
        }
    });
}

#[test]
fn lease_time_is_what_was_configured() {
    let server = on_loopback(Export::memory()).lease_seconds(17).start().unwrap();
    let mut peer = Peer::connect(server.addresses()[0], ALICE);
    let root = peer.root();
    assert_eq!(peer.attributes(&root).lease_time, Some(17));
}

#[test]
fn setattr_sets_several_attributes_at_once_and_says_which() {
    serving(ALL_STORES, |_, peer| {
        let file = peer.file("file", 0o666);
        let (early, late) = (Time { seconds: -5, nanos: 1 }, Time { seconds: 1 << 30, nanos: 999 });
        let attributes = fattr!(
            size: 12,
            mode: 0o4751,
            time_access_set: SetTime::ClientTime(early),
            time_modify_set: SetTime::ClientTime(late)
        );
        assert_eq!(peer.on(&file, set_attr(attributes)).last::<Bitmap>(), attributes.mask);
        let seen = peer.attributes(&file);
        assert_eq!((seen.size, seen.mode), (Some(12), Some(0o4751)));
        assert_eq!((seen.time_access, seen.time_modify), (Some(early), Some(late)));
        assert_eq!(peer.content(&file), b"0123456789\0\0");
    });
}

#[test]
fn faulty_attributes_are_refused_wherever_they_are_set_and_change_nothing() {
    let mode = Bitmap::of(&[Attr::Mode]);
    let overfull = SetTime::ClientTime(Time { seconds: 0, nanos: 1_000_000_000 });
    let cases = [
        (fattr!(mode: 0o600, file_id: 1), Status::Inval),
        (fattr!(mode: 0o600, time_modify_set: overfull), Status::Inval),
        (fattr!(mode: 0o10_600), Status::Inval),
        (fattr!(mode: 0o600, owner: b"who@where"), Status::BadOwner),
        (Fattr { mask: numbered([12]), values: &[0; 4] }, Status::AttrNotSupp),
        (Fattr { mask: mode, values: &[] }, Status::BadXdr),
        (Fattr { mask: mode, values: &[0; 8] }, Status::BadXdr),
    ];
    serving(ALL_STORES, |_, peer| {
        let Tree { root, dir, file, fifo, .. } = &peer.tree();
        let before = [root, file].map(|object| peer.change(object));
        for (attributes, status) in cases {
            let object = CreateType::Directory;
            let open = peer.owner().create(b"new", CreateHow::Unchecked(attributes));
            peer.expect(&[
                (file, set_attr(attributes), status),
                (root, Op::Create(CreateArgs { object, name: b"new", attributes }), status),
                (root, Op::Open(open), status),
            ]);
        }
        peer.expect(&[
            (dir, truncate(ANONYMOUS, 0), Status::IsDir),
            (fifo, truncate(ANONYMOUS, 0), Status::Inval),
            (file, truncate(ANONYMOUS, u64::MAX), Status::FBig),
        ]);
        assert_eq!([root, file].map(|object| peer.change(object)), before);
    });
}

/// §5.5
#[test]
fn set_only_attributes_cannot_be_read() {
    serving(&[Store::Memory], |_, peer| {
        let root = &peer.root();
        for attr in [Attr::TimeAccessSet, Attr::TimeModifySet] {
            peer.expect(&[
                (root, get_attr(&[Attr::Size, attr]), Status::Inval),
                (root, read_dir(0, [0; 8], 4096, &[attr]), Status::Inval),
            ]);
        }
    });
}

/// §16.15 and §16.35
#[test]
fn verify_and_nverify_are_opposites_and_refuse_the_same_attributes() {
    serving(ALL_STORES, |_, peer| {
        let file = &peer.file("file", 0o640);
        let change = peer.change(file);
        let (same, different) = ([Status::Ok, Status::Same], [Status::NotSame, Status::Ok]);
        for (claimed, [verify, nverify]) in [
            (fattr!(size: 10), same),
            (fattr!(file_type: FileType::Regular, change: change, mode: 0o640), same),
            (fattr!(file_handle: Bounded(file)), same),
            (fattr!(size: 11), different),
            (fattr!(size: 10, mode: 0o641), different),
            (fattr!(rdattr_error: Status::Ok), [Status::Inval; 2]),
            (fattr!(time_modify_set: SetTime::ServerTime), [Status::Inval; 2]),
            (Fattr { mask: numbered([14]), values: &[0; 4] }, [Status::AttrNotSupp; 2]),
        ] {
            peer.expect(&[
                (file, Op::Verify(claimed), verify),
                (file, Op::NVerify(claimed), nverify),
            ]);
        }
    });
}

#[test]
fn a_file_can_have_the_largest_size_that_is_announced_and_no_more() {
    serving(DIRECTORIES, |_, peer| {
        let file = peer.file("file", 0o666);
        let size = peer.attributes(&file).max_file_size.unwrap();
        assert_eq!(peer.on(&file, set_attr(fattr!(size: size))).status, Status::Ok);
        assert_eq!(peer.on(&file, set_attr(fattr!(size: size + 1))).status, Status::FBig);
    });
}
