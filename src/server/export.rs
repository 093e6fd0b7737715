//! An export, as the user describes it.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;
use xxhash_rust::xxh3::xxh3_128;

use super::Error;
use crate::backend::{Backend, Local, Memory};
use crate::namespace::{Location, Name, Rule, Rules, loopback};

#[derive(Clone)]
pub(super) enum Origin {
    Directory {
        /// Canonical.
        path: PathBuf,
        /// Its device and inode, which a bind mount of it shares.
        inode: (u64, u64),
        acts_as_caller: bool,
    },
    /// Nothing of it outlives the server, so nothing is recorded.
    Memory,
    Embedder,
    Referral,
}

/// What tells one export's storage from another's, in a running server and in its state directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StorageKey(pub u128);

/// A file system, its place in the namespace and the rules for using it.
///
/// Unless told otherwise it is at `/`, writable, open to loopback alone, with root squashed, all
/// changes synced and delegations on. Clones share the back end.
#[derive(Clone)]
#[must_use]
pub struct Export {
    name: String,
    /// `None` for a referral.
    pub(super) backend: Option<Arc<dyn Backend>>,
    pub(super) origin: Origin,
    clients: Vec<IpNet>,
    pub(super) rule: Rule,
    own_rules: Vec<(IpNet, Rule)>,
    pub(super) sync: bool,
    pub(super) delegations: bool,
    pub(super) locations: Vec<Location>,
}

impl Export {
    fn of(backend: Option<Arc<dyn Backend>>, origin: Origin) -> Self {
        Self {
            name: "/".into(),
            backend,
            origin,
            clients: Vec::new(),
            rule: Rule::default(),
            own_rules: Vec::new(),
            sync: true,
            delegations: true,
            locations: Vec::new(),
        }
    }

    /// Exports `backend`. Its filehandles outlive a restart if its name and its root's id stay.
    pub fn new(backend: impl Backend) -> Self {
        Self::of(Some(Arc::new(backend)), Origin::Embedder)
    }

    /// Exports a local directory through [`Local`].
    pub fn directory(path: impl AsRef<Path>) -> Result<Self, Error> {
        let failed = |source| Error::Directory { path: path.as_ref().into(), source };
        let path = path.as_ref().canonicalize().map_err(failed)?;
        let (metadata, backend) =
            (path.metadata().map_err(failed)?, Local::open(&path).map_err(failed)?);
        let (inode, acts_as_caller) = ((metadata.dev(), metadata.ino()), backend.is_privileged());
        Ok(Self::of(Some(Arc::new(backend)), Origin::Directory { path, inode, acts_as_caller }))
    }

    /// Exports an empty [`Memory`].
    pub fn memory() -> Self {
        Self { origin: Origin::Memory, ..Self::new(Memory::new()) }
    }

    /// Sends clients to another server (RFC 7530 §8.4.3); [`Self::replica`] names more. Unless it
    /// admits clients of its own, it admits those of all the other exports.
    pub fn referral(location: Location) -> Self {
        Self::of(None, Origin::Referral).replica(location)
    }

    /// Where clients find it, such as `/vol`. No export can be within another.
    pub fn at(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Admits the clients in `network`. Once one is named, loopback has to be named too.
    pub fn allow(mut self, network: IpNet) -> Self {
        self.clients.push(network);
        self
    }

    /// Admits the clients in `network` under a rule of their own. The narrowest network counts.
    pub fn allow_with(mut self, network: IpNet, rule: Rule) -> Self {
        self.own_rules.push((network, rule));
        self
    }

    /// The rule for the clients that have none of their own.
    pub fn rule(mut self, rule: Rule) -> Self {
        self.rule = rule;
        self
    }

    /// Sets [`Rule::read_only`] in that rule.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.rule.read_only = read_only;
        self
    }

    /// Sets [`Rule::root_squash`] in that rule.
    pub fn root_squash(mut self, root_squash: bool) -> Self {
        self.rule.root_squash = root_squash;
        self
    }

    /// Whether clients may cache files as their own, where the back end can watch them.
    pub fn delegations(mut self, delegations: bool) -> Self {
        self.delegations = delegations;
        self
    }

    /// Whether changes to names and attributes reach the disk before their reply. COMMIT and
    /// stable writes always do.
    pub fn sync(mut self, sync: bool) -> Self {
        self.sync = sync;
        self
    }

    /// Tells clients of a copy on another server. Keeping it a copy is not this server's work.
    pub fn replica(mut self, location: Location) -> Self {
        self.locations.push(location);
        self
    }

    pub(super) fn name(&self) -> Result<Name, Error> {
        self.name.parse().map_err(|reason| Error::ExportName { name: self.name.clone(), reason })
    }

    pub(super) fn path(&self) -> Option<&Path> {
        if let Origin::Directory { path, .. } = &self.origin { Some(path) } else { None }
    }

    /// A directory is known by its path, and other storage by the export's name; each with its root.
    pub(super) fn key(&self, name: &Name) -> Option<StorageKey> {
        let root = self.backend.as_ref()?.root();
        let named = if name.is_root() { String::new() } else { format!("export {name}") };
        let origin = self.path().map_or(named.as_bytes(), |path| path.as_os_str().as_bytes());
        Some(StorageKey(xxh3_128(&[origin, b"\0", root.as_bytes()].concat())))
    }

    fn admitted(&self) -> impl Iterator<Item = (IpNet, Rule)> {
        let usual = self.clients.iter().map(|&network| (network, self.rule.clone()));
        self.own_rules.iter().cloned().chain(usual)
    }

    /// `all` are the server's exports.
    pub(super) fn rules(&self, all: &[Self]) -> Rules {
        let mut networks: Vec<_> = self.admitted().collect();
        let under_own_rule = |network| (network, self.rule.clone());
        if networks.is_empty() && self.backend.is_none() {
            for other in all.iter().filter(|other| other.backend.is_some()) {
                networks.extend(other.rules(all).networks().map(under_own_rule));
            }
        }
        if networks.is_empty() {
            networks.extend(loopback().map(under_own_rule));
        }
        Rules::new(networks)
    }

    /// Whether it can be served beside `other`.
    pub(super) fn check_against(&self, other: &Self) -> Result<(), Error> {
        let (name, other_name) = (self.name()?, other.name()?);
        let names = || (name.to_string(), other_name.to_string());
        if name.is_within(&other_name) || other_name.is_within(&name) {
            let (name, other) = names();
            return Err(Error::NamesOverlap { name, other });
        }
        let shares_storage = match (&self.origin, &other.origin) {
            (
                Origin::Directory { path, inode, .. },
                Origin::Directory { path: other_path, inode: other_inode, .. },
            ) => {
                inode == other_inode || path.starts_with(other_path) || other_path.starts_with(path)
            }
            _ => (self.backend.as_ref().zip(other.backend.as_ref()))
                .is_some_and(|(ours, theirs)| Arc::ptr_eq(ours, theirs)),
        };
        let (name, other) = names();
        if shares_storage { Err(Error::StorageOverlaps { name, other }) } else { Ok(()) }
    }
}
