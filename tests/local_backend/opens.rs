//! What the server's opens keep alive, and what local programs see when they end.

use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::process::Resource;
use trunkline::backend::OpenAccess::{Read, Write};
use trunkline::backend::{
    Alarm, Backend, Context, Durability, Error, Interest, Local, NewObject, ObjectId, OpenAccess,
    OpenGuard,
};

use crate::descriptors::{is_alone, limit};
use crate::export::{
    Export, Mode, ROOT, changes, eventually, in_each_mode, in_mode, inline, set_mode,
};

/// Longer than an unused descriptor stays open.
const PAUSE: Duration = Duration::from_millis(4500);

fn open(export: &Export, file: &ObjectId, access: OpenAccess) -> OpenGuard {
    export.local.keep_open(&ROOT, file, access).unwrap()
}

/// Counts the `CLOSE_WRITE` events in the export's top directory.
struct CloseWrites(OwnedFd, usize);

impl CloseWrites {
    fn new(export: &Export) -> Self {
        let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).unwrap();
        inotify::add_watch(&events, export.path(""), WatchFlags::CLOSE_WRITE).unwrap();
        Self(events, 0)
    }

    fn count(&mut self) -> usize {
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut reader = inotify::Reader::new(&self.0, &mut buffer);
        while reader.next().is_ok() {
            self.1 += 1;
        }
        self.1
    }
}

#[test]
fn an_open_file_outlives_its_last_name_until_its_last_close() {
    let removals: [fn(&Export); 4] = [
        |export| _ = export.local.remove(&ROOT, &export.local.root(), b"file").unwrap(),
        |export| {
            let root = export.local.root();
            export.create("new");
            export.local.rename(&ROOT, &root, b"new", &root, b"file").unwrap();
            export.local.remove(&ROOT, &root, b"file").unwrap();
        },
        |export| fs::remove_file(export.path("file")).unwrap(),
        |export| {
            fs::write(export.path("new"), "").unwrap();
            fs::rename(export.path("new"), export.path("file")).unwrap();
            fs::remove_file(export.path("file")).unwrap();
        },
    ];
    in_each_mode(|export| {
        let local = &export.local;
        for remove in removals {
            fs::write(export.path("file"), "old").unwrap();
            set_mode(export.path("file"), 0o444);
            let file = export.id("file");
            let (reader, writer) = (open(&export, &file, Read), open(&export, &file, Write));
            remove(&export);
            let before = export.attributes(&file);
            assert_eq!(before.links, 0);
            assert_eq!(local.write(&ROOT, &file, 3, b"er and more"), Ok(11));
            assert!(export.attributes(&file).change > before.change);
            local.set_size(&ROOT, &file, 5).unwrap();
            local.set_attributes(&ROOT, &file, &changes(0o600)).unwrap();
            local.sync(&ROOT, &file, Durability::Full).unwrap();
            assert_eq!(local.link(&ROOT, &file, &local.root(), b"back"), Err(Error::NotFound));
            drop(writer);
            assert_eq!(export.read(&file).unwrap(), b"older");
            drop(reader);
            assert_eq!(export.read(&file), Err(Error::Stale));
            assert_eq!(local.keep_open(&ROOT, &file, Read).err(), Some(Error::Stale));
        }
        eventually("freeing the files", || export.open_descriptors() == 0);
    });
}

#[test]
fn a_watched_file_outlives_its_last_name() {
    if !is_alone() {
        return;
    }
    in_each_mode(|export| {
        let (local, file) = (&export.local, export.create("file"));
        let watch = local.watch(&ROOT, &file, Interest::Write, &Alarm::new(|| {})).unwrap();
        fs::remove_file(export.path("file")).unwrap();
        assert_eq!(local.write(&ROOT, &file, 0, b"flushed"), Ok(7));
        let reader = open(&export, &file, Read);
        drop(watch);
        assert_eq!(export.read(&file).unwrap(), b"flushed");
        drop(reader);
        assert_eq!(export.read(&file), Err(Error::Stale));
    });
}

#[test]
fn a_cached_file_is_opened_inline() {
    in_each_mode(|export| {
        let file = export.create("file");
        eventually("inline opens", || {
            export.attributes(&file);
            [Read, Write].iter().all(|&to| export.local.keep_open(&inline(), &file, to).is_ok())
        });
    });
}

#[test]
fn opens_past_the_budget_work_and_outlive_a_removal_through_the_back_end() {
    if !is_alone() {
        return;
    }
    // The cache has 32 descriptors, and keeps 8 removed files.
    limit(Resource::Nofile, 128);
    in_each_mode(|export| {
        let (local, root) = (&export.local, export.local.root());
        let opened: Vec<_> = (0..200u8)
            .map(|n| {
                fs::write(export.path(&n.to_string()), [n]).unwrap();
                let file = export.id(&n.to_string());
                (file, open(&export, &file, Read))
            })
            .collect();
        let readable = || {
            let reads = (0u8..).zip(&opened).map(|(n, (file, _))| {
                assert!(export.open_descriptors() <= 32);
                export.read(file).map(|content| assert_eq!(content, [n]))
            });
            reads.filter(|read| *read != Err(Error::Stale)).map(Result::unwrap).count()
        };
        let remove = |n: usize| local.remove(&ROOT, &root, n.to_string().as_bytes()).map(drop);
        (0..200).step_by(25).try_for_each(remove).unwrap();
        assert_eq!((readable(), readable()), (200, 200));
        (0..200).filter(|n| n % 25 != 0).try_for_each(remove).unwrap();
        assert!(readable() >= 8);
        assert!(export.read(&export.create("other")).is_ok());
        drop(opened);
    });
}

