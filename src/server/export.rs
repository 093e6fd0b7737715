//! An export, as the user describes it.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use xxhash_rust::xxh3::xxh3_128;

use super::Error;
use super::state_dir::resolve;
use crate::backend::asynchronous::{AsyncBackend, Blocking};
use crate::backend::{Backend, Local, LocalOptions, Memory, ObjectId};
use crate::namespace::{Location, Name, Rule, Rules, STORAGE_DEADLINE, loopback};

#[derive(Clone)]
pub(super) enum Origin {
    /// It is opened when it comes to be served. A migration may take it away, and bring it back.
    Directory {
        /// Canonical, as far as it exists.
        path: PathBuf,
        /// Its device and inode, which a bind mount of it shares.
        inode: Option<(u64, u64)>,
    },
    /// Nothing of it outlives the server, so nothing is recorded.
    Memory(Arc<dyn Backend>),
    Embedder(Arc<dyn Backend>),
    Referral,
}

/// A back end, and whether it tells one caller from another.
type Storage = (Arc<dyn Backend>, bool);

/// What tells one export from another in a running server and in its state directory: a
/// directory's path, or for other storage the export's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct SiteKey(pub u128);

/// The same with the id of the root that is found there.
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
    pub(super) origin: Origin,
    clients: Vec<IpNet>,
    pub(super) rule: Rule,
    own_rules: Vec<(IpNet, Rule)>,
    pub(super) sync: bool,
    pub(super) delegations: bool,
    pub(super) storage_deadline: Duration,
    pub(super) local: LocalOptions,
    pub(super) locations: Vec<Location>,
    pub(super) standby: bool,
}

fn with_directory<T>(path: &Path, work: impl FnOnce(&Path) -> io::Result<T>) -> Result<T, Error> {
    // The system's own error, where there is one, gets the remedy that fits it.
    let outcome = path.read_dir().and_then(|_| work(path));
    outcome.map_err(|source| Error::Directory { path: path.into(), source })
}

impl Export {
    fn of(origin: Origin) -> Self {
        Self {
            name: "/".into(),
            origin,
            clients: Vec::new(),
            rule: Rule::default(),
            own_rules: Vec::new(),
            sync: true,
            delegations: true,
            storage_deadline: STORAGE_DEADLINE,
            local: LocalOptions::default(),
            locations: Vec::new(),
            standby: false,
        }
    }

    /// Exports `backend`. Its filehandles outlive a restart if its name and its root's id stay.
    pub fn new(backend: impl Backend) -> Self {
        Self::of(Origin::Embedder(Arc::new(backend)))
    }

    /// The same for a back end whose calls are futures.
    pub fn asynchronous(backend: impl AsyncBackend) -> Self {
        Self::new(Blocking::new(backend))
    }

    /// Exports a local directory through [`Local`].
    pub fn directory(path: impl AsRef<Path>) -> Result<Self, Error> {
        with_directory(path.as_ref(), Local::check)?;
        Self::movable_directory(path)
    }

    /// The same for one that need not exist while the export is on another server.
    pub fn movable_directory(path: impl AsRef<Path>) -> Result<Self, Error> {
        let failed = |source| Error::Directory { path: path.as_ref().into(), source };
        let path = resolve(path.as_ref()).map_err(failed)?;
        let inode = path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
        Ok(Self::of(Origin::Directory { path, inode }))
    }

    /// Exports an empty [`Memory`].
    pub fn memory() -> Self {
        Self::of(Origin::Memory(Arc::new(Memory::new())))
    }

    /// Sends clients to another server (RFC 7530 §8.4.3); [`Self::replica`] names more. Unless it
    /// admits clients of its own, it admits those of all the other exports.
    pub fn referral(location: Location) -> Self {
        Self::of(Origin::Referral).replica(location)
    }

