//! The values that pass between the server and a back end.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::time::Duration;

use super::Result;

/// A back end's name for an object. It is part of the filehandle, so it must be the object's only
/// id, survive renames and restarts, and never pass to another object.
#[derive(Clone, Copy)]
pub struct ObjectId {
    len: u8,
    bytes: [u8; Self::MAX_BYTES],
}

impl ObjectId {
    /// The longest id that fits a filehandle.
    pub const MAX_BYTES: usize = 96;

    /// `None` if `bytes` is longer than [`Self::MAX_BYTES`].
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let mut id = Self { len: bytes.len() as u8, bytes: [0; Self::MAX_BYTES] };
        id.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(id)
    }

    /// The bytes that the id was made from.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl PartialEq for ObjectId {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl Eq for ObjectId {}

impl Hash for ObjectId {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_bytes().hash(state);
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ObjectId({})", hex::encode(self.as_bytes()))
    }
}

/// What an object is. This never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A block device node.
    BlockDevice,
    /// A character device node.
    CharDevice,
    /// A symbolic link.
    Symlink,
    /// A socket's name.
    Socket,
    /// A named pipe.
    Fifo,
}

/// An object's id and kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Object {
    /// Its id.
    pub id: ObjectId,
    /// Its kind.
    pub kind: Kind,
}

/// The user for whom a call is made, after squashing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Caller<'a> {
    /// The user id; 0 has root's privileges.
    pub uid: u32,
    /// The primary group.
    pub gid: u32,
    /// The supplementary groups.
    pub groups: &'a [u32],
}

impl<'a> Caller<'a> {
    /// A caller with these ids.
    pub const fn new(uid: u32, gid: u32, groups: &'a [u32]) -> Self {
        Self { uid, gid, groups }
    }

    /// Whether `gid` is the primary group or a supplementary one.
    pub fn in_group(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }
}

/// A copy of a [`Caller`], for a call that goes on after its arguments are gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnedCaller {
    uid: u32,
    gid: u32,
    groups: Box<[u32]>,
}

impl OwnedCaller {
    /// The caller that it was made from.
    pub fn as_caller(&self) -> Caller<'_> {
        Caller::new(self.uid, self.gid, &self.groups)
    }
}

impl From<Caller<'_>> for OwnedCaller {
    fn from(Caller { uid, gid, groups }: Caller<'_>) -> Self {
        Self { uid, gid, groups: groups.into() }
    }
}

/// The circumstances of a call.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Context<'a> {
    /// Who asks.
    pub caller: Caller<'a>,
    /// False on a core, which must not wait for a disk or a network.
    pub may_block: bool,
    /// For an asynchronous call: how long its request waits for it before the client is told to try
    /// again. A call that has not begun its work by then should fail with `Busy`.
    pub time_limit: Option<Duration>,
    /// On a core: what this thread has seen from the first of these steps on is as good as new to the
    /// call. From the second on it is no older than the request, but may miss what others have done.
    pub(crate) steps: Option<(u64, u64)>,
}

impl<'a> Context<'a> {
    /// A call that may wait.
    pub const fn blocking(caller: Caller<'a>) -> Self {
        Self { caller, may_block: true, time_limit: None, steps: None }
    }

    /// A call that must not wait.
    pub const fn inline(caller: Caller<'a>) -> Self {
        Self { caller, may_block: false, time_limit: None, steps: None }
    }

    /// Fails with [`Error::WouldBlock`](super::Error::WouldBlock) unless the call may wait.
    pub fn require_blocking(&self) -> Result<()> {
        if self.may_block { Ok(()) } else { Err(super::Error::WouldBlock) }
    }
}

bitflags::bitflags! {
    /// The POSIX permissions, with the values that they have in a mode.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Rights: u8 {
        /// Read a file, or list a directory.
        const READ = 4;
        /// Write a file, or change a directory's entries.
        const WRITE = 2;
        /// Run a file, or search a directory.
        const EXECUTE = 1;
    }
}

/// A time since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Whole seconds; negative before 1970.
    pub seconds: i64,
    /// Below 1,000,000,000.
    pub nanos: u32,
}

/// A device node's numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Device {
    /// The major number.
    pub major: u32,
    /// The minor number.
    pub minor: u32,
}

/// An object's attributes. Start from [`Attributes::new`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// What it is.
    pub kind: Kind,
    /// A number that no other object of this back end has now.
    pub file_id: u64,
    /// Rises with every change to data, entries or attributes, and never falls, not even over a
    /// restart. Clients keep their caches for as long as it stays.
    pub change: u64,
    /// The twelve permission, set-id and sticky bits.
    pub mode: u32,
    /// The number of hard links.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The owning group.
    pub gid: u32,
    /// The length in bytes.
    pub size: u64,
    /// The storage that it takes.
    pub used_bytes: u64,
    /// For a device node, its numbers.
    pub device: Device,
    /// The last read.
    pub accessed: Timestamp,
    /// The last change to data or entries.
    pub modified: Timestamp,
    /// The last change of any kind.
    pub changed: Timestamp,
}

