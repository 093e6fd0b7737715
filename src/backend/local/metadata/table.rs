//! A lock-free cache of immutable entries, within a budget of bytes.
//!
//! An entry's key chooses a bucket of a few slots. Each slot points to an entry, and has some more bits
//! of its key in the low bits of that pointer. Entries are freed by crossbeam-epoch.

use std::alloc::{Layout, alloc_zeroed, handle_alloc_error};
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use crossbeam_epoch::{self as epoch, Guard};

const BUCKET_SLOTS: usize = 8;
const TAG_MASK: usize = 15;
/// A thread that goes idle keeps the entries that it has replaced last. These are too large for that.
const LARGE_BYTES: usize = 1 << 10;

pub(super) trait Entry: Send + Sync + 'static {
    /// The usual size of one, which sets the count of slots.
    const USUAL_BYTES: usize;

    /// A hash. Entries with the same key replace each other.
    fn key(&self) -> u64;

    /// The memory that it points to.
    fn heap_bytes(&self) -> usize;
}

#[repr(align(16))]
struct Aligned<T>(T);

impl<T: Entry> Aligned<T> {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.0.heap_bytes().next_multiple_of(16)
    }
}

type Slot<T> = AtomicPtr<Aligned<T>>;

pub(super) struct Table<T: Entry> {
    slots: Box<[Slot<T>]>,
    /// Of the entries. For a moment it may be below zero.
    used_bytes: AtomicUsize,
    max_bytes: usize,
    /// Where eviction goes on.
    hand: AtomicUsize,
    owns: PhantomData<T>,
}

fn untagged<T>(pointer: *mut T) -> *mut T {
    pointer.map_addr(|address| address & !TAG_MASK)
}

#[inline]
pub(super) fn prefetch<T>(start: *const T, bytes: usize) {
    const LINE_BYTES: usize = 64;
    for line in 0..=bytes.div_ceil(LINE_BYTES) {
        let _address = start.cast::<i8>().wrapping_add((line * LINE_BYTES).min(bytes - 1));
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch is a hint that never faults, whatever the address, and x86-64 has SSE.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address);
        }
    }
}

impl<T: Entry> Table<T> {
    /// The slots count against `budget_bytes` too. They take memory only as they are touched.
    pub fn new(budget_bytes: usize) -> Self {
        let count = (budget_bytes / T::USUAL_BYTES * 3 / 2).max(1).next_multiple_of(BUCKET_SLOTS);
        let layout = Layout::array::<Slot<T>>(count).expect("the slots are less than the budget");
        // SAFETY: the layout is not empty, and is that of the slice. A null `AtomicPtr` is all zeros.
        let slots = unsafe {
            let start = alloc_zeroed(layout).cast::<Slot<T>>();
            if start.is_null() {
                handle_alloc_error(layout);
            }
            Box::from_raw(ptr::slice_from_raw_parts_mut(start, count))
        };
        let (used_bytes, hand, owns) = Default::default();
        Self {
            slots,
            used_bytes,
            max_bytes: budget_bytes.saturating_sub(layout.size()),
            hand,
            owns,
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed).cast_signed().max(0).cast_unsigned()
    }

    fn bucket(&self, key: u64) -> &[Slot<T>] {
        let index = (u128::from(key) * (self.slots.len() / BUCKET_SLOTS) as u128) >> 64;
        &self.slots[index as usize * BUCKET_SLOTS..][..BUCKET_SLOTS]
    }

