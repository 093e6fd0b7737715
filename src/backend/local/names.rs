//! Making, removing and moving names.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::Local;
use super::caller_files::CallerFile;
use super::change::{self, Clock, SystemClock};
use super::id::Scheme;
use super::mount::Found;
use super::node::{Node, Openness};
use super::stat::Stat;
use super::sys::{self, CONFINED, OrError, PATH_ONLY};
use super::watching::Own;
use crate::backend::{
    Changes, Context, Created, Device, DirChange, Error, Kind, NewObject, Result, Timestamp,
};

const SET_GID: u32 = 0o2000;
/// Longer than the longest step of a file system's times.
const MAX_BIRTH_WAIT_MILLIS: usize = 2100;

/// The server has checked names already, but one that slipped through would leave the export.
pub(super) fn check_name(name: &[u8]) -> Result<()> {
    let is_plain = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/');
    if is_plain { Ok(()) } else { Err(Error::Invalid) }
}

impl Local {
    pub(super) fn create_in(
        &self,
        cx: &Context<'_>,
        dir: &Node,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Result<Created> {
        let before = self.change_before(dir, name)?;
        let allowed = 0o7000 | self.default_acl_bits(cx, dir)?.unwrap_or(0o777);
        let permit = self.cache.permit(true)?;
        let is_callers = new == NewObject::File && !self.mount.is_local;
        let callers_permit = is_callers.then(|| self.cache.permit(true)).transpose()?;
        let began_nanos = SystemClock.tick_nanos();
        let acting = self.identity.act_as(&cx.caller)?;
        let owner_only = if new == NewObject::Directory { 0o700 } else { 0o600 };
        let mode = initial.mode.unwrap_or(owner_only) & allowed;
        // Until it has its final owner and group, nobody else may open it.
        let changes_hands = initial.uid.is_some() || initial.gid.is_some();
        let first_mode = mode & if changes_hands { 0o700 } else { 0o777 };
        let opened = make(dir.fd(), name, new, Mode::from_raw_mode(first_mode))?;
        let is_ours = |stat: &Stat| {
            stat.kind() == new.kind()
                && (new == NewObject::File || self.looks_new(cx, stat, began_nanos))
        };
        let made = self.finish_new(dir, name, opened, is_ours, mode, initial);
        drop(acting);
        self.raise_change(dir.fd(), began_nanos);
        let mut found = made?;

        if found.stat.is_dir() && found.stat.mode() & SET_GID != 0 {
            self.restore_set_gid(found.fd.as_fd());
        }
        self.raise_change(found.fd.as_fd(), began_nanos);
        self.note_name(dir, name, &found.stat, true)?;
        let mut callers_file = None;
        if let Some(permit) = callers_permit {
            let path_only = self.paths.reopen(found.fd.as_fd(), OFlags::PATH).or_error()?;
            let (fd, user) =
                (std::mem::replace(&mut found.fd, path_only), self.identity.effective(&cx.caller));
            callers_file = Some(CallerFile::created((fd, permit), (&self.identity, &user)));
        }
        let is_open = new == NewObject::File && !is_callers;
        let base = if is_open { Openness::Full } else { Openness::PathOnly };
        let node = Node::new(found, base, Some(permit), self.losses.clone());
        let node = self.cache.insert(node, true)?;
        if let Some(file) = callers_file {
            node.caller_files.add(file);
        }
        self.inherit_inside(dir, &node);
        Ok(Created { id: node.id, dir: self.change_since(dir, before) })
    }

    /// Whether the caller can have made an object since the given tick. Only a regular file is made
    /// and opened in one call; any other may be swapped for an older one in between.
    fn looks_new(&self, cx: &Context<'_>, stat: &Stat, began_nanos: u64) -> bool {
        // The clock may have been set back.
        let began_nanos = began_nanos.min(SystemClock.tick_nanos());
        let is_old = |time: Timestamp| {
            change::is_settled(sys::nanos(time.seconds, time.nanos.into()), began_nanos)
        };
        let born = Some(stat.born()).filter(|born| *born != Timestamp::default());
        // Other storage has its own clock and its own idea of owners.
        !self.mount.is_local
            || (stat.uid == self.identity.effective(&cx.caller).uid
                && !born.is_some_and(is_old)
                && !is_old(stat.modified()))
    }

    /// Gives a new object its attributes, or removes it. Runs as the caller.
    fn finish_new(
        &self,
        dir: &Node,
        name: &[u8],
        opened: Option<OwnedFd>,
        is_ours: impl Fn(&Stat) -> bool,
        mode: u32,
        initial: &Changes,
    ) -> Result<Found> {
        let undo = |_: &Error| {
            if let Err(error) = unlink(dir.fd(), name, false) {
                tracing::warn!(%error, "cannot remove an object whose creation failed");
            }
        };
        let open = || fs::openat2(dir.fd(), name, PATH_ONLY, Mode::empty(), CONFINED).or_error();
        let found = opened
            .map_or_else(open, Ok)
            .and_then(|fd| self.mount.identify(fd))
            .inspect_err(undo)?;
        if !is_ours(&found.stat) {
            // Something else has taken the name already, and is not ours to change.
            return Err(Error::Exists);
        }
        // The umask may have taken bits away. A directory keeps the set-group-id bit that it
        // inherits.
        let kind = found.stat.kind();
        let inherited = if kind == Kind::Directory { found.stat.mode() & SET_GID } else { 0 };
        let mode = Some(mode | inherited).filter(|&mode| mode != found.stat.mode());
        self.apply(found.fd.as_fd(), kind, &Changes { mode, ..*initial }).inspect_err(undo)?;
        Ok(found)
    }

    /// A caller outside a new directory's group loses the inherited bit by setting the mode.
    fn restore_set_gid(&self, fd: BorrowedFd<'_>) {
        if let Ok(stat) = Stat::of(fd)
            && stat.mode() & SET_GID == 0
            && let Err(error) =
                self.identity.instead(None, || self.paths.set_mode(fd, stat.mode() | SET_GID))
        {
            tracing::warn!(%error, "cannot keep a new directory's set-group-id bit");
        }
    }

    pub(super) fn link_in(
        &self,
        cx: &Context<'_>,
        object: &Node,
        dir: &Node,
        name: &[u8],
    ) -> Result<DirChange> {
        let before = self.change_before(dir, name)?;
        let stat = object.stat()?;
        if stat.links == 0 {
            return Err(Error::NotFound);
        }
        let link = || self.paths.link(object.fd(), dir.fd(), name).or_error();
        self.own_change(object, Own::Link, || {
            self.change_as_caller(cx, [dir.fd(), object.fd()], link)
        })?;
        self.note_name(dir, name, &stat, true)?;
        Ok(self.change_since(dir, before))
    }

    pub(super) fn remove_from(
        &self,
        cx: &Context<'_>,
        dir: &Node,
        name: &[u8],
    ) -> Result<DirChange> {
        let before = self.change_before(dir, name)?;
        let victim = self.entry(dir, name)?;
        let kept = self.keep_if_open(victim.as_ref())?;
        let is_dir = victim.as_ref().is_some_and(|victim| victim.stat.is_dir());
        let changed = victim.iter().map(|victim| victim.fd.as_fd()).chain([dir.fd()]);
        self.change_as_caller(cx, changed, || unlink(dir.fd(), name, is_dir))?;
        if let Some(victim) = victim {
            self.note_unlinked(victim, kept);
        }
        Ok(self.change_since(dir, before))
    }

    pub(super) fn move_name(
        &self,
        cx: &Context<'_>,
        (from_dir, from_name): (&Node, &[u8]),
        (to_dir, to_name): (&Node, &[u8]),
    ) -> Result<(DirChange, DirChange)> {
        let same_dir = from_dir.id == to_dir.id;
        check_name(to_name)?;
        let from_before = self.change_before(from_dir, from_name)?;
        let to_before = if same_dir { from_before } else { self.change_before(to_dir, to_name)? };
        let moved = self.entry(from_dir, from_name)?;
        let victim = self.entry(to_dir, to_name)?;
        let kept = self.keep_if_open(victim.as_ref())?;
        // Between two names of one object, a rename does nothing.
        let does_nothing = moved.as_ref().zip(victim.as_ref()).is_some_and(|(a, b)| a.id == b.id);
        let changed = (moved.iter().chain(&victim).map(|found| found.fd.as_fd()))
            .chain([from_dir.fd()])
            .chain((!same_dir).then(|| to_dir.fd()))
            .filter(|_| !does_nothing);
        let rename = || {
            self.change_as_caller(cx, changed, || {
                match fs::renameat(from_dir.fd(), from_name, to_dir.fd(), to_name) {
                    Err(Errno::EXIST) => Err(Error::NotEmpty),
                    other => other.or_error(),
                }
            })
        };
        match moved.as_ref().and_then(|moved| self.cache.get(&moved.id)) {
            Some(node) => self.own_change(&node, Own::Rename, rename),
            None => rename(),
        }?;
        if let Some(moved) = moved {
            self.note_name(to_dir, to_name, &moved.stat, true)?;
        }
        if let Some(victim) = victim.filter(|_| !does_nothing) {
            self.note_unlinked(victim, kept);
        }
        let from = self.change_since(from_dir, from_before);
        Ok((from, if same_dir { from } else { self.change_since(to_dir, to_before) }))
    }

    /// What a name stands for. Why there is nothing is for the kernel to tell the caller.
    fn entry(&self, dir: &Node, name: &[u8]) -> Result<Option<Found>> {
        match self.mount.child(dir.fd(), name, true) {
            Err(Error::Busy) => Err(Error::Busy),
            other => Ok(other.ok()),
        }
    }

    /// Holds the node of an open file that is about to lose a name. Without a node, nothing would
    /// lead to the file afterwards.
    fn keep_if_open(&self, victim: Option<&Found>) -> Result<Option<Arc<Node>>> {
        let Some(victim) = victim.filter(|it| self.cache.is_open(&it.id, it.stat.inode())) else {
            return Ok(None);
        };
        self.adopt(Found { fd: victim.fd.try_clone()?, ..*victim }, true).map(Some)
    }

    /// Forgets an object if the name that it has just lost was its last, unless it is open.
    fn note_unlinked(&self, victim: Found, kept: Option<Arc<Node>>) {
        let had_one_name = victim.stat.is_dir() || victim.stat.links <= 1;
        // Another call may have moved it away before this one took the name.
        let has_moved = || {
            let path = self.mount.is_local.then(|| self.paths.path(victim.fd.as_fd()).ok());
            path.flatten().is_some_and(|path| !path.ends_with(b" (deleted)"))
        };
        let is_gone = (had_one_name && !self.mount.counts_links && !has_moved())
            || Stat::of_live(&victim.fd).is_err_and(|error| error == Error::Stale);
        if !is_gone {
            return;
        }
        // While `victim` is open, no new object can get its inode number.
        if let Some(index) = &self.index {
            index.note_removed(victim.stat.inode());
        }
        if let Some(node) = kept {
            node.mark_gone();
        }
        self.cache.discard(&victim.id);
        if self.mount.scheme == Scheme::Birth && self.mount.is_local {
            // One that got it in the tick of the victim's birth would get its id too.
            let born = victim.stat.born();
            let born_nanos = sys::nanos(born.seconds, born.nanos.into());
            (0..MAX_BIRTH_WAIT_MILLIS)
                .take_while(|_| !change::is_settled(born_nanos, SystemClock.tick_nanos()))
                .for_each(|_| std::thread::sleep(Duration::from_millis(1)));
        }
    }

    fn change_before(&self, dir: &Node, name: &[u8]) -> Result<u64> {
        check_name(name)?;
        Ok(self.describe(dir.fd(), true)?.change)
    }

    fn change_since(&self, dir: &Node, before: u64) -> DirChange {
        // The change has been made, even if the directory has been removed since.
        let after = self.describe(dir.fd(), true).map_or(before.saturating_add(1), |a| a.change);
        DirChange { before, after, atomic: false }
    }
}

/// Makes an object. A regular file comes back open for reading and writing.
fn make(
    dir: BorrowedFd<'_>,
    name: &[u8],
    new: NewObject<'_>,
    mode: Mode,
) -> Result<Option<OwnedFd>> {
    let node = |kind, device: Device| {
        // The kernel would cut longer numbers short.
        if device.major >= 1 << 12 || device.minor >= 1 << 20 {
            return Err(Errno::INVAL);
        }
        fs::mknodat(dir, name, kind, mode, fs::makedev(device.major, device.minor))
    };
    let made = match new {
        NewObject::File => {
            let flags = OFlags::CREATE | OFlags::EXCL | OFlags::RDWR | OFlags::CLOEXEC;
            return fs::openat(dir, name, flags, mode).map(Some).or_error();
        }
        NewObject::Directory => fs::mkdirat(dir, name, mode),
        NewObject::Symlink(text) => fs::symlinkat(text, dir, name),
        NewObject::BlockDevice(device) => node(FileType::BlockDevice, device),
        NewObject::CharDevice(device) => node(FileType::CharacterDevice, device),
        NewObject::Socket => node(FileType::Socket, Device::default()),
        NewObject::Fifo => node(FileType::Fifo, Device::default()),
    };
    made.map(|()| None).or_error()
}

/// `is_dir` is a guess, as the name may have changed hands.
fn unlink(dir: BorrowedFd<'_>, name: &[u8], is_dir: bool) -> Result<()> {
    let attempt = |is_dir| {
        fs::unlinkat(dir, name, if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() })
    };
    let outcome = match attempt(is_dir) {
        Err(Errno::ISDIR | Errno::NOTDIR) => attempt(!is_dir),
        other => other,
    };
    outcome.map_err(|errno| match errno {
        Errno::EXIST => Error::NotEmpty,
        _ => Error::from_errno(errno),
    })
}
