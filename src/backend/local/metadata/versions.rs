//! Counts the changes to each object of a file system, as fanotify reports them.
//!
//! The kernel queues an event before the call that made the change returns. So whoever empties the queue
//! after a request has arrived knows of every change that the request has to see. What is read from the
//! file system after a version was noted is therefore true for as long as that version stands.

use std::cell::Cell;
use std::hash::BuildHasher;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, Weak};

use crossbeam_utils::CachePadded;
use foldhash::quality::RandomState;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{self, Errno};

use super::table::prefetch;
use crate::backend::Device;
use crate::backend::local::locks::lock;
use crate::backend::local::sys::check;

/// Objects that share a counter only cause each other needless misses.
const COUNTERS: usize = 1 << 18;
/// A write through a mapping has no event before its close.
const EVENTS: u64 = libc::FAN_MODIFY
    | libc::FAN_ATTRIB
    | libc::FAN_CLOSE_WRITE
    | libc::FAN_CREATE
    | libc::FAN_DELETE
    | libc::FAN_MOVE
    | libc::FAN_DELETE_SELF
    | libc::FAN_MOVE_SELF
    | libc::FAN_ONDIR;
const READ_BYTES: usize = 8 << 10;
/// An event with the longest handle is shorter.
const MAX_EVENT_BYTES: usize = 256;
/// A core reads some 600 events at a time. A helper reads more than a full queue.
const MAX_READS_ON_CORE: usize = 4;
const MAX_READS: usize = 256;

thread_local! {
    /// The file system that this core has last caught up with, the step, and the outcome.
    static CAUGHT_UP: Cell<(u64, u64, bool)> = const { Cell::new((0, 0, false)) };
}

pub(super) struct Versions {
    events: OwnedFd,
    counters: Box<[AtomicU32]>,
    /// Rises when events were lost. It is part of every version.
    losses: AtomicU32,
    /// A directory that is open has no event of its own for its removal.
    removed_directories: AtomicU32,
    /// The threads that may have events which they have not counted yet.
    readers: CachePadded<AtomicUsize>,
    hasher: RandomState,
    /// No other of this process ever has it, and it is not 0.
    serial: u64,
}

