//! What the choice of chunks needs to know of a call, and how long its reply can be (RFC 8267 §6.2).

use std::ops::Range;

use crate::proto::{Attr, Bitmap, Op};

/// An accepted RPC reply with the longest verifier, and a COMPOUND's status and two counts.
const ENVELOPE_BYTES: usize = 24 + 400 + 12;
/// An operation's code and status.
const RESULT_HEAD_BYTES: usize = 8;
/// Covers each result, and each part of one, that has only numbers, stateids and bitmaps.
const FIXED_BYTES: usize = 128;
const HANDLE_BYTES: usize = 4 + 128;
/// The longest attribute of a fixed size.
const NUMBER_BYTES: usize = 16;

// The protocol sets no bound on what follows. A longer reply fails with ERR_CHUNK.

/// The name of a user, a group or an owner, or a network address.
const NAME_BYTES: usize = 4 + 1024;
const LINK_BYTES: usize = 16 << 10;
/// A list, such as an ACL, locations or security flavors.
const LIST_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::client) struct Outline {
    pub call_bytes: usize,
    /// Where in the call its longest WRITE has its data, without the padding. It may be empty.
    pub write_data: Range<usize>,
    /// The most that the reply can have besides its final data.
    pub reply_bytes: usize,
    /// The most data that the last operation can return, if it is a READ with no READ or READLINK
    /// before it. Such data ends the reply, so it can be put back without decoding other results.
    ///
    /// READLINK is left to the reply chunk: Linux's server, as of 6.12, fills a write chunk for it
    /// from four bytes too early.
    pub final_data_bytes: usize,
}

impl Outline {
    pub fn new(call_bytes: usize, write_data: Range<usize>, tag: &[u8], ops: &[Op<'_>]) -> Self {
        let mut reply_bytes = ENVELOPE_BYTES + padded(tag.len());
        let (mut final_data_bytes, mut has_data) = (0, false);
        for (index, op) in ops.iter().enumerate() {
            reply_bytes = reply_bytes.saturating_add(RESULT_HEAD_BYTES + result_bytes(op));
            let Some(bytes) = data_bytes(op) else { continue };
            if index + 1 == ops.len() && !has_data && matches!(op, Op::Read(_)) {
                final_data_bytes = bytes;
            } else {
                reply_bytes = reply_bytes.saturating_add(padded(bytes));
            }
            has_data = true;
        }
        Self { call_bytes, write_data, reply_bytes, final_data_bytes }
    }
}

pub(super) fn padded(bytes: usize) -> usize {
    bytes.saturating_add(3) & !3
}

/// For the results that would take a write chunk (§6.1).
fn data_bytes(op: &Op<'_>) -> Option<usize> {
    match op {
        Op::Read(args) => Some(args.count as usize),
        Op::ReadLink => Some(LINK_BYTES),
        _ => None,
    }
}

fn result_bytes(op: &Op<'_>) -> usize {
    match op {
        Op::GetAttr(wanted) => FIXED_BYTES + attribute_bytes(*wanted),
        Op::GetFh => HANDLE_BYTES,
        Op::ReadDir(args) => FIXED_BYTES.saturating_add(args.max_count as usize),
        Op::SecInfo(_) => LIST_BYTES,
        // A delegation's ACE, a conflicting lock's owner, or another client's address.
        Op::Open(_) | Op::Lock(_) | Op::LockTest(_) | Op::SetClientId(_) => {
            FIXED_BYTES + NAME_BYTES
        }
        Op::ExchangeId(_) => FIXED_BYTES + 2 * NAME_BYTES + 512,
        _ => FIXED_BYTES,
    }
}

fn attribute_bytes(wanted: Bitmap) -> usize {
    let known = (wanted & Bitmap::KNOWN).iter().map(|attr| match attr {
        Some(Attr::Owner | Attr::OwnerGroup) => NAME_BYTES,
        Some(Attr::FileHandle) => HANDLE_BYTES,
        Some(Attr::SupportedAttrs) => FIXED_BYTES,
        _ => NUMBER_BYTES,
    });
    known.sum::<usize>() + if (wanted - Bitmap::KNOWN).is_empty() { 0 } else { LIST_BYTES }
}
