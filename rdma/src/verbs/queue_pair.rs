//! A reliable connection's two work queues.
//!
//! Work is queued here without limit and posted by [`QueuePair::flush`], as one chain, as far as
//! the device's queue has room. It is reported as done in the order in which it was queued.

use std::collections::VecDeque;
use std::io;
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rdma_sys as sys;
use sys::ibv_wr_opcode as opcode;

use super::send_queue::{SendQueue, Signalling, Work};
use super::{Buffer, Completion, CompletionQueue, Domain, Endpoint, Terms, checked};
use crate::Segment;

const SEQUENCE_BITS: u32 = 16;
/// A queue is shallow enough for sequence numbers to tell its work requests apart.
const MAX_DEPTH: usize = 1 << (SEQUENCE_BITS - 1);

/// Never used twice in a process, so a late completion cannot be taken for another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct QueuePairId(u64);

#[derive(Clone, Copy)]
pub(super) struct WorkId {
    pub queue_pair: QueuePairId,
    pub is_receive: bool,
    sequence: u16,
}

impl WorkId {
    fn to_bits(self) -> u64 {
        (self.queue_pair.0 << 1 | u64::from(self.is_receive)) << SEQUENCE_BITS
            | u64::from(self.sequence)
    }

    pub fn from_bits(bits: u64) -> Self {
        let upper = bits >> SEQUENCE_BITS;
        Self {
            queue_pair: QueuePairId(upper >> 1),
            is_receive: upper & 1 == 1,
            sequence: bits as u16,
        }
    }
}

/// Work that has ended, with its buffer and the caller's token.
pub enum Done<T> {
    /// The buffer has the message's length.
    Received(Buffer),
    /// A [`QueuePair::send`], and all that was queued before it.
    Sent(Buffer, T),
    /// All parts of a [`QueuePair::read`] have arrived.
    Read(Buffer, T),
}

/// One end of a connection. `T` is what the caller wants back when a send or a read has ended.
///
/// Dropping it ends the connection. After any error, that is all that it is good for.
pub struct QueuePair<T> {
    id: QueuePairId,
    can_invalidate: bool,
    work: SendQueue<T>,
    /// Oldest first; the first `posted_receives` are with the device.
    receives: VecDeque<Buffer>,
    posted_receives: usize,
    /// Room for the chains, kept between flushes.
    send_chain: Vec<sys::ibv_send_wr>,
    receive_chain: Vec<(sys::ibv_recv_wr, sys::ibv_sge)>,
    endpoint: Endpoint,
    _uses: (Arc<Domain>, Arc<CompletionQueue>),
}

// SAFETY: the pointers in the chains are followed only within `flush`; the rest is `Send`.
unsafe impl<T: Send> Send for QueuePair<T> {}

impl<T> QueuePair<T> {
    /// Gives `endpoint` its queues. They can put `send_depth + receive_depth` entries into
    /// `completions`, which like `domain` must be of the endpoint's device.
    pub fn new(
        endpoint: Endpoint,
        domain: &Arc<Domain>,
        completions: &Arc<CompletionQueue>,
        send_depth: usize,
        receive_depth: usize,
    ) -> io::Result<Self> {
        static ISSUED: AtomicU64 = AtomicU64::new(0);
        if send_depth.max(receive_depth) > MAX_DEPTH || !endpoint.is_on(completions.device()) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let mut attributes = sys::ibv_qp_init_attr {
            qp_context: null_mut(),
            send_cq: completions.raw.as_ptr(),
            recv_cq: completions.raw.as_ptr(),
            srq: null_mut(),
            cap: sys::ibv_qp_cap {
                max_send_wr: send_depth as u32,
                max_recv_wr: receive_depth as u32,
                max_send_sge: 1,
                max_recv_sge: 1,
                max_inline_data: 0,
            },
            qp_type: sys::ibv_qp_type::IBV_QPT_RC,
            sq_sig_all: 0,
        };
        let channel = endpoint.channel.clone();
        let _no_events = channel.hold_events();
        // SAFETY: the id, the domain and the completion queue all outlive the queue pair.
        checked(unsafe {
            sys::rdma_create_qp(endpoint.raw.as_ptr(), domain.raw.as_ptr(), &raw mut attributes)
        })?;
        let signalling =
            if completions.device().is_iwarp() { Signalling::Every } else { Signalling::Selective };
        Ok(Self {
            id: QueuePairId(ISSUED.fetch_add(1, Ordering::Relaxed)),
            can_invalidate: true,
            work: SendQueue::new(send_depth, signalling),
            receives: VecDeque::new(),
            posted_receives: 0,
            send_chain: Vec::new(),
            receive_chain: Vec::new(),
            endpoint,
            _uses: (domain.clone(), completions.clone()),
        })
    }

