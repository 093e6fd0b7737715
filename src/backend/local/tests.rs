//! Tests that need small bounds, or a way of working that this machine would not choose.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use tempfile::TempDir;

use super::id::Scheme;
use super::locks::lock;
use super::*;
use crate::backend::Caller;

const DESCRIPTORS: usize = 8;
const PLACES: usize = 16;

fn cx() -> Context<'static> {
    let (uid, gid) = (rustix::process::geteuid(), rustix::process::getegid());
    Context::blocking(Caller::new(uid.as_raw(), gid.as_raw(), &[]))
}

fn small(dir: &TempDir) -> Local {
    let mut local =
        Local::open_in(dir.path(), Pool::new(DESCRIPTORS).unwrap(), &LocalOptions::default())
            .unwrap();
    local.index = Some(Index::new(PLACES));
    local
}

fn create(local: &Local, dir: &ObjectId, name: &str, new: NewObject<'_>) -> ObjectId {
    local.create(&cx(), dir, name.as_bytes(), new, &Changes::default()).unwrap().id
}

fn descriptors_below(dir: &TempDir) -> usize {
    let top = dir.path().canonicalize().unwrap();
    (fs::read_dir("/proc/self/fd").unwrap())
        .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
        .filter(|target| target.starts_with(&top) && *target != top)
        .count()
}

fn searches(local: &Local) -> u64 {
    *lock(&local.index.as_ref().unwrap().searches)
}

#[test]
fn many_files_stay_within_the_bounds_and_all_stay_reachable() {
    let dir = TempDir::new().unwrap();
    let local = small(&dir);
    let mut files = Vec::new();
    for d in 0..20 {
        let sub = create(&local, &local.root(), &format!("d{d}"), NewObject::Directory);
        for f in 0..6 {
            let file = create(&local, &sub, &format!("f{f}"), NewObject::File);
            assert_eq!(local.write(&cx(), &file, 0, &[d, f]), Ok(2));
            assert!((1..=DESCRIPTORS).contains(&descriptors_below(&dir)));
            files.push((file, [d, f]));
        }
    }
    for (file, content) in files {
        let mut buffer = [0xff; 2];
        local.read(&cx(), &file, 0, &mut buffer).unwrap();
        assert_eq!(buffer, content);
        assert!(descriptors_below(&dir) <= DESCRIPTORS);
        assert!(local.index.as_ref().unwrap().places() <= 2 * PLACES);
    }
    assert_eq!(local.write_losses(), 0);
    drop(local);
    assert_eq!(descriptors_below(&dir), 0);
}

#[test]
fn threads_that_compete_for_few_descriptors_get_their_own_data() {
    let dir = TempDir::new().unwrap();
    let local = small(&dir);
    for n in 0..40u8 {
        fs::write(dir.path().join(n.to_string()), [n]).unwrap();
    }
    let read = |n: u8| {
        let file = local.lookup(&cx(), &local.root(), n.to_string().as_bytes())?.id;
        let mut buffer = [0xff];
        local.read(&cx(), &file, 0, &mut buffer).map(|_| buffer)
    };
    std::thread::scope(|scope| {
        for step in [1, 7, 11] {
            scope.spawn(move || {
                for n in (0..1000).map(|i| (i * step % 40) as u8) {
                    let mut outcomes = std::iter::repeat_with(|| read(n));
                    assert_eq!(
                        outcomes.find(|outcome| *outcome != Err(Error::Busy)),
                        Some(Ok([n]))
                    );
                }
            });
        }
    });
    assert!(descriptors_below(&dir) <= DESCRIPTORS);
}

#[test]
fn many_stale_ids_asked_for_again_and_again_share_a_search() {
    let dir = TempDir::new().unwrap();
    let local = small(&dir);
    let ids: Vec<_> =
        (0..50).map(|n| create(&local, &local.root(), &n.to_string(), NewObject::File)).collect();
    drop(local);
    (0..50).for_each(|n| fs::remove_file(dir.path().join(n.to_string())).unwrap());
    let local = small(&dir);
    for id in ids.iter().cycle().take(200) {
        assert_eq!(local.attributes(&cx(), id), Err(Error::Stale));
    }
    // One, unless this machine stalls for so long that its result expires.
    assert!((1..10).contains(&searches(&local)));
}

