//! One connection: its credits, and the way of each call from receive to send.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use trunkline_rdma::verbs::{
    Buffer, Completion, Done, EndpointId, QueuePair, QueuePairId, Request, Terms,
};
use trunkline_rdma::{CallLayout, Settings};

use super::INLINE_BYTES;
use super::exchange::{
    Arrival, Call, Exchange, Fetched, Refusal, ReplyTerms, lay_out_call, lay_out_reply,
};
use super::memory::{Memory, Rooms, Shortage};
use super::poller::Poller;
use super::reverse_credit::ReverseCredit;
use crate::transport::Room;
use crate::transport::lobby::Seat;
use crate::transport::{BackChannel, FAREWELL_SECONDS, Hangup, Outgoing, Peer, Service, contained};

/// How long a peer has to complete the handshake.
const HANDSHAKE_SECONDS: u32 = 20;
/// How long queued work may see no completion, and a call in the reverse direction no reply.
const STALL_SECONDS: u32 = 60;
/// The same while other connections wait for the memory that it may be holding.
const CROWDED_STALL_SECONDS: u32 = 10;
/// RDMA has no keep-alive, so this is how a dead peer's connection ends. A live one connects again.
const IDLE_SECONDS: u32 = 360;
/// What a reply may have beyond the longest call.
const REPLY_SLACK_BYTES: usize = 16 << 10;
/// The most memory that an empty reply keeps.
const SPARE_BYTES: usize = 16 << 10;

enum Token {
    /// A call whose read chunks are being fetched.
    Fetch(Box<Exchange>),
    /// A reply, with the bytes that its call has reserved.
    Reply(usize),
    ReverseCall,
}

/// A call that can run, with its bytes if they are not in its receive buffer.
pub(super) type Runnable = (Exchange, Option<Fetched>);

pub(super) struct Connection<S> {
    poller: Rc<Poller<S>>,
    pub ids: (QueuePairId, EndpointId),
    peer: Peer,
    /// `None` once it is closed.
    queues: RefCell<Option<QueuePair<Token>>>,
    reverse: ReverseCredit,
    memory: Memory,
    terms: ReplyTerms,
    can_read: bool,
    /// The receive buffers that calls hold: the credits in use.
    unanswered: Cell<u32>,
    /// Those that have no memory yet.
    waiting: RefCell<VecDeque<Arrival>>,
    /// Those that have their memory and all their bytes.
    runnable: RefCell<VecDeque<Runnable>>,
    spare: Cell<Outgoing>,
    /// Whether it is on the poller's agenda.
    pub listed: Cell<bool>,
    established: Cell<bool>,
    quiet_seconds: Cell<u32>,
    /// For how long it has had work queued, and none has ended.
    stalled_seconds: Cell<u32>,
    /// The seconds since the server began to stop.
    farewell: Cell<Option<u32>>,
    _seat: Seat,
}

impl<S: Service> Connection<S> {
    pub fn accept(
        poller: &Rc<Poller<S>>,
        request: Request,
        peer: Peer,
        seat: Seat,
    ) -> io::Result<Rc<Self>> {
        let (limits, credits) = (poller.limits, poller.credits);
        let (pool, endpoint) = (poller.pool()?, request.endpoint.id());
        let mut queues = QueuePair::new(
            request.endpoint,
            &pool.domain,
            &poller.completions,
            poller.send_depth,
            credits + 1,
        )?;
        // A receive and a send for each credit, and for the one call in the reverse direction. That
        // receive also catches an overrun.
        let memory = Memory::new(pool, &poller.ledger, 2 * (credits + 1))?;
        std::iter::from_fn(|| memory.message().ok())
            .take(credits + 1)
            .for_each(|buffer| queues.receive(buffer));
        let reverse = ReverseCredit::new(memory.message().expect("no send has taken one yet"));
        let settings = Settings {
            remote_invalidation: limits.can_invalidate,
            send_bytes: INLINE_BYTES,
            receive_bytes: INLINE_BYTES,
        };
        let reads_out = limits.max_reads_out.min(request.max_reads_out);
        queues.accept(Terms { settings, reads_out, reads_in: 0 })?;
        Ok(Rc::new(Self {
            poller: poller.clone(),
            ids: (queues.id(), endpoint),
            peer,
            queues: RefCell::new(Some(queues)),
            reverse,
            memory,
            terms: ReplyTerms {
                credits: credits as u32,
                inline_bytes: settings.inline_bytes_to(request.settings),
                may_invalidate: settings.remote_invalidation
                    && request.settings.remote_invalidation,
            },
            can_read: reads_out > 0,
            unanswered: Cell::new(0),
            waiting: RefCell::default(),
            runnable: RefCell::default(),
            spare: Cell::default(),
            listed: Cell::new(false),
            established: Cell::new(false),
            quiet_seconds: Cell::new(0),
            stalled_seconds: Cell::new(0),
            farewell: Cell::new(None),
            _seat: seat,
        }))
    }

