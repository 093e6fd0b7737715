//! RPC-over-RDMA version 1, as a requester (RFC 8166, RFC 8267 §6).
//!
//! # Who owns a buffer
//!
//! A connection registers its memory once, in a protection domain of its own. A call is copied into
//! that memory when there is a credit and room for all its chunks; until then it stays in its batch.
//! Its chunks are the server's until the reply comes. The reply is then copied out at once, which
//! frees them, and keeps the server from changing what is being decoded.

mod chunks;
mod dial;
mod outline;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use trunkline_rdma::verbs::{Buffer, Done, Event, QueuePair};
use trunkline_rdma::{Fault, Form, Header, Segment};

use self::chunks::{Plan, Room};
use self::dial::{CHUNK_BYTES, INLINE_BYTES, Line};
pub(super) use self::outline::Outline;
use self::outline::padded;
use super::batch::Batch;
use super::error::{Cause, Result};
use super::transport::Carrier;
use crate::rpc::MARK_BYTES;

/// The most memory that is kept for later replies.
const SPARE_BYTES: usize = 8 << 20;

/// A call in flight, with its read, write and reply chunks.
struct Sent {
    xid: u32,
    chunks: [Option<Buffer>; 3],
}

#[derive(Default)]
struct Answer {
    /// With a fault, the xid alone.
    reply: Vec<u8>,
    fault: Option<Fault>,
}

pub(super) struct Rdma {
    /// `None` after a failure.
    queues: Option<QueuePair<()>>,
    line: Line,
    /// How many calls may be in flight: one, until a reply says otherwise (RFC 8166 §3.3.3).
    credits: usize,
    /// Oldest first.
    in_flight: VecDeque<Sent>,
    answers: VecDeque<Answer>,
    current: Answer,
    spare: Vec<Vec<u8>>,
    spare_bytes: usize,
}

impl Rdma {
    pub fn connect(server: SocketAddr, timeout: Duration) -> Result<Self> {
        let (queues, line) = dial::dial(server, timeout)?;
        Ok(Self {
            queues: Some(queues),
            line,
            credits: 1,
            in_flight: VecDeque::new(),
            answers: VecDeque::new(),
            current: Answer::default(),
            spare: Vec::new(),
            spare_bytes: 0,
        })
    }

    /// Runs `work` and posts what it has queued. A failure ends the connection.
    fn with_queues(
        &mut self,
        work: impl FnOnce(&mut Self, &mut QueuePair<()>) -> Result<()>,
    ) -> Result<()> {
        let mut queues = self.queues.take().ok_or(Cause::Broken)?;
        work(self, &mut queues)?;
        queues.flush().map_err(Cause::Io)?;
        self.queues = Some(queues);
        Ok(())
    }

    /// A message and the chunks for `plan`; `None` if they have to be waited for.
    fn reserve(&self, plan: &Plan) -> Result<Option<(Buffer, [Option<Buffer>; 3])>> {
        let take = |len| if len == 0 { Some(None) } else { self.line.chunks.take(len).map(Some) };
        let all =
            || Some([take(plan.fetched.len())?, take(plan.write_bytes)?, take(plan.reply_bytes)?]);
        match all() {
            None if self.in_flight.is_empty() => Err(Cause::Usage(format!(
                "a call and its reply need over {} KiB of RDMA chunks; send less at a time",
                CHUNK_BYTES >> 10
            ))
            .into()),
            chunks => Ok(self.line.messages.take(INLINE_BYTES).zip(chunks)),
        }
    }

    fn queue_calls(&mut self, queues: &mut QueuePair<()>, calls: &mut Batch<'_>) -> Result<()> {
        let mut source = Source { slices: calls.unsent(), rest: &[] };
        let mut count = 0;
        for (xid, outline) in calls.outlines() {
            if self.in_flight.len() >= self.credits {
                break;
            }
            let plan = Plan::new(outline, self.line.inline);
            let Some((mut message, mut chunks)) = self.reserve(&plan)? else { break };
            let places = chunks.each_ref().map(|chunk| chunk.as_ref().map(place));
            let header = plan.header(*xid, self.line.max_credits as u32, places);
            let header_bytes = header.encode(&mut message);

            let cut_bytes = padded(plan.fetched.len());
            message.resize(header_bytes + outline.call_bytes - cut_bytes);
            let (before, after) = message[header_bytes..].split_at_mut(plan.fetched.start);
            source.copy_to(&mut [0; MARK_BYTES]);
            source.copy_to(before);
            source.copy_to(chunks[0].as_deref_mut().unwrap_or_default());
            source.copy_to(&mut [0; 3][..cut_bytes - plan.fetched.len()]);
            source.copy_to(after);

            queues.send(message, None, ());
            self.in_flight.push_back(Sent { xid: *xid, chunks });
            count += 1;
        }
        drop(source);
        calls.mark_calls_sent(count);
        Ok(())
    }

