//! What a watch notices of local programs, and what it leaves behind.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, chown};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};
use std::{io, thread};

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT, utimensat};
use rustix::process::Resource;
use rustix::thread::CapabilitySet;
use trunkline::backend::{
    Alarm, Backend, Changes, Durability, Error, Interest, Local, ObjectId, Result, SetTime,
    Timestamp, Watch,
};

use crate::descriptors::{is_alone, limit};
use crate::export::{
    Export, Mode, ROOT, changes, drop_capabilities, eventually, in_each_mode, in_mode, inline,
    set_mode,
};

const BOTH: [Interest; 2] = [Interest::Read, Interest::Write];

struct Watched {
    _watch: Watch,
    raised: Arc<AtomicBool>,
}

impl Watched {
    fn try_new(local: &Local, file: &ObjectId, interest: Interest) -> Result<Self> {
        let raised = Arc::new(AtomicBool::new(false));
        let flag = raised.clone();
        let alarm = Alarm::new(move || flag.store(true, Ordering::SeqCst));
        Ok(Self { _watch: local.watch(&ROOT, file, interest, &alarm)?, raised })
    }

    fn new(export: &Export, file: &ObjectId, interest: Interest) -> Self {
        Self::try_new(&export.local, file, interest).unwrap()
    }

    fn is_raised(&self) -> bool {
        self.raised.load(Ordering::SeqCst)
    }

    /// A further watch is granted only after all pending events have been judged harmless.
    fn assert_quiet(&self, export: &Export, file: &ObjectId) {
        Self::new(export, file, Interest::Read);
        assert!(!self.is_raised());
    }
}

/// Runs `body` in a process that starts no other: a child holds its parent's files open for a
/// moment, which stands in the way of a lease.
fn alone(body: impl Fn(Export) + Sync) {
    if is_alone() {
        in_each_mode(body);
    }
}

fn open_now(path: &Path, write: bool) -> io::Result<File> {
    File::options().read(!write).write(write).custom_flags(libc::O_NONBLOCK).open(path)
}

/// The lines that begin with `prefix` in what the kernel says of this process's descriptors.
fn held(prefix: &str) -> usize {
    (fs::read_dir("/proc/self/fdinfo").unwrap())
        .filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok())
        .map(|info| info.lines().filter(|line| line.starts_with(prefix)).count())
        .sum()
}

fn watcher_threads() -> usize {
    (fs::read_dir("/proc/self/task").unwrap())
        .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("comm")).ok())
        .filter(|name| name.trim() == "local-watcher")
        .count()
}

fn local_opener_waits_for_the_last_watch(export: Export) {
    let file = export.create("file");
    for (interest, write) in [(BOTH[0], true), (BOTH[1], false), (BOTH[1], true)] {
        export.local.write(&ROOT, &file, 0, b"x").unwrap();
        let first = Watched::new(&export, &file, interest);
        let last = Watched::new(&export, &file, interest);
        thread::scope(|scope| {
            let path = export.path("file");
            let opener = scope.spawn(move || File::options().read(true).write(write).open(path));
            eventually("both alarms", || first.is_raised() && last.is_raised());
            drop(first);
            assert_eq!(Watched::try_new(&export.local, &file, interest).err(), Some(Error::Busy));
            let blocked = open_now(&export.path("file"), write).unwrap_err();
            assert_eq!(blocked.kind(), io::ErrorKind::WouldBlock);
            if interest == Interest::Write {
                assert_eq!(export.local.write(&ROOT, &file, 0, b"flushed"), Ok(7));
            }
            assert!(!opener.is_finished());
            drop(last);
            eventually("the end of the lease", || held("lock:") == 0);
            opener.join().unwrap().unwrap();
        });
    }
}

#[test]
fn a_local_open_raises_the_alarm_and_waits_for_the_last_watch() {
    alone(local_opener_waits_for_the_last_watch);
}

#[test]
fn a_local_open_is_noticed_when_no_signal_can_be_queued() {
    alone(|export| {
        limit(Resource::Sigpending, 0);
        local_opener_waits_for_the_last_watch(export);
    });
}

