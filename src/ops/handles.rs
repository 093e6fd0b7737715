//! The operations that set the current filehandle, or walk the tree.

use super::context::{Compound, check_name};
use crate::backend::{Kind, Object};
use crate::namespace::{Miss, Node, PlaceId};
use crate::proto::Status;

/// An export that is hidden from the caller gives `hidden`.
#[inline]
fn enter_found<'c>(
    cx: &mut Compound<'c>,
    found: Result<Node<'c>, Miss<'c>>,
    hidden: Status,
) -> Result<(), Status> {
    match found {
        Ok(node) => cx.current = Some(node),
        Err(miss) => {
            let rule = cx.barring_rule(miss).filter(|_| cx.defers_wrong_flavor());
            (cx.current, cx.barred[0]) = (None, Some(rule.ok_or_else(|| cx.refuse(miss, hidden))?));
        }
    }
    Ok(())
}

/// RFC 7530 §16.20.
pub(super) fn put(cx: &mut Compound<'_>, handle: &[u8]) -> Result<(), Status> {
    enter_found(cx, cx.namespace().resolve(handle, &cx.visitor()), Status::Stale)?;
    cx.presented = cx.current.as_ref().map(|node| node.id);
    Ok(())
}

/// RFC 7530 §16.8.
pub(super) async fn get(cx: &mut Compound<'_>) -> Result<(), Status> {
    let node = cx.current()?;
    // §4.2.2: PUTFH does not ask the back end, and GETFH alone would never find out.
    if cx.presented == Some(node.id) {
        cx.storage(&node).attributes(&node.id).await?;
    }
    cx.put(&node.handle().as_bytes());
    Ok(())
}

/// RFC 7530 §16.22.
pub(super) fn put_root(cx: &mut Compound<'_>) -> Result<(), Status> {
    enter_found(cx, cx.namespace().root(&cx.visitor()), Status::Access)
}

/// RFC 7530 §16.30.
pub(super) fn save(cx: &mut Compound<'_>) -> Result<(), Status> {
    (cx.saved, cx.barred[1]) = match cx.current() {
        Err(Status::WrongSec) => (None, cx.barred[0]),
        current => (Some(current?), None),
    };
    Ok(())
}

/// RFC 7530 §16.29.
pub(super) fn restore(cx: &mut Compound<'_>) -> Result<(), Status> {
    match (cx.saved, cx.barred[1]) {
        (None, None) if cx.minor_version == 0 => return Err(Status::RestoreFh),
        (None, None) => return Err(Status::NoFileHandle),
        (None, Some(_)) if !cx.defers_wrong_flavor() => return Err(Status::WrongSec),
        saved => (cx.current, cx.barred[0]) = saved,
    }
    Ok(())
}

/// RFC 7530 §16.13.5: a client that walks into a symbolic link is told so.
fn dir_to_walk<'c>(cx: &Compound<'c>) -> Result<Node<'c>, Status> {
    if cx.current()?.kind == Kind::Symlink { Err(Status::Symlink) } else { cx.current_dir() }
}

/// RFC 7530 §16.13.
pub(super) async fn lookup(cx: &mut Compound<'_>, name: &[u8]) -> Result<(), Status> {
    let dir = dir_to_walk(cx)?;
    check_name(&dir, name)?;
    // Its holder could write and return it between the lookup and a GETATTR's look for it.
    let may_be_delegated = dir.export.volume.has_write_delegations();
    cx.current = Some(match dir.is_pseudo() {
        true => pseudo_child(cx, &dir, name)?,
        false => {
            let found =
                cx.storage(&dir).query(&dir.id, |backend, cx| backend.lookup(cx, &dir.id, name));
            let found = found.await?;
            cx.at_hand = found.attributes.filter(|_| !may_be_delegated).map(Box::new);
            dir.beside(found.value)
        }
    });
    if may_be_delegated {
        cx.core().next_step();
    }
    Ok(())
}

pub(super) fn child_place(
    cx: &Compound<'_>,
    dir: &Node<'_>,
    name: &[u8],
) -> Result<PlaceId, Status> {
    dir.place().and_then(|dir| cx.namespace().child(dir, name)).ok_or(Status::NoEnt)
}

fn enter<'c>(cx: &Compound<'c>, place: PlaceId) -> Result<Node<'c>, Status> {
    cx.namespace().enter(place, &cx.visitor()).map_err(|miss| cx.refuse(miss, Status::NoEnt))
}

/// What is called `name` in a directory of the pseudo file system.
pub(super) fn pseudo_child<'c>(
    cx: &Compound<'c>,
    dir: &Node<'_>,
    name: &[u8],
) -> Result<Node<'c>, Status> {
    enter(cx, child_place(cx, dir, name)?)
}

/// RFC 7530 §16.14.
pub(super) async fn lookup_parent(cx: &mut Compound<'_>) -> Result<(), Status> {
    let parent = parent_of(cx, &dir_to_walk(cx)?).await;
    cx.current = Some(parent.map_err(|miss| cx.refuse(miss, Status::NoEnt))?);
    Ok(())
}

pub(super) async fn parent_of<'c>(cx: &Compound<'c>, dir: &Node<'c>) -> Result<Node<'c>, Miss<'c>> {
    if let Some(place) = dir.place() {
        return cx
            .namespace()
            .enter(cx.namespace().parent(place).ok_or(Status::NoEnt)?, &cx.visitor());
    }
    let id = cx.storage(dir).query(&dir.id, |backend, cx| backend.parent(cx, &dir.id)).await?;
    Ok(dir.beside(Object { id, kind: Kind::Directory }))
}

/// RFC 7530 §16.25.
pub(super) async fn read_link(cx: &mut Compound<'_>) -> Result<(), Status> {
    let link = cx.current()?;
    if link.kind != Kind::Symlink {
        return Err(cx.wrong_type());
    }
    let text =
        cx.storage(&link).query(&link.id, |backend, cx| backend.read_link(cx, &link.id)).await?;
    cx.reply.copy_payload(&text, cx.buffers());
    Ok(())
}
