//! The account of what is stored against the capacity.
//!
//! Each price is an upper bound on the heap that the thing takes, bookkeeping included.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::backend::{Error, Result, Usage};

/// An object, its share of the table and the root of its page tree.
pub(super) const OBJECT_BYTES: u64 = 640;
/// What a directory takes on top of that: the roots of its two indexes.
pub(super) const DIRECTORY_BYTES: u64 = 1024;
/// What a directory entry takes beside its name.
const ENTRY_BYTES: u64 = 256;

/// The price of a directory entry.
pub(super) fn entry_bytes(name: &[u8]) -> u64 {
    ENTRY_BYTES + name.len() as u64
}

pub(super) struct Space {
    capacity_bytes: u64,
    free_bytes: AtomicU64,
}

impl Space {
    pub(super) fn new(capacity_bytes: u64) -> Self {
        Self { capacity_bytes, free_bytes: AtomicU64::new(capacity_bytes) }
    }

    /// Takes all of `bytes`, or nothing.
    pub(super) fn take(&self, bytes: u64) -> Result<()> {
        let taken = self.free_bytes.fetch_update(Relaxed, Relaxed, |free| free.checked_sub(bytes));
        taken.map(drop).map_err(|_| Error::NoSpace)
    }

    pub(super) fn give_back(&self, bytes: u64) {
        self.free_bytes.fetch_add(bytes, Relaxed);
    }

    /// The free files are the empty ones, with names of any length, that are sure to fit.
    pub(super) fn usage(&self, objects: u32, max_objects: u32, max_name_bytes: u32) -> Usage {
        let free_bytes = self.free_bytes.load(Relaxed);
        let file_bytes = OBJECT_BYTES + ENTRY_BYTES + u64::from(max_name_bytes);
        let free_files = (free_bytes / file_bytes).min(max_objects.saturating_sub(objects).into());
        Usage {
            total_bytes: self.capacity_bytes,
            free_bytes,
            available_bytes: free_bytes,
            total_files: u64::from(objects) + free_files,
            free_files,
            available_files: free_files,
        }
    }
}
