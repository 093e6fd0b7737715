//! All that is held on one file, as one immutable value.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, LazyLock};

use rpds::RedBlackTreeMapSync;

use super::budget::LOCK_BYTES;
use super::clients::Client;
use super::holding::Kind;
use super::owner::OwnerId;
use super::ranges::{Holder, Locks};
use super::share::ShareCounts;
use super::sync::Vacancy;
use super::sync::atomic::Ordering::Relaxed;
use super::{Access, Holding, Intruder, OwnerKind, Range, Share, Table};

/// The most locks that are given up in one compare-and-swap. A long change would lose against
/// every short one on the file, and start over without end.
pub(super) const STEP_REMOVALS: usize = 32;

/// The most opens that are looked at to see whether they are all one client's.
const MAX_OPENS_SEEN: usize = 16;

/// Most files have one open, which takes no tree.
#[derive(Clone, Default)]
struct Opens {
    first: Option<(Arc<Holding>, Share)>,
    others: RedBlackTreeMapSync<OwnerId, (Arc<Holding>, Share)>,
}

impl Opens {
    fn size(&self) -> usize {
        usize::from(self.first.is_some()) + self.others.size()
    }

    fn get(&self, owner: OwnerId) -> Option<&(Arc<Holding>, Share)> {
        let first = self.first.as_ref().filter(|(open, _)| open.owner.id == owner);
        first.or_else(|| self.others.get(&owner))
    }

    fn values(&self) -> impl Iterator<Item = &(Arc<Holding>, Share)> {
        self.first.iter().chain(self.others.values())
    }

    fn set(&mut self, open: &Arc<Holding>, share: Share) {
        let owner = open.owner.id;
        match &self.first {
            Some((first, _)) if first.owner.id == owner => self.first = Some((open.clone(), share)),
            None if !self.others.contains_key(&owner) => self.first = Some((open.clone(), share)),
            _ => self.others.insert_mut(owner, (open.clone(), share)),
        }
    }

    fn remove(&mut self, owner: OwnerId) {
        if self.first.take_if(|(open, _)| open.owner.id == owner).is_none() {
            self.others.remove_mut(&owner);
        }
    }
}

/// What most open files have none of.
#[derive(Clone, Default)]
pub(super) struct Extras {
    pub lock_states: RedBlackTreeMapSync<Holder, Arc<Holding>>,
    pub locks: Locks,
    /// Any number of read delegations, or one client's write delegation.
    delegations: RedBlackTreeMapSync<OwnerId, Arc<Holding>>,
}

/// Each lock belongs to one of the lock states, and each of those to one of the opens.
#[derive(Clone, Default)]
pub(super) struct FileState {
    shares: ShareCounts,
    opens: Opens,
    extras: Option<Box<Extras>>,
}

impl Deref for FileState {
    type Target = Extras;

    fn deref(&self) -> &Extras {
        static NONE: LazyLock<Extras> = LazyLock::new(Extras::default);
        self.extras.as_deref().unwrap_or_else(|| &NONE)
    }
}

impl DerefMut for FileState {
    fn deref_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }
}

impl Vacancy for FileState {
    fn is_vacant(&self) -> bool {
        self.opens.size() == 0 && self.delegations.is_empty()
    }
}

impl FileState {
    pub fn open_of(&self, owner: OwnerId) -> Option<&Arc<Holding>> {
        self.opens.get(owner).map(|(open, _)| open)
    }

    pub fn contains(&self, holding: &Holding) -> bool {
        let listed = match holding.holder() {
            None if holding.delegation().is_some() => self.delegations.get(&holding.owner.id),
            None => self.open_of(holding.owner.id),
            Some(holder) => self.lock_states.get(&holder),
        };
        listed.is_some_and(|listed| std::ptr::eq(&**listed, holding))
    }

    pub fn opens(&self) -> impl Iterator<Item = &Arc<Holding>> {
        self.opens.values().map(|(open, _)| open)
    }

    pub fn lock_states_under(
        &self,
        open: &Holding,
    ) -> impl Iterator<Item = (&Holder, &Arc<Holding>)> {
        let under_open = |id| Holder { open_owner: open.owner.id, lock_owner: OwnerId(id) };
        self.lock_states.range(under_open(0)..=under_open(u64::MAX))
    }

    pub fn delegations(&self) -> impl Iterator<Item = &Arc<Holding>> {
        self.delegations.values()
    }

