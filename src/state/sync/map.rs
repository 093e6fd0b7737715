//! A concurrent hash map. Reads never wait; a write may wait for another thread's share of a
//! resize.

use std::borrow::Borrow;
use std::cell::Cell;
use std::hash::Hash;

use foldhash::quality::RandomState;
use papaya::Guard;

/// A prime, so that no pattern of requests keeps it off one map.
const INSERTS_PER_FLUSH: u32 = 4093;

pub(crate) struct Map<K, V>(papaya::HashMap<K, V, RandomState>);

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self(papaya::HashMap::default())
    }
}

impl<K: Hash + Eq, V> Map<K, V> {
    /// For one whose entries come and go with requests. Each batch of removed entries that is freed
    /// interrupts every core (`membarrier`), and a small table soon fills up with their tombstones.
    pub fn busy() -> Self {
        const BATCH: usize = 1024;
        const CAPACITY: usize = 4096;
        let builder = papaya::HashMap::builder().hasher(RandomState::default()).capacity(CAPACITY);
        Self(builder.collector(seize::Collector::new().batch_size(BATCH)).build())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn with<Q, R>(&self, key: &Q, read: impl FnOnce(&K, &V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.0.pin().get_key_value(key).map(|(key, value)| read(key, value))
    }

    /// False, with no change, if the key is taken.
    pub fn insert_new(&self, key: K, value: V) -> bool {
        thread_local!(static INSERTS: Cell<u32> = const { Cell::new(0) });
        let guard = self.0.guard();
        let is_new = self.0.try_insert(key, value, &guard).is_ok();
        // A table that is outgrown waits in a batch, which fills only by removals.
        if INSERTS.replace(INSERTS.get().wrapping_add(1)).is_multiple_of(INSERTS_PER_FLUSH) {
            guard.flush();
        }
        is_new
    }

    /// Whether this call removed the entry.
    pub fn remove_if<Q>(&self, key: &Q, condition: impl Fn(&V) -> bool) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        matches!(self.0.pin().remove_if(key, |_, value| condition(value)), Ok(Some(_)))
    }

    pub fn for_each(&self, visit: impl FnMut(&V)) {
        self.0.pin().values().for_each(visit);
    }

    pub fn values(&self) -> Vec<V>
    where
        V: Clone,
    {
        self.0.pin().values().cloned().collect()
    }
}
