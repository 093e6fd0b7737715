//! The open objects of all local back ends, within one budget of descriptors.
//!
//! The slots own the nodes. The map that readers use holds only weak references, so its deferred
//! reclamation keeps no descriptor open. A node leaves its slot only while nobody uses it. Thus an
//! object has one node at a time, and a core never closes one, which could mean freeing a file.

use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use slab::Slab;

use super::locks::{lock, lock_if};
use super::node::{Node, Permit};
use crate::backend::{Error, ObjectId, Result};

const MAX_DESCRIPTORS: u64 = 16_384;
const SWEEP_PERIOD: Duration = Duration::from_secs(1);
/// An unused node is closed at this sweep.
const IDLE_SWEEPS: u8 = 3;
/// How often a call tries to make room before it gives up.
const EVICTION_ATTEMPTS: usize = 16;

/// A back end's number, and an id that it issued.
type Key = (u64, ObjectId);

/// One back end's share of a pool.
pub(super) struct Cache {
    pool: Arc<Pool>,
    owner: u64,
}

impl Cache {
    pub fn new(pool: Arc<Pool>) -> Self {
        static NEXT_OWNER: AtomicU64 = AtomicU64::new(0);
        Self { pool, owner: NEXT_OWNER.fetch_add(1, Ordering::Relaxed) }
    }

    pub fn get(&self, id: &ObjectId) -> Option<Arc<Node>> {
        let node = self.pool.0.by_key.pin().get(&(self.owner, *id))?.0.upgrade()?;
        node.since_use.reset();
        Some(node)
    }

    /// Leave for one more descriptor, for which others may be closed.
    pub fn permit(&self, may_block: bool) -> Result<Permit> {
        let shared = &self.pool.0;
        for _ in 0..EVICTION_ATTEMPTS {
            match Permit::take(&shared.free) {
                Some(permit) => return Ok(permit),
                None if may_block => shared.make_room(),
                None => return Err(Error::WouldBlock),
            }
        }
        Err(Error::Busy)
    }

    /// Leave to keep one more file open for as long as it is watched.
    pub fn watch_permit(&self) -> Result<Permit> {
        Permit::take(&self.pool.0.free_watches).ok_or(Error::Busy)
    }

    /// Returns the object's node: this one, unless another thread was first.
    pub fn insert(&self, node: Node, may_block: bool) -> Result<Arc<Node>> {
        let shared = &self.pool.0;
        let node = Arc::new(node);
        let mut slots = lock_if(&shared.slots, may_block)?;
        if let Some(first) = self.get(&node.id) {
            return Ok(first);
        }
        if slots.nodes.is_empty() {
            shared.wake_sweeper.notify_one();
        }
        let slot = slots.nodes.insert((self.owner, node.clone()));
        shared.by_key.pin().insert((self.owner, node.id), (Arc::downgrade(&node), slot));
        Ok(node)
    }

    /// A file stays open until its data is synced, so these are all that have any that is not.
    pub fn unsynced(&self) -> Vec<Arc<Node>> {
        let slots = lock(&self.pool.0.slots);
        let unsynced = slots.select(|owner, node| owner == self.owner && node.needs_sync());
        unsynced.into_iter().map(|slot| slots.nodes[slot].1.clone()).collect()
    }

    /// Closes a removed object: at once, or at the next sweep if it is in use.
    pub fn discard(&self, id: &ObjectId) {
        let shared = &self.pool.0;
        let mut slots = lock(&shared.slots);
        let slot = shared.by_key.pin().get(&(self.owner, *id)).map(|entry| entry.1);
        let closed = slot.and_then(|slot| {
            slots.nodes[slot].1.mark_gone();
            shared.take(&mut slots, slot)
        });
        drop(slots);
        drop(closed);
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        let shared = &self.pool.0;
        let mut slots = lock(&shared.slots);
        let own = slots.select(|owner, _| owner == self.owner);
        let closed: Vec<_> =
            own.into_iter().filter_map(|slot| shared.take(&mut slots, slot)).collect();
        drop(slots);
        drop(closed);
    }
}

/// A budget of descriptors, and the thread that closes idle ones.
pub(super) struct Pool(Arc<Shared>);

impl Pool {
    /// The pool of this process.
    pub fn common() -> io::Result<Arc<Self>> {
        static COMMON: Mutex<Weak<Pool>> = Mutex::new(Weak::new());
        let mut common = lock(&COMMON);
        if let Some(pool) = common.upgrade() {
            return Ok(pool);
        }
        let quarter = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4;
        let pool = Self::new(quarter.min(MAX_DESCRIPTORS) as usize)?;
        *common = Arc::downgrade(&pool);
        Ok(pool)
    }

