//! NFSv4.0's ordering of an owner's requests, with the stored reply to the last (RFC 7530 §9.1.7).

use crate::proto::{Status, next_seqid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub seqid: u32,
    /// A hash of the operation and its arguments.
    pub digest: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StoredReply<'a> {
    pub status: Status,
    /// The encoded result that follows the status.
    pub body: &'a [u8],
    /// The filehandle that the operation made current; empty if it made none so.
    pub handle: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn<'a> {
    Next,
    Replay(StoredReply<'a>),
    OutOfOrder,
}

#[derive(Default)]
pub(crate) struct Sequence {
    last: Option<(Request, Status)>,
    /// The reply's body, then its handle.
    stored: Vec<u8>,
    body_len: usize,
}

impl Sequence {
    pub fn turn(&self, request: Request) -> Turn<'_> {
        match self.last {
            Some((last, status)) if last == request => {
                let (body, handle) = self.stored.split_at(self.body_len);
                Turn::Replay(StoredReply { status, body, handle })
            }
            // The seqid after 2^32 - 1 is 1 (§9.1.3), but Linux goes on with 0.
            Some((last, _))
                if ![next_seqid(last.seqid), last.seqid.wrapping_add(1)]
                    .contains(&request.seqid) =>
            {
                Turn::OutOfOrder
            }
            _ => Turn::Next,
        }
    }

    pub fn record(&mut self, request: Request, reply: StoredReply<'_>) {
        if !reply.status.advances_seqid() {
            return;
        }
        self.last = Some((request, reply.status));
        self.body_len = reply.body.len();
        self.stored.clear();
        self.stored.reserve_exact(reply.body.len() + reply.handle.len());
        self.stored.extend_from_slice(reply.body);
        self.stored.extend_from_slice(reply.handle);
    }
}
