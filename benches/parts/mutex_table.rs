//! The plain way to do what `Worker::use_file` does: maps behind sharded mutexes. It has no delegations,
//! budget or replies, and scans a file's opens and locks, so it is a lower bound for such a table.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use crossbeam_utils::CachePadded;
use foldhash::quality::RandomState;

const SHARDS: usize = 256;

type Shard<K, V> = HashMap<K, V, RandomState>;

struct Sharded<K, V>(Vec<CachePadded<Mutex<Shard<K, V>>>>, RandomState);

impl<K, V> Default for Sharded<K, V> {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| CachePadded::default()).collect(), RandomState::default())
    }
}

impl<K, V> Sharded<K, V> {
    fn of(&self, key: impl Hash) -> MutexGuard<'_, Shard<K, V>> {
        self.0[self.1.hash_one(key) as usize % SHARDS].lock().expect("no panic")
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Client {
    renewed: AtomicU64,
    /// Each with its count of stateids.
    owners: [Mutex<u64>; 2],
}

struct State {
    client: Arc<Client>,
    file: Arc<[u8]>,
}

#[derive(Default)]
struct File {
    /// Each stateid, with whether it denies others, or with its byte.
    opens: Vec<(u64, bool)>,
    locks: Vec<(u64, u64)>,
}

#[derive(Default)]
pub struct MutexTable {
    states: Sharded<u64, State>,
    files: Sharded<Arc<[u8]>, File>,
}

impl MutexTable {
    fn issue(
        &self,
        client: &Arc<Client>,
        (worker, kind): (u64, usize),
        file: &Arc<[u8]>,
        place: impl FnOnce(&mut File, u64),
    ) -> u64 {
        let mut owner = client.owners[kind].lock().expect("no panic");
        *owner += 1;
        let stateid = worker << 48 | *owner << 1 | kind as u64;
        self.states
            .of(stateid)
            .insert(stateid, State { client: client.clone(), file: file.clone() });
        place(self.files.of(&**file).entry(file.clone()).or_default(), stateid);
        stateid
    }

    fn check(&self, stateid: u64, file: &[u8]) {
        let state = &self.states.of(stateid)[&stateid];
        state.client.renewed.store(1, Relaxed);
        assert_eq!(*state.file, *file);
    }

    pub fn use_file(&self, client: &Arc<Client>, worker: u64, name: &[u8], reads: usize) {
        let file = name.into();
        let open = self.issue(client, (worker, 0), &file, |file, stateid| {
            assert!(file.opens.iter().all(|(_, denies)| !denies));
            file.opens.push((stateid, false));
        });
        self.check(open, name);
        let lock = self.issue(client, (worker, 1), &file, |file, stateid| {
            assert!(file.locks.iter().all(|(_, byte)| *byte != worker));
            file.locks.push((stateid, worker));
        });
        (0..reads).for_each(|_| self.check(lock, name));
        for (stateid, owner) in [(lock, &client.owners[1]), (open, &client.owners[0])] {
            self.check(stateid, name);
            let (_owner, mut files) = (owner.lock(), self.files.of(name));
            let held = files.get_mut(name).expect("it is open");
            held.locks.retain(|lock| lock.0 != stateid);
            held.opens.retain(|open| open.0 != stateid);
            if held.opens.is_empty() {
                files.remove(name);
            }
            self.states.of(stateid).remove(&stateid);
        }
    }
}
