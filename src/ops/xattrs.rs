//! Extended attributes (RFC 8276 §8.4).

use xxhash_rust::xxh3::xxh3_64;

use super::context::Compound;
use crate::backend::XattrChange;
use crate::namespace::Node;
use crate::proto::{
    ChangeInfo, ListXattrsArgs, ListXattrsOk, OpCode, SetXattrArgs, Status, XattrMode,
};
use crate::state::Access;
use crate::xdr::ListBuilder;

/// Linux's, less the `user.` that is not sent.
const MAX_NAME_BYTES: usize = 250;
/// The cookie, the count and the eof flag.
const LIST_FRAME_BYTES: usize = 16;

fn subject<'c>(cx: &Compound<'c>, name: Option<&[u8]>) -> Result<Node<'c>, Status> {
    let node = cx.current()?;
    match name {
        _ if !node.export.properties.has_xattrs => Err(Status::NotSupp),
        Some(name) if name.is_empty() || name.contains(&0) => Err(Status::Inval),
        Some(name) if name.len() > MAX_NAME_BYTES => Err(Status::NameTooLong),
        _ => Ok(node),
    }
}

fn as_xattr_status(status: Status) -> Status {
    match status {
        Status::NoEnt => Status::NoXattr,
        Status::FBig => Status::Xattr2Big,
        other => other,
    }
}

pub(super) async fn get(cx: &mut Compound<'_>, name: &[u8]) -> Result<(), Status> {
    let node = subject(cx, Some(name))?;
    let value = cx.storage(&node).query(&node.id, |backend, cx| backend.xattr(cx, &node.id, name));
    let value = value.await.map_err(as_xattr_status)?;
    cx.reply.head.opaque(&value);
    Ok(())
}

pub(super) async fn set(cx: &Compound<'_>, args: &SetXattrArgs<'_>) -> Result<ChangeInfo, Status> {
    let how = match args.mode {
        XattrMode::Either => XattrChange::Set,
        XattrMode::Create => XattrChange::Create,
        XattrMode::Replace => XattrChange::Replace,
    };
    change(cx, args.name, how(args.value)).await
}

pub(super) async fn change(
    cx: &Compound<'_>,
    name: &[u8],
    change: XattrChange<'_>,
) -> Result<ChangeInfo, Status> {
    let node = subject(cx, Some(name))?;
    node.check_writable()?;
    let (storage, _intrusion) =
        (cx.storage(&node), cx.intrude_or_delay(&node, cx.as_intruder(Access::Write)).await?);
    let before = storage.attributes(&node.id).await?.change;
    let arguments = (OpCode::SetXattr, cx.op_bytes);
    let changed = storage.change_once([(&node.id, name); 2], arguments, |backend, cx| {
        backend.change_xattr(cx, &node.id, name, change)
    });
    changed.await.map_err(as_xattr_status)?;
    storage.settle(&node.id).await?;
    Ok(ChangeInfo { atomic: false, before, after: storage.attributes(&node.id).await?.change })
}

/// A cookie is a hash of its name, so it stays valid whatever is added or removed.
pub(super) async fn list(cx: &mut Compound<'_>, args: &ListXattrsArgs) -> Result<(), Status> {
    let node = subject(cx, None)?;
    let names = cx.storage(&node).query(&node.id, |backend, cx| backend.xattr_names(cx, &node.id));
    let names =
        names.await.map_err(as_xattr_status)?.into_iter().map(|name| (xxh3_64(&name).max(1), name));
    let mut left: Vec<_> = names.filter(|(cookie, _)| *cookie > args.cookie).collect();
    left.sort_unstable();
    let mut room =
        (args.max_count as usize).checked_sub(LIST_FRAME_BYTES).ok_or(Status::TooSmall)?;
    let (mut listed, mut cookie, mut eof) = (ListBuilder::default(), args.cookie, true);
    for (next, name) in &left {
        let Some(rest) = room.checked_sub(4 + name.len().next_multiple_of(4)) else {
            eof = false;
            break;
        };
        listed.push(&&name[..]);
        (room, cookie) = (rest, *next);
    }
    (eof || cookie != args.cookie).then_some(()).ok_or(Status::TooSmall)?;
    cx.put(&ListXattrsOk { cookie, names: listed.list(), eof });
    Ok(())
}
