//! What the operations of one COMPOUND share.

use std::cell::Cell;
use std::sync::Arc;

use super::gss::Proof;
use super::slot::InSession;
use super::storage::Storage;
use super::{MAX_MESSAGE_BYTES, Nfs, Pinned, Shared, Tally};
use crate::backend::{Attributes, Kind, ObjectId};
use crate::namespace::{Denial, ExportId, Miss, Namespace, Node, Rule, Security, Visitor};
use crate::proto::{Operations, Status};
use crate::rpc::Credential;
use crate::runtime::{BufferPool, Core};
use crate::state::{Actor, Holding, Millis, Principal, Session, Table};
use crate::transport::{Outgoing, Peer, Transport};
use crate::xdr::Xdr;

const PRIVILEGED_PORTS: u16 = 1024;
/// While memory is short. READ and READDIR then give less than was asked.
const FRUGAL_REPLY_BYTES: usize = 64 << 10;

/// Who a call is from.
#[derive(Clone, Copy)]
pub(super) struct Sender<'c> {
    pub credential: &'c Credential,
    pub proof: Option<&'c Proof<'c>>,
}

/// What the storage calls of one COMPOUND share.
pub(super) struct Request<'c> {
    pub nfs: &'c Nfs,
    pub pinned: &'c Pinned,
    pub peer: &'c Peer,
    pub sender: Sender<'c>,
    /// Whether it has made a change that would fail if the client tried again.
    pub has_changed: Cell<bool>,
}

pub(super) struct Compound<'c> {
    request: &'c Request<'c>,
    nfs: &'c Nfs,
    namespace: &'c Namespace,
    pub peer: &'c Peer,
    pub sender: Sender<'c>,
    pub now: Millis,
    pub reply: &'c mut Outgoing,
    pub current: Option<Node<'c>>,
    pub saved: Option<Node<'c>>,
    /// In place of these two: the rule of a filehandle that takes another flavor.
    pub barred: [Option<&'c Rule>; 2],
    pub minor_version: u32,
    pub in_session: Option<InSession>,
    /// With its RPC header.
    pub call_bytes: usize,
    /// The object of the last PUTFH.
    pub presented: Option<ObjectId>,
    /// The delegation that the last OPEN has granted, until the next GETATTR of its file.
    pub granted: Option<Arc<Holding>>,
    /// The current object's attributes as the last operation has left them, for a GETATTR that follows.
    pub at_hand: Option<Box<Attributes>>,
    /// The exports that have moved away, and whose new locations it has asked for.
    pub located: Vec<ExportId>,
    /// All of the COMPOUND's.
    pub operations: Operations<'c>,
    /// The running operation as it came, code and arguments.
    pub op_bytes: &'c [u8],
    /// How many have come before it.
    pub position: u32,
    /// Whether it is the COMPOUND's last.
    pub is_last: bool,
}

impl<'c> Compound<'c> {
    pub fn new(
        request: &'c Request<'c>,
        now: Millis,
        operations: Operations<'c>,
        reply: &'c mut Outgoing,
    ) -> Self {
        let &Request { nfs, pinned, peer, sender, .. } = request;
        Self {
            request,
            nfs,
            namespace: &pinned.namespace,
            sender,
            now,
            reply,
            current: None,
            saved: None,
            barred: [None; 2],
            minor_version: 0,
            in_session: None,
            call_bytes: 0,
            position: 0,
            presented: None,
            granted: None,
            at_hand: None,
            peer,
            located: Vec::new(),
            operations,
            op_bytes: &[],
            is_last: false,
        }
    }

