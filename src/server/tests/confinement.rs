//! A client gets at nothing beyond its export and its rights. `permissions` has another user's
//! stateid, root squash and a read-only export, and `names` has `..` and `/`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::fixture::*;
use crate::Export;
use crate::client::CallOptions;

/// Where a filehandle has its export's id.
const EXPORT_ID: std::ops::Range<usize> = 2..10;

#[test]
fn a_handle_with_any_bit_changed_or_of_another_length_is_refused() {
    serving(ALL_STORES, |_, peer| {
        let file = peer.file("file", 0o666);
        let flipped = (0..8 * file.len()).map(|bit| {
            let mut altered = file.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            altered
        });
        let cut = (0..file.len()).map(|len| file[..len].to_vec());
        for altered in flipped.chain(cut).chain([[&file[..], &[0]].concat()]) {
            let status = peer.call(&[put(&altered)]).status;
            assert!(matches!(status, Status::BadHandle | Status::Stale), "{status}: {altered:?}");
        }
        assert_eq!(peer.content(&file), CONTENT);
    });
}

#[test]
fn handles_and_stateids_of_one_export_reach_nothing_in_another() {
    let rig = Rig::built(site([Export::memory().at("/one"), Export::memory().at("/two")]));
    let (peer, mut owner) = (&mut rig.peer(), rig.peer().owner());
    let [one, two] = ["one", "two"].map(|name| peer.find(name));
    let [own, other] = [&one, &two].map(|dir| peer.create(&mut owner, dir, "file", 0o666));
    let mut forged = own.file.clone();
    forged[EXPORT_ID].copy_from_slice(&two[EXPORT_ID]);
    assert_eq!(peer.call(&[put(&forged)]).status, Status::BadHandle);
    assert_eq!(peer.on_pair(&own.file, &two, Op::Link(b"new")).status, Status::XDev);
    assert_eq!(peer.on_pair(&one, &two, rename(b"file", b"new")).status, Status::XDev);
    for op in [read(own.stateid, 0, 1), write(own.stateid, 0, b"x"), truncate(own.stateid, 1)] {
        peer.expect(&[(&other.file, op, Status::BadStateId), (&own.file, op, Status::Ok)]);
    }
}

#[test]
fn a_symlink_that_is_swapped_in_during_requests_leads_nowhere() {
    for_each(DIRECTORIES, |store| {
        let rig = Rig::new(store, |export| export.root_squash(false));
        let (inside, outside, link) = (rig.path("dir"), rig.path("../outside"), rig.path("link"));
        for (dir, text) in [(&inside, "inside"), (&outside, "secret")] {
            fs::create_dir(dir).and_then(|()| fs::write(dir.join("file"), text)).unwrap();
        }
        symlink(&outside, &link).unwrap();
        let (mut peer, is_over, mut seen) = (rig.user(0), AtomicBool::new(false), [0; 2]);
        let began = std::time::Instant::now();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Relaxed) && began.elapsed() < PATIENCE {
                    renameat_with(CWD, &inside, CWD, &link, RenameFlags::EXCHANGE).unwrap();
                    std::thread::yield_now();
                }
            });
            while seen.iter().any(|&count| count < 100) && began.elapsed() < PATIENCE {
                let (walk, name) = ([Op::PutRootFh, Op::Lookup(b"dir")], unique_name());
                let reading = [Op::Lookup(b"file"), read(ANONYMOUS, 0, 9)];
                peer.call_with(&CallOptions::default(), &[&walk[..], &[mkdir(&name)]].concat());
                let answer = peer.call_with(&CallOptions::default(), &[walk, reading].concat());
                seen[usize::from(answer.status == Status::Ok)] += 1;
                assert!(
                    answer.status != Status::Ok || answer.last::<ReadOk<'_>>().data == b"inside"
                );
            }
            is_over.store(true, Relaxed);
        });
        assert!(seen.iter().all(|&count| count > 0), "{seen:?}");
        assert_eq!(fs::read_dir(&outside).unwrap().count(), 1);
    });
}

#[test]
fn set_id_bits_give_nobody_the_rights_of_another() {
    serving(&[Store::Privileged], |rig, peer| {
        let on_disk = |name| fs::metadata(rig.path(name)).unwrap().permissions().mode() & 0o7777;
        for op in [write(ANONYMOUS, 0, b"x"), truncate(ANONYMOUS, 1)] {
            let name = unique_text();
            let file = peer.file(name, 0o666);
            peer.on(&file, set_attr(fattr!(mode: 0o6777))).ok();
            assert_eq!(on_disk(name), 0o6777);
            rig.user(BOB).on(&file, op).ok();
            assert_eq!(on_disk(name), 0o777, "{op:?}");
        }
        // What a squashed root makes is not root's, and cannot become so.
        let (mut root, dir) = (rig.user(0), peer.root());
        let (mut owner, as_root) = (root.owner(), fattr!(mode: 0o4755, owner: b"0"));
        let made = root.create(&mut owner, &dir, "made", 0o4755).file;
        root.expect(&[(&made, set_attr(as_root), Status::Perm)]);
        root.on(&dir, Op::Open(owner.create(b"other", CreateHow::Guarded(as_root))));
        for made in ["made", "other"].iter().flat_map(|name| fs::metadata(rig.path(name))) {
            assert_eq!(std::os::unix::fs::MetadataExt::uid(&made), NOBODY);
        }
    });
}
