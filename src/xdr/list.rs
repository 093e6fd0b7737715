//! Counted arrays, which stay encoded until they are walked.

use std::marker::PhantomData;

use super::{Decoder, Encoder, Malformed, Xdr};

/// Its items have been checked. Each takes some bytes, so the input bounds the count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct List<'a, T> {
    count: u32,
    bytes: &'a [u8],
    item: PhantomData<T>,
}

impl<'a, T: Xdr<'a>> List<'a, T> {
    pub const EMPTY: Self = Self { count: 0, bytes: &[], item: PhantomData };

    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn iter(&self) -> impl Iterator<Item = T> + use<'a, T> {
        let mut input = Decoder::new(self.bytes);
        (0..self.count).map_while(move |_| input.get().ok())
    }
}

impl<'a, T: Xdr<'a>> Xdr<'a> for List<'a, T> {
    fn decode(input: &mut Decoder<'a>) -> Result<Self, Malformed> {
        let (count, bytes) = (input.get()?, input.rest());
        (0..count).try_for_each(|_| input.get::<T>().map(drop))?;
        Ok(Self { count, bytes: &bytes[..bytes.len() - input.rest().len()], item: PhantomData })
    }

    fn encode(&self, out: &mut Encoder) {
        out.put(&self.count);
        out.raw(self.bytes);
    }
}

/// Where a [`List`] is put together. It keeps its memory for the next.
#[derive(Default)]
pub(crate) struct ListBuilder {
    count: u32,
    items: Encoder,
}

impl ListBuilder {
    pub fn push<'a>(&mut self, item: &impl Xdr<'a>) {
        self.count += 1;
        self.items.put(item);
    }

    /// `T` is the type of what was pushed.
    pub fn list<T>(&self) -> List<'_, T> {
        List { count: self.count, bytes: self.items.as_bytes(), item: PhantomData }
    }

    pub fn clear(&mut self) {
        self.count = 0;
        self.items.truncate(0);
    }
}
