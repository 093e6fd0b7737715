//! A directory of this machine as a back end. docs/local-backend.md describes its behaviour.
//!
//! Two choices are made at the start, each on its own: whether objects are opened by kernel handle
//! or found through an index (`locate`), and whether calls are made as the caller or as the
//! process's user (`identity`). Every call works on descriptors (`node`, `cache`), never on paths,
//! unless it can be answered from memory (`metadata`).

mod access;
mod attributes;
mod cache;
mod caller_files;
mod caller_opens;
mod change;
mod cold;
mod data;
mod default_acl;
mod extents;
mod gate;
mod id;
mod identity;
mod in_progress;
mod index;
mod instance;
mod lease;
mod listing;
mod loans;
mod locate;
mod locks;
mod metadata;
mod mount;
mod names;
mod node;
mod noexec;
mod opens;
mod options;
mod recent;
mod search;
mod stat;
mod sys;
#[cfg(test)]
mod tests;
mod verdicts;
mod watched;
mod watcher;
mod watching;
mod workers;
mod xattrs;

use std::ops::ControlFlow;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use rustix::fs::{self, Mode};
use rustix::io::Errno;

use self::cache::{Cache, Pool};
use self::change::{ChangeValues, SystemClock};
use self::gate::SyncGate;
use self::identity::Identity;
use self::index::Index;
use self::loans::Loans;
use self::metadata::MetadataCache;
pub use self::metadata::MetadataCacheState;
use self::mount::{Found, Mount};
use self::node::{Node, Openness};
pub use self::options::LocalOptions;
use self::stat::Stat;
use self::sys::{FdPaths, OrError};
use self::watcher::Watcher;
use self::watching::Own;
use super::{
    Alarm, Attributes, Backend, Changes, Context, Created, DirChange, DirEntry, Durability, Error,
    Extent, Interest, Kind, NewObject, Object, ObjectId, OpenAccess, OpenGuard, Properties,
    ReadOutcome, Result, Rights, Usage, Watch, XattrChange,
};

/// Serves a directory of this machine, which local programs may use at the same time.
///
/// With root's privileges it acts as each caller. Without them it acts as its own user for
/// everyone. Other file systems that are mounted inside the directory are not served.
pub struct Local {
    mount: Mount,
    root: Arc<Node>,
    identity: Arc<Identity>,
    /// `None` if objects are opened by kernel handle.
    index: Option<Index>,
    /// Started by the first watch. Dropped before `cache`, which closes only unused nodes.
    watcher: OnceLock<Watcher>,
    cache: Cache,
    /// An error says why there is none.
    metadata: std::result::Result<MetadataCache, &'static str>,
    direct_io: bool,
    paths: FdPaths,
    changes: ChangeValues,
    loans: Loans,
    /// For syncs of the whole file system.
    whole_sync: SyncGate,
    losses: Arc<AtomicU64>,
}

impl Local {
    /// Opens the directory at `path`.
    ///
    /// All local back ends of a process together keep at most a quarter of `RLIMIT_NOFILE` open,
    /// so raise that limit before the first call. The process's credentials must stay as they are.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_with(path, &LocalOptions::default())
    }

    /// The same with other settings.
    pub fn open_with(path: impl AsRef<Path>, options: &LocalOptions) -> io::Result<Self> {
        let path = path.as_ref();
        Self::open_in(path, Pool::common()?, options).map_err(naming(path))
    }

    /// The id of the directory at `path`, if it can be served. This writes nothing, and so does not wait
    /// on a frozen file system.
    pub(crate) fn check(path: &Path) -> io::Result<ObjectId> {
        reach(path).map(|(.., root)| root.id).map_err(naming(path))
    }

    /// Whether calls are made as the caller. If not, every caller has the rights of this
    /// process's user, and what it creates belongs to that user.
    pub fn is_privileged(&self) -> bool {
        self.identity.switches()
    }

    fn open_in(path: &Path, pool: Arc<Pool>, options: &LocalOptions) -> io::Result<Self> {
        let (mut mount, paths, identity, root) = reach(path)?;
        if options.direct_io && !mount.reads_on_ring() {
            let fault = "direct I/O needs ext4, XFS, Btrfs or F2FS; turn it off";
            return Err(io::Error::new(io::ErrorKind::Unsupported, fault));
        }
        // A splice takes its pages from the page cache.
        mount.properties.splices &= !options.direct_io;
        mount.try_out()?;

        let losses = Arc::new(AtomicU64::new(0));
        let opens_by_handle = id::handle(&root.id)
            .is_some_and(|handle| handle.open(mount.root.as_fd(), sys::PATH_ONLY).is_ok());
        let is_fine = mount.stamps_alike() && change::has_fine_ctime(mount.root.as_fd());
        let pins = if is_fine { 0 } else { change::PINS };
        Ok(Self {
            root: Arc::new(Node::new(root, Openness::Full, None, losses.clone())),
            identity: Arc::new(identity),
            index: (!opens_by_handle).then(|| Index::new(index::MAX_PLACES)),
            watcher: OnceLock::new(),
            cache: Cache::new(pool),
            metadata: MetadataCache::new(&mount, opens_by_handle, options.cache_bytes()),
            direct_io: options.direct_io,
            paths,
            changes: ChangeValues::new(SystemClock, pins),
            loans: Loans::default(),
            whole_sync: SyncGate::new(losses.clone()),
            losses,
            mount,
        })
    }
}

