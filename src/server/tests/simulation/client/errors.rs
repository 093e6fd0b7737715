//! What a client does when a call fails. An error that it has no right to get ends the run, and so
//! does the loss of anything that it may still rely on.

use super::super::belief::{Belief, Standing};
use super::delegation::LocalState;
use super::identity::Identity;
use super::intent::{Action, Intent, LockReason, Via};
use super::{Client, OWNER, USERS};
use crate::proto::{LockDenied, Stability, Status};
use crate::xdr::Decoder;

#[derive(Clone, Copy)]
pub enum Loss<'a> {
    /// With the present time, and what has shown the loss.
    MustBeLate(u64, &'a str),
    /// The protocol lets it happen at any time.
    Allowed,
}

impl Client {
    pub(super) fn fail(&mut self, intent: Intent, status: Status, result: Decoder<'_>, now: u64) {
        use Action::*;
        use Status::*;
        let (user, action) = (intent.user, intent.action);
        let cause = format!("{status} for {intent:?}");
        let late = Loss::MustBeLate(now, &cause);
        let refusal = if status == NoGrace && self.may_lack_record { Loss::Allowed } else { late };
        self.intent = None;
        match (status, action) {
            (Moved | StaleClientId, _) | (Expired, Open(..) | Reclaim(_)) => {
                self.server ^= usize::from(status == Moved);
                self.intent = Some(intent);
                self.lose_identity();
            }
            (Status::Io, Commit(_)) => self.intent = self.flush(Stability::Unstable),
            (Delay, Open(..)) if self.delegation.as_ref().is_none_or(|held| !held.is_returning) => {
                self.intent = Some(intent)
            }
            (Delay | Status::Io, Confirm(_) | Unlock | Close | GiveBack(_) | Commit(_)) => {
                self.intent = Some(intent)
            }
            // It may have to return its delegation first. What it must do comes up again.
            (Delay | Status::Io, _) | (Exist, Link) | (NoEnt, Unlink) => {}
            (Grace, _) => self.has_met_grace = true,
            (CompleteAlready, EndReclaims) => self.is_reclaiming[self.server] = false,
            (ShareDenied, Open(..)) => self.count("share denied"),
            (Denied, Lock(_, LockReason::New)) => self.count("lock denied"),
            (Status::Access, Open(..)) if user != OWNER => self.count("access denied"),
            // After a restart only the mode tells the server who may have had the file open.
            (Status::Access, Reclaim(_)) if user != OWNER => {
                self.delegation
                    .iter_mut()
                    .for_each(|held| held.users[user] = LocalState::default());
                self.lose_open(user, Loss::Allowed);
            }
            (Denied, Lock(_, LockReason::Claim)) => {
                // A lock of its own may be left from a call whose outcome it never learnt.
                let holder = result.clone().get::<LockDenied<'_>>().unwrap().owner.name.0[0];
                let held = self.delegation.as_mut().unwrap();
                held.users[user].lock = None;
                let lost = (usize::from(holder) != self.index).then_some(held.belief);
                self.check_loss(lost, late);
            }
            // It was revoked, or returned by the same call before.
            (BadStateId | DelegRevoked | StaleStateId | Expired, GiveBack(_)) => {}
            // One delegation that was revoked bars the reclaim of any.
            (ReclaimBad, Reclaim(_))
                if self.delegation.is_some()
                    && self.revocable.values().any(|&since| since <= now) =>
            {
                self.lose_delegation(Loss::Allowed)
            }
            (NoGrace | ReclaimBad | ReclaimConflict, Reclaim(_)) => {
                self.lose_open(user, refusal);
                self.users[user].forget_ids();
                if self.delegation.as_ref().is_some_and(|held| held.id.is_none()) {
                    self.lose_delegation(refusal);
                }
            }
            (NoGrace | ReclaimBad | ReclaimConflict, Lock(_, LockReason::Reclaim)) => {
                let lost = self.users[user].lock.take();
                self.check_loss(lost, late);
            }
            // A late copy of an earlier OPEN may have taken an owner that had nothing.
            (BadSeqid, Open(..) | Claim(_) | Confirm(_)) => {
                self.lose_open(user, late);
                self.users[user].forget_ids();
            }
            (StaleStateId | BadStateId | Expired | DelegRevoked, _) if action.via().is_some() => {
                self.lose_stateid(intent, status, now, late)
            }
            _ => panic!("client {} got {cause}", self.index),
        }
    }

