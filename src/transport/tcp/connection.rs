//! One connection: requests in, side by side, and replies out, in batches.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use either::Either;
use socket2::Socket;

use super::framing::{Reassembler, TooLong};
use super::pressure::{Pressure, Reader};
use crate::rpc::{AuthStatus, Fragment, MARK_BYTES, Refusal, Reply};
use crate::runtime::{Buffer, Core, Gather, Pipe, SharedBuffer, Signal};
use crate::transport::outgoing::Payload;
use crate::transport::{BackChannel, FAREWELL_SECONDS, Hangup, Outgoing, Peer, Service, contained};
use crate::xdr::{Decoder, Message, padding};

// Reading stops while any of these three is reached.
const MAX_RUNNING: usize = 64;
const MAX_RUNNING_BYTES: usize = 8 << 20;
const MAX_UNSENT_BYTES: usize = 2 << 20;
/// About what a request holds besides its record.
const REQUEST_BYTES: usize = 4 << 10;
/// The longest call from a peer that is not admitted.
const MAX_REFUSED_CALL_BYTES: usize = 2048;

/// How long a record may stay unfinished, and a reply unread.
const STALL_SECONDS: u32 = 120;
/// While memory is tight, the same for a connection that holds more than this: with no byte moving,
/// and for a whole record.
const HOARD_BYTES: usize = 128 << 10;
const TIGHT_SILENCE_SECONDS: u32 = 2;
const TIGHT_RECORD_SECONDS: u32 = 10;

/// From this size on, the rest of a fragment is received in place.
const DIRECT_RECEIVE_BYTES: usize = 16 << 10;

/// From this size on, a back end gets a WRITE's data without a copy.
const SHARED_CALL_BYTES: usize = 2 << 10;

/// The seconds that are left, if it runs.
#[derive(Default)]
struct Countdown(Cell<Option<u32>>);

impl Countdown {
    fn start(&self, seconds: u32) {
        self.0.set(self.0.get().or(Some(seconds)));
    }

    fn clear(&self) {
        self.0.set(None);
    }

    fn has_run(&self, seconds: u32) -> bool {
        self.0.get().is_some_and(|left| STALL_SECONDS - left >= seconds)
    }

    /// Whether the time is up.
    fn tick(&self) -> bool {
        self.0.set(self.0.get().map(|left| left.saturating_sub(1)));
        self.0.get() == Some(0)
    }
}

pub(super) struct Connection<S> {
    core: Rc<Core>,
    service: Rc<S>,
    pressure: Rc<Pressure>,
    socket: Socket,
    peer: Peer,
    pub admitted: bool,
    is_nonblocking: bool,
    /// The reader task has not ended.
    reading: Cell<bool>,
    /// No more requests are started.
    closing: Cell<bool>,
    running: Cell<usize>,
    running_bytes: Cell<usize>,
    /// Replies, with their record marks, that the writer has not taken yet.
    outbox: RefCell<Message<Payload>>,
    /// What goes in between, each with the count of the outbox's bytes that come before it.
    pipes: RefCell<Vec<(usize, Pipe)>>,
    /// The memory of what is in the outbox or being sent.
    unsent_bytes: Cell<usize>,
    /// The memory of an unfinished record, and of bytes that have not been looked at.
    input_bytes: Cell<usize>,
    /// From when the core has been waiting for the peer, to receive and to send.
    waits_since: [Cell<Option<u64>>; 2],
    /// The ticks since anything was received.
    silent_seconds: Cell<u32>,
    reader: Rc<Reader>,
    writer: Signal,
    unfinished_record: Countdown,
    unread_reply: Countdown,
    farewell: Countdown,
}

