//! How far a run is.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

/// What can be seen of a run while it lasts.
#[derive(Debug, Default)]
pub struct Progress {
    window: Mutex<Option<Range<Instant>>>,
    requests: AtomicU64,
}

impl Progress {
    /// The time that is measured. `None` while files are made or removed.
    pub fn window(&self) -> Option<Range<Instant>> {
        self.window.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// How many requests have counted in it so far.
    pub fn requests(&self) -> u64 {
        self.requests.load(Ordering::Relaxed)
    }

    pub(super) fn set_window(&self, window: Option<Range<Instant>>) {
        self.requests.store(0, Ordering::Relaxed);
        *self.window.lock().unwrap_or_else(PoisonError::into_inner) = window;
    }

    pub(super) fn add(&self, requests: u64) {
        self.requests.fetch_add(requests, Ordering::Relaxed);
    }
}
