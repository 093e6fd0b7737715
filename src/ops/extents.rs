//! SEEK, ALLOCATE, DEALLOCATE, COPY and CLONE (RFC 7862 §15).

use super::context::Compound;
use super::io::{authorize, sync_since};
use super::storage::perm_as_access;
use crate::backend::{Durability, Extent};
use crate::namespace::Node;
use crate::proto::{
    CopyArgs, CopyOk, ExtentArgs, SeekArgs, SeekOk, Stability, Status, Transfer, content,
};
use crate::state::{Access, Intrusion};

/// A longer COPY does this much, and the client asks for the rest.
const MAX_COPY_BYTES: u64 = 16 << 20;

/// §15.11.
pub(super) async fn seek(cx: &Compound<'_>, args: &SeekArgs) -> Result<SeekOk, Status> {
    let (file, SeekArgs { stateid, offset, content }) = (cx.current_file()?, *args);
    let (storage, _intrusion) =
        (cx.storage(&file), authorize(cx, &file, stateid, Access::Read).await?);
    let sought = match content {
        content::DATA => Extent::Data,
        content::HOLE => Extent::Hole,
        _ => return Err(Status::UnionNotSupp),
    };
    let found =
        storage.query(&file.id, |backend, cx| backend.seek(cx, &file.id, offset, sought)).await?;
    let size = storage.attributes(&file.id).await?.size;
    match found {
        // At the very end, Linux needs this to give ENXIO for a hole.
        None if offset >= size => Err(Status::NxIo),
        found => Ok(SeekOk {
            eof: found.is_none_or(|found| found >= size),
            offset: found.unwrap_or(size),
        }),
    }
}

fn check_end(file: &Node<'_>, offset: u64, length: u64) -> Result<(), Status> {
    let end = offset.checked_add(length).ok_or(Status::Inval)?;
    (end <= file.export.properties.max_file_bytes).then_some(()).ok_or(Status::FBig)
}

/// §15.1 and §15.4. No COMMIT follows, so the change is stable before the reply.
pub(super) async fn set(
    cx: &Compound<'_>,
    args: &ExtentArgs,
    extent: Extent,
) -> Result<(), Status> {
    let (file, ExtentArgs { stateid, offset, length }) = (cx.current_file()?, *args);
    file.check_writable()?;
    let (storage, _intrusion) =
        (cx.storage(&file), authorize(cx, &file, stateid, Access::Write).await?);
    check_end(&file, offset, Some(length).filter(|&length| length > 0).ok_or(Status::Inval)?)?;
    let verifier = file.export.write_verifier();
    let done = storage.change(&file.id, |backend, cx| match extent {
        Extent::Data => backend.allocate(cx, &file.id, offset, length),
        Extent::Hole => backend.deallocate(cx, &file.id, offset, length),
    });
    done.await.map_err(perm_as_access)?;
    sync_since(cx, &file, verifier, Durability::Full).await
}

/// A [`Transfer`] that may go ahead.
struct Cleared<'c> {
    from: Node<'c>,
    to: Node<'c>,
    length: u64,
    _intrusions: [Option<Intrusion<'c>>; 2],
}

async fn clear<'c>(cx: &Compound<'c>, transfer: &Transfer) -> Result<Cleared<'c>, Status> {
    let (from, to) = (cx.regular_file(cx.saved()?)?, cx.current_file()?);
    std::ptr::eq(from.export, to.export).then_some(()).ok_or(Status::XDev)?;
    to.check_writable()?;
    let _intrusions = [
        authorize(cx, &from, transfer.from_stateid, Access::Read).await?,
        authorize(cx, &to, transfer.to_stateid, Access::Write).await?,
    ];
    let size = cx.storage(&from).attributes(&from.id).await?.size;
    let left = size
        .checked_sub(transfer.from_offset)
        .filter(|&left| left >= transfer.length)
        .ok_or(Status::Inval)?;
    let length = if transfer.length == 0 { left } else { transfer.length };
    check_end(&to, transfer.to_offset, length).map(|()| Cleared { from, to, length, _intrusions })
}

/// §15.2, within one export. It is always synchronous, and as unstable as a WRITE.
pub(super) async fn copy(cx: &Compound<'_>, args: &CopyArgs<'_>) -> Result<CopyOk, Status> {
    (args.servers.count() == 0).then_some(()).ok_or(Status::NotSupp)?;
    let Cleared { from, to, length, _intrusions } = clear(cx, &args.transfer).await?;
    (from.id != to.id).then_some(()).ok_or(Status::Inval)?;
    let (verifier, Transfer { from_offset, to_offset, .. }) =
        (to.export.write_verifier(), args.transfer);
    let copied = cx.storage(&to).change(&to.id, |backend, cx| {
        backend.copy(cx, (&from.id, from_offset), (&to.id, to_offset), length.min(MAX_COPY_BYTES))
    });
    let length = copied.await.map_err(perm_as_access)?;
    Ok(CopyOk {
        callback: None,
        length,
        committed: Stability::Unstable,
        verifier,
        is_consecutive: true,
        is_synchronous: true,
    })
}

/// §15.13.
pub(super) async fn clone(cx: &Compound<'_>, transfer: &Transfer) -> Result<(), Status> {
    let Cleared { from, to, length, _intrusions } = clear(cx, transfer).await?;
    let (storage, Transfer { from_offset, to_offset, .. }) = (cx.storage(&to), *transfer);
    to.export.properties.clone_block_bytes.ok_or(Status::NotSupp)?;
    if from.id == to.id && from_offset.abs_diff(to_offset) < length {
        return Err(Status::Inval);
    }
    let verifier = to.export.write_verifier();
    let cloned = storage.change(&to.id, |backend, cx| {
        backend.clone_range(cx, (&from.id, from_offset), (&to.id, to_offset), length)
    });
    cloned.await.map_err(perm_as_access)?;
    sync_since(cx, &to, verifier, Durability::Full).await
}
