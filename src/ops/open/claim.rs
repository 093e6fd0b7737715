//! The body of OPEN: from what the client claims to an open, and perhaps a delegation.

use super::grant;
use super::target::{self, Target};
use crate::backend::{Kind, Object, ObjectId, Rights};
use crate::namespace::Node;
use crate::ops::context::{Compound, check_name};
use crate::ops::delegations::{HOLD, RECORD_HOLD};
use crate::ops::handles::pseudo_child;
use crate::proto::{
    Delegation, DelegationType, OpenArgs, OpenClaim, OpenOk, StateId, Status, WhyNoDelegation,
    open_flag, want,
};
use crate::state::{Access, Actor, Intruder, OwnerClaim, Session, Share};

/// RFC 7530 §16.16.5.
pub(super) async fn open_file(
    cx: &mut Compound<'_>,
    owner: &mut OwnerClaim,
    args: &OpenArgs<'_>,
) -> Result<(), Status> {
    let (table, current, share) = (cx.table(), cx.current()?, Share::new(args.access, args.deny)?);
    if let (true, OpenClaim::Null(name)) = (current.is_pseudo(), args.claim) {
        check_name(&current, name)?;
        return Err(match pseudo_child(cx, &current, name) {
            Err(Status::NoEnt) if args.create.is_some() => Status::RoFs,
            Err(Status::NoEnt) => Status::NoEnt,
            _ => Status::IsDir,
        });
    }
    table.check_not_moved(owner.gate().client())?;
    let volume = &current.export.volume;
    let _reclaim = match args.claim {
        OpenClaim::Null(_) | OpenClaim::Handle => {
            cx.session().map_or(Ok(()), Session::check_reclaims_are_over)?;
            volume.check_grace_is_over().map(|()| None)?
        }
        OpenClaim::DelegatePrevious(_) | OpenClaim::DelegatePreviousHandle => {
            volume.check_grace_is_over().map(|()| None)?
        }
        OpenClaim::Previous(kind) => {
            Some(volume.begin_reclaim(owner, kind != DelegationType::None, cx.now)?)
        }
        // §10.2.1: allowed in the grace period too.
        OpenClaim::DelegateCurrent(_) | OpenClaim::DelegateCurrentHandle(_) => None,
    };
    table.check_room(owner)?;
    // Ahead of a create, which could not be taken back.
    cx.patiently(RECORD_HOLD, |_| volume.enrol(owner)).await?;
    let (target, reclaimed) =
        resolve(cx, owner, args, share).await.map_err(|status| match status {
            // RFC 7530 §16.16.6 has one status for all that is neither a file nor a directory.
            Status::WrongType if cx.minor_version == 0 => Status::Symlink,
            other => other,
        })?;
    let file = &target.file;
    check_permission(cx, &target, share, args.claim).await?;
    let stateid =
        take_share(cx, owner, &target, share).await.map_err(|status| match args.claim {
            OpenClaim::Previous(_) if status == Status::ShareDenied => Status::ReclaimConflict,
            _ => status,
        })?;
    if matches!(args.claim, OpenClaim::Previous(_) | OpenClaim::DelegatePrevious(_)) {
        // §9.1.11: a reclaim needs no confirming.
        owner.gate().confirm();
    }

    let mut delegation = None;
    if let Some(access) = reclaimed {
        delegation = Box::pin(grant::reclaimed(cx, owner, file, (share, access))).await;
    }
    table.settle_bequest(owner, file.file_ref(), reclaimed.is_some(), cx.now);
    let wanted = cx.in_session.as_ref().map_or(0, |place| place.want);
    if matches!(args.claim, OpenClaim::Null(_) | OpenClaim::Handle)
        && wanted < want::NOTHING
        && let Some(access) = grant::worthwhile(cx, owner, file, share)
    {
        let name =
            if let OpenClaim::Null(name) = args.claim { Some((&current, name)) } else { None };
        delegation = Box::pin(grant::new(cx, owner, name, &target, (share, access))).await;
    }
    cx.put(&OpenOk {
        stateid,
        dir: target.dir_change,
        flags: open_flag::POSIX_LOCKS
            | if owner.gate().is_confirmed() { 0 } else { open_flag::CONFIRM }
            | if cx.in_session.is_some() { open_flag::MAY_NOTIFY_LOCK } else { 0 },
        attributes_set: target.attributes_set,
        // RFC 5661 §18.16.3.
        delegation: delegation.unwrap_or(match wanted {
            0 => Delegation::None,
            want::NOTHING => Delegation::Refused(WhyNoDelegation::NotWanted),
            want::CANCEL => Delegation::Refused(WhyNoDelegation::Cancelled),
            _ => Delegation::Refused(WhyNoDelegation::Contention(false)),
        }),
    });
    cx.current = Some(target.file);
    Ok(())
}

