//! Holes, reserved space, copies and clones.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{self, FallocateFlags, SeekFrom};
use rustix::io::{Errno, retry_on_intr};

use super::Local;
use super::node::{Node, Purpose};
use super::sys::{self, OrError};
use crate::backend::{Context, Error, Extent, Result};

/// Tries a clone out on two files without a name.
pub(super) fn can_clone(dir: BorrowedFd<'_>) -> bool {
    sys::unnamed_file(dir)
        .zip(sys::unnamed_file(dir))
        .is_some_and(|(from, to)| fs::ioctl_ficlone(to, from).is_ok())
}

impl Local {
    pub(super) fn seek_in(
        &self,
        cx: &Context<'_>,
        node: &Node,
        offset: u64,
        sought: Extent,
    ) -> Result<Option<u64>> {
        // All I/O names its offset, so the descriptor's own is free to move.
        self.with_file(cx, node, Purpose::Read, |fd| {
            if offset >= node.stat()?.size {
                return Ok(None);
            }
            match fs::seek(
                fd,
                if sought == Extent::Data {
                    SeekFrom::Data(offset)
                } else {
                    SeekFrom::Hole(offset)
                },
            ) {
                Err(Errno::NXIO) => Ok(None),
                found => found.map(Some).or_error(),
            }
        })
    }

    /// Runs `change` like a write of `len` bytes at `offset`.
    fn change_data<T>(
        &self,
        cx: &Context<'_>,
        node: &Node,
        (offset, len): (u64, u64),
        change: impl Fn(BorrowedFd<'_>) -> rustix::io::Result<T>,
    ) -> Result<T> {
        self.with_file(cx, node, Purpose::Write, |fd| {
            let before = node.stat()?;
            if offset.saturating_add(len) > self.mount.properties.max_file_bytes {
                return Err(Error::TooLarge);
            }
            self.change_contents(cx, (node, fd), Some(&before), || {
                let outcome = retry_on_intr(|| change(fd)).or_error();
                // One that fails may have made a part of its change.
                node.mark_dirty();
                outcome
            })
        })
    }

    pub(super) fn set_extent(
        &self,
        cx: &Context<'_>,
        node: &Node,
        (offset, len): (u64, u64),
        extent: Extent,
    ) -> Result<()> {
        let flags = match extent {
            Extent::Data => FallocateFlags::empty(),
            Extent::Hole => FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        };
        self.change_data(cx, node, (offset, len), |fd| fs::fallocate(fd, flags, offset, len))
    }

    /// A descriptor of its own, so that no thread holds the locks of two files.
    fn source(&self, cx: &Context<'_>, node: &Node) -> Result<OwnedFd> {
        self.with_file(cx, node, Purpose::Read, |fd| {
            node.stat().and_then(|_| Ok(fd.try_clone_to_owned()?))
        })
    }

    pub(super) fn copy_between(
        &self,
        cx: &Context<'_>,
        (from, from_offset): (&Node, u64),
        (to, to_offset): (&Node, u64),
        len: u64,
    ) -> Result<u64> {
        let (from, most) = (self.source(cx, from)?, usize::try_from(len).unwrap_or(usize::MAX));
        let copy = |to: BorrowedFd<'_>| {
            fs::copy_file_range(
                &from,
                Some(&mut { from_offset }),
                to,
                Some(&mut { to_offset }),
                most,
            )
        };
        self.change_data(cx, to, (to_offset, len), copy).map(|copied| copied as u64)
    }

    pub(super) fn clone_between(
        &self,
        cx: &Context<'_>,
        (from, from_offset): (&Node, u64),
        (to, to_offset): (&Node, u64),
        len: u64,
    ) -> Result<()> {
        let from = self.source(cx, from)?;
        // To the kernel, no length means all of the rest.
        let clone = |to: BorrowedFd<'_>| {
            if len == 0 {
                Ok(())
            } else {
                sys::clone_range((from.as_fd(), from_offset), (to, to_offset), len)
            }
        };
        self.change_data(cx, to, (to_offset, len), clone)
    }
}