impl<S: Service> Connection<S> {
    pub fn new(
        core: Rc<Core>,
        service: Rc<S>,
        pressure: Rc<Pressure>,
        socket: Socket,
        peer: Peer,
    ) -> Rc<Self> {
        let admitted = service.admits(peer.address.ip());
        Rc::new(Self {
            is_nonblocking: socket.set_nonblocking(true).is_ok(),
            core,
            service,
            pressure,
            socket,
            peer,
            admitted,
            reading: Cell::new(true),
            closing: Cell::new(false),
            running: Cell::new(0),
            running_bytes: Cell::new(0),
            outbox: RefCell::default(),
            pipes: RefCell::default(),
            unsent_bytes: Cell::new(0),
            input_bytes: Cell::new(0),
            waits_since: Default::default(),
            silent_seconds: Cell::new(0),
            reader: Rc::default(),
            writer: Signal::default(),
            unfinished_record: Countdown::default(),
            unread_reply: Countdown::default(),
            farewell: Countdown(Cell::new((!admitted).then_some(FAREWELL_SECONDS))),
        })
    }

    /// Called once a second.
    pub fn tick(&self) {
        if self.unfinished_record.tick() | self.unread_reply.tick() | self.farewell.tick() {
            self.close(Shutdown::Both);
        }
        self.silent_seconds.update(|seconds| seconds.saturating_add(1));
        let is_silent = self.silent_seconds.get() >= TIGHT_SILENCE_SECONDS;
        let dawdles = self.unread_reply.has_run(TIGHT_SILENCE_SECONDS)
            || self.unfinished_record.has_run(if is_silent {
                TIGHT_SILENCE_SECONDS
            } else {
                TIGHT_RECORD_SECONDS
            });
        if dawdles && self.held_bytes() > HOARD_BYTES && self.pressure.is_tight() {
            self.shed();
        }
        if is_silent {
            self.outbox.borrow_mut().shrink_to(0);
        }
    }

    /// What closing it would free at once.
    pub fn held_bytes(&self) -> usize {
        self.input_bytes.get() + self.unsent_bytes.get()
    }

    /// `None` if nothing is up to the peer. One that is closing comes first.
    pub fn waits_since(&self) -> Option<u64> {
        self.closing
            .get()
            .then_some(0)
            .or_else(|| self.waits_since.iter().filter_map(Cell::get).min())
    }

    /// Closes it, and has the kernel drop what it has not sent.
    pub fn shed(&self) {
        self.socket.set_linger(Some(Duration::ZERO)).ok();
        self.close(Shutdown::Both);
    }

    /// Starts no more requests, and gives the running ones a short time to be answered.
    pub fn wind_down(&self) {
        self.farewell.start(FAREWELL_SECONDS);
        self.close(Shutdown::Read);
    }

    /// Ends the socket operations that wait. Running requests finish either way: a client that
    /// sends one again must find its reply in the cache.
    fn close(&self, how: Shutdown) {
        self.closing.set(true);
        self.reader.signal.raise();
        // It fails only if the peer is gone already.
        let _ = self.socket.shutdown(how);
    }

    fn has_room(&self) -> bool {
        let is_idle = self.running.get() == 0 && self.unsent_bytes.get() == 0;
        (is_idle || !self.pressure.is_busy())
            && self.running.get() < MAX_RUNNING
            && self.running_bytes.get() < MAX_RUNNING_BYTES
            && self.unsent_bytes.get() < MAX_UNSENT_BYTES
    }

    pub async fn read_requests(self: Rc<Self>) {
        if let Err(error) = self.read_until_closed().await {
            tracing::debug!(peer = %self.peer.address, "closing the connection: {error}");
            self.close(Shutdown::Both);
        }
        self.reading.set(false);
        self.peer.close_back_channel();
        self.input_bytes.set(0);
        self.reader.is_queued.set(false);
        self.pressure.admit_next();
        self.writer.raise();
    }

