//! All objects, each in a slot with a lock of its own.
//!
//! Finding a slot takes no lock. A thread that holds several has taken them in the order of their
//! indexes, so none can deadlock. The exception is a vacant slot, which may be locked at any time:
//! whoever else locks one finds their key stale, and lets go without waiting for anything.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{
    LockResult, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard, TryLockError,
    TryLockResult,
};

use super::node::Node;
use crate::backend::{Context, Error, Result};

/// Each further segment is twice as long as the one before.
const FIRST_SEGMENT_SLOTS: u32 = 64;
const SEGMENTS: usize = 26;
pub(super) const MAX_OBJECTS: u32 = FIRST_SEGMENT_SLOTS * ((1 << SEGMENTS) - 1);
const NO_SLOT: u32 = u32::MAX;

/// Where an object is. Slots are used again; serial numbers never are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub(super) slot: u32,
    pub(super) serial: u64,
}

type Occupant = Option<Box<Node>>;

/// A cache line of its own keeps one file's readers from slowing another's.
#[derive(Default)]
#[repr(align(64))]
struct Slot {
    occupant: RwLock<Occupant>,
    next_vacant: AtomicU32,
}

pub(super) struct Table {
    segments: [OnceLock<Box<[Slot]>>; SEGMENTS],
    /// The slots from here on have never been used.
    first_unused: AtomicU32,
    /// The stack of vacant slots: its top in the low half, and in the high half a count of
    /// pushes, which fails a pop whose top has left and come back.
    vacant: AtomicU64,
    next_serial: AtomicU64,
    objects: AtomicU32,
}

