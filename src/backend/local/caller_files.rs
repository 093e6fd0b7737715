//! The descriptors of one file on storage that decides on access by itself.
//!
//! FUSE and network file systems check a user when the file is opened, and then trust the
//! descriptor. So each descriptor here belongs to one caller, and is synced and closed as that caller.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::identity::Identity;
use super::locks::lock;
use super::node::{Idleness, Permit};
use super::opens::Opens;
use crate::backend::{Caller, OpenAccess, OwnedCaller};

pub(super) struct CallerFile {
    /// `None` only during the drop.
    fd: Option<OwnedFd>,
    opener: OwnedCaller,
    identity: Arc<Identity>,
    access: OpenAccess,
    /// It comes from the file's creation, and so is open for reading too.
    is_from_create: bool,
    /// Whether an open for reading, and one for writing, has relied on it.
    claimed: [AtomicBool; 2],
    since_use: Idleness,
    _permit: Permit,
}

impl CallerFile {
    pub fn new(
        (fd, permit): (OwnedFd, Permit),
        (identity, opener): (&Arc<Identity>, &Caller<'_>),
        access: OpenAccess,
    ) -> Self {
        Self {
            fd: Some(fd),
            opener: (*opener).into(),
            identity: identity.clone(),
            access,
            is_from_create: false,
            claimed: Default::default(),
            since_use: Idleness::default(),
            _permit: permit,
        }
    }

    pub fn created(descriptor: (OwnedFd, Permit), opener: (&Arc<Identity>, &Caller<'_>)) -> Self {
        let mut file = Self::new(descriptor, opener, OpenAccess::Write);
        file.is_from_create = true;
        file
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().expect("it is open until it is dropped").as_fd()
    }

    pub fn as_opener<T>(&self, work: impl FnOnce() -> T) -> T {
        self.identity.instead(Some(&self.opener.as_caller()), work)
    }

    /// Notes that an open relies on it. False if one did before.
    pub fn claim(&self, access: OpenAccess) -> bool {
        !self.claimed[access as usize].swap(true, Ordering::SeqCst)
    }

    fn is_due(&self, opens: &Opens) -> bool {
        let is_claimed = self.claimed[self.access as usize].load(Ordering::SeqCst);
        (is_claimed || self.since_use.is_long())
            && !opens.any_by(self.opener.as_caller().uid, self.access)
    }
}

impl Drop for CallerFile {
    fn drop(&mut self) {
        let fd = self.fd.take();
        self.as_opener(|| drop(fd));
    }
}

/// No system call is made under its lock. Descriptors are taken out only while the node's `io` is
/// held for writing.
#[derive(Default)]
pub(super) struct CallerFiles(Mutex<Vec<Arc<CallerFile>>>);

impl CallerFiles {
    pub fn count(&self) -> usize {
        lock(&self.0).len()
    }

    /// A descriptor that is fit for `access`, and whose opener is `wanted`.
    pub fn find(
        &self,
        access: OpenAccess,
        wanted: impl Fn(&Caller<'_>) -> bool,
    ) -> Option<Arc<CallerFile>> {
        let fits = |file: &CallerFile| file.access == access || file.is_from_create;
        let files = lock(&self.0);
        let file = files.iter().rfind(|file| fits(file) && wanted(&file.opener.as_caller()))?;
        file.since_use.reset();
        Some(file.clone())
    }

    /// Whether `user` has just created the file, and not yet opened it for `access`.
    pub fn claim_created(&self, user: &Caller<'_>, access: OpenAccess) -> bool {
        let is_users = |file: &CallerFile| file.is_from_create && file.opener.as_caller() == *user;
        lock(&self.0).iter().any(|file| is_users(file) && file.claim(access))
    }

    /// Returns `new`, or an equal descriptor that is there already.
    pub fn add(&self, new: CallerFile) -> Arc<CallerFile> {
        let mut files = lock(&self.0);
        let is_equal = |file: &CallerFile| file.access == new.access && file.opener == new.opener;
        if let Some(first) = files.iter().find(|file| is_equal(file)).cloned() {
            drop(files);
            return first;
        }
        let new = Arc::new(new);
        files.push(new.clone());
        new
    }

    pub fn writers(&self) -> Vec<Arc<CallerFile>> {
        lock(&self.0).iter().filter(|file| file.access == OpenAccess::Write).cloned().collect()
    }

    pub fn count_sweep(&self) {
        lock(&self.0).iter().for_each(|file| file.since_use.advance());
    }

    /// Whether a descriptor for `access` is to be closed.
    pub fn any_due(&self, opens: &Opens, access: OpenAccess) -> bool {
        lock(&self.0).iter().any(|file| file.access == access && file.is_due(opens))
    }

    /// Takes out the descriptors for `access` that are to be closed.
    pub fn take_due(&self, opens: &Opens, access: OpenAccess) -> Vec<Arc<CallerFile>> {
        lock(&self.0).extract_if(.., |file| file.access == access && file.is_due(opens)).collect()
    }

    pub fn take_all(&self) -> Vec<Arc<CallerFile>> {
        std::mem::take(&mut lock(&self.0))
    }
}
