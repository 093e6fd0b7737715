//! The floor for `scripts/bench`: a server that sends replies of the right size and does no work.
//!
//!     floor LISTEN-ADDRESS SERVER-ADDRESS
//!
//! It passes calls on to a real server. But a GETATTR, LOOKUP or READ that is like the one before on
//! its connection gets that one's reply again. It polls its connections and never sleeps while it has any.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};

const PUTFH: usize = 22;
/// GETATTR, LOOKUP and READ.
const REPEATABLE: [usize; 3] = [9, 15, 25];
/// A record mark and an xid.
const HEAD_BYTES: usize = 8;
const LAST_FRAGMENT: usize = 1 << 31;
const INPUT_BYTES: usize = 2 << 20;
/// How often the connections are polled for each look at the listener.
const ROUNDS_PER_ACCEPT: usize = 1000;

fn word(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}

/// The code of the operation that follows a COMPOUND's first, if that is PUTFH.
fn second_operation(record: &[u8]) -> Option<usize> {
    const CREDENTIAL_LENGTH_AT: usize = 32;
    let after_opaque = |at: usize| Some(at + 4 + word(record, at)?.next_multiple_of(4));
    let tag = after_opaque(after_opaque(CREDENTIAL_LENGTH_AT)? + 4)?;
    let first = after_opaque(tag)? + 8;
    word(record, after_opaque(first + 4)?).filter(|_| word(record, first) == Some(PUTFH))
}

struct Connection {
    client: TcpStream,
    server: TcpStream,
    input: Vec<u8>,
    filled: usize,
    /// The length and operation of the last call that was passed on, and its reply.
    known: Option<(usize, usize)>,
    reply: Vec<u8>,
    /// One for each copy of that reply that is due, and how much of them all has been sent.
    heads: Vec<[u8; HEAD_BYTES]>,
    sent: usize,
}

impl Connection {
    fn new(client: TcpStream, server: &str) -> io::Result<Self> {
        let server = TcpStream::connect(server)?;
        client.set_nonblocking(true).and(client.set_nodelay(true)).and(server.set_nodelay(true))?;
        let (input, reply, heads) = (vec![0; INPUT_BYTES], Vec::new(), Vec::new());
        Ok(Self { client, server, input, filled: 0, known: None, reply, heads, sent: 0 })
    }

    /// Fails with `WouldBlock` when there is nothing to do.
    fn turn(&mut self) -> io::Result<()> {
        self.send()?;
        match self.client.read(&mut self.input[self.filled..])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            len => self.filled += len,
        }
        let mut at = 0;
        while let Some(len) =
            word(&self.input[..self.filled], at).map(|mark| 4 + mark % LAST_FRAGMENT)
            && at + len <= self.filled
        {
            let code = second_operation(&self.input[at..at + len]);
            let kind = code.filter(|code| REPEATABLE.contains(code)).map(|code| (len, code));
            if kind.is_none() || kind != self.known {
                self.pass_on(at..at + len)?;
                self.known = kind;
            }
            let (mark, xid) = (&self.reply[..4], &self.input[at + 4..]);
            self.heads.push(std::array::from_fn(|n| if n < 4 { mark[n] } else { xid[n - 4] }));
            at += len;
        }
        self.input.copy_within(at..self.filled, 0);
        self.filled -= at;
        self.send()
    }

    fn pass_on(&mut self, call: std::ops::Range<usize>) -> io::Result<()> {
        self.client
            .set_nonblocking(false)
            .and(self.send())
            .and(self.client.set_nonblocking(true))?;
        self.server.write_all(&self.input[call])?;
        self.reply.resize(4, 0);
        self.server.read_exact(&mut self.reply)?;
        self.reply.resize(4 + word(&self.reply, 0).unwrap_or_default() % LAST_FRAGMENT, 0);
        self.server.read_exact(&mut self.reply[4..])
    }

    fn send(&mut self) -> io::Result<()> {
        while self.sent < self.heads.len() * self.reply.len() {
            let parts = self.heads.iter().flat_map(|head| [head, &self.reply[HEAD_BYTES..]]);
            let mut slices: Vec<_> = parts.map(IoSlice::new).collect();
            let mut rest = &mut slices[..];
            IoSlice::advance_slices(&mut rest, self.sent);
            self.sent += self.client.write_vectored(rest)?;
        }
        self.heads.clear();
        self.sent = 0;
        Ok(())
    }
}

fn main() -> io::Result<()> {
    let [_, listen, server] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err(io::Error::other("usage: floor LISTEN-ADDRESS SERVER-ADDRESS"));
    };
    let (listener, mut connections) = (TcpListener::bind(listen)?, Vec::new());
    loop {
        listener.set_nonblocking(!connections.is_empty())?;
        if let Ok((client, _)) = listener.accept() {
            connections.push(Connection::new(client, server)?);
        }
        for _ in 0..ROUNDS_PER_ACCEPT {
            connections.retain_mut(|it| {
                it.turn().err().is_none_or(|error| error.kind() == ErrorKind::WouldBlock)
            });
        }
    }
}
