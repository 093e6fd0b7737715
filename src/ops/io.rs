//! READ, WRITE and COMMIT.

use std::rc::Rc;

use super::MAX_IO_BYTES;
use super::context::Compound;
use super::delegations::HOLD;
use super::storage::perm_as_access;
use crate::backend::asynchronous::{ReadData, WithAttributes};
use crate::backend::{Durability, Rights};
use crate::namespace::Node;
use crate::proto::{
    CommitArgs, ReadArgs, Stability, StateId, Status, Verifier, WriteArgs, WriteOk,
};
use crate::state::{Access, Grant, Intrusion};

/// From this size on, two copies cost more than a trip to a helper thread.
const PIPED_READ_BYTES: usize = 256 << 10;

/// Checks the stateid, and the caller's permission unless the open did (RFC 7530 §16.16.6). The
/// result is to be kept until the I/O is done.
pub(super) async fn authorize<'c>(
    cx: &Compound<'c>,
    file: &Node<'c>,
    stateid: StateId,
    access: Access,
) -> Result<Option<Intrusion<'c>>, Status> {
    let storage = cx.storage(file);
    let check = |now| {
        cx.table().check_io(cx.session(), file.file_ref(), stateid, access, storage.uid(), now)
    };
    let needed = if access == Access::Read { Rights::READ } else { Rights::WRITE };
    match cx.patiently(HOLD, check).await? {
        Grant::Opener => Ok(None),
        Grant::Open => storage.require_or_own(&file.id, needed).await.map(|()| None),
        Grant::Delegation(known) => {
            let has_open =
                || cx.table().holder_has_open(cx.session(), stateid, access, storage.uid(), cx.now);
            match Box::pin(storage.require_or_knew(&file.id, needed, known)).await {
                // Linux uses the delegation also for an open that is older than it and the mode.
                Err(Status::Access) if has_open() => Ok(None),
                checked => checked.map(|()| None),
            }
        }
        // §10.4.1: without an open, I/O counts as one.
        Grant::Special => {
            storage.require(&file.id, needed).await?;
            cx.intrude(file, cx.as_intruder(access)).await
        }
    }
}

/// RFC 7530 §16.23.
pub(super) async fn read(cx: &mut Compound<'_>, args: &ReadArgs) -> Result<(), Status> {
    let file = cx.current_file()?;
    let _intrusion = authorize(cx, &file, args.stateid, Access::Read).await?;
    // Half, to leave room for what follows.
    let room = if cx.reply.is_frugal { cx.room_bytes().div_ceil(2) } else { cx.room_bytes() };
    let count = (args.count as usize).min(MAX_IO_BYTES).min(room);
    if count >= PIPED_READ_BYTES && Box::pin(read_into_pipe(cx, &file, args.offset, count)).await? {
        return Ok(());
    }
    let room = cx.reply.payload_buffer(count, cx.buffers());
    let read = cx.storage(&file).read(&file.id, args.offset, room);
    let ReadData { payload, at_end } = read.await.map_err(perm_as_access)?;
    cx.tally().read_bytes.add(payload.as_ref().len() as u64);
    cx.put(&at_end);
    cx.reply.put_payload(payload);
    Ok(())
}

/// Returns whether that could be done. A later operation could change the pages, so there must be none.
async fn read_into_pipe<'c>(
    cx: &mut Compound<'c>,
    file: &Node<'c>,
    offset: u64,
    count: usize,
) -> Result<bool, Status> {
    let is_fit = cx.is_last
        && cx.reply.may_end_in_pipe
        && file.export.properties.splices
        && !cx.is_cached()
        && cx.check_reply_room(count + 12).is_ok();
    let Some(pipe) = is_fit.then(|| cx.core().pipes.take(offset, count)).flatten() else {
        return Ok(false);
    };
    let pipe = Rc::new(pipe);
    let read = cx
        .storage(file)
        .query(&file.id, |backend, cx| backend.splice(cx, &file.id, offset, count, pipe.clone()));
    let outcome = match read.await {
        Err(Status::NotSupp) => return Ok(false),
        outcome => outcome.map_err(perm_as_access)?,
    };
    let mut pipe = Rc::into_inner(pipe).ok_or(Status::Io)?;
    pipe.len = outcome.len;
    if outcome.len > count || !pipe.is_as_said() {
        return Err(Status::Io);
    }
    cx.tally().read_bytes.add(outcome.len as u64);
    cx.put(&outcome.at_end);
    cx.reply.end_with(pipe);
    Ok(true)
}

/// RFC 7530 §16.36.
pub(super) async fn write(cx: &mut Compound<'_>, args: &WriteArgs<'_>) -> Result<WriteOk, Status> {
    let file = cx.current_file()?;
    file.check_writable()?;
    let _intrusion = authorize(cx, &file, args.stateid, Access::Write).await?;
    // Taken first, so that a loss of this data changes it afterwards.
    let verifier = file.export.write_verifier();
    if args.data.is_empty() {
        return Ok(WriteOk { count: 0, committed: args.stability, verifier });
    }
    if args.offset.saturating_add(args.data.len() as u64) > file.export.properties.max_file_bytes {
        return Err(Status::FBig);
    }
    let wanted = match args.stability {
        Stability::Unstable => None,
        Stability::DataSync => Some(Durability::Data),
        Stability::FileSync => Some(Durability::Full),
    };
    let data = cx.reply.keep_from_call(args.data);
    let written = cx
        .storage(&file)
        .change(&file.id, |backend, cx| backend.write(cx, &file.id, args.offset, data, wanted));
    let WithAttributes { value: written, attributes } = written.await.map_err(perm_as_access)?;
    let count = written.len.min(args.data.len()) as u32;
    cx.tally().written_bytes.add(count.into());
    match wanted {
        Some(durability) if written.stable < wanted => {
            sync_since(cx, &file, verifier, durability).await?;
        }
        _ => cx.at_hand = attributes.map(Box::new),
    }
    Ok(WriteOk { count, committed: args.stability, verifier })
}

/// Makes stable a change that began under `verifier`.
pub(super) async fn sync_since<'c>(
    cx: &Compound<'c>,
    file: &Node<'c>,
    verifier: Verifier,
    durability: Durability,
) -> Result<(), Status> {
    cx.storage(file).sync(&file.id, durability).await?;
    // Another sync may have been given the error for this data. The client sends it again.
    (file.export.write_verifier() == verifier).then_some(()).ok_or(Status::Delay)
}

/// RFC 7530 §16.3. It saves the whole file, whatever the range.
pub(super) async fn commit(cx: &Compound<'_>, args: &CommitArgs) -> Result<Verifier, Status> {
    let file = cx.current_file()?;
    args.offset.checked_add(args.count.into()).ok_or(Status::Inval)?;
    cx.storage(&file).sync(&file.id, Durability::Full).await?;
    Ok(file.export.write_verifier())
}
