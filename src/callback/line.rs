//! A connection to one client's callback service, with one call at a time.
//!
//! It waits for readiness through the ring and lends the kernel nothing, so a call may be dropped
//! at any point. The line is of no use after that.

use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU32, Ordering};

use socket2::{Domain, Socket, Type};

use crate::proto::{
    CALLBACK_VERSION, CallbackHeader, CallbackOp, CompoundReplyHeader, PROC_COMPOUND, PROC_NULL,
    Status,
};
use crate::rpc::{AuthSys, Call, Credential, Fragment, MARK_BYTES, Reply};
use crate::runtime::Core;
use crate::state::Callback;
use crate::transport::tcp::Reassembler;
use crate::xdr::{Bounded, Decoder, Encoder};

const MAX_REPLY_BYTES: usize = 4096;

pub(super) fn next_xid() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub(super) struct Line<'c> {
    core: &'c Core,
    callback: &'c Callback,
    socket: Option<Socket>,
}

impl<'c> Line<'c> {
    pub fn new(core: &'c Core, callback: &'c Callback) -> Self {
        Self { core, callback, socket: None }
    }

    /// CB_NULL.
    pub async fn ping(&mut self) -> Option<()> {
        self.exchange(None).await.map(drop)
    }

    /// The status of a CB_COMPOUND of `op`, and the bytes of its result.
    pub async fn call(&mut self, op: CallbackOp<'_>) -> Option<(Status, Vec<u8>)> {
        if let Some(channel) = &self.callback.channel {
            return super::channel::call(self.core, channel, op).await;
        }
        let results = self.exchange(Some(op)).await?;
        let mut input = Decoder::new(&results);
        let header: CompoundReplyHeader<'_> = input.get().ok()?;
        // The operation's number and status come first.
        Some((header.status, input.rest().get(8..).unwrap_or_default().to_vec()))
    }

    async fn exchange(&mut self, op: Option<CallbackOp<'_>>) -> Option<Vec<u8>> {
        let call = Call {
            xid: next_xid(),
            program: self.callback.program,
            version: CALLBACK_VERSION,
            procedure: if op.is_some() { PROC_COMPOUND } else { PROC_NULL },
            credential: Credential::Sys(AuthSys::new(0, 0, [])),
        };
        let mut record = Encoder::default();
        let mark = record.placeholder();
        call.encode(&mut record);
        if let Some(op) = op {
            record.put(&CallbackHeader {
                tag: Bounded(b""),
                minor_version: 0,
                ident: self.callback.ident,
                count: 1,
            });
            record.put(&op);
        }
        record.patch(mark, Fragment::whole(record.len() - MARK_BYTES));

        let was_connected = self.socket.is_some();
        let mut outcome = self.transact(record.as_bytes()).await;
        // The client may have closed a connection that was idle.
        if outcome.is_err() && was_connected {
            outcome = self.transact(record.as_bytes()).await;
        }
        let reply = outcome
            .inspect_err(
                |error| tracing::debug!(peer = ?self.callback.target, "a callback failed: {error}"),
            )
            .ok()?;
        let mut input = Decoder::new(&reply);
        (input.get() == Ok(Reply { xid: call.xid, outcome: Ok(()) })).then(|| input.rest().to_vec())
    }

    async fn transact(&mut self, mut unsent: &[u8]) -> io::Result<Vec<u8>> {
        let socket = self.socket.take().map_or_else(|| self.start_to_connect(), Ok)?;
        while !unsent.is_empty() {
            self.core.writable(socket.as_fd()).await;
            unsent = &unsent[unless_blocked(socket.send_with_flags(unsent, libc::MSG_NOSIGNAL))?..];
        }
        let mut frames = Reassembler::new(self.core.buffers.clone(), MAX_REPLY_BYTES);
        loop {
            self.core.readable(socket.as_fd()).await;
            let mut packet = [0; 512];
            let len = unless_blocked((&socket).read(&mut packet))?;
            if let Some(reply) =
                frames.feed(&mut &packet[..len]).map_err(|_| ErrorKind::InvalidData)?
            {
                self.socket = Some(socket);
                return Ok(reply.to_vec());
            }
        }
    }

    fn start_to_connect(&self) -> io::Result<Socket> {
        let target = self.callback.target.ok_or(ErrorKind::AddrNotAvailable)?;
        let socket = Socket::new(Domain::for_address(target), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        match socket.connect(&target.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(socket),
        }
    }
}

/// No bytes, if the socket was not ready after all.
fn unless_blocked(outcome: io::Result<usize>) -> io::Result<usize> {
    match outcome {
        Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        outcome => outcome,
    }
}