    pub fn note_established(&self) {
        self.established.set(true);
    }

    /// Running calls finish all the same: a client that sends one again must find its reply.
    pub fn close(&self, why: impl Display) {
        if self.queues.take().is_some() {
            tracing::debug!(peer = %self.peer.address, "closing the RDMA connection: {why}");
            self.peer.close_back_channel();
            self.reverse.close();
            self.waiting.take();
            self.runnable.take();
            self.poller.forget(self);
        }
    }

    fn is_busy(&self) -> bool {
        self.queues.borrow().as_ref().is_some_and(QueuePair::is_busy)
    }

    /// Called once a second.
    pub fn tick(self: &Rc<Self>) {
        // An overdue storage call gives its memory back with no completion.
        if !self.waiting.borrow().is_empty() {
            self.poller.attend(self);
        }
        self.quiet_seconds.update(|seconds| seconds + 1);
        self.farewell.update(|seconds| seconds.map(|seconds| seconds + 1));
        self.stalled_seconds.update(|seconds| if self.is_busy() { seconds + 1 } else { 0 });
        let stall_limit =
            if self.poller.is_short_of_memory() { CROWDED_STALL_SECONDS } else { STALL_SECONDS };
        let quiet_limit = if self.established.get() { IDLE_SECONDS } else { HANDSHAKE_SECONDS };
        let is_idle = self.unanswered.get() == 0 && !self.is_busy();
        let unanswered_seconds = self.reverse.tick();
        if self.stalled_seconds.get() > stall_limit
            || unanswered_seconds > STALL_SECONDS
            || (is_idle && self.quiet_seconds.get() > quiet_limit)
            || self.farewell.get() >= Some(FAREWELL_SECONDS)
        {
            self.close("its time is up");
        }
    }

    /// Starts no more calls, and gives the running ones a short time to be answered.
    pub fn wind_down(self: &Rc<Self>) {
        self.farewell.set(Some(0));
        self.poller.attend(self);
    }

    pub fn complete(self: &Rc<Self>, completion: Completion) {
        self.established.set(true);
        self.quiet_seconds.set(0);
        if !completion.is_receive() {
            self.stalled_seconds.set(0);
        }
        let mut received = None;
        let mut queues = self.queues.borrow_mut();
        let Some(queue_pair) = &mut *queues else { return };
        let mut outcome = queue_pair.complete(completion, |done| match done {
            Done::Received(message) => received = Some(message),
            Done::Read(bytes, Token::Fetch(exchange)) => self.fetched(*exchange, bytes),
            Done::Sent(_, Token::Reply(bytes)) => self.memory.release(bytes),
            Done::Sent(message, Token::ReverseCall) => self.reverse.return_buffer(message),
            Done::Read(..) | Done::Sent(..) => unreachable!("a token goes with its kind of work"),
        });
        if let Some(message) = received {
            match Call::parse(&message, S::MAX_CALL_BYTES, self.can_read) {
                None => {
                    self.reverse.note_reply(&message);
                    queue_pair.receive(message);
                }
                Some(Ok(Call { layout: None, inline_at, .. }))
                    if self.peer.takes_reply(&message[inline_at..]) =>
                {
                    self.reverse.note_reply(&message);
                    queue_pair.receive(message);
                }
                Some(_) if self.unanswered.get() == self.terms.credits => {
                    outcome = Err(io::Error::other("it has more calls under way than credits"));
                }
                Some(call) => {
                    self.unanswered.update(|count| count + 1);
                    self.waiting.borrow_mut().push_back(Arrival { message, call });
                }
            }
        }
        drop(queues);
        match outcome {
            Ok(()) => self.poller.attend(self),
            Err(error) => self.close(error),
        }
    }

    fn fetched(&self, exchange: Exchange, bytes: Buffer) {
        let request = match self.memory.calls_are_exposed() {
            true => Fetched::Copied(self.poller.core.buffers.copy_of(&bytes).share()),
            false => Fetched::in_place(bytes),
        };
        self.runnable.borrow_mut().push_back((exchange, Some(request)));
    }

