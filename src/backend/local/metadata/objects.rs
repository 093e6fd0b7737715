//! The attributes of objects, with or without a descriptor.

use std::cell::Cell;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

use super::View;
use super::entries::{Name, ObjectEntry, Place};
use crate::backend::local::change::{self, Clock, SystemClock};
use crate::backend::local::node::Node;
use crate::backend::local::recent::Glance;
use crate::backend::local::stat::Stat;
use crate::backend::local::{id, sys};
use crate::backend::{Error, ObjectId, Result, Timestamp};

/// The kernel is taken to have a name in its cache for this long after a use, so that a `statx` of it
/// does not wait. Asking so that it cannot wait costs twice as much.
const KERNEL_CACHE_MILLIS: u64 = 30_000;
/// One in this many is asked so all the same, to notice when the kernel drops its caches.
const PROBE_INTERVAL: u32 = 32;

thread_local! {
    static READS_BY_NAME: Cell<u32> = const { Cell::new(0) };
}

/// The versions that stood before attributes were read.
#[derive(Clone, Copy)]
pub(in crate::backend::local) struct Ticket {
    pub(super) key: u64,
    version: u32,
    removed_directories: u32,
    tick_nanos: u64,
}

impl Ticket {
    fn version_of(self, stat: &Stat) -> u32 {
        self.version.wrapping_add(if stat.is_dir() { self.removed_directories } else { 0 })
    }

    pub fn is_final(self, stat: &Stat) -> bool {
        change::is_final(stat.ctime_nanos(), self.tick_nanos)
    }
}

/// What tells an object from another that has taken its name.
#[derive(Clone, Copy)]
struct Known {
    inode: u64,
    born: Timestamp,
    key: u64,
    version: u32,
    seen_millis: u64,
}

