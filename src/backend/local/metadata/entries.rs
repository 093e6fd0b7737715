//! What the metadata cache keeps. Each entry has the version that stood before it was read.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use smallvec::SmallVec;

use super::table::Entry;
use crate::backend::local::stat::Stat;
use crate::backend::{Kind, ObjectId};

/// Most names fit in the three cache lines of their object's entry, which spares a wait for memory.
pub(super) type Name = SmallVec<[u8; 40]>;

/// A name under which an object was seen. Reading its attributes there needs no descriptor.
#[derive(Clone)]
pub(super) struct Place {
    pub dir: Arc<ObjectId>,
    pub name: Name,
}

pub(super) struct ObjectEntry {
    pub key: u64,
    pub version: u32,
    /// Whether its last change was so long ago that its change attribute stays as it is. If not, the
    /// entry answers nothing.
    pub is_final: bool,
    /// Whether no later object can have both its inode number and its time of birth.
    pub has_unique_birth: bool,
    /// When the kernel last gave `stat`, by the monotonic clock.
    pub seen_millis: AtomicU64,
    pub stat: Stat,
    pub place: Option<Place>,
}

impl Entry for ObjectEntry {
    const USUAL_BYTES: usize = 192;

    fn key(&self) -> u64 {
        self.key
    }

    fn heap_bytes(&self) -> usize {
        let on_heap = self.place.as_ref().filter(|place| place.name.spilled());
        on_heap.map_or(0, |place| place.name.capacity())
    }
}

/// A directory, and the state in which its entries were read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::backend::local) struct DirState {
    pub(super) key: u64,
    pub(super) inode: u64,
    pub(super) version: u32,
    /// It moves before the event is queued. So no entry is older than the directory's change attribute.
    pub(super) ctime_nanos: u64,
}

pub(super) struct NameEntry {
    pub key: u64,
    pub dir: DirState,
    /// When the kernel last confirmed it. A mount that covers the name has no event.
    pub seen_millis: AtomicU64,
    pub kind: Kind,
    pub name_len: u16,
    /// The name, and then the id.
    pub bytes: Box<[u8]>,
}

impl Entry for NameEntry {
    const USUAL_BYTES: usize = 128;

    fn key(&self) -> u64 {
        self.key
    }

    fn heap_bytes(&self) -> usize {
        self.bytes.len()
    }
}

/// Consecutive entries of a directory, without their attributes.
#[derive(Default)]
pub(in crate::backend::local) struct Page {
    /// Each with the lengths of its name and its id.
    cookies: Vec<(u64, u16, u8)>,
    bytes: Vec<u8>,
    /// Those of the entries' objects.
    pub(super) keys: Vec<u64>,
    pub at_end: bool,
}

impl Page {
    pub fn push(&mut self, cookie: u64, name: &[u8], id: &ObjectId) {
        self.cookies.push((cookie, name.len() as u16, id.as_bytes().len() as u8));
        self.bytes.extend(name.iter().chain(id.as_bytes()));
    }

    pub fn entries(&self) -> impl Iterator<Item = (u64, &[u8], ObjectId)> {
        let mut rest = &self.bytes[..];
        self.cookies.iter().filter_map(move |&(cookie, name_len, id_len)| {
            let name = rest.split_off(..usize::from(name_len))?;
            Some((cookie, name, ObjectId::new(rest.split_off(..usize::from(id_len))?)?))
        })
    }

    pub(super) fn shrink(&mut self) {
        self.cookies.shrink_to_fit();
        self.bytes.shrink_to_fit();
        self.keys.shrink_to_fit();
    }
}

pub(super) struct PageEntry {
    pub key: u64,
    pub dir: DirState,
    /// The one that its entries follow.
    pub cookie: u64,
    /// As for a name.
    pub seen_millis: AtomicU64,
    pub page: Arc<Page>,
}

impl Entry for PageEntry {
    const USUAL_BYTES: usize = 1024;

    fn key(&self) -> u64 {
        self.key
    }

    fn heap_bytes(&self) -> usize {
        let Page { cookies, bytes, keys, .. } = &*self.page;
        2 * size_of::<usize>()
            + size_of::<Page>()
            + size_of_val(&cookies[..])
            + size_of_val(&keys[..])
            + bytes.len()
    }
}