    pub fn delegations_against<'a>(
        &'a self,
        intruder: Intruder<'a>,
    ) -> impl Iterator<Item = &'a Arc<Holding>> {
        // The holder of a read delegation that has opened the file to write may give itself any lock,
        // until it has returned the delegation. So that one is in the way of readers too.
        let intruder = match self.rules_out_read_delegations() {
            true => intruder.against_readers(),
            false => intruder,
        };
        // A write delegation has no company but that of its client's last incarnation.
        let candidates = if intruder.changes() { usize::MAX } else { 2 };
        self.delegations().take(candidates).filter(move |held| intruder.conflicts_with(held))
    }

    pub fn is_open_to_write(&self) -> bool {
        self.shares.total().allows(Access::Write)
    }

    fn rules_out_read_delegations(&self) -> bool {
        #[cfg(test)]
        if super::planted::Fault::ReadDelegationBesideOwnWrite.is_planted() {
            return false;
        }
        self.is_open_to_write()
    }

    pub fn read_delegation_of(&self, client: &Client) -> Option<&Arc<Holding>> {
        #[cfg(test)]
        if super::planted::Fault::ReadDelegationBesideOwnWrite.is_planted() {
            return None;
        }
        self.delegation_of(client).filter(|held| !held.is_write_delegation())
    }

    fn delegation_of(&self, client: &Client) -> Option<&Arc<Holding>> {
        if self.delegations.is_empty() {
            return None;
        }
        self.delegations.get(&client.owner(OwnerKind::Delegation, b"")?.id)
    }

    /// Whether the opens that `count` are surely all of `client`.
    pub fn opens_are_of(&self, client: &Client, count: impl Fn(Share) -> bool) -> bool {
        let is_own = |held: &Holding| {
            held.owner.client.id == client.id || client.is_heir_of(&held.owner.client)
        };
        !count(self.shares.total())
            || self.opens.size() <= MAX_OPENS_SEEN
                && self.opens.values().all(|(open, share)| is_own(open) || !count(*share))
    }

    /// Whether all that is held here goes along with a delegation to `client`. Unless it is a
    /// `reclaim`, the client's own open to write rules out a read delegation too.
    pub fn can_delegate(&self, client: &Client, access: Access, reclaim: bool) -> bool {
        let minds = |share: Share| access == Access::Write || share.conflicts_with_readers();
        (reclaim || access == Access::Write || !self.rules_out_read_delegations())
            && self.opens_are_of(client, minds)
            && self.delegation_of(client).is_none()
            && self.delegations_against(Intruder::of_client(client, access)).next().is_none()
    }

    pub fn add_delegation(&mut self, delegation: &Arc<Holding>) {
        self.delegations.insert_mut(delegation.owner.id, delegation.clone());
    }

    /// An open that stands in the way of `share`, other than that of the `exempt` owner.
    pub fn share_conflict(&self, share: Share, exempt: Option<OwnerId>) -> Option<Arc<Holding>> {
        if !self.shares.total().conflicts_with(share) {
            return None;
        }
        self.opens
            .values()
            .find(|(open, held)| held.conflicts_with(share) && Some(open.owner.id) != exempt)
            .map(|(open, _)| open.clone())
    }

    pub fn set_open(&mut self, open: &Arc<Holding>, share: Share) {
        self.release_share(open.owner.id, share);
        self.opens.set(open, share);
    }

    /// Counts `replacement` in place of what `owner` has now.
    fn release_share(&mut self, owner: OwnerId, replacement: Share) {
        let held = self.opens.get(owner).map(|(_, share)| *share);
        self.shares.replace(held.unwrap_or_default(), replacement);
    }

    /// Removes a step's worth of `holding` and what depends on it, the holding itself last.
    /// Returns the lock states that went.
    fn take_apart(&mut self, holding: &Holding) -> Vec<Arc<Holding>> {
        if holding.delegation().is_some() {
            self.delegations.remove_mut(&holding.owner.id);
            return Vec::new();
        }
        let open_owner = holding.owner.id;
        let under_open = |id| Holder { open_owner, lock_owner: OwnerId(id) };
        let holders =
            holding.holder().map_or(under_open(0)..=under_open(u64::MAX), |own| own..=own);
        let (mut quota, mut removed) = (STEP_REMOVALS, Vec::new());
        for (&holder, lock_state) in self.lock_states.clone().range(holders) {
            if removed.len() == STEP_REMOVALS || !self.locks.shed(holder, Range::ALL, &mut quota) {
                return removed;
            }
            self.lock_states.remove_mut(&holder);
            removed.push(lock_state.clone());
        }
        if holding.holder().is_none() {
            self.release_share(open_owner, Share::default());
            self.opens.remove(open_owner);
        }
        removed
    }
}

impl Table {
    /// Takes a holding off its file, if it is still there, with all that depends on it.
    /// No stateid is freed. Returns the lock states that this call took off.
    pub(super) fn detach(&self, holding: &Holding) -> Vec<Arc<Holding>> {
        let client = &holding.owner.client;
        // First, or the request that has waited for this would run into the back end's watch.
        holding.delegation().inspect(|delegation| delegation.end_watch());
        let mut detached = Vec::new();
        let step = |file: &mut FileState| {
            if !file.contains(holding) {
                return Err(());
            }
            let locks_before = file.locks.len();
            let lock_states = file.take_apart(holding);
            Ok((lock_states, locks_before - file.locks.len(), !file.contains(holding)))
        };
        while let Ok((lock_states, locks, done)) =
            holding.volume.files.update(&holding.object, step)
        {
            detached.extend(lock_states);
            if locks > 0 {
                client.lock_count.fetch_sub(locks, Relaxed);
                self.budget.refund(&client.account, locks * LOCK_BYTES);
            }
            if done {
                match holding.kind {
                    Kind::Open(_) => drop(client.open_count.fetch_sub(1, Relaxed)),
                    Kind::Delegation(_) => {
                        self.count_delegation(holding, |count| count.fetch_sub(1, Relaxed))
                    }
                    Kind::Lock { .. } => {}
                }
                break;
            }
        }
        self.note_file_change(holding.file());
        detached
    }
}
