//! The metadata cache against local programs: no answer is older than a change that has returned.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, TestRunner};
use rustix::fs::{XattrFlags, setxattr};

use super::fixture::*;
use crate::Export;
use crate::backend::LocalOptions;
use crate::client::CallOptions;

const DIRS: usize = 8;
const NAMES: [&str; 3] = ["a", "b", "c"];
const WANTED: &[Attr] = &[Attr::Size, Attr::FileId, Attr::Mode, Attr::NumLinks, Attr::TimeMetadata];
/// Only what has not changed for 50 ms is answered from memory.
const SETTLING: Duration = Duration::from_millis(80);

#[derive(Clone, Copy, Debug)]
enum Change {
    Write,
    Truncate,
    Chmod,
    /// Gives [`BOB`] the right to read, or takes it away. The mode stays.
    Acl,
    Link,
    Rename,
    Remove,
    Mkdir,
    Rmdir,
}

/// A change for each directory, with two of its names, and whether the kernel's queue is full by then.
type Round = (Vec<(Change, usize, usize)>, bool);

fn rounds() -> impl Strategy<Value = Vec<Round>> {
    use Change::*;
    let kinds = vec![Write, Write, Truncate, Chmod, Acl, Acl, Link, Rename, Remove, Mkdir, Rmdir];
    let change = (prop::sample::select(kinds), 0..NAMES.len(), 0..NAMES.len());
    prop::collection::vec((prop::collection::vec(change, DIRS), prop::bool::weighted(0.15)), 12)
}

fn bob_may_read(path: &Path) -> bool {
    let mut acl = [0; 64];
    rustix::fs::getxattr(path, "system.posix_acl_access", &mut acl).is_ok() && acl[14] == 4
}

/// One that does not fit what is there fails, and changes nothing.
fn apply(change: Change, path: &Path, other: &Path) -> std::io::Result<()> {
    let file = || fs::File::options().write(true).create(true).truncate(false).open(path);
    match change {
        Change::Write => file()?.write_all_at(b"more", fs::metadata(path)?.len()),
        Change::Truncate => file()?.set_len(1),
        Change::Chmod => fs::set_permissions(
            path,
            fs::Permissions::from_mode(fs::metadata(path)?.mode() ^ 0o100),
        ),
        Change::Acl => {
            let bobs = if bob_may_read(path) { 0 } else { 4 };
            let mut acl = 2u32.to_le_bytes().to_vec();
            for (tag, rights) in [(0x01u16, 6u16), (0x02, bobs), (0x04, 0), (0x10, 4), (0x20, 0)] {
                acl.extend(tag.to_le_bytes().into_iter().chain(rights.to_le_bytes()));
                acl.extend(if tag == 0x02 { BOB } else { u32::MAX }.to_le_bytes());
            }
            Ok(setxattr(path, "system.posix_acl_access", &acl, XattrFlags::empty())?)
        }
        Change::Link => fs::hard_link(path, other),
        Change::Rename => fs::rename(path, other),
        Change::Remove => fs::remove_file(path),
        Change::Mkdir => fs::create_dir(path),
        Change::Rmdir => fs::remove_dir(path),
    }
}

type Looks = (u64, u64, u32, u32, (i64, u32));

fn on_disk(path: &Path) -> Option<Looks> {
    let it = fs::symlink_metadata(path).ok()?;
    let changed = (it.ctime(), it.ctime_nsec() as u32);
    Some((it.size(), it.ino(), it.mode() & 0o7777, it.nlink() as u32, changed))
}

fn on_wire(it: AttrValues<'_>) -> Looks {
    let changed = it.time_metadata.map(|time| (time.seconds, time.nanos)).unwrap();
    (it.size.unwrap(), it.file_id.unwrap(), it.mode.unwrap(), it.num_links.unwrap(), changed)
}

