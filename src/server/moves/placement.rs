//! The state directory's record of where an export is.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::backend::ObjectId;
use crate::namespace::{ExportId, Identity, Location, Name};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::server) struct Placement {
    /// For whoever reads the file.
    pub name: String,
    /// Random. It tells this record from that of another server which comes to have the address.
    pub site: u64,
    /// How many moves the export had made when it last came or went.
    pub epoch: u64,
    pub is_here: bool,
    #[serde(with = "hex")]
    id: [u8; 8],
    #[serde(with = "hex")]
    key: [u8; 16],
    #[serde(with = "hex")]
    root: Vec<u8>,
    /// Where it has gone, or is going.
    pub locations: Vec<String>,
    /// The clientids that have yet to hear of that.
    pub unaware: Vec<u64>,
    pub transit: Option<Transit>,
}

/// A move whose end is not recorded.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "direction", rename_all = "snake_case")]
pub(in crate::server) enum Transit {
    /// It is here unless the peer has taken it, and only the peer knows.
    Leaving { peer: Option<Peer> },
    /// It has not been taken, and its storage has to be brought back.
    Returning { peer: Option<Peer> },
    /// It is not here, but the hook may have to give its storage up.
    Arriving { export: u64, peer: Option<IpAddr> },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::server) struct Peer {
    pub address: SocketAddr,
    /// Its [`Placement::site`].
    pub site: u64,
}

impl Placement {
    pub fn new(site: u64) -> Self {
        Self { site, ..Self::default() }
    }

    pub fn named(self, name: &Name) -> Self {
        Self { name: name.to_string(), ..self }
    }

    /// Whether it outranks the settings. It does not if no move has ever succeeded or may have.
    pub fn is_binding(&self) -> bool {
        self.epoch > 0
            || matches!(self.transit, Some(Transit::Leaving { .. } | Transit::Returning { .. }))
    }

    pub fn identity(&self) -> Identity {
        Identity { id: ExportId(u64::from_be_bytes(self.id)), key: self.key }
    }

    pub fn root(&self) -> ObjectId {
        let root = &self.root[..self.root.len().min(ObjectId::MAX_BYTES)];
        ObjectId::new(root).expect("its length is bounded")
    }

    /// The same site, with this export at it.
    pub fn with_export(&self, identity: Identity, root: &ObjectId, epoch: u64) -> Self {
        let (id, root) = (identity.id.0.to_be_bytes(), root.as_bytes().into());
        let (name, site) = (self.name.clone(), self.site);
        Self { name, site, epoch, is_here: true, id, key: identity.key, root, ..Self::default() }
    }

    /// Empty unless it has gone.
    pub fn left_for(&self) -> Vec<Location> {
        let locations = self.locations.iter().filter(|_| !self.is_here);
        locations.filter_map(|location| location.parse().ok()).collect()
    }
}
