//! Opening a file against its mode, without privilege.
//!
//! A client that opened a file may go on using it whatever its mode becomes, and here the file
//! may have been closed in between. Its owner can lend itself the missing right for the time of
//! an `open`. No client sees the lent mode, or has its own change of mode undone.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{RwLock, RwLockReadGuard};

use rustix::fs::OFlags;

use super::locks::{read_if, write};
use super::stat::Stat;
use super::sys::{FdPaths, OrError};
use crate::backend::{Error, Result};

const SET_GID: u32 = 0o2000;

#[derive(Default)]
pub(super) struct Loans {
    /// Held for writing during a loan.
    lock: RwLock<()>,
    /// Rises at the start and the end of a loan, so it is odd during one.
    edges: AtomicU64,
}

impl Loans {
    /// Opens an object of the user `owner`, for reading, writing or both.
    pub fn open(
        &self,
        paths: &FdPaths,
        fd: BorrowedFd<'_>,
        flags: OFlags,
        owner: u32,
    ) -> Result<OwnedFd> {
        let _alone = write(&self.lock);
        let stat = Stat::of(fd).or_error()?;
        // Setting the mode would drop a set-group-id bit for good if the group is not ours.
        if stat.uid != owner || (stat.mode() & SET_GID != 0 && !is_own(stat.gid)) {
            return Err(Error::AccessDenied);
        }
        let right = match flags {
            OFlags::WRONLY => 0o200,
            OFlags::RDWR => 0o600,
            _ => 0o400,
        };
        self.edges.fetch_add(1, Ordering::SeqCst);
        let opened = paths.set_mode(fd, stat.mode() | right).and_then(|()| {
            let opened = paths.reopen(fd, flags);
            paths.set_mode(fd, stat.mode()).and(opened)
        });
        self.edges.fetch_add(1, Ordering::SeqCst);
        opened.or_error()
    }

    /// What `look` sees while there is no loan.
    pub fn unaffected<T>(&self, may_block: bool, look: impl Fn() -> Result<T>) -> Result<T> {
        let edges = self.edges.load(Ordering::SeqCst);
        let seen = look();
        if edges.is_multiple_of(2) && self.edges.load(Ordering::SeqCst) == edges {
            return seen;
        }
        let _no_loan = read_if(&self.lock, may_block)?;
        look()
    }

    /// Holds loans off.
    pub fn exclude(&self) -> Option<RwLockReadGuard<'_, ()>> {
        read_if(&self.lock, true).ok()
    }
}

fn is_own(gid: u32) -> bool {
    let mut groups = rustix::process::getgroups().unwrap_or_default();
    groups.push(rustix::process::getegid());
    groups.iter().any(|own| own.as_raw() == gid)
}