    /// What its completions go by.
    pub fn id(&self) -> QueuePairId {
        self.id
    }

    /// Posts the queued receives, and accepts the request that the endpoint came with.
    pub fn accept(&mut self, terms: Terms) -> io::Result<()> {
        self.flush()?;
        self.endpoint.start(terms, sys::rdma_accept)
    }

    /// Posts the queued receives, and starts to connect to the resolved peer.
    pub fn connect(&mut self, terms: Terms) -> io::Result<()> {
        self.flush()?;
        self.endpoint.start(terms, sys::rdma_connect)
    }

    /// Whether any send, read or write has not ended yet.
    pub fn is_busy(&self) -> bool {
        !self.work.is_empty()
    }

    /// Queues all of `buffer`'s capacity for a message.
    pub fn receive(&mut self, mut buffer: Buffer) {
        buffer.resize(buffer.capacity());
        self.receives.push_back(buffer);
    }

    /// Queues a message. With `invalidate`, that key of the peer's is void once it has arrived,
    /// if the device can do that.
    pub fn send(&mut self, message: Buffer, invalidate: Option<u32>, token: T) {
        self.work.push(Work {
            opcode: if invalidate.is_some() && self.can_invalidate {
                opcode::IBV_WR_SEND_WITH_INV
            } else {
                opcode::IBV_WR_SEND
            },
            local: message.scatter_entry(0..message.len()),
            remote: Segment { key: invalidate.unwrap_or(0), len: 0, offset: 0 },
            buffer: Some(message),
            token: Some(token),
        });
    }

    /// Queues RDMA Writes, each from an offset in `data` to a segment. Panics if one is out of
    /// bounds.
    pub fn write(&mut self, data: Buffer, parts: impl IntoIterator<Item = (usize, Segment)>) {
        self.transfer(opcode::IBV_WR_RDMA_WRITE, data, parts, None);
    }

    /// Queues RDMA Reads, each from a segment to an offset in `into`. Panics if one is out of
    /// bounds, or if there is none.
    pub fn read(
        &mut self,
        into: Buffer,
        parts: impl IntoIterator<Item = (usize, Segment)>,
        token: T,
    ) {
        assert!(self.transfer(opcode::IBV_WR_RDMA_READ, into, parts, Some(token)));
    }

    /// Returns whether there was any part.
    fn transfer(
        &mut self,
        opcode: opcode::Type,
        buffer: Buffer,
        parts: impl IntoIterator<Item = (usize, Segment)>,
        token: Option<T>,
    ) -> bool {
        // Checked in full first: no request may be queued whose buffer a panic would free.
        let mut requests: Vec<_> = (parts.into_iter())
            .map(|(at, remote)| {
                let local = buffer.scatter_entry(at..at + remote.len as usize);
                Work { opcode, local, remote, buffer: None, token: None }
            })
            .collect();
        let Some(last) = requests.last_mut() else { return false };
        (last.buffer, last.token) = (Some(buffer), token);
        requests.into_iter().for_each(|work| self.work.push(work));
        true
    }

    /// Posts what is queued, receives first: a message may grant the credit for one. Call it again
    /// after completions, which make room.
    pub fn flush(&mut self) -> io::Result<()> {
        self.post_receives()?;
        self.post_work()
    }

    fn raw(&self) -> *mut sys::ibv_qp {
        // SAFETY: the id is alive.
        unsafe { (*self.endpoint.raw.as_ptr()).qp }
    }