fn reach(path: &Path) -> io::Result<(Mount, FdPaths, Identity, Found)> {
    let top = fs::open(path, sys::LISTING, Mode::empty())
        .map_err(with_remedy("name a directory that exists and that this user may read"))?;
    let paths = FdPaths::open().map_err(with_remedy("/proc must be mounted"))?;
    let (identity, mount) = (Identity::probe()?, Mount::new(top)?);
    mount.descend(std::iter::empty(), sys::PATH_ONLY).map_err(with_remedy(
        "this user must be able to enter the directory, and the kernel must allow openat2",
    ))?;
    let root = mount.identify(mount.root.try_clone()?).map_err(io::Error::other)?;
    Ok((mount, paths, identity, root))
}

fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot serve {}: {error}", path.display()))
}

fn with_remedy(remedy: &'static str) -> impl Fn(Errno) -> io::Error {
    move |errno| io::Error::new(errno.kind(), format!("{errno}; {remedy}"))
}

impl fmt::Debug for Local {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Local")
            .field("acts_as_caller", &self.is_privileged())
            .field("opens_by_handle", &self.index.is_none())
            .field("coarse_ctime", &self.changes.is_coarse())
            .finish_non_exhaustive()
    }
}

impl Backend for Local {
    fn root(&self) -> ObjectId {
        self.root.id
    }

    fn properties(&self) -> Properties {
        let only_user = (!self.is_privileged()).then(|| self.identity.own_uid());
        Properties { only_user, ..self.mount.properties }
    }

    fn usage(&self, cx: &Context<'_>) -> Result<Usage> {
        cx.require_blocking()?;
        let _acting = self.enter(cx)?;
        mount::usage(self.mount.root.as_fd())
    }

