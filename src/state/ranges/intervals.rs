//! A persistent interval tree: an AVL tree by first byte, in which each node knows how far the
//! locks below it reach.

use std::cmp::Ordering;
use std::sync::Arc;

use super::{Lock, LockMode, Range};

#[derive(Clone, Default)]
pub(super) struct Intervals(Option<Arc<Node>>);

struct Node {
    left: Intervals,
    lock: Lock,
    right: Intervals,
    height: u8,
    /// The last byte that any lock in this subtree covers.
    reach: u64,
    /// The same for exclusive locks, so that a reader passes by any number of other readers.
    exclusive_reach: Option<u64>,
}

fn order(a: Lock, b: Lock) -> Ordering {
    (a.range.first, a.holder).cmp(&(b.range.first, b.holder))
}

impl Intervals {
    fn height(&self) -> u8 {
        self.0.as_ref().map_or(0, |node| node.height)
    }

    fn join(left: Self, lock: Lock, right: Self) -> Self {
        let mut reach = lock.range.last;
        let mut exclusive_reach = (lock.mode == LockMode::Exclusive).then_some(reach);
        for child in left.0.iter().chain(&right.0) {
            reach = reach.max(child.reach);
            exclusive_reach = exclusive_reach.max(child.exclusive_reach);
        }
        let height = left.height().max(right.height()) + 1;
        Self(Some(Arc::new(Node { left, lock, right, height, reach, exclusive_reach })))
    }

    /// Joins subtrees whose heights differ by two at most.
    fn balance(left: Self, lock: Lock, right: Self) -> Self {
        match (&left.0, &right.0) {
            (Some(tall), _) if tall.height > right.height() + 1 => match &tall.right.0 {
                Some(inner) if inner.height > tall.left.height() => Self::join(
                    Self::join(tall.left.clone(), tall.lock, inner.left.clone()),
                    inner.lock,
                    Self::join(inner.right.clone(), lock, right),
                ),
                _ => Self::join(
                    tall.left.clone(),
                    tall.lock,
                    Self::join(tall.right.clone(), lock, right),
                ),
            },
            (_, Some(tall)) if tall.height > left.height() + 1 => match &tall.left.0 {
                Some(inner) if inner.height > tall.right.height() => Self::join(
                    Self::join(left, lock, inner.left.clone()),
                    inner.lock,
                    Self::join(inner.right.clone(), tall.lock, tall.right.clone()),
                ),
                _ => Self::join(
                    Self::join(left, lock, tall.left.clone()),
                    tall.lock,
                    tall.right.clone(),
                ),
            },
            _ => Self::join(left, lock, right),
        }
    }

    pub fn with(&self, lock: Lock) -> Self {
        match &self.0 {
            None => Self::join(Self(None), lock, Self(None)),
            Some(node) if order(lock, node.lock).is_lt() => {
                Self::balance(node.left.with(lock), node.lock, node.right.clone())
            }
            Some(node) => Self::balance(node.left.clone(), node.lock, node.right.with(lock)),
        }
    }

    pub fn without(&self, lock: Lock) -> Self {
        let Some(node) = &self.0 else { return Self(None) };
        match order(lock, node.lock) {
            Ordering::Less => Self::balance(node.left.without(lock), node.lock, node.right.clone()),
            Ordering::Greater => {
                Self::balance(node.left.clone(), node.lock, node.right.without(lock))
            }
            Ordering::Equal => match node.right.first() {
                None => node.left.clone(),
                Some(next) => Self::balance(node.left.clone(), next, node.right.without(next)),
            },
        }
    }

    fn first(&self) -> Option<Lock> {
        let node = self.0.as_ref()?;
        node.left.first().or(Some(node.lock))
    }

    /// The lowest lock that `counts` and cannot stand beside one of `mode` on `range`.
    pub fn find_conflict(
        &self,
        range: Range,
        mode: LockMode,
        counts: &impl Fn(&Lock) -> bool,
    ) -> Option<Lock> {
        let node = self.0.as_ref()?;
        let reach = if mode == LockMode::Exclusive { node.reach } else { node.exclusive_reach? };
        if reach < range.first {
            return None;
        }
        let lock = node.lock;
        node.left.find_conflict(range, mode, counts).or_else(|| {
            if lock.range.first > range.last {
                return None;
            }
            if lock.clashes_with(range, mode) && counts(&lock) {
                return Some(lock);
            }
            node.right.find_conflict(range, mode, counts)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Holder, OwnerId};
    use super::*;

    fn is_balanced(tree: &Intervals) -> bool {
        tree.0.as_ref().is_none_or(|node| {
            node.left.height().abs_diff(node.right.height()) <= 1
                && is_balanced(&node.left)
                && is_balanced(&node.right)
        })
    }

    #[test]
    fn the_tree_stays_balanced_in_any_order_of_changes() {
        let holder = Holder { open_owner: OwnerId(1), lock_owner: OwnerId(2) };
        let lock =
            |at| Lock { holder, range: Range { first: at, last: at }, mode: LockMode::Shared };
        for step in [1, 1008, 379] {
            let mut tree = Intervals::default();
            for n in 0..1009 {
                tree = tree.with(lock(n * step % 1009));
                assert!(is_balanced(&tree));
            }
            for n in 0..1009 {
                tree = tree.without(lock(n * 31 % 1009));
                assert!(is_balanced(&tree));
            }
            assert_eq!(tree.height(), 0);
        }
    }
}