    fn post_receives(&mut self) -> io::Result<()> {
        let wr_id = WorkId { queue_pair: self.id, is_receive: true, sequence: 0 }.to_bits();
        self.receive_chain.clear();
        self.receive_chain.extend(self.receives.range(self.posted_receives..).map(|buffer| {
            let request =
                sys::ibv_recv_wr { wr_id, next: null_mut(), sg_list: null_mut(), num_sge: 1 };
            (request, buffer.scatter_entry(0..buffer.len()))
        }));
        let mut chain = null_mut();
        for (request, entry) in self.receive_chain.iter_mut().rev() {
            (request.next, request.sg_list) = (chain, entry);
            chain = request;
        }
        if chain.is_null() {
            return Ok(());
        }
        self.posted_receives = self.receives.len();
        // SAFETY: the chain is whole, and each buffer is kept until its completion.
        checked(unsafe { sys::ibv_post_recv(self.raw(), chain, &mut null_mut()) })
    }

    fn post_work(&mut self) -> io::Result<()> {
        self.send_chain.clear();
        self.send_chain.extend(self.work.next_requests().map(|mut request| {
            let sequence = request.wr_id as u16;
            request.wr_id = WorkId { queue_pair: self.id, is_receive: false, sequence }.to_bits();
            request
        }));
        if self.send_chain.is_empty() {
            return Ok(());
        }
        let mut chain = null_mut();
        for request in self.send_chain.iter_mut().rev() {
            request.next = chain;
            chain = request;
        }
        loop {
            let mut refused = null_mut();
            // SAFETY: the chain is whole, and each buffer is kept until all the requests that use
            // it have ended.
            let outcome = checked(unsafe { sys::ibv_post_send(self.raw(), chain, &mut refused) });
            // Some providers (bnxt_re in rdma-core 44) lack the Send With Invalidate that their
            // device reports. The peer then invalidates the key itself.
            let lacks_it = |request: &sys::ibv_send_wr| {
                std::ptr::eq(request, refused) && request.opcode == opcode::IBV_WR_SEND_WITH_INV
            };
            let Some(at) = self.send_chain.iter().position(lacks_it).filter(|_| outcome.is_err())
            else {
                return outcome;
            };
            self.can_invalidate = false;
            chain = null_mut();
            for request in self.send_chain[at..].iter_mut().rev() {
                if request.opcode == opcode::IBV_WR_SEND_WITH_INV {
                    request.opcode = opcode::IBV_WR_SEND;
                }
                request.next = chain;
                chain = request;
            }
        }
    }

    /// Hands all that `completion` has ended to `done`. Panics if it is another queue pair's.
    pub fn complete(
        &mut self,
        completion: Completion,
        mut done: impl FnMut(Done<T>),
    ) -> io::Result<()> {
        assert_eq!(completion.queue_pair(), self.id);
        completion.check()?;
        let unexpected = || io::Error::other("the device completed work that it was not given");
        if completion.work.is_receive {
            self.posted_receives = self.posted_receives.checked_sub(1).ok_or_else(unexpected)?;
            let mut message = self.receives.pop_front().ok_or_else(unexpected)?;
            message.resize(completion.received_bytes.min(message.capacity()));
            done(Done::Received(message));
            return Ok(());
        }
        for work in self.work.complete(completion.work.sequence).ok_or_else(unexpected)? {
            match (work.opcode, work.buffer.zip(work.token)) {
                (opcode::IBV_WR_RDMA_READ, Some((buffer, token))) => {
                    done(Done::Read(buffer, token))
                }
                (_, Some((buffer, token))) => done(Done::Sent(buffer, token)),
                (_, None) => {}
            }
        }
        Ok(())
    }
}

impl<T> Drop for QueuePair<T> {
    fn drop(&mut self) {
        let _no_events = self.endpoint.channel.hold_events();
        // SAFETY: the id is alive and has a queue pair. Once that is destroyed, the device is done
        // with the buffers, which are dropped after this.
        unsafe {
            sys::rdma_disconnect(self.endpoint.raw.as_ptr());
            sys::rdma_destroy_qp(self.endpoint.raw.as_ptr());
        }
    }
}
