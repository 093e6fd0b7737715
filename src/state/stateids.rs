//! Stateids as a session sees them: only its client's, and some that were revoked (RFC 5661 §8.2.4,
//! §18.38 and §18.48).

use std::sync::Arc;

use super::holding::Kind;
use super::sync::atomic::Ordering::{AcqRel, Acquire};
use super::{Holding, Millis, OwnerKind, Session, Table, Volume};
use crate::proto::{StateId, Status};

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

    /// The status for a stateid that stands for nothing of this client's.
    pub(super) fn status_of_unknown(&self, stateid: StateId) -> Status {
        match self.siblings().revoked.read(|all| all.contains_key(&stateid.other)) {
            Some(true) => Status::DelegRevoked,
            _ => Status::BadStateId,
        }
    }
}

impl Table {
    pub fn test_stateid(
        &self,
        session: &Session,
        stateid: StateId,
        now: Millis,
    ) -> Result<(), Status> {
        self.with_holding(Some(session), stateid, now, |held| held.check(held.file(), stateid))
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
        match self.with_holding(Some(session), stateid, now, is_lock) {
            Err(Status::DelegRevoked) => {
                session
                    .siblings()
                    .revoked
                    .update::<(), ()>(|all| Ok((Some(all.remove(&stateid.other)), ())));
                return Ok(());
            }
            is_lock => is_lock?.then_some(()).ok_or(Status::LocksHeld)?,
        }
        let (lock_state, mut claim) =
            self.claim_holding(Some(session), stateid, OwnerKind::Lock, now).await?;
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
