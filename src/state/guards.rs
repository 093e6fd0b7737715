//! The back end's guards for opens, by which it knows that a file is open until they are dropped.
//!
//! They are kept with the owner and not with the open, whose memory is freed some time after its CLOSE.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::FixedState;

use super::clients::Client;
use super::owner::Owner;
use super::sweep::owners_of;
use super::sync::{SlotId, Slotted};
use super::{Access, Holding, OwnerClaim, Share, Table};

/// Ends something in a back end when it is dropped.
pub(crate) type Guard = Box<dyn Send + Sync>;

/// One open's guards, by [`Access`].
pub(crate) type Guards = [Option<Guard>; 2];

/// Those of one owner's opens.
#[derive(Default)]
pub(super) struct OpenGuards(HashMap<SlotId, Guards, FixedState>);

impl OpenGuards {
    /// Drops those of `open` that it does not need for `share`.
    pub fn reduce(&mut self, open: &Holding, share: Share) {
        let Some(guards) = self.0.get_mut(&open.id()) else { return };
        for access in Access::ALL.into_iter().filter(|&access| !share.allows(access)) {
            guards[access as usize] = None;
        }
    }

    pub fn remove(&mut self, open: &Holding) {
        if !self.0.is_empty() {
            self.0.remove(&open.id());
        }
    }
}

impl Holding {
    /// What it is open for.
    pub fn share(&self) -> Share {
        self.modes().shares().total()
    }
}

impl Table {
    /// Keeps those of `guards` that `open` still needs. The claim is that of its owner.
    pub fn keep_guards(&self, claim: &mut OwnerClaim, open: &Holding, guards: Guards) {
        if !claim.holdings.contains(&open.id()) {
            return;
        }
        let kept = claim.guards.0.entry(open.id()).or_default();
        for (kept, guard) in kept.iter_mut().zip(guards).filter(|(_, guard)| guard.is_some()) {
            *kept = guard;
        }
        claim.guards.reduce(open, open.share());
    }

    /// For a client that has ended, whose stateids stay for a while.
    pub(super) fn drop_guards_of(client: &Client) {
        for mut claim in owners_of(client).iter().filter_map(Owner::try_claim) {
            claim.guards = OpenGuards::default();
        }
    }

    /// Replaces the guards of an open, from a thread that is no core.
    #[cfg(not(crossbeam_loom))]
    pub fn replace_guards(&self, open: &Arc<Holding>, guards: Guards) {
        if let Some(mut claim) = super::owner::claim_waiting(&open.owner) {
            claim.guards.remove(open);
            self.keep_guards(&mut claim, open, guards);
        }
    }
}
