//! Keeps read-ahead off the cores.
//!
//! A read that must not wait still starts the kernel's read-ahead, and so allocates and submits
//! megabytes, even if its own pages are cached. So once a read of a file has missed the cache, those that
//! go on from there are left to helper threads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Reads that are sent in order can arrive this far apart.
const GAP_BYTES: u64 = 4 << 20;

/// How far the run of reads that began with a file's last miss has got, or 0.
#[derive(Default)]
pub(super) struct ColdFront(AtomicU64);

impl ColdFront {
    /// `end` is that of a read, here and below.
    pub fn note_miss(&self, end: u64) {
        self.0.store(end, Relaxed);
    }

    pub fn is_passed_by(&self, end: u64) -> bool {
        let front = self.0.load(Relaxed);
        front > 0 && end > front && end - front <= GAP_BYTES
    }

    /// For a read that has passed it.
    pub fn advance_to(&self, end: u64) {
        self.0.fetch_max(end, Relaxed);
    }
}