fn ask(peer: &mut Peer, ops: &[Op<'_>]) -> Result<Answer, Status> {
    peer.call_with(&CallOptions::default(), ops).outcome()
}

/// Holds each kind of answer about one directory against the disk. `handles` are those of its entries at
/// the last check, by inode number, and become those of now.
fn check(peer: &mut Peer, (dir, path): &(Vec<u8>, PathBuf), handles: &mut BTreeMap<u64, Vec<u8>>) {
    let truth = NAMES.map(|name| on_disk(&path.join(name)));
    let earlier: Vec<_> = std::mem::take(handles).into_values().collect();
    let by_handle: Vec<_> = (earlier.iter())
        .map(|handle| {
            ask(peer, &[put(handle), get_attr(WANTED)]).map(|it| on_wire(it.attributes(1)))
        })
        .collect();
    let listing = peer.on(dir, list(WANTED));
    for (name, truth) in NAMES.into_iter().zip(truth) {
        let listed = listing.names().contains(&name.into()).then(|| on_wire(listing.entry(name)));
        assert_eq!(listed, truth, "READDIR of {name}");
        let lookup = Op::Lookup(name.as_bytes());
        let found =
            ask(peer, &[put(dir), lookup, get_attr(WANTED), Op::Access(access::READ), Op::GetFh]);
        assert_eq!(
            found.as_ref().ok().map(|it| on_wire(it.attributes(2))),
            truth,
            "LOOKUP of {name}"
        );
        if let Some((found, (_, inode, mode, ..))) = found.ok().zip(truth) {
            let may_read = mode & 0o004 != 0 || bob_may_read(&path.join(name));
            assert_eq!(found.get::<AccessOk>(3).granted != 0, may_read, "ACCESS to {name}");
            handles.insert(inode, found.handle());
        }
    }
    for (handle, answer) in earlier.iter().zip(by_handle) {
        let inode = handles.iter().find(|(_, now)| *now == handle).map(|(inode, _)| *inode);
        let truth = truth.into_iter().flatten().find(|looks| Some(looks.1) == inode);
        assert_eq!(answer, truth.ok_or(Status::Stale), "GETATTR");
    }
    assert_eq!(Some(on_wire(peer.on(dir, get_attr(WANTED)).attributes(1))), on_disk(path));
}

/// More distinct objects than the kernel's queue has room for.
fn make_ballast(top: &Path) -> Vec<PathBuf> {
    let limit = fs::read_to_string("/proc/sys/fs/fanotify/max_queued_events").unwrap();
    let paths = (0..limit.trim().parse::<usize>().unwrap() + 10).map(|it| top.join(it.to_string()));
    paths.inspect(|path| fs::write(path, "").unwrap()).collect()
}

fn race(top: &Path) {
    let ballast = make_ballast(top);
    let rig = Rig::of(Export::directory(top).unwrap());
    let cache = || rig.server().status().exports.remove(0).metadata_cache.unwrap();
    assert_eq!(cache().off_because, None);
    let dirs: Vec<_> = (0..DIRS)
        .map(|index| format!("dir-{index}"))
        .map(|name| {
            fs::create_dir(top.join(&name)).unwrap();
            (rig.peer().find(&name), top.join(name))
        })
        .collect();
    let (is_over, pause) = (AtomicBool::new(false), RwLock::new(()));
    let keep_asking = |mut peer: Peer| {
        for (dir, _) in dirs.iter().cycle().take_while(|_| !is_over.load(SeqCst)) {
            let _turn = pause.read();
            ask(&mut peer, &[put(dir), list(WANTED)]).ok();
            for name in NAMES {
                ask(&mut peer, &[put(dir), Op::Lookup(name.as_bytes()), get_attr(WANTED)]).ok();
            }
        }
    };
    let run = |rounds: Vec<Round>| {
        let (mut peers, mut handles) =
            ([rig.user(BOB), rig.user(BOB)], vec![BTreeMap::new(); DIRS]);
        for (changes, overflows) in rounds {
            std::thread::sleep(SETTLING);
            dirs.iter().zip(&mut handles).for_each(|(dir, it)| check(&mut peers[0], dir, it));
            for (index, (change, from, to)) in changes.into_iter().enumerate() {
                let alone = (overflows && index == 0).then(|| pause.write());
                for path in ballast.iter().filter(|_| alone.is_some()) {
                    fs::set_permissions(path, fs::Permissions::from_mode(0o644)).unwrap();
                }
                apply(change, &dirs[index].1.join(NAMES[from]), &dirs[index].1.join(NAMES[to]))
                    .ok();
                drop(alone);
                check(&mut peers[index % 2], &dirs[index], &mut handles[index]);
            }
        }
        Ok(())
    };
    let outcome = std::thread::scope(|scope| {
        for peer in [rig.peer(), rig.peer()] {
            scope.spawn(|| keep_asking(peer));
        }
        // A case starts from what the last has left, so a smaller one would prove nothing.
        let config = Config {
            cases: 8,
            max_shrink_iters: 0,
            failure_persistence: None,
            ..Config::default()
        };
        let outcome = TestRunner::new(config).run(&rounds(), run);
        is_over.store(true, SeqCst);
        outcome
    });
    outcome.unwrap();
    assert!(cache().used_bytes > 0);
}

#[test]
fn no_answer_is_older_than_a_local_change_on_ext4() {
    on_own(FileSystem::Ext4, race);
}

#[test]
fn no_answer_is_older_than_a_local_change_on_tmpfs() {
    on_own(FileSystem::Tmpfs, race);
}

#[test]
fn a_write_through_a_mapping_shows_within_a_second_and_is_never_taken_back() {
    on_own(FileSystem::Ext4, |top| {
        use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
        let rig = Rig::of(Export::directory(top).unwrap());
        let mut peer = rig.peer();
        let (root, handle) = (peer.root(), peer.file("file", 0o666));
        let file = fs::File::options().read(true).write(true).open(top.join("file")).unwrap();
        let write_unreported = |peer: &mut Peer| {
            std::thread::sleep(SETTLING);
            let before = peer.change(&handle);
            // SAFETY: the mapping is new, the file has its first byte, and nothing else here uses either.
            unsafe {
                let start =
                    mmap(std::ptr::null_mut(), 1, ProtFlags::WRITE, MapFlags::SHARED, &file, 0)
                        .unwrap();
                start.cast::<u8>().write_volatile(b'x');
                munmap(start, 1).unwrap();
            }
            before
        };
        let before = write_unreported(&mut peer);
        std::thread::sleep(Duration::from_secs(1));
        assert!(peer.change(&handle) > before);

        // The listing of a directory that has just changed comes from the kernel.
        let before = write_unreported(&mut peer);
        fs::write(top.join("other"), "").unwrap();
        let listed = peer.on(&root, list(&[Attr::Change])).entry("file").change.unwrap();
        assert!(before < listed && listed <= peer.change(&handle));
    });
}

#[test]
fn a_small_cache_stays_within_its_bound_and_gives_the_same_answers() {
    on_own(FileSystem::Tmpfs, |top| {
        const BOUND: usize = 64 << 10;
        (0..2000).for_each(|size| fs::write(top.join(size.to_string()), vec![0; size]).unwrap());
        std::thread::sleep(SETTLING);
        let options = LocalOptions::default().metadata_cache_bytes(BOUND);
        let rig = Rig::of(Export::directory(top).unwrap().local_options(options));
        let mut peer = rig.peer();
        let handles: Vec<_> = (0..2000).map(|size: u64| peer.find(&size.to_string())).collect();
        for (size, handle) in (0..).zip(&handles) {
            assert_eq!(peer.on(handle, get_attr(WANTED)).attributes(1).size, Some(size));
        }
        let cache = rig.server().status().exports.remove(0).metadata_cache.unwrap();
        assert!((BOUND / 4..=BOUND).contains(&cache.used_bytes), "{cache:?}");
    });
}

#[test]
fn status_says_why_there_is_no_cache_and_a_reload_cannot_change_its_size() {
    serving(&[Store::Unprivileged], |rig, _| {
        let cache = rig.server().status().exports.remove(0).metadata_cache.unwrap();
        assert!(cache.off_because.unwrap().contains("needs root"));
        let options = LocalOptions::default().metadata_cache_bytes(0);
        let export = Export::directory(rig.path("")).unwrap().local_options(options);
        let refusal = rig.server().reload(on_loopback(export)).unwrap_err().to_string();
        assert!(refusal.contains("metadata_cache_bytes"), "{refusal}");
    });
}