#[test]
fn an_upload_that_pauses_gives_one_close_write_at_its_end() {
    // A child of another test would hold the file open for a moment.
    if !is_alone() {
        return;
    }
    in_mode(Mode::Unprivileged, |export| {
        let local = &export.local;
        fs::write(export.path("replaced"), "old").unwrap();
        fs::write(export.path("delegated"), "old").unwrap();
        fs::write(export.path("idle"), "old").unwrap();
        let mut closes = CloseWrites::new(&export);
        let files = [export.create("new"), export.id("replaced"), export.id("delegated")];
        let writers = files.map(|file| open(&export, &file, Write));
        let _readers = files.map(|file| open(&export, &file, Read));
        files.iter().for_each(|file| local.set_size(&ROOT, file, 0).unwrap());
        let watch = local.watch(&ROOT, &files[2], Interest::Write, &Alarm::new(|| {})).unwrap();
        let write = |at, data| files.map(|file| local.write(&ROOT, &file, at, data).unwrap());
        write(0, b"#!/bin");
        drop(watch);
        let idle = export.id("idle");
        let _idle = open(&export, &idle, Read);

        std::thread::sleep(PAUSE);
        write(6, b"/sh\n\n\n");
        assert_eq!(closes.count(), 0);
        fs::remove_file(export.path("idle")).unwrap();
        assert_eq!(export.read(&idle).unwrap(), b"old");

        drop(writers);
        eventually("closing the writers", || {
            files.iter().all(|file| export.read(file).is_ok()) && closes.count() == 3
        });
        for name in ["new", "replaced", "delegated"] {
            set_mode(export.path(name), 0o755);
            assert!(Command::new(export.path(name)).status().unwrap().success());
        }
        assert_eq!((closes.count(), local.write_losses()), (3, 0));
    });
}

#[test]
fn close_write_comes_soon_after_the_close_while_others_keep_reading() {
    if !is_alone() {
        return;
    }
    in_mode(Mode::Unprivileged, |export| {
        let mut closes = CloseWrites::new(&export);
        // The machine may stall for some of the attempts.
        let is_prompt = (1..=5).any(|attempt| {
            let file = export.create(&attempt.to_string());
            let (_reader, writer) = (open(&export, &file, Read), open(&export, &file, Write));
            export.local.write(&ROOT, &file, 0, b"data").unwrap();
            drop(writer);
            let closed = Instant::now();
            while closes.count() < attempt {
                export.read(&file).unwrap();
                assert!(closed.elapsed() < Duration::from_secs(120));
            }
            closed.elapsed() < Duration::from_millis(1500)
        });
        assert!(is_prompt);
    });
}

#[test]
fn a_read_watch_is_not_left_with_the_lease_of_a_write_watch() {
    if !is_alone() {
        return;
    }
    in_mode(Mode::Unprivileged, |export| {
        let (local, file) = (&export.local, export.create("file"));
        let (raised, alarms) = std::sync::mpsc::channel();
        let alarm = Alarm::new(move || _ = raised.send(()));
        let writer = local.watch(&ROOT, &file, Interest::Write, &Alarm::new(|| {})).unwrap();
        let _reader = local.watch(&ROOT, &file, Interest::Read, &alarm).unwrap();
        drop(writer);
        alarms.recv_timeout(Duration::from_secs(30)).unwrap();
    });
}

/// A client caches what it reads under the last value that it was given.
fn assert_change_moves_after_the_data(local: &Local) {
    const BYTES: usize = 4 << 20;
    let create = |name| {
        local.create(&ROOT, &local.root(), name, NewObject::File, &changes(0o600)).unwrap().id
    };
    let file = create(&b"file"[..]);
    let (source, ones) = (create(b"source"), vec![1; BYTES]);
    local.write(&ROOT, &source, 0, &vec![2; BYTES]).unwrap();
    let steps: [&(dyn Fn(&Context<'_>) + Sync); 3] = [
        &|cx| assert_eq!(local.write(cx, &file, 0, &ones), Ok(BYTES)),
        &|cx| _ = local.copy(cx, (&source, 0), (&file, 0), BYTES as u64).unwrap(),
        &|cx| local.deallocate(cx, &file, 0, BYTES as u64).unwrap(),
    ];
    let look = || {
        let (change, mut last) = (local.attributes(&ROOT, &file).unwrap().change, [0]);
        local.read(&ROOT, &file, BYTES as u64 - 1, &mut last).unwrap();
        (change, last)
    };
    for (round, step) in steps.iter().cycle().take(90).enumerate() {
        let mut cached = look();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| step(&ROOT));
            while !writer.is_finished() {
                let seen = look();
                assert!(seen.0 >= cached.0);
                if seen.0 > cached.0 {
                    cached = seen;
                }
            }
        });
        let end = look();
        assert!(end.0 > cached.0 || end == cached, "round {round}: {cached:?}, then {end:?}");
    }
}

#[test]
fn change_moves_after_the_data_is_in() {
    in_each_mode(|export| assert_change_moves_after_the_data(&export.local));
}

/// There the value is pinned on every kernel.
#[test]
fn change_moves_after_the_data_is_in_on_tmpfs() {
    let Ok(dir) = tempfile::tempdir_in("/dev/shm") else {
        return crate::skip::cannot_run("it needs a tmpfs at /dev/shm");
    };
    assert_change_moves_after_the_data(&Local::open(dir.path()).unwrap());
}