    /// Receives are not posted again meanwhile, so this ends whatever the server sends.
    fn take_completions(&mut self, queues: &mut QueuePair<()>) -> Result<()> {
        self.line.completions.arm().map_err(Cause::Io)?;
        let mut any = false;
        loop {
            let completions = self.line.completions.poll().map_err(Cause::Io)?;
            if completions.len() == 0 {
                // What the server sent before it hung up comes first.
                return if any { Ok(()) } else { self.check_connected() };
            }
            any = true;
            for completion in completions {
                let mut received = None;
                let keep = |done| {
                    if let Done::Received(message) = done {
                        received = Some(message);
                    }
                };
                queues.complete(completion, keep).map_err(Cause::Io)?;
                if let Some(message) = received {
                    self.take_reply(&message)?;
                    queues.receive(message);
                }
            }
        }
    }

    fn check_connected(&self) -> Result<()> {
        match self.line.events.next_event().map_err(Cause::Io)? {
            Some((_, Event::Ended(error))) => Err(match error.kind() {
                std::io::ErrorKind::ConnectionReset => Cause::Closed.into(),
                _ => Cause::Io(error).into(),
            }),
            _ => Ok(()),
        }
    }

    fn take_reply(&mut self, message: &[u8]) -> Result<()> {
        // RFC 8166 §4.5: a requester drops what it cannot parse.
        let Ok((header, inline)) = Header::decode(message) else { return Ok(()) };
        let call = (self.in_flight.iter().position(|call| call.xid == header.xid))
            .and_then(|index| self.in_flight.remove(index))
            .ok_or(Cause::Protocol("a reply to a call that was not made"))?;
        self.credits = (header.credits as usize).min(self.line.max_credits).max(1);

        let mut answer = Answer { reply: self.spare.pop().unwrap_or_default(), fault: None };
        self.spare_bytes -= answer.reply.capacity();
        if let Form::Error(fault) = header.form {
            answer = Answer { reply: header.xid.to_be_bytes().into(), fault: Some(fault) };
        } else {
            let [_, write, reply] = call.chunks.each_ref().map(room);
            chunks::assemble((&header, inline), write, reply, &mut answer.reply)?;
        }
        self.answers.push_back(answer);
        Ok(())
    }
}

fn place(chunk: &Buffer) -> Segment {
    chunk.segment(0..chunk.len())
}

fn room(chunk: &Option<Buffer>) -> Room<'_> {
    chunk.as_ref().map(|chunk| (place(chunk), &chunk[..]))
}

/// The bytes of a batch, in order.
struct Source<'a, I> {
    slices: I,
    rest: &'a [u8],
}

impl<'a, I: Iterator<Item = &'a [u8]>> Source<'a, I> {
    fn copy_to(&mut self, mut out: &mut [u8]) {
        while !out.is_empty() {
            if self.rest.is_empty() {
                self.rest = self.slices.next().expect("a batch holds the calls that it outlines");
            }
            let (from, rest) = self.rest.split_at(self.rest.len().min(out.len()));
            let (to, later) = out.split_at_mut(from.len());
            to.copy_from_slice(from);
            (self.rest, out) = (rest, later);
        }
    }
}

impl AsFd for Rdma {
    /// Never writable: what lets a call go on is a completion.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.line.news.as_fd()
    }
}

impl Carrier for Rdma {
    fn send(&mut self, calls: &mut Batch<'_>) -> Result<()> {
        self.with_queues(|this, queues| this.queue_calls(queues, calls))
    }

    /// Only a call in flight has a reply kept, so there are never more than are due.
    fn fill(&mut self, _replies_due: usize) -> Result<()> {
        self.with_queues(Self::take_completions)
    }

    fn advance(&mut self) -> Result<bool> {
        let Some(next) = self.answers.pop_front() else {
            return if self.queues.is_some() { Ok(false) } else { Err(Cause::Broken.into()) };
        };
        let used = std::mem::replace(&mut self.current, next).reply;
        if self.spare_bytes + used.capacity() <= SPARE_BYTES {
            self.spare_bytes += used.capacity();
            self.spare.push(used);
        }
        Ok(true)
    }

    fn reply(&self) -> &[u8] {
        &self.current.reply
    }

    fn refusal(&self) -> Option<Cause> {
        self.current.fault.map(|fault| match fault {
            Fault::Version { low, high } => Cause::RdmaVersion { low, high },
            Fault::Chunk => Cause::RdmaChunk,
        })
    }
}
