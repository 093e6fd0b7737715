//! The local back end on a real file system (that of `TMPDIR`), in each of its ways of working.

#[path = "local_backend/allocations.rs"]
mod allocations;
#[path = "local_backend/confinement.rs"]
mod confinement;
#[path = "local_backend/descriptors.rs"]
mod descriptors;
#[path = "local_backend/export.rs"]
mod export;
#[path = "local_backend/opens.rs"]
mod opens;
#[path = "local_backend/other_storage.rs"]
mod other_storage;
#[path = "local_backend/overlay.rs"]
mod overlay;
#[path = "local_backend/permissions.rs"]
mod permissions;
#[path = "support/skip.rs"]
mod skip;
#[path = "local_backend/watches.rs"]
mod watches;

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use export::{Mode, ROOT, changes, in_each_mode, in_mode, inline, set_mode};
use trunkline::backend::asynchronous::Blocking;
use trunkline::backend::conformance::{self, Options};
use trunkline::backend::{Backend, Durability, Error, Local, NewObject, ReadOutcome};

fn conforms(local: &Local) {
    let options = if local.is_privileged() {
        Options::each_caller()
    } else {
        let (uid, gid) = (rustix::process::geteuid(), rustix::process::getegid());
        Options::one_user(uid.as_raw(), gid.as_raw())
    };
    let report = conformance::run(local, options);
    assert!(report.passed(), "{report}");
}

#[test]
fn conforms_as_root() {
    in_mode(Mode::Root, |export| conforms(&export.local));
}

#[test]
fn conforms_as_a_root_that_cannot_open_by_handle() {
    in_mode(Mode::RootWithoutHandles, |export| conforms(&export.local));
}

#[test]
fn conforms_without_privilege() {
    in_mode(Mode::Unprivileged, |export| conforms(&export.local));
}

#[test]
fn conforms_as_an_asynchronous_back_end() {
    in_mode(Mode::Root, |export| {
        let local = Blocking::new(Local::open(export.path("")).unwrap());
        let report = conformance::run(&local, Options::each_caller());
        assert!(report.passed(), "{report}");
    });
}

/// Its listings and its ctime have ways of their own.
#[test]
fn conforms_on_tmpfs() {
    let Ok(dir) = tempfile::tempdir_in("/dev/shm") else {
        return skip::cannot_run("it needs a tmpfs at /dev/shm");
    };
    set_mode(dir.path(), 0o777);
    conforms(&Local::open(dir.path()).unwrap());
}

#[test]
fn a_missing_directory_or_a_file_is_refused_by_name() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("file"), "").unwrap();
    for name in ["missing", "file"] {
        let message = Local::open(dir.path().join(name)).unwrap_err().to_string();
        assert!(message.contains(name) && message.contains("name a directory"), "{message}");
    }
}

#[test]
fn ids_survive_a_restart_and_renames_made_meanwhile() {
    in_each_mode(|export| {
        fs::create_dir_all(export.path("a/b")).unwrap();
        fs::write(export.path("a/b/file"), "content").unwrap();
        let (root, dir, file) = (export.local.root(), export.id("a/b"), export.id("a/b/file"));
        let change = export.attributes(&file).change;
        let export = export.restart(|top| {
            fs::create_dir_all(top.join("x/y")).unwrap();
            fs::rename(top.join("a/b/file"), top.join("x/y/moved")).unwrap();
            fs::rename(top.join("a/b"), top.join("x/c")).unwrap();
        });
        assert_eq!(export.local.root(), root);
        assert_eq!(export.read(&file).unwrap(), b"content");
        assert!(export.attributes(&file).change > change);
        assert_eq!(export.local.parent(&ROOT, &dir), Ok(export.id("x")));
        assert_eq!(export.id("x/y/moved"), file);
    });
}

#[test]
fn an_id_is_the_same_with_and_without_privilege() {
    in_mode(Mode::Root, |export| {
        fs::write(export.path("file"), "").unwrap();
        set_mode(export.path(".."), 0o755);
        let unprivileged = Mode::Unprivileged.run(|| {
            let local = Local::open(export.path("")).unwrap();
            local.lookup(&ROOT, &local.root(), b"file").unwrap().id
        });
        assert_eq!(unprivileged, export.id("file"));
    });
}

#[test]
fn an_id_does_not_pass_to_a_file_that_takes_the_name_and_the_inode_number() {
    in_each_mode(|export| {
        let old = export.create("file");
        let export = export.restart(|top| {
            fs::remove_file(top.join("file")).unwrap();
            fs::write(top.join("file"), "new").unwrap();
        });
        assert_eq!(export.read(&old), Err(Error::Stale));
        assert_ne!(export.id("file"), old);
        assert_eq!(export.read(&old), Err(Error::Stale));
    });
}

