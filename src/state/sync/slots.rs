//! Values under ids that the server issues: an index into sharded slots, and a generation that
//! tells a slot's values apart.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::null_mut;
use std::sync::Arc;

use crossbeam_epoch as epoch;
use crossbeam_utils::CachePadded;

use super::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use super::atomic::{AtomicPtr, AtomicU32, AtomicU64};
use super::limbo::retire;

/// A shard has this many pages of this many slots. Loom follows every atomic, so it gets few.
const FANOUT: u32 = if cfg!(crossbeam_loom) { 2 } else { 2048 };
const SHARD_SLOTS: u32 = FANOUT * FANOUT;
const MAX_SHARDS: usize = 1024;
/// The end of a free list.
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SlotId {
    pub index: u32,
    pub generation: u32,
}

/// A value that knows the id that it was made with.
pub(crate) trait Slotted: Send + Sync + 'static {
    fn id(&self) -> SlotId;
}

struct Slot<T> {
    /// Null, or a reference from `Arc::into_raw` that the slot owns.
    value: AtomicPtr<T>,
    /// The generation of the next value.
    generation: AtomicU32,
    next_free: AtomicU32,
}

struct Page<T>(Box<[Slot<T>]>);

struct Shard<T> {
    /// Each is null, or a box that stays until the shard is dropped.
    pages: Box<[AtomicPtr<Page<T>>]>,
    supply: CachePadded<Supply>,
}

struct Supply {
    /// The number of slots that were ever used.
    used: AtomicU32,
    /// The first free slot in the low half. The high half counts changes, so that a slot which
    /// was taken and put back does not pass for an unchanged list.
    free: AtomicU64,
}

impl<T> Shard<T> {
    fn new() -> Self {
        let supply = Supply { used: AtomicU32::new(0), free: AtomicU64::new(NONE.into()) };
        Self {
            pages: (0..FANOUT).map(|_| AtomicPtr::new(null_mut())).collect(),
            supply: supply.into(),
        }
    }

    fn slot(&self, number: u32) -> Option<&Slot<T>> {
        let page = self.pages[(number / FANOUT) as usize].load(Acquire);
        // SAFETY: a published page stays as long as the shard.
        Some(&unsafe { page.as_ref() }?.0[(number % FANOUT) as usize])
    }

    fn take_free(&self) -> Option<u32> {
        let pop = |head: u64| {
            let first = Some(head as u32).filter(|&first| first != NONE)?;
            Some(relink(head, self.slot(first)?.next_free.load(Relaxed)))
        };
        self.supply.free.fetch_update(Acquire, Acquire, pop).ok().map(|head| head as u32)
    }

    fn take_unused(&self) -> Option<u32> {
        let count = |used| (used < SHARD_SLOTS).then_some(used + 1);
        let number = self.supply.used.fetch_update(Relaxed, Relaxed, count).ok()?;
        if self.slot(number).is_none() {
            let slots = (0..FANOUT).map(|_| Slot {
                value: AtomicPtr::new(null_mut()),
                generation: AtomicU32::new(1),
                next_free: AtomicU32::new(NONE),
            });
            let page = Box::into_raw(Box::new(Page(slots.collect())));
            let home = &self.pages[(number / FANOUT) as usize];
            if home.compare_exchange(null_mut(), page, AcqRel, Acquire).is_err() {
                // SAFETY: another thread's page won, and this one was never published.
                drop(unsafe { Box::from_raw(page) });
            }
        }
        Some(number)
    }

    fn put_back(&self, number: u32, slot: &Slot<T>) {
        let push = |head: u64| {
            slot.next_free.store(head as u32, Relaxed);
            Some(relink(head, number))
        };
        let _ = self.supply.free.fetch_update(Release, Relaxed, push);
    }
}

fn relink(head: u64, first: u32) -> u64 {
    ((head >> 32) + 1) << 32 | u64::from(first)
}

