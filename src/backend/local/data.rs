//! Reading, writing and syncing.

use std::io::IoSliceMut;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::fs::{self, OFlags};
use rustix::io::{self, Errno, ReadWriteFlags};
use rustix::pipe::{SpliceFlags, splice};

use super::Local;
use super::change::{Clock, SystemClock};
use super::locks::{read, read_if, write};
use super::node::{Io, Node, Purpose};
use super::sys::OrError;
use crate::backend::{
    Context, Durability, Error, Kind, OpenAccess, OpenGuard, ReadOutcome, Result,
};

/// The kernel refuses to look past this offset.
const MAX_OFFSET: u64 = i64::MAX as u64;

impl Local {
    /// Counts an open. Local storage is opened only by the first read or write.
    pub(super) fn open_file(
        &self,
        cx: &Context<'_>,
        node: &Node,
        access: OpenAccess,
    ) -> Result<OpenGuard> {
        node.require_file()?;
        match self.mount.is_local {
            true => Ok(OpenGuard::new(node.opens.add(access))),
            false => self.open_as_caller(cx, node, access),
        }
    }

    /// Runs `work` with a descriptor for I/O on a regular file.
    pub(super) fn with_file<T>(
        &self,
        cx: &Context<'_>,
        node: &Node,
        purpose: Purpose,
        work: impl FnOnce(BorrowedFd<'_>) -> Result<T>,
    ) -> Result<T> {
        node.require_file()?;
        self.with_open(cx, node, purpose, |_, fd| work(fd))?
    }

    /// Fails only if the object cannot be opened.
    pub(super) fn with_open<T>(
        &self,
        cx: &Context<'_>,
        node: &Node,
        purpose: Purpose,
        work: impl FnOnce(&Io, BorrowedFd<'_>) -> T,
    ) -> Result<T> {
        if !self.mount.is_local {
            return self.with_callers_file(cx, node, purpose, work);
        }
        if purpose == Purpose::Write {
            node.since_write.reset();
        }
        let io = read_if(&node.io, cx.may_block)?;
        if let Some(fd) = node.opened_for(&io, purpose) {
            return Ok(work(&io, fd));
        }
        if !cx.may_block
            && purpose == Purpose::Read
            && self.mount.is_in_kernel()
            && !node.is_watched()
        {
            let permit = self.cache.permit(false)?;
            let fd = self.paths.reopen(node.fd(), OFlags::RDONLY).map_err(|_| Error::WouldBlock)?;
            return Ok(work(&io, io.keep(purpose, fd, permit)));
        }
        drop(io);
        cx.require_blocking()?;
        let permit = self.cache.permit(true)?;
        let open_and_work = |io: &Io| {
            let fd = match node.opened_for(io, purpose) {
                Some(fd) => fd,
                None => io.keep(purpose, self.reopen_for(node, purpose)?, permit),
            };
            Ok(work(io, fd))
        };
        let io = read(&node.io);
        if !node.is_watched() || node.opened_for(&io, purpose).is_some() {
            return open_and_work(&io);
        }
        drop(io);
        let mut io = write(&node.io);
        self.upgrade(node, &mut io)?;
        open_and_work(&io)
    }

    fn reopen_for(&self, node: &Node, purpose: Purpose) -> Result<OwnedFd> {
        if purpose == Purpose::Read {
            return self.reopen(node, OFlags::RDONLY);
        }
        // A watch can take over a descriptor that also reads, and then need not close it.
        match self.paths.reopen(node.fd(), OFlags::RDWR) {
            Err(Errno::ACCESS) => self.reopen(node, OFlags::WRONLY),
            other => other.or_error(),
        }
    }

    pub(super) fn reopen(&self, node: &Node, flags: OFlags) -> Result<OwnedFd> {
        match self.paths.reopen(node.fd(), flags) {
            Err(Errno::ACCESS) if node.kind == Kind::File => {
                self.open_as_owner(node, flags, self.identity.own_uid())
            }
            other => other.or_error(),
        }
    }

    /// Opens a file against its mode, if `uid` owns it. This thread must act as that user.
    pub(super) fn open_as_owner(&self, node: &Node, flags: OFlags, uid: u32) -> Result<OwnedFd> {
        let began_nanos = SystemClock.tick_nanos();
        let fd = self.loans.open(&self.paths, node.fd(), flags, uid)?;
        self.raise_change(node.fd(), began_nanos);
        Ok(fd)
    }

    pub(super) fn read_file(
        &self,
        cx: &Context<'_>,
        node: &Node,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<ReadOutcome> {
        self.with_file(cx, node, Purpose::Read, |fd| self.read_at(cx, (node, fd), offset, buffer))
    }

    pub(super) fn splice_file(
        &self,
        cx: &Context<'_>,
        node: &Node,
        (offset, wanted): (u64, usize),
        pipe: BorrowedFd<'_>,
    ) -> Result<ReadOutcome> {
        if offset.saturating_add(wanted as u64) > MAX_OFFSET {
            return Err(Error::Unsupported);
        }
        self.with_file(cx, node, Purpose::Read, |fd| {
            let (mut at, mut len) = (offset, 0);
            while len < wanted {
                match splice(fd, Some(&mut at), pipe, None, wanted - len, SpliceFlags::NONBLOCK) {
                    Ok(0) => break,
                    Ok(moved) => len += moved,
                    Err(Errno::INTR) => {}
                    // A plain read either works, or says what is wrong.
                    Err(_) => return Err(Error::Unsupported),
                }
            }
            let size = node.stat()?.size;
            Ok(ReadOutcome { len, at_end: len == 0 || at >= size })
        })
    }

    fn read_at(
        &self,
        cx: &Context<'_>,
        (node, fd): (&Node, BorrowedFd<'_>),
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<ReadOutcome> {
        let offset = offset.min(MAX_OFFSET);
        let wanted = (buffer.len() as u64).min(MAX_OFFSET - offset) as usize;
        let (wanted_end, mut len) = (offset + wanted as u64, 0);
        if node.cold.is_passed_by(wanted_end) {
            cx.require_blocking()?;
            node.cold.advance_to(wanted_end);
        }
        let miss = || {
            node.cold.note_miss(wanted_end);
            Error::WouldBlock
        };
        loop {
            let (rest, at) = (&mut buffer[len..wanted], offset + len as u64);
            let got = if cx.may_block {
                io::retry_on_intr(|| io::pread(fd, &mut *rest, at)).or_error()?
            } else {
                // Besides data that is not cached, this fails where RWF_NOWAIT is not supported.
                io::preadv2(fd, &mut [IoSliceMut::new(rest)], at, ReadWriteFlags::NOWAIT)
                    .map_err(|_| miss())?
            };
            len += got;
            let end = offset + len as u64;
            // A read-ahead is many reads of one file that come together.
            match self.size_since_arrival(cx, node) {
                Some(size) if end == size => return Ok(ReadOutcome { len, at_end: true }),
                Some(size) if end < size && len == wanted => {
                    return Ok(ReadOutcome { len, at_end: false });
                }
                _ => {}
            }
            let at_end = self.with_new_glance(cx, node, |glance| end >= glance.stat.size)?;
            if at_end || len == wanted {
                return Ok(ReadOutcome { len, at_end });
            }
            // Without waiting, a short read ends where the cached part does.
            cx.require_blocking().map_err(|_| miss())?;
            if got == 0 {
                return Ok(ReadOutcome { len, at_end: true });
            }
        }
    }

    pub(super) fn write_file(
        &self,
        cx: &Context<'_>,
        node: &Node,
        offset: u64,
        data: &[u8],
    ) -> Result<usize> {
        self.with_file(cx, node, Purpose::Write, |fd| self.write_at(cx, (node, fd), offset, data))
    }

    pub(super) fn write_at(
        &self,
        cx: &Context<'_>,
        (node, fd): (&Node, BorrowedFd<'_>),
        offset: u64,
        data: &[u8],
    ) -> Result<usize> {
        // A file that is open is not stale, which spares most writes a system call.
        let before = (!node.opens.any()).then(|| node.stat()).transpose()?;
        if data.is_empty() {
            return Ok(0);
        }
        if offset.saturating_add(data.len() as u64) > self.mount.properties.max_file_bytes {
            return Err(Error::TooLarge);
        }
        self.change_contents(cx, (node, fd), before.as_ref(), || {
            let written = io::retry_on_intr(|| io::pwrite(fd, data, offset)).or_error()?;
            node.mark_dirty();
            Ok(written)
        })
    }

    pub(super) fn resize_file(&self, cx: &Context<'_>, node: &Node, size: u64) -> Result<()> {
        self.with_file(cx, node, Purpose::Write, |fd| {
            let before = node.stat()?;
            if size > self.mount.properties.max_file_bytes {
                return Err(Error::TooLarge);
            }
            let cut = || io::retry_on_intr(|| fs::ftruncate(fd, size)).or_error();
            self.change_contents(cx, (node, fd), Some(&before), cut)
        })
    }

    pub(super) fn sync_node(
        &self,
        cx: &Context<'_>,
        node: &Node,
        durability: Durability,
    ) -> Result<()> {
        node.stat()?;
        if matches!(node.kind, Kind::File | Kind::Directory) {
            let io = read(&node.io);
            if let Some(writer) = node.opened_for(&io, Purpose::Write) {
                return node.sync(&io, writer, durability);
            }
            if let Some(writer) = node.caller_files.writers().first() {
                return node.sync(&io, writer.fd(), durability);
            }
            drop(io);
            match self.with_open(cx, node, Purpose::Read, |io, fd| node.sync(io, fd, durability)) {
                Ok(outcome) => return outcome,
                Err(Error::AccessDenied) => {}
                Err(error) => return Err(error),
            }
        }
        // Linux has no call that syncs a single object which cannot be opened.
        self.whole_sync.sync(durability, |_| fs::syncfs(&self.mount.root).or_error())
    }
}