    fn find<'g>(&'g self, key: u64, _: &'g Guard) -> Option<(&'g Slot<T>, &'g T)> {
        self.bucket(key).iter().find_map(|slot| {
            let pointer = slot.load(Acquire);
            if pointer.addr() & TAG_MASK != key as usize & TAG_MASK {
                return None;
            }
            prefetch(untagged(pointer), size_of::<Aligned<T>>());
            // SAFETY: an entry that was in a slot is freed only after every guard of its time is gone.
            let Aligned(entry) = unsafe { untagged(pointer).as_ref() }?;
            (entry.key() == key).then_some((slot, entry))
        })
    }

    /// `look` must not wait, since nothing is freed meanwhile.
    #[inline]
    pub fn get<R>(&self, key: u64, look: impl FnOnce(&T) -> Option<R>) -> Option<R> {
        self.find(key, &epoch::pin()).and_then(|(_, entry)| look(entry))
    }

    /// Has the processor fetch the entries of all `keys` side by side. One after the other, as
    /// [`Self::get`] would, it waits for memory twice for each.
    pub fn prefetch(&self, keys: impl Iterator<Item = u64> + Clone) {
        keys.clone().for_each(|key| {
            prefetch(self.bucket(key).as_ptr(), size_of::<[Slot<T>; BUCKET_SLOTS]>())
        });
        for key in keys {
            let pointers = self.bucket(key).iter().map(|slot| slot.load(Relaxed));
            let likely = pointers
                .filter(|it| !it.is_null() && it.addr() & TAG_MASK == key as usize & TAG_MASK);
            likely.for_each(|pointer| prefetch(untagged(pointer), size_of::<Aligned<T>>()));
        }
    }

    /// Makes room by evicting others, in the order of their hashes.
    pub fn insert(&self, entry: T) {
        let (key, entry, guard) = (entry.key(), Box::new(Aligned(entry)), &epoch::pin());
        let (bytes, bucket) = (entry.bytes(), self.bucket(key));
        if bytes > self.max_bytes / 4 {
            return;
        }
        let slot = (self.find(key, guard).map(|(slot, _)| slot))
            .or_else(|| bucket.iter().find(|slot| slot.load(Relaxed).is_null()))
            .unwrap_or_else(|| &bucket[self.hand.fetch_add(1, Relaxed) % BUCKET_SLOTS]);
        let tagged = Box::into_raw(entry).map_addr(|address| address | key as usize & TAG_MASK);
        self.replace(slot, (tagged, bytes), guard);
        for _ in (0..self.slots.len()).take_while(|_| self.used_bytes() > self.max_bytes) {
            let slot = &self.slots[self.hand.fetch_add(1, Relaxed) % self.slots.len()];
            if !slot.load(Relaxed).is_null() {
                self.replace(slot, (ptr::null_mut(), 0), guard);
            }
        }
    }

    pub fn remove(&self, key: u64) {
        let guard = &epoch::pin();
        if let Some((slot, _)) = self.find(key, guard) {
            self.replace(slot, (ptr::null_mut(), 0), guard);
        }
    }

    fn replace(&self, slot: &Slot<T>, (new, new_bytes): (*mut Aligned<T>, usize), guard: &Guard) {
        let old = untagged(slot.swap(new, AcqRel));
        // SAFETY: this thread has unlinked the entry, so nobody else frees it.
        let old_bytes = unsafe { old.as_ref() }.map_or(0, Aligned::bytes);
        if old_bytes != new_bytes {
            self.used_bytes.fetch_add(new_bytes.wrapping_sub(old_bytes), Relaxed);
        }
        if !old.is_null() {
            // SAFETY: it came from a `Box`, is `Send`, and is freed once no reader can have it.
            unsafe { guard.defer_unchecked(move || drop(Box::from_raw(old))) };
        }
        if old_bytes >= LARGE_BYTES {
            guard.flush();
        }
    }
}

impl<T: Entry> Drop for Table<T> {
    fn drop(&mut self) {
        // A look at every slot would touch all of their memory.
        if self.used_bytes() == 0 {
            return;
        }
        for entry in self.slots.iter_mut().map(|slot| untagged(*slot.get_mut())) {
            // SAFETY: readers borrow the table, so none is left, and the entry came from a `Box`.
            drop((!entry.is_null()).then(|| unsafe { Box::from_raw(entry) }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Sample(u64, Vec<u64>);

    impl Entry for Sample {
        const USUAL_BYTES: usize = 100;

        fn key(&self) -> u64 {
            self.0
        }

        fn heap_bytes(&self) -> usize {
            8 * self.1.len()
        }
    }

    fn key(number: u64) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes())
    }

    #[test]
    fn it_keeps_what_fits_and_replaces_by_key() {
        let table = Table::new(1 << 20);
        for version in 0..3 {
            (0..1000).for_each(|number| table.insert(Sample(key(number), vec![version; 2])));
        }
        table.remove(key(0));
        let get = |number| table.get(key(number), |entry| Some(entry.1[0]));
        assert!(get(0).is_none() && (1..1000).all(|number| get(number) == Some(2)));
        assert_eq!(table.used_bytes(), 999 * (32 + 16));
    }

    #[test]
    fn threads_that_race_see_whole_entries_and_leave_it_within_its_budget() {
        let table = &Table::new(64 << 10);
        std::thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || {
                    for round in 0..20_000 {
                        let own = key(key(round + thread) % 3000);
                        table.insert(Sample(own, vec![own; (round % 40) as usize]));
                        let whole = |it: &Sample| Some(it.1.iter().all(|&word| word == it.0));
                        assert_ne!(table.get(key(round % 3000), whole), Some(false));
                    }
                });
            }
        });
        let bytes_of = |it: &Sample| Some(32 + it.heap_bytes().next_multiple_of(16));
        let found: usize = (0..3000).filter_map(|number| table.get(key(number), bytes_of)).sum();
        assert!(found > 32 << 10 && found <= table.used_bytes(), "{found}");
        assert!(table.used_bytes() + 8 * table.slots.len() <= 64 << 10);
    }
}
