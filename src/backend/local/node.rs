//! An object while it is open.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, RwLock};

use rustix::fs::OFlags;

use super::cold::ColdFront;
use super::gate::SyncGate;
use super::locks::read;
use super::mount::Found;
use super::stat::Stat;
use super::sys::{self, FdPaths, OrError};
use super::verdicts::Verdicts;
use crate::backend::{Durability, Error, Kind, ObjectId, Result};

/// Leave to keep one descriptor open.
pub(super) struct Permit(Arc<AtomicUsize>);

impl Permit {
    pub fn take(free: &Arc<AtomicUsize>) -> Option<Self> {
        free.fetch_update(Ordering::AcqRel, Ordering::Acquire, |n| n.checked_sub(1)).ok()?;
        Some(Self(free.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_add(1, Ordering::AcqRel);
    }
}

/// The descriptor is closed before its permit returns.
struct Descriptor {
    fd: OwnedFd,
    _permit: Option<Permit>,
}

/// What a descriptor is open for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    Write,
}

/// What a node's base descriptor is open for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Openness {
    PathOnly,
    Read,
    /// All the I/O that its kind has.
    Full,
}

/// How a node is open. I/O holds this for reading, and closing a descriptor holds it for writing.
pub(super) struct Io {
    base: Openness,
    reader: OnceLock<Descriptor>,
    writer: OnceLock<Descriptor>,
}

impl Io {
    pub fn base(&self) -> Openness {
        self.base
    }

    /// Keeps `fd` for `purpose`, unless another thread was first.
    pub fn keep(&self, purpose: Purpose, fd: OwnedFd, permit: Permit) -> BorrowedFd<'_> {
        self.slot(purpose).get_or_init(|| Descriptor { fd, _permit: Some(permit) }).fd.as_fd()
    }

    fn slot(&self, purpose: Purpose) -> &OnceLock<Descriptor> {
        match purpose {
            Purpose::Read => &self.reader,
            Purpose::Write => &self.writer,
        }
    }
}

/// Counts the sweeps since something was last used.
#[derive(Default)]
pub(super) struct Idleness(AtomicU8);

impl Idleness {
    pub fn reset(&self) {
        // Looking first keeps the cache line shared between cores.
        if self.sweeps() != 0 {
            self.0.store(0, Ordering::Relaxed);
        }
    }

    pub fn sweeps(&self) -> u8 {
        self.0.load(Ordering::Relaxed)
    }

    pub fn advance(&self) {
        self.0.store(self.sweeps().saturating_add(1), Ordering::Relaxed);
    }
}

pub(super) struct Node {
    pub id: ObjectId,
    pub kind: Kind,
    pub inode: u64,
    /// No other node of this process ever has it.
    pub serial: u64,
    /// Its number stays for the node's life, even if it is opened anew.
    base: Descriptor,
    /// No permit may be asked for while this is held: making room may sync any node.
    pub io: RwLock<Io>,
    /// Set only while `io` is held for writing.
    watched: AtomicBool,
    /// Held while the back end changes a watched file.
    pub own_change: Mutex<()>,
    /// Whether data was written since the last sync began.
    dirty: AtomicBool,
    /// Whether it has lost its last name.
    gone: AtomicBool,
    pub gate: SyncGate,
    pub verdicts: Verdicts,
    pub cold: ColdFront,
    pub since_use: Idleness,
    pub since_write: Idleness,
    /// Until which second of the monotonic clock a directory counts as inside the export.
    inside_until_seconds: AtomicU64,
}

