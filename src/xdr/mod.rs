//! XDR (RFC 4506). Decoding borrows from its input and allocates nothing; encoding keeps large
//! payloads by reference.

mod decoder;
mod encoder;
mod list;
mod macros;
mod message;
#[cfg(test)]
mod tests;

pub(crate) use decoder::{Decoder, Malformed};
pub(crate) use encoder::Encoder;
pub(crate) use list::{List, ListBuilder};
pub(crate) use macros::{xdr_enum, xdr_struct, xdr_union};
pub(crate) use message::Message;

/// A value with an XDR form. `'a` is the life of the bytes that it may borrow.
pub(crate) trait Xdr<'a>: Sized {
    fn decode(input: &mut Decoder<'a>) -> Result<Self, Malformed>;
    fn encode(&self, out: &mut Encoder);
}

/// The zero bytes that follow `len` bytes of opaque data.
pub(crate) const fn padding(len: usize) -> usize {
    len.wrapping_neg() % 4
}

macro_rules! integers {
    ($($int:ty),*) => {$(
        impl Xdr<'_> for $int {
            #[inline]
            fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
                input.array().map(Self::from_be_bytes)
            }

            #[inline]
            fn encode(&self, out: &mut Encoder) {
                out.raw(&self.to_be_bytes());
            }
        }
    )*};
}
integers!(u32, u64, i64);

impl Xdr<'_> for () {
    fn decode(_: &mut Decoder<'_>) -> Result<Self, Malformed> {
        Ok(())
    }

    fn encode(&self, _: &mut Encoder) {}
}

impl Xdr<'_> for bool {
    #[inline]
    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        match input.get::<u32>()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Malformed),
        }
    }

    #[inline]
    fn encode(&self, out: &mut Encoder) {
        out.put(&u32::from(*self));
    }
}

/// Fixed-length opaque data.
impl<const N: usize> Xdr<'_> for [u8; N] {
    #[inline]
    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        const { assert!(N.is_multiple_of(4)) };
        input.array()
    }

    #[inline]
    fn encode(&self, out: &mut Encoder) {
        out.raw(self);
    }
}

/// Variable-length opaque data, or a string.
impl<'a> Xdr<'a> for &'a [u8] {
    #[inline]
    fn decode(input: &mut Decoder<'a>) -> Result<Self, Malformed> {
        input.opaque(usize::MAX)
    }

    #[inline]
    fn encode(&self, out: &mut Encoder) {
        out.opaque(self);
    }
}

/// Variable-length opaque data of at most `MAX` bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bounded<'a, const MAX: usize>(pub &'a [u8]);

impl<'a, const MAX: usize> Xdr<'a> for Bounded<'a, MAX> {
    #[inline]
    fn decode(input: &mut Decoder<'a>) -> Result<Self, Malformed> {
        input.opaque(MAX).map(Self)
    }

    #[inline]
    fn encode(&self, out: &mut Encoder) {
        out.opaque(self.0);
    }
}

/// Optional data (RFC 4506 §4.19).
impl<'a, T: Xdr<'a>> Xdr<'a> for Option<T> {
    fn decode(input: &mut Decoder<'a>) -> Result<Self, Malformed> {
        input.get::<bool>()?.then(|| input.get()).transpose()
    }

    fn encode(&self, out: &mut Encoder) {
        out.put(&self.is_some());
        if let Some(value) = self {
            out.put(value);
        }
    }
}
