//! The operations that change a directory's entries.

use super::context::{Compound, check_name, directory};
use super::set_attributes::NewAttributes;
use super::storage::{change_info, perm_as_access};
use crate::backend::asynchronous::WithAttributes;
use crate::backend::{Device, Kind, NewObject, Object};
use crate::namespace::Node;
use crate::proto::{
    Attr, Bitmap, ChangeInfo, CreateArgs, CreateOk, CreateType, OpCode, RenameArgs, RenameOk,
    SpecData, Status,
};
use crate::state::Intruder;

/// The current directory, if `name` in it may be changed.
fn dir_to_change<'c>(cx: &Compound<'c>, name: &[u8]) -> Result<Node<'c>, Status> {
    let dir = cx.current_dir()?;
    check_name(&dir, name)?;
    dir.check_writable()?;
    Ok(dir)
}

fn check_same_export(a: &Node<'_>, b: &Node<'_>) -> Result<(), Status> {
    if std::ptr::eq(a.export, b.export) { Ok(()) } else { Err(Status::XDev) }
}

/// RFC 7530 §16.4.
pub(super) async fn create(
    cx: &mut Compound<'_>,
    args: &CreateArgs<'_>,
) -> Result<CreateOk, Status> {
    let dir = dir_to_change(cx, args.name)?;
    let device = |SpecData { major, minor }| Device { major, minor };
    let new = match args.object {
        CreateType::Directory => NewObject::Directory,
        CreateType::Link([]) => return Err(Status::Inval),
        CreateType::Link(text) if text.contains(&0) => return Err(Status::BadChar),
        CreateType::Link(text) => NewObject::Symlink(text),
        CreateType::Block(numbers) => NewObject::BlockDevice(device(numbers)),
        CreateType::Character(numbers) => NewObject::CharDevice(device(numbers)),
        CreateType::Socket => NewObject::Socket,
        CreateType::Fifo => NewObject::Fifo,
        CreateType::Regular | CreateType::AttrDirectory | CreateType::NamedAttr => {
            return Err(Status::BadType);
        }
    };
    let initial = NewAttributes::parse_initial(cx.storage(&dir), &dir, args.attributes).await?;
    let storage = cx.storage(&dir);
    let WithAttributes { value: created, attributes } = storage
        .create(&dir.id, args.name, new, &initial.changes)
        .await
        .map_err(|status| if status == Status::NotSupp { Status::BadType } else { status })?;
    // Other objects have no content of their own, and are saved with their entry.
    if new == NewObject::Directory {
        storage.settle(&created.id).await?;
    }
    storage.settle(&dir.id).await?;
    cx.current = Some(dir.beside(Object { id: created.id, kind: new.kind() }));
    cx.at_hand = attributes.map(Box::new);
    Ok(CreateOk {
        dir: change_info(created.dir),
        attributes_set: initial.mask - Bitmap::of(&[Attr::Size]),
    })
}

/// RFC 7530 §16.9.
pub(super) async fn link(cx: &Compound<'_>, name: &[u8]) -> Result<ChangeInfo, Status> {
    let object = cx.saved()?;
    let dir = dir_to_change(cx, name)?;
    check_same_export(&object, &dir)?;
    if object.kind == Kind::Directory {
        return Err(Status::IsDir);
    }
    // §13.2 does not allow LINK NFS4ERR_GRACE.
    let _intrusion = cx.intrude_or_delay(&object, cx.as_namer()).await?;
    let storage = cx.storage(&dir);
    let linked =
        storage.change_once([(&dir.id, name); 2], (OpCode::Link, &object.id), |backend, cx| {
            backend.link(cx, &object.id, &dir.id, name)
        });
    let change = linked.await.map_err(perm_as_access)?;
    if object.kind == Kind::File {
        storage.settle(&object.id).await?;
    }
    storage.settle(&dir.id).await?;
    Ok(change_info(change))
}

/// RFC 7530 §16.26.
pub(super) async fn remove(cx: &Compound<'_>, name: &[u8]) -> Result<ChangeInfo, Status> {
    let dir = dir_to_change(cx, name)?;
    let _intrusion = cx.intrude_on_name(&dir, name, Intruder::against_all(cx.actor())).await?;
    let storage = cx.storage(&dir);
    let removed = storage.remove(&dir.id, name);
    let change = removed.await.map_err(perm_as_access)?;
    storage.settle(&dir.id).await?;
    Ok(change_info(change))
}

/// RFC 7530 §16.27.
pub(super) async fn rename(cx: &Compound<'_>, args: &RenameArgs<'_>) -> Result<RenameOk, Status> {
    let from = directory(cx.saved()?)?;
    let to = dir_to_change(cx, args.to)?;
    check_name(&from, args.from)?;
    check_same_export(&from, &to)?;
    let _source = cx.intrude_on_name(&from, args.from, cx.as_namer()).await?;
    let _target = cx.intrude_on_name(&to, args.to, Intruder::against_all(cx.actor())).await?;
    let storage = cx.storage(&to);
    let names = [(&to.id, args.to), (&from.id, args.from)];
    let renamed = storage.change_once(names, (OpCode::Rename, ()), |backend, cx| {
        backend.rename(cx, &from.id, args.from, &to.id, args.to)
    });
    let (from_dir, to_dir) = renamed.await.map_err(|status| match status {
        // §16.27.4: the one status for a target that cannot be replaced.
        Status::NotDir | Status::IsDir | Status::NotEmpty => Status::Exist,
        status => perm_as_access(status),
    })?;
    storage.settle(&to.id).await?;
    if from.id != to.id {
        storage.settle(&from.id).await?;
    }
    Ok(RenameOk { from_dir: change_info(from_dir), to_dir: change_info(to_dir) })
}
