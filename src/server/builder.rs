//! A server's settings, and its start.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use super::export::Origin;
use super::housekeeping::Housekeeping;
use super::records::{self, RecordFile, RecordStore};
use super::service::now;
use super::state_dir::{self, StateDir};
use super::{Error, Export, Server, cores, random};
use crate::callback::Post;
use crate::namespace::{self, Namespace};
use crate::ops::{Bell, Shared};
use crate::state::{ReplyCache, Settings, Table, Volume};
use crate::transport::{rdma, tcp};

const DEFAULT_ADDRESS: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 2049);
const DEFAULT_LEASE_SECONDS: u32 = 90;
const MAX_LEASE_SECONDS: u32 = 3600;
const MAX_CLIENTS: usize = 65_536;
const MAX_DELEGATIONS: usize = 65_536;
const MAX_STATE_BYTES: usize = 2 << 30;

/// The settings of a [`Server`].
#[must_use]
pub struct Builder {
    root: Export,
    addresses: Vec<SocketAddr>,
    rdma_addresses: Vec<SocketAddr>,
    cores: Vec<usize>,
    state_dir: Option<PathBuf>,
    lease_seconds: u32,
    call_back_anywhere: bool,
}

impl Builder {
    pub(super) fn new(root: Export) -> Self {
        Self {
            root,
            addresses: Vec::new(),
            rdma_addresses: Vec::new(),
            cores: Vec::new(),
            state_dir: None,
            lease_seconds: DEFAULT_LEASE_SECONDS,
            call_back_anywhere: false,
        }
    }

    /// Adds a TCP endpoint. With none, the server listens on 127.0.0.1:2049.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.addresses.push(address);
        self
    }

    /// Adds an RPC-over-RDMA endpoint, as a rule on port 20049. It takes the cargo feature `rdma`.
    pub fn listen_rdma(mut self, address: SocketAddr) -> Self {
        self.rdma_addresses.push(address);
        self
    }

    /// The processors to run on, one pinned thread each. With none, all that the process may use.
    pub fn cores(mut self, cores: impl IntoIterator<Item = usize>) -> Self {
        self.cores = cores.into_iter().collect();
        self
    }

    /// Where the server keeps what must outlive it; made if it is missing. Without one, the
    /// filehandles, opens and locks that clients hold are lost at a restart.
    pub fn state_dir(mut self, path: impl Into<PathBuf>) -> Self {
        self.state_dir = Some(path.into());
        self
    }

    /// How long a silent client's opens and locks hold against others: 1 to 3600, by default 90.
    pub fn lease_seconds(mut self, seconds: u32) -> Self {
        self.lease_seconds = seconds;
        self
    }

    /// Whether callbacks go to any address that a client names. By default they go only to the one
    /// that it connects from, and a client that names another gets no delegations.
    pub fn call_back_anywhere(mut self, anywhere: bool) -> Self {
        self.call_back_anywhere = anywhere;
        self
    }

    /// Returns once every core is serving.
    pub fn start(mut self) -> Result<Server, Error> {
        if !(1..=MAX_LEASE_SECONDS).contains(&self.lease_seconds) {
            return Err(Error::Lease { seconds: self.lease_seconds });
        }
        let cpus = cores::choose(&self.cores)?;
        if self.addresses.is_empty() {
            self.addresses.push(DEFAULT_ADDRESS.into());
        }
        let bind =
            |&address| tcp::bind(address).map_err(|source| Error::Listen { address, source });
        let (listeners, addresses) = self.addresses.iter().map(bind).collect::<Result<_, _>>()?;
        let rdma_endpoints = (!self.rdma_addresses.is_empty())
            .then(|| {
                rdma::Endpoints::bind(&self.rdma_addresses, cpus.len()).map_err(Error::from_rdma)
            })
            .transpose()?;
        let exported = match &self.root.origin {
            Origin::Directory(path) => Some(path.as_path()),
            Origin::Memory | Origin::Embedder => None,
        };
        let state_dir =
            self.state_dir.as_ref().map(|path| StateDir::open(path, exported)).transpose()?;
        // Whatever is damaged is refused before anything is written.
        let found =
            state_dir.as_ref().map(|dir| records::inspect(&dir.records_path())).transpose()?;
        let lease_millis = u64::from(self.lease_seconds) * 1000;
        let (identity, volume, recovery) = match state_dir.as_ref().zip(found) {
            Some((dir, found)) if !matches!(self.root.origin, Origin::Memory) => {
                let identity = dir.export_identity(exported, &self.root.backend.root())?;
                let store: Box<dyn RecordStore> = Box::new(RecordFile::open(dir.records_path())?);
                let own = found.into_iter().filter(|(export, _)| *export == identity.id);
                let (volume, registrar) = Volume::recovering(
                    own.map(|(_, record)| record).collect(),
                    lease_millis,
                    now(),
                );
                (identity, volume, Some((registrar, store)))
            }
            _ => (state_dir::new_identity()?, Arc::default(), None),
        };
        if let Some(millis) = volume.grace_millis_left(now()) {
            tracing::info!(
                "for {} seconds, only clients that reclaim their opens and locks get any",
                millis.div_ceil(1000)
            );
        }
        let table = Table::new(Settings {
            issuer: state_dir
                .as_ref()
                .map_or_else(|| state_dir::issuer_after(None), StateDir::next_issuer)?,
            secret: random()?,
            lease_millis,
            shards: cpus.len(),
            max_clients: MAX_CLIENTS,
            max_bytes: MAX_STATE_BYTES,
            max_delegations: MAX_DELEGATIONS,
            call_back_anywhere: self.call_back_anywhere,
        });
        let Export { backend, rules, .. } = self.root;
        let export =
            namespace::Export::new(identity, rules, backend, volume, u64::from_be_bytes(random()?));
        let replies = ReplyCache::new(u64::from_be_bytes(random()?));
        let (namespace, post) = (Namespace { export }, Post::new(cpus.len()));
        let shared = Arc::new(Shared {
            namespace,
            table: table.into(),
            replies,
            post,
            registrar: Bell::default(),
        });
        let mut server = Server {
            addresses,
            endpoints: tcp::Endpoints::new(listeners, cpus.len()),
            rdma_endpoints,
            post: shared.post.clone(),
            cores: Vec::new(),
            _housekeeping: Housekeeping::start(&shared, recovery)?,
            _state_dir: state_dir,
        };
        server.start_cores(&cpus, &shared)?;
        Ok(server)
    }
}
