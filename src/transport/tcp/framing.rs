//! Puts records together from a byte stream. No I/O.

use crate::rpc::{Fragment, MARK_BYTES};
use crate::runtime::{Buffer, BufferPool};

/// libtirpc cuts a record into pieces of 4000 bytes.
const MAX_FRAGMENTS: usize = 4096;
/// Up to this size a record needs no leave.
const SMALL_RECORD_BYTES: usize = 16 << 10;

/// A record would be longer than the limit, or in more fragments.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TooLong;

pub(crate) struct Reassembler {
    pool: BufferPool,
    max_record_bytes: usize,
    mark: [u8; MARK_BYTES],
    /// How much of the current fragment's mark has come.
    mark_len: usize,
    /// The record so far, with room for all of the current fragment.
    record: Option<Buffer>,
    /// How much of the current fragment is still to come.
    missing: usize,
    fragments: usize,
    /// The mark has come, and the fragment has no room yet.
    is_held_up: bool,
}

impl Reassembler {
    pub fn new(pool: BufferPool, max_record_bytes: usize) -> Self {
        Self {
            pool,
            max_record_bytes,
            mark: [0; _],
            mark_len: 0,
            record: None,
            missing: 0,
            fragments: 0,
            is_held_up: false,
        }
    }

    pub fn is_mid_record(&self) -> bool {
        self.mark_len > 0 || self.record.is_some()
    }

    pub fn is_held_up(&self) -> bool {
        self.is_held_up
    }

    pub fn held_bytes(&self) -> usize {
        self.record.as_ref().map_or(0, Buffer::capacity)
    }

    /// Consumes `input` up to the end of the next record, or all of it.
    pub fn feed(&mut self, input: &mut &[u8]) -> Result<Option<Buffer>, TooLong> {
        self.feed_if(true, input)
    }

    /// The same, but unless it `may_grow`, a large record is held up at its mark.
    pub fn feed_if(
        &mut self,
        may_grow: bool,
        input: &mut &[u8],
    ) -> Result<Option<Buffer>, TooLong> {
        loop {
            if self.mark_len < MARK_BYTES || self.is_held_up {
                self.mark_len += transfer(input, &mut self.mark[self.mark_len..]);
                if self.mark_len < MARK_BYTES || !self.begin_fragment(may_grow)? {
                    return Ok(None);
                }
            }
            let len = transfer(input, self.gap());
            let record = self.advance(len);
            if record.is_some() || input.is_empty() {
                return Ok(record);
            }
        }
    }

    /// Returns whether it has.
    fn begin_fragment(&mut self, may_grow: bool) -> Result<bool, TooLong> {
        let more = Fragment::from_mark(self.mark).len;
        let len = self.record.as_ref().map_or(0, |record| record.len()) + more;
        self.fragments = if self.record.is_some() { self.fragments } else { 0 };
        if len > self.max_record_bytes || self.fragments == MAX_FRAGMENTS {
            return Err(TooLong);
        }
        self.is_held_up = !may_grow && len > SMALL_RECORD_BYTES.max(self.held_bytes());
        if !self.is_held_up {
            self.record.get_or_insert_with(|| self.pool.take(len)).resize(len);
            (self.missing, self.fragments) = (more, self.fragments + 1);
        }
        Ok(!self.is_held_up)
    }

    /// Where the rest of the current fragment goes.
    pub fn gap(&mut self) -> &mut [u8] {
        let record = self.record.as_deref_mut().unwrap_or_default();
        let filled = record.len() - self.missing;
        &mut record[filled..]
    }

    /// Notes that the first `len` bytes of [`Self::gap`] were filled.
    pub fn advance(&mut self, len: usize) -> Option<Buffer> {
        self.missing -= len;
        if self.missing > 0 {
            return None;
        }
        self.mark_len = 0;
        self.record.take_if(|_| Fragment::from_mark(self.mark).last)
    }
}

fn transfer(from: &mut &[u8], to: &mut [u8]) -> usize {
    let (head, rest) = from.split_at(from.len().min(to.len()));
    to[..head.len()].copy_from_slice(head);
    *from = rest;
    head.len()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn records_survive_any_fragmenting_and_any_packet_size(
            records in vec(vec(vec(any::<u8>(), 0..700), 1..5), 1..5),
            packet_bytes in 1..2000usize,
        ) {
            let mut stream = Vec::new();
            for fragments in &records {
                for (index, fragment) in fragments.iter().enumerate() {
                    let last = u32::from(index + 1 == fragments.len()) << 31;
                    stream.extend((fragment.len() as u32 | last).to_be_bytes());
                    stream.extend(fragment);
                }
            }
            let mut frames = Reassembler::new(BufferPool::default(), 2800);
            let mut got = Vec::new();
            for mut packet in stream.chunks(packet_bytes) {
                while !packet.is_empty() {
                    got.extend(frames.feed(&mut packet).unwrap().map(|record| record.to_vec()));
                }
            }
            prop_assert_eq!(got, records.iter().map(|parts| parts.concat()).collect::<Vec<_>>());
            prop_assert!(!frames.is_mid_record());
        }
    }

    #[test]
    fn a_record_has_a_bounded_count_of_fragments() {
        let mut frames = Reassembler::new(BufferPool::default(), 7);
        for (count, outcome) in [
            (MAX_FRAGMENTS, Ok(true)),
            (MAX_FRAGMENTS, Ok(true)),
            (MAX_FRAGMENTS + 1, Err(TooLong)),
        ] {
            let stream = [&[0; 4].repeat(count - 1)[..], b"\x80\0\0\0"].concat();
            assert_eq!(frames.feed(&mut &stream[..]).map(|record| record.is_some()), outcome);
        }
    }

    #[test]
    fn the_limit_is_on_the_sum_of_the_fragments() {
        let mut frames = Reassembler::new(BufferPool::default(), 7);
        assert_eq!(frames.feed(&mut &b"\0\0\0\x04abcd\x80\0\0\x04"[..]).err(), Some(TooLong));
    }
}
