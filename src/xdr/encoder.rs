use super::{Xdr, padding};

/// A growing run of XDR bytes.
#[derive(Debug, Default)]
pub(crate) struct Encoder {
    bytes: Vec<u8>,
}

impl Encoder {
    #[inline]
    pub fn put<'a, T: Xdr<'a>>(&mut self, value: &T) {
        value.encode(self);
    }

    /// Bytes that are XDR already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn opaque(&mut self, bytes: &[u8]) {
        self.put(&(bytes.len() as u32));
        self.raw(bytes);
        self.pad(bytes.len());
    }

    /// The zeros that follow `len` bytes of opaque data.
    #[inline]
    pub fn pad(&mut self, len: usize) {
        if padding(len) > 0 {
            let end = self.bytes.len() + padding(len);
            // A store of a fixed size takes no call.
            self.put(&0u32);
            self.bytes.truncate(end);
        }
    }

    /// Leaves room for a word that [`Self::patch`] fills in, and returns its position.
    #[inline]
    pub fn placeholder(&mut self) -> usize {
        self.put(&0u32);
        self.bytes.len() - 4
    }

    #[inline]
    pub fn patch(&mut self, position: usize, word: u32) {
        self.bytes[position..position + 4].copy_from_slice(&word.to_be_bytes());
    }

    /// Opaque data whose content is what `fill` encodes.
    #[inline]
    pub fn nested(&mut self, fill: impl FnOnce(&mut Self)) {
        let length = self.placeholder();
        fill(self);
        self.patch(length, (self.bytes.len() - length - 4) as u32);
    }

    pub(super) fn replace(&mut self, part: std::ops::Range<usize>, bytes: &[u8]) {
        self.bytes.splice(part, bytes.iter().copied());
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(len);
    }

    /// Gives back memory beyond `max_bytes`.
    pub fn shrink_to(&mut self, max_bytes: usize) {
        self.bytes.shrink_to(max_bytes);
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}
