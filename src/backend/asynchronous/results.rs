//! What the calls of an asynchronous back end return.

use std::ops::{Deref, DerefMut, Range};

use bytes::Bytes;

use crate::backend::{Attributes, DirEntry, Durability, ObjectId, ReadOutcome, Result};
use crate::transport::{Payload, Room};

/// Below this, a copy costs less than one more segment in a send.
const COPIED_BYTES: usize = 1 << 10;

/// A result, with the attributes that its object has after the call if the back end has them at hand.
/// Clients nearly always ask for them next, and this spares that call.
#[derive(Clone, Copy, Debug)]
pub struct WithAttributes<T> {
    /// The result itself.
    pub value: T,
    /// Those of the object that was found, made or written.
    pub attributes: Option<Attributes>,
}

impl<T> From<T> for WithAttributes<T> {
    fn from(value: T) -> Self {
        Self { value, attributes: None }
    }
}

/// What a write has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Written {
    /// How many bytes it has taken.
    pub len: usize,
    /// How stable they are already.
    pub stable: Option<Durability>,
}

/// The memory that a read's data will be sent from. Over RDMA it is registered with the device. It
/// holds whatever an earlier user left.
pub struct ReadBuffer(pub(crate) Room);

impl ReadBuffer {
    /// For a back end that has read into the start of this buffer.
    pub fn filled(mut self, ReadOutcome { len, at_end }: ReadOutcome) -> ReadData {
        self.0.truncate(len);
        ReadData { payload: Payload::Own(self.0), at_end }
    }

    /// For a back end that has the data in memory of its own. Over TCP it is sent from there. Data beyond
    /// this buffer's length is left out.
    pub fn replaced_by(mut self, mut data: Bytes, at_end: bool) -> ReadData {
        let at_end = at_end && data.len() <= self.len();
        data.truncate(self.len());
        if matches!(self.0, Room::Pooled(_)) && data.len() >= COPIED_BYTES {
            return ReadData { payload: Payload::Shared(data), at_end };
        }
        self[..data.len()].copy_from_slice(&data);
        self.filled(ReadOutcome { len: data.len(), at_end })
    }
}

impl Deref for ReadBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_ref()
    }
}

impl DerefMut for ReadBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.as_mut()
    }
}

/// What a read has found. A [`ReadBuffer`] makes it.
pub struct ReadData {
    pub(crate) payload: Payload,
    pub(crate) at_end: bool,
}

/// Some consecutive entries of a directory.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    names: Vec<u8>,
    entries: Vec<Listed>,
    /// Whether no entry follows these.
    pub at_end: bool,
}

#[derive(Clone, Debug)]
struct Listed {
    name: Range<usize>,
    cookie: u64,
    details: Option<Result<(ObjectId, Attributes)>>,
}

impl Listing {
    /// Adds a copy of `entry`.
    pub fn push(&mut self, DirEntry { name, cookie, details }: DirEntry<'_>) {
        let details = details.map(|details| details.map(|(id, attributes)| (*id, *attributes)));
        let start = self.names.len();
        self.names.extend_from_slice(name);
        self.entries.push(Listed { name: start..self.names.len(), cookie, details });
    }

    /// The entries, in the order in which they were added.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = DirEntry<'_>> + DoubleEndedIterator {
        self.entries.iter().map(|entry| DirEntry {
            name: &self.names[entry.name.clone()],
            cookie: entry.cookie,
            details: entry.details.as_ref().map(|details| match details {
                Ok((id, attributes)) => Ok((id, attributes)),
                Err(error) => Err(*error),
            }),
        })
    }

    /// Makes room for `count` entries, unless it has some.
    pub(super) fn prepare_for(&mut self, count: usize) {
        if self.entries.is_empty() {
            self.entries.reserve_exact(count);
        }
    }
}
