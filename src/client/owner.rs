//! Open-owners and lock-owners, and their seqids (RFC 7530 §9.1.7).

use super::connection::random;
use super::error::{Cause, Result};
use super::reply::Reply;
use crate::proto::{ClientId, OpCode, OwnerName, Status, next_seqid};
use crate::xdr::{Bounded, Xdr};

/// The seqid for an owner's next request.
#[derive(Clone, Copy, Debug)]
pub(super) struct Seqid(pub u32);

impl Seqid {
    pub const FIRST: Self = Self(1);

    /// Reads the results of PUTFH and `op`, and moves on if `op` has used this seqid up. An `op`
    /// that was never reached has not.
    pub fn settle<'a, T: Xdr<'a>>(&mut self, reply: &mut Reply<'a>, op: OpCode) -> Result<T> {
        let status = reply.skip(OpCode::PutFh)?.status_of(op)?;
        if status.advances_seqid() {
            self.0 = next_seqid(self.0);
        }
        match status {
            Status::Ok => reply.body(),
            _ => Err(Cause::Status(Some(op), status).into()),
        }
    }
}

/// It has no clientid of its own, since that can change when its file system moves.
#[derive(Debug)]
pub(super) struct Owner {
    pub name: OwnerId,
    pub seqid: Seqid,
}

impl Owner {
    pub fn new() -> Self {
        Self { name: OwnerId(random().to_be_bytes()), seqid: Seqid::FIRST }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct OwnerId([u8; 8]);

impl OwnerId {
    pub fn wire(&self, client: ClientId) -> OwnerName<'_> {
        OwnerName { client, name: Bounded(&self.0) }
    }
}
