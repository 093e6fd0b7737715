//! Stateids as a session sees them: only its client's, and some that were revoked (RFC 5661 §8.2.4,
//! §18.38 and §18.48).

use std::sync::Arc;

use super::holding::Kind;
use super::sync::atomic::Ordering::{AcqRel, Acquire};
use super::{Holding, Millis, OwnerKind, Session, Table, Volume};
use crate::proto::{StateId, Status};

/// Any more of one client's are just unknown.
const MAX_REVOKED: usize = 1024;

impl Session {
    /// RFC 5661 §18.51.3: what is no reclaim has to wait for this.
    pub fn check_reclaims_are_over(&self) -> Result<(), Status> {
        self.siblings().has_reclaimed.load(Acquire).then_some(()).ok_or(Status::Grace)
    }

    /// RECLAIM_COMPLETE for all file systems, each of which is also to get [`Self::leave_grace`].
    pub fn end_reclaims(&self) -> Result<(), Status> {
        if self.siblings().has_reclaimed.swap(true, AcqRel) {
            Err(Status::CompleteAlready)
        } else {
            Ok(())
        }
    }

    pub fn leave_grace(&self, volume: &Volume) {
        volume.note_reclaimed(&self.client);
    }
}

impl Table {
    pub(super) fn note_revoked(&self, held: &Holding) {
        let (Some(sessions), other) = (&held.owner.client.sessions, self.stateid_of(held).other)
        else {
            return;
        };
        sessions.revoked.update(|all| {
            (all.size() < MAX_REVOKED).then(|| (Some(all.insert(other)), ())).ok_or(())
        });
    }

    pub(super) fn with_own<R>(
        &self,
        session: &Session,
        stateid: StateId,
        now: Millis,
        read: impl FnOnce(&Arc<Holding>) -> Result<R, Status>,
    ) -> Result<R, Status> {
        let is_own = |held: &Holding| held.client() == session.client() && !held.is_closed();
        match self.with_holding(stateid, now, |held| Ok(is_own(held).then(|| read(held)))) {
            Ok(Some(outcome)) => outcome,
            _ if session.siblings().revoked.read(|all| all.contains(&stateid.other))
                == Some(true) =>
            {
                Err(Status::DelegRevoked)
            }
            _ => Err(Status::BadStateId),
        }
    }

    /// Checks that it is of the session's client. All else is left to the operation.
    pub fn check_own(
        &self,
        session: &Session,
        stateid: StateId,
        now: Millis,
    ) -> Result<(), Status> {
        self.with_own(session, stateid, now, |_| Ok(()))
    }

    pub fn test_stateid(
        &self,
        session: &Session,
        stateid: StateId,
        now: Millis,
    ) -> Result<(), Status> {
        self.with_own(session, stateid, now, |held| held.check(held.file(), stateid))
    }

    pub async fn free_stateid(
        &self,
        session: &Session,
        stateid: StateId,
        now: Millis,
    ) -> Result<(), Status> {
        let is_lock = |held: &Arc<Holding>| {
            held.check(held.file(), stateid).map(|()| matches!(held.kind, Kind::Lock { .. }))
        };
        match self.with_own(session, stateid, now, is_lock) {
            Err(Status::DelegRevoked) => {
                session
                    .siblings()
                    .revoked
                    .update::<(), ()>(|all| Ok((Some(all.remove(&stateid.other)), ())));
                return Ok(());
            }
            is_lock => is_lock?.then_some(()).ok_or(Status::LocksHeld)?,
        }
        let (lock_state, mut claim) = self.claim_holding(stateid, OwnerKind::Lock, now).await?;
        if lock_state.volume.is_frozen() {
            return Err(Status::Delay);
        } else if lock_state.has_locks() {
            return Err(Status::LocksHeld);
        }
        self.drop_holding(&mut claim, &lock_state);
        if !self.has_holdings(&mut claim) {
            self.retire_owner(claim);
        }
        Ok(())
    }
}
