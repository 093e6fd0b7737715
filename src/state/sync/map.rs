//! A lock-free hash map: a trie with small immutable buckets at its ends.
//!
//! Each change is one compare-and-swap of the link to a bucket, and a full bucket becomes a branch. So
//! nothing is ever resized, and a removal leaves no mark. With open addressing, as in papaya, one key
//! that comes and goes fills its run with tombstones, and has the whole table copied over and over.
//!
//! Branches stay until the map is dropped. Their count follows the most entries that it has had, and
//! rises ever more slowly as new keys come and go.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use crossbeam_epoch::{self as epoch, Guard};

use super::atomic::AtomicUsize;
use super::atomic::Ordering::Relaxed;
use super::limbo::retire;
use super::link::{BRANCH_BITS, BUCKET_ENTRIES, Bucket, Link, Listed, Seen, free};

const ROOTS: usize = if cfg!(crossbeam_loom) { 1 } else { 256 };
/// Enough that cores seldom want the same line.
const BUSY_ROOTS: usize = if cfg!(crossbeam_loom) { 1 } else { 4096 };

#[cfg(not(crossbeam_loom))]
type Hashers = (foldhash::quality::RandomState, std::hash::RandomState);
/// Loom must find the same paths in each run.
#[cfg(crossbeam_loom)]
type Hashers = (foldhash::quality::FixedState, foldhash::fast::FixedState);

/// Where a key belongs.
struct Place<'g, K, V> {
    link: &'g Link<K, V>,
    seen: Seen<'g, K, V>,
    /// The count of branches above it.
    depth: u32,
    tag: u16,
    found: Option<Listed<'g, K, V>>,
}

pub(crate) struct Map<K, V> {
    roots: Box<[Link<K, V>]>,
    /// A fast one picks the root. The way from there is SipHash's, so nobody can choose keys that
    /// make the trie deep.
    hashers: Hashers,
    /// `None` for a busy one. For a moment it may be below zero.
    count: Option<AtomicUsize>,
}

// SAFETY: the map owns its entries, which any thread may borrow or drop.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Map<K, V> {}
// SAFETY: the same.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Map<K, V> {}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self::with_roots(ROOTS, Some(AtomicUsize::new(0)))
    }
}

impl<K, V> Map<K, V> {
    /// For small entries that come and go with requests. They are freed in larger batches, and cores
    /// share no count of them.
    pub fn busy() -> Self {
        Self::with_roots(BUSY_ROOTS, None)
    }

    fn with_roots(roots: usize, count: Option<AtomicUsize>) -> Self {
        let roots = (0..roots).map(|_| Link::to(None)).collect();
        Self { roots, hashers: Hashers::default(), count }
    }

    /// Visits all that stay throughout, and no key twice.
    pub fn for_each(&self, mut visit: impl FnMut(&V)) {
        self.roots.iter().for_each(|link| link.walk(&mut |it| visit(&it.content.1)));
    }

    /// Has what this thread has removed freed soon, and not once a batch is full. For large entries.
    pub fn hasten_freeing(&self) {
        epoch::pin().flush();
    }

    /// A busy one has to be walked.
    pub fn len(&self) -> usize {
        if let Some(count) = &self.count {
            return count.load(Relaxed).cast_signed().max(0).cast_unsigned();
        }
        let mut len = 0;
        self.for_each(|_| len += 1);
        len
    }

    pub fn values(&self) -> Vec<V>
    where
        V: Clone,
    {
        let mut values = Vec::new();
        self.for_each(|value| values.push(value.clone()));
        values
    }
}

fn step(path: u64, depth: u32) -> usize {
    path.rotate_right(depth * BRANCH_BITS) as usize % (1 << BRANCH_BITS)
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Map<K, V> {
    #[inline]
    fn find<'g, Q>(&'g self, key: &Q, guard: &'g Guard) -> Place<'g, K, V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.hashers.0.hash_one(key);
        let (tag, mut path, mut depth) = ((hash >> 48) as u16, None, 0);
        let mut link = &self.roots[hash as usize & (self.roots.len() - 1)];
        let seen = loop {
            let branch = match link.follow(guard) {
                Ok(branch) => branch,
                Err(seen) => break seen,
            };
            link = &branch[step(*path.get_or_insert_with(|| self.hashers.1.hash_one(key)), depth)];
            depth += 1;
        };
        let found = seen.listed().find(|it| it.tag == tag && it.content.0.borrow() == key);
        Place { link, seen, depth, tag, found }
    }

    pub fn with<Q, R>(&self, key: &Q, read: impl FnOnce(&K, &V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.find(key, &epoch::pin())
            .found
            .map(|Listed { content: (key, value), .. }| read(key, value))
    }

    /// False, with no change, if the key is taken.
    pub fn insert_new(&self, key: K, value: V) -> bool {
        let (entry, guard) = (Box::into_raw(Box::new((key, value))), epoch::pin());
        loop {
            // SAFETY: the box is this thread's until a swap succeeds.
            let place = self.find(unsafe { &(*entry).0 }, &guard);
            if place.found.is_some() {
                // SAFETY: the same.
                unsafe { free::<(K, V)>(entry.cast()) };
                return false;
            }
            if place.seen.raw().count() == BUCKET_ENTRIES {
                place.link.replace(&place.seen, self.split(&place), &guard);
                continue;
            }
            let grown = Bucket::of(place.seen.raw().chain([(place.tag, entry)]));
            if place.link.replace(&place.seen, Link::to(grown), &guard) {
                self.count.as_ref().map(|count| count.fetch_add(1, Relaxed));
                return true;
            }
        }
    }

    /// A link to a new branch, with the entries that are at `place`.
    #[cold]
    fn split(&self, place: &Place<'_, K, V>) -> Link<K, V> {
        let way = |(key, _): &(K, V)| step(self.hashers.1.hash_one(key), place.depth);
        let ways: Vec<_> =
            place.seen.listed().map(|it| (way(it.content), (it.tag, it.entry))).collect();
        Link::to_branch(std::array::from_fn(|at| {
            Link::to(Bucket::of(ways.iter().filter(|(way, _)| *way == at).map(|(_, it)| *it)))
        }))
    }

    /// Whether this call removed the entry.
    pub fn remove_if<Q>(&self, key: &Q, condition: impl Fn(&V) -> bool) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let guard = epoch::pin();
        let entry = loop {
            let Place { link, seen, found, .. } = self.find(key, &guard);
            let Some(Listed { entry, .. }) = found.filter(|it| condition(&it.content.1)) else {
                return false;
            };
            let others = Bucket::of(seen.raw().filter(|(_, other)| *other != entry));
            if link.replace(&seen, Link::to(others), &guard) {
                break entry.cast();
            }
        };
        match self.count.as_ref().map(|count| count.fetch_sub(1, Relaxed)) {
            // SAFETY: this thread has unlinked the entry, which may be dropped on any thread.
            None => unsafe { retire(&guard, entry, free::<(K, V)>) },
            // SAFETY: the same.
            Some(_) => unsafe { guard.defer_unchecked(move || free::<(K, V)>(entry)) },
        }
        true
    }
}

