//! A POSIX file system in memory.

mod directory;
mod names;
mod node;
mod opens;
mod pages;
mod permission;
mod space;
mod table;
#[cfg(test)]
mod tests;

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};

use self::names::Place;
use self::node::{Content, Node, now};
use self::opens::Closed;
use self::space::Space;
use self::table::{Key, MAX_OBJECTS, Shared, Table};
use super::{
    Alarm, Attributes, Backend, Changes, Context, Created, DirChange, DirEntry, Durability, Error,
    Interest, NewObject, Object, ObjectId, OpenAccess, OpenGuard, Properties, ReadOutcome, Result,
    Rights, Usage, Watch,
};

const MAX_NAME_BYTES: u32 = 255;
const MAX_FILE_BYTES: u64 = i64::MAX as u64;
const MAX_LINKS: u32 = 65_000;
/// Linux's `PATH_MAX`, less the NUL.
const MAX_SYMLINK_BYTES: usize = 4095;
/// How many entries a listing copies for each time that it locks the directory.
const LISTING_BATCH: usize = 32;
/// An id is the instance, the serial number and the slot, each big-endian.
const ID_BYTES: usize = 8 + 8 + 4;

/// A back end that keeps its files in memory, and loses them when it is dropped.
///
/// It starts as an empty directory with mode 1777 that belongs to root, and checks each caller's
/// permission as Linux does. Files are sparse, and access times follow `relatime`. An object ends
/// with its last name, or with its last close if that comes later. The ids of one `Memory` are stale
/// in every other.
///
/// Each object has its own lock. Only moves of a directory to another parent share one.
pub struct Memory {
    /// Sets this file system's ids apart from those issued before a restart.
    instance: [u8; 8],
    table: Table,
    space: Space,
    /// Held to give a directory a new parent, so that two moves cannot close a loop between them.
    /// Taken before any object's lock.
    shape: Mutex<()>,
    closed: Closed,
}

impl Memory {
    /// An empty file system that may grow to a quarter of the machine's RAM.
    pub fn new() -> Self {
        let system = rustix::system::sysinfo();
        let ram_bytes = u128::from(system.totalram) * u128::from(system.mem_unit);
        Self::with_capacity(u64::try_from(ram_bytes / 4).unwrap_or(u64::MAX))
    }

    /// An empty file system that may grow to `capacity_bytes`, taken only as it fills. Data,
    /// objects and names all count, with their bookkeeping.
    pub fn with_capacity(capacity_bytes: u64) -> Self {
        let now = now();
        let mut root = Node::new(NewObject::Directory, now);
        root.attributes.mode = 0o1777;
        Self {
            instance: RandomState::new().hash_one((now.seconds, now.nanos)).to_be_bytes(),
            table: Table::new(root),
            space: Space::new(capacity_bytes),
            shape: Mutex::new(()),
            closed: Closed::default(),
        }
    }

    fn id(&self, key: Key) -> ObjectId {
        let mut bytes = [0; ID_BYTES];
        bytes[..8].copy_from_slice(&self.instance);
        bytes[8..16].copy_from_slice(&key.serial.to_be_bytes());
        bytes[16..].copy_from_slice(&key.slot.to_be_bytes());
        ObjectId::new(&bytes).expect("ID_BYTES fit an id")
    }

    fn key(&self, id: &ObjectId) -> Result<Key> {
        let rest = id.as_bytes().strip_prefix(&self.instance).ok_or(Error::Stale)?;
        let (serial, slot) = rest.split_first_chunk().ok_or(Error::Stale)?;
        let slot = slot.try_into().map_err(|_| Error::Stale)?;
        Ok(Key { slot: u32::from_be_bytes(slot), serial: u64::from_be_bytes(*serial) })
    }

    fn place<'a>(&self, dir: &ObjectId, name: &'a [u8]) -> Result<Place<'a>> {
        Ok(Place { dir: self.key(dir)?, name })
    }

    /// Ends a read. If the object is busy, its access time is left to the next one.
    fn finish_read(&self, cx: &Context<'_>, key: Key, node: Shared<'_>) {
        let now = now();
        let due = node.access_time_is_due(now);
        drop(node);
        if due && let Ok(mut node) = self.table.write(&Context::inline(cx.caller), key) {
            node.attributes.accessed = now;
        }
    }
}

