//! An object while it is open.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use super::gate::SyncGate;
use super::mount::Found;
use super::sys::{OrError, Stat};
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
    /// Path only, unless `base_is_open`.
    base: Descriptor,
    /// Whether `base` is open for all the I/O that its kind has.
    base_is_open: bool,
    reader: OnceLock<Descriptor>,
    writer: OnceLock<Descriptor>,
    /// Whether data was written since the last sync began.
    dirty: AtomicBool,
    /// Whether it has lost its last name.
    gone: AtomicBool,
    pub gate: SyncGate,
    pub verdicts: Verdicts,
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
        Self {
            id: found.id,
            kind: found.stat.kind(),
            inode: found.stat.inode(),
            base: Descriptor { fd: found.fd, _permit: permit },
            base_is_open: is_open,
            reader: OnceLock::new(),
            writer: OnceLock::new(),
            dirty: AtomicBool::new(false),
            gone: AtomicBool::new(false),
            gate: SyncGate::new(losses),
            verdicts: Verdicts::default(),
            since_use: Idleness::default(),
            since_write: Idleness::default(),
            inside_until_seconds: AtomicU64::new(0),
        }
    }

    /// A descriptor that names the object, but may be unfit for I/O.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.base.fd.as_fd()
    }

    pub fn opened_for(&self, purpose: Purpose) -> Option<BorrowedFd<'_>> {
        let descriptor = if self.base_is_open { &self.base } else { self.slot(purpose).get()? };
        Some(descriptor.fd.as_fd())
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
    pub fn sync(&self, fd: BorrowedFd<'_>, durability: Durability) -> Result<()> {
        self.gate.sync(durability, |durability| {
            self.dirty.store(false, Ordering::SeqCst);
            let fd = self.opened_for(Purpose::Write).unwrap_or(fd);
            match durability {
                Durability::Data => rustix::fs::fdatasync(fd).or_error(),
                Durability::Full => rustix::fs::fsync(fd).or_error(),
            }
        })
    }

    /// Makes it safe to close. The gate counts a failure, which makes clients write again.
    pub fn flush(&self) {
        if Stat::of_live(self.fd()).is_err_and(|error| error == Error::Stale) {
            self.mark_gone();
        } else if let Err(error) = self.sync(self.fd(), Durability::Data) {
            tracing::warn!(inode = self.inode, %error, "written data did not reach the disk");
        }
    }
}
