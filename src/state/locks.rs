//! Taking, testing and releasing byte-range locks (RFC 7530 §16.10 to §16.12, and §16.37).

use std::sync::Arc;

use super::budget::LOCK_BYTES;
use super::file::{FileState, STEP_REMOVALS};
use super::holding::Kind;
use super::owner::{OwnerId, claim_listed};
use super::ranges::Holder;
use super::sync::atomic::Ordering::Relaxed;
use super::{
    Access, Actor, FileRef, Holding, LockMode, Millis, OwnerClaim, OwnerKind, Range, Table,
};
use crate::proto::{LockDenied, LockType, OwnerName, StateId, Status};
use crate::xdr::Bounded;

/// The most locks that one change can add: a new one, and the far half of one that it splits.
const MAX_GROWTH: usize = 2;

#[derive(Clone, Copy, Debug)]
pub(crate) struct LockRequest {
    pub range: Range,
    pub mode: LockMode,
}

/// Somebody else's lock.
pub(crate) struct Conflict {
    lock_state: Arc<Holding>,
    lock: LockRequest,
}

impl Conflict {
    pub fn denial(&self) -> LockDenied<'_> {
        let owner = &self.lock_state.owner;
        LockDenied {
            offset: self.lock.range.offset(),
            length: self.lock.range.length(),
            lock_type: match self.lock.mode {
                LockMode::Shared => LockType::Read,
                LockMode::Exclusive => LockType::Write,
            },
            owner: OwnerName { client: owner.client.id, name: Bounded(&owner.name) },
        }
    }
}

pub(crate) enum LockError {
    Denied(Conflict),
    Failed(Status),
}

impl From<Status> for LockError {
    fn from(status: Status) -> Self {
        Self::Failed(status)
    }
}

impl PartialEq<Status> for LockError {
    fn eq(&self, other: &Status) -> bool {
        matches!(self, Self::Failed(status) if status == other)
    }
}

pub(super) fn find_conflict(
    file: &FileState,
    request: LockRequest,
    asker: Option<OwnerId>,
) -> Option<Conflict> {
    let lock = file.locks.conflict(request.range, request.mode, asker)?;
    let lock_state = file.lock_states[&lock.holder].clone();
    Some(Conflict { lock_state, lock: LockRequest { range: lock.range, mode: lock.mode } })
}

impl Table {
    /// The claimed lock-owner's first lock under `open`, whose owner the caller has claimed too.
    pub fn first_lock(
        &self,
        actor: Actor,
        claim: &mut OwnerClaim,
        open: &Arc<Holding>,
        request: LockRequest,
    ) -> Result<StateId, LockError> {
        if !Arc::ptr_eq(&claim.gate().client, &open.owner.client) {
            return Err(Status::BadStateId.into());
        }
        // RFC 5661 §18.10.3 has no error for a lock-owner that is not new after all.
        if claim.gate().has_sessions() {
            let holder = Holder { open_owner: open.owner.id, lock_owner: claim.gate().id };
            let known =
                open.volume.files.read(&open.object, |file| file.lock_states.get(&holder).cloned());
            if let Some(lock_state) = known.flatten() {
                return self.lock(claim, &lock_state, request, actor.now);
            }
        }
        let place = (&*open.volume, open.object.clone());
        let lock_state =
            self.add_holding(actor, claim, place, Kind::Lock { open: open.clone() })?;
        let locked = self.take_lock(&lock_state, request, actor.now, |file| {
            let holder = lock_state.holder().ok_or(Status::ServerFault)?;
            if !file.contains(open) {
                return Err(Status::Expired);
            }
            // §16.10.5: the lock-owner has a stateid here already, and must use it.
            if file.lock_states.contains_key(&holder) {
                return Err(Status::BadSeqid);
            }
            file.lock_states.insert_mut(holder, lock_state.clone());
            Ok(())
        });
        locked.inspect_err(|_| self.withdraw_holding(claim, &lock_state))
    }

    pub fn lock(
        &self,
        _: &mut OwnerClaim,
        lock_state: &Holding,
        request: LockRequest,
        now: Millis,
    ) -> Result<StateId, LockError> {
        self.take_lock(lock_state, request, now, |_| Ok(()))
    }

