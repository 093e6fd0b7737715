//! An object while it is open.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, RwLock};

use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use super::caller_files::CallerFiles;
use super::cold::ColdFront;
use super::gate::SyncGate;
use super::locks::{read, write};
use super::mount::Found;
use super::opens::Opens;
use super::stat::Stat;
use super::sys::{self, FdPaths, OrError};
use super::verdicts::Verdicts;
use super::xattrs;
use crate::backend::{Alarm, Durability, Error, Kind, ObjectId, OpenAccess, Result};

/// What nobody has open is closed at this sweep after its last use.
const IDLE_SWEEPS: u8 = 6;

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
pub(super) type Purpose = OpenAccess;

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
    /// For reading with `O_DIRECT`.
    direct: OnceLock<Descriptor>,
}

impl Io {
    pub fn base(&self) -> Openness {
        self.base
    }

    /// Keeps `fd` for `purpose`, unless another thread was first.
    pub fn keep(&self, purpose: Purpose, fd: OwnedFd, permit: Permit) -> BorrowedFd<'_> {
        self.slot(purpose).get_or_init(|| Descriptor { fd, _permit: Some(permit) }).fd.as_fd()
    }

    pub fn direct(&self) -> Option<BorrowedFd<'_>> {
        self.direct.get().map(|direct| direct.fd.as_fd())
    }

    pub fn keep_direct(&self, fd: OwnedFd, permit: Permit) -> BorrowedFd<'_> {
        self.direct.get_or_init(|| Descriptor { fd, _permit: Some(permit) }).fd.as_fd()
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

    pub fn is_long(&self) -> bool {
        self.sweeps() >= IDLE_SWEEPS
    }

    pub fn advance(&self) {
        self.0.store(self.sweeps().saturating_add(1), Ordering::Relaxed);
    }
}

