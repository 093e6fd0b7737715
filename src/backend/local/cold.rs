//! Keeps read-ahead off the cores.
//!
//! A read that must not wait still starts the kernel's read-ahead, and so allocates and submits
//! megabytes, even if its own pages are cached. So once a read of a file has missed the cache, those that
//! go on from there are left to helper threads, and not to the ring.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

/// Reads that are sent in order can arrive this far apart.
const GAP_BYTES: u64 = 4 << 20;

/// After a miss, this many reads of the file do not try the cache first.
const LIKELY_MISSES: u8 = 31;

#[derive(Default)]
pub(super) struct ColdFront {
    /// How far the run of reads that began with the file's last miss has got, or 0.
    front: AtomicU64,
    likely_misses: AtomicU8,
}

impl ColdFront {
    /// `end` is that of a read, here and below.
    pub fn note_miss(&self, end: u64) {
        self.front.store(end, Relaxed);
        self.likely_misses.store(LIKELY_MISSES, Relaxed);
    }

    /// Whether the next read should go straight to the ring, which submits many to the disk at once. A
    /// try of the cache would submit it alone.
    pub fn expects_miss(&self) -> bool {
        self.likely_misses.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
    }

    pub fn is_passed_by(&self, end: u64) -> bool {
        let front = self.front.load(Relaxed);
        front > 0 && end > front && end - front <= GAP_BYTES
    }

    /// For a read that has passed it.
    pub fn advance_to(&self, end: u64) {
        self.front.fetch_max(end, Relaxed);
    }
}
