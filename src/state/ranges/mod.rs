//! The byte-range locks of one file, as an immutable value. A change costs O(log n).

mod store;
mod tree;

pub(super) use self::store::Locks;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lock {
    pub holder: Holder,
    pub range: Range,
    pub mode: LockMode,
}

impl Lock {
    fn clashes_with(&self, range: Range, mode: LockMode) -> bool {
        (mode == LockMode::Exclusive || self.mode == LockMode::Exclusive)
            && self.range.first <= range.last
            && self.range.last >= range.first
    }
}

/// A holder's locks never overlap, and two of the same mode never touch.
impl Locks {
    pub fn has_any(&self, holder: Holder) -> bool {
        self.of(holder).next().is_some()
    }

    pub fn of(&self, holder: Holder) -> impl Iterator<Item = &Lock> {
        self.starting_in(holder, Range::ALL)
    }

    /// Removes up to `*quota` of the locks of `holder` that lie within `range`, and takes them off
    /// the quota. Returns whether that was all of them.
    pub fn shed(&mut self, holder: Holder, range: Range, quota: &mut usize) -> bool {
        loop {
            let first = self.starting_in(holder, range).next().copied();
            match first.filter(|lock| lock.range.last <= range.last) {
                None => return true,
                Some(_) if *quota == 0 => return false,
                Some(lock) => self.remove(lock),
            }
            *quota -= 1;
        }
    }

    /// Makes `mode` what `holder` has on `range`, whatever it had; `None` unlocks.
    pub fn set(&mut self, holder: Holder, range: Range, mode: Option<LockMode>) {
        let last_touching = |locks: &Self, last| {
            let lock = locks.starting_in(holder, Range { first: 0, last }).next_back().copied();
            lock.filter(|lock| lock.range.last.saturating_add(1) >= range.first)
        };
        let mut up_to = Some(range.last.saturating_add(1));
        let mut merged = range;
        while let Some(old) = up_to.and_then(|last| last_touching(self, last)) {
            let Range { first, last } = old.range;
            up_to = first.checked_sub(1);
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
}
