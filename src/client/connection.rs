//! COMPOUND calls on one connection: one at a time, or many in flight.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};

use super::batch::Batch;
use super::error::{Cause, Result};
use super::reply::Reply;
use super::slots::{Retry, Session};
use super::tcp::{SourcePort, Tcp};
use super::transport::{self, Carrier};
use crate::Transport;
use crate::proto::{self, CompoundHeader, Op};
use crate::rpc::{Call, Credential};
use crate::xdr::{Bounded, Decoder, Encoder};

/// What a call says besides its operations.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CallOptions<'a> {
    /// By default the connection's.
    pub credential: Option<Credential>,
    /// By default a new one.
    pub xid: Option<u32>,
    /// If it is above the connection's.
    pub minor_version: u32,
    pub tag: &'a [u8],
}

struct Pending {
    xid: u32,
    token: usize,
    slot: Option<u32>,
    retry: Option<Retry>,
}

pub(crate) struct Connection {
    transport: Box<dyn Carrier>,
    pub credential: Credential,
    /// The longest that one flush, or the wait for one reply, may take.
    pub timeout: Duration,
    pub minor_version: u32,
    /// With one, each call starts with SEQUENCE, whose result the caller does not see.
    pub(super) session: Option<Arc<Session>>,
    next_xid: u32,
    /// Oldest first, which is where the next reply's call is usually found.
    pending: VecDeque<Pending>,
    storage: Encoder,
}

/// A number that differs from call to call and from process to process.
pub(super) fn random() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

impl Connection {
    /// Over TCP.
    #[cfg(any(test, feature = "measure"))]
    pub fn connect(
        server: SocketAddr,
        source: SourcePort,
        credential: Credential,
        timeout: Duration,
    ) -> Result<Self> {
        Self::connect_over(Transport::Tcp, server, source, credential, timeout)
    }

    /// `source` is for TCP alone.
    pub fn connect_over(
        kind: Transport,
        server: SocketAddr,
        source: SourcePort,
        credential: Credential,
        timeout: Duration,
    ) -> Result<Self> {
        let transport: Box<dyn Carrier> = match kind {
            Transport::Tcp => Box::new(Tcp::connect(server, source, timeout)?),
            #[cfg(feature = "rdma")]
            Transport::Rdma => Box::new(super::rdma::Rdma::connect(server, timeout)?),
            #[cfg(not(feature = "rdma"))]
            Transport::Rdma => return Err(Cause::RdmaNotBuilt.into()),
        };
        Ok(Self {
            transport,
            credential,
            timeout,
            minor_version: 0,
            session: None,
            // A server's duplicate-request cache must not take these calls for earlier ones.
            next_xid: random() as u32,
            pending: VecDeque::new(),
            storage: Encoder::default(),
        })
    }

