//! Registered memory, and what a call gets of it.
//!
//! On InfiniBand and RoCE, the connections of one core and device share a protection domain and a
//! region for chunks, to which no peer has any access.
//!
//! iWARP fetches a read chunk by letting the peer write it, to a key that it can use again. So
//! there each connection has a domain and regions of its own, and a call is copied out of the one
//! writable region before anything looks at it.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use trunkline_rdma::verbs::{Access, Buffer, Device, Domain, Region};
use trunkline_rdma::{Chunk, Chunks};

use super::INLINE_BYTES;

const SHARED_BYTES: usize = 32 << 20;
/// What the calls of one connection may have of that. Enough for the largest call there can be.
const CONNECTION_BYTES: usize = 8 << 20;
const SINK_BYTES: usize = 4 << 20;
/// All that one core may register.
const MAX_CORE_BYTES: usize = 256 << 20;
/// On iWARP, no more connections than this fit into that.
pub(super) const MAX_IWARP_CONNECTIONS: usize = MAX_CORE_BYTES / (CONNECTION_BYTES + SINK_BYTES);
/// The shared region, a completion queue, and the queues and messages of a few connections.
pub(super) const LEAST_CORE_BYTES: usize = SHARED_BYTES + (16 << 20);

/// RFC 8267 §6.4.2 asks for one.
pub(super) const MAX_WRITE_CHUNKS: usize = 4;

/// The memory that one core has registered.
#[derive(Clone, Default)]
pub(super) struct Ledger(Rc<Cell<usize>>);

/// A region that is counted in a [`Ledger`].
pub(super) struct Counted {
    region: Arc<Region>,
    bytes: usize,
    ledger: Ledger,
}

impl Ledger {
    fn register(&self, domain: &Arc<Domain>, bytes: usize, access: Access) -> io::Result<Counted> {
        if self.0.get() + bytes > MAX_CORE_BYTES {
            return Err(io::Error::other("this core has registered all the memory that it may"));
        }
        let region = Region::new(domain, bytes, access).map_err(|error| {
            io::Error::other(format!("{error}. Raise the limit on locked memory (`ulimit -l`)"))
        })?;
        self.0.update(|total| total + bytes);
        Ok(Counted { region, bytes, ledger: self.clone() })
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.ledger.0.update(|total| total - self.bytes);
    }
}

/// A protection domain with its regions for chunks.
pub(super) struct Pool {
    pub domain: Arc<Domain>,
    chunks: Counted,
    sink: Option<Counted>,
}

impl Pool {
    pub fn shared(device: &Device, ledger: &Ledger) -> io::Result<Rc<Self>> {
        let domain = Domain::new(device)?;
        let chunks = ledger.register(&domain, SHARED_BYTES, Access::Local)?;
        Ok(Rc::new(Self { domain, chunks, sink: None }))
    }

    pub fn for_one_iwarp_connection(device: &Device, ledger: &Ledger) -> io::Result<Rc<Self>> {
        let domain = Domain::new(device)?;
        let chunks = ledger.register(&domain, CONNECTION_BYTES, Access::Local)?;
        let sink = Some(ledger.register(&domain, SINK_BYTES, Access::ReadSink)?);
        Ok(Rc::new(Self { domain, chunks, sink }))
    }
}

/// What a call is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shortage {
    /// Memory that its own connection will give back.
    Own,
    /// Memory that other connections use too.
    Shared,
}

/// The memory for one call's chunks.
#[derive(Default)]
pub(super) struct Rooms {
    /// For the whole call, if parts of it have to be fetched.
    pub call: Option<Buffer>,
    /// One for each write chunk that can hold anything.
    pub writes: Vec<Option<Buffer>>,
    pub reply: Option<Buffer>,
    /// To be given to [`Memory::release`] once the reply has gone.
    pub bytes: usize,
}

/// One connection's view of registered memory.
pub(super) struct Memory {
    pool: Rc<Pool>,
    messages: Counted,
    chunk_bytes: Cell<usize>,
}

impl Memory {
    /// With room for `messages` inline messages.
    pub fn new(pool: Rc<Pool>, ledger: &Ledger, messages: usize) -> io::Result<Self> {
        let messages = ledger.register(&pool.domain, messages * INLINE_BYTES, Access::Local)?;
        Ok(Self { pool, messages, chunk_bytes: Cell::new(0) })
    }

    pub fn message(&self) -> Result<Buffer, Shortage> {
        self.messages.region.take(INLINE_BYTES).ok_or(Shortage::Own)
    }

    /// Whether the peer can write to [`Rooms::call`].
    pub fn calls_are_exposed(&self) -> bool {
        self.pool.sink.is_some()
    }

    /// All of a call's rooms or none. No room is larger than `max_bytes`. While others are
    /// `waiting` for shared memory, this call does not get ahead of them.
    pub fn reserve(
        &self,
        call_bytes: usize,
        offered: &Chunks,
        max_bytes: usize,
        waiting: bool,
    ) -> Result<Rooms, Shortage> {
        let size = |chunk: &Chunk| chunk.bytes().min(max_bytes);
        let bytes =
            call_bytes + offered.writes.iter().chain(&offered.reply).map(size).sum::<usize>();
        if bytes == 0 {
            return Ok(Rooms::default());
        }
        if self.chunk_bytes.get() > 0 && self.chunk_bytes.get() + bytes > CONNECTION_BYTES {
            return Err(Shortage::Own);
        }
        let Pool { chunks, sink, .. } = &*self.pool;
        let shortage = if sink.is_some() { Shortage::Own } else { Shortage::Shared };
        if waiting && shortage == Shortage::Shared {
            return Err(shortage);
        }
        let take = |from: &Counted, len| {
            (len > 0).then(|| from.region.take(len).ok_or(shortage)).transpose()
        };
        let rooms = Rooms {
            call: take(sink.as_ref().unwrap_or(chunks), call_bytes)?,
            writes: offered
                .writes
                .iter()
                .map(|chunk| take(chunks, size(chunk)))
                .collect::<Result<_, _>>()?,
            reply: take(chunks, offered.reply.as_ref().map_or(0, size))?,
            bytes,
        };
        self.chunk_bytes.update(|total| total + bytes);
        Ok(rooms)
    }

    pub fn release(&self, bytes: usize) {
        self.chunk_bytes.update(|total| total - bytes);
    }
}