#[test]
fn a_file_stays_reachable_through_its_other_link() {
    in_each_mode(|export| {
        let (root, file) = (export.local.root(), export.create("first"));
        export.local.link(&ROOT, &file, &root, b"second").unwrap();
        export.local.remove(&ROOT, &root, b"second").unwrap();
        export.evict(&file);
        assert_eq!(export.attributes(&file).links, 1);
    });
}

#[test]
fn local_changes_are_seen_at_once() {
    in_each_mode(|export| {
        let file = export.create("file");
        let mut local_program = fs::File::options().append(true).open(export.path("file")).unwrap();
        let mut before = export.attributes(&file);
        for _ in 0..100 {
            local_program.write_all(b"x").unwrap();
            let after = export.attributes(&file);
            assert_eq!(after.size, before.size + 1);
            assert!(after.change > before.change);
            before = after;
        }
        assert_eq!(export.read(&file).unwrap(), [b'x'; 100]);
        set_mode(export.path("file"), 0o751);
        assert_eq!(export.attributes(&file).mode, 0o751);
        fs::remove_file(export.path("file")).unwrap();
        assert_eq!(export.local.attributes(&ROOT, &file), Err(Error::Stale));
        assert_eq!(export.local.lookup(&ROOT, &export.local.root(), b"file"), Err(Error::NotFound));
    });
}

#[test]
fn change_rises_with_each_of_many_quick_changes_and_stays_between_them() {
    in_each_mode(|export| {
        let (root, file) = (export.local.root(), export.create("file"));
        let mut last = export.attributes(&file).change;
        for round in 0..300 {
            match round % 3 {
                0 => assert_eq!(export.local.write(&ROOT, &file, 0, b"x"), Ok(1)),
                1 => export.local.set_size(&ROOT, &file, 1).unwrap(),
                _ => export.local.set_attributes(&ROOT, &file, &changes(0o600)).unwrap(),
            }
            let now = export.attributes(&file).change;
            assert!(now > last, "round {round}");
            assert_eq!(export.attributes(&file).change, now);
            last = now;
        }
        let mut after = export.attributes(&root).change;
        for round in 0..100 {
            let (from, to) = if round % 2 == 0 { (b"file", b"elif") } else { (b"elif", b"file") };
            let (change, _) = export.local.rename(&ROOT, &root, from, &root, to).unwrap();
            assert!(change.after > change.before && change.before >= after);
            after = change.after;
        }
        assert!(export.attributes(&root).change >= after);
    });
}

#[test]
fn change_never_falls_for_a_reader_beside_writers() {
    in_each_mode(|export| {
        let file = export.create("file");
        std::thread::scope(|scope| {
            let write = || {
                for _ in 0..500 {
                    let before = export.attributes(&file).change;
                    export.local.write(&ROOT, &file, 0, b"x").unwrap();
                    assert!(export.attributes(&file).change > before);
                }
            };
            let writers = [scope.spawn(write), scope.spawn(write)];
            let mut last = 0;
            while !writers.iter().all(|writer| writer.is_finished()) {
                let now = export.attributes(&file).change;
                assert!(now >= last);
                last = now;
            }
        });
    });
}

#[test]
fn what_is_cached_is_answered_inline() {
    in_each_mode(|export| {
        fs::write(export.path("file"), "content").unwrap();
        let (local, root, file) = (&export.local, export.local.root(), export.id("file"));
        export::eventually("an inline lookup", || {
            local.lookup(&inline(), &root, b"file").map(|found| found.id) == Ok(file)
        });
        export::eventually("inline attributes", || {
            export.attributes(&file);
            local.attributes(&inline(), &file).map(|attributes| attributes.size) == Ok(7)
        });
        assert_eq!(local.write(&inline(), &file, 0, b"x"), Err(Error::WouldBlock));

        let mut buffer = [0; 16];
        let nowait = rustix::io::preadv2(
            fs::File::open(export.path("file")).unwrap(),
            &mut [std::io::IoSliceMut::new(&mut buffer)],
            0,
            rustix::io::ReadWriteFlags::NOWAIT,
        );
        let expected = nowait.map(|len| ReadOutcome { len, at_end: true });
        export::eventually("an inline read", || {
            export.read(&file).unwrap();
            local.read(&inline(), &file, 0, &mut buffer) == expected.map_err(|_| Error::WouldBlock)
        });
    });
}

