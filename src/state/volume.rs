//! One export's part of the table.

use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use foldhash::fast::FixedState;

use super::file::FileState;
use super::holding::Other;
use super::recovery::Recovery;
use super::sync::Index;
use super::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use super::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, fence};
use super::{Holding, Millis};

/// Files that share a stripe only cost each other a delegation.
const STRIPES: usize = if cfg!(crossbeam_loom) { 1 } else { 4096 };
/// How long a file gets no delegation after a recall.
pub(super) const CONTENDED_MILLIS: u64 = 30_000;

#[derive(Default)]
struct Stripe {
    /// The changes that are under way without an open.
    changes: AtomicU32,
    contended_until: AtomicU64,
}

pub(crate) struct Volume {
    /// The files on which something is held.
    pub(super) files: Index<FileState>,
    /// `None` if nothing is to outlive the server.
    pub(super) recovery: Option<Recovery>,
    /// Lets most requests skip the search for one.
    pub(super) write_delegations: AtomicUsize,
    stripes: Box<[Stripe]>,
    frozen: AtomicBool,
    seen_frozen: AtomicU64,
}

impl Default for Volume {
    fn default() -> Self {
        Self {
            files: Index::busy(),
            recovery: None,
            write_delegations: AtomicUsize::new(0),
            frozen: AtomicBool::new(false),
            seen_frozen: AtomicU64::new(0),
            stripes: (0..STRIPES).map(|_| Stripe::default()).collect(),
        }
    }
}

pub(super) struct Whence {
    volume: Arc<Volume>,
    adopted_as: Option<Other>,
}

/// A stateid's reference to its volume. An owner's stateids count theirs among themselves, where no
/// other core writes. One that is adopted has its own, which makes room for its `other`.
pub(super) struct VolumeRef(Arc<Whence>);

impl VolumeRef {
    /// `last` is its owner's.
    pub fn new(volume: &Arc<Volume>, adopted_as: Option<Other>, last: &mut Weak<Whence>) -> Self {
        let new = || Arc::new(Whence { volume: volume.clone(), adopted_as });
        if adopted_as.is_some() {
            return Self(new());
        }
        let shared = last.upgrade().filter(|last| Arc::ptr_eq(&last.volume, volume));
        Self(shared.unwrap_or_else(|| {
            let new = new();
            *last = Arc::downgrade(&new);
            new
        }))
    }

    pub fn adopted_as(&self) -> Option<Other> {
        self.0.adopted_as
    }
}

impl std::ops::Deref for VolumeRef {
    type Target = Arc<Volume>;

    fn deref(&self) -> &Arc<Volume> {
        &self.0.volume
    }
}

/// A file, as the table knows it.
#[derive(Clone, Copy)]
pub(crate) struct FileRef<'a> {
    pub volume: &'a Arc<Volume>,
    pub object: &'a [u8],
}

/// While it is held, its file is not delegated.
pub(crate) struct Intrusion<'v>(&'v Stripe);

impl Drop for Intrusion<'_> {
    fn drop(&mut self) {
        self.0.changes.fetch_sub(1, Release);
    }
}

impl Volume {
    /// While its export is frozen for a migration, no client can return anything.
    pub fn set_frozen(&self, frozen: bool) {
        self.frozen.store(frozen, SeqCst);
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.frozen.load(SeqCst)
    }

    /// The last call of this that found it frozen.
    pub(super) fn last_seen_frozen(&self, now: Millis) -> Millis {
        if self.is_frozen() {
            self.seen_frozen.store(now.0, SeqCst);
        }
        Millis(self.seen_frozen.load(SeqCst))
    }

    pub fn has_write_delegations(&self) -> bool {
        self.write_delegations.load(SeqCst) != 0
    }

    pub fn delegations(&self) -> Vec<Arc<Holding>> {
        let mut delegations = Vec::new();
        self.files.for_each(|file| delegations.extend(file.delegations().cloned()));
        delegations
    }

    pub fn opens(&self) -> Vec<Arc<Holding>> {
        let mut opens = Vec::new();
        self.files.for_each(|file| opens.extend(file.opens().cloned()));
        opens
    }

    fn stripe(&self, object: &[u8]) -> &Stripe {
        &self.stripes[FixedState::default().hash_one(object) as usize % self.stripes.len()]
    }

    /// For a request that uses a file without an open. It looks for delegations afterwards, and a
    /// grant looks for this after it is on the file, so one of them sees the other.
    pub fn intrude(&self, object: &[u8]) -> Intrusion<'_> {
        let stripe = self.stripe(object);
        stripe.changes.fetch_add(1, Relaxed);
        fence(SeqCst);
        Intrusion(stripe)
    }

    pub(super) fn note_contention(&self, object: &[u8], now: Millis) {
        self.stripe(object).contended_until.store(now.0 + CONTENDED_MILLIS, Relaxed);
    }

    /// Whether nothing speaks against delegating a file, beside what is held on it.
    pub(super) fn is_calm(&self, object: &[u8], now: Millis) -> bool {
        fence(SeqCst);
        let stripe = self.stripe(object);
        stripe.changes.load(SeqCst) == 0 && now.0 >= stripe.contended_until.load(Relaxed)
    }
}
