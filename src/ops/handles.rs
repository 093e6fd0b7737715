//! The operations that set the current filehandle, or walk the tree.

use super::context::{Compound, check_name};
use crate::backend::{Kind, Object};
use crate::namespace::{Denial, Miss, Node, PlaceId, Security};
use crate::proto::Status;
use crate::rpc::Flavor;
use crate::rpc::gss::KERBEROS_OID;
use crate::runtime::Pace;

/// RFC 7530 §16.20.
pub(super) fn put(cx: &mut Compound<'_>, handle: &[u8]) -> Result<(), Status> {
    let node = cx.resolve(handle)?;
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
    let root = cx.namespace().root(&cx.visitor());
    cx.current = Some(root.map_err(|miss| cx.refuse(miss, Status::Access))?);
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
    // Its holder could write and return it between the lookup and a GETATTR's look for it.
    let may_be_delegated = dir.export.volume.has_write_delegations();
    cx.current = Some(match dir.is_pseudo() {
        true => pseudo_child(cx, &dir, name)?,
        false => dir.beside(cx.storage(&dir).lookup(&dir.id, name).await?),
    });
    if may_be_delegated {
        cx.core().next_step();
    }
    Ok(())
}

fn child_place(cx: &Compound<'_>, dir: &Node<'_>, name: &[u8]) -> Result<PlaceId, Status> {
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
    let dir = dir_to_walk(cx)?;
    if let Some(place) = dir.place() {
        cx.current = Some(enter(cx, cx.namespace().parent(place).ok_or(Status::NoEnt)?)?);
        return Ok(());
    }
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
    let mut rule = dir.rule;
    if dir.is_pseudo() {
        let visitor = cx.visitor();
        rule = match cx.namespace().enter(child_place(cx, &dir, name)?, &visitor) {
            Ok(child) => child.rule,
            Err(Miss::Denied(export, Denial::Security)) => {
                export.rules.of(visitor.address).ok_or(Status::NoEnt)?
            }
            Err(miss) => return Err(cx.refuse(miss, Status::NoEnt)),
        };
    } else {
        cx.storage(&dir).lookup(&dir.id, name).await?;
    }
    cx.put(&(rule.security.len() as u32));
    for security in &rule.security {
        match (security, security.service()) {
            (_, Some(service)) => {
                // Its quality of protection is the default one (§3.2.1.1).
                cx.put(&Flavor::Gss);
                cx.reply.head.opaque(KERBEROS_OID);
                cx.put(&0u32);
                cx.put(&service);
            }
            (Security::None, _) => cx.put(&Flavor::None),
            _ => cx.put(&Flavor::Sys),
        }
    }
    Ok(())
}