    pub fn shared(&self) -> &'c Shared {
        &self.nfs.shared
    }

    pub fn is_patient(&self) -> bool {
        self.nfs.is_patient
    }

    pub fn core(&self) -> &'c Core {
        &self.nfs.core
    }

    pub fn table(&self) -> &'c Table {
        &self.nfs.shared.table
    }

    pub fn namespace(&self) -> &'c Namespace {
        self.namespace
    }

    pub fn tally(&self) -> &'c Tally {
        self.nfs.tally()
    }

    pub fn visitor(&self) -> Visitor {
        let Peer { address, reached, transport, .. } = *self.peer;
        Visitor {
            address: address.ip(),
            reached,
            has_privileged_port: address.port() < PRIVILEGED_PORTS || transport == Transport::Rdma,
            security: match (self.sender.proof, self.sender.credential) {
                (Some(proof), _) => proof.security,
                (None, Credential::None) => Security::None,
                (None, Credential::Sys(_)) => Security::Sys,
            },
        }
    }

    /// The status for a miss. An export that is hidden from the caller gives `hidden`.
    pub fn refuse(&self, miss: Miss<'_>, hidden: Status) -> Status {
        let (export, denial) = match miss {
            Miss::Status(status) => return status,
            Miss::Denied(export, denial) => (export, denial),
        };
        let reason = format_args!(" the export {}: {denial}", export.name);
        self.nfs.note_refusal(self.peer.address.ip(), reason, self.now);
        match denial {
            Denial::Network => hidden,
            Denial::Port => Status::Access,
            Denial::Security => Status::WrongSec,
        }
    }

    pub fn note_refusal(&self, reason: &str) {
        self.nfs.note_refusal(self.peer.address.ip(), reason, self.now);
    }

    pub fn resolve(&self, handle: &[u8]) -> Result<Node<'c>, Status> {
        let resolved = self.namespace.resolve(handle, &self.visitor());
        resolved.map_err(|miss| self.refuse(miss, Status::Stale))
    }

    pub fn buffers(&self) -> &'c BufferPool {
        &self.nfs.core.buffers
    }

    /// The back end of `node`, as the caller may use it.
    pub fn storage(&self, node: &Node<'c>) -> Storage<'c> {
        Storage::new(self.request, node, self.minor_version)
    }

    /// In a session, all of a client's connections count as one.
    pub fn actor(&self) -> Actor {
        let connection = self.session().map_or(self.peer.connection, Session::connection);
        Actor { connection, ..self.actor_on_connection() }
    }

    pub fn actor_on_connection(&self) -> Actor {
        let principal = match (self.sender.proof, self.sender.credential) {
            (Some(proof), _) => Principal::Kerberos(proof.user.principal),
            (None, Credential::None) => Principal::Anonymous,
            (None, Credential::Sys(ids)) => Principal::Uid(ids.uid),
        };
        Actor {
            shard: self.nfs.shard,
            principal,
            is_signed: self.sender.proof.is_some_and(|proof| proof.security != Security::Krb5),
            peer: self.peer.address,
            reached: self.peer.reached.ip(),
            over_rdma: self.peer.transport == Transport::Rdma,
            connection: self.peer.connection,
            now: self.now,
        }
    }

    pub fn put<'a>(&mut self, value: &impl Xdr<'a>) {
        self.reply.head.put(value);
    }

    /// How much more the reply may take.
    pub fn room_bytes(&self) -> usize {
        let limit = if self.reply.is_frugal { FRUGAL_REPLY_BYTES } else { MAX_MESSAGE_BYTES };
        limit.saturating_sub(self.reply.len())
    }

    pub fn current(&self) -> Result<Node<'c>, Status> {
        present(self.current, self.barred[0].map(|_| Status::WrongSec))
    }

    pub fn saved(&self) -> Result<Node<'c>, Status> {
        // RFC 5661 §2.6.3.1.2.
        present(self.saved, self.barred[1].map(|_| Status::XDev))
    }

    pub fn current_dir(&self) -> Result<Node<'c>, Status> {
        directory(self.current()?)
    }

    pub fn current_file(&self) -> Result<Node<'c>, Status> {
        self.regular_file(self.current()?)
    }

    pub fn regular_file(&self, node: Node<'c>) -> Result<Node<'c>, Status> {
        match node.kind {
            Kind::File => Ok(node),
            Kind::Directory => Err(Status::IsDir),
            Kind::Symlink if self.minor_version > 0 => Err(Status::Symlink),
            _ => Err(self.wrong_type()),
        }
    }

    pub fn wrong_type(&self) -> Status {
        if self.minor_version > 0 { Status::WrongType } else { Status::Inval }
    }
}

/// RFC 7530 §8.2.
fn present(node: Option<Node<'_>>, if_barred: Option<Status>) -> Result<Node<'_>, Status> {
    match node {
        None => Err(if_barred.unwrap_or(Status::NoFileHandle)),
        Some(Node { is_absent: true, .. }) => Err(Status::Moved),
        Some(node) => Ok(node),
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