    async fn read_until_closed(self: &Rc<Self>) -> io::Result<()> {
        let max_bytes = if self.admitted { S::MAX_CALL_BYTES } else { MAX_REFUSED_CALL_BYTES };
        let mut frames = Reassembler::new(self.core.buffers.clone(), max_bytes);
        let mut slot = Box::pin(None);
        let mut start = |request: Buffer| {
            self.unfinished_record.clear();
            self.waits_since[0].set(None);
            if self.peer.takes_reply(&request) {
                return;
            }
            self.pressure.loose_bytes.update(|bytes| bytes + REQUEST_BYTES);
            self.running.update(|count| count + 1);
            self.running_bytes.update(|bytes| bytes + request.len());
            self.core.run_or_spawn(&mut slot, self.clone().answer(request));
        };
        // Bytes that came when there was no room for their requests.
        let mut backlog: Option<Buffer> = None;
        loop {
            self.input_bytes
                .set(frames.held_bytes() + backlog.as_ref().map_or(0, Buffer::capacity));
            if self.input_bytes.get() > 0 && self.waits_since[0].get().is_none() {
                self.waits_since[0].set(Some(self.pressure.stamp()));
            }
            self.reader.signal.until(|| self.closing.get() || self.may_go_on(&frames)).await;
            self.reader.is_queued.set(false);
            if self.closing.get() {
                return Ok(());
            }
            if backlog.is_some() || frames.is_held_up() {
                backlog =
                    self.consume(backlog.as_deref().unwrap_or_default(), &mut frames, &mut start)?;
                self.pressure.admit_next();
                continue;
            }
            self.pressure.admit_next();
            if frames.is_mid_record() {
                self.unfinished_record.start(STALL_SECONDS);
            }
            self.silent_seconds.set(0);
            if frames.gap().len() >= DIRECT_RECEIVE_BYTES {
                match self.core.receive_into(self.socket.as_fd(), frames.gap()).await? {
                    0 => return Ok(()),
                    len => frames.advance(len).into_iter().for_each(&mut start),
                }
            } else {
                let bytes = self.core.receive(self.socket.as_fd()).await?;
                if bytes.is_empty() {
                    return Ok(());
                }
                backlog = self.consume(&bytes, &mut frames, &mut start)?;
            }
        }
    }

    /// If memory is all that it lacks, it is queued for that.
    fn may_go_on(&self, frames: &Reassembler) -> bool {
        let pressure = &self.pressure;
        let lacks_memory =
            if frames.is_held_up() { pressure.is_tight() } else { pressure.is_full() };
        if lacks_memory {
            // The wait is not the peer's fault.
            self.unfinished_record.clear();
            pressure.enqueue(&self.reader);
        }
        !lacks_memory && self.has_room()
    }

    /// Starts the requests in `bytes` while there is room, and returns a copy of what is left.
    fn consume(
        &self,
        mut bytes: &[u8],
        frames: &mut Reassembler,
        start: &mut impl FnMut(Buffer),
    ) -> io::Result<Option<Buffer>> {
        let len = bytes.len();
        let start_all = || {
            let may_start = || self.has_room() && !self.closing.get() && !self.pressure.is_full();
            while (!bytes.is_empty() || frames.is_held_up()) && may_start() {
                match frames.feed_if(!self.pressure.is_tight(), &mut bytes) {
                    Ok(None) if frames.is_held_up() => break,
                    Ok(record) => record.into_iter().for_each(&mut *start),
                    Err(TooLong) => {
                        return Err(io::Error::other("a record is over the limits"));
                    }
                }
            }
            Ok((!bytes.is_empty()).then(|| self.core.buffers.copy_of(bytes)))
        };
        self.core.as_batch(|| S::batch(len, start_all))
    }

    async fn answer(self: Rc<Self>, request: Buffer) {
        let mut reply = self.pressure.empty_reply();
        (reply.may_end_in_pipe, reply.is_frugal) = (self.is_nonblocking, self.pressure.is_tight());
        let request: Either<Buffer, SharedBuffer> = match request.len() {
            ..SHARED_CALL_BYTES => Either::Left(request),
            _ => Either::Right(request.share()),
        };
        reply.call = request.as_ref().right().map(SharedBuffer::to_bytes);
        let outcome = if self.admitted {
            contained(pin!(self.service.call(&self.peer, &request, &mut reply))).await
        } else {
            turn_away(&request, &mut reply)
        };
        reply.call = None;
        match outcome {
            Ok(()) => self.queue(reply),
            Err(Hangup) => self.close(Shutdown::Both),
        }
        if let Some(back) = self.peer.new_back_channel() {
            self.core.spawn(self.clone().send_calls(back));
        }
        self.running.update(|count| count - 1);
        self.running_bytes.update(|bytes| bytes - request.len());
        self.pressure.loose_bytes.update(|bytes| bytes - REQUEST_BYTES);
        drop(request);
        self.pressure.admit_next();
        self.reader.signal.raise();
        self.writer.raise();
    }

