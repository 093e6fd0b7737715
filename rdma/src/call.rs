//! How a call is put together from its inline part and its read chunks (RFC 8166 §3.4.5, §3.5.3).

use std::ops::Range;

use crate::{Fault, Form, Header, Segment};

/// Where a piece of a call comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Source {
    /// These bytes of what follows the header.
    Inline(Range<usize>),
    /// The requester's memory.
    Remote(Segment),
    /// This many zeros: the padding that a chunk goes without.
    Padding(usize),
}

impl Source {
    fn len(&self) -> usize {
        match self {
            Self::Inline(range) => range.len(),
            Self::Remote(segment) => segment.len as usize,
            Self::Padding(len) => *len,
        }
    }

    /// Cuts off its first `len` bytes.
    fn split_to(&mut self, len: usize) -> Self {
        match self {
            Self::Inline(range) => {
                range.start += len;
                Self::Inline(range.start - len..range.start)
            }
            Self::Remote(segment) => {
                let head = Segment { len: len as u32, ..*segment };
                segment.len -= head.len;
                segment.offset += u64::from(head.len);
                Self::Remote(head)
            }
            Self::Padding(rest) => {
                *rest -= len;
                Self::Padding(len)
            }
        }
    }
}

/// The pieces of a whole call. They cover it without a gap, and none is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CallLayout {
    pieces: Vec<(usize, Source)>,
    bytes: usize,
}

impl CallLayout {
    /// Lays out the call that has `header`, with `inline_bytes` behind it. Fails for a read list
    /// that makes no sense, and for a call of more than `max_bytes`.
    pub fn new(header: &Header, inline_bytes: usize, max_bytes: usize) -> Result<Self, Fault> {
        let mut chunks = header.chunks.reads.chunk_by(|a, b| a.position == b.position).peekable();
        // The stream that the other chunks are inserted into, last piece first.
        let mut base: Vec<Source> =
            match (header.form, chunks.next_if(|chunk| chunk[0].position == 0)) {
                (Form::Inline, None) => vec![Source::Inline(0..inline_bytes)],
                (Form::Long, Some(chunk)) => {
                    chunk.iter().rev().map(|read| Source::Remote(read.segment)).collect()
                }
                _ => return Err(Fault::Chunk),
            };
        let mut layout = Self::default();
        for chunk in chunks {
            let position = chunk[0].position as usize;
            if position == 0 || !position.is_multiple_of(4) || position < layout.bytes {
                return Err(Fault::Chunk);
            }
            while layout.bytes < position {
                let next = base.last_mut().ok_or(Fault::Chunk)?;
                layout.push(next.split_to(next.len().min(position - layout.bytes)));
                base.pop_if(|next| next.len() == 0);
            }
            chunk.iter().for_each(|read| layout.push(Source::Remote(read.segment)));
            layout.push(Source::Padding(layout.bytes.wrapping_neg() % 4));
        }
        base.into_iter().rev().for_each(|source| layout.push(source));
        if layout.bytes > max_bytes { Err(Fault::Chunk) } else { Ok(layout) }
    }

    fn push(&mut self, source: Source) {
        let (at, len) = (self.bytes, source.len());
        if len > 0 {
            self.bytes = at.saturating_add(len);
            self.pieces.push((at, source));
        }
    }

    /// The length of the whole call.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Writes all that needs no fetching to its place in `call`.
    ///
    /// # Panics
    ///
    /// If `inline` or `call` is shorter than this layout says.
    pub fn fill_local(&self, inline: &[u8], call: &mut [u8]) {
        for (at, source) in &self.pieces {
            let place = &mut call[*at..][..source.len()];
            match source {
                Source::Inline(range) => place.copy_from_slice(&inline[range.clone()]),
                Source::Padding(_) => place.fill(0),
                Source::Remote(_) => {}
            }
        }
    }

    /// What has to be fetched, each with its place in the call.
    pub fn remote(&self) -> impl Iterator<Item = (usize, Segment)> {
        self.pieces.iter().filter_map(|(at, source)| match source {
            Source::Remote(segment) => Some((*at, *segment)),
            _ => None,
        })
    }
}
