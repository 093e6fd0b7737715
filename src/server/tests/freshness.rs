//! What a core remembers to spare system calls hides no change.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::fixture::*;

#[test]
fn a_name_that_is_looked_up_again_and_again_follows_each_local_change_at_once() {
    serving(DIRECTORIES, |rig, peer| {
        let root = peer.root();
        let mut size = || {
            let ops = [put(&root), Op::Lookup(b"name"), get_attr(&[Attr::Size])];
            let sizes = [(); 3].map(|()| {
                peer.call_with(&Default::default(), &ops)
                    .outcome()
                    .map(|it| it.attributes(2).size.unwrap())
            });
            assert!(sizes.iter().all(|size| *size == sizes[0]), "{sizes:?}");
            sizes[0]
        };
        for (name, content) in [("name", "1"), ("name", "22"), ("other", "333")] {
            fs::write(rig.path(name), content)
                .and(fs::rename(rig.path(name), rig.path("name")))
                .unwrap();
            assert_eq!(size(), Ok(content.len() as u64));
        }
        fs::rename(rig.path("name"), rig.path("aside")).unwrap();
        assert_eq!(size(), Err(Status::NoEnt));
        std::os::unix::fs::symlink("aside", rig.path("name")).unwrap();
        assert_eq!(size(), Ok(5));
    });
}

#[test]
fn a_name_that_one_user_has_just_looked_up_is_still_closed_to_another() {
    serving(&[Store::Privileged], |rig, peer| {
        let root = peer.root();
        let dir = peer.handle_after(&root, mkdir(b"dir"));
        fs::write(rig.path("dir/name"), "").unwrap();
        for (mode, status) in [(0o755, Status::Ok), (0o700, Status::Access)] {
            fs::set_permissions(rig.path("dir"), fs::Permissions::from_mode(mode)).unwrap();
            for mut other in rig.peers_on_all_cores() {
                (0..3).for_each(|_| other.on(&dir, Op::Lookup(b"name")).ok());
                let as_bob = crate::client::CallOptions {
                    credential: Some(user(BOB)),
                    ..Default::default()
                };
                assert_eq!(
                    other.call_with(&as_bob, &[put(&dir), Op::Lookup(b"name")]).status,
                    status
                );
            }
        }
    });
}

#[test]
fn attributes_follow_each_change_within_a_compound_and_show_a_local_removal() {
    serving(DIRECTORIES, |rig, peer| {
        let (file, size) = (peer.file("file", 0o666), get_attr(&[Attr::Size]));
        let ops = [put(&file), size, truncate(ANONYMOUS, 4), size, read(ANONYMOUS, 0, 4)];
        let answer = peer.call(&ops);
        assert_eq!([1, 3].map(|index| answer.attributes(index).size), [Some(10), Some(4)]);
        assert!(answer.last::<ReadOk<'_>>().eof);
        let mut owner = peer.owner();
        let part = read(peer.open(&mut owner, share::READ, share::NONE).unwrap().stateid, 0, 1);
        peer.on(&file, part).ok();
        fs::remove_file(rig.path("file")).unwrap();
        let answer = peer.call(&[put(&file), part, get_attr(&[Attr::NumLinks])]);
        assert_eq!(answer.attributes(2).num_links, Some(0));
    });
}
