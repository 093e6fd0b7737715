//! NFSv4.0's front end to opens and locks: an owner's seqid and stored reply (RFC 7530 §9.1.7). In a
//! session the slot does that.

use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::context::Compound;
use crate::proto::{ClientId, Status};
use crate::state::{Owner, OwnerClaim, Request, StoredReply, Turn};

/// The running operation, as far as it takes to know it again. A migration may change the clientid
/// that follows its first `clientid_at` bytes, so that is left out.
pub(super) fn request(cx: &Compound<'_>, seqid: u32, clientid_at: Option<usize>) -> Request {
    if cx.in_session.is_some() {
        return Request { seqid, digest: 0, export: 0 };
    }
    let object = cx.current.as_ref().map_or(0, |node| xxh3_64(node.id.as_bytes()));
    let (head, rest) = cx.op_bytes.split_at(clientid_at.unwrap_or(cx.op_bytes.len()));
    let mut digest = xxh3_64_with_seed(head, object);
    if let Some(tail) = rest.get(size_of::<ClientId>()..) {
        digest = xxh3_64_with_seed(tail, digest);
    }
    Request {
        seqid,
        digest,
        export: cx.current.as_ref().map_or(0, |node| node.export.identity.id.0),
    }
}

/// Runs `operation` if it is the owner's next, and stores what it writes to the reply. If it is the
/// last one again, it gets the stored reply.
pub(super) async fn in_sequence<'c>(
    cx: &mut Compound<'c>,
    claim: &mut OwnerClaim,
    request: Request,
    operation: impl AsyncFnOnce(&mut Compound<'c>, &mut OwnerClaim) -> Result<(), Status>,
) -> Result<(), Status> {
    match claim.sequence.turn(request) {
        Turn::Next => {}
        Turn::OutOfOrder => return Err(Status::BadSeqid),
        Turn::Replay(StoredReply { status, body, handle }) => {
            if !handle.is_empty() {
                cx.current = Some(cx.resolve(handle)?);
            }
            cx.reply.head.raw(body);
            return if status == Status::Ok { Ok(()) } else { Err(status) };
        }
    }
    let (start, before) = (cx.reply.head.len(), cx.current()?.id);
    let outcome = operation(cx, claim).await;
    if cx.in_session.is_none() {
        let handle = cx.current.as_ref().filter(|node| node.id != before).map(|node| node.handle());
        let reply = StoredReply {
            status: outcome.err().unwrap_or(Status::Ok),
            body: &cx.reply.head.as_bytes()[start..],
            handle: handle.as_ref().map_or(&[], |handle| handle.as_bytes()),
        };
        claim.sequence.record(request, reply);
    }
    conclude(cx, claim.gate());
    outcome
}

/// What follows each request of an owner.
pub(super) fn conclude(cx: &Compound<'_>, owner: &Arc<Owner>) {
    // Attributes that follow must be no older than the open or the lock.
    cx.core().next_step();
    cx.current.as_ref().inspect(|node| cx.table().note_request(owner, node.file_ref()));
}
