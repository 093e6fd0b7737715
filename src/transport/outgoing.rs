//! A reply in the making, and the buffers of its bulk data.

use std::ops::{Deref, DerefMut, Range};

use bytes::Bytes;
#[cfg(feature = "rdma")]
use trunkline_rdma::verbs;

use crate::runtime::{Buffer, BufferPool, Pipe};
use crate::xdr::{Message, padding};

/// Memory for the bytes of one payload.
pub(crate) enum Room {
    Pooled(Buffer),
    /// An RDMA device can send these as they are.
    #[cfg(feature = "rdma")]
    Registered(verbs::Buffer),
}

impl Room {
    fn capacity(&self) -> usize {
        match self {
            Self::Pooled(buffer) => buffer.capacity(),
            #[cfg(feature = "rdma")]
            Self::Registered(buffer) => buffer.capacity(),
        }
    }

    /// Cuts it to `len` bytes, if it has more.
    pub fn truncate(&mut self, len: usize) {
        match self {
            Self::Pooled(buffer) => buffer.truncate(len),
            #[cfg(feature = "rdma")]
            Self::Registered(buffer) => buffer.resize(len.min(buffer.len())),
        }
    }
}

impl AsRef<[u8]> for Room {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Pooled(buffer) => buffer,
            #[cfg(feature = "rdma")]
            Self::Registered(buffer) => buffer,
        }
    }
}

impl AsMut<[u8]> for Room {
    fn as_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Pooled(buffer) => buffer,
            #[cfg(feature = "rdma")]
            Self::Registered(buffer) => buffer,
        }
    }
}

/// Bytes that pass by reference.
pub(crate) enum Payload {
    Own(Room),
    /// A back end's memory.
    Shared(Bytes),
}

impl Payload {
    /// The memory that it holds on to, as far as that is known.
    pub fn capacity(&self) -> usize {
        match self {
            Self::Own(room) => room.capacity(),
            Self::Shared(bytes) => bytes.len(),
        }
    }
}

impl AsRef<[u8]> for Payload {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Own(room) => room.as_ref(),
            Self::Shared(bytes) => bytes,
        }
    }
}

/// Its payloads are the items that RDMA may place directly (RFC 8267 §6.1), and no others.
#[derive(Default)]
pub(crate) struct Outgoing {
    pub(super) message: Message<Payload>,
    /// Where the transport would like the first payloads, in their order.
    pub(super) rooms: Vec<Option<Room>>,
    /// Whether it may end with data that is in a pipe, and so cannot be looked at.
    pub may_end_in_pipe: bool,
    pub(super) end: Option<Pipe>,
    /// Memory is short, so it is to be small.
    pub is_frugal: bool,
    /// The call that it answers, if parts of that can be kept without a copy.
    pub(super) call: Option<Bytes>,
}

impl Outgoing {
    /// Appends what `pipe` holds as opaque data. Nothing may follow.
    pub fn end_with(&mut self, pipe: Pipe) {
        self.message.head.put(&(pipe.len as u32));
        self.end = Some(pipe).filter(|pipe| pipe.len > 0);
    }

    /// A buffer of `len` bytes for the next payload. They hold whatever an earlier user left.
    pub fn payload_buffer(&mut self, len: usize, pool: &BufferPool) -> Room {
        let next = self.rooms.get_mut(self.message.payloads().len());
        match next.and_then(|room| room.take_if(|room| room.as_ref().len() >= len)) {
            None => Room::Pooled(pool.take_aligned(len)),
            Some(mut room) => {
                room.truncate(len);
                room
            }
        }
    }

    /// `part` of the call, for as long as it is needed. It is copied unless the transport shares it.
    pub fn keep_from_call(&self, part: &[u8]) -> Bytes {
        let is_within = |call: &&Bytes| {
            let (call, part) = (call.as_ptr_range(), part.as_ptr_range());
            call.start <= part.start && part.end <= call.end
        };
        let call = self.call.as_ref().filter(is_within);
        call.map_or_else(|| Bytes::copy_from_slice(part), |call| call.slice_ref(part))
    }

    /// Makes it what an earlier reply was, for whichever transport takes it now.
    pub fn restore(&mut self, bytes: &[u8], payloads: &[Range<usize>], pool: &BufferPool) {
        self.truncate(0);
        let mut done = 0;
        for place in payloads {
            // A payload brings its own length and padding.
            self.head.raw(&bytes[done..place.start - 4]);
            self.copy_payload(&bytes[place.clone()], pool);
            done = place.end + padding(place.len());
        }
        self.head.raw(&bytes[done..]);
    }

    /// Appends a copy of `bytes` as the next payload.
    pub fn copy_payload(&mut self, bytes: &[u8], pool: &BufferPool) {
        let mut payload = self.payload_buffer(bytes.len(), pool);
        payload.as_mut().copy_from_slice(bytes);
        self.message.put_payload(Payload::Own(payload));
    }
}

impl Deref for Outgoing {
    type Target = Message<Payload>;

    fn deref(&self) -> &Self::Target {
        &self.message
    }
}

impl DerefMut for Outgoing {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.message
    }
}
