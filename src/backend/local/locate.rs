//! From ids and names to open objects.

use std::ops::Deref;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};

use super::identity::Acting;
use super::index::Sighting;
use super::mount::{self, Found};
use super::names::check_name;
use super::node::{Node, Openness};
use super::recent::Glance;
use super::stat::Stat;
use super::sys::{OrError, PATH_ONLY};
use super::{Local, id, recent, search};
use crate::backend::{Context, Error, Kind, Object, ObjectId, OpenAccess, Result, Rights};

/// A millisecond apart.
const HANDLE_RETRIES: usize = 1000;
/// How long a directory that was found inside the export is taken to stay there.
const INSIDE_SECONDS: u64 = 10;

pub(super) fn now_seconds() -> u64 {
    clock_gettime(ClockId::MonotonicCoarse).tv_sec as u64
}

/// An object for the time of one call. Where the storage decides on access by itself, the thread
/// acts as the caller for as long as this exists.
pub(super) struct InUse<'a> {
    node: Arc<Node>,
    _acting: Option<Acting<'a>>,
}

impl InUse<'_> {
    pub fn shared(&self) -> &Arc<Node> {
        &self.node
    }
}

impl Deref for InUse<'_> {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

impl Local {
    /// Storage that decides on access by itself must see the caller in every system call.
    pub(super) fn enter(&self, cx: &Context<'_>) -> Result<Option<Acting<'_>>> {
        if self.mount.is_local {
            return Ok(None);
        }
        cx.require_blocking()?;
        self.identity.enter(&cx.caller).map(Some)
    }

    pub(super) fn node(&self, cx: &Context<'_>, id: &ObjectId) -> Result<InUse<'_>> {
        let acting = self.enter(cx)?;
        Ok(InUse { node: self.cached_or_found(cx, id)?, _acting: acting })
    }

    fn cached_or_found(&self, cx: &Context<'_>, id: &ObjectId) -> Result<Arc<Node>> {
        if *id == self.root.id {
            return Ok(self.root.clone());
        }
        match self.cache.get(id) {
            Some(node) if node.is_stale() => Err(Error::Stale),
            Some(node)
                if node.kind != Kind::Directory || now_seconds() < node.inside_until_seconds() =>
            {
                Ok(node)
            }
            // Finding a directory again shows whether it is still inside the export.
            _ => {
                cx.require_blocking()?;
                let node = self.adopt(self.find(cx, id)?, true)?;
                node.extend_inside(now_seconds() + INSIDE_SECONDS);
                Ok(node)
            }
        }
    }

    /// A glance at an object that is no directory, which needs no descriptor. `None` if it takes
    /// [`Self::node`]: a directory has to be found inside the export.
    #[inline]
    pub(super) fn glance_without_node(
        &self,
        cx: &Context<'_>,
        id: &ObjectId,
    ) -> Result<Option<Glance>> {
        let Some(view) = self.view(cx) else { return Ok(None) };
        let mut glance = view.glance(id);
        if glance.is_none() && *id != self.root.id && !self.cache.has(id) {
            glance = view.read_again(id);
            if glance.is_none() {
                cx.require_blocking()?;
                let ticket = view.ticket(id).ok_or(Error::Stale)?;
                let (moment, found) = (self.changes.moment(), self.find(cx, id)?);
                let stat = found.stat;
                // With no name to read it by, each change or second would take a helper again.
                if stat.is_dir() || view.has_entry(id) || !ticket.is_final(&stat) {
                    self.adopt(found, true)?.extend_inside(now_seconds() + INSIDE_SECONDS);
                }
                view.record(ticket, &stat, None);
                glance = Some(Glance { moment, stat });
            }
        }
        Ok(glance.filter(|glance| !glance.stat.is_dir()))
    }

    /// Like [`Self::node`], but a file that was just seen is opened without a helper thread.
    pub(super) fn node_to_open(
        &self,
        cx: &Context<'_>,
        id: &ObjectId,
        access: OpenAccess,
    ) -> Result<InUse<'_>> {
        let open = || {
            let view = self.view(cx).filter(|_| !self.cache.has(id))?;
            let stat = view.just_seen(id).or_else(|| Some(view.read_again(id)?.stat))?;
            (stat.kind() == Kind::File).then_some(())?;
            // NONBLOCK: another program's lease gives EAGAIN instead of a long wait.
            let (flags, base) = match access {
                OpenAccess::Read => {
                    (OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Openness::Read)
                }
                OpenAccess::Write => (PATH_ONLY, Openness::PathOnly),
            };
            let permit = self.cache.permit(cx.may_block).ok()?;
            let fd = id::handle(id)?.open(self.mount.root.as_fd(), flags).ok()?;
            let node =
                Node::new(Found { fd, stat, id: *id }, base, Some(permit), self.losses.clone());
            self.cache.insert(node, cx.may_block).ok()
        };
        open().map_or_else(|| self.node(cx, id), |node| Ok(InUse { node, _acting: None }))
    }

    /// An entry of `dir` is inside the export as surely as `dir` is, and no more so.
    pub(super) fn inherit_inside(&self, dir: &Node, entry: &Node) {
        entry.extend_inside(match dir.inode == self.root.inode {
            true => now_seconds() + INSIDE_SECONDS,
            false => dir.inside_until_seconds(),
        });
    }

    /// For calls that always wait.
    pub(super) fn node_blocking(&self, cx: &Context<'_>, id: &ObjectId) -> Result<InUse<'_>> {
        cx.require_blocking()?;
        self.node(cx, id)
    }

    pub(super) fn find(&self, cx: &Context<'_>, id: &ObjectId) -> Result<Found> {
        let found = match &self.index {
            Some(index) => {
                let inode = id::inode(id).ok_or(Error::Stale)?;
                search::find(&self.mount, index, (&self.identity, cx.caller.uid), inode)?
            }
            None => self.as_caller_or_server(|| self.open_by_handle(id))?,
        };
        // The inode number may have passed to another object.
        if found.id == *id && found.stat.links > 0 { Ok(found) } else { Err(Error::Stale) }
    }

    /// An id needs no permission on the directories above its object. So where the caller cannot
    /// find it, the server tries in its own name.
    fn as_caller_or_server<T>(&self, find: impl Fn() -> Result<T>) -> Result<T> {
        match self.identity.with_read_search(&find) {
            Err(error) if self.identity.has_entered() => {
                self.identity.instead(None, find).map_err(|_| error)
            }
            found => found,
        }
    }

    fn open_by_handle(&self, id: &ObjectId) -> Result<Found> {
        let handle = id::handle(id).ok_or(Error::Stale)?;
        let mut opened = handle.open(self.mount.root.as_fd(), PATH_ONLY);
        // The kernel also says ENOMEM while a new object is being made with this inode number.
        for _ in 0..HANDLE_RETRIES {
            if !matches!(opened, Err(Errno::NOMEM)) {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
            opened = handle.open(self.mount.root.as_fd(), PATH_ONLY);
        }
        let found = match opened {
            Ok(fd) => self.mount.identify(fd)?,
            Err(Errno::INVAL | Errno::NOENT) => return Err(Error::Stale),
            Err(errno) => return Err(Error::from_errno(errno)),
        };
        if found.stat.is_dir() {
            self.mount.require_inside(&found)?;
        }
        Ok(found)
    }

    pub(super) fn adopt(&self, found: Found, may_block: bool) -> Result<Arc<Node>> {
        if let Some(node) = self.cache.get(&found.id) {
            return Ok(node);
        }
        let permit = self.cache.permit(may_block)?;
        self.cache.insert(
            Node::new(found, Openness::PathOnly, Some(permit), self.losses.clone()),
            may_block,
        )
    }

    /// Tells the index, if there is one, of a name that an object has.
    pub(super) fn note_name(
        &self,
        dir: &Node,
        name: &[u8],
        stat: &Stat,
        may_block: bool,
    ) -> Result<()> {
        let Some(index) = &self.index else { return Ok(()) };
        let sighting =
            Sighting { inode: stat.inode(), is_dir: stat.is_dir(), parent: dir.inode, name };
        index.record(&sighting, may_block)
    }

    pub(super) fn look_up(&self, cx: &Context<'_>, dir: &Node, name: &[u8]) -> Result<Object> {
        check_name(name)?;
        let uses_hints = !cx.may_block && self.mount.has_unique_inodes();
        // Root may search any directory, and one that has an entry is not stale.
        let is_checked_first = !uses_hints || self.identity.effective(&cx.caller).uid != 0;
        let check = |now: bool| if now { self.require(cx, dir, Rights::EXECUTE) } else { Ok(()) };
        check(is_checked_first)?;
        let view = self.view(cx);
        let state = view.as_ref().map(|view| view.dir_state(dir)).transpose()?.flatten();
        let cached = view.as_ref().zip(state);
        if let Some(object) = cached.and_then(|(view, state)| view.find_name((dir, state), name)) {
            if object.kind != Kind::Directory {
                return Ok(object);
            } else if let Some(node) = self.cache.get(&object.id) {
                self.inherit_inside(dir, &node);
                return Ok(object);
            }
        }
        let record = |object| {
            cached.inspect(|&(view, state)| view.record_name(state, name, object));
            Ok(object)
        };
        let node = match uses_hints.then(|| self.look_up_again(cx, dir, name)).flatten() {
            Some(node) => node,
            None => {
                check(!is_checked_first)?;
                let (found, is_in_memory) = match &view {
                    Some(view) => view.open_child(dir, name)?,
                    None => (self.mount.child(dir.fd(), name, cx.may_block)?, false),
                };
                if is_in_memory && !found.stat.is_dir() {
                    return record(Object { id: found.id, kind: found.stat.kind() });
                }
                self.note_name(dir, name, &found.stat, cx.may_block)?;
                // Its attributes are nearly always asked for next.
                let node = self.adopt(found, cx.may_block)?;
                if uses_hints {
                    recent::note_lookup(dir, name, &node);
                }
                node
            }
        };
        self.inherit_inside(dir, &node);
        record(Object { id: node.id, kind: node.kind })
    }

    /// The kernel knows no name for a file that was opened by handle alone, and marks one that was
    /// removed. So what it says is tried out.
    pub(super) fn path_of(&self, node: &Node) -> Result<Vec<u8>> {
        let top = self.paths.path(self.mount.root.as_fd()).or_error()?;
        let whole = self.paths.path(node.fd()).or_error()?;
        let below = whole.strip_prefix(top.as_slice()).ok_or(Error::NotFound)?;
        let path = below.strip_prefix(b"/").unwrap_or(below);
        let found = self.mount.descend(path.split(|&byte| byte == b'/'), PATH_ONLY).or_error()?;
        let is_same = self.mount.identify(found)?.id == node.id;
        is_same.then(|| path.to_vec()).ok_or(Error::NotFound)
    }

    pub(super) fn parent_of(&self, cx: &Context<'_>, dir: &Node) -> Result<ObjectId> {
        if dir.id == self.root.id {
            return Err(Error::NotFound);
        }
        self.require(cx, dir, Rights::EXECUTE)?;
        let parent = self.mount.identify(mount::open_parent(dir.fd())?)?;
        // A local program may have moved `dir` out.
        self.as_caller_or_server(|| self.mount.require_inside(&parent))?;
        if let Some(index) = &self.index {
            index.note_present(parent.stat.inode());
        }
        Ok(parent.id)
    }
}
