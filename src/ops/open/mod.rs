//! OPEN, OPEN_CONFIRM, OPEN_DOWNGRADE and CLOSE.

mod target;

use std::sync::Arc;

use super::context::Compound;
use super::sequence::{in_sequence, request};
use crate::backend::Rights;
use crate::proto::{
    CloseArgs, Delegation, OpenArgs, OpenClaim, OpenConfirmArgs, OpenDowngradeArgs, OpenOk,
    StateId, Status, open_flag,
};
use crate::state::{Access, Holding, OwnerClaim, OwnerKind, Share, Turn};

/// RFC 7530 §16.16.
pub(super) async fn open(cx: &mut Compound<'_>, args: &OpenArgs<'_>) -> Result<(), Status> {
    cx.current()?;
    let mut claim = cx.table().claim_owner(OwnerKind::Open, args.owner, cx.now).await?;
    let request = request(cx, args.seqid);
    // Until the owner is confirmed, a new OPEN takes the place of the one before. §16.18.5 says so
    // of one out of sequence; after one in sequence the client would never close the first either.
    if !claim.gate().is_confirmed() && !matches!(claim.sequence.turn(request), Turn::Replay(_)) {
        cx.table().drop_holdings(&mut claim);
        claim.sequence = Default::default();
    }
    in_sequence(cx, &mut claim, request, async |cx, claim| open_file(cx, claim, args).await).await
}

async fn open_file(
    cx: &mut Compound<'_>,
    claim: &mut OwnerClaim,
    args: &OpenArgs<'_>,
) -> Result<(), Status> {
    let share = Share::new(args.access, args.deny)?;
    let name = match args.claim {
        OpenClaim::Null(name) => name,
        // No state outlives the server, so there is no grace period to reclaim it in.
        OpenClaim::Previous(_) => return Err(Status::NoGrace),
        OpenClaim::DelegateCurrent(_) => return Err(Status::BadStateId),
        OpenClaim::DelegatePrevious(_) => return Err(Status::NotSupp),
    };
    let (table, dir) = (cx.table(), cx.current_dir()?);
    let storage = cx.storage(&dir);
    table.check_room(claim)?;
    let target = target::find(storage, &dir, name, args.create).await?;
    let file = &target.file;
    if target.truncate && !share.allows(Access::Write) {
        return Err(Status::Inval);
    }
    // Whoever makes a file may use it, whatever mode they give it.
    if !target.created {
        let mut needed = if share.allows(Access::Read) { Rights::READ } else { Rights::empty() };
        if share.allows(Access::Write) {
            file.export.check_writable()?;
            needed |= Rights::WRITE;
        }
        storage.require(&file.id, needed).await?;
    }
    let reservation = table.reserve(cx.actor(), claim, file.file_ref(), share)?;
    if target.truncate {
        let truncate = async {
            storage.set_size(&file.id, 0).await?;
            storage.settle(&file.id).await
        };
        if let Err(status) = truncate.await {
            table.cancel_open(claim, reservation);
            return Err(status);
        }
    }
    cx.put(&OpenOk {
        stateid: table.finish_open(cx.actor(), reservation, storage.uid()),
        dir: target.dir_change,
        flags: open_flag::POSIX_LOCKS
            | if claim.gate().is_confirmed() { 0 } else { open_flag::CONFIRM },
        attributes_set: target.attributes_set,
        delegation: Delegation::None,
    });
    cx.current = Some(target.file);
    Ok(())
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
    let (open, mut claim) = cx.table().claim_holding(stateid, OwnerKind::Open, cx.now).await?;
    in_sequence(cx, &mut claim, request(cx, seqid), async |cx, claim| {
        if claim.gate().is_confirmed() != confirmed {
            return Err(Status::BadStateId);
        }
        open.check(file.file_ref(), stateid)?;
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
        .await
}
