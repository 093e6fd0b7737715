use super::{Xdr, padding};

/// The input ended early, or held a value that its type does not allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Malformed;

/// A cursor over XDR bytes.
#[derive(Clone, Debug)]
pub(crate) struct Decoder<'a> {
    rest: &'a [u8],
}

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    /// What has not been decoded yet.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline]
    pub fn get<T: Xdr<'a>>(&mut self) -> Result<T, Malformed> {
        T::decode(self)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (head, rest) = self.rest.split_first_chunk().ok_or(Malformed)?;
        self.rest = rest;
        Ok(*head)
    }

    #[inline]
    fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.rest.split_off(..len).ok_or(Malformed)
    }

    /// Variable-length opaque data of at most `max_bytes`.
    #[inline]
    pub fn opaque(&mut self, max_bytes: usize) -> Result<&'a [u8], Malformed> {
        let len = self.get::<u32>()? as usize;
        if len > max_bytes {
            return Err(Malformed);
        }
        let bytes = self.take(len)?;
        self.take(padding(len))?;
        Ok(bytes)
    }

    /// A counted array of 32-bit words.
    #[inline]
    pub fn words(&mut self) -> Result<impl ExactSizeIterator<Item = u32> + use<'a>, Malformed> {
        let len = (self.get::<u32>()? as usize).checked_mul(4).ok_or(Malformed)?;
        Ok(self.take(len)?.as_chunks().0.iter().copied().map(u32::from_be_bytes))
    }
}