#[test]
fn files_in_a_closed_directory_share_a_search_and_are_back_when_it_opens() {
    let dir = TempDir::new().unwrap();
    let set_mode = |mode| {
        fs::set_permissions(dir.path().join("d"), fs::Permissions::from_mode(mode)).unwrap();
    };
    // Capabilities belong to the thread.
    let mut sets = rustix::thread::capabilities(None).unwrap();
    let (local, restarted) = (small(&dir), small(&dir));
    let sub = create(&local, &local.root(), "d", NewObject::Directory);
    let files = ["a", "b", "c"].map(|name| create(&local, &sub, name, NewObject::File));
    sets.effective = rustix::thread::CapabilitySet::empty();
    rustix::thread::set_capabilities(None, sets).unwrap();
    for local in [local, restarted] {
        files.iter().for_each(|file| local.cache.discard(file));
        set_mode(0o644);
        for file in files.iter().cycle().take(200) {
            assert_eq!(local.attributes(&cx(), file), Err(Error::AccessDenied));
        }
        assert!((1..10).contains(&searches(&local)));
        set_mode(0o755);
        assert!(files.iter().all(|file| local.attributes(&cx(), file).is_ok()));
    }
}

#[test]
fn a_miss_in_a_changing_tree_is_busy_without_a_search_for_each_request() {
    let dir = TempDir::new().unwrap();
    let local = small(&dir);
    let file = create(&local, &local.root(), "file", NewObject::File);
    local.cache.discard(&file);
    (0..500).for_each(|n| fs::create_dir(dir.path().join(n.to_string())).unwrap());
    let (a, b) = (dir.path().join("250/a"), dir.path().join("250/b"));
    fs::write(&a, "").unwrap();
    // Last, so that nothing takes its inode number.
    fs::remove_file(dir.path().join("file")).unwrap();
    let is_busy = |local: &Local| local.attributes(&cx(), &file) == Err(Error::Busy);
    let busy = std::thread::scope(|scope| {
        // Whether the renames fall into all the walks is up to the scheduler.
        let asker = scope.spawn(|| (0..100).map(|_| small(&dir)).find(is_busy));
        while !asker.is_finished() {
            fs::rename(&a, &b).and_then(|()| fs::rename(&b, &a)).unwrap();
        }
        asker.join().unwrap().expect("a disturbed search")
    });
    (0..200).for_each(|_| assert!(busy.attributes(&cx(), &file).is_err()));
    assert!(searches(&busy) < 10);
    let outcomes = (0..2400).map(|_| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        busy.attributes(&cx(), &file)
    });
    assert_eq!({ outcomes }.find(|outcome| *outcome != Err(Error::Busy)), Some(Err(Error::Stale)));
}

#[test]
fn in_a_tree_that_never_rests_an_object_that_no_search_meets_is_stale_in_the_end() {
    let index = Index::new(PLACES);
    let answers = [(); 4].map(|()| {
        index.begin_search();
        index.offer(&index::Sighting { inode: 8, is_dir: false, parent: 2, name: b"moving" });
        index.end_whole_search(std::time::Duration::from_secs(3600), true);
        assert_eq!(index.note_missing(8), Error::Busy);
        index.rules_out(7, false).unwrap()
    });
    assert_eq!(answers, [Error::Busy, Error::Busy, Error::Busy, Error::Stale]);
}

#[test]
fn an_object_removed_through_the_back_end_is_stale_without_a_search() {
    let dir = TempDir::new().unwrap();
    let local = small(&dir);
    let file = create(&local, &local.root(), "file", NewObject::File);
    local.remove(&cx(), &local.root(), b"file").unwrap();
    assert_eq!(descriptors_below(&dir), 0);
    assert_eq!(local.attributes(&cx(), &file), Err(Error::Stale));
    assert_eq!(searches(&local), 0);
}