impl View<'_> {
    #[inline]
    fn with_entry<R>(
        &self,
        id: &ObjectId,
        look: impl FnOnce(&ObjectEntry) -> Option<R>,
    ) -> Option<R> {
        let (inode, key) = (id::inode(id)?, self.cache.key(id)?);
        self.cache.versions.prefetch(key);
        self.cache.objects.get(key, |entry| (entry.stat.inode() == inode).then(|| look(entry))?)
    }

    #[inline]
    fn stat_if(&self, id: &ObjectId, is_fit: impl FnOnce(&ObjectEntry) -> bool) -> Option<Stat> {
        let (key, version, stat) = self.with_entry(id, |entry| {
            let is_usable = self.is_young(entry.seen_millis.load(Relaxed)) && is_fit(entry);
            is_usable.then_some((entry.key, entry.version, entry.stat))
        })?;
        self.is_current(|| self.version_of(key, &stat) == version).then_some(stat)
    }

    #[inline]
    fn version_of(&self, key: u64, stat: &Stat) -> u32 {
        let versions = &self.cache.versions;
        versions.version(key).wrapping_add(if stat.is_dir() {
            versions.removed_directories()
        } else {
            0
        })
    }

    /// The object's attributes, if they are in memory.
    #[inline]
    pub fn glance(&self, id: &ObjectId) -> Option<Glance> {
        self.stat_if(id, |entry| entry.is_final).map(|stat| Glance { moment: u64::MAX, stat })
    }

    /// Earlier attributes of an object that still exists, and that the kernel has just had in memory.
    pub fn just_seen(&self, id: &ObjectId) -> Option<Stat> {
        self.stat_if(id, |_| true)
    }

    /// Call this before attributes are read, to [record](Self::record) them afterwards.
    pub fn ticket(&self, id: &ObjectId) -> Option<Ticket> {
        self.cache.key(id).map(|key| self.ticket_for(key))
    }

    pub(super) fn ticket_for(&self, key: u64) -> Ticket {
        let versions = &self.cache.versions;
        let (version, removed_directories) =
            (versions.version(key), versions.removed_directories());
        Ticket { key, version, removed_directories, tick_nanos: SystemClock.tick_nanos() }
    }

    /// `seen_at` is the name under which `stat` was read, if there is one.
    pub fn record(&self, ticket: Ticket, stat: &Stat, seen_at: Option<(&Node, &[u8])>) {
        let (objects, Ticket { key, .. }) = (&self.cache.objects, ticket);
        let (version, is_final) = (ticket.version_of(stat), ticket.is_final(stat));
        if stat.links == 0 {
            return objects.remove(key);
        }
        let mut place = None;
        let is_enough = objects.get(key, |entry| {
            let is_same = entry.stat == *stat && entry.version == version;
            if !is_same && entry.version == version && entry.is_final {
                // A change that has no event, or none yet. Its effects must not be taken back.
                self.cache.versions.note_change(key);
            }
            let has_place = seen_at.is_none_or(|(dir, name)| {
                entry.place.as_ref().is_some_and(|it| *it.name == *name && *it.dir == dir.id)
            });
            if is_same && has_place && entry.is_final == is_final {
                return Some(entry.seen_millis.fetch_max(self.now_millis, Relaxed)).map(|_| true);
            }
            // An object that keeps changing would only churn the table.
            let is_enough = !is_final && seen_at.is_none();
            place = entry.place.as_ref().filter(|_| !is_enough && seen_at.is_none()).cloned();
            Some(is_enough)
        });
        if is_enough.unwrap_or(!is_final && seen_at.is_none()) {
            return;
        }
        let born = stat.born();
        objects.insert(ObjectEntry {
            key,
            version,
            is_final,
            has_unique_birth: born != Timestamp::default()
                && change::is_final(sys::nanos(born.seconds, born.nanos.into()), ticket.tick_nanos),
            seen_millis: self.now_millis.into(),
            stat: *stat,
            place: seen_at
                .map(|(dir, name)| Place { dir: dir.shared_id(), name: Name::from_slice(name) })
                .or(place),
        });
    }

    /// For attributes that are given out and not recorded. A later answer must not take them back.
    pub fn compare(&self, id: &ObjectId, stat: &Stat) {
        let differs = |entry: &ObjectEntry| {
            let stands = entry.is_final && entry.version == self.version_of(entry.key, stat);
            (stands && entry.stat != *stat).then_some(entry.key)
        };
        self.with_entry(id, differs).inspect(|&key| self.cache.versions.note_change(key));
    }

    pub fn has_entry(&self, id: &ObjectId) -> bool {
        self.with_entry(id, |_| Some(())).is_some()
    }

    fn known(entry: &ObjectEntry) -> Option<Known> {
        let (inode, born) = (entry.stat.inode(), entry.stat.born());
        let seen_millis = entry.seen_millis.load(Relaxed);
        entry.has_unique_birth.then_some(Known {
            inode,
            born,
            key: entry.key,
            version: entry.version,
            seen_millis,
        })
    }

    /// Reads the attributes of an object anew, under the name that it had.
    pub fn read_again(&self, id: &ObjectId) -> Option<Glance> {
        let (known, dir, name) = self.with_entry(id, |entry| {
            let Place { dir, name } = entry.place.as_ref()?;
            Some((Self::known(entry)?, **dir, Name::from_slice(name)))
        })?;
        let dir = self.local.node(self.cx, &dir).ok()?;
        self.read_known(known, (&dir, &name))
    }

    /// The same under this name.
    pub(super) fn read_again_at(&self, id: &ObjectId, at: (&Node, &[u8])) -> Option<Glance> {
        self.read_known(self.with_entry(id, Self::known)?, at)
    }

    fn read_known(&self, known: Known, at: (&Node, &[u8])) -> Option<Glance> {
        let ticket = self.ticket_for(known.key);
        let glance = self.local.glance(self.cx.may_block, || self.stat_at(at, known)).ok()?;
        let stat = &glance.stat;
        if (stat.inode(), stat.born()) != (known.inode, known.born) || !self.local.mount.holds(stat)
        {
            return None;
        }
        self.record(ticket, stat, Some(at));
        Some(glance)
    }

    fn stat_at(
        &self,
        (dir, name): (&Node, &[u8]),
        Known { key, version, seen_millis, .. }: Known,
    ) -> Result<Stat> {
        // After a rename or a removal, the kernel would have to search the directory for the name.
        let is_likely_cached = self.now_millis < seen_millis + KERNEL_CACHE_MILLIS
            && seen_millis > self.cache.kernel_miss_millis.load(Relaxed)
            && self.is_current(|| self.cache.versions.version(key) == version);
        let is_probe = || READS_BY_NAME.replace((READS_BY_NAME.get() + 1) % PROBE_INTERVAL) == 0;
        if self.cx.may_block || (is_likely_cached && !is_probe()) {
            return Stat::at(dir.fd(), name);
        }
        let opened = self.local.mount.open_child(dir.fd(), name, false);
        if is_likely_cached && matches!(opened, Err(Error::WouldBlock)) {
            self.cache.kernel_miss_millis.store(self.now_millis, Relaxed);
        }
        Stat::of_live(opened?.as_fd())
    }
}