    fn take_lock(
        &self,
        lock_state: &Holding,
        request: LockRequest,
        now: Millis,
        prepare: impl Fn(&mut FileState) -> Result<(), Status>,
    ) -> Result<StateId, LockError> {
        let access = if request.mode == LockMode::Shared { Access::Read } else { Access::Write };
        if !lock_state.modes().shares().total().allows(access) {
            // A CLOSE may have come since the stateid was checked.
            return Err(
                if lock_state.is_closed() { Status::BadStateId } else { Status::OpenMode }.into()
            );
        }
        loop {
            let changed = self.set_locks(lock_state, request.range, Some(request.mode), |file| {
                prepare(file)?;
                find_conflict(file, request, Some(lock_state.owner.id))
                    .map_or(Ok(()), |conflict| Err(LockError::Denied(conflict)))
            });
            match changed {
                Err(LockError::Denied(conflict)) if self.displace(&conflict.lock_state, now)? => {}
                outcome => return outcome,
            }
        }
    }

    pub fn unlock(
        &self,
        _: &mut OwnerClaim,
        lock_state: &Holding,
        range: Range,
    ) -> Result<StateId, Status> {
        self.set_locks(lock_state, range, None, |_| Ok(()))
    }

    /// Runs `prepare` and changes the locks, in one atomic step.
    fn set_locks<E: From<Status>>(
        &self,
        lock_state: &Holding,
        range: Range,
        mode: Option<LockMode>,
        prepare: impl Fn(&mut FileState) -> Result<(), E>,
    ) -> Result<StateId, E> {
        let holder = lock_state.holder().ok_or(Status::BadStateId)?;
        let account = &lock_state.owner.client.account;
        let room = self.budget.check_room(account);
        loop {
            // Charged ahead, since a CLOSE on another core may refund the new locks at once.
            self.budget.charge(account, MAX_GROWTH * LOCK_BYTES);
            let step = lock_state.volume.files.update::<_, E>(&lock_state.object, |file| {
                prepare(file)?;
                if !file.contains(lock_state) {
                    return Err(Status::BadStateId.into());
                }
                let before = file.locks.len();
                // An unlock may take effect bit by bit. A lock may not.
                let done = mode.is_some() || file.locks.shed(holder, range, &mut { STEP_REMOVALS });
                if done {
                    file.locks.set(holder, range, mode);
                }
                if file.locks.len() > before {
                    room?;
                }
                Ok((done, before + MAX_GROWTH - file.locks.len()))
            });
            let unused = step.as_ref().map_or(MAX_GROWTH, |(_, unused)| *unused);
            self.budget.refund(account, unused * LOCK_BYTES);
            lock_state.owner.client.lock_count.fetch_add(MAX_GROWTH.wrapping_sub(unused), Relaxed);
            if step?.0 {
                return Ok(self.advance(lock_state));
            }
        }
    }

    /// LOCKT.
    pub fn test_lock(
        &self,
        file: FileRef<'_>,
        owner: OwnerName<'_>,
        request: LockRequest,
        now: Millis,
    ) -> Result<(), LockError> {
        let client = self.live_client(owner.client, now)?;
        self.check_not_moved(client.id)?;
        file.volume.check_grace_is_over()?;
        let asker = client.owner(OwnerKind::Lock, owner.name.0).map(|owner| owner.id);
        let find = |file: &FileState| find_conflict(file, request, asker);
        while let Some(conflict) = file.volume.files.read(file.object, find).flatten() {
            if !self.displace(&conflict.lock_state, now)? {
                return Err(LockError::Denied(conflict));
            }
        }
        Ok(())
    }

    /// RELEASE_LOCKOWNER.
    pub async fn release_lock_owner(&self, name: OwnerName<'_>, now: Millis) -> Result<(), Status> {
        let client = self.live_client(name.client, now)?;
        self.check_not_moved(client.id)?;
        let Some(owner) = client.owner(OwnerKind::Lock, name.name.0) else { return Ok(()) };
        let Some(claim) = claim_listed(&owner, now).await else { return Ok(()) };
        let lock_states = || claim.holdings.iter().filter_map(|&id| self.holdings.get(id));
        // RFC 7931 §8.3.
        if lock_states().any(|lock_state| lock_state.volume.is_frozen()) {
            return Err(Status::Delay);
        }
        if lock_states().any(|lock_state| lock_state.has_locks()) {
            return Err(Status::LocksHeld);
        }
        self.retire_owner(claim);
        Ok(())
    }
}
