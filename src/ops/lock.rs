//! LOCK, LOCKT and LOCKU. Locks are advisory.

use super::context::Compound;
use super::delegations::HOLD;
use super::sequence::{in_sequence, request};
use crate::proto::{
    LockArgs, LockTestArgs, LockType, Locker, NewLocker, StateId, Status, UnlockArgs,
};
use crate::state::{
    Access, Actor, Intruder, LockError, LockMode, LockRequest, OwnerClaim, OwnerKind, Range,
    Reclaim, Session, Turn,
};

/// In a first LOCK: after the code, the lock's 28 bytes, a stateid and two seqids.
const CLIENTID_AT: usize = 56;

/// RFC 7530 §16.10.
pub(super) async fn lock(cx: &mut Compound<'_>, args: &LockArgs<'_>) -> Result<(), Status> {
    let (table, file) = (cx.table(), cx.current()?);
    let locker = match &args.locker {
        Locker::New(locker) => return first_lock(cx, args, locker).await,
        Locker::Existing(locker) => locker,
    };
    let (lock_state, mut claim) = cx.claim_holding(locker.stateid, OwnerKind::Lock).await?;
    in_sequence(cx, &mut claim, request(cx, locker.seqid, None), async |cx, claim| {
        lock_state.check(file.file_ref(), locker.stateid)?;
        let (wanted, _reclaim) = wanted(cx, claim, args)?;
        let locked = cx.patiently(HOLD, |now| table.lock(claim, &lock_state, wanted, now)).await;
        put_outcome(cx, claim, args, locked)
    })
    .await
}

/// A lock-owner's first LOCK under an open. It takes a seqid of each of the two owners.
async fn first_lock(
    cx: &mut Compound<'_>,
    args: &LockArgs<'_>,
    locker: &NewLocker<'_>,
) -> Result<(), Status> {
    let (table, file) = (cx.table(), cx.current()?);
    cx.check_version_of(locker.owner.client)?;
    // A clientid from before a restart is reported ahead of the stateid that goes with it.
    if table.check_client(locker.owner.client, cx.now) == Err(Status::StaleClientId) {
        return Err(Status::StaleClientId);
    }
    let (open, mut claim) = cx.claim_holding(locker.open_stateid, OwnerKind::Open).await?;
    in_sequence(
        cx,
        &mut claim,
        request(cx, locker.open_seqid, Some(CLIENTID_AT)),
        async |cx, open_claim| {
            if !open_claim.gate().is_confirmed() {
                return Err(Status::BadStateId);
            }
            let mut claim = table.claim_owner(OwnerKind::Lock, locker.owner, cx.now).await?;
            let request = request(cx, locker.lock_seqid, Some(CLIENTID_AT));
            // §9.1.10: one that holds nothing might have been forgotten, so it may start anywhere.
            if cx.in_session.is_none() && !table.has_holdings(&mut claim) {
                claim.sequence = Default::default();
            }
            if claim.sequence.turn(request) != Turn::Next {
                return Err(Status::BadSeqid);
            }
            in_sequence(cx, &mut claim, request, async |cx, claim| {
                open.check(file.file_ref(), locker.open_stateid)?;
                let (wanted, _reclaim) = wanted(cx, claim, args)?;
                let attempt =
                    |now| table.first_lock(Actor { now, ..cx.actor() }, claim, &open, wanted);
                let locked = cx.patiently(HOLD, attempt).await;
                put_outcome(cx, claim, args, locked)
            })
            .await
        },
    )
    .await
}

fn wanted<'c>(
    cx: &Compound<'c>,
    claim: &OwnerClaim,
    args: &LockArgs<'_>,
) -> Result<(LockRequest, Option<Reclaim<'c>>), Status> {
    let (range, volume) = (Range::new(args.offset, args.length)?, &cx.current()?.export.volume);
    cx.table().check_not_moved(claim.gate().client())?;
    let reclaim = match args.reclaim {
        true => Some(volume.begin_reclaim(claim.gate(), false, cx.now)?),
        false => {
            cx.session().map_or(Ok(()), Session::check_reclaims_are_over)?;
            volume.check_grace_is_over().map(|()| None)?
        }
    };
    Ok((LockRequest { range, mode: args.lock_type.into() }, reclaim))
}