impl Node {
    pub fn new(
        found: Found,
        is_open: bool,
        permit: Option<Permit>,
        losses: Arc<AtomicU64>,
    ) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self {
            serial: COUNT.fetch_add(1, Ordering::Relaxed),
            id: found.id,
            kind: found.stat.kind(),
            inode: found.stat.inode(),
            base: Descriptor { fd: found.fd, _permit: permit },
            io: RwLock::new(Io {
                base: if is_open { Openness::Full } else { Openness::PathOnly },
                reader: OnceLock::new(),
                writer: OnceLock::new(),
            }),
            watched: AtomicBool::new(false),
            own_change: Mutex::new(()),
            dirty: AtomicBool::new(false),
            gone: AtomicBool::new(false),
            gate: SyncGate::new(losses),
            verdicts: Verdicts::default(),
            cold: ColdFront::default(),
            since_use: Idleness::default(),
            since_write: Idleness::default(),
            inside_until_seconds: AtomicU64::new(0),
        }
    }

    /// A descriptor that names the object, but may be unfit for I/O.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.base.fd.as_fd()
    }

    pub fn opened_for<'a>(&'a self, io: &'a Io, purpose: Purpose) -> Option<BorrowedFd<'a>> {
        match (io.base, purpose) {
            (Openness::Full, _) | (Openness::Read, Purpose::Read) => Some(self.fd()),
            _ => Some(io.slot(purpose).get()?.fd.as_fd()),
        }
    }

    /// Does not wait, and says no while the descriptors are being changed.
    pub fn is_open_for_writing(&self) -> bool {
        self.io.try_read().is_ok_and(|io| self.opened_for(&io, Purpose::Write).is_some())
    }

    /// Closes all descriptors but the base.
    pub fn close_extras(&self, io: &mut Io) {
        if io.writer.get().is_some() {
            self.flush_through(io);
        }
        io.reader.take();
        io.writer.take();
    }

    /// Makes `fd`, which is of the same object, the only descriptor.
    pub fn replace_base(&self, io: &mut Io, fd: OwnedFd, openness: Openness) -> Result<()> {
        self.flush_through(io);
        self.close_extras(io);
        sys::replace(&self.base.fd, fd).or_error()?;
        io.base = openness;
        Ok(())
    }

    /// Leaves it open by path only, which ends any lease.
    pub fn close_io(&self, io: &mut Io, paths: &FdPaths) -> Result<()> {
        let fd = paths.reopen(self.fd(), OFlags::PATH).or_error()?;
        self.replace_base(io, fd, Openness::PathOnly)
    }

    pub fn is_watched(&self) -> bool {
        self.watched.load(Ordering::SeqCst)
    }

    pub fn set_watched(&self, watched: bool) {
        self.watched.store(watched, Ordering::SeqCst);
    }

    pub fn inside_until_seconds(&self) -> u64 {
        self.inside_until_seconds.load(Ordering::Relaxed)
    }

    pub fn extend_inside(&self, until_seconds: u64) {
        // Looking first keeps the cache line shared between cores.
        if self.kind == Kind::Directory && self.inside_until_seconds() < until_seconds {
            self.inside_until_seconds.fetch_max(until_seconds, Ordering::Relaxed);
        }
    }

    pub fn mark_dirty(&self) {
        self.dirty.store(true, Ordering::SeqCst);
    }

    /// Whether closing it now could hide a writeback error from a later sync.
    pub fn needs_sync(&self) -> bool {
        self.dirty.load(Ordering::SeqCst) && !self.is_gone()
    }

    pub fn mark_gone(&self) {
        self.gone.store(true, Ordering::Release);
    }

    pub fn is_gone(&self) -> bool {
        self.gone.load(Ordering::Acquire)
    }

    /// Syncs through the writer if there is one, as the kernel owes it every error since it was
    /// opened, and otherwise through `fd`.
    pub fn sync(&self, io: &Io, fd: BorrowedFd<'_>, durability: Durability) -> Result<()> {
        self.gate.sync(durability, |durability| {
            self.dirty.store(false, Ordering::SeqCst);
            let fd = self.opened_for(io, Purpose::Write).unwrap_or(fd);
            match durability {
                Durability::Data => rustix::fs::fdatasync(fd).or_error(),
                Durability::Full => rustix::fs::fsync(fd).or_error(),
            }
        })
    }

    /// Makes it safe to close. The gate counts a failure, which makes clients write again.
    pub fn flush(&self) {
        self.flush_through(&read(&self.io));
    }

    fn flush_through(&self, io: &Io) {
        if !self.needs_sync() {
            return;
        }
        if Stat::of_live(self.fd()).is_err_and(|error| error == Error::Stale) {
            self.mark_gone();
        } else if let Err(error) = self.sync(io, self.fd(), Durability::Data) {
            tracing::warn!(inode = self.inode, %error, "written data did not reach the disk");
        }
    }
}
