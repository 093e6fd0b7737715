//! The body of OPEN: from what the client claims to an open, and perhaps a delegation.

use super::grant;
use super::opener::Opener;
use super::target::{self, Target};
use crate::backend::{Kind, Object, ObjectId, Rights};
use crate::namespace::Node;
use crate::ops::context::{Compound, check_name};
use crate::ops::delegations::{Backoff, HOLD, RECORD_HOLD};
use crate::ops::handles::pseudo_child;
use crate::proto::{
    Delegation, DelegationType, OpenArgs, OpenClaim, OpenOk, StateId, Status, WhyNoDelegation,
    open_flag, want,
};
use crate::state::{Access, Actor, Opened, OwnerClaim, OwnerLabel, Session, Share};

/// RFC 7530 §16.16.5.
pub(super) async fn open_file(
    cx: &mut Compound<'_>,
    opener: &mut Opener<'_>,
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
    let owner = opener.owner();
    table.check_not_moved(owner.client())?;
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
    let is_new = matches!(args.claim, OpenClaim::Null(_) | OpenClaim::Handle);
    let stateid = take_share(cx, opener, &target, share, !is_new).await.map_err(|status| {
        match args.claim {
            // The name has gone since it was looked up, and may be another file's by now.
            OpenClaim::Null(_) if status == Status::Stale => Status::Delay,
            OpenClaim::Previous(_) if status == Status::ShareDenied => Status::ReclaimConflict,
            _ => status,
        }
    })?;
    let owner = opener.owner();
    if matches!(args.claim, OpenClaim::Previous(_) | OpenClaim::DelegatePrevious(_)) {
        // §9.1.11: a reclaim needs no confirming.
        owner.confirm();
    }

    let mut delegation = None;
    if let Some(access) = reclaimed {
        delegation = Box::pin(grant::reclaimed(cx, owner, file, (share, access))).await;
    }
    table.settle_bequest(owner, file.file_ref(), reclaimed.is_some(), cx.now);
    let wanted = cx.in_session.as_ref().map_or(0, |place| place.want);
    if is_new && let Some(access) = grant::worthwhile(cx, owner, file, share, wanted) {
        let name =
            if let OpenClaim::Null(name) = args.claim { Some((&current, name)) } else { None };
        delegation = Box::pin(grant::new(cx, owner, name, &target, (share, access))).await;
    }
    cx.put(&OpenOk {
        stateid,
        dir: target.dir_change,
        flags: open_flag::POSIX_LOCKS
            | if owner.is_confirmed() { 0 } else { open_flag::CONFIRM }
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
    owner: &OwnerLabel,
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
    owner: &OwnerLabel,
    (near, stateid): (Node<'c>, StateId),
    share: Share,
) -> Result<(Target<'c>, Option<Access>), Status> {
    let held = cx.table().delegation_of(cx.session(), owner, stateid, cx.now)?;
    let id = ObjectId::new(held.file().object).ok_or(Status::ServerFault)?;
    let file = near.beside(Object { id, kind: Kind::File });
    held.check(file.file_ref(), stateid)?;
    // A local chmod may be the reason for the recall, and takes no open away.
    let permitted = held.vouches_for(share, cx.storage(&file).uid());
    let delegated = held.delegation().and_then(|delegation| delegation.permissions());
    Ok((Target { permitted, delegated, ..Target::known(file) }, None))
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
        _ => Box::pin(cx.storage(file).require_or_knew(&file.id, needed, target.delegated)).await,
    }
}

/// An open that `is_claimed` exists on the client already.
async fn take_share<'c>(
    cx: &Compound<'c>,
    opener: &mut Opener<'_>,
    target: &Target<'c>,
    share: Share,
    is_claimed: bool,
) -> Result<StateId, Status> {
    let file: &Node<'c> = &target.file;
    let (table, storage) = (cx.table(), cx.storage(file));
    let opened = put_on_file(cx, opener, file, share, is_claimed).await?;
    let prepare = async {
        cx.patiently(RECORD_HOLD, |_| file.export.volume.enrol(opener.owner())).await?;
        let guards = storage.keep_open(&file.id, share).await?;
        if target.truncate {
            Box::pin(storage.set_size(&file.id, 0)).await?;
            Box::pin(storage.settle(&file.id)).await?;
        }
        Ok(guards)
    };
    let (prepared, stateid) = (prepare.await, opened.stateid);
    let finish = |claim: &mut OwnerClaim| match prepared {
        Ok(guards) => {
            table.keep_guards(claim, &opened.open, guards);
            Ok(stateid)
        }
        Err(status) => {
            table.cancel_open(claim, opened);
            Err(status)
        }
    };
    opener.with_claim(cx, finish).await?
}

/// Recalls the delegations that the open conflicts with, and waits for those that are in its way.
async fn put_on_file<'c>(
    cx: &Compound<'c>,
    opener: &mut Opener<'_>,
    file: &Node<'c>,
    share: Share,
    is_claimed: bool,
) -> Result<Opened, Status> {
    let (table, uid, mut backoff) = (cx.table(), cx.storage(file).uid(), Backoff::up_to(HOLD));
    loop {
        let actor = Actor { now: backoff.now(cx), ..cx.actor() };
        let attempt = |claim: &mut OwnerClaim| {
            let recall = |owner: &OwnerLabel| {
                let send = |held| cx.shared().post.recall(held);
                table.recall_for_open(file.file_ref(), owner, share, actor.now, send);
            };
            let reservation = match table.reserve(actor, claim, file.file_ref(), share, is_claimed)
            {
                Err(Status::Delay) => {
                    // The delegation of a silent client goes at once.
                    recall(claim.gate());
                    table.reserve(actor, claim, file.file_ref(), share, is_claimed)?
                }
                outcome => outcome?,
            };
            if share.allows(Access::Write) {
                recall(claim.gate());
            }
            Ok(table.finish_open(actor, reservation, uid))
        };
        match opener.with_claim(cx, attempt).await? {
            Err(Status::Delay) if backoff.may_pause(cx) => backoff.pause(cx).await,
            outcome => return outcome,
        }
    }
}
