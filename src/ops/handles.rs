//! The operations that set the current filehandle, or walk the tree.

use super::context::{Compound, check_name};
use crate::backend::{Kind, Object};
use crate::namespace::Node;
use crate::proto::Status;
use crate::rpc::Flavor;
use crate::runtime::Pace;

/// RFC 7530 §16.20.
pub(super) fn put(cx: &mut Compound<'_>, handle: &[u8]) -> Result<(), Status> {
    let node = cx.namespace().resolve(handle)?;
    (cx.current, cx.presented) = (Some(node), Some(node.id));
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
    cx.current = Some(cx.namespace().root());
    Ok(())
}

/// RFC 7530 §16.30.
pub(super) fn save(cx: &mut Compound<'_>) -> Result<(), Status> {
    cx.saved = Some(cx.current()?);
    Ok(())
}

/// RFC 7530 §16.29.
pub(super) fn restore(cx: &mut Compound<'_>) -> Result<(), Status> {
    cx.current = Some(cx.saved.ok_or(Status::RestoreFh)?);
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
    cx.current = Some(dir.beside(cx.storage(&dir).lookup(&dir.id, name).await?));
    Ok(())
}

/// RFC 7530 §16.14.
pub(super) async fn lookup_parent(cx: &mut Compound<'_>) -> Result<(), Status> {
    let dir = dir_to_walk(cx)?;
    let id = cx.storage(&dir).call(Pace::Brief, |backend, cx| backend.parent(cx, &dir.id)).await?;
    cx.current = Some(dir.beside(Object { id, kind: Kind::Directory }));
    Ok(())
}

/// RFC 7530 §16.25.
pub(super) async fn read_link(cx: &mut Compound<'_>) -> Result<(), Status> {
    let link = cx.current()?;
    if link.kind != Kind::Symlink {
        return Err(Status::Inval);
    }
    let text =
        cx.storage(&link).call(Pace::Brief, |backend, cx| backend.read_link(cx, &link.id)).await?;
    cx.reply.copy_payload(&text, cx.buffers());
    Ok(())
}

/// RFC 7530 §16.31.
pub(super) async fn security_info(cx: &mut Compound<'_>, name: &[u8]) -> Result<(), Status> {
    let dir = cx.current_dir()?;
    check_name(&dir, name)?;
    cx.storage(&dir).lookup(&dir.id, name).await?;
    let preferred_first = [Flavor::Sys, Flavor::None];
    cx.put(&(preferred_first.len() as u32));
    preferred_first.iter().for_each(|flavor| cx.put(flavor));
    Ok(())
}