#[test]
fn a_search_reaches_past_the_longest_path_and_through_a_large_directory() {
    let dir = TempDir::new().unwrap();
    let local = small(&dir);
    let mut deep = local.root();
    for _ in 0..20 {
        deep = create(&local, &deep, &"d".repeat(250), NewObject::Directory);
    }
    let files: Vec<_> =
        (0..600).map(|n| create(&local, &deep, &format!("{n:0100}"), NewObject::File)).collect();
    for file in files.iter().step_by(50) {
        assert_eq!(small(&dir).attributes(&cx(), file).map(|a| a.kind), Ok(Kind::File));
    }
}

#[test]
fn an_id_made_from_the_time_of_birth_does_not_pass_to_the_next_file() {
    let dir = TempDir::new().unwrap();
    let mut local = small(&dir);
    local.mount.scheme = Scheme::Birth;
    let mut earlier = Vec::new();
    for _ in 0..20 {
        let id = create(&local, &local.root(), "file", NewObject::File);
        assert_eq!(id::inode(&id), Some(fs::metadata(dir.path().join("file")).unwrap().ino()));
        for old in &earlier {
            assert_eq!(local.attributes(&cx(), old), Err(Error::Stale));
        }
        local.remove(&cx(), &local.root(), b"file").unwrap();
        earlier.push(id);
    }
}

#[test]
fn with_coarse_ctime_the_change_attribute_stays_between_changes_and_rises_over_a_restart() {
    let dir = TempDir::new().unwrap();
    let coarse = || Local { changes: ChangeValues::new(SystemClock, 1 << 12), ..small(&dir) };
    let local = coarse();
    let file = create(&local, &local.root(), "file", NewObject::File);
    let change = |local: &Local| local.attributes(&cx(), &file).unwrap().change;
    let mut last = change(&local);
    for _ in 0..200 {
        local.write(&cx(), &file, 0, b"x").unwrap();
        let now = change(&local);
        assert!(now > last);
        assert_eq!(change(&local), now);
        last = now;
    }
    fs::set_permissions(dir.path().join("file"), fs::Permissions::from_mode(0o640)).unwrap();
    let after_local_change = change(&local);
    assert!(after_local_change > last);
    assert!(change(&coarse()) >= after_local_change);
}

#[test]
fn a_name_that_is_a_path_is_refused() {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("sub")).unwrap();
    let local = small(&dir);
    let (root, initial) = (local.root(), Changes::default());
    for name in [&b".."[..], b".", b"", b"sub/file"] {
        assert_eq!(local.lookup(&cx(), &root, name), Err(Error::Invalid));
        assert_eq!(local.remove(&cx(), &root, name), Err(Error::Invalid));
        assert_eq!(local.rename(&cx(), &root, b"sub", &root, name), Err(Error::Invalid));
        assert_eq!(
            local.create(&cx(), &root, name, NewObject::File, &initial),
            Err(Error::Invalid)
        );
    }
}

#[test]
fn bytes_that_are_no_id_are_stale() {
    let dir = TempDir::new().unwrap();
    for local in [small(&dir), Local::open(dir.path()).unwrap()] {
        for bytes in [&[][..], &[1], &[1; 13], &[1; 96], &[2; 21], &[9; 21]] {
            let id = ObjectId::new(bytes).unwrap();
            assert_eq!(local.attributes(&cx(), &id), Err(Error::Stale), "{id:?}");
        }
    }
}

/// CAP_SYS_RESOURCE, for one, would let the caller exceed its quota.
#[test]
fn a_thread_that_acts_as_an_ordinary_user_has_no_capabilities() {
    if !crate::skip::have_root() {
        return;
    }
    let effective = || rustix::thread::capabilities(None).unwrap().effective;
    let (identity, own) = (Identity::probe().unwrap(), effective());
    let acting = identity.act_as(&Caller::new(1000, 1000, &[])).unwrap();
    assert!(effective().is_empty());
    drop(acting);
    assert_eq!(effective(), own);
}
