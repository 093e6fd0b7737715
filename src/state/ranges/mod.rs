//! The byte-range locks of one file, as an immutable value. A change costs O(log n).

mod intervals;

use rpds::RedBlackTreeMapSync;

use self::intervals::Intervals;
use super::owner::OwnerId;
use crate::proto::{LOCK_TO_END, LockType, Status};

/// Bytes `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Range {
    first: u64,
    last: u64,
}

impl Range {
    pub const ALL: Self = Self { first: 0, last: u64::MAX };

    /// RFC 7530 §16.10.4.
    pub fn new(offset: u64, length: u64) -> Result<Self, Status> {
        let last = match length {
            0 => return Err(Status::Inval),
            LOCK_TO_END => u64::MAX,
            _ => offset.checked_add(length).ok_or(Status::Inval)? - 1,
        };
        Ok(Self { first: offset, last })
    }

    pub fn from_to(first: u64, last: u64) -> Option<Self> {
        (first <= last).then_some(Self { first, last })
    }

    pub fn last(self) -> u64 {
        self.last
    }

    pub fn offset(self) -> u64 {
        self.first
    }

    pub fn length(self) -> u64 {
        if self.last == u64::MAX { LOCK_TO_END } else { self.last - self.first + 1 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LockMode {
    Shared,
    Exclusive,
}

impl From<LockType> for LockMode {
    fn from(lock_type: LockType) -> Self {
        match lock_type {
            LockType::Read | LockType::ReadBlocking => Self::Shared,
            LockType::Write | LockType::WriteBlocking => Self::Exclusive,
        }
    }
}

/// What a lock stateid stands for: one lock-owner's locks under one open-owner's open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Holder {
    pub open_owner: OwnerId,
    pub lock_owner: OwnerId,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Lock {
    pub holder: Holder,
    pub range: Range,
    pub mode: LockMode,
}

/// A holder's locks never overlap, and two of the same mode never touch.
#[derive(Clone, Default)]
pub(super) struct Locks {
    /// Every lock by holder and first byte, to split and merge.
    by_holder: RedBlackTreeMapSync<(Holder, u64), Lock>,
    /// The same locks by position, to find conflicts.
    by_position: Intervals,
}

impl Locks {
    pub fn len(&self) -> usize {
        self.by_holder.size()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Lock> {
        self.by_holder.values()
    }

    /// A lock that stands in the way. Those of `asker` never do.
    pub fn conflict(&self, range: Range, mode: LockMode, asker: Option<OwnerId>) -> Option<Lock> {
        self.by_position.find_conflict(range, mode, &|lock| Some(lock.holder.lock_owner) != asker)
    }

    pub fn has_any(&self, holder: Holder) -> bool {
        self.of(holder).next().is_some()
    }

    pub fn of(&self, holder: Holder) -> impl Iterator<Item = &Lock> {
        self.by_holder.range((holder, 0)..=(holder, u64::MAX)).map(|(_, lock)| lock)
    }

    /// Removes up to `*quota` of the locks of `holder` that lie within `range`, and takes them off
    /// the quota. Returns whether that was all of them.
    pub fn shed(&mut self, holder: Holder, range: Range, quota: &mut usize) -> bool {
        let before = self.by_holder.clone();
        let starting_within = before.range((holder, range.first)..=(holder, range.last));
        let mut within =
            starting_within.map(|(_, lock)| *lock).filter(|lock| lock.range.last <= range.last);
        for lock in within.by_ref().take(*quota) {
            self.remove(lock);
            *quota -= 1;
        }
        within.next().is_none()
    }

    /// Makes `mode` what `holder` has on `range`, whatever it had; `None` unlocks.
    pub fn set(&mut self, holder: Holder, range: Range, mode: Option<LockMode>) {
        let before = self.by_holder.clone();
        let touching = before
            .range((holder, 0)..=(holder, range.last.saturating_add(1)))
            .rev()
            .map(|(_, lock)| *lock)
            .take_while(|lock| lock.range.last.saturating_add(1) >= range.first);
        let mut merged = range;
        for old in touching {
            let Range { first, last } = old.range;
            if Some(old.mode) == mode {
                self.remove(old);
                merged = Range { first: merged.first.min(first), last: merged.last.max(last) };
            } else if first <= range.last && last >= range.first {
                self.remove(old);
                if first < range.first {
                    self.insert(Lock { range: Range { first, last: range.first - 1 }, ..old });
                }
                if last > range.last {
                    self.insert(Lock { range: Range { first: range.last + 1, last }, ..old });
                }
            }
        }
        if let Some(mode) = mode {
            self.insert(Lock { holder, range: merged, mode });
        }
    }

    fn insert(&mut self, lock: Lock) {
        self.by_holder.insert_mut((lock.holder, lock.range.first), lock);
        self.by_position = self.by_position.with(lock);
    }

    fn remove(&mut self, lock: Lock) {
        self.by_holder.remove_mut(&(lock.holder, lock.range.first));
        self.by_position = self.by_position.without(lock);
    }
}
