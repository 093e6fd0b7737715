//! Setting attributes: SETATTR, and the initial ones of CREATE and OPEN.

use super::attributes::supported;
use super::context::Compound;
use super::io::authorize;
use super::owners;
use super::permissions::permissions_of;
use super::storage::Storage;
use crate::backend::{self, Changes, Timestamp};
use crate::kerberos::accounts::Kind;
use crate::namespace::Node;
use crate::proto::{Attr, AttrValues, Bitmap, Fattr, SetAttrArgs, SetTime, Status, Time};
use crate::state::Access;

pub(super) const TIMES: Bitmap = Bitmap::of(&[Attr::TimeAccessSet, Attr::TimeModifySet]);
pub(super) const SETTABLE: Bitmap =
    Bitmap::of(&[Attr::Size, Attr::Mode, Attr::Owner, Attr::OwnerGroup, Attr::ModeUmask])
        .union(TIMES);
const UMASK_BITS: u32 = 0o777;
const MODE_BITS: u32 = 0o7777;
const NANOS_PER_SECOND: u32 = 1_000_000_000;

#[derive(Clone, Copy, Default)]
pub(super) struct NewAttributes {
    pub mask: Bitmap,
    pub size: Option<u64>,
    pub changes: Changes,
    umask: Option<u32>,
}

impl NewAttributes {
    /// For a new object in `dir`. RFC 8275 §5: the umask gives way to a default ACL.
    pub async fn parse_initial(
        storage: Storage<'_>,
        dir: &Node<'_>,
        fattr: Fattr<'_>,
    ) -> Result<Self, Status> {
        let mut initial = Self::parse(storage, fattr).await?;
        if let Some((mode, umask)) = initial.changes.mode.as_mut().zip(initial.umask)
            && *mode & umask != 0
            && !storage.query(&dir.id, |backend, cx| backend.has_default_acl(cx, &dir.id)).await?
        {
            *mode &= !umask;
        }
        Ok(initial)
    }

    /// RFC 7530 §5.5, §6.2.2 and §16.32.5.
    async fn parse(storage: Storage<'_>, fattr: Fattr<'_>) -> Result<Self, Status> {
        if !(fattr.mask - supported(storage.minor_version)).is_empty() {
            return Err(Status::AttrNotSupp);
        }
        if !(fattr.mask - SETTABLE).is_empty() {
            return Err(Status::Inval);
        }
        let values = AttrValues::parse(fattr)?;
        let (mode, umask) = values
            .mode_umask
            .map_or((values.mode, None), |both| (Some(both.mode), Some(both.umask)));
        if mode.is_some_and(|mode| mode & !MODE_BITS != 0)
            || umask.is_some_and(|umask| umask & !UMASK_BITS != 0 || values.mode.is_some())
        {
            return Err(Status::Inval);
        }
        let changes = Changes {
            mode,
            uid: owners::parse(storage, Kind::User, values.owner).await?,
            gid: owners::parse(storage, Kind::Group, values.owner_group).await?,
            accessed: values.time_access_set.map(parse_time).transpose()?,
            modified: values.time_modify_set.map(parse_time).transpose()?,
        };
        Ok(Self { mask: fattr.mask, size: values.size, changes, umask })
    }
}

fn parse_time(time: SetTime) -> Result<backend::SetTime, Status> {
    match time {
        SetTime::ServerTime => Ok(backend::SetTime::Now),
        SetTime::ClientTime(Time { nanos: NANOS_PER_SECOND.., .. }) => Err(Status::Inval),
        SetTime::ClientTime(Time { seconds, nanos }) => {
            Ok(backend::SetTime::To(Timestamp { seconds, nanos }))
        }
    }
}

/// RFC 7530 §16.32.
pub(super) async fn set(cx: &mut Compound<'_>, args: &SetAttrArgs<'_>) -> Result<(), Status> {
    let mut done = Bitmap::EMPTY;
    let outcome = apply(cx, args, &mut done).await;
    cx.put(&done);
    outcome
}

async fn apply(cx: &Compound<'_>, args: &SetAttrArgs<'_>, done: &mut Bitmap) -> Result<(), Status> {
    let node = cx.current()?;
    let NewAttributes { mask, size, mut changes, umask } =
        NewAttributes::parse(cx.storage(&node), args.attributes).await?;
    umask.map_or(Ok(()), |_| Err(Status::Inval))?;
    node.check_writable()?;
    let storage = cx.storage(&node);
    let _intrusion = match size {
        Some(_) => authorize(cx, &cx.current_file()?, args.stateid, Access::Write).await?,
        None if cx.table().check_stateid(
            cx.session(),
            node.file_ref(),
            args.stateid,
            cx.now,
        )? =>
        {
            None
        }
        None => cx.intrude(&node, cx.as_intruder(Access::Write)).await?,
    };
    let _recalled = cx.recall_if_narrowed(&node, &changes).await?;
    // What is still delegated is the sender's own.
    let delegations = cx.table().delegations_on(node.file_ref());
    let delegations = || delegations.iter().filter_map(|held| held.delegation());
    for delegation in delegations().filter(|_| changes.modified.is_some()) {
        delegation.outdate_answers().await;
    }
    if let Some(size) = size {
        storage.set_size(&node.id, size).await?;
        // That has set the time too, with the open's right and not the mode's.
        changes.modified.take_if(|time| *time == backend::SetTime::Now);
    }
    let mut outcome = Ok(());
    if changes != Changes::default() {
        outcome = storage.set_attributes(&node.id, &changes).await;
    }
    if changes.mode.is_some() && delegations().next().is_some() {
        let known = permissions_of(&storage.attributes(&node.id).await?);
        delegations().for_each(|delegation| delegation.set_permissions(known));
    }
    // Nothing is reported as set before it is stable, not even beside an error.
    if (outcome.is_ok() && !mask.is_empty()) || size.is_some() {
        storage.settle(&node.id).await?;
    }
    if size.is_some() {
        done.insert(Attr::Size);
    }
    outcome
        .map_err(|status| if status == Status::NotSupp { Status::AttrNotSupp } else { status })?;
    *done = mask;
    Ok(())
}