impl Versions {
    /// Each mark costs every write to the file system, so its exports share one.
    pub fn of(root: BorrowedFd<'_>, device: Device) -> io::Result<Arc<Self>> {
        static ALL: Mutex<Vec<(Device, Weak<Versions>)>> = Mutex::new(Vec::new());
        let mut all = lock(&ALL);
        all.retain(|(_, versions)| versions.strong_count() > 0);
        if let Some(known) = all.iter().filter(|it| it.0 == device).find_map(|it| it.1.upgrade()) {
            return Ok(known);
        }
        static LAST_SERIAL: AtomicU64 = AtomicU64::new(0);
        let versions = Arc::new(Self {
            events: mark_file_system(root)?,
            counters: (0..COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            losses: AtomicU32::new(0),
            removed_directories: AtomicU32::new(0),
            readers: CachePadded::default(),
            hasher: RandomState::default(),
            serial: LAST_SERIAL.fetch_add(1, SeqCst) + 1,
        });
        all.push((device, Arc::downgrade(&versions)));
        Ok(versions)
    }

    /// Of the object with this kernel handle.
    #[inline]
    pub fn key(&self, (format, bytes): (i32, &[u8])) -> u64 {
        self.hasher.hash_one((format, bytes))
    }

    /// Of something within the object with this key.
    #[inline]
    pub fn key_within(&self, key: u64, part: impl std::hash::Hash) -> u64 {
        self.hasher.hash_one((key, part))
    }

    fn counter(&self, key: u64) -> &AtomicU32 {
        &self.counters[(key >> 8) as usize % COUNTERS]
    }

    /// Has the processor fetch the object's version, while it does other work.
    #[inline]
    pub fn prefetch(&self, key: u64) {
        prefetch(self.counter(key), 1);
    }

    /// Of an object's attributes, unless it is a directory; of a directory's entries.
    #[inline]
    pub fn version(&self, key: u64) -> u32 {
        self.counter(key).load(SeqCst).wrapping_add(self.losses.load(SeqCst))
    }

    /// Add this to the version of a directory's attributes.
    #[inline]
    pub fn removed_directories(&self) -> u32 {
        self.removed_directories.load(SeqCst)
    }

    pub fn note_change(&self, key: u64) {
        self.counter(key).fetch_add(1, SeqCst);
    }

    /// Whether every change that had returned before this call is counted now. On a core, the answer
    /// stands for the rest of the `step`, all of whose requests had arrived before it. It waits for
    /// nobody: while another thread counts events, the answer is no.
    #[inline]
    pub fn catch_up(&self, step: Option<u64>, may_block: bool) -> bool {
        let (serial, last_step, outcome) = CAUGHT_UP.get();
        if (serial, Some(last_step)) == (self.serial, step) {
            return outcome;
        }
        let outcome = self.empty_queue(may_block) && self.readers.load(SeqCst) == 0;
        step.inspect(|&step| CAUGHT_UP.set((self.serial, step, outcome)));
        outcome
    }

    fn empty_queue(&self, may_block: bool) -> bool {
        let mut queue = [PollFd::new(&self.events, PollFlags::IN)];
        if poll(&mut queue, Some(&Timespec::default())) == Ok(0) {
            return true;
        }
        self.readers.fetch_add(1, SeqCst);
        let max_reads = if may_block { MAX_READS } else { MAX_READS_ON_CORE };
        let is_empty = (0..max_reads).any(|_| self.read_events());
        self.readers.fetch_sub(1, SeqCst);
        is_empty
    }

    /// Returns whether those were all.
    fn read_events(&self) -> bool {
        let mut buffer = [MaybeUninit::uninit(); READ_BYTES];
        let (is_whole, is_last) = match io::read(&self.events, &mut buffer) {
            Ok((events, room)) => (self.count(events).is_some(), room.len() >= MAX_EVENT_BYTES),
            Err(Errno::AGAIN) => (true, true),
            Err(_) => (false, false),
        };
        if !is_whole {
            self.losses.fetch_add(1, SeqCst);
        }
        is_last
    }

    /// The layout is that of fanotify(7). `None` if an event has no handle, as that of an overflow.
    fn count(&self, mut events: &[u8]) -> Option<()> {
        const REMOVED_DIRECTORY: u64 = libc::FAN_DELETE | libc::FAN_ONDIR;
        fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
            bytes.get(at..)?.first_chunk().copied()
        }
        while !events.is_empty() {
            let event;
            (event, events) =
                events.split_at_checked(u32::from_ne_bytes(field(events, 0)?) as usize)?;
            let info = event.get(usize::from(u16::from_ne_bytes(field(event, 6)?))..)?;
            (*info.first()? == libc::FAN_EVENT_INFO_TYPE_FID).then_some(())?;
            // After the record's header and the file system's id comes a `struct file_handle`.
            let (len, format) =
                (u32::from_ne_bytes(field(info, 12)?), i32::from_ne_bytes(field(info, 16)?));
            self.note_change(self.key((format, info.get(20..)?.get(..len as usize)?)));
            if u64::from_ne_bytes(field(event, 8)?) & REMOVED_DIRECTORY == REMOVED_DIRECTORY {
                self.removed_directories.fetch_add(1, SeqCst);
            }
        }
        Some(())
    }
}

fn mark_file_system(root: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let flags =
        libc::FAN_CLASS_NOTIF | libc::FAN_REPORT_FID | libc::FAN_NONBLOCK | libc::FAN_CLOEXEC;
    // SAFETY: no memory is passed, and nothing else owns the descriptor that the kernel has just made.
    let events =
        unsafe { OwnedFd::from_raw_fd(check(libc::fanotify_init(flags, 0).into())? as i32) };
    let how = libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM;
    // SAFETY: without a path, the call marks what `root` has open and reads no memory.
    let status = unsafe {
        libc::fanotify_mark(events.as_raw_fd(), how, EVENTS, root.as_raw_fd(), std::ptr::null())
    };
    check(status.into()).map(|_| events)
}
