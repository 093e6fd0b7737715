//! Reading, writing and syncing.

use std::io::IoSliceMut;
use std::os::fd::BorrowedFd;

use rustix::fs::{self, OFlags};
use rustix::io::{self, Errno, ReadWriteFlags};

use super::Local;
use super::change::{Clock, SystemClock};
use super::node::{Node, Purpose};
use super::sys::{OrError, Stat};
use crate::backend::{Context, Durability, Error, Kind, ReadOutcome, Result};

/// The kernel refuses to look past this offset.
const MAX_OFFSET: u64 = i64::MAX as u64;

impl Local {
    /// A descriptor for I/O on a regular file. Nothing else is ever opened for I/O.
    fn open_file<'a>(
        &self,
        cx: &Context<'_>,
        node: &'a Node,
        purpose: Purpose,
    ) -> Result<BorrowedFd<'a>> {
        match node.kind {
            Kind::File => self.open_for(cx, node, purpose),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    fn open_for<'a>(
        &self,
        cx: &Context<'_>,
        node: &'a Node,
        purpose: Purpose,
    ) -> Result<BorrowedFd<'a>> {
        if purpose == Purpose::Write {
            node.since_write.reset();
        }
        if let Some(fd) = node.opened_for(purpose) {
            return Ok(fd);
        }
        cx.require_blocking()?;
        let permit = self.cache.permit(true)?;
        let flags = if purpose == Purpose::Write { OFlags::WRONLY } else { OFlags::RDONLY };
        let fd = match self.paths.reopen(node.fd(), flags) {
            Err(Errno::ACCESS) if node.kind == Kind::File => {
                let began_nanos = SystemClock.tick_nanos();
                let fd = self.loans.open(&self.paths, node.fd(), flags, self.identity.own_uid())?;
                self.raise_change(node.fd(), began_nanos);
                fd
            }
            other => other.or_error()?,
        };
        Ok(node.keep(purpose, fd, permit))
    }

    pub(super) fn read_file(
        &self,
        cx: &Context<'_>,
        node: &Node,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<ReadOutcome> {
        let fd = self.open_file(cx, node, Purpose::Read)?;
        let offset = offset.min(MAX_OFFSET);
        let wanted = (buffer.len() as u64).min(MAX_OFFSET - offset) as usize;
        let mut len = 0;
        loop {
            let (rest, at) = (&mut buffer[len..wanted], offset + len as u64);
            let got = if cx.may_block {
                io::retry_on_intr(|| io::pread(fd, &mut *rest, at)).or_error()?
            } else {
                // Besides data that is not cached, this fails where RWF_NOWAIT is not supported.
                io::preadv2(fd, &mut [IoSliceMut::new(rest)], at, ReadWriteFlags::NOWAIT)
                    .map_err(|_| Error::WouldBlock)?
            };
            len += got;
            let at_end = offset + len as u64 >= Stat::of_live(fd)?.0.stx_size;
            if at_end || len == wanted {
                return Ok(ReadOutcome { len, at_end });
            }
            // Without waiting, a short read ends where the cached part does.
            cx.require_blocking()?;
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
        let fd = self.open_file(cx, node, Purpose::Write)?;
        Stat::of_live(fd)?;
        if data.is_empty() {
            return Ok(0);
        }
        if offset.saturating_add(data.len() as u64) > self.mount.properties.max_file_bytes {
            return Err(Error::TooLarge);
        }
        self.change_as_caller(cx, [fd], || {
            let written = io::retry_on_intr(|| io::pwrite(fd, data, offset)).or_error()?;
            node.mark_dirty();
            Ok(written)
        })
    }

    pub(super) fn resize_file(&self, cx: &Context<'_>, node: &Node, size: u64) -> Result<()> {
        let fd = self.open_file(cx, node, Purpose::Write)?;
        Stat::of_live(fd)?;
        if size > self.mount.properties.max_file_bytes {
            return Err(Error::TooLarge);
        }
        self.change_as_caller(cx, [fd], || io::retry_on_intr(|| fs::ftruncate(fd, size)).or_error())
    }

    pub(super) fn sync_node(
        &self,
        cx: &Context<'_>,
        node: &Node,
        durability: Durability,
    ) -> Result<()> {
        Stat::of_live(node.fd())?;
        if matches!(node.kind, Kind::File | Kind::Directory) {
            let writer = node.opened_for(Purpose::Write);
            match writer.map_or_else(|| self.open_for(cx, node, Purpose::Read), Ok) {
                Ok(fd) => return node.sync(fd, durability),
                Err(Error::AccessDenied) => {}
                Err(error) => return Err(error),
            }
        }
        // Linux has no call that syncs a single object which cannot be opened.
        self.whole_sync.sync(durability, |_| fs::syncfs(&self.mount.root).or_error())
    }
}