impl<K, V> Drop for Map<K, V> {
    fn drop(&mut self) {
        let mut entries = Vec::new();
        self.roots.iter().for_each(|link| link.walk(&mut |it| entries.push(it.entry)));
        // SAFETY: the map lists each of its entries once, and nobody borrows it any more.
        entries.into_iter().for_each(|entry| unsafe { free::<(K, V)>(entry.cast()) });
    }
}

#[cfg(all(test, not(crossbeam_loom)))]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use proptest::prelude::*;

    use super::*;

    /// All keys share its root, so a few of them make branches.
    fn narrow<V>() -> Map<u32, V> {
        Map::with_roots(1, Some(AtomicUsize::new(0)))
    }

    fn branches<V>(links: &[Link<u32, V>]) -> usize {
        let below = |link: &Link<_, _>| link.follow(&epoch::pin()).map_or(0, |it| 1 + branches(it));
        links.iter().map(below).sum()
    }

    proptest! {
        #[test]
        fn it_does_what_a_plain_map_does(
            steps in prop::collection::vec((0..300u32, 0..4u8, any::<bool>()), 0..1500),
        ) {
            let (map, mut plain) = (narrow(), BTreeMap::new());
            for (key, value, inserts) in steps {
                let held = plain.get(&key).copied();
                prop_assert_eq!(map.with(&key, |_, (_, value)| *value), held);
                if inserts {
                    prop_assert_eq!(map.insert_new(key, (key, value)), held.is_none());
                    plain.entry(key).or_insert(value);
                } else {
                    let goes = held == Some(value) && plain.remove(&key).is_some();
                    prop_assert_eq!(map.remove_if(&key, |(_, held)| *held == value), goes);
                }
            }
            let mut values = map.values();
            values.sort();
            prop_assert_eq!((map.len(), values), (plain.len(), Vec::from_iter(plain)));
        }
    }

    #[test]
    fn a_key_that_comes_and_goes_leaves_nothing_behind() {
        let map = narrow();
        (0..=10_000).for_each(|key| assert!(map.insert_new(key, ())));
        let before = branches(&map.roots);
        assert!((100..2000).contains(&before));
        (0..10_000).for_each(|_| assert!(map.remove_if(&7, |()| true) && map.insert_new(7, ())));
        assert_eq!((branches(&map.roots), map.len()), (before, 10_001));
    }

    #[test]
    fn each_value_is_dropped_once_whether_refused_removed_or_left() {
        for map in [narrow(), Map::with_roots(1, None)] {
            let value = Arc::new(());
            (0..200)
                .for_each(|key| assert_eq!(map.insert_new(key % 100, value.clone()), key < 100));
            (0..50).for_each(|key| assert!(map.remove_if(&key, |_| true)));
            drop(map);
            let other = Map::busy();
            let churn = |_| {
                epoch::pin().flush();
                assert!(other.insert_new(0, ()) && other.remove_if(&0, |()| true));
                Arc::strong_count(&value) == 1
            };
            assert!((0..100_000_000).any(churn));
        }
    }

    #[test]
    fn a_walk_sees_each_lasting_entry_once_while_others_split_its_buckets() {
        let map = &narrow();
        (0..500).for_each(|key| assert!(map.insert_new(key, key)));
        let come_and_go = |keys: std::ops::Range<u32>| {
            keys.clone().for_each(|key| assert!(map.insert_new(key, key)));
            keys.for_each(|key| assert!(map.remove_if(&key, |value| *value == key)));
        };
        std::thread::scope(|scope| {
            let others =
                [500..20_000, 20_000..40_000].map(|keys| scope.spawn(move || come_and_go(keys)));
            loop {
                let mut lasting = map.values();
                lasting.retain(|key| *key < 500);
                lasting.sort();
                assert_eq!(lasting, Vec::from_iter(0..500));
                if others.iter().all(|thread| thread.is_finished()) {
                    break;
                }
            }
        });
        assert_eq!(map.len(), 500);
    }
}