#[test]
fn local_changes_of_names_and_attributes_raise_the_alarm() {
    fn touch(path: &Path, atime_nanos: i64) {
        let last_access = Timespec { tv_sec: 1, tv_nsec: atime_nanos };
        let times = Timestamps { last_access, last_modification: Timespec::default() };
        utimensat(CWD, path, &times, AtFlags::empty()).unwrap();
    }
    let acts: [fn(&Path); 8] = [
        |path| fs::rename(path, path.with_extension("moved")).unwrap(),
        |path| fs::remove_file(path).unwrap(),
        |path| fs::hard_link(path, path.with_extension("link")).unwrap(),
        |path| {
            fs::write(path.with_extension("new"), "").unwrap();
            fs::rename(path.with_extension("new"), path).unwrap();
        },
        |path| set_mode(path, 0o640),
        |path| chown(path, Some(fs::metadata(path).unwrap().uid()), None).unwrap(),
        |path| touch(path, 0),
        |path| touch(path, UTIME_OMIT),
    ];
    alone(|export| {
        for interest in BOTH {
            for (n, act) in acts.iter().enumerate() {
                let name = format!("{interest:?}{n}");
                let file = export.create(&name);
                let watched = Watched::new(&export, &file, interest);
                act(&export.path(&name));
                // A change of the back end's own that follows at once does not hide it.
                let _ = export.local.set_attributes(&ROOT, &file, &changes(0o600));
                eventually(&name, || watched.is_raised());
            }
        }
    });
}

#[test]
fn a_local_change_amid_own_writes_raises_the_alarm() {
    alone(|export| {
        let file = export.create("file");
        for round in 0..20 {
            let watched = Watched::new(&export, &file, Interest::Write);
            thread::scope(|scope| {
                scope.spawn(|| set_mode(export.path("file"), 0o600 + round % 2));
                for _ in 0..50 {
                    export.local.write(&ROOT, &file, 0, b"x").unwrap();
                }
            });
            eventually("the alarm", || watched.is_raised());
        }
    });
}

#[test]
fn own_calls_raise_no_alarm_and_keep_the_lease() {
    alone(|export| {
        let local = &export.local;
        let mut times = Changes::default();
        times.modified = Some(SetTime::To(Timestamp { seconds: 1_000_000_000, nanos: 5 }));
        for interest in BOTH {
            for (mode, created) in [(0o644, true), (0o444, true), (0o644, false), (0o444, false)] {
                let name = format!("{interest:?}{mode}{created}");
                match created {
                    true => drop(export.create(&name)),
                    false => fs::write(export.path(&name), "").unwrap(),
                }
                set_mode(export.path(&name), mode);
                let file = export.id(&name);
                local.write(&ROOT, &file, 0, b"old").unwrap();
                export.read(&file).unwrap();
                let watched = Watched::new(&export, &file, interest);
                assert_eq!(export.read(&file).unwrap(), b"old");
                local.sync(&ROOT, &file, Durability::Data).unwrap();
                local.write(&ROOT, &file, 0, b"newer").unwrap();
                local.set_attributes(&ROOT, &file, &changes(0o4555)).unwrap();
                local.set_size(&ROOT, &file, 3).unwrap();
                local.set_attributes(&ROOT, &file, &times).unwrap();
                local.sync(&ROOT, &file, Durability::Full).unwrap();
                assert_eq!(export.read(&file).unwrap(), b"new");
                watched.assert_quiet(&export, &file);
                open_now(&export.path(&name), false).unwrap_err();
                eventually("the alarm", || watched.is_raised());
            }
        }
        assert_eq!(local.write_losses(), 0);
    });
}

#[test]
fn a_local_reader_suits_a_read_watch_until_the_back_end_writes() {
    alone(|export| {
        let file = export.create("file");
        let watched = Watched::new(&export, &file, Interest::Read);
        let _reader = open_now(&export.path("file"), false).unwrap();
        watched.assert_quiet(&export, &file);
        assert_eq!(export.local.write(&ROOT, &file, 0, b"x"), Ok(1));
        eventually("the alarm", || watched.is_raised());
    });
}

