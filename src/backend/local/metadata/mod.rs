//! Attributes, names and listings in memory, which the kernel keeps true.
//!
//! An entry answers only while its version stands (`versions`). Some changes have no event, so
//! attributes and names also answer for one second at most, and are then read again.

mod entries;
mod listings;
mod names;
mod objects;
mod table;
mod versions;

use std::cell::Cell;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};

use self::entries::{NameEntry, ObjectEntry, PageEntry};
pub(super) use self::listings::{NewPage, Progress};
use self::table::Table;
use self::versions::Versions;
use super::mount::Mount;
use super::sys::Handle;
use super::{Local, id};
use crate::backend::{Context, ObjectId};

/// A second, less the longest tick of the clock.
const MAX_AGE_MILLIS: u64 = 990;
const MIN_BYTES: usize = 64 << 10;

/// Whether a [`Local`] answers from memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MetadataCacheState {
    /// Why each call asks the kernel instead. `None` if the cache is in use.
    pub off_because: Option<&'static str>,
    /// What its entries take.
    pub used_bytes: usize,
    /// The bound on the entries and their index together.
    pub max_bytes: usize,
}

pub(super) struct MetadataCache {
    versions: Arc<Versions>,
    objects: Table<ObjectEntry>,
    names: Table<NameEntry>,
    pages: Table<PageEntry>,
    max_bytes: usize,
    /// When the kernel was last found to have forgotten a name that was in use.
    kernel_miss_millis: AtomicU64,
}

impl MetadataCache {
    /// An error says why there can be none.
    pub fn new(
        mount: &Mount,
        opens_by_handle: bool,
        max_bytes: usize,
    ) -> Result<Self, &'static str> {
        const NO_PRIVILEGE: &str = "it needs root, with CAP_SYS_ADMIN and CAP_DAC_READ_SEARCH";
        if max_bytes < MIN_BYTES {
            return Err("its size is set to less than 64 KiB");
        } else if !mount.is_in_kernel() {
            return Err("it needs ext4, XFS, Btrfs, F2FS or tmpfs");
        } else if !opens_by_handle {
            return Err(NO_PRIVILEGE);
        }
        let versions =
            Versions::of(mount.root.as_fd(), mount.home_device()).map_err(|errno| match errno {
                Errno::PERM | Errno::ACCESS => NO_PRIVILEGE,
                Errno::NOSYS => "this kernel has no fanotify",
                Errno::MFILE | Errno::NOSPC => {
                    "a limit on descriptors or in fs.fanotify is reached"
                }
                Errno::XDEV => "fanotify cannot mark a Btrfs subvolume",
                _ => "fanotify cannot mark its file system",
            })?;
        Ok(Self {
            versions,
            objects: Table::new(max_bytes / 8 * 5),
            names: Table::new(max_bytes / 4),
            pages: Table::new(max_bytes / 8),
            max_bytes,
            kernel_miss_millis: AtomicU64::new(0),
        })
    }

    #[inline]
    fn key(&self, id: &ObjectId) -> Option<u64> {
        id::handle_parts(id).map(|handle| self.versions.key(handle))
    }
}

/// The cache, for the time of one call.
pub(super) struct View<'a> {
    local: &'a Local,
    cache: &'a MetadataCache,
    cx: &'a Context<'a>,
    /// From before anything that the call reads.
    now_millis: u64,
    has_caught_up: Cell<Option<bool>>,
}

impl View<'_> {
    /// Whether `holds` does once all changes before the call are counted. That takes a system call, so
    /// it is not done for what is out of date already.
    #[inline]
    fn is_current(&self, holds: impl Fn() -> bool) -> bool {
        let catch_up = || {
            let step = self.cx.steps.map(|(_, batch)| batch);
            let outcome = self.cache.versions.catch_up(step, self.cx.may_block);
            self.has_caught_up.set(Some(outcome));
            outcome && holds()
        };
        holds() && self.has_caught_up.get().unwrap_or_else(catch_up)
    }

    fn is_young(&self, seen_millis: u64) -> bool {
        self.now_millis < seen_millis + MAX_AGE_MILLIS
    }
}

impl Local {
    /// `None` if there is no cache.
    #[inline]
    pub(super) fn view<'a>(&'a self, cx: &'a Context<'_>) -> Option<View<'a>> {
        let cache = self.metadata.as_ref().ok()?;
        let now = clock_gettime(ClockId::MonotonicCoarse);
        let now_millis = now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000;
        Some(View { local: self, cache, cx, now_millis, has_caught_up: Cell::new(None) })
    }

    /// Follows a change by this back end. Its event would come too late for a request that has found
    /// a delegation gone, whose holder has made the change.
    pub(super) fn note_change(&self, id: &ObjectId) {
        if let Ok(cache) = &self.metadata {
            cache.key(id).inspect(|&key| cache.versions.note_change(key));
        }
    }

    /// The same for an open object, after a change that has no event.
    pub(super) fn note_unreported_change(&self, fd: BorrowedFd<'_>) {
        if let (Ok(cache), Ok(handle)) = (&self.metadata, Handle::of(fd, 0)) {
            cache.versions.note_change(cache.versions.key(handle.parts()));
        }
    }

    pub(super) fn metadata_cache_state(&self) -> MetadataCacheState {
        match &self.metadata {
            Ok(MetadataCache { objects, names, pages, max_bytes, .. }) => MetadataCacheState {
                off_because: None,
                used_bytes: objects.used_bytes() + names.used_bytes() + pages.used_bytes(),
                max_bytes: *max_bytes,
            },
            Err(why) => MetadataCacheState { off_because: Some(why), used_bytes: 0, max_bytes: 0 },
        }
    }
}