/// The file, and the kind of delegation that is reclaimed with it.
async fn resolve<'c>(
    cx: &Compound<'c>,
    owner: &OwnerClaim,
    args: &OpenArgs<'_>,
    share: Share,
) -> Result<(Target<'c>, Option<Access>), Status> {
    let storage = cx.storage(&cx.current()?);
    match args.claim {
        OpenClaim::Null(name) => {
            let target = target::find(storage, &cx.current_dir()?, name, args.create).await?;
            Ok((target, None))
        }
        OpenClaim::Handle if args.create.is_some() => Err(Status::Inval),
        OpenClaim::Handle => Ok((Target::known(cx.current_file()?), None)),
        OpenClaim::Previous(kind) => {
            let reclaimed = match kind {
                DelegationType::None => None,
                DelegationType::Read => Some(Access::Read),
                DelegationType::Write => Some(Access::Write),
            };
            Ok((Target::known(cx.current_file()?), reclaimed))
        }
        // The stateid tells the file even if a local program has renamed it, which may be the very
        // reason for the recall.
        OpenClaim::DelegateCurrent(delegated) => {
            let dir = cx.current_dir()?;
            check_name(&dir, delegated.name)?;
            delegated_target(cx, owner, (dir, delegated.stateid), share)
        }
        OpenClaim::DelegateCurrentHandle(stateid) => {
            let file = cx.current_file()?;
            let found = delegated_target(cx, owner, (file, stateid), share)?;
            (found.0.file.id == file.id).then_some(found).ok_or(Status::BadStateId)
        }
        OpenClaim::DelegatePrevious(_) | OpenClaim::DelegatePreviousHandle => {
            let target = match args.claim {
                OpenClaim::DelegatePrevious(name) => {
                    target::find(storage, &cx.current_dir()?, name, None).await?
                }
                _ => Target::known(cx.current_file()?),
            };
            let access = cx.table().check_bequest(owner, target.file.file_ref(), cx.now)?;
            Ok((target, Some(access)))
        }
    }
}

/// The file of a delegation that is on the export of `near`.
fn delegated_target<'c>(
    cx: &Compound<'c>,
    owner: &OwnerClaim,
    (near, stateid): (Node<'c>, StateId),
    share: Share,
) -> Result<(Target<'c>, Option<Access>), Status> {
    let held = cx.table().delegation_of(owner, stateid, cx.now)?;
    let id = ObjectId::new(held.file().object).ok_or(Status::ServerFault)?;
    let file = near.beside(Object { id, kind: Kind::File });
    held.check(file.file_ref(), stateid)?;
    // A local chmod may be the reason for the recall, and takes no open away.
    let permitted = held.vouches_for(share, cx.storage(&file).uid());
    Ok((Target { permitted, ..Target::known(file) }, None))
}

async fn check_permission<'c>(
    cx: &Compound<'c>,
    target: &Target<'c>,
    share: Share,
    claim: OpenClaim<'_>,
) -> Result<(), Status> {
    let (file, writes) = (&target.file, share.allows(Access::Write));
    if target.truncate && !writes {
        return Err(Status::Inval);
    }
    let mut needed = if share.allows(Access::Read) { Rights::READ } else { Rights::empty() };
    if writes || matches!(claim, OpenClaim::Previous(DelegationType::Write)) {
        file.check_writable()?;
        needed |= Rights::WRITE;
    }
    match claim {
        _ if target.permitted => Ok(()),
        OpenClaim::Null(_) | OpenClaim::Handle => cx.storage(file).require(&file.id, needed).await,
        _ => cx.storage(file).require_or_own(&file.id, needed).await,
    }
}

async fn take_share<'c>(
    cx: &Compound<'c>,
    owner: &mut OwnerClaim,
    target: &Target<'c>,
    share: Share,
) -> Result<StateId, Status> {
    let file: &Node<'c> = &target.file;
    let (table, storage) = (cx.table(), cx.storage(file));
    let attempt = |now| {
        let actor = Actor { now, ..cx.actor() };
        match table.reserve(actor, owner, file.file_ref(), share) {
            Err(Status::Delay) => cx.clear_way(file, Intruder::opening(owner, share), now)?,
            outcome => return outcome,
        }
        table.reserve(actor, owner, file.file_ref(), share)
    };
    let reservation = cx.patiently(HOLD, attempt).await?;
    let prepare = async {
        cx.patiently(RECORD_HOLD, |_| file.export.volume.enrol(owner)).await?;
        if target.truncate {
            Box::pin(storage.set_size(&file.id, 0)).await?;
            Box::pin(storage.settle(&file.id)).await?;
        }
        Ok(())
    };
    if let Err(status) = prepare.await {
        table.cancel_open(owner, reservation);
        return Err(status);
    }
    Ok(table.finish_open(cx.actor(), reservation, storage.uid()))
}
