//! The storage that a server exports.
//!
//! A back end is a set of plain, synchronous calls. The server makes them on helper threads,
//! where they may wait for a disk. A back end that sets [`Properties::answers_inline`] is first
//! asked on the core that received the request, with [`Context::may_block`] false: it answers
//! from its caches, or returns [`Error::WouldBlock`] having changed nothing, and is then asked
//! again on a helper thread.
//!
//! Storage that can wait without a thread implements the traits of [`asynchronous`] instead.

pub mod asynchronous;
pub mod conformance;
mod contents;
mod error;
mod local;
mod memory;
mod open;
mod types;
mod watch;

use std::ops::ControlFlow;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

pub use contents::{Extent, XattrChange};
pub use error::{Error, Result};
pub use local::{Local, LocalOptions, MetadataCacheState};
pub use memory::Memory;
pub use open::{OpenAccess, OpenGuard};
pub use types::{
    Attributes, Caller, Changes, Context, Created, Device, DirChange, DirEntry, Durability, Kind,
    NewObject, Object, ObjectId, OwnedCaller, Properties, ReadOutcome, Rights, SetTime, Timestamp,
    Usage,
};
pub use watch::{Alarm, Interest, Watch};

/// A tree of files with POSIX semantics.
///
/// The server has checked every name before it gets here: it is one component of at most
/// [`Properties::max_name_bytes`], neither empty, `.` nor `..`, without `/` or NUL. It has also
/// checked kinds: a `dir` is a directory, and a `file` is a regular file. Each id is one that
/// this back end issued; one whose object is gone gives [`Error::Stale`].
///
/// Calls check the caller's permission as POSIX does, except where they say otherwise. No change
/// has to be durable before [`Backend::sync`].
pub trait Backend: Send + Sync + 'static {
    /// The top directory.
    fn root(&self) -> ObjectId;

    /// What stays fixed about this storage. Asked once.
    fn properties(&self) -> Properties;

    /// Space and file counts.
    fn usage(&self, cx: &Context<'_>) -> Result<Usage>;

    /// The space and file counts that apply to `object`, which a quota on its directory may lower.
    fn usage_at(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Usage> {
        let _ = object;
        self.usage(cx)
    }

    /// An object's current attributes. Needs no permission.
    fn attributes(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Attributes>;

    /// Applies `changes`. A failure may leave some of them applied.
    fn set_attributes(&self, cx: &Context<'_>, object: &ObjectId, changes: &Changes) -> Result<()>;

    /// Those of the `wanted` rights that the caller has.
    fn access(&self, cx: &Context<'_>, object: &ObjectId, wanted: Rights) -> Result<Rights>;

    /// The object called `name` in `dir`. A symbolic link is returned, never followed.
    fn lookup(&self, cx: &Context<'_>, dir: &ObjectId, name: &[u8]) -> Result<Object>;

    /// The directory that holds `dir`; [`Error::NotFound`] for the root.
    fn parent(&self, cx: &Context<'_>, dir: &ObjectId) -> Result<ObjectId>;

    /// Gives `visit` the entries that follow `cookie` (0: the start), without `.` and `..`, until
    /// it breaks. Returns whether the end was reached without a break.
    ///
    /// Cookies are above 2, and each stays valid whatever is added or removed. Entries carry
    /// [`DirEntry::details`] if `details` is set. [`Error::WouldBlock`] may follow some visits.
    fn read_dir(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        cookie: u64,
        details: bool,
        visit: &mut dyn FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<bool>;

    /// The text of a symbolic link.
    fn read_link(&self, cx: &Context<'_>, link: &ObjectId) -> Result<Vec<u8>>;

    /// Makes a new object that belongs to the caller, with `initial` applied; [`Error::Exists`] if
    /// the name is taken. No umask applies, but a default ACL of `dir` may narrow the mode.
    /// Without a mode, only the owner has access. A failure leaves no object behind.
    fn create(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Result<Created>;

    /// Gives `object`, which is no directory, one more name.
    fn link(
        &self,
        cx: &Context<'_>,
        object: &ObjectId,
        dir: &ObjectId,
        name: &[u8],
    ) -> Result<DirChange>;

    /// Removes a name, be it of a file or of an empty directory.
    fn remove(&self, cx: &Context<'_>, dir: &ObjectId, name: &[u8]) -> Result<DirChange>;

    /// Renames atomically, with the errors of POSIX `rename`. Returns the changes to the source
    /// and the target directory, in that order.
    fn rename(
        &self,
        cx: &Context<'_>,
        from_dir: &ObjectId,
        from_name: &[u8],
        to_dir: &ObjectId,
        to_name: &[u8],
    ) -> Result<(DirChange, DirChange)>;

    /// Says that the caller has opened `file`, until the guard is dropped. An open for reading and
    /// writing makes two calls. The server has checked the permission, and an error fails the open.
    ///
    /// While a guard exists, the file should stay usable by its id even if it loses its last name.
    /// It then has no links, and is stale once the last guard is gone. So should a watched file.
    fn keep_open(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        access: OpenAccess,
    ) -> Result<OpenGuard> {
        let _ = (cx, file, access);
        Ok(OpenGuard::new(()))
    }

    /// Reads into the start of `buffer`. Checks no permission: the right may come from an open
    /// that is older than the file's mode, so the server decides. Storage that checks each open
    /// by itself may still refuse a caller who neither owns the file nor has it open.
    fn read(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<ReadOutcome>;

    /// Like [`Backend::read`], but puts up to `len` bytes into `pipe`, as `splice` does without a copy.
    /// The pipe is empty and has room for their pages. After [`Error::Unsupported`], they are read.
    fn splice(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        len: usize,
        pipe: BorrowedFd<'_>,
    ) -> Result<ReadOutcome> {
        let _ = (cx, file, offset, len, pipe);
        Err(Error::Unsupported)
    }

    /// Writes `data`, or a first part of it, and returns how much. Checks no permission, like
    /// [`Backend::read`], but quotas and the clearing of set-id bits follow the caller.
    fn write(&self, cx: &Context<'_>, file: &ObjectId, offset: u64, data: &[u8]) -> Result<usize>;

    /// Cuts or extends a file, under the same rules as [`Backend::write`].
    fn set_size(&self, cx: &Context<'_>, file: &ObjectId, size: u64) -> Result<()>;

    /// Where the `sought` kind of extent starts, at `offset` or after. `None` if the file ends first,
    /// or at `offset`. Checks no permission, like [`Backend::read`].
    fn seek(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        sought: Extent,
    ) -> Result<Option<u64>> {
        let _ = (cx, file, offset, sought);
        Err(Error::Unsupported)
    }

    /// Reserves space, and extends the file if the range ends past it. This and the next three
    /// follow the rules of [`Backend::write`].
    fn allocate(&self, cx: &Context<'_>, file: &ObjectId, offset: u64, len: u64) -> Result<()> {
        let _ = (cx, file, offset, len);
        Err(Error::Unsupported)
    }

    /// Makes a range read as zeros and frees what it can of its space. The size stays.
    fn deallocate(&self, cx: &Context<'_>, file: &ObjectId, offset: u64, len: u64) -> Result<()> {
        let _ = (cx, file, offset, len);
        Err(Error::Unsupported)
    }

    /// Copies `len` bytes, or a first part of them, from an offset in one file to one in another, and
    /// returns how many.
    fn copy(
        &self,
        cx: &Context<'_>,
        from: (&ObjectId, u64),
        to: (&ObjectId, u64),
        len: u64,
    ) -> Result<u64> {
        let _ = (cx, from, to, len);
        Err(Error::Unsupported)
    }

    /// Has two ranges share their blocks, at once and in whole. Only with
    /// [`Properties::clone_block_bytes`]; a range that does not fit those gives [`Error::Invalid`].
    fn clone_range(
        &self,
        cx: &Context<'_>,
        from: (&ObjectId, u64),
        to: (&ObjectId, u64),
        len: u64,
    ) -> Result<()> {
        let _ = (cx, from, to, len);
        Err(Error::Unsupported)
    }

    /// The value of an extended attribute; [`Error::NotFound`] if there is none. This and the next two
    /// come only with [`Properties::has_xattrs`]. The attributes are those that Linux has under `user.`,
    /// and names come without that.
    fn xattr(&self, cx: &Context<'_>, object: &ObjectId, name: &[u8]) -> Result<Vec<u8>> {
        let _ = (cx, object, name);
        Err(Error::Unsupported)
    }

    /// In any order. Needs the right to read.
    fn xattr_names(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Vec<Vec<u8>>> {
        let _ = (cx, object);
        Err(Error::Unsupported)
    }

    /// Fails with [`Error::Exists`], [`Error::NotFound`] or [`Error::TooLarge`] as `setxattr` would.
    fn change_xattr(
        &self,
        cx: &Context<'_>,
        object: &ObjectId,
        name: &[u8],
        change: XattrChange<'_>,
    ) -> Result<()> {
        let _ = (cx, object, name, change);
        Err(Error::Unsupported)
    }

    /// Whether new objects in `dir` inherit an ACL, so that the server is to apply no umask.
    fn has_default_acl(&self, cx: &Context<'_>, dir: &ObjectId) -> Result<bool> {
        let _ = (cx, dir);
        Ok(false)
    }

    /// Returns once earlier changes to an object of any kind would survive a power cut. For a
    /// directory these include its entries. Needs no permission.
    fn sync(&self, cx: &Context<'_>, object: &ObjectId, durability: Durability) -> Result<()>;

    /// Returns once all written data has reached the storage, where another server would find it.
    /// Called before a migration. Needs no permission.
    fn flush(&self, cx: &Context<'_>) -> Result<()> {
        let _ = cx;
        Ok(())
    }

    /// Watches `file` for use by anything but this back end's own calls, so that a client may
    /// cache it as its own. Without a watch, no delegation is granted. Needs no permission.
    ///
    /// `alarm` is raised, once or more, when something else opens the file against `interest`, or
    /// changes its names or attributes. Such an open should wait until the [`Watch`] is dropped.
    /// Fails if that is so already, or cannot be noticed. Storage that nothing else can reach
    /// returns `Watch::new(())`.
    fn watch(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        interest: Interest,
        alarm: &Alarm,
    ) -> Result<Watch> {
        let _ = (cx, file, interest, alarm);
        Err(Error::Unsupported)
    }

    /// A path from the root to `object`, without a leading `/`, if one is known without a search. It
    /// is only shown to administrators. Needs no permission.
    fn path(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Vec<u8>> {
        let _ = (cx, object);
        Err(Error::Unsupported)
    }

    /// A count that rises whenever written data may have been lost before it was synced, so that
    /// clients send it again. It must rise before any [`Backend::sync`] that the loss concerns
    /// returns success. A sync that returns an error needs no counting here. Must not block.
    fn write_losses(&self) -> u64 {
        0
    }

    /// What `status` shows of a [`Local`] that this back end is, or wraps. Must not block.
    fn metadata_cache(&self) -> Option<MetadataCacheState> {
        None
    }

    /// The same back end with asynchronous calls, if it has them. The server's cores then use those.
    /// A back end that wraps another must not pass this on, or the cores would go past it.
    fn asynchronous(self: Arc<Self>) -> Option<Arc<dyn asynchronous::AsyncBackend>> {
        None
    }
}