    /// Gives the next waiting call its memory, and starts to fetch its read chunks. Returns whether
    /// there was one. While others are `waiting` for shared memory, it takes none.
    pub fn admit_next(&self, waiting: bool) -> Result<bool, Shortage> {
        let mut arrivals = self.waiting.borrow_mut();
        if self.farewell.get().is_some() {
            self.unanswered.update(|count| count - arrivals.len() as u32);
            arrivals.clear();
        }
        let Some(next) = arrivals.front() else { return Ok(false) };
        let mut answer = self.memory.message()?;
        let reserved =
            next.with_chunks().map_or(Ok(Rooms::default()), |Call { header, layout, .. }| {
                let call_bytes = layout.as_ref().map_or(0, CallLayout::bytes);
                self.memory.reserve(
                    call_bytes,
                    &header.chunks,
                    S::MAX_CALL_BYTES + REPLY_SLACK_BYTES,
                    waiting,
                )
            });
        // A RENEW does not wait behind a READ that has no memory yet.
        let (position, mut rooms) = match reserved {
            Ok(rooms) => (0, rooms),
            Err(shortage) => (
                arrivals.iter().position(|other| other.with_chunks().is_none()).ok_or(shortage)?,
                Rooms::default(),
            ),
        };
        let Arrival { message, call } = arrivals.remove(position).expect("it was just seen");
        let mut call = match call {
            Ok(call) => call,
            Err(refusal) => {
                refusal.encode(self.terms.credits, &mut answer);
                self.send(message, answer, None, 0);
                return Ok(true);
            }
        };
        match (call.layout.take().zip(rooms.call.take()), &mut *self.queues.borrow_mut()) {
            (Some((layout, mut bytes)), Some(queue_pair)) => {
                layout.fill_local(&message[call.inline_at..], &mut bytes);
                let token = Token::Fetch(Box::new(Exchange { call, message, answer, rooms }));
                queue_pair.read(bytes, layout.remote(), token);
            }
            _ => self
                .runnable
                .borrow_mut()
                .push_back((Exchange { call, message, answer, rooms }, None)),
        }
        Ok(true)
    }

    pub fn next_runnable(&self) -> Option<Runnable> {
        self.runnable.borrow_mut().pop_front()
    }

    pub async fn answer(self: Rc<Self>, (exchange, fetched): Runnable) {
        let Exchange { call: Call { header, inline_at, .. }, message, mut answer, rooms } =
            exchange;
        let whole = fetched.as_ref().map(Fetched::to_bytes);
        let request = whole.as_deref().unwrap_or(&message[inline_at..]);
        let (xid, invalidate) =
            (header.xid, header.chunks.only_key().filter(|_| self.terms.may_invalidate));
        let mut reply = self.spare.take();
        reply.rooms.extend(rooms.writes.into_iter().map(|room| room.map(Room::Registered)));
        reply.call = whole.clone();
        let mut writes = None;
        // RFC 8166 §4.5.2: the two headers must have one xid.
        if request.starts_with(&xid.to_be_bytes()) {
            if let Err(Hangup) =
                contained(pin!(self.poller.service.call(&self.peer, request, &mut reply))).await
            {
                self.close("it sent something that is no call");
            } else {
                writes =
                    lay_out_reply(header, &mut reply, rooms.reply, self.terms, &mut answer).ok();
            }
        }
        let invalidate = invalidate.filter(|_| writes.is_some());
        match (writes, &mut *self.queues.borrow_mut()) {
            (Some(writes), Some(queue_pair)) => {
                writes.into_iter().for_each(|(data, chunk)| queue_pair.write(data, chunk.parts()));
            }
            _ => Refusal::of_chunks(xid).encode(self.terms.credits, &mut answer),
        }
        self.send(message, answer, invalidate, rooms.bytes);
        reply.truncate(0);
        reply.shrink_to(SPARE_BYTES);
        reply.rooms.clear();
        reply.call = None;
        self.spare.set(reply);
        // Even a closed connection has given memory back that others may be waiting for.
        self.poller.attend(&self);
        if let Some(back) = self.peer.new_back_channel() {
            self.poller.core.spawn(self.clone().send_calls(back));
        }
    }

    /// A call that cannot be sent gets no reply, and so counts as failed.
    async fn send_calls(self: Rc<Self>, back: Arc<BackChannel>) {
        while let Some(mut message) = self.reverse.acquire().await
            && let Some(call) = back.next_call().await
        {
            match (lay_out_call(&call, self.terms, &mut message), &mut *self.queues.borrow_mut()) {
                (Some(()), Some(queue_pair)) => {
                    self.reverse.expect_reply_to(&message);
                    queue_pair.send(message, None, Token::ReverseCall);
                }
                _ => self.reverse.return_buffer(message),
            }
            self.poller.attend(&self);
        }
    }

    /// Queues the answer to `message`, whose buffer is posted again first: the answer grants its
    /// credit anew.
    fn send(
        &self,
        message: Buffer,
        answer: Buffer,
        invalidate: Option<u32>,
        reserved_bytes: usize,
    ) {
        self.unanswered.update(|count| count - 1);
        if let Some(queue_pair) = &mut *self.queues.borrow_mut() {
            queue_pair.receive(message);
            queue_pair.send(answer, invalidate, Token::Reply(reserved_bytes));
        }
    }

    /// Posts all that is queued as one chain.
    pub fn flush(&self) {
        let flushed = self.queues.borrow_mut().as_mut().map_or(Ok(()), QueuePair::flush);
        if let Err(error) = flushed {
            self.poller
                .warnings
                .warn(format_args!("cannot post to {}: {error}", self.poller.device.name()));
            self.close(error);
        } else if self.farewell.get().is_some() && self.unanswered.get() == 0 && !self.is_busy() {
            self.close("the server is stopping");
        }
    }
}
