//! Counts the requests on an export that is about to be frozen.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// For how long after the freeze requests are held. From then on they get NFS4ERR_DELAY at once.
const HOLD: Duration = Duration::from_secs(2);
const CLOSED: usize = 1 << (usize::BITS - 1);

#[derive(Default)]
pub(crate) struct Turnstile {
    inside: AtomicUsize,
    closed_at: OnceLock<Instant>,
}

/// One request's leave to use the export.
pub(crate) struct Pass(Arc<Turnstile>);

impl Drop for Pass {
    fn drop(&mut self) {
        self.0.inside.fetch_sub(1, SeqCst);
    }
}

impl Turnstile {
    pub fn enter(self: &Arc<Self>) -> Option<Pass> {
        let admit = |inside: usize| (inside & CLOSED == 0).then_some(inside + 1);
        self.inside.fetch_update(SeqCst, SeqCst, admit).ok().map(|_| Pass(self.clone()))
    }

    /// For good.
    pub fn close(&self) {
        self.closed_at.get_or_init(Instant::now);
        self.inside.fetch_or(CLOSED, SeqCst);
    }

    pub fn is_empty(&self) -> bool {
        self.inside.load(SeqCst) & !CLOSED == 0
    }

    pub fn holds(&self) -> bool {
        self.closed_at.get().is_some_and(|closed| closed.elapsed() < HOLD)
    }
}