    /// Where clients find it, such as `/vol`. No export can be within another.
    pub fn at(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Admits the clients in `network`. Once one is named, loopback has to be named too.
    ///
    /// The server refuses a prefix length of 0 after an address that is not all zeros, and warns of
    /// other host bits.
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

    /// How long a request waits for the storage before its client is told to try again. The default
    /// is 10 seconds. Less than a millisecond counts as one, and more than an hour as an hour.
    pub fn storage_deadline(mut self, deadline: Duration) -> Self {
        self.storage_deadline = deadline.clamp(Duration::from_millis(1), Duration::from_secs(3600));
        self
    }

    /// How a directory is opened. A reload cannot change that for one that is being served.
    pub fn local_options(mut self, options: LocalOptions) -> Self {
        self.local = options;
        self
    }

    /// Tells clients of a copy on another server. Keeping it a copy is not this server's work.
    pub fn replica(mut self, location: Location) -> Self {
        self.locations.push(location);
        self
    }

    /// Whether it is absent until it is migrated here. Once it has come or gone by a migration, the
    /// state directory's record of that counts instead.
    pub fn standby(mut self, standby: bool) -> Self {
        self.standby = standby;
        self
    }

    pub(super) fn is_referral(&self) -> bool {
        matches!(self.origin, Origin::Referral)
    }

    pub(super) fn name(&self) -> Result<Name, Error> {
        self.name.parse().map_err(|reason| Error::ExportName { name: self.name.clone(), reason })
    }

    pub(super) fn path(&self) -> Option<&Path> {
        if let Origin::Directory { path, .. } = &self.origin { Some(path) } else { None }
    }

    fn given_backend(&self) -> Option<&Arc<dyn Backend>> {
        match &self.origin {
            Origin::Memory(backend) | Origin::Embedder(backend) => Some(backend),
            Origin::Directory { .. } | Origin::Referral => None,
        }
    }

    /// The id of its top, for which a directory is not opened. `None` for a referral.
    pub(super) fn root(&self) -> Result<Option<ObjectId>, Error> {
        match self.path() {
            Some(path) => with_directory(path, Local::check).map(Some),
            None => Ok(self.given_backend().map(|backend| backend.root())),
        }
    }

    /// `None` for a referral.
    pub(super) fn open(&self) -> Result<Option<Storage>, Error> {
        let Some(path) = self.path() else {
            return Ok(self.given_backend().map(|it| (it.clone(), true)));
        };
        let local = with_directory(path, |path| Local::open_with(path, &self.local))?;
        let acts_as_caller = local.is_privileged();
        Ok(Some((Arc::new(local), acts_as_caller)))
    }

    fn hash(&self, name: &Name, more: &[&[u8]]) -> u128 {
        let named = if name.is_root() { String::new() } else { format!("export {name}") };
        let site = self.path().map_or(named.as_bytes(), |path| path.as_os_str().as_bytes());
        xxh3_128(&[&[site], more].concat().concat())
    }

    pub(super) fn site_key(&self, name: &Name) -> SiteKey {
        SiteKey(self.hash(name, &[]))
    }

    pub(super) fn storage_key(&self, name: &Name, root: &ObjectId) -> StorageKey {
        StorageKey(self.hash(name, &[b"\0", root.as_bytes()]))
    }

    /// Those that it names, as they were given.
    pub(super) fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.admitted().map(|(network, _)| network)
    }

    fn admitted(&self) -> impl Iterator<Item = (IpNet, Rule)> {
        let usual = self.clients.iter().map(|&network| (network, self.rule.clone()));
        self.own_rules.iter().cloned().chain(usual)
    }

    /// `all` are the server's exports.
    pub(super) fn rules(&self, all: &[Self]) -> Rules {
        let mut networks: Vec<_> = self.admitted().collect();
        let under_own_rule = |network| (network, self.rule.clone());
        if networks.is_empty() && self.is_referral() {
            for other in all.iter().filter(|other| !other.is_referral()) {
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
                (inode.is_some() && inode == other_inode)
                    || path.starts_with(other_path)
                    || other_path.starts_with(path)
            }
            _ => (self.given_backend().zip(other.given_backend()))
                .is_some_and(|(ours, theirs)| Arc::ptr_eq(ours, theirs)),
        };
        let (name, other) = names();
        if shares_storage { Err(Error::StorageOverlaps { name, other }) } else { Ok(()) }
    }
}
