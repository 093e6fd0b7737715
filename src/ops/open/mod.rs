//! OPEN, OPEN_CONFIRM, OPEN_DOWNGRADE and CLOSE.

mod claim;
mod grant;
mod opener;
mod target;

use std::sync::Arc;

use self::opener::Opener;
use super::context::Compound;
use super::sequence::{conclude, in_sequence, request};
use crate::proto::{
    CloseArgs, CreateHow, OpenArgs, OpenClaim, OpenConfirmArgs, OpenDowngradeArgs, StateId, Status,
};
use crate::state::{Holding, OwnerClaim, OwnerKind, Share, Turn};

/// In OPEN: after the code, the seqid, and the access and deny modes.
const CLIENTID_AT: usize = 16;

/// RFC 7530 §16.16.
pub(super) async fn open(cx: &mut Compound<'_>, args: &OpenArgs<'_>) -> Result<(), Status> {
    let is_pseudo = cx.current()?.is_pseudo();
    let is_new = matches!(args.create, Some(CreateHow::ExclusiveWith(_)))
        || matches!(
            args.claim,
            OpenClaim::Handle
                | OpenClaim::DelegateCurrentHandle(_)
                | OpenClaim::DelegatePreviousHandle
        );
    if is_new && cx.minor_version == 0 {
        return Err(Status::BadXdr);
    }
    let mut claim = cx.table().claim_opener(args.owner, cx.in_session.is_some(), cx.now).await?;
    if cx.in_session.is_some() {
        let mut opener = Opener::InSession(claim.gate().clone(), args.owner);
        drop(claim);
        let outcome = claim::open_file(cx, &mut opener, args).await;
        conclude(cx, opener.owner());
        return outcome;
    }
    let request = request(cx, args.seqid, Some(CLIENTID_AT));
    // Until the owner is confirmed, a new OPEN takes the place of the one before. §16.18.5 says so
    // of one out of sequence; after one in sequence the client would never close the first either.
    if !claim.gate().is_confirmed() && !matches!(claim.sequence.turn(request), Turn::Replay(_)) {
        cx.table().drop_holdings(&mut claim);
        claim.sequence = Default::default();
    }
    let open = async |cx: &mut Compound<'_>, claim: &mut OwnerClaim| {
        claim::open_file(cx, &mut Opener::Claimed(claim), args).await
    };
    let outcome = in_sequence(cx, &mut claim, request, open).await;
    // Any flavor gets this far there, so it must leave nothing on another's account.
    if is_pseudo && !claim.gate().is_confirmed() && !cx.table().has_holdings(&mut claim) {
        cx.table().retire_owner(claim);
    }
    outcome
}

/// Runs `change` in its owner's sequence on the open that `stateid` names, if that owner is
/// `confirmed` or not, as given (RFC 7530 §16.18.5).
async fn change_open(
    cx: &mut Compound<'_>,
    (stateid, seqid): (StateId, u32),
    confirmed: bool,
    change: impl FnOnce(&mut OwnerClaim, &Arc<Holding>) -> Result<StateId, Status>,
) -> Result<(), Status> {
    let file = cx.current()?;
    let (open, mut claim) = cx.claim_holding(stateid, OwnerKind::Open).await?;
    in_sequence(cx, &mut claim, request(cx, seqid, None), async |cx, claim| {
        if claim.gate().is_confirmed() != confirmed {
            return Err(Status::BadStateId);
        }
        open.check(file.file_ref(), stateid)?;
        cx.table().check_not_moved(open.client())?;
        change(claim, &open).map(|stateid| cx.put(&stateid))
    })
    .await
}

/// RFC 7530 §16.18.
pub(super) async fn confirm(cx: &mut Compound<'_>, args: &OpenConfirmArgs) -> Result<(), Status> {
    let table = cx.table();
    change_open(cx, (args.stateid, args.seqid), false, |claim, open| {
        Ok(table.confirm_open(claim, open))
    })
    .await
}

/// RFC 7530 §16.19.
pub(super) async fn downgrade(
    cx: &mut Compound<'_>,
    args: &OpenDowngradeArgs,
) -> Result<(), Status> {
    let table = cx.table();
    change_open(cx, (args.stateid, args.seqid), true, |claim, open| {
        table.downgrade(claim, open, Share::new(args.access, args.deny)?)
    })
    .await
}

/// RFC 7530 §16.2. It does not touch the file, so it works on one that was removed.
pub(super) async fn close(cx: &mut Compound<'_>, args: &CloseArgs) -> Result<(), Status> {
    let table = cx.table();
    change_open(cx, (args.stateid, args.seqid), true, |claim, open| Ok(table.close(claim, open)))
        .await?;
    super::lock::notify_waiters(cx);
    Ok(())
}