    fn lose_stateid(&mut self, intent: Intent, status: Status, now: u64, late: Loss<'_>) {
        // With sessions, only a new clientid tells of a restart.
        let is_stale = status == Status::StaleStateId
            || (status == Status::BadStateId && self.is_new[self.server]);
        let is_delegation = intent.action.via() == Some(Via::Delegation);
        let belief = match is_delegation {
            true => self.delegation.as_ref().map(|held| held.belief),
            false => self.users[intent.user].open,
        };
        // Neither of these shows that its other stateids are stale too.
        let is_alone = belief.is_some_and(|it| {
            it.standing == Standing::Doubtful || (is_delegation && it.until <= now)
        });
        if is_stale && !is_alone {
            self.users.iter_mut().for_each(|user| user.forget_ids());
            self.delegation
                .iter_mut()
                .for_each(|held| (held.id, held.is_returning) = (None, false));
            return self.lose_identity();
        }
        let loss = if is_stale { Loss::Allowed } else { late };
        if is_delegation {
            self.lose_delegation(loss);
        } else {
            self.lose_open(intent.user, loss);
            self.users[intent.user].forget_ids();
        }
        if status == Status::Expired {
            self.lose_identity();
        }
    }

    /// It has to say who it is again. A server cannot know that its last reclaims were not
    /// complete, so it gives up the rest (RFC 7530 §9.6.3.4).
    pub(super) fn lose_identity(&mut self) {
        self.identity = Identity::None;
        self.intent.take_if(|intent| intent.action == Action::EndReclaims);
        let is_doubtful = |belief: &Belief| belief.standing == Standing::Doubtful;
        self.delegation.take_if(|held| held.id.is_none() && is_doubtful(&held.belief));
        for index in 0..USERS {
            let user = &mut self.users[index];
            user.lock.take_if(|lock| user.lock_id.is_none() && is_doubtful(lock));
            if user.open_id.is_none() && user.open.as_ref().is_some_and(is_doubtful) {
                user.forget_ids();
                self.lose_open(index, Loss::Allowed);
                self.intent.take_if(|intent| intent.user == index);
            }
        }
        for belief in self.beliefs().filter(|belief| belief.standing == Standing::Checked) {
            belief.standing = Standing::Unchecked;
        }
    }

    pub(super) fn lose_open(&mut self, user: usize, loss: Loss<'_>) {
        let lost = [self.users[user].open.take(), self.users[user].lock.take()];
        self.users[user].lock_id = None;
        self.users[user].locker.renew();
        if let Some(held) = self.delegation.as_mut().filter(|_| lost[0].is_some()) {
            held.users[user].lock = None;
        }
        self.check_loss(lost.into_iter().flatten(), loss);
    }

    /// All that it has granted to itself goes with it.
    pub(super) fn lose_delegation(&mut self, loss: Loss<'_>) {
        let lost = self.delegation.take().map(|held| held.belief);
        self.check_loss(lost, loss);
    }

    fn check_loss(&mut self, lost: impl IntoIterator<Item = Belief>, loss: Loss<'_>) {
        for belief in lost {
            if let Loss::MustBeLate(now, cause) = loss {
                let index = self.index;
                assert!(belief.until <= now, "client {index} lost {belief:?} at {now}: {cause}");
            }
            self.count("lost state");
        }
    }
}
