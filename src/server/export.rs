//! An export, as the user describes it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;

use super::Error;
use crate::backend::{Backend, Local, Memory};
use crate::namespace::Rules;

/// What tells an export's storage from another's in the state directory, beside its root's id.
pub(super) enum Origin {
    /// The canonical path.
    Directory(PathBuf),
    /// Nothing of it outlives the server, so nothing is recorded.
    Memory,
    Embedder,
}

/// A back end, with the rules for using it.
#[must_use]
pub struct Export {
    pub(super) backend: Arc<dyn Backend>,
    pub(super) origin: Origin,
    pub(super) rules: Rules,
}

impl Export {
    /// Exports `backend`: writable, to loopback alone, with root squashed, all changes synced and
    /// delegations on.
    pub fn new(backend: impl Backend) -> Self {
        let rules = Rules {
            clients: Vec::new(),
            read_only: false,
            root_squash: true,
            sync: true,
            delegations: true,
        };
        Self { backend: Arc::new(backend), origin: Origin::Embedder, rules }
    }

    /// Exports a local directory through [`Local`].
    pub fn directory(path: impl AsRef<Path>) -> Result<Self, Error> {
        let failed = |source| Error::Directory { path: path.as_ref().into(), source };
        let canonical = path.as_ref().canonicalize().map_err(failed)?;
        let backend = Local::open(&canonical).map_err(failed)?;
        if !backend.is_privileged() {
            tracing::info!("not running as root: every client acts as this process's user");
        }
        Ok(Self { origin: Origin::Directory(canonical), ..Self::new(backend) })
    }

    /// Exports an empty [`Memory`].
    pub fn memory() -> Self {
        Self { origin: Origin::Memory, ..Self::new(Memory::new()) }
    }

    /// Admits the clients in `network`. Once one is named, loopback has to be named too.
    pub fn allow(mut self, network: IpNet) -> Self {
        self.rules.clients.push(network);
        self
    }

    /// Whether all changes are refused.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.rules.read_only = read_only;
        self
    }

    /// Whether user and group 0 act as 65534.
    pub fn root_squash(mut self, root_squash: bool) -> Self {
        self.rules.root_squash = root_squash;
        self
    }

    /// Whether clients may cache files as their own, where the back end can watch them.
    pub fn delegations(mut self, delegations: bool) -> Self {
        self.rules.delegations = delegations;
        self
    }

    /// Whether changes to names and attributes reach the disk before their reply. COMMIT and
    /// stable writes always do.
    pub fn sync(mut self, sync: bool) -> Self {
        self.rules.sync = sync;
        self
    }
}
