//! Owners as `name@domain` under AUTH_SYS (§5.9).

use super::fixture::*;

/// Every Debian system has these users and groups.
#[test]
fn names_are_taken_in_setattr_and_creates_and_come_back_as_numbers() {
    for_each(MULTI_USER, |store| {
        let rig = Rig::new(store, |export| export.root_squash(false));
        let (file, mut root) = (rig.peer().file("file", 0o666), rig.user(0));
        let (top, mut opener) = (root.root(), root.owner());
        let attributes = fattr!(owner: b"daemon@localdomain", owner_group: b"adm@Example.ORG");
        root.on(&file, set_attr(attributes)).ok();
        let object = CreateType::Directory;
        let dir =
            root.handle_after(&top, Op::Create(CreateArgs { object, name: b"d", attributes }));
        let how = CreateHow::Guarded(attributes);
        let created = root.open_with(&mut opener, &top, |it| it.create(b"new", how)).unwrap();
        for object in [&file, &dir, &created.file] {
            let seen = root.attributes(object);
            assert_eq!([seen.owner, seen.owner_group], [b"1", b"4"].map(|id| Some(&id[..])));
        }

        let long = [&[b'a'; 900][..], b"@localdomain"].concat();
        let bad = [&b"no-such-name@localdomain"[..], b"root", b"root@", b"@x", b"root\0@x", &long];
        for name in bad {
            root.expect(&[
                (&file, set_attr(fattr!(owner: name)), Status::BadOwner),
                (&file, set_attr(fattr!(owner_group: name)), Status::BadOwner),
            ]);
        }
        let chown = set_attr(fattr!(owner: b"bin@localdomain"));
        assert_eq!(rig.peer().on(&file, chown).status, Status::Perm);
    });
}
