use std::ops::Range;

use super::Encoder;

/// Encoded bytes with payloads of type `P` spliced in by reference.
#[derive(Debug)]
pub(crate) struct Message<P> {
    /// Everything but the payloads. Cut it only through [`Self::truncate`], or behind the last
    /// payload.
    pub head: Encoder,
    /// Each payload, with the position in `head` where it belongs.
    payloads: Vec<(usize, P)>,
    payload_bytes: usize,
}

impl<P> Default for Message<P> {
    fn default() -> Self {
        Self { head: Encoder::default(), payloads: Vec::new(), payload_bytes: 0 }
    }
}

impl<P: AsRef<[u8]>> Message<P> {
    /// Appends variable-length opaque data without copying it.
    pub fn put_payload(&mut self, payload: P) {
        let len = payload.as_ref().len();
        self.head.put(&(len as u32));
        self.payloads.push((self.head.len(), payload));
        self.payload_bytes += len;
        self.head.pad(len);
    }

    /// The length on the wire.
    pub fn len(&self) -> usize {
        self.head.len() + self.payload_bytes
    }

    pub fn payloads(&self) -> impl ExactSizeIterator<Item = &P> {
        self.payloads.iter().map(|(_, payload)| payload)
    }

    /// Where each payload is on the wire, without its length and padding.
    pub fn payload_places(&self) -> impl Iterator<Item = Range<usize>> {
        let mut before = 0;
        self.payloads.iter().map(move |(at, payload)| {
            let start = at + before;
            before += payload.as_ref().len();
            start..at + before
        })
    }

    /// Empties the message, and hands its payloads over.
    #[cfg(feature = "rdma")]
    pub fn take_payloads(&mut self) -> impl Iterator<Item = P> {
        self.head.truncate(0);
        self.payload_bytes = 0;
        self.payloads.drain(..).map(|(_, payload)| payload)
    }

    /// Gives back memory beyond `max_bytes`, each for the head and the list of payloads.
    pub fn shrink_to(&mut self, max_bytes: usize) {
        self.head.shrink_to(max_bytes);
        self.payloads.shrink_to(max_bytes / size_of::<(usize, P)>());
    }

    /// Goes back to when `head` had `head_len` bytes.
    pub fn truncate(&mut self, head_len: usize) {
        // A payload's length word comes before it, so a payload at `head_len` is an older one.
        while let Some((_, payload)) = self.payloads.pop_if(|(at, _)| *at > head_len) {
            self.payload_bytes -= payload.as_ref().len();
        }
        self.head.truncate(head_len);
    }

    /// Replaces a part of the head that comes before every payload.
    pub fn replace(&mut self, part: Range<usize>, bytes: &[u8]) {
        self.payloads.iter_mut().for_each(|(at, _)| *at = *at + bytes.len() - part.len());
        self.head.replace(part, bytes);
    }

    /// Moves all of `other` to the end of this message.
    pub fn append(&mut self, other: &mut Self) {
        let base = self.head.len();
        self.head.raw(other.head.as_bytes());
        self.payloads.extend(other.payloads.drain(..).map(|(at, payload)| (base + at, payload)));
        self.payload_bytes += std::mem::take(&mut other.payload_bytes);
        other.head.truncate(0);
    }

    /// The message in wire order, as slices that are not empty.
    pub fn segments(&self) -> impl Iterator<Item = &[u8]> {
        let head = self.head.as_bytes();
        let tail = &head[self.payloads.last().map_or(0, |(at, _)| *at)..];
        let mut done = 0;
        self.payloads
            .iter()
            .flat_map(move |(at, payload)| {
                [&head[std::mem::replace(&mut done, *at)..*at], payload.as_ref()]
            })
            .chain([tail])
            .filter(|segment| !segment.is_empty())
    }

    /// A copy of the message in one piece.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        self.segments().for_each(|segment| bytes.extend_from_slice(segment));
        bytes
    }
}