    async fn send_calls(self: Rc<Self>, back: Arc<BackChannel>) {
        while let Some(call) = back.next_call().await {
            let mut message = self.pressure.empty_reply();
            message.head.raw(&call);
            self.queue(message);
            self.writer.raise();
        }
    }

    fn queue(&self, mut reply: Box<Outgoing>) {
        let mut outbox = self.outbox.borrow_mut();
        let piped = reply.end.as_ref().map_or(0, |pipe| pipe.len);
        let more = piped + padding(piped);
        self.unsent_bytes.update(|bytes| bytes + MARK_BYTES + footprint(&reply) + more);
        let before = outbox.head.len();
        outbox.head.put(&Fragment::whole(reply.len() + more));
        outbox.append(&mut reply);
        if let Some(pipe) = reply.end.take() {
            self.pipes.borrow_mut().push((outbox.len(), pipe));
            outbox.head.pad(piped);
        }
        self.pressure.loose_bytes.update(|bytes| bytes + outbox.head.len() - before);
        self.pressure.keep_spare(reply);
    }

    /// Returns when the connection has nothing more to do.
    pub async fn write_replies(&self) {
        let (mut batch, mut pipes, mut gather) =
            (Message::default(), Vec::new(), Gather::default());
        let finished = || !self.reading.get() && self.running.get() == 0;
        loop {
            self.writer.until(|| self.unsent_bytes.get() > 0 || finished()).await;
            if self.unsent_bytes.get() == 0 {
                return;
            }
            std::mem::swap(&mut batch, &mut *self.outbox.borrow_mut());
            std::mem::swap(&mut pipes, &mut *self.pipes.borrow_mut());
            self.waits_since[1].set(Some(self.pressure.stamp()));
            let piped: usize = pipes.iter().map(|(_, pipe)| pipe.len).sum();
            if self.send(&batch, &mut pipes, &mut gather).await.is_err() {
                self.close(Shutdown::Both);
            }
            self.unsent_bytes.update(|bytes| bytes - footprint(&batch) - piped);
            self.pressure.loose_bytes.update(|bytes| bytes - batch.head.len());
            self.waits_since[1].set(None);
            batch.truncate(0);
            batch.shrink_to(self.pressure.spare_bytes());
            // The outbox keeps the memory, where an idle connection gives it up.
            if self.unsent_bytes.get() == 0 {
                *self.outbox.borrow_mut() = std::mem::take(&mut batch);
            }
            self.pressure.admit_next();
            self.reader.signal.raise();
        }
    }

    async fn send(
        &self,
        batch: &Message<Payload>,
        pipes: &mut Vec<(usize, Pipe)>,
        gather: &mut Gather,
    ) -> io::Result<()> {
        let (socket, mut sent) = (self.socket.as_fd(), 0);
        for (end, mut pipe) in
            pipes.drain(..).map(|(at, pipe)| (at, Some(pipe))).chain([(batch.len(), None)])
        {
            while sent < end || pipe.as_ref().is_some_and(|pipe| pipe.len > 0) {
                self.unread_reply.start(STALL_SECONDS);
                let part = (sent..end, pipe.is_some());
                match pipe.as_mut().filter(|_| sent == end) {
                    Some(pipe) => self.core.send_pipe(socket, pipe).await?,
                    None => sent += self.core.send(socket, gather, batch.segments(), part).await?,
                }
                self.unread_reply.clear();
            }
        }
        Ok(())
    }
}

fn footprint(message: &Message<Payload>) -> usize {
    message.head.len() + message.payloads().map(Payload::capacity).sum::<usize>()
}

/// An answer makes `mount` fail at once, where a closed connection would make it try again.
fn turn_away(request: &[u8], reply: &mut Outgoing) -> Result<(), Hangup> {
    let xid = Decoder::new(request).get().map_err(|_| Hangup)?;
    reply.head.put(&Reply { xid, outcome: Err(Refusal::Auth(AuthStatus::TooWeak)) });
    Ok(())
}
