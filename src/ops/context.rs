//! What the operations of one COMPOUND share.

use std::sync::Arc;

use super::storage::Storage;
use super::{MAX_MESSAGE_BYTES, Nfs, Shared};
use crate::backend::{Kind, ObjectId};
use crate::namespace::{Namespace, Node};
use crate::proto::{Operations, Status};
use crate::rpc::Credential;
use crate::runtime::{BufferPool, Core};
use crate::state::{Actor, Holding, Millis, Principal, Table};
use crate::transport::{Outgoing, Peer};
use crate::xdr::Xdr;

pub(super) struct Compound<'c> {
    nfs: &'c Nfs,
    peer: Peer,
    credential: &'c Credential,
    pub now: Millis,
    pub reply: &'c mut Outgoing,
    pub current: Option<Node<'c>>,
    pub saved: Option<Node<'c>>,
    /// The object of the last PUTFH.
    pub presented: Option<ObjectId>,
    /// The delegation that the last OPEN has granted, until the next GETATTR of its file.
    pub granted: Option<Arc<Holding>>,
    /// All of the COMPOUND's.
    pub operations: Operations<'c>,
    /// The running operation as it came, code and arguments.
    pub op_bytes: &'c [u8],
}

impl<'c> Compound<'c> {
    pub fn new(
        nfs: &'c Nfs,
        peer: Peer,
        credential: &'c Credential,
        now: Millis,
        operations: Operations<'c>,
        reply: &'c mut Outgoing,
    ) -> Self {
        Self {
            nfs,
            credential,
            now,
            reply,
            current: None,
            saved: None,
            presented: None,
            granted: None,
            peer,
            operations,
            op_bytes: &[],
        }
    }

    pub fn shared(&self) -> &'c Shared {
        &self.nfs.shared
    }

    pub fn core(&self) -> &'c Core {
        &self.nfs.core
    }

    pub fn table(&self) -> &'c Table {
        &self.nfs.shared.table
    }

    pub fn namespace(&self) -> &'c Namespace {
        &self.nfs.shared.namespace
    }

    pub fn buffers(&self) -> &'c BufferPool {
        &self.nfs.core.buffers
    }

    /// The back end of `node`, as the caller may use it.
    pub fn storage(&self, node: &Node<'c>) -> Storage<'c> {
        Storage::new(&self.nfs.core, node.export, self.credential)
    }

    pub fn actor(&self) -> Actor {
        let principal = match self.credential {
            Credential::None => Principal::Anonymous,
            Credential::Sys(ids) => Principal::Uid(ids.uid),
        };
        let Peer { address: peer, connection } = self.peer;
        Actor { shard: self.nfs.shard, principal, peer, connection, now: self.now }
    }

    pub fn put<'a>(&mut self, value: &impl Xdr<'a>) {
        self.reply.head.put(value);
    }

    /// How much more the reply may take.
    pub fn room_bytes(&self) -> usize {
        MAX_MESSAGE_BYTES.saturating_sub(self.reply.len())
    }

    pub fn current(&self) -> Result<Node<'c>, Status> {
        self.current.ok_or(Status::NoFileHandle)
    }

    pub fn saved(&self) -> Result<Node<'c>, Status> {
        self.saved.ok_or(Status::NoFileHandle)
    }

    pub fn current_dir(&self) -> Result<Node<'c>, Status> {
        directory(self.current()?)
    }

    pub fn current_file(&self) -> Result<Node<'c>, Status> {
        let node = self.current()?;
        match node.kind {
            Kind::File => Ok(node),
            Kind::Directory => Err(Status::IsDir),
            _ => Err(Status::Inval),
        }
    }
}

pub(super) fn directory(node: Node<'_>) -> Result<Node<'_>, Status> {
    if node.kind == Kind::Directory { Ok(node) } else { Err(Status::NotDir) }
}

/// Checks a name in `dir`. Names are bytes, and need not be UTF-8 (RFC 7530 §12.7 and §12.8).
pub(super) fn check_name(dir: &Node<'_>, name: &[u8]) -> Result<(), Status> {
    match name {
        [] => Err(Status::Inval),
        b"." | b".." => Err(Status::BadName),
        _ if name.len() > dir.export.properties.max_name_bytes as usize => Err(Status::NameTooLong),
        _ if name.iter().any(|byte| matches!(byte, b'/' | 0)) => Err(Status::BadChar),
        _ => Ok(()),
    }
}
