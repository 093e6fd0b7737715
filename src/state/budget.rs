//! The bound on the memory that clients can make the table use.

use super::sync::atomic::AtomicUsize;
use super::sync::atomic::Ordering::Relaxed;
use crate::proto::Status;

// What each thing is charged: an estimate of its memory, with its entries in all indexes.
pub(super) const OWNER_BYTES: usize = 640;
pub(super) const HOLDING_BYTES: usize = 512;
pub(super) const LOCK_BYTES: usize = 256;
pub(super) const USER_BYTES: usize = 96;

/// The shared total moves in steps of this, so that most charges touch only the client's account.
const STEP_BYTES: usize = 16 << 10;

/// One client's charges. Whatever is refunded was charged before it became visible.
pub(super) struct Account(AtomicUsize);

impl Account {
    pub fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

pub(super) struct Budget {
    max_bytes: usize,
    /// The sum of the whole steps in all accounts. For a moment it may be below zero.
    steps: AtomicUsize,
}

impl Budget {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, steps: AtomicUsize::new(0) }
    }

    fn used_bytes(&self) -> usize {
        self.steps.load(Relaxed).cast_signed().max(0).cast_unsigned() * STEP_BYTES
    }

    /// Whether it is time to free what is kept only as a courtesy.
    pub fn is_tight(&self) -> bool {
        self.used_bytes() >= self.max_bytes / 8 * 7
    }

    pub fn check_room(&self, account: &Account) -> Result<(), Status> {
        let room = account.bytes() < self.max_bytes / 4 && self.used_bytes() < self.max_bytes;
        if room { Ok(()) } else { Err(Status::Resource) }
    }

    pub fn charge(&self, account: &Account, bytes: usize) {
        let before = account.0.fetch_add(bytes, Relaxed);
        self.follow(before, before + bytes);
    }

    pub fn refund(&self, account: &Account, bytes: usize) {
        let before = account.0.fetch_sub(bytes, Relaxed);
        self.follow(before, before - bytes);
    }

    fn follow(&self, before: usize, after: usize) {
        let steps = (after / STEP_BYTES).wrapping_sub(before / STEP_BYTES);
        if steps != 0 {
            self.steps.fetch_add(steps, Relaxed);
        }
    }
}
