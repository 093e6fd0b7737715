//! One call and its reply, between the wire's form and the service's.

use bytes::Bytes;
use trunkline_rdma::verbs::Buffer;
use trunkline_rdma::{
    CallLayout, Chunk, Chunks, Fault, Form, Header, ReplyPlan, Unreadable, VERSION,
};

use super::memory::{MAX_WRITE_CHUNKS, Rooms};
use crate::runtime::SharedBuffer;
use crate::transport::Outgoing;
use crate::transport::outgoing::{Payload, Room};

/// A message that has to be answered.
pub(super) struct Arrival {
    pub message: Buffer,
    /// An error is the answer already.
    pub call: Result<Call, Refusal>,
}

impl Arrival {
    /// The call, unless it needs no memory for chunks.
    pub fn with_chunks(&self) -> Option<&Call> {
        self.call.as_ref().ok().filter(|call| call.header.chunks != Chunks::default())
    }
}

pub(super) struct Refusal {
    xid: u32,
    version: u32,
    fault: Fault,
}

impl Refusal {
    pub fn of_chunks(xid: u32) -> Self {
        Self { xid, version: VERSION, fault: Fault::Chunk }
    }

    /// Writes the RDMA_ERROR into `message`.
    pub fn encode(&self, credits: u32, message: &mut Buffer) {
        message.resize(message.capacity());
        let len = Header::error(self.xid, self.version, credits, self.fault).encode(message);
        message.resize(len);
    }
}

pub(super) struct Call {
    pub header: Header,
    /// Where the inline part starts in the message.
    pub inline_at: usize,
    /// `None` if all of it came inline.
    pub layout: Option<CallLayout>,
}

impl Call {
    /// `None` for a message that is dropped in silence (RFC 8166 §4.5 and §4.2.4).
    pub fn parse(
        message: &[u8],
        max_bytes: usize,
        can_read: bool,
    ) -> Option<Result<Self, Refusal>> {
        let (header, inline) = match Header::decode(message) {
            Ok((Header { form: Form::Error(_), .. }, _)) | Err(Unreadable::Discard) => return None,
            Err(Unreadable::Faulty { xid, version, fault }) => {
                return Some(Err(Refusal { xid, version, fault }));
            }
            Ok(decoded) => decoded,
        };
        let refused = Some(Err(Refusal::of_chunks(header.xid)));
        if header.chunks.writes.len() > MAX_WRITE_CHUNKS {
            return refused;
        }
        let mut layout = None;
        if header.form == Form::Long || !header.chunks.reads.is_empty() {
            let Ok(pieces) = CallLayout::new(&header, inline.len(), max_bytes) else {
                return refused;
            };
            // Read chunks that are all empty leave the inline part as the whole call.
            layout = Some(pieces).filter(|pieces| pieces.remote().next().is_some());
            if layout.as_ref().map_or(header.form == Form::Long, |_| !can_read) {
                return refused;
            }
        }
        Some(Ok(Self { inline_at: message.len() - inline.len(), header, layout }))
    }
}

/// A call that has all the memory that it needs.
pub(super) struct Exchange {
    pub call: Call,
    /// The receive buffer that it came in.
    pub message: Buffer,
    /// The buffer that its reply goes out in.
    pub answer: Buffer,
    pub rooms: Rooms,
}

/// A whole call, with the read chunks that have been fetched.
pub(super) enum Fetched {
    InPlace(Bytes),
    /// Out of memory that the peer could write again.
    Copied(SharedBuffer),
}

impl Fetched {
    pub fn in_place(buffer: Buffer) -> Self {
        struct Owner(Buffer);
        impl AsRef<[u8]> for Owner {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        Self::InPlace(Bytes::from_owner(Owner(buffer)))
    }

    pub fn to_bytes(&self) -> Bytes {
        match self {
            Self::InPlace(bytes) => bytes.clone(),
            Self::Copied(buffer) => buffer.to_bytes(),
        }
    }
}

/// What is agreed for all replies of a connection.
#[derive(Clone, Copy)]
pub(super) struct ReplyTerms {
    pub credits: u32,
    pub inline_bytes: usize,
    pub may_invalidate: bool,
}

/// A call in the reverse direction, which goes inline or not at all (RFC 8167 §5.1).
pub(super) fn lay_out_call(call: &[u8], terms: ReplyTerms, message: &mut Buffer) -> Option<()> {
    let xid = u32::from_be_bytes(*call.first_chunk()?);
    let header =
        Header { xid, version: VERSION, credits: 1, form: Form::Inline, chunks: Chunks::default() };
    let start = header.encode(message);
    message[..terms.inline_bytes].get_mut(start..start + call.len())?.copy_from_slice(call);
    message.resize(start + call.len());
    Some(())
}

/// Writes the reply's message into `answer`, and returns the RDMA Writes that go ahead of it.
pub(super) fn lay_out_reply(
    call: Header,
    reply: &mut Outgoing,
    reply_room: Option<Buffer>,
    terms: ReplyTerms,
    answer: &mut Buffer,
) -> Result<Vec<(Buffer, Chunk)>, Fault> {
    let plan = ReplyPlan::new(
        call,
        reply.len(),
        reply.payload_places(),
        terms.inline_bytes,
        terms.credits,
    )?;
    let mut len = plan.header.encode(answer);
    let mut long_reply = None;
    if plan.header.form == Form::Long {
        let mut room =
            reply_room.filter(|room| room.len() >= plan.reduced_bytes()).ok_or(Fault::Chunk)?;
        plan.reduce(reply.segments(), &mut room);
        long_reply = Some(room);
    } else {
        plan.reduce(reply.segments(), &mut answer[len..]);
        len += plan.reduced_bytes();
    }
    answer.resize(len);

    let chunks = plan.header.chunks;
    let mut writes = Vec::new();
    let Outgoing { message, rooms, .. } = reply;
    for ((chunk, room), payload) in
        chunks.writes.into_iter().zip(rooms).zip(message.take_payloads())
    {
        match (payload, room.take()) {
            _ if chunk.bytes() == 0 => {}
            (Payload::Own(Room::Registered(data)), _) => writes.push((data, chunk)),
            // The call asked for more than its chunk holds, but the result is short enough.
            (data, Some(Room::Registered(mut room))) if room.len() >= data.as_ref().len() => {
                room[..data.as_ref().len()].copy_from_slice(data.as_ref());
                writes.push((room, chunk));
            }
            _ => return Err(Fault::Chunk),
        }
    }
    writes.extend(long_reply.zip(chunks.reply));
    Ok(writes)
}