#[test]
fn an_inline_read_of_a_partly_cached_file_is_never_short() {
    const FILE_BYTES: usize = 8 << 20;
    in_each_mode(|export| {
        let file = export.create("file");
        let handle = fs::File::options().write(true).open(export.path("file")).unwrap();
        for offset in (0..FILE_BYTES).step_by(1 << 16) {
            handle.write_all_at(&[7; 1 << 16], offset as u64).unwrap();
        }
        handle.sync_all().unwrap();
        rustix::fs::fadvise(&handle, 1 << 20, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut buffer = vec![0; FILE_BYTES + 1];
        let whole = Ok(ReadOutcome { len: FILE_BYTES, at_end: true });
        let outcome = export.local.read(&inline(), &file, 0, &mut buffer);
        assert!(outcome == whole || outcome == Err(Error::WouldBlock), "{outcome:?}");
        assert_eq!(export.local.read(&ROOT, &file, 0, &mut buffer), whole);
    });
}

#[test]
fn after_a_miss_the_reads_that_go_on_are_not_made_inline_and_later_ones_are() {
    const STEP: u64 = 1 << 16;
    in_each_mode(|export| {
        fs::write(export.path("file"), vec![7; 8 << 20]).unwrap();
        let (file, handle) = (export.id("file"), fs::File::open(export.path("file")).unwrap());
        let read = |cx: &trunkline::backend::Context<'_>, step| {
            export.local.read(cx, &file, step * STEP, &mut [0; STEP as usize]).map(|read| read.len)
        };
        assert_eq!(read(&ROOT, 0), Ok(STEP as usize));
        // WouldBlock, where the file system has no reads that do not wait.
        let cached = read(&inline(), 0);
        handle.sync_all().unwrap();
        export::eventually("a miss", || {
            rustix::fs::fadvise(&handle, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            read(&ROOT, 127).is_ok() && read(&inline(), 0) == Err(Error::WouldBlock)
        });
        fs::read(export.path("file")).unwrap();
        for step in 1..100 {
            assert_eq!(read(&inline(), step), Err(Error::WouldBlock));
            assert_eq!(read(&ROOT, step), Ok(STEP as usize));
        }
        assert!((0..100).all(|step| read(&inline(), step) == cached));
    });
}

#[test]
fn concurrent_listings_each_see_every_entry_once() {
    in_each_mode(|export| {
        let names: BTreeSet<_> = (0..500).map(|n| format!("{n:040}").into_bytes()).collect();
        for name in &names {
            fs::write(export.path(str::from_utf8(name).unwrap()), "").unwrap();
        }
        let list = |page: usize| {
            let (mut listed, mut cookie) = (Vec::new(), 0);
            loop {
                let (root, start) = (export.local.root(), cookie);
                let at_end = export.local.read_dir(&ROOT, &root, start, true, &mut |entry| {
                    listed.push(entry.name.to_vec());
                    cookie = entry.cookie;
                    match listed.len() % page {
                        0 => ControlFlow::Break(()),
                        _ => ControlFlow::Continue(()),
                    }
                });
                if at_end.unwrap() {
                    listed.sort();
                    return assert!(listed.iter().eq(&names));
                }
            }
        };
        std::thread::scope(|scope| {
            for page in [7, 200, 1000] {
                scope.spawn(move || list(page));
            }
        });
    });
}

#[test]
fn objects_that_cannot_be_opened_are_synced_all_the_same() {
    in_mode(Mode::Unprivileged, |export| {
        let (local, root) = (&export.local, export.local.root());
        for (name, new) in [(b"l", NewObject::Symlink(b"none")), (b"d", NewObject::Directory)] {
            let id = local.create(&ROOT, &root, name, new, &changes(0o300)).unwrap().id;
            assert_eq!(local.sync(&ROOT, &id, Durability::Full), Ok(()));
            local.remove(&ROOT, &root, name).unwrap();
        }
    });
}

#[test]
fn a_removed_file_is_stale_also_while_its_inode_number_is_being_reused() {
    in_each_mode(|export| {
        let old = export.create("file");
        export.local.remove(&ROOT, &export.local.root(), b"file").unwrap();
        std::thread::scope(|scope| {
            let churn = scope.spawn(|| {
                for _ in 0..1000 {
                    fs::write(export.path("file"), "").unwrap();
                    fs::remove_file(export.path("file")).unwrap();
                }
            });
            while !churn.is_finished() {
                assert_eq!(export.local.attributes(&ROOT, &old), Err(Error::Stale));
            }
        });
    });
}
