//! All that is held on one file, as one immutable value.

use std::sync::Arc;

use rpds::RedBlackTreeMapSync;

use super::budget::LOCK_BYTES;
use super::holding::Kind;
use super::owner::OwnerId;
use super::ranges::{Holder, Locks};
use super::share::ShareCounts;
use super::sync::atomic::Ordering::Relaxed;
use super::sync::{Index, Vacancy};
use super::{Holding, Range, Share, Table};

/// The files of one export on which something is held.
#[derive(Default)]
pub(crate) struct Volume {
    pub(super) files: Index<FileState>,
}

/// A file, as the table knows it.
#[derive(Clone, Copy)]
pub(crate) struct FileRef<'a> {
    pub volume: &'a Arc<Volume>,
    pub object: &'a [u8],
}

/// Each lock belongs to one of the lock states, and each of those to one of the opens.
#[derive(Clone, Default)]
pub(super) struct FileState {
    shares: ShareCounts,
    opens: RedBlackTreeMapSync<OwnerId, (Arc<Holding>, Share)>,
    pub lock_states: RedBlackTreeMapSync<Holder, Arc<Holding>>,
    pub locks: Locks,
}

impl Vacancy for FileState {
    fn is_vacant(&self) -> bool {
        self.opens.is_empty()
    }
}

impl FileState {
    pub fn open_of(&self, owner: OwnerId) -> Option<&Arc<Holding>> {
        self.opens.get(&owner).map(|(open, _)| open)
    }

    pub fn contains(&self, holding: &Holding) -> bool {
        let listed = match holding.holder() {
            None => self.open_of(holding.owner.id),
            Some(holder) => self.lock_states.get(&holder),
        };
        listed.is_some_and(|listed| std::ptr::eq(&**listed, holding))
    }

    /// An open that stands in the way of `share`.
    pub fn share_conflict(&self, share: Share) -> Option<Arc<Holding>> {
        if !self.shares.total().conflicts_with(share) {
            return None;
        }
        self.opens
            .values()
            .find(|(_, held)| held.conflicts_with(share))
            .map(|(open, _)| open.clone())
    }

    pub fn set_open(&mut self, open: &Arc<Holding>, share: Share) {
        self.release_share(open.owner.id, share);
        self.opens.insert_mut(open.owner.id, (open.clone(), share));
    }

    /// Counts `replacement` in place of what `owner` has now.
    fn release_share(&mut self, owner: OwnerId, replacement: Share) {
        let held = self.opens.get(&owner).map(|(_, share)| *share);
        self.shares.replace(held.unwrap_or_default(), replacement);
    }

    /// Returns the lock states that went with it.
    fn remove_open(&mut self, open_owner: OwnerId) -> Vec<Arc<Holding>> {
        self.release_share(open_owner, Share::default());
        self.opens.remove_mut(&open_owner);
        let holder = |id| Holder { open_owner, lock_owner: OwnerId(id) };
        let listed = self.lock_states.clone();
        let under_open = listed.range(holder(0)..=holder(u64::MAX));
        under_open
            .map(|(&holder, lock_state)| {
                self.remove_lock_state(holder);
                lock_state.clone()
            })
            .collect()
    }

    fn remove_lock_state(&mut self, holder: Holder) {
        self.lock_states.remove_mut(&holder);
        self.locks.set(holder, Range::ALL, None);
    }
}

impl Table {
    /// Takes an open or a lock state off its file, if it is still there, with all that depends on
    /// it. Its stateid stays. Returns the lock states that an open took along.
    pub(super) fn detach(&self, holding: &Holding) -> Vec<Arc<Holding>> {
        let detached = holding.volume.files.update(&holding.object, |file| {
            if !file.contains(holding) {
                return Err(());
            }
            let locks_before = file.locks.len();
            let mut lock_states = Vec::new();
            match holding.holder() {
                None => lock_states = file.remove_open(holding.owner.id),
                Some(holder) => file.remove_lock_state(holder),
            }
            Ok((lock_states, locks_before - file.locks.len()))
        });
        let Ok((lock_states, locks)) = detached else { return Vec::new() };
        let client = &holding.owner.client;
        if matches!(holding.kind, Kind::Open(_)) {
            client.open_count.fetch_sub(1, Relaxed);
        }
        if locks > 0 {
            self.budget.refund(&client.account, locks * LOCK_BYTES);
        }
        lock_states
    }
}