impl<T> Drop for Shard<T> {
    fn drop(&mut self) {
        for page in self.pages.iter().map(|page| page.load(Acquire)).filter(|page| !page.is_null())
        {
            // SAFETY: the shard owns its pages, and nobody borrows it any more.
            let page = unsafe { Box::from_raw(page) };
            for value in page.0.iter().map(|slot| slot.value.load(Acquire)) {
                if !value.is_null() {
                    // SAFETY: the slot owns this reference.
                    drop(unsafe { Arc::from_raw(value) });
                }
            }
        }
    }
}

pub(crate) struct Slots<T> {
    shards: Box<[Shard<T>]>,
    values: PhantomData<Arc<T>>,
}

impl<T: Slotted> Slots<T> {
    pub fn new(shards: usize) -> Self {
        let shards = (0..shards.clamp(1, MAX_SHARDS)).map(|_| Shard::new()).collect();
        Self { shards, values: PhantomData }
    }

    /// Stores the value that `make` builds for a new id, in shard `home` unless that is full.
    pub fn insert(&self, home: usize, make: impl FnOnce(SlotId) -> T) -> Option<Arc<T>> {
        let index = (home..home + self.shards.len()).find_map(|position| {
            let position = position % self.shards.len();
            let shard = &self.shards[position];
            let number = shard.take_free().or_else(|| shard.take_unused())?;
            Some(position as u32 * SHARD_SLOTS + number)
        })?;
        let (_, slot) = self.locate(index)?;
        let value = Arc::new(make(SlotId { index, generation: slot.generation.load(Relaxed) }));
        slot.value.store(Arc::into_raw(value.clone()).cast_mut(), Release);
        Some(value)
    }

    fn locate(&self, index: u32) -> Option<(&Shard<T>, &Slot<T>)> {
        let shard = self.shards.get((index / SHARD_SLOTS) as usize)?;
        Some((shard, shard.slot(index % SHARD_SLOTS)?))
    }

    /// Looks at a value without writing to anything shared.
    pub fn with<R>(&self, id: SlotId, read: impl FnOnce(&Arc<T>) -> R) -> Option<R> {
        let (_, slot) = self.locate(id.index)?;
        let _guard = epoch::pin();
        let pointer = Some(slot.value.load(Acquire)).filter(|pointer| !pointer.is_null())?;
        // SAFETY: the slot's reference is given up only after every guard of its time is gone,
        // and this borrowed copy of it is not dropped.
        let value = ManuallyDrop::new(unsafe { Arc::from_raw(pointer) });
        (value.id() == id).then(|| read(&value))
    }

    /// Whether `id` was issued, is removed, and so never will be again.
    pub fn is_spent(&self, id: SlotId) -> bool {
        self.locate(id.index).is_some_and(|(_, slot)| slot.generation.load(Relaxed) > id.generation)
    }

    pub fn get(&self, id: SlotId) -> Option<Arc<T>> {
        self.with(id, Arc::clone)
    }

    /// Whether this call removed `value`. Its id is never issued again.
    pub fn remove(&self, value: &Arc<T>) -> bool {
        let id = value.id();
        let Some((shard, slot)) = self.locate(id.index) else { return false };
        let pointer = Arc::as_ptr(value).cast_mut();
        let guard = epoch::pin();
        if slot.value.compare_exchange(pointer, null_mut(), AcqRel, Relaxed).is_err() {
            return false;
        }
        // SAFETY: it is called once, on the reference that was the slot's.
        let free = |value: *mut ()| drop(unsafe { Arc::<T>::from_raw(value.cast()) });
        // SAFETY: the swap unlinked that reference, and passed it to this thread.
        unsafe { retire(&guard, pointer.cast(), free) };
        // A slot that has run out of generations is not used again.
        if let Some(next) = id.generation.checked_add(1) {
            slot.generation.store(next, Relaxed);
            shard.put_back(id.index % SHARD_SLOTS, slot);
        }
        true
    }
}
