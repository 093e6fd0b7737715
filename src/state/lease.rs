//! A client's lease (RFC 7530 §9.5 and §9.6.3).
//!
//! A lease that has run out has *lapsed*: its state stays as a courtesy, and a renewal revives it.
//! A lease that has *ended* never comes back. Both moves are one compare-and-swap of one word, so
//! a renewal and a conflicting request cannot both win.

use super::sync::atomic::AtomicU64;
use super::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use crate::proto::Status;

/// A reading of a monotonic clock. It may be coarse, and cores may be a little apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Millis(pub u64);

impl Millis {
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

const ENDED: u64 = 1 << 63;
/// Beside `ENDED`: an administrator has ended it.
const REVOKED: u64 = 1 << 62;

/// The time of the last renewal, or `ENDED` and the time of the end.
pub(super) struct Lease(AtomicU64);

impl Lease {
    pub fn new(now: Millis) -> Self {
        Self(AtomicU64::new(now.0))
    }

    /// Writes nothing if the clock has not moved.
    pub fn renew(&self, now: Millis) -> Result<(), Status> {
        match self.0.fetch_update(AcqRel, Acquire, |word| (word < now.0).then_some(now.0)) {
            Err(word) if word & REVOKED != 0 => Err(Status::AdminRevoked),
            Err(word) if word & ENDED != 0 => Err(Status::Expired),
            _ => Ok(()),
        }
    }

    pub fn ended_at(&self) -> Option<Millis> {
        let word = self.0.load(Acquire);
        (word & ENDED != 0).then_some(Millis(word & !(ENDED | REVOKED)))
    }

    /// `None` once it has ended.
    pub fn renewed_at(&self) -> Option<Millis> {
        Some(Millis(self.0.load(Acquire))).filter(|word| word.0 & ENDED == 0)
    }

    pub fn revoke(&self, now: Millis) {
        self.0.store(ENDED | REVOKED | now.0, Release);
    }

    /// Whether it has not ended, and was renewed in the last `millis`.
    pub fn is_fresh(&self, now: Millis, millis: u64) -> bool {
        Self::fresh(self.0.load(Acquire), now, millis)
    }

    fn fresh(word: u64, now: Millis, millis: u64) -> bool {
        word & ENDED == 0 && now.since(Millis(word)) <= millis
    }

    /// Ends it unless it was renewed in the last `millis`. Returns whether it has ended.
    pub fn end_unless_fresh(&self, now: Millis, millis: u64) -> bool {
        self.end_if(now, |word| !Self::fresh(word, now, millis))
    }

    pub fn end(&self, now: Millis) {
        self.end_if(now, |_| true);
    }

    fn end_if(&self, now: Millis, condition: impl Fn(u64) -> bool) -> bool {
        let end = |word| (word & ENDED == 0 && condition(word)).then_some(ENDED | now.0);
        self.0.fetch_update(AcqRel, Acquire, end).map_or_else(|word| word & ENDED != 0, |_| true)
    }
}
