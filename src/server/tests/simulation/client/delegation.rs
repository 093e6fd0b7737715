//! A client's delegation, what it grants to itself under it, and how it answers callbacks.

use super::super::belief::{Belief, Grant};
use super::super::disk::FILE_BYTES;
use super::identity::Identity;
use super::{Client, LEASE_MILLIS, USERS};
use crate::callback::HolderView;
use crate::proto::{ClientId, StateId, share};
use crate::state::RecallOutcome;

/// What one user has that no server knows of.
#[derive(Clone, Copy, Default)]
pub struct LocalState {
    /// Linux sets this with any open that the delegation covers. It then grants the user every
    /// lock by itself, of either type, until the delegation goes.
    pub is_delegated: bool,
    pub access: u32,
    pub lock: Option<Grant>,
}

pub struct Delegated {
    /// `None` until it is reclaimed.
    pub id: Option<StateId>,
    pub belief: Belief,
    /// The change attribute that came with it. Linux keeps it through a reclaim.
    pub change: u64,
    pub is_returning: bool,
    pub users: [LocalState; USERS],
}

impl Delegated {
    pub fn writes(&self) -> bool {
        self.belief.grant == Grant::Delegation { writes: true }
    }

    pub fn covers(&self, access: u32) -> bool {
        self.writes() || access == share::READ
    }

    /// They are as sound as the delegation.
    pub fn local_beliefs(&self) -> impl Iterator<Item = Belief> {
        let grants = |user: &LocalState| {
            let open = Grant::Open { access: user.access, deny: share::NONE };
            (user.access != 0).then_some(open).into_iter().chain(user.lock)
        };
        self.users.iter().flat_map(grants).map(|grant| Belief { grant, ..self.belief })
    }
}

impl Client {
    /// The server's clock runs whether or not the recall arrives. It may overtake its grant.
    pub fn note_recall(&mut self, stateid: StateId, now: u64, arrives: bool) -> RecallOutcome {
        self.revocable.entry(stateid.other).or_insert(now + LEASE_MILLIS);
        self.heed_recall();
        let is_named = |held: &&mut Delegated| held.id.is_some_and(|id| id.other == stateid.other);
        match self.delegation.as_mut().filter(is_named) {
            _ if !arrives => RecallOutcome::Failed,
            None => RecallOutcome::Disowned,
            Some(held) => {
                held.is_returning = true;
                RecallOutcome::Acknowledged
            }
        }
    }

    pub(super) fn heed_recall(&mut self) {
        let Some(held) = &mut self.delegation else { return };
        if let Some(&revocable) = held.id.and_then(|id| self.revocable.get(&id.other)) {
            held.belief.until = held.belief.until.min(revocable);
        }
    }

    /// Whether it has a write delegation of `file`, and a write that is not stable yet.
    pub fn has_cached_write(&self, file: usize) -> bool {
        self.file == file
            && self.writer.is_some()
            && self.delegation.as_ref().is_some_and(Delegated::writes)
    }

    /// Its answer to a CB_GETATTR of its file. Linux gives the change attribute of the grant, plus
    /// one while it has writes that are not stable.
    pub fn view(&self) -> Option<(ClientId, HolderView)> {
        let held = self.delegation.as_ref().filter(|held| held.writes())?;
        let Identity::Confirmed(client, _) = self.identity else { return None };
        let change = held.change + u64::from(self.writer.is_some());
        Some((client, HolderView { change, size: FILE_BYTES as u64 }))
    }
}