/// Takes a lock, waiting only if the call may. No update stops halfway on a panic that unwinds,
/// and no caller's code runs under a lock, so poison is ignored.
pub(super) fn acquire<G>(
    cx: &Context<'_>,
    wait: impl FnOnce() -> LockResult<G>,
    attempt: impl FnOnce() -> TryLockResult<G>,
) -> Result<G> {
    if cx.may_block {
        return Ok(wait().unwrap_or_else(PoisonError::into_inner));
    }
    match attempt() {
        Ok(guard) => Ok(guard),
        Err(TryLockError::Poisoned(poisoned)) => Ok(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => Err(Error::WouldBlock),
    }
}

/// The segment of a slot below [`MAX_OBJECTS`], and its place there.
fn locate(slot: u32) -> (usize, usize) {
    let segment = (slot / FIRST_SEGMENT_SLOTS + 1).ilog2();
    (segment as usize, (slot - FIRST_SEGMENT_SLOTS * ((1 << segment) - 1)) as usize)
}

fn new_segment(segment: usize) -> Box<[Slot]> {
    (0..FIRST_SEGMENT_SLOTS << segment).map(|_| Slot::default()).collect()
}

impl Table {
    pub(super) const ROOT: Key = Key { slot: 0, serial: 1 };

    pub(super) fn new(mut root: Node) -> Self {
        root.attributes.file_id = Self::ROOT.serial;
        let mut first = new_segment(0);
        first[0].occupant = RwLock::new(Some(Box::new(root)));
        let mut segments = [const { OnceLock::new() }; SEGMENTS];
        segments[0] = OnceLock::from(first);
        Self {
            segments,
            first_unused: AtomicU32::new(1),
            vacant: AtomicU64::new(NO_SLOT.into()),
            next_serial: AtomicU64::new(Self::ROOT.serial + 1),
            objects: AtomicU32::new(1),
        }
    }

    pub(super) fn objects(&self) -> u32 {
        self.objects.load(Relaxed)
    }

    fn slot(&self, slot: u32) -> Result<&Slot> {
        if slot >= MAX_OBJECTS {
            return Err(Error::Stale);
        }
        let (segment, place) = locate(slot);
        self.segments[segment].get().map(|slots| &slots[place]).ok_or(Error::Stale)
    }

    pub(super) fn read(&self, cx: &Context<'_>, key: Key) -> Result<Shared<'_>> {
        let lock = &self.slot(key.slot)?.occupant;
        Locked::new(key, acquire(cx, || lock.read(), || lock.try_read())?)
    }

    pub(super) fn write(&self, cx: &Context<'_>, key: Key) -> Result<Exclusive<'_>> {
        let lock = &self.slot(key.slot)?.occupant;
        Locked::new(key, acquire(cx, || lock.write(), || lock.try_write())?)
    }

    /// Locks an object that has ended. Fails as stale for any other.
    pub(super) fn write_ended(&self, cx: &Context<'_>, key: Key) -> Result<Exclusive<'_>> {
        let lock = &self.slot(key.slot)?.occupant;
        Locked::if_ended(true, key, acquire(cx, || lock.write(), || lock.try_write())?)
    }

    /// Locks several objects. A key may be given more than once.
    pub(super) fn write_all<const N: usize>(
        &self,
        cx: &Context<'_>,
        mut keys: [Key; N],
    ) -> Result<Held<'_, N>> {
        keys.sort_unstable();
        let mut held = Held([const { None }; N]);
        for (index, &key) in keys.iter().enumerate() {
            match keys[..index].last() {
                Some(&last) if last == key => {}
                Some(last) if last.slot == key.slot => return Err(Error::Stale),
                _ => held.0[index] = Some(self.write(cx, key)?),
            }
        }
        Ok(held)
    }

    /// Stores `node`, and gives it its file id.
    pub(super) fn insert(&self, cx: &Context<'_>, mut node: Node) -> Result<Key> {
        let slot = self.pop_vacant().map_or_else(|| self.take_unused(cx), Ok)?;
        let lock = &self.slot(slot)?.occupant;
        let mut occupant = acquire(cx, || lock.write(), || lock.try_write())
            .inspect_err(|_| self.push_vacant(slot))?;
        let serial = self.next_serial.fetch_add(1, Relaxed);
        node.attributes.file_id = serial;
        *occupant = Some(Box::new(node));
        self.objects.fetch_add(1, Relaxed);
        Ok(Key { slot, serial })
    }

    /// Takes an object out, which makes its key stale.
    pub(super) fn remove(&self, node: Exclusive<'_>) -> Occupant {
        let Locked { key, mut guard } = node;
        let node = guard.take();
        drop(guard);
        self.objects.fetch_sub(1, Relaxed);
        self.push_vacant(key.slot);
        node
    }

    fn take_unused(&self, cx: &Context<'_>) -> Result<u32> {
        loop {
            let slot = self.first_unused.load(Relaxed);
            if slot == MAX_OBJECTS {
                return Err(Error::NoSpace);
            }
            let segment = locate(slot).0;
            if self.segments[segment].get().is_none() {
                cx.require_blocking()?;
                self.segments[segment].get_or_init(|| new_segment(segment));
            }
            if self.first_unused.compare_exchange(slot, slot + 1, Relaxed, Relaxed).is_ok() {
                return Ok(slot);
            }
        }
    }

    fn pop_vacant(&self) -> Option<u32> {
        let popped = self.vacant.fetch_update(AcqRel, Acquire, |stack| {
            let next = self.slot(stack as u32).ok()?.next_vacant.load(Relaxed);
            Some(stack >> 32 << 32 | u64::from(next))
        });
        popped.ok().map(|stack| stack as u32)
    }

    fn push_vacant(&self, slot: u32) {
        let pushed = self.vacant.fetch_update(AcqRel, Acquire, |stack| {
            self.slot(slot).ok()?.next_vacant.store(stack as u32, Relaxed);
            Some(((stack >> 32) + 1) << 32 | u64::from(slot))
        });
        debug_assert!(pushed.is_ok(), "a slot that was in use exists");
    }
}

/// A lock on an object that exists.
pub(super) struct Locked<G> {
    key: Key,
    guard: G,
}

pub(super) type Shared<'a> = Locked<RwLockReadGuard<'a, Occupant>>;
pub(super) type Exclusive<'a> = Locked<RwLockWriteGuard<'a, Occupant>>;

impl<G: Deref<Target = Occupant>> Locked<G> {
    fn new(key: Key, guard: G) -> Result<Self> {
        Self::if_ended(false, key, guard)
    }

    fn if_ended(ended: bool, key: Key, guard: G) -> Result<Self> {
        let exists = (guard.as_ref())
            .is_some_and(|node| node.attributes.file_id == key.serial && node.has_ended() == ended);
        if exists { Ok(Self { key, guard }) } else { Err(Error::Stale) }
    }
}

impl<G: Deref<Target = Occupant>> Deref for Locked<G> {
    type Target = Node;

    fn deref(&self) -> &Node {
        self.guard.as_deref().expect("the slot was occupied when it was locked")
    }
}

impl DerefMut for Exclusive<'_> {
    fn deref_mut(&mut self) -> &mut Node {
        self.guard.as_deref_mut().expect("the slot was occupied when it was locked")
    }
}

/// Locks on several objects. Asking for one that is not among them is a bug, and panics.
pub(super) struct Held<'a, const N: usize>([Option<Exclusive<'a>>; N]);

impl<'a, const N: usize> Held<'a, N> {
    pub(super) fn get(&self, key: Key) -> &Node {
        self.0.iter().flatten().find(|node| node.key == key).expect("the object is locked")
    }

    pub(super) fn get_mut(&mut self, key: Key) -> &mut Node {
        self.0.iter_mut().flatten().find(|node| node.key == key).expect("the object is locked")
    }

    pub(super) fn take(&mut self, key: Key) -> Exclusive<'a> {
        let mut slots = self.0.iter_mut();
        slots.find_map(|node| node.take_if(|node| node.key == key)).expect("the object is locked")
    }
}
