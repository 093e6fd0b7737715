//! What loom runs in place of the map in the table's races, which would otherwise have too many steps:
//! the same calls, each one atomic step, with values that outlive their removal.

use std::borrow::Borrow;

use loom::sync::{Arc, Mutex};

pub(crate) struct Map<K, V>(Mutex<Vec<Arc<(K, V)>>>);

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self(Mutex::new(Vec::new()))
    }
}

impl<K: Eq, V> Map<K, V> {
    pub fn busy() -> Self {
        Self::default()
    }

    pub fn hasten_freeing(&self) {}

    pub fn len(&self) -> usize {
        self.0.lock().unwrap().len()
    }

    pub fn with<Q, R>(&self, key: &Q, read: impl FnOnce(&K, &V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let entry = self.0.lock().unwrap().iter().find(|entry| entry.0.borrow() == key).cloned();
        entry.map(|entry| read(&entry.0, &entry.1))
    }

    pub fn insert_new(&self, key: K, value: V) -> bool {
        let mut entries = self.0.lock().unwrap();
        let vacant = entries.iter().all(|entry| entry.0 != key);
        if vacant {
            entries.push(Arc::new((key, value)));
        }
        vacant
    }

    pub fn remove_if<Q>(&self, key: &Q, condition: impl Fn(&V) -> bool) -> bool
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let mut entries = self.0.lock().unwrap();
        let found = entries.iter().position(|entry| entry.0.borrow() == key && condition(&entry.1));
        found.map(|position| entries.remove(position)).is_some()
    }

    pub fn for_each(&self, mut visit: impl FnMut(&V)) {
        let entries = self.0.lock().unwrap().clone();
        entries.iter().for_each(|entry| visit(&entry.1));
    }

    pub fn values(&self) -> Vec<V>
    where
        V: Clone,
    {
        self.0.lock().unwrap().iter().map(|entry| entry.1.clone()).collect()
    }
}