impl Attributes {
    /// Attributes with one link, and zero for the rest.
    pub fn new(kind: Kind, file_id: u64) -> Self {
        Self {
            kind,
            file_id,
            change: 0,
            mode: 0,
            links: 1,
            uid: 0,
            gid: 0,
            size: 0,
            used_bytes: 0,
            device: Device::default(),
            accessed: Timestamp::default(),
            modified: Timestamp::default(),
            changed: Timestamp::default(),
        }
    }
}

/// A new value for a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    /// The storage's clock. Write permission is enough for this.
    Now,
    /// A given time. Only the owner and root may set one.
    To(Timestamp),
}

/// Attributes to set; `None` leaves one as it is. A mode is applied after the owner, and is
/// ignored for a symbolic link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// See [`Attributes::mode`].
    pub mode: Option<u32>,
    /// See [`Attributes::uid`].
    pub uid: Option<u32>,
    /// See [`Attributes::gid`].
    pub gid: Option<u32>,
    /// See [`Attributes::accessed`].
    pub accessed: Option<SetTime>,
    /// See [`Attributes::modified`].
    pub modified: Option<SetTime>,
}

/// What to create.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewObject<'a> {
    /// An empty regular file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link with this text, which is not empty and holds no NUL.
    Symlink(&'a [u8]),
    /// A block device node.
    BlockDevice(Device),
    /// A character device node.
    CharDevice(Device),
    /// A socket's name.
    Socket,
    /// A named pipe.
    Fifo,
}

impl NewObject<'_> {
    /// The kind of the object that results.
    pub fn kind(&self) -> Kind {
        match self {
            Self::File => Kind::File,
            Self::Directory => Kind::Directory,
            Self::Symlink(_) => Kind::Symlink,
            Self::BlockDevice(_) => Kind::BlockDevice,
            Self::CharDevice(_) => Kind::CharDevice,
            Self::Socket => Kind::Socket,
            Self::Fifo => Kind::Fifo,
        }
    }
}

/// A directory's [`Attributes::change`] around a change to its entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirChange {
    /// The value before.
    pub before: u64,
    /// The value after.
    pub after: u64,
    /// Whether it is certain that nothing else changed the directory between the two.
    pub atomic: bool,
}

/// The outcome of [`Backend::create`](super::Backend::create).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Created {
    /// The new object.
    pub id: ObjectId,
    /// What that did to its directory.
    pub dir: DirChange,
}

/// One entry of a listing.
#[derive(Clone, Copy, Debug)]
pub struct DirEntry<'a> {
    /// The entry's name.
    pub name: &'a [u8],
    /// Where the listing goes on after this entry.
    pub cookie: u64,
    /// If asked for: the entry's id and attributes, or why the caller cannot have them.
    pub details: Option<Result<(&'a ObjectId, &'a Attributes)>>,
}

/// The outcome of [`Backend::read`](super::Backend::read).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadOutcome {
    /// How many bytes were read: as many as the buffer and the file allow.
    pub len: usize,
    /// Whether the file ends at or before the end of what was read.
    pub at_end: bool,
}

/// How much [`Backend::sync`](super::Backend::sync) has to save.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Durability {
    /// The data, and the attributes that are needed to read it.
    Data,
    /// The data and all attributes.
    Full,
}

/// Space and file counts. `available` is what an ordinary user can take of what is `free`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names say it all")]
pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub available_bytes: u64,
    pub total_files: u64,
    pub free_files: u64,
    pub available_files: u64,
}

/// What stays fixed about a back end. Start from the default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Properties {
    /// Whether every call honours [`Context::may_block`]. Default: false.
    pub answers_inline: bool,
    /// Whether [`Backend::splice`](super::Backend::splice) is worth trying. Default: false.
    pub splices: bool,
    /// Whether it has extended attributes. Default: false.
    pub has_xattrs: bool,
    /// If it can clone, the unit of that. Default: none.
    pub clone_block_bytes: Option<u32>,
    /// If it acts as one user for all callers, that user. Default: none.
    pub only_user: Option<u32>,
    /// The longest name. Default: 255.
    pub max_name_bytes: u32,
    /// The largest file. Default: 2^63 - 1.
    pub max_file_bytes: u64,
    /// The most names that a file can have. Default: 65,000.
    pub max_links: u32,
    /// The step of the stored times. Default: 1.
    pub time_step_nanos: u32,
}

impl Default for Properties {
    fn default() -> Self {
        Self {
            answers_inline: false,
            splices: false,
            has_xattrs: false,
            clone_block_bytes: None,
            only_user: None,
            max_name_bytes: 255,
            max_file_bytes: i64::MAX as u64,
            max_links: 65_000,
            time_step_nanos: 1,
        }
    }
}
