//! Which chunks a call offers, and how its reply is put together from them. No I/O.
//!
//! A call has at most one read chunk, one write chunk and a reply chunk, of one segment each. Every
//! server has to accept that (RFC 8267 §6.4.2).

use std::ops::Range;

use trunkline_rdma::{Chunk, Chunks, Form, Header, ReadSegment, Segment, VERSION};

use super::outline::{Outline, padded};
use crate::client::error::{Cause, Result};

// A header without chunks, and what each chunk adds to it.
const HEADER_BYTES: usize = 28;
const READ_CHUNK_BYTES: usize = 24;
const WRITE_CHUNK_BYTES: usize = 24;
const REPLY_CHUNK_BYTES: usize = 20;

/// The most that a write chunk or a reply chunk offers.
pub(super) const MAX_ROOM_BYTES: usize = 2 << 20;

/// The longest message each way, header included (RFC 8166 §3.3.2).
#[derive(Clone, Copy, Debug)]
pub(super) struct Thresholds {
    pub call_bytes: usize,
    pub reply_bytes: usize,
}

/// The chunks of one call. One of no bytes is not offered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Plan {
    /// The part of the call that the server fetches: a WRITE's data, or all of it.
    pub fetched: Range<usize>,
    pub write_bytes: usize,
    pub reply_bytes: usize,
}

impl Plan {
    /// Uses a chunk only for what may not fit inline.
    pub fn new(outline: &Outline, inline: Thresholds) -> Self {
        let Outline { call_bytes, ref write_data, reply_bytes, final_data_bytes } = *outline;
        let mut plan = Self { fetched: 0..0, write_bytes: 0, reply_bytes: 0 };
        let mut header_bytes = HEADER_BYTES;

        let whole_reply_bytes = reply_bytes.saturating_add(padded(final_data_bytes));
        if final_data_bytes > 0 && whole_reply_bytes > inline.reply_bytes - header_bytes {
            plan.write_bytes = final_data_bytes.min(MAX_ROOM_BYTES);
            header_bytes += WRITE_CHUNK_BYTES;
        }
        if reply_bytes > inline.reply_bytes - header_bytes {
            plan.reply_bytes = reply_bytes.min(MAX_ROOM_BYTES);
            header_bytes += REPLY_CHUNK_BYTES;
        }

        let room_bytes = inline.call_bytes - header_bytes;
        if call_bytes > room_bytes {
            let rest_fits = call_bytes - padded(write_data.len()) + READ_CHUNK_BYTES <= room_bytes;
            plan.fetched = if rest_fits { write_data.clone() } else { 0..call_bytes };
        }
        plan
    }

    /// The call's header, given where the read, write and reply chunks are.
    pub fn header(&self, xid: u32, credits: u32, places: [Option<Segment>; 3]) -> Header {
        let [read, write, reply] = places;
        let position = self.fetched.start as u32;
        let chunk = |segment| Chunk(vec![segment]);
        let chunks = Chunks {
            reads: read.map(|segment| ReadSegment { position, segment }).into_iter().collect(),
            writes: write.map(chunk).into_iter().collect(),
            reply: reply.map(chunk),
        };
        let form = if read.is_some() && position == 0 { Form::Long } else { Form::Inline };
        Header { xid, version: VERSION, credits, form, chunks }
    }
}

/// A write chunk or a reply chunk that was offered, and what is in it now.
pub(super) type Room<'a> = Option<(Segment, &'a [u8])>;

/// Puts the whole RPC reply into `out`, from a message and the rooms that its call offered.
pub(super) fn assemble(
    (header, inline): (&Header, &[u8]),
    write_room: Room<'_>,
    reply_room: Room<'_>,
    out: &mut Vec<u8>,
) -> Result<()> {
    let Chunks { reads, writes, reply } = &header.chunks;
    if !reads.is_empty() || writes.len() > 1 {
        return Err(NOT_OFFERED.into());
    }
    let (data, long) = (filled(writes.first(), write_room)?, filled(reply.as_ref(), reply_room)?);
    out.clear();
    out.extend_from_slice(match header.form {
        Form::Inline if long.is_empty() => inline,
        Form::Long if !long.is_empty() => long,
        _ => return Err(Cause::Protocol("a reply that is not where its RDMA header says").into()),
    });
    if !out.starts_with(&header.xid.to_be_bytes()) {
        return Err(Cause::Protocol("a reply under another call's RDMA header").into());
    }
    if !data.is_empty() {
        if !out.ends_with(&(data.len() as u32).to_be_bytes()) {
            return Err(Cause::Protocol("a write chunk of another length than its result").into());
        }
        out.reserve(padded(data.len()));
        out.extend_from_slice(data);
        out.resize(padded(out.len()), 0);
    }
    Ok(())
}

const NOT_OFFERED: Cause = Cause::Protocol("an RDMA chunk that it was not offered");

/// What the server says that it has written to `room`.
fn filled<'a>(returned: Option<&Chunk>, room: Room<'a>) -> Result<&'a [u8], Cause> {
    match (returned.map(|chunk| &chunk.0[..]), room) {
        (None, _) | (Some([]), Some(_)) => Ok(&[]),
        (Some([used]), Some((offered, bytes)))
            if (used.key, used.offset) == (offered.key, offered.offset) =>
        {
            bytes.get(..used.len as usize).ok_or(NOT_OFFERED)
        }
        _ => Err(NOT_OFFERED),
    }
}