    fn usage_at(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Usage> {
        let node = self.node_blocking(cx, object)?;
        // The kernel applies a project quota only to directories.
        if node.kind == Kind::Directory { mount::usage(node.fd()) } else { self.usage(cx) }
    }

    fn attributes(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Attributes> {
        if let Some(glance) = self.glance_without_node(cx, object)? {
            return self.attributes_from(&glance, cx.may_block);
        }
        let node = self.node(cx, object)?;
        self.with_glance(cx, &node, |glance| self.attributes_from(glance, cx.may_block))?
    }

    fn set_attributes(&self, cx: &Context<'_>, object: &ObjectId, changes: &Changes) -> Result<()> {
        let node = self.node_blocking(cx, object)?;
        self.own_change(&node, Own::Attributes(changes), || {
            self.change_attributes(cx, &node, changes)
        })
    }

    fn access(&self, cx: &Context<'_>, object: &ObjectId, wanted: Rights) -> Result<Rights> {
        Ok(self.rights_on(cx, object)? & wanted)
    }

    fn lookup(&self, cx: &Context<'_>, dir: &ObjectId, name: &[u8]) -> Result<Object> {
        self.look_up(cx, &*self.node(cx, dir)?, name)
    }

    fn parent(&self, cx: &Context<'_>, dir: &ObjectId) -> Result<ObjectId> {
        self.parent_of(cx, &*self.node_blocking(cx, dir)?)
    }

    fn read_dir(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        cookie: u64,
        details: bool,
        visit: &mut dyn FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<bool> {
        self.list(cx, &*self.node(cx, dir)?, cookie, details, visit)
    }

    fn read_link(&self, cx: &Context<'_>, link: &ObjectId) -> Result<Vec<u8>> {
        let node = self.node_blocking(cx, link)?;
        if Stat::of_live(node.fd())?.kind() != Kind::Symlink {
            return Err(Error::Invalid);
        }
        Ok(fs::readlinkat(node.fd(), c"", Vec::new()).or_error()?.into_bytes())
    }

    fn create(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Result<Created> {
        self.create_in(cx, &*self.node_blocking(cx, dir)?, name, new, initial)
    }

    fn link(
        &self,
        cx: &Context<'_>,
        object: &ObjectId,
        dir: &ObjectId,
        name: &[u8],
    ) -> Result<DirChange> {
        self.link_in(cx, &*self.node_blocking(cx, object)?, &*self.node(cx, dir)?, name)
    }

    fn remove(&self, cx: &Context<'_>, dir: &ObjectId, name: &[u8]) -> Result<DirChange> {
        self.remove_from(cx, &*self.node_blocking(cx, dir)?, name)
    }

    fn rename(
        &self,
        cx: &Context<'_>,
        from_dir: &ObjectId,
        from_name: &[u8],
        to_dir: &ObjectId,
        to_name: &[u8],
    ) -> Result<(DirChange, DirChange)> {
        let (from_dir, to_dir) = (self.node_blocking(cx, from_dir)?, self.node(cx, to_dir)?);
        self.move_name(cx, (&from_dir, from_name), (&to_dir, to_name))
    }

    fn keep_open(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        access: OpenAccess,
    ) -> Result<OpenGuard> {
        self.open_file(cx, &*self.node_to_open(cx, file, access)?, access)
    }

    fn read(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<ReadOutcome> {
        self.read_file(cx, &*self.node(cx, file)?, offset, buffer)
    }

    fn splice(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        len: usize,
        pipe: BorrowedFd<'_>,
    ) -> Result<ReadOutcome> {
        self.splice_file(cx, &*self.node_blocking(cx, file)?, (offset, len), pipe)
    }

    fn write(&self, cx: &Context<'_>, file: &ObjectId, offset: u64, data: &[u8]) -> Result<usize> {
        self.write_file(cx, &*self.node_blocking(cx, file)?, offset, data)
    }

    fn set_size(&self, cx: &Context<'_>, file: &ObjectId, size: u64) -> Result<()> {
        self.resize_file(cx, &*self.node_blocking(cx, file)?, size)
    }

    fn seek(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        sought: Extent,
    ) -> Result<Option<u64>> {
        self.seek_in(cx, &*self.node_blocking(cx, file)?, offset, sought)
    }

    fn allocate(&self, cx: &Context<'_>, file: &ObjectId, offset: u64, len: u64) -> Result<()> {
        self.set_extent(cx, &*self.node_blocking(cx, file)?, (offset, len), Extent::Data)
    }

    fn deallocate(&self, cx: &Context<'_>, file: &ObjectId, offset: u64, len: u64) -> Result<()> {
        self.set_extent(cx, &*self.node_blocking(cx, file)?, (offset, len), Extent::Hole)
    }

    fn copy(
        &self,
        cx: &Context<'_>,
        from: (&ObjectId, u64),
        to: (&ObjectId, u64),
        len: u64,
    ) -> Result<u64> {
        let (source, target) = (self.node_blocking(cx, from.0)?, self.node(cx, to.0)?);
        self.copy_between(cx, (&source, from.1), (&target, to.1), len)
    }

    fn clone_range(
        &self,
        cx: &Context<'_>,
        from: (&ObjectId, u64),
        to: (&ObjectId, u64),
        len: u64,
    ) -> Result<()> {
        let (source, target) = (self.node_blocking(cx, from.0)?, self.node(cx, to.0)?);
        self.clone_between(cx, (&source, from.1), (&target, to.1), len)
    }

    fn xattr(&self, cx: &Context<'_>, object: &ObjectId, name: &[u8]) -> Result<Vec<u8>> {
        self.read_xattr(cx, &*self.node_blocking(cx, object)?, name)
    }

    fn xattr_names(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Vec<Vec<u8>>> {
        self.list_xattrs(cx, &*self.node_blocking(cx, object)?)
    }

    fn change_xattr(
        &self,
        cx: &Context<'_>,
        object: &ObjectId,
        name: &[u8],
        change: XattrChange<'_>,
    ) -> Result<()> {
        self.write_xattr(cx, &*self.node_blocking(cx, object)?, name, change)
    }

    fn has_default_acl(&self, cx: &Context<'_>, dir: &ObjectId) -> Result<bool> {
        self.finds_default_acl(cx, &*self.node_blocking(cx, dir)?)
    }

    fn sync(&self, cx: &Context<'_>, object: &ObjectId, durability: Durability) -> Result<()> {
        self.sync_node(cx, &*self.node_blocking(cx, object)?, durability)
    }

    fn flush(&self, cx: &Context<'_>) -> Result<()> {
        cx.require_blocking()?;
        // A failure is counted as a loss, and clients then send their data again.
        identity::on_another_thread(|| self.cache.unsynced().iter().for_each(|node| node.flush()));
        Ok(())
    }

    fn watch(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        interest: Interest,
        alarm: &Alarm,
    ) -> Result<Watch> {
        self.watch_file(self.node_blocking(cx, file)?.shared(), interest, alarm)
    }

    fn path(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Vec<u8>> {
        self.path_of(&*self.node_blocking(cx, object)?)
    }

    fn write_losses(&self) -> u64 {
        self.losses.load(Ordering::SeqCst)
    }

    fn metadata_cache(&self) -> Option<MetadataCacheState> {
        Some(self.metadata_cache_state())
    }

    fn asynchronous(self: Arc<Self>) -> Option<Arc<dyn super::asynchronous::AsyncBackend>> {
        Some(self)
    }
}