    /// Sends one call and waits for its reply. No other call may be unanswered.
    pub fn compound(&mut self, ops: &[Op<'_>]) -> Result<Reply<'_>> {
        self.compound_with(&CallOptions::default(), ops)
    }

    pub fn compound_with(
        &mut self,
        options: &CallOptions<'_>,
        ops: &[Op<'_>],
    ) -> Result<Reply<'_>> {
        if !self.pending.is_empty() {
            return Err(Cause::Broken.into());
        }
        let mut batch = Batch::with_storage(std::mem::take(&mut self.storage));
        self.queue(&mut batch, options, ops, 0);
        self.flush(&mut batch)?;
        self.storage = batch.into_storage();
        self.receive()
    }

    /// Adds a call to `batch` and returns its xid. Its reply will carry `token`.
    pub fn queue<'d>(
        &mut self,
        batch: &mut Batch<'d>,
        options: &CallOptions<'_>,
        ops: &[Op<'d>],
        token: usize,
    ) -> u32 {
        self.queue_with(batch, options, (ops, Some), (token, options.xid.map(Retry::Xid)))
    }

    /// The same for a call that is sent again under its `token` if the connection ends.
    pub fn queue_lent<'d>(&mut self, batch: &mut Batch<'d>, ops: &[Op<'d>], token: usize) {
        self.queue_with(
            batch,
            &CallOptions::default(),
            (ops, Some),
            (token, Some(Retry::Token(token))),
        );
    }

    /// The same for a call that does not outlive the batch.
    pub fn queue_copy(&mut self, batch: &mut Batch<'_>, ops: &[Op<'_>], token: usize) {
        self.queue_with(
            batch,
            &CallOptions::default(),
            (ops, |_| None),
            (token, Some(Retry::Token(token))),
        );
    }

    fn queue_with<'d, 'o>(
        &mut self,
        batch: &mut Batch<'d>,
        options: &CallOptions<'_>,
        (ops, lend): (&[Op<'o>], impl Fn(&'o [u8]) -> Option<&'d [u8]>),
        (token, retry): (usize, Option<Retry>),
    ) -> u32 {
        self.next_xid = self.next_xid.wrapping_add(1);
        let call = Call {
            xid: options.xid.unwrap_or(self.next_xid),
            program: proto::PROGRAM,
            version: proto::VERSION,
            procedure: proto::PROC_COMPOUND,
            credential: options.credential.unwrap_or(self.credential),
        };
        let session = self
            .session
            .as_ref()
            .filter(|_| !matches!(ops, [Op::ExchangeId(_) | Op::CreateSession(_)]));
        let place = session.map(|session| session.begin(retry, ops));
        let header = CompoundHeader {
            tag: Bounded(options.tag),
            minor_version: session
                .map_or(self.minor_version.max(options.minor_version), |it| it.minor_version),
            count: ops.len() as u32 + u32::from(place.is_some()),
        };
        batch.push((&call, &header, place), ops, lend);
        self.pending.push_back(Pending {
            xid: call.xid,
            token,
            slot: place.map(|place| place.slot),
            retry,
        });
        call.xid
    }

    /// Sends all of `batch`. Replies are taken in meanwhile, since a server may stop reading until
    /// they are.
    pub fn flush(&mut self, batch: &mut Batch<'_>) -> Result<()> {
        let started = Instant::now();
        self.try_send(batch)?;
        while !batch.is_empty() {
            self.wait(PollFlags::IN | PollFlags::OUT, started)?;
            self.try_fill()?;
            self.try_send(batch)?;
        }
        Ok(())
    }

    /// Waits for the next reply, to whichever call it belongs.
    pub fn receive(&mut self) -> Result<Reply<'_>> {
        let started = Instant::now();
        while !self.transport.advance()? {
            self.wait(PollFlags::IN, started)?;
            self.try_fill()?;
        }
        self.match_reply()
    }

    /// Sends as much of `batch` as fits without waiting.
    pub fn try_send(&mut self, batch: &mut Batch<'_>) -> Result<()> {
        self.transport.send(batch)
    }

    /// Takes in what has arrived, without waiting.
    pub fn try_fill(&mut self) -> Result<()> {
        self.transport.fill(self.pending.len())
    }

    /// The next reply among what has been taken in.
    pub fn try_receive(&mut self) -> Result<Option<Reply<'_>>> {
        self.transport.advance()?.then(|| self.match_reply()).transpose()
    }

    /// The token of the call that has been unanswered the longest.
    pub fn oldest_token(&self) -> Option<usize> {
        self.pending.front().map(|call| call.token)
    }

    /// The tokens of the calls that are unanswered.
    pub fn tokens(&self) -> impl Iterator<Item = usize> {
        self.pending.iter().map(|call| call.token)
    }

    fn match_reply(&mut self) -> Result<Reply<'_>> {
        let record = self.transport.reply();
        let xid: u32 = Decoder::new(record).get()?;
        let call = (self.pending.iter().position(|call| call.xid == xid))
            .and_then(|index| self.pending.remove(index))
            .ok_or(Cause::Protocol("a reply to a call that was not made"))?;
        match self.transport.refusal() {
            Some(cause) => Err(cause.into()),
            None => {
                let mut reply = Reply::parse(record, call.token)?;
                self.session
                    .as_ref()
                    .zip(call.slot)
                    .map_or(Ok(()), |(session, slot)| reply.pass_sequence(session, slot))?;
                Ok(reply)
            }
        }
    }

    fn wait(&self, events: PollFlags, started: Instant) -> Result<()> {
        let left = self.timeout.checked_sub(started.elapsed());
        transport::wait(
            &mut [PollFd::new(self, events)],
            left.ok_or(Cause::TimedOut(self.timeout))?,
        )
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        for Pending { slot, retry, .. } in &self.pending {
            self.session.as_ref().zip(*slot).inspect(|(session, slot)| session.hold(*slot, *retry));
        }
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.transport.as_fd()
    }
}
