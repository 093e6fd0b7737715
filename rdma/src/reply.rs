//! How a reply is divided among the chunks that its call offered (RFC 8166 §3.4.6, §3.5.3, §4.3).

use std::ops::Range;

use crate::{Chunk, Chunks, Fault, Form, Header, VERSION};

impl Chunk {
    /// Shortens the segments to what `len` bytes take of them, in order.
    fn fill(&mut self, mut len: usize) -> Result<(), Fault> {
        for segment in &mut self.0 {
            segment.len = len.min(segment.len as usize) as u32;
            len -= segment.len as usize;
        }
        if len == 0 { Ok(()) } else { Err(Fault::Chunk) }
    }
}

/// The way that a reply takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplyPlan {
    /// Its chunks are the call's, with the lengths that are to be written.
    pub header: Header,
    /// What the write chunks take out of the reply, padding included.
    cuts: Vec<Range<usize>>,
    reduced_bytes: usize,
}

impl ReplyPlan {
    /// Plans the reply to `call`. It is `reply_bytes` long in full, and `items` are the places in
    /// it, without their padding, of the data that may go by write chunk. They pair up with the
    /// chunks in order (RFC 8267 §6.4.1). Fails if something does not fit.
    pub fn new(
        call: Header,
        reply_bytes: usize,
        items: impl IntoIterator<Item = Range<usize>>,
        inline_bytes: usize,
        credits: u32,
    ) -> Result<Self, Fault> {
        let Chunks { mut writes, reply, .. } = call.chunks;
        let (mut items, mut cuts) = (items.into_iter(), Vec::new());
        for chunk in &mut writes {
            // §4.3.2.3: a chunk without segments asks for its item inline.
            let item = items.next().filter(|_| !chunk.0.is_empty()).unwrap_or_default();
            chunk.fill(item.len())?;
            if !item.is_empty() {
                cuts.push(item.start..item.start + item.len().next_multiple_of(4));
            }
        }
        let reduced_bytes = reply_bytes - cuts.iter().map(Range::len).sum::<usize>();
        let chunks = Chunks { reads: Vec::new(), writes, reply };
        let mut header =
            Header { xid: call.xid, version: VERSION, credits, form: Form::Inline, chunks };
        let room = inline_bytes.checked_sub(header.encoded_bytes()).ok_or(Fault::Chunk)?;
        match &mut header.chunks.reply {
            // §4.3.3: the reply chunk always comes back, empty if it was not needed.
            Some(chunk) if reduced_bytes <= room => chunk.fill(0)?,
            Some(chunk) => {
                chunk.fill(reduced_bytes)?;
                header.form = Form::Long;
            }
            None if reduced_bytes <= room => {}
            None => return Err(Fault::Chunk),
        }
        Ok(Self { header, cuts, reduced_bytes })
    }

    /// The length of what is left for the reply chunk, or to follow the header.
    pub fn reduced_bytes(&self) -> usize {
        self.reduced_bytes
    }

    /// Copies what is left of the full reply, given in `slices`, to the start of `out`.
    ///
    /// # Panics
    ///
    /// If `out` is shorter than [`Self::reduced_bytes`].
    pub fn reduce<'a>(&self, slices: impl IntoIterator<Item = &'a [u8]>, out: &mut [u8]) {
        let (mut cuts, mut at, mut written) = (self.cuts.iter().peekable(), 0, 0);
        for mut slice in slices {
            while !slice.is_empty() {
                cuts.next_if(|cut| cut.end == at);
                let (keep, until) = match cuts.peek() {
                    Some(cut) if cut.start <= at => (false, cut.end),
                    next => (true, next.map_or(usize::MAX, |cut| cut.start)),
                };
                let (run, rest) = slice.split_at(slice.len().min(until - at));
                if keep {
                    out[written..][..run.len()].copy_from_slice(run);
                    written += run.len();
                }
                (slice, at) = (rest, at + run.len());
            }
        }
    }
}