    pub fn new(max_descriptors: usize) -> io::Result<Arc<Self>> {
        let shared = Arc::new(Shared {
            by_key: papaya::HashMap::default(),
            slots: Mutex::default(),
            wake_sweeper: Condvar::new(),
            free: Arc::new(AtomicUsize::new(max_descriptors)),
            free_watches: Arc::new(AtomicUsize::new(max_descriptors / 2)),
            eviction_batch: (max_descriptors / 16).clamp(1, 64),
        });
        let sweeper = shared.clone();
        std::thread::Builder::new().name("local-sweeper".into()).spawn(move || {
            while sweeper.await_sweep() {
                sweeper.sweep();
            }
        })?;
        Ok(Arc::new(Self(shared)))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        lock(&self.0.slots).stopped = true;
        self.0.wake_sweeper.notify_one();
    }
}

struct Shared {
    /// Each node and its slot. Changed only under the lock of `slots`.
    by_key: papaya::HashMap<Key, (Weak<Node>, usize), foldhash::fast::RandomState>,
    slots: Mutex<Slots>,
    wake_sweeper: Condvar,
    free: Arc<AtomicUsize>,
    /// Watched files cannot be closed, so they get only half of the budget.
    free_watches: Arc<AtomicUsize>,
    /// Closing several at once leaves room for the cores, which close none.
    eviction_batch: usize,
}

#[derive(Default)]
struct Slots {
    nodes: Slab<(u64, Arc<Node>)>,
    /// Where the search for a node to evict goes on.
    hand: usize,
    stopped: bool,
}

impl Slots {
    fn select(&self, mut wanted: impl FnMut(u64, &Node) -> bool) -> Vec<usize> {
        let chosen = self.nodes.iter().filter(|(_, (owner, node))| wanted(*owner, node));
        chosen.map(|(slot, _)| slot).collect()
    }
}

impl Shared {
    /// Takes a node out unless it is in use. The caller drops it after releasing the lock.
    fn take(&self, slots: &mut Slots, slot: usize) -> Option<Node> {
        let (owner, node) = slots.nodes.remove(slot);
        match Arc::try_unwrap(node) {
            Ok(node) => {
                self.by_key.pin().remove(&(owner, node.id));
                if node.needs_sync() {
                    // A write slipped in after the caller looked. Its fate will not be known.
                    node.gate.count_loss();
                }
                Some(node)
            }
            Err(node) => {
                let again = slots.nodes.insert((owner, node));
                assert_eq!(again, slot, "a slab fills the slot that was freed last");
                None
            }
        }
    }

    /// Closes nodes that were not used of late, or failing that makes one fit for closing.
    fn make_room(&self) {
        let mut closed = Vec::new();
        let mut unsynced = None;
        let mut slots = lock(&self.slots);
        let capacity = slots.nodes.capacity();
        for _ in 0..2 * capacity {
            slots.hand = (slots.hand + 1) % capacity;
            let slot = slots.hand;
            let Some((_, node)) = slots.nodes.get(slot) else { continue };
            if node.is_watched() {
                continue;
            }
            if node.since_use.sweeps() == 0 {
                node.since_use.advance();
            } else if node.needs_sync() {
                unsynced.get_or_insert_with(|| node.clone());
            } else {
                closed.extend(self.take(&mut slots, slot));
                if closed.len() == self.eviction_batch {
                    break;
                }
            }
        }
        drop(slots);
        if closed.is_empty() {
            match unsynced {
                Some(node) => self.flush_and_close(node),
                None => std::thread::yield_now(),
            }
        }
    }

    fn flush_and_close(&self, node: Arc<Node>) {
        node.flush();
        let mut slots = lock(&self.slots);
        let same = slots.select(|_, other| std::ptr::eq(other, &*node) && !other.needs_sync());
        drop(node);
        let closed = same.first().and_then(|&slot| self.take(&mut slots, slot));
        drop(slots);
        drop(closed);
    }

    /// Sleeps until a period after there is something to sweep. False once the pool is gone.
    fn await_sweep(&self) -> bool {
        let slots = self
            .wake_sweeper
            .wait_while(lock(&self.slots), |slots| slots.nodes.is_empty() && !slots.stopped)
            .unwrap_or_else(PoisonError::into_inner);
        let (slots, _) = self
            .wake_sweeper
            .wait_timeout_while(slots, SWEEP_PERIOD, |slots| !slots.stopped)
            .unwrap_or_else(PoisonError::into_inner);
        !slots.stopped
    }

    fn sweep(&self) {
        let mut closed = Vec::new();
        let mut unsynced = Vec::new();
        let mut slots = lock(&self.slots);
        for slot in slots.select(|_, node| advance_and_check_due(node)) {
            let node = &slots.nodes[slot].1;
            if node.needs_sync() {
                unsynced.push(Arc::downgrade(node));
            } else {
                closed.extend(self.take(&mut slots, slot));
            }
        }
        drop(slots);
        drop(closed);
        for node in unsynced.iter().filter_map(Weak::upgrade) {
            self.flush_and_close(node);
        }
    }
}

fn advance_and_check_due(node: &Node) -> bool {
    node.since_use.advance();
    node.since_write.advance();
    // While a file is open for writing, no local program can run it.
    let due = node.is_open_for_writing() && node.since_write.sweeps() >= IDLE_SWEEPS;
    due || node.is_gone() || node.since_use.sweeps() >= IDLE_SWEEPS
}
