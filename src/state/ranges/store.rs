//! Where a file's locks are kept: a few in a list that is copied whole, more in persistent trees.

use std::ops::Bound::{Included, Unbounded};

use either::Either;

use super::tree::Tree;
use super::{Holder, Lock, LockMode, OwnerId, Range};

/// Copying and scanning this many costs less than one change to the trees.
const MAX_FEW: usize = 96;

#[derive(Clone, Default)]
pub(in crate::state) struct Trees {
    /// Every lock by holder and first byte, to split and merge.
    by_holder: Tree<true>,
    /// The same locks by position, to find conflicts.
    by_position: Tree<false>,
    len: usize,
}

impl Trees {
    fn set(&mut self, lock: Lock, stays: bool) {
        self.by_holder.set(lock, stays);
        self.by_position.set(lock, stays);
        self.len = if stays { self.len + 1 } else { self.len - 1 };
    }
}

pub(in crate::state) enum Locks {
    /// By holder and first byte.
    Few(Vec<Lock>),
    Many(Box<Trees>),
}

impl Default for Locks {
    fn default() -> Self {
        Self::Few(Vec::new())
    }
}

impl Clone for Locks {
    fn clone(&self) -> Self {
        match self {
            Self::Few(few) if few.is_empty() => Self::default(),
            // A copy is made to be changed.
            Self::Few(few) => {
                let mut copy = Vec::with_capacity(few.len() + 1);
                copy.extend_from_slice(few);
                Self::Few(copy)
            }
            Self::Many(trees) => Self::Many(trees.clone()),
        }
    }
}

fn key(lock: &Lock) -> (Holder, u64) {
    (lock.holder, lock.range.first)
}

impl Locks {
    fn parts(&self) -> (&[Lock], Option<&Trees>) {
        match self {
            Self::Few(few) => (few, None),
            Self::Many(trees) => (&[], Some(trees)),
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Few(few) => few.len(),
            Self::Many(trees) => trees.len,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Lock> {
        let (few, trees) = self.parts();
        few.iter().chain(
            trees.into_iter().flat_map(|trees| trees.by_holder.between(Unbounded, Unbounded)),
        )
    }

    /// The lowest lock that stands in the way. Those of `asker` never do.
    pub fn conflict(&self, range: Range, mode: LockMode, asker: Option<OwnerId>) -> Option<Lock> {
        let counts = |lock: &Lock| Some(lock.holder.lock_owner) != asker;
        match self {
            Self::Few(few) => (few.iter().copied())
                .filter(|lock| lock.clashes_with(range, mode) && counts(lock))
                .min_by_key(|lock| lock.range.first),
            Self::Many(trees) => trees.by_position.find_conflict(range, mode, &counts),
        }
    }

    pub(super) fn starting_in(
        &self,
        holder: Holder,
        range: Range,
    ) -> impl DoubleEndedIterator<Item = &Lock> {
        let ((few, trees), low, high) = (self.parts(), (holder, range.first), (holder, range.last));
        let few = &few[few.partition_point(|lock| key(lock) < low)..];
        let few = few[..few.iter().take_while(|lock| key(lock) <= high).count()].iter();
        match trees {
            None => Either::Left(few),
            Some(trees) => {
                let end = |first| Included([holder.open_owner.0, holder.lock_owner.0, first]);
                Either::Right(trees.by_holder.between(end(range.first), end(range.last)))
            }
        }
    }

    pub(super) fn insert(&mut self, lock: Lock) {
        match self {
            Self::Few(few) if few.len() < MAX_FEW => {
                few.insert(few.partition_point(|other| key(other) < key(&lock)), lock);
            }
            Self::Few(few) => {
                let few = std::mem::take(few);
                *self = Self::Many(Box::default());
                few.into_iter().chain([lock]).for_each(|lock| self.insert(lock));
            }
            Self::Many(trees) => trees.set(lock, true),
        }
    }

    pub(super) fn remove(&mut self, lock: Lock) {
        match self {
            Self::Few(few) => few.retain(|other| key(other) != key(&lock)),
            Self::Many(trees) => trees.set(lock, false),
        }
    }
}

#[cfg(all(test, not(crossbeam_loom)))]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_list_the_trees_and_the_step_from_one_to_the_other_agree(
            steps in proptest::collection::vec((0..3u64, 0..1200u64, 0..6u64, 0..3usize), 0..6 * MAX_FEW),
        ) {
            let mut both = [Locks::default(), Locks::Many(Box::default())];
            for (owner, first, more, mode) in steps {
                let holder = Holder { open_owner: OwnerId(0), lock_owner: OwnerId(owner) };
                let range = Range { first, last: first + more * more };
                let mode = [None, Some(LockMode::Shared), Some(LockMode::Exclusive)][mode];
                let [a, b] = both.each_mut().map(|locks| {
                    let conflict = mode.and_then(|mode| locks.conflict(range, mode, Some(holder.lock_owner)));
                    let is_shed = mode.is_none() && locks.shed(holder, range, &mut 1);
                    locks.set(holder, range, mode);
                    (conflict, is_shed, locks.len(), locks.iter().copied().collect::<Vec<_>>())
                });
                prop_assert_eq!(a, b);
            }
        }
    }
}