pub(super) struct Node {
    pub id: ObjectId,
    /// For the places of a directory's entries.
    shared_id: Option<Arc<ObjectId>>,
    pub kind: Kind,
    pub inode: u64,
    /// No other node of this process ever has it.
    pub serial: u64,
    /// Its number stays for the node's life, even if it is opened anew.
    base: Descriptor,
    /// No permit may be asked for while this is held: making room may sync any node.
    pub io: RwLock<Io>,
    /// Take the place of the descriptors in `io` where the storage decides on access by itself.
    pub caller_files: CallerFiles,
    pub opens: Arc<Opens>,
    /// Asks the server to end every watch. Set by the first one.
    pub end_watches: OnceLock<Alarm>,
    /// Whether a worker is to close some of its descriptors.
    pub has_job: AtomicBool,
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
        base: Openness,
        permit: Option<Permit>,
        losses: Arc<AtomicU64>,
    ) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self {
            serial: COUNT.fetch_add(1, Ordering::Relaxed),
            id: found.id,
            shared_id: found.stat.is_dir().then(|| Arc::new(found.id)),
            kind: found.stat.kind(),
            inode: found.stat.inode(),
            base: Descriptor { fd: found.fd, _permit: permit },
            io: RwLock::new(Io {
                base,
                reader: OnceLock::new(),
                writer: OnceLock::new(),
                direct: OnceLock::new(),
            }),
            caller_files: CallerFiles::default(),
            opens: Arc::default(),
            end_watches: OnceLock::new(),
            has_job: AtomicBool::new(false),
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

    pub fn shared_id(&self) -> Arc<ObjectId> {
        self.shared_id.clone().unwrap_or_else(|| Arc::new(self.id))
    }

    pub fn require_file(&self) -> Result<()> {
        match self.kind {
            Kind::File => Ok(()),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    /// An object that has lost its last name shows no links while it is open, and is stale after.
    pub fn stat(&self) -> Result<Stat> {
        let mut stat = match Stat::of(self.fd()) {
            Err(Errno::NOENT) => return Err(Error::Stale),
            stat => stat.or_error()?,
        };
        if stat.links == 0 || self.is_gone() {
            self.mark_gone();
            stat.links = 0;
        }
        if self.is_stale() { Err(Error::Stale) } else { Ok(stat) }
    }

    /// How many it holds. Does not wait for `io`, and may count too few while that is being changed.
    pub fn descriptors(&self) -> usize {
        let extras = |io: &Io| {
            [&io.reader, &io.writer, &io.direct].into_iter().filter_map(OnceLock::get).count()
        };
        1 + self.io.try_read().map_or(0, |io| extras(&io)) + self.caller_files.count()
    }

    pub fn opened_for<'a>(&'a self, io: &'a Io, purpose: Purpose) -> Option<BorrowedFd<'a>> {
        match (io.base, purpose) {
            (Openness::Full, _) | (Openness::Read, Purpose::Read) => Some(self.fd()),
            _ => Some(io.slot(purpose).get()?.fd.as_fd()),
        }
    }

    /// Whether the writable descriptor has done its work. While it is open, no local program can
    /// run the file or hears that it is complete.
    fn is_writer_due(&self, io: &Io) -> bool {
        self.opened_for(io, Purpose::Write).is_some()
            && !self.opens.any_for_writing()
            && (self.opens.has_write_ended() || (self.since_write.is_long() && !self.is_watched()))
    }

    /// Does not wait, and may say no while the descriptors are being changed.
    fn has_due_writer(&self) -> bool {
        self.io.try_read().is_ok_and(|io| self.is_writer_due(&io))
            || self.caller_files.any_due(&self.opens, Purpose::Write)
    }

    pub fn has_due_descriptors(&self) -> bool {
        self.has_due_writer() || self.caller_files.any_due(&self.opens, Purpose::Read)
    }

    /// Closes the descriptors that no open needs any longer.
    pub fn close_due_descriptors(&self) {
        if !self.has_due_descriptors() {
            return;
        }
        let closes_writer = self.has_due_writer();
        if self.is_watched() {
            // Watches for reading have kept the descriptor and the lease of a writer.
            return self.end_watches.get().into_iter().for_each(Alarm::raise);
        }
        if closes_writer {
            // Under the shared lock, so that reads go on meanwhile.
            self.flush();
        }
        let mut io = write(&self.io);
        let mut closed = self.caller_files.take_due(&self.opens, Purpose::Read);
        if closes_writer && self.caller_files.any_due(&self.opens, Purpose::Write) {
            self.flush_through(&io);
            closed.extend(self.caller_files.take_due(&self.opens, Purpose::Write));
        }
        if self.is_writer_due(&io)
            && !self.is_watched()
            && let Err(error) = self.close_writer(&mut io)
        {
            tracing::debug!(inode = self.inode, %error, "a file stays open for writing");
        }
        drop(io);
        drop(closed);
    }

    fn close_writer(&self, io: &mut Io) -> Result<()> {
        self.flush_through(io);
        io.writer.take();
        if io.base == Openness::Full {
            let flags = OFlags::PATH | OFlags::CLOEXEC;
            let fd = fs::open(xattrs::path(self.fd()), flags, Mode::empty()).or_error()?;
            self.replace_base(io, fd, Openness::PathOnly)?;
        }
        self.opens.note_writer_closed();
        Ok(())
    }

    /// Closes all descriptors but the base.
    pub fn close_extras(&self, io: &mut Io) {
        if io.writer.get().is_some() || self.caller_files.count() > 0 {
            self.flush_through(io);
        }
        io.reader.take();
        io.direct.take();
        io.writer.take();
        self.caller_files.take_all();
    }

    /// Makes the writer the base if it also reads. It stays open, so local programs notice nothing.
    pub fn promote_writer(&self, io: &mut Io) -> Result<()> {
        let Some(writer) = io.writer.get() else { return Ok(()) };
        if fs::fcntl_getfl(&writer.fd).or_error()?.contains(OFlags::RDWR) {
            sys::replace(&self.base.fd, writer.fd.try_clone()?).or_error()?;
            io.base = Openness::Full;
            io.writer.take();
        }
        Ok(())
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
        self.dirty.load(Ordering::SeqCst) && !self.is_stale()
    }

    pub fn mark_gone(&self) {
        self.gone.store(true, Ordering::Release);
    }

    pub fn is_gone(&self) -> bool {
        self.gone.load(Ordering::Acquire)
    }

    pub fn is_stale(&self) -> bool {
        self.is_gone() && !self.opens.any()
    }

    /// Syncs through the writers if there are any, as the kernel owes each every error since it was
    /// opened, and otherwise through `fd`.
    pub fn sync(&self, io: &Io, fd: BorrowedFd<'_>, durability: Durability) -> Result<()> {
        self.gate.sync(durability, |durability| {
            self.dirty.store(false, Ordering::SeqCst);
            let sync = |fd: BorrowedFd<'_>| match durability {
                Durability::Data => fs::fdatasync(fd).or_error(),
                Durability::Full => fs::fsync(fd).or_error(),
            };
            let writers = self.caller_files.writers();
            let outcomes = writers.iter().map(|writer| writer.as_opener(|| sync(writer.fd())));
            outcomes
                .reduce(Result::and)
                .unwrap_or_else(|| sync(self.opened_for(io, Purpose::Write).unwrap_or(fd)))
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
        // Storage with descriptors for each caller is asked nothing in the server's own name.
        if self.caller_files.count() == 0 && self.stat().is_err_and(|error| error == Error::Stale) {
            self.mark_gone();
        } else if let Err(error) = self.sync(io, self.fd(), Durability::Data) {
            tracing::warn!(inode = self.inode, %error, "written data did not reach the disk");
        }
    }
}
