//! The open objects of all local back ends, within one budget of descriptors.
//!
//! The slots own the nodes. The map that readers use holds only weak references, so its deferred
//! reclamation keeps no descriptor open. A node leaves its slot only while nobody uses it. Thus an
//! object has one node at a time, and a core never closes one, which could mean freeing a file.
//!
//! The node of a file that the server has open stays until its descriptors are needed for others.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use crossbeam_queue::SegQueue;
use rustix::process::{Resource, getrlimit};
use slab::Slab;

use super::identity::on_another_thread;
use super::locks::{lock, lock_if, write};
use super::node::{Node, Permit};
use super::opens::{FileKey, Opens};
use super::workers::Workers;
use crate::backend::{Error, ObjectId, Result};

const MAX_DESCRIPTORS: u64 = 16_384;
const SWEEP_PERIOD: Duration = Duration::from_millis(500);
const FRUITLESS_PAUSE: Duration = Duration::from_millis(50);
/// How often a call tries to make room before it gives up.
const EVICTION_ATTEMPTS: usize = 16;

/// A back end's number, and an id that it issued.
type Key = (u64, ObjectId);

fn file_key(owner: u64, id: &ObjectId, inode: u64) -> FileKey {
    (owner, inode, foldhash::quality::FixedState::default().hash_one(id))
}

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

    pub fn has(&self, id: &ObjectId) -> bool {
        self.pool.0.by_key.pin().contains_key(&(self.owner, *id))
    }

    /// Leave for one more descriptor, for which others may be closed.
    pub fn permit(&self, may_block: bool) -> Result<Permit> {
        let shared = &self.pool.0;
        if !may_block
            && shared.free.load(Ordering::Relaxed) < shared.eviction_batch
            && !shared.cores_need_room.swap(true, Ordering::Relaxed)
        {
            shared.wake_sweeper.notify_one();
        }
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
        let mut node = Arc::new(node);
        let mut slots = lock_if(&shared.slots, may_block)?;
        if let Some(first) = self.get(&node.id) {
            return Ok(first);
        }
        if !slots.evicted.is_empty()
            && let Some(opens) = slots.evicted.remove(&file_key(self.owner, &node.id, node.inode))
            && let Some(opens) = opens.upgrade()
        {
            Arc::get_mut(&mut node).expect("nobody else has the node yet").opens = opens;
        }
        if slots.nodes.is_empty() {
            shared.wake_sweeper.notify_one();
        }
        let slot = slots.nodes.insert((self.owner, node.clone()));
        shared.by_key.pin().insert((self.owner, node.id), (Arc::downgrade(&node), slot));
        Ok(node)
    }

    /// Whether the server has the file open, be it with or without a node.
    pub fn is_open(&self, id: &ObjectId, inode: u64) -> bool {
        let slots = lock(&self.pool.0.slots);
        if let Some(slot) = self.pool.0.slot_of(&(self.owner, *id)) {
            return slots.nodes[slot].1.opens.any();
        }
        slots.evicted.get(&file_key(self.owner, id, inode)).is_some_and(|it| it.strong_count() > 0)
    }

    /// A file stays open until its data is synced, so these are all that have any that is not.
    pub fn unsynced(&self) -> Vec<Arc<Node>> {
        let slots = lock(&self.pool.0.slots);
        let unsynced = slots.select(|owner, node| owner == self.owner && node.needs_sync());
        unsynced.into_iter().map(|slot| slots.nodes[slot].1.clone()).collect()
    }

    /// Closes a removed object: at once, or at a later sweep if it is in use or open.
    pub fn discard(&self, id: &ObjectId) {
        let shared = &self.pool.0;
        let mut slots = lock(&shared.slots);
        let closed = shared.slot_of(&(self.owner, *id)).and_then(|slot| {
            let node = &slots.nodes[slot].1;
            node.mark_gone();
            node.is_stale().then(|| shared.take(&mut slots, slot))?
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
        slots.evicted.retain(|key, _| key.0 != self.owner);
        drop(slots);
        if closed.iter().any(|node| node.caller_files.count() > 0) {
            on_another_thread(|| drop(closed));
        }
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
            eviction_batch: (max_descriptors / 16).clamp(1, 256),
            cores_need_room: AtomicBool::new(false),
            max_spared: Spared {
                open_descriptors: max_descriptors / 2,
                removed_files: max_descriptors / 4,
            },
            ended_opens: Arc::default(),
            closers: Workers::default(),
            syncers: Workers::default(),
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
    /// Has the sweeper close such a batch before the cores run out.
    cores_need_room: AtomicBool,
    max_spared: Spared,
    /// The entries of `Slots::evicted` that may have ended.
    ended_opens: Arc<SegQueue<FileKey>>,
    closers: Workers,
    /// Close the files that must wait for a sync, so that those do not hold back the others.
    syncers: Workers,
}

/// What one round of the search for a node to evict passes over because it is open.
#[derive(Default)]
struct Spared {
    open_descriptors: usize,
    /// Evicting one of these loses it.
    removed_files: usize,
}

#[derive(Default)]
struct Slots {
    nodes: Slab<(u64, Arc<Node>)>,
    /// Where the search for a node to evict goes on.
    hand: usize,
    /// What has been spared since `hand` was last at the start.
    spared: Spared,
    /// The opens of files that have no node. The server bounds their number.
    evicted: BTreeMap<FileKey, Weak<Opens>>,
    stopped: bool,
}

impl Slots {
    /// Moves the hand on, and returns its slot if the node there may be evicted.
    fn next_candidate(&mut self, max: &Spared, spares_open: bool) -> Option<usize> {
        self.hand = (self.hand + 1) % self.nodes.capacity();
        if self.hand == 0 {
            self.spared = Spared::default();
        }
        let (_, node) = self.nodes.get(self.hand)?;
        let is_spared = if !node.opens.any() {
            false
        } else if node.is_gone() {
            self.spared.removed_files += 1;
            self.spared.removed_files <= max.removed_files
        } else {
            self.spared.open_descriptors += node.descriptors();
            spares_open && self.spared.open_descriptors <= max.open_descriptors
        };
        (!is_spared && !node.is_watched()).then_some(self.hand)
    }

    fn select(&self, mut wanted: impl FnMut(u64, &Node) -> bool) -> Vec<usize> {
        let chosen = self.nodes.iter().filter(|(_, (owner, node))| wanted(*owner, node));
        chosen.map(|(slot, _)| slot).collect()
    }
}

impl Shared {
    /// The answer holds while `slots` is locked.
    fn slot_of(&self, key: &Key) -> Option<usize> {
        self.by_key.pin().get(key).map(|entry| entry.1)
    }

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
                if node.opens.any() && !node.is_gone() {
                    let key = file_key(owner, &node.id, node.inode);
                    node.opens.report_end(key, &self.ended_opens);
                    slots.evicted.insert(key, Arc::downgrade(&node.opens));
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

    fn make_room(&self) {
        // The sweeper may have missed its call.
        self.cores_need_room.store(false, Ordering::Relaxed);
        if !(self.evict_quick() || self.evict(true) || self.evict(false) || self.shrink_removed()) {
            std::thread::yield_now();
        }
    }

    /// Closes only nodes that nobody has open and that need nothing of their storage, which may be
    /// another export's and hang. False if there is none.
    fn evict_quick(&self) -> bool {
        let (mut closed, mut slots) = (Vec::new(), lock(&self.slots));
        for _ in 0..2 * slots.nodes.capacity() {
            let Some(slot) = slots.next_candidate(&self.max_spared, true) else { continue };
            let (_, node) = &slots.nodes[slot];
            if node.opens.any() || is_slow_to_close(node) {
                continue;
            } else if node.since_use.sweeps() == 0 {
                node.since_use.advance();
            } else {
                closed.extend(self.take(&mut slots, slot));
                if closed.len() == self.eviction_batch {
                    break;
                }
            }
        }
        drop(slots);
        !closed.is_empty()
    }

    /// Closes nodes that were not used of late, or failing that syncs one and closes it. False if
    /// there is neither.
    fn evict(&self, spares_open: bool) -> bool {
        let mut closed = Vec::new();
        let mut unsynced = None;
        let mut slots = lock(&self.slots);
        for _ in 0..2 * slots.nodes.capacity() {
            let Some(slot) = slots.next_candidate(&self.max_spared, spares_open) else { continue };
            let (owner, node) = &slots.nodes[slot];
            if node.since_use.sweeps() == 0 {
                node.since_use.advance();
            } else if node.needs_sync() {
                unsynced.get_or_insert_with(|| (*owner, node.clone()));
            } else {
                closed.extend(self.take(&mut slots, slot));
                if closed.len() == self.eviction_batch {
                    break;
                }
            }
        }
        drop(slots);
        for node in closed.iter().filter(|node| node.is_gone() && !node.is_stale()) {
            tracing::warn!(
                inode = node.inode,
                "a removed file that a client has open is lost for lack of descriptors; raise \
                 RLIMIT_NOFILE"
            );
        }
        match unsynced.filter(|_| closed.is_empty()) {
            Some((owner, node)) => {
                self.flush_and_close(owner, node, |node| !node.is_gone() || node.is_stale());
                true
            }
            None => !closed.is_empty(),
        }
    }

    /// Leaves a removed file that is still open with only the descriptor that keeps it alive.
    fn shrink_removed(&self) -> bool {
        let slots = lock(&self.slots);
        let can_shrink =
            |node: &Node| node.is_gone() && !node.is_watched() && node.descriptors() > 1;
        let found = slots.nodes.iter().map(|(_, (_, node))| node).find(|node| can_shrink(node));
        let Some(node) = found.cloned() else { return false };
        drop(slots);
        node.close_extras(&mut write(&node.io));
        true
    }

    /// Syncs a node, and closes it if `may_close` then holds.
    fn flush_and_close(&self, owner: u64, node: Arc<Node>, may_close: fn(&Node) -> bool) {
        node.flush();
        let mut slots = lock(&self.slots);
        let slot =
            self.slot_of(&(owner, node.id)).filter(|_| may_close(&node) && !node.needs_sync());
        drop(node);
        let closed = slot.and_then(|slot| self.take(&mut slots, slot));
        drop(slots);
        drop(closed);
    }

    /// Sleeps until a period after there is something to sweep, and makes room for the cores meanwhile.
    /// False once the pool is gone.
    fn await_sweep(&self) -> bool {
        let slots = self
            .wake_sweeper
            .wait_while(lock(&self.slots), |slots| {
                slots.nodes.is_empty() && slots.evicted.is_empty() && !slots.stopped
            })
            .unwrap_or_else(PoisonError::into_inner);
        drop(slots);
        let due = Instant::now() + SWEEP_PERIOD;
        loop {
            let is_calm =
                |slots: &mut Slots| !slots.stopped && !self.cores_need_room.load(Ordering::Relaxed);
            let left = due.saturating_duration_since(Instant::now());
            let (slots, _) =
                (self.wake_sweeper.wait_timeout_while(lock(&self.slots), left, is_calm))
                    .unwrap_or_else(PoisonError::into_inner);
            if slots.stopped || Instant::now() >= due {
                return !slots.stopped;
            }
            drop(slots);
            // If none can be closed, the cores would call again at once.
            if !self.evict_quick() {
                std::thread::sleep(FRUITLESS_PAUSE);
            }
            self.cores_need_room.store(false, Ordering::Relaxed);
        }
    }

    /// Leaves to the workers whatever may wait for the storage.
    fn sweep(self: &Arc<Self>) {
        self.forget_ended_opens();
        let (mut closed, mut jobs) = (Vec::new(), Vec::new());
        let mut slots = lock(&self.slots);
        for slot in slots.select(|_, node| advance_and_check_due(node)) {
            let (owner, node) = &slots.nodes[slot];
            if is_unused(node) && !is_slow_to_close(node) {
                closed.extend(self.take(&mut slots, slot));
            } else if !node.has_job.swap(true, Ordering::SeqCst) {
                let must_sync = node.needs_sync() || node.gate.is_syncing();
                jobs.push((*owner, Arc::downgrade(node), must_sync));
            }
        }
        drop(slots);
        for (owner, node, must_sync) in jobs {
            let (workers, shared) =
                (if must_sync { &self.syncers } else { &self.closers }, self.clone());
            workers.run(move || {
                if let Some(node) = node.upgrade() {
                    shared.close_due(owner, node);
                }
            });
        }
        drop(closed);
    }

    fn close_due(&self, owner: u64, node: Arc<Node>) {
        node.close_due_descriptors();
        if is_unused(&node) {
            node.flush();
        }
        node.has_job.store(false, Ordering::SeqCst);
        if is_unused(&node) {
            self.flush_and_close(owner, node, is_unused);
        }
    }

    fn forget_ended_opens(&self) {
        while let Some(key) = self.ended_opens.pop() {
            let mut slots = lock(&self.slots);
            // The file may have been opened and evicted again since.
            if slots.evicted.get(&key).is_some_and(|opens| opens.strong_count() == 0) {
                slots.evicted.remove(&key);
            }
        }
    }
}

fn is_slow_to_close(node: &Node) -> bool {
    node.is_gone() || node.needs_sync() || node.caller_files.count() > 0
}

fn is_unused(node: &Node) -> bool {
    !node.opens.any() && (node.is_gone() || node.since_use.is_long())
}

fn advance_and_check_due(node: &Node) -> bool {
    node.since_use.advance();
    node.since_write.advance();
    node.caller_files.count_sweep();
    is_unused(node) || node.has_due_descriptors()
}
