//! Turns a byte stream back into records (RFC 5531 §11).

use std::ops::Range;

use super::error::{Cause, Result};
use super::transport::MAX_REPLY_BYTES;
use crate::rpc::{Fragment, MARK_BYTES};

/// How much one read may bring, unless a long fragment is under way.
const READ_BYTES: usize = 128 << 10;
/// How far to read past a long fragment. What follows it gets moved, so this is small.
const OVERSHOOT_BYTES: usize = 4 << 10;

/// Received bytes. Fragments are joined in place, so a record in one fragment is not copied.
#[derive(Debug, Default)]
pub(crate) struct Records {
    buffer: Vec<u8>,
    /// The fragments of the current record, without their marks.
    joined: Range<usize>,
    complete: bool,
    /// What follows them, starting with a mark.
    raw: Range<usize>,
    /// How much of the first fragment in `raw` has yet to arrive, if that is known.
    missing_bytes: usize,
}

impl Records {
    pub fn held_bytes(&self) -> usize {
        self.joined.len() + self.raw.len()
    }

    /// Room for the next read, which [`Self::filled`] reports. Ends the life of [`Self::current`].
    pub fn spare(&mut self) -> &mut [u8] {
        self.release();
        let (joined_bytes, held_bytes) = (self.joined.len(), self.held_bytes());
        if self.joined.start != 0 {
            self.buffer.copy_within(self.joined.clone(), 0);
        }
        if self.raw.start != joined_bytes {
            self.buffer.copy_within(self.raw.clone(), joined_bytes);
        }
        (self.joined, self.raw) = (0..joined_bytes, joined_bytes..held_bytes);
        let end = held_bytes + READ_BYTES.max(self.missing_bytes + OVERSHOOT_BYTES);
        if self.buffer.len() < end {
            self.buffer.resize(end, 0);
        }
        &mut self.buffer[held_bytes..end]
    }

    pub fn filled(&mut self, bytes: usize) {
        self.raw.end += bytes;
        self.missing_bytes = self.missing_bytes.saturating_sub(bytes);
    }

    /// Moves on to the next record, if all of it is here.
    pub fn advance(&mut self) -> Result<bool> {
        self.release();
        while !self.complete {
            let Some((mark, body)) = self.buffer[self.raw.clone()].split_first_chunk() else {
                return Ok(false);
            };
            let Fragment { len, last } = Fragment::from_mark(*mark);
            if len > MAX_REPLY_BYTES - self.joined.len() {
                return Err(Cause::Protocol("a reply that is too long").into());
            }
            if body.len() < len {
                self.missing_bytes = len - body.len();
                return Ok(false);
            }
            let start = self.raw.start + MARK_BYTES;
            if self.joined.is_empty() {
                self.joined = start..start + len;
            } else {
                self.buffer.copy_within(start..start + len, self.joined.end);
                self.joined.end += len;
            }
            self.raw.start = start + len;
            self.complete = last;
        }
        Ok(true)
    }

    pub fn current(&self) -> &[u8] {
        &self.buffer[self.joined.clone()]
    }

    fn release(&mut self) {
        if std::mem::take(&mut self.complete) {
            self.joined = 0..0;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn feed(records: &mut Records, bytes: &[u8]) {
        records.spare()[..bytes.len()].copy_from_slice(bytes);
        records.filled(bytes.len());
    }

    fn fragment(body: &[u8], last: bool) -> Vec<u8> {
        [&(body.len() as u32 | u32::from(last) << 31).to_be_bytes(), body].concat()
    }

    proptest! {
        #[test]
        fn records_survive_any_fragments_and_reads(
            sent in vec(vec(vec(any::<u8>(), 0..40), 1..5), 1..8),
            read_bytes in 1..200usize,
            records_per_read in 1..4usize,
        ) {
            let mut stream = Vec::new();
            for parts in &sent {
                for (index, part) in parts.iter().enumerate() {
                    stream.extend(fragment(part, index + 1 == parts.len()));
                }
            }
            let (mut records, mut received) = (Records::default(), Vec::new());
            let mut take = |records: &mut Records, most| for _ in 0..most {
                if records.advance().unwrap() {
                    received.push(records.current().to_vec());
                }
            };
            for bytes in stream.chunks(read_bytes) {
                feed(&mut records, bytes);
                take(&mut records, records_per_read);
            }
            take(&mut records, sent.len());
            prop_assert_eq!(received, sent.iter().map(|parts| parts.concat()).collect::<Vec<_>>());
        }
    }

    #[test]
    fn fragments_that_add_up_to_too_much_are_refused() {
        let mut records = Records::default();
        let part = fragment(&[7; 1 << 16], false);
        for _ in 0..MAX_REPLY_BYTES >> 16 {
            feed(&mut records, &part);
            assert!(!records.advance().unwrap());
        }
        feed(&mut records, &fragment(&[7], true));
        assert!(records.advance().is_err());
    }

    #[test]
    fn empty_fragments_take_no_memory() {
        let mut records = Records::default();
        for _ in 0..100 {
            feed(&mut records, &[0; 1 << 14]);
            assert!(!records.advance().unwrap());
        }
        assert_eq!(records.buffer.len(), READ_BYTES);
    }
}