/// Records a write or a truncation that leaves `file` with `size`.
fn finish_write(cx: &Context<'_>, file: &mut Node, size: u64) -> Result<()> {
    file.attributes.size = size;
    file.attributes.used_bytes = file.pages()?.used_bytes();
    permission::after_write(&cx.caller, &mut file.attributes);
    file.mark_modified(now());
    Ok(())
}

impl Default for Memory {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memory").field("objects", &self.table.objects()).finish_non_exhaustive()
    }
}

impl Backend for Memory {
    fn asynchronous(self: Arc<Self>) -> Option<Arc<dyn super::asynchronous::AsyncBackend>> {
        Some(self)
    }

    fn root(&self) -> ObjectId {
        self.id(Table::ROOT)
    }

    fn properties(&self) -> Properties {
        Properties {
            answers_inline: true,
            max_name_bytes: MAX_NAME_BYTES,
            max_file_bytes: MAX_FILE_BYTES,
            max_links: MAX_LINKS,
            ..Properties::default()
        }
    }

    fn usage(&self, cx: &Context<'_>) -> Result<Usage> {
        self.free_closed(cx)?;
        Ok(self.space.usage(self.table.objects(), MAX_OBJECTS, MAX_NAME_BYTES))
    }

    fn attributes(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Attributes> {
        self.free_closed(cx)?;
        Ok(self.table.read(cx, self.key(object)?)?.attributes)
    }

    fn set_attributes(&self, cx: &Context<'_>, object: &ObjectId, changes: &Changes) -> Result<()> {
        let mut node = self.table.write(cx, self.key(object)?)?;
        let is_symlink = matches!(node.content, Content::Symlink(_));
        let changes = Changes { mode: changes.mode.filter(|_| !is_symlink), ..*changes };
        if changes != Changes::default() {
            let now = now();
            node.attributes = permission::changed(&cx.caller, node.attributes, &changes, now)?;
            node.mark_changed(now);
        }
        Ok(())
    }

    fn access(&self, cx: &Context<'_>, object: &ObjectId, wanted: Rights) -> Result<Rights> {
        Ok(permission::rights(&cx.caller, &self.attributes(cx, object)?) & wanted)
    }

    fn lookup(&self, cx: &Context<'_>, dir: &ObjectId, name: &[u8]) -> Result<Object> {
        let child = self.find(cx, self.place(dir, name)?)?.ok_or(Error::NotFound)?;
        Ok(Object { id: self.id(child.key), kind: child.kind })
    }

    fn parent(&self, cx: &Context<'_>, dir: &ObjectId) -> Result<ObjectId> {
        let node = self.table.read(cx, self.key(dir)?)?;
        let parent = node.directory()?.parent.ok_or(Error::NotFound)?;
        permission::require(&cx.caller, &node.attributes, Rights::EXECUTE)?;
        Ok(self.id(parent))
    }

    fn read_dir(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        mut cookie: u64,
        details: bool,
        visit: &mut dyn FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<bool> {
        let dir = self.key(dir)?;
        let mut batch = Vec::with_capacity(LISTING_BATCH);
        loop {
            let node = self.table.read(cx, dir)?;
            let entries = node.directory()?;
            permission::require(&cx.caller, &node.attributes, Rights::READ)?;
            let may_search = permission::require(&cx.caller, &node.attributes, Rights::EXECUTE);
            batch.extend(entries.after(cookie)?.take(LISTING_BATCH));
            self.finish_read(cx, dir, node);

            let mut is_last = batch.len() < LISTING_BATCH;
            for (next, name, key) in batch.drain(..) {
                let found = details.then(|| {
                    may_search?;
                    Ok((self.id(key), self.table.read(cx, key)?.attributes))
                });
                let details = match &found {
                    None => None,
                    Some(Ok((id, attributes))) => Some(Ok((id, attributes))),
                    Some(Err(Error::WouldBlock)) => return Err(Error::WouldBlock),
                    // The name is gone or stands for another object now: look again.
                    Some(Err(Error::Stale)) => {
                        cx.require_blocking()?;
                        is_last = false;
                        break;
                    }
                    Some(Err(error)) => Some(Err(*error)),
                };
                if visit(DirEntry { name: &name, cookie: next, details }).is_break() {
                    return Ok(false);
                }
                cookie = next;
            }
            if is_last {
                return Ok(true);
            }
        }
    }

    fn read_link(&self, cx: &Context<'_>, link: &ObjectId) -> Result<Vec<u8>> {
        let key = self.key(link)?;
        let node = self.table.read(cx, key)?;
        let Content::Symlink(text) = &node.content else { return Err(Error::Invalid) };
        let text = text.to_vec();
        self.finish_read(cx, key, node);
        Ok(text)
    }

    fn create(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Result<Created> {
        self.free_closed(cx)?;
        self.create_at(cx, self.place(dir, name)?, new, initial)
    }

    fn link(
        &self,
        cx: &Context<'_>,
        object: &ObjectId,
        dir: &ObjectId,
        name: &[u8],
    ) -> Result<DirChange> {
        self.free_closed(cx)?;
        self.link_at(cx, self.key(object)?, self.place(dir, name)?)
    }

    fn remove(&self, cx: &Context<'_>, dir: &ObjectId, name: &[u8]) -> Result<DirChange> {
        self.remove_at(cx, self.place(dir, name)?)
    }

    fn rename(
        &self,
        cx: &Context<'_>,
        from_dir: &ObjectId,
        from_name: &[u8],
        to_dir: &ObjectId,
        to_name: &[u8],
    ) -> Result<(DirChange, DirChange)> {
        self.free_closed(cx)?;
        self.rename_at(cx, self.place(from_dir, from_name)?, self.place(to_dir, to_name)?)
    }

    fn keep_open(&self, cx: &Context<'_>, file: &ObjectId, _: OpenAccess) -> Result<OpenGuard> {
        self.open(cx, self.key(file)?).map(OpenGuard::new)
    }

    fn read(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<ReadOutcome> {
        let key = self.key(file)?;
        let node = self.table.read(cx, key)?;
        let left_bytes = node.attributes.size.saturating_sub(offset);
        let len = left_bytes.min(buffer.len() as u64) as usize;
        node.pages()?.read(offset, &mut buffer[..len]);
        self.finish_read(cx, key, node);
        Ok(ReadOutcome { len, at_end: len as u64 == left_bytes })
    }

    fn write(&self, cx: &Context<'_>, file: &ObjectId, offset: u64, data: &[u8]) -> Result<usize> {
        self.free_closed(cx)?;
        let mut node = self.table.write(cx, self.key(file)?)?;
        let pages = node.pages_mut()?;
        if data.is_empty() {
            return Ok(0);
        }
        if offset >= MAX_FILE_BYTES {
            return Err(Error::TooLarge);
        }
        let len = (MAX_FILE_BYTES - offset).min(data.len() as u64) as usize;
        let written = pages.write(&self.space, offset, &data[..len]);
        if written == 0 {
            return Err(Error::NoSpace);
        }
        let size = node.attributes.size.max(offset + written as u64);
        finish_write(cx, &mut node, size)?;
        Ok(written)
    }

    fn set_size(&self, cx: &Context<'_>, file: &ObjectId, size: u64) -> Result<()> {
        let mut node = self.table.write(cx, self.key(file)?)?;
        let pages = node.pages_mut()?;
        if size > MAX_FILE_BYTES {
            return Err(Error::TooLarge);
        }
        pages.check_cut(cx, size)?;
        pages.cut(&self.space, size);
        finish_write(cx, &mut node, size)
    }

    fn sync(&self, cx: &Context<'_>, object: &ObjectId, _: Durability) -> Result<()> {
        self.attributes(cx, object).map(drop)
    }

    fn watch(&self, cx: &Context<'_>, file: &ObjectId, _: Interest, _: &Alarm) -> Result<Watch> {
        self.open(cx, self.key(file)?).map(Watch::new)
    }
}
