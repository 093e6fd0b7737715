//! A bare RDMA connection: it sends any bytes, and keeps to no credit limit.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use trunkline_rdma::verbs::{
    Access, Buffer, CompletionQueue, Domain, Done, Endpoint, Event, EventChannel, QueuePair,
    Region, Terms,
};

use super::*;

const DEPTH: usize = 100;
const TICK: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// Memory that the server is told about.
pub struct Exposed(pub Buffer);

impl Exposed {
    /// All of it, in segments of `segment_bytes`.
    pub fn chunk(&self, segment_bytes: usize) -> Chunk {
        let (len, starts) = (self.0.len(), (0..self.0.len()).step_by(segment_bytes));
        Chunk(
            starts.map(|at| self.segment(at..len.min(at.saturating_add(segment_bytes)))).collect(),
        )
    }

    pub fn whole(&self) -> Chunk {
        self.chunk(usize::MAX)
    }

    pub fn segment(&self, part: Range<usize>) -> Segment {
        self.0.segment(part)
    }
}

pub struct Requester {
    queues: QueuePair<()>,
    completions: Arc<CompletionQueue>,
    channel: Arc<EventChannel>,
    domain: Arc<Domain>,
    messages: Arc<Region>,
    receive_bytes: usize,
    arrived: VecDeque<Vec<u8>>,
    ended: bool,
    pub server: Settings,
}

fn next_event(channel: &Arc<EventChannel>) -> io::Result<Event> {
    let began = Instant::now();
    loop {
        match channel.next_event()? {
            Some((_, Event::Ended(error))) => return Err(error),
            Some((_, event)) => return Ok(event),
            None => assert!(began.elapsed() < PATIENCE),
        }
        let _ = poll(&mut [PollFd::new(channel, PollFlags::IN)], Some(&TICK));
    }
}

impl Requester {
    pub fn connect(address: SocketAddr, settings: Settings) -> io::Result<Self> {
        let channel = EventChannel::new()?;
        let endpoint = Endpoint::resolve(&channel, address, PATIENCE)?;
        next_event(&channel)?;
        endpoint.resolve_route(PATIENCE)?;
        next_event(&channel)?;
        let device = endpoint.device()?;
        let (domain, completions) =
            (Domain::new(&device)?, CompletionQueue::new(&device, 2 * DEPTH, 0)?);
        let messages = Region::new(&domain, (DEPTH + 32) * 4096, Access::Local)?;
        let mut queues = QueuePair::new(endpoint, &domain, &completions, DEPTH, DEPTH)?;
        // No larger than it says, so a reply over the threshold fails.
        (0..DEPTH).for_each(|_| queues.receive(messages.take(settings.receive_bytes).unwrap()));
        queues.connect(Terms {
            settings,
            reads_out: 0,
            reads_in: device.limits()?.max_reads_in.min(16),
        })?;
        let Event::Established(server) = next_event(&channel)? else { panic!("not established") };
        let (receive_bytes, arrived) = (settings.receive_bytes, VecDeque::new());
        Ok(Self {
            queues,
            completions,
            channel,
            domain,
            messages,
            receive_bytes,
            arrived,
            ended: false,
            server,
        })
    }

    pub fn expose_as(&self, access: Access, bytes: &[u8]) -> Exposed {
        let region = Region::new(&self.domain, bytes.len().next_multiple_of(4096), access).unwrap();
        let mut buffer = region.take(bytes.len()).unwrap();
        buffer.copy_from_slice(bytes);
        Exposed(buffer)
    }

    pub fn expose(&self, bytes: &[u8]) -> Exposed {
        self.expose_as(Access::Remote, bytes)
    }

    /// Room for a result, filled with 0xee.
    pub fn room(&self, len: usize) -> Exposed {
        self.expose(&vec![0xee; len])
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        let mut message = self.messages.take(bytes.len()).unwrap();
        message.copy_from_slice(bytes);
        self.queues.send(message, None, ());
        self.ended |= self.queues.flush().is_err();
    }

    pub fn send(&mut self, header: &Header, inline: &[u8]) {
        let mut bytes = vec![0; header.encoded_bytes()];
        header.encode(&mut bytes);
        self.send_bytes(&[&bytes, inline].concat());
    }

    /// The next message, or `None` once the connection has ended.
    pub fn receive(&mut self) -> Option<(Header, Vec<u8>)> {
        let began = Instant::now();
        while self.arrived.is_empty() && !self.ended {
            assert!(began.elapsed() < PATIENCE, "neither a reply nor the end of the connection");
            self.completions.arm().unwrap();
            if !self.take_news() {
                let mut waiting = [
                    PollFd::new(&self.completions, PollFlags::IN),
                    PollFd::new(&self.channel, PollFlags::IN),
                ];
                let _ = poll(&mut waiting, Some(&TICK));
            }
        }
        let message = self.arrived.pop_front()?;
        Header::decode(&message)
            .map(|(header, inline)| (header, inline.to_vec()))
            .map(Some)
            .unwrap()
    }

    fn take_news(&mut self) -> bool {
        let (disconnected, mut any) =
            (matches!(self.channel.next_event(), Ok(Some((_, Event::Ended(_))))), false);
        for completion in self.completions.poll().unwrap() {
            let mut received = None;
            let outcome = self.queues.complete(completion, |done| {
                if let Done::Received(message) = done {
                    received = Some(message);
                }
            });
            (any, self.ended) = (true, self.ended || outcome.is_err());
            if let Some(message) = received {
                assert!(message.len() <= self.receive_bytes);
                self.arrived.push_back(message.to_vec());
                self.queues.receive(message);
            }
        }
        self.ended |= disconnected || self.queues.flush().is_err();
        any || self.ended
    }

    /// Sends `call` inline, and returns the reply's header and what follows it.
    #[track_caller]
    pub fn exchange(&mut self, call: &[u8], chunks: Chunks) -> Option<(Header, Vec<u8>)> {
        let header = header(call, Form::Inline, chunks);
        self.send(&header, call);
        self.receive()
            .inspect(|(reply, _)| assert_eq!((reply.xid, reply.version), (header.xid, VERSION)))
    }

    /// Returns the credits that were granted.
    #[track_caller]
    pub fn ping(&mut self) -> u32 {
        let (header, inline) = self.exchange(&message(&NULL_CALL), Chunks::default()).unwrap();
        assert_eq!((header.form, &inline[4..]), (Form::Inline, &bytes_of(&SUCCESS)[..]));
        header.credits
    }
}
