//! The results of a COMPOUND, read one by one.

use super::error::{Cause, Result};
use super::slots::Session;
use crate::proto::{CompoundReplyHeader, OpCode, SequenceOk, Status};
use crate::rpc;
use crate::xdr::{Decoder, Xdr};

/// A reply, borrowed from its connection. A clone keeps its own place among the results.
#[derive(Clone, Debug)]
pub(crate) struct Reply<'a> {
    #[cfg(test)]
    pub xid: u32,
    /// What was given to [`Connection::queue`](super::connection::Connection::queue).
    pub token: usize,
    pub header: CompoundReplyHeader<'a>,
    /// Of its SEQUENCE, if it had one.
    pub session_flags: Option<u32>,
    results_left: u32,
    input: Decoder<'a>,
}

impl<'a> Reply<'a> {
    pub(super) fn parse(record: &'a [u8], token: usize) -> Result<Self> {
        let mut input = Decoder::new(record);
        let envelope: rpc::Reply = input.get()?;
        envelope.outcome.map_err(Cause::Refused)?;
        let header: CompoundReplyHeader<'a> = input.get()?;
        Ok(Self {
            #[cfg(test)]
            xid: envelope.xid,
            token,
            header,
            session_flags: None,
            results_left: header.count,
            input,
        })
    }

    /// If that has failed, or the reply was not kept, no result is left and the header says why.
    pub(super) fn pass_sequence(&mut self, session: &Session, slot: u32) -> Result<()> {
        let status = if self.results_left == 0 {
            self.header.status
        } else {
            self.status_of(OpCode::Sequence)?
        };
        let meaning = session.end(slot, status);
        self.session_flags =
            Some(if status == Status::Ok { self.body::<SequenceOk>()?.flags } else { 0 });
        match (status, self.header.status) {
            (Status::Ok, Status::RetryUncachedRep) => {
                (self.results_left, self.header.status) = (0, Status::Delay)
            }
            (Status::Ok, _) => {}
            _ => (self.results_left, self.header.status) = (0, meaning),
        }
        Ok(())
    }

    /// The status of the next result, which must be that of `op`. Its body is left to be read.
    #[inline]
    pub fn status_of(&mut self, op: OpCode) -> Result<Status> {
        if self.results_left == 0 {
            return Err(match self.header.status {
                Status::Ok => Cause::Protocol("too few results").into(),
                status => Cause::Status(None, status).into(),
            });
        }
        self.results_left -= 1;
        let (code, status) = (self.input.get::<OpCode>()?, self.input.get()?);
        if code == op || (code == OpCode::Illegal && status != Status::Ok) {
            Ok(status)
        } else {
            Err(Cause::Protocol("the result of another operation").into())
        }
    }

    /// The next result, which must be a success of `op`.
    #[inline]
    pub fn take<T: Xdr<'a>>(&mut self, op: OpCode) -> Result<T> {
        match self.status_of(op)? {
            Status::Ok => self.body(),
            status => Err(Cause::Status(Some(op), status).into()),
        }
    }

    /// Passes a success of `op` that has no body.
    #[inline]
    pub fn skip(&mut self, op: OpCode) -> Result<&mut Self> {
        self.take::<()>(op)?;
        Ok(self)
    }

    /// More of the current result: what follows an error, or the next item of a list.
    #[inline]
    pub fn body<T: Xdr<'a>>(&mut self) -> Result<T> {
        Ok(self.input.get()?)
    }
}

#[cfg(test)]
impl<'a> Reply<'a> {
    /// The next result. Panics if it is missing, malformed or another operation's, so that a test
    /// cannot take a faulty reply for the status that it expects.
    #[track_caller]
    pub fn next<T: Xdr<'a>>(&mut self, op: OpCode) -> Result<T, Status> {
        match self.status_of(op).expect("a result of this operation") {
            Status::Ok => Ok(self.body().expect("a well-formed result")),
            status => Err(status),
        }
    }

    /// The bytes that have not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.input.rest()
    }
}