fn put_outcome(
    cx: &mut Compound<'_>,
    claim: &OwnerClaim,
    args: &LockArgs<'_>,
    locked: Result<StateId, LockError>,
) -> Result<(), Status> {
    let would_wait = matches!(args.lock_type, LockType::ReadBlocking | LockType::WriteBlocking);
    if would_wait && cx.in_session.is_some() && matches!(locked, Err(LockError::Denied(_))) {
        let request = LockRequest {
            range: Range::new(args.offset, args.length)?,
            mode: args.lock_type.into(),
        };
        cx.table().wait_for_lock(claim, cx.current()?.handle().as_bytes(), request, cx.now);
    }
    // A shared lock may also have taken the place of an exclusive one.
    notify_waiters(cx);
    locked.map(|stateid| cx.put(&stateid)).map_err(|error| match error {
        LockError::Denied(_) if args.reclaim => Status::ReclaimConflict,
        error => refuse(cx, error),
    })
}

/// Tells those who could now have their lock on the current file (RFC 5661 §20.11).
#[inline]
pub(super) fn notify_waiters(cx: &Compound<'_>) {
    if let Some(file) = cx.current.as_ref().filter(|_| cx.table().has_waiters()) {
        let ready = cx.table().take_ready_waiters(file.file_ref(), file.handle().as_bytes());
        ready.into_iter().for_each(|waiter| cx.shared().post.notify(waiter));
    }
}

fn refuse(cx: &mut Compound<'_>, error: LockError) -> Status {
    match error {
        LockError::Failed(status) => status,
        LockError::Denied(conflict) => {
            cx.put(&conflict.denial());
            Status::Denied
        }
    }
}

/// RFC 7530 §16.11.
pub(super) async fn test(cx: &mut Compound<'_>, args: &LockTestArgs<'_>) -> Result<(), Status> {
    let file = cx.current_file()?;
    // §4.2.2: the table would not notice that the file is gone.
    cx.storage(&file).attributes(&file.id).await?;
    let request =
        LockRequest { range: Range::new(args.offset, args.length)?, mode: args.lock_type.into() };
    cx.check_version_of(args.owner.client)?;
    cx.table().check_client(args.owner.client, cx.now)?;
    // §10.4.2: the holder of a write delegation may have locks that the server does not know. Linux
    // has shared ones under a read delegation too.
    let access = if request.mode == LockMode::Exclusive { Access::Write } else { Access::Read };
    let tester = Intruder::without_open(cx.actor(), Some(args.owner.client), access);
    let _intrusion = cx.intrude(&file, tester).await?;
    let test = |now| cx.table().test_lock(file.file_ref(), args.owner, request, now);
    cx.patiently(HOLD, test).await.map_err(|error| refuse(cx, error))
}

/// RFC 7530 §16.12.
pub(super) async fn unlock(cx: &mut Compound<'_>, args: &UnlockArgs) -> Result<(), Status> {
    let (table, file) = (cx.table(), cx.current()?);
    let (lock_state, mut claim) = cx.claim_holding(args.stateid, OwnerKind::Lock).await?;
    in_sequence(cx, &mut claim, request(cx, args.seqid, None), async |cx, claim| {
        lock_state.check(file.file_ref(), args.stateid)?;
        table.check_not_moved(lock_state.client())?;
        table
            .unlock(claim, &lock_state, Range::new(args.offset, args.length)?)
            .map(|stateid| cx.put(&stateid))
            .inspect(|()| notify_waiters(cx))
    })
    .await
}
