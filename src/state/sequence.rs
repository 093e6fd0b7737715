//! NFSv4.0's ordering of an owner's requests, with the stored reply to the last (RFC 7530 §9.1.7),
//! and what a migration makes of it (RFC 7931 §6.1.1.2).

use crate::proto::{Status, next_seqid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub seqid: u32,
    /// A hash of the operation and its arguments.
    pub digest: u64,
    /// The id of the export that it is on.
    pub export: u64,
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

/// A request that has been answered.
pub(super) struct Answered {
    pub request: Request,
    status: Status,
    /// The reply's body, then its handle.
    stored: Vec<u8>,
    body_len: usize,
    /// It comes from a server on which the owner goes on, so the client may be any way ahead.
    pub is_loose: bool,
}

impl Answered {
    /// `stored` is memory to use.
    pub fn new(request: Request, reply: StoredReply<'_>, mut stored: Vec<u8>) -> Self {
        stored.clear();
        stored.reserve_exact(reply.body.len() + reply.handle.len());
        stored.extend_from_slice(reply.body);
        stored.extend_from_slice(reply.handle);
        Self { request, status: reply.status, stored, body_len: reply.body.len(), is_loose: false }
    }

    pub fn reply(&self) -> StoredReply<'_> {
        let (body, handle) = self.stored.split_at(self.body_len);
        StoredReply { status: self.status, body, handle }
    }

    fn is_before(&self, seqid: u32) -> bool {
        seqid.wrapping_sub(self.request.seqid).cast_signed() > 0
    }

    fn is_followed_by(&self, seqid: u32) -> bool {
        // The seqid after 2^32 - 1 is 1 (§9.1.3), but Linux goes on with 0.
        [next_seqid(self.request.seqid), self.request.seqid.wrapping_add(1)].contains(&seqid)
            || (self.is_loose && self.is_before(seqid))
    }
}

#[derive(Default)]
pub(crate) struct Sequence {
    last: Option<Answered>,
    /// After a merger, for a while: the last on each other export. The client may send one of them
    /// again, or go on from there because it does not know of the migration yet.
    others: Vec<Answered>,
    /// It has been used on more than one export.
    pub(super) spans: bool,
}

impl Sequence {
    /// The latest first.
    pub(super) fn answered(&self) -> impl Iterator<Item = &Answered> {
        self.last.iter().chain(&self.others)
    }

    pub(super) fn concerns(&self, export: u64) -> bool {
        self.answered().any(|answered| answered.request.export == export)
    }

    pub fn turn(&self, request: Request) -> Turn<'_> {
        if let Some(answered) = self.answered().find(|answered| answered.request == request) {
            return Turn::Replay(answered.reply());
        }
        let follows = self.answered().any(|answered| answered.is_followed_by(request.seqid));
        if follows || self.last.is_none() { Turn::Next } else { Turn::OutOfOrder }
    }

    pub fn record(&mut self, request: Request, reply: StoredReply<'_>) {
        if !reply.status.advances_seqid() {
            return;
        }
        let mut before = self.last.take();
        self.spans |= before.as_ref().is_some_and(|before| before.request.export != request.export);
        if !self.others.is_empty() {
            self.others.extend(before.take());
            self.others.retain(|other| other.request.export != request.export);
        }
        let memory = before.map(|before| before.stored).unwrap_or_default();
        self.last = Some(Answered::new(request, reply, memory));
    }

    /// Takes in a request from another server. The greater seqid counts, and both are remembered.
    pub(super) fn merge(&mut self, mut answered: Answered) {
        let Some(last) = &mut self.last else { return self.last = Some(answered) };
        self.spans |= last.request.export != answered.request.export;
        if last.is_before(answered.request.seqid) {
            std::mem::swap(last, &mut answered);
        }
        self.others.retain(|other| other.request.export != answered.request.export);
        self.others.push(answered);
    }

    pub(super) fn forget_others(&mut self) {
        self.others = Vec::new();
    }
}
