//! LOOKUP, LOOKUPP, CREATE, LINK, REMOVE, RENAME, READLINK and SECINFO.

use super::fixture::*;

/// Each operation that takes a name, for a directory that is both saved and current.
fn naming<'a>(name: &'a [u8], owner: &mut Owner) -> [Op<'a>; 9] {
    [
        Op::Lookup(name),
        Op::SecInfo(name),
        Op::Remove(name),
        mkdir(name),
        rename(name, b"new"),
        rename(b"file", name),
        Op::Open(owner.open(name, share::READ, share::NONE)),
        Op::Open(owner.create(name, CreateHow::Unchecked(NO_ATTRIBUTES))),
        Op::Link(name),
    ]
}

/// §12.7
#[test]
fn every_operation_refuses_a_faulty_name() {
    serving(ALL_STORES, |_, peer| {
        let (Tree { root, file, .. }, mut owner) = (&peer.tree(), peer.owner());
        let before = peer.attributes(root);
        let long = vec![b'n'; before.max_name.unwrap() as usize + 1];
        for (name, status) in [
            (&b""[..], Status::Inval),
            (b".", Status::BadName),
            (b"..", Status::BadName),
            (b"dir/name", Status::BadChar),
            (b"/", Status::BadChar),
            (b"file\0", Status::BadChar),
            (&long, Status::NameTooLong),
        ] {
            for op in naming(name, &mut owner) {
                let saved = if op.code() == OpCode::Link { file } else { root };
                assert_eq!(peer.on_pair(saved, root, op).status, status, "{op:?}");
            }
        }
        assert_eq!(Some(peer.change(root)), before.change);
    });
}

#[test]
fn every_operation_on_a_name_needs_a_directory() {
    serving(ALL_STORES, |_, peer| {
        let (Tree { root, file, link, fifo, .. }, mut owner) = (&peer.tree(), peer.owner());
        for current in [file, fifo] {
            for op in naming(b"name", &mut owner).into_iter().chain([Op::LookupParent]) {
                let saved = if op.code() == OpCode::Link { file } else { root };
                assert_eq!(peer.on_pair(saved, current, op).status, Status::NotDir, "{op:?}");
            }
        }
        assert_eq!(peer.on_pair(file, root, rename(b"a", b"b")).status, Status::NotDir);
        assert_eq!(peer.on(link, Op::Lookup(b"name")).status, Status::Symlink);
    });
}

/// §12.8
#[test]
fn names_are_kept_and_compared_byte_for_byte() {
    serving(ALL_STORES, |_, peer| {
        let dir = peer.tree().dir;
        let longest = vec![b'n'; peer.attributes(&dir).max_name.unwrap() as usize];
        let texts = ["a", "A", "\u{e9}", "e\u{301}", "...", " ", "\n\\*"].map(str::as_bytes);
        let mut names = [&texts[..], &[b"\xff\xfe", &longest]].concat();
        for name in &names {
            let made = peer.handle_after(&dir, mkdir(name));
            assert_eq!(peer.handle_after(&dir, Op::Lookup(name)), made);
        }
        let answer = peer.on(&dir, read_dir(0, [0; 8], 4096, &[]));
        let mut listed: Vec<_> = answer.listing().entries.iter().map(|entry| entry.name).collect();
        listed.sort();
        names.sort();
        assert_eq!(listed, names);
    });
}

#[test]
fn missing_taken_and_unfit_objects_give_their_errors() {
    serving(ALL_STORES, |_, peer| {
        let Tree { root, dir, file, .. } = &peer.tree();
        peer.on(dir, mkdir(b"inner")).ok();
        peer.expect(&[
            (root, Op::Lookup(b"missing"), Status::NoEnt),
            (root, Op::SecInfo(b"missing"), Status::NoEnt),
            (root, Op::Remove(b"missing"), Status::NoEnt),
            (root, Op::LookupParent, Status::NoEnt),
            (root, Op::Remove(b"dir"), Status::NotEmpty),
            (root, mkdir(b"dir"), Status::Exist),
            (root, mkdir(b"link"), Status::Exist),
            (root, create(CreateType::Regular, b"new"), Status::BadType),
            (root, create(CreateType::NamedAttr, b"new"), Status::BadType),
            (file, Op::ReadLink, Status::Inval),
        ]);
        assert_eq!(peer.on_pair(file, root, Op::Link(b"fifo")).status, Status::Exist);
        assert_eq!(peer.on_pair(dir, root, Op::Link(b"new")).status, Status::IsDir);
    });
}

/// §16.27.4
#[test]
fn rename_replaces_only_a_compatible_target() {
    serving(ALL_STORES, |_, peer| {
        let Tree { root, dir, file, fifo, .. } = &peer.tree();
        let inner = peer.handle_after(dir, mkdir(b"inner"));
        peer.on(root, mkdir(b"empty")).ok();
        peer.on_pair(file, root, Op::Link(b"twin")).ok();
        for (from, to, status) in [
            ("missing", "new", Status::NoEnt),
            ("file", "empty", Status::Exist),
            ("empty", "file", Status::Exist),
            ("empty", "dir", Status::Exist),
            ("file", "file", Status::Ok),
            ("file", "twin", Status::Ok),
            ("fifo", "link", Status::Ok),
            ("dir", "empty", Status::Ok),
            ("dir", "new", Status::NoEnt),
        ] {
            let answer = peer.on_pair(root, root, rename(from.as_bytes(), to.as_bytes()));
            assert_eq!(answer.status, status, "{from} to {to}");
        }
        assert_eq!(peer.on_pair(root, &inner, rename(b"empty", b"loop")).status, Status::Inval);
        for (name, object) in [("file", file), ("twin", file), ("link", fifo), ("empty", dir)] {
            assert_eq!(&peer.find(name), object, "{name}");
        }
    });
}

#[test]
fn a_file_lives_while_it_has_a_name() {
    serving(ALL_STORES, |_, peer| {
        let Tree { root, dir, file, .. } = &peer.tree();
        peer.on_pair(file, dir, Op::Link(b"twin")).ok();
        assert_eq!(peer.attributes(file).num_links, Some(2));
        peer.on(root, Op::Remove(b"file")).ok();
        assert_eq!(peer.attributes(file).num_links, Some(1));
        assert_eq!(peer.content(file), CONTENT);
    });
}

#[test]
fn a_symbolic_link_keeps_any_text() {
    serving(ALL_STORES, |_, peer| {
        let root = peer.root();
        for text in [&b"/"[..], b"../../outside", b"a//b/.", b"\xff", &[b't'; 1023]] {
            let link = peer.handle_after(&root, create(CreateType::Link(text), &unique_name()));
            assert_eq!(peer.on(&link, Op::ReadLink).last::<&[u8]>(), text);
            assert_eq!(peer.attributes(&link).size, Some(text.len() as u64));
        }
    });
}

#[test]
fn secinfo_offers_auth_sys_and_then_auth_none() {
    serving(&[Store::Memory], |_, peer| {
        let root = peer.tree().root;
        assert_eq!(peer.on(&root, Op::SecInfo(b"file")).results[1].2, bytes_of(&[2, 1, 0]));
    });
}
