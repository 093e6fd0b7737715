//! One exported back end, and the rules for using it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ipnet::IpNet;

use super::ExportId;
use crate::backend::{Backend, ObjectId, Properties};
use crate::proto::{Status, Verifier};
use crate::rpc::{AuthSys, Credential};
use crate::state::Volume;

/// What makes an export's handles its own. It outlives the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Identity {
    pub id: ExportId,
    pub key: [u8; 16],
}

#[derive(Clone, Debug)]
pub(crate) struct Rules {
    /// Empty: loopback alone.
    pub clients: Vec<IpNet>,
    pub read_only: bool,
    pub root_squash: bool,
    /// Whether changes to names and attributes are on disk before their reply.
    pub sync: bool,
    pub delegations: bool,
}

impl Rules {
    /// The user and group of callers who are squashed or have no credential.
    pub const ANONYMOUS_ID: u32 = 65_534;

    pub fn admits(&self, peer: IpAddr) -> bool {
        let peer = peer.to_canonical();
        match self.clients.as_slice() {
            [] => peer.is_loopback(),
            networks => networks.iter().any(|network| network.contains(&peer)),
        }
    }

    /// The ids that a caller acts with.
    pub fn ids_of(&self, credential: &Credential) -> AuthSys {
        // To the kernel, an id of -1 means "stay as you are".
        let squashed = |id| id == u32::MAX || (id == 0 && self.root_squash);
        let map = |id| if squashed(id) { Self::ANONYMOUS_ID } else { id };
        match credential {
            Credential::None => AuthSys::new(Self::ANONYMOUS_ID, Self::ANONYMOUS_ID, []),
            Credential::Sys(ids) => {
                AuthSys::new(map(ids.uid), map(ids.gid), ids.groups().iter().copied().map(map))
            }
        }
    }
}

pub(crate) struct Export {
    pub identity: Identity,
    pub rules: Rules,
    pub backend: Arc<dyn Backend>,
    pub properties: Properties,
    pub root: ObjectId,
    pub volume: Arc<Volume>,
    /// Random at each start, and one more after each failed sync.
    write_epoch: AtomicU64,
}

impl Export {
    pub fn new(
        identity: Identity,
        rules: Rules,
        backend: Arc<dyn Backend>,
        volume: Arc<Volume>,
        write_epoch: u64,
    ) -> Self {
        Self {
            identity,
            rules,
            properties: backend.properties(),
            root: backend.root(),
            backend,
            volume,
            write_epoch: write_epoch.into(),
        }
    }

    pub fn check_writable(&self) -> Result<(), Status> {
        if self.rules.read_only { Err(Status::RoFs) } else { Ok(()) }
    }

    /// The same on every core, until written data may have been lost (RFC 7530 §16.36.4).
    pub fn write_verifier(&self) -> Verifier {
        self.write_epoch
            .load(Ordering::SeqCst)
            .wrapping_add(self.backend.write_losses())
            .to_be_bytes()
    }

    pub fn note_failed_sync(&self) {
        self.write_epoch.fetch_add(1, Ordering::SeqCst);
    }
}