#[test]
fn what_cannot_be_watched_is_refused_and_leaves_nothing() {
    alone(|export| {
        let (local, file) = (&export.local, export.create("file"));
        let refusal = |id, interest| Watched::try_new(local, &id, interest).err();
        for (interest, write) in [(BOTH[0], true), (BOTH[1], false), (BOTH[1], true)] {
            let _open = open_now(&export.path("file"), write).unwrap();
            assert_eq!(refusal(file, interest), Some(Error::Busy));
        }
        assert_eq!(refusal(local.root(), Interest::Read), Some(Error::IsDirectory));
        let on_a_core = local.watch(&inline(), &file, Interest::Read, &Alarm::new(|| {}));
        assert_eq!(on_a_core.err(), Some(Error::WouldBlock));
        assert_eq!((held("lock:"), held("inotify")), (0, 0));
    });
}

#[test]
fn without_cap_lease_a_file_that_changes_hands_loses_its_lease_and_gets_no_other() {
    if !is_alone() {
        return;
    }
    in_mode(Mode::Root, |export| {
        let export = export.restart(|_| drop_capabilities(CapabilitySet::LEASE));
        let file = export.create("file");
        let watched = Watched::new(&export, &file, Interest::Write);
        chown(export.path("file"), Some(1), None).unwrap();
        eventually("the alarm", || watched.is_raised());
        drop(watched);
        eventually("the end of the lease", || export.read(&file).is_ok() && held("lock:") == 0);
        let again = Watched::try_new(&export.local, &file, Interest::Read);
        assert_eq!(again.err(), Some(Error::NotPermitted));
    });
}

#[test]
fn an_overflow_of_the_event_queue_raises_every_alarm() {
    if !is_alone() {
        return;
    }
    in_mode(Mode::Unprivileged, |export| {
        let [stall, a, b, untouched] = ["stall", "a", "b", "c"].map(|name| export.create(name));
        let barrier = Arc::new(Barrier::new(2));
        let in_alarm = barrier.clone();
        let stalling = Alarm::new(move || {
            in_alarm.wait();
            in_alarm.wait();
        });
        let _stall = export.local.watch(&ROOT, &stall, Interest::Write, &stalling).unwrap();
        let watches = [a, b, untouched].map(|file| Watched::new(&export, &file, Interest::Write));
        set_mode(export.path("stall"), 0o600);
        barrier.wait();
        let queue = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
        // Equal events in a row would be merged.
        for n in 0..=queue.trim().parse().unwrap() {
            set_mode(export.path(["a", "b"][n % 2usize]), 0o600);
        }
        barrier.wait();
        eventually("every alarm", || watches.iter().all(Watched::is_raised));
    });
}

#[test]
fn watches_take_half_of_the_descriptors_at_most_and_leave_nothing() {
    if !is_alone() {
        return;
    }
    limit(Resource::Nofile, 128);
    in_mode(Mode::Unprivileged, |export| {
        let watch = |name: &str| Watched::try_new(&export.local, &export.create(name), BOTH[1]);
        let mut watches: Vec<_> = (0..16).map(|n| watch(&n.to_string()).unwrap()).collect();
        for n in 16..80 {
            assert_eq!(watch(&n.to_string()).err(), Some(Error::Busy));
            assert!(export.open_descriptors() <= 32);
        }
        watches.pop();
        watches.push(watch("other").unwrap());
        assert_eq!((held("lock:"), held("inotify"), watcher_threads()), (16, 16, 1));
        drop(watches);
        eventually("closing", || export.open_descriptors() == 0);
        assert_eq!((held("lock:"), held("inotify")), (0, 0));

        let outliving = watch("last").unwrap();
        let export = export.restart(|_| {});
        assert!(outliving.is_raised());
        assert_eq!((held("lock:"), export.open_descriptors()), (0, 0));
        eventually("the end of the thread", || watcher_threads() == 0);
    });
}
