//! The nodes of the map's trie, and who frees them.

use std::marker::PhantomData;
use std::ptr::null_mut;

use crossbeam_epoch::{self as epoch, Guard};

use super::atomic::AtomicPtr;
use super::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use super::limbo::retire;

// A bucket and a branch are each the size of a cache line. Loom follows every atomic, so it gets few.
pub(super) const BUCKET_ENTRIES: usize = if cfg!(crossbeam_loom) { 2 } else { 6 };
pub(super) const BRANCH_BITS: u32 = if cfg!(crossbeam_loom) { 1 } else { 3 };
/// In a link's address.
const IS_BRANCH: usize = 1;

/// A box that the map owns.
pub(super) type Entry<K, V> = *mut (K, V);

/// One that a bucket lists.
pub(super) struct Listed<'g, K, V> {
    pub tag: u16,
    pub entry: Entry<K, V>,
    pub content: &'g (K, V),
}

/// Each entry has some bits of its key's hash.
pub(super) struct Bucket<K, V> {
    len: u16,
    tags: [u16; BUCKET_ENTRIES],
    entries: [Entry<K, V>; BUCKET_ENTRIES],
}

impl<K, V> Bucket<K, V> {
    pub fn of(listed: impl Iterator<Item = (u16, Entry<K, V>)>) -> Option<Box<Self>> {
        let mut listed = listed.peekable();
        listed.peek()?;
        let mut bucket = Box::new(Self { len: 0, tags: [0; _], entries: [null_mut(); _] });
        for (at, entry) in listed.enumerate() {
            (bucket.tags[at], bucket.entries[at]) = entry;
            bucket.len += 1;
        }
        Some(bucket)
    }
}

pub(super) type Branch<K, V> = [Link<K, V>; 1 << BRANCH_BITS];

/// Null, a boxed bucket, or a boxed branch with [`IS_BRANCH`]. One to a branch never changes again.
pub(super) struct Link<K, V>(AtomicPtr<Bucket<K, V>>);

/// The bucket that a link has had, or null. It and its entries last as long as the guard.
pub(super) struct Seen<'g, K, V>(*mut Bucket<K, V>, PhantomData<&'g (K, V)>);

impl<'g, K, V> Seen<'g, K, V> {
    pub fn raw(&self) -> impl Iterator<Item = (u16, Entry<K, V>)> + use<'g, K, V> {
        // SAFETY: a replaced bucket is freed only after every guard of its time is gone.
        let bucket: Option<&'g _> = unsafe { self.0.as_ref() };
        let len = bucket.map_or(0, |bucket| usize::from(bucket.len));
        (0..len).filter_map(move |at| bucket.map(|bucket| (bucket.tags[at], bucket.entries[at])))
    }

    pub fn listed(&self) -> impl Iterator<Item = Listed<'g, K, V>> + use<'g, K, V> {
        // SAFETY: so is an entry, which is retired no earlier than any bucket that lists it is unlinked.
        self.raw().map(|(tag, entry)| Listed { tag, entry, content: unsafe { &*entry } })
    }
}

impl<K, V> Link<K, V> {
    pub fn to(bucket: Option<Box<Bucket<K, V>>>) -> Self {
        Self(AtomicPtr::new(bucket.map_or(null_mut(), Box::into_raw)))
    }

    pub fn to_branch(branch: Branch<K, V>) -> Self {
        Self(AtomicPtr::new(Box::into_raw(Box::new(branch)).map_addr(|at| at + IS_BRANCH).cast()))
    }

    pub fn follow<'l: 'g, 'g>(&'l self, _: &'g Guard) -> Result<&'l Branch<K, V>, Seen<'g, K, V>> {
        let target = self.0.load(Acquire);
        match target.addr() & IS_BRANCH {
            0 => Err(Seen(target, PhantomData)),
            // SAFETY: a branch stays as long as the link to it.
            _ => Ok(unsafe { &*target.map_addr(|at| at - IS_BRANCH).cast() }),
        }
    }

    /// Takes over the target of `next`, unless it has another bucket than `seen` by now.
    pub fn replace(&self, seen: &Seen<'_, K, V>, next: Self, guard: &Guard) -> bool {
        let swapped = self.0.compare_exchange(seen.0, next.0.load(Relaxed), AcqRel, Relaxed);
        if swapped.is_ok() {
            next.0.store(null_mut(), Relaxed);
            if !seen.0.is_null() {
                // SAFETY: this thread has unlinked that box, which owns no entry.
                unsafe { retire(guard, seen.0.cast(), free::<Bucket<K, V>>) };
            }
        }
        swapped.is_ok()
    }

    /// The epoch is pinned for one bucket at a time, so that a long walk holds up no freeing.
    pub fn walk(&self, visit: &mut impl FnMut(Listed<'_, K, V>)) {
        if self.0.load(Acquire).is_null() {
            return;
        }
        let guard = epoch::pin();
        let branch = match self.follow(&guard) {
            Ok(branch) => branch,
            Err(seen) => return seen.listed().for_each(visit),
        };
        drop(guard);
        branch.iter().for_each(|link| link.walk(visit));
    }
}

impl<K, V> Drop for Link<K, V> {
    /// Frees buckets and branches, but no entry.
    fn drop(&mut self) {
        let target = self.0.load(Acquire);
        if target.addr() & IS_BRANCH != 0 {
            // SAFETY: the link owns this box, and nobody borrows the link.
            unsafe { free::<Branch<K, V>>(target.map_addr(|at| at - IS_BRANCH).cast()) };
        } else if !target.is_null() {
            // SAFETY: the same.
            unsafe { free::<Bucket<K, V>>(target.cast()) };
        }
    }
}

/// # Safety
///
/// `pointer` must be a `Box<T>` that nobody else has.
pub(super) unsafe fn free<T>(pointer: *mut ()) {
    // SAFETY: the caller owns the box.
    drop(unsafe { Box::from_raw(pointer.cast::<T>()) });
}
