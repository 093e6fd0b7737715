//! A persistent B-tree of locks, in which each branch knows how far the locks below it reach.
//!
//! Leaves are wide and branches narrow: a copy of a branch counts a reference to each child, and so all
//! but the one leaf that changes stays in the processor's cache.

use std::ops::Bound::{self, Excluded};
use std::ops::RangeBounds;
use std::sync::Arc;

use super::{Lock, LockMode, Range};

/// The least and the most entries, but for the root.
const LEAF_LOCKS: (usize, usize) = (16, 64);
const BRANCH_CHILDREN: (usize, usize) = (2, 6);

pub(super) type Key = [u64; 3];

#[derive(Clone)]
enum Node {
    Leaf(Arc<[Lock]>),
    Branch(Arc<[Child]>),
}

#[derive(Clone)]
struct Child {
    first: Key,
    /// The last byte that any lock in it covers.
    reach: u64,
    /// The same for exclusive locks, so that a reader passes by any number of other readers.
    exclusive_reach: Option<u64>,
    node: Node,
}

/// In the order of holder and first byte, or else the other way round.
#[derive(Clone)]
pub(super) struct Tree<const BY_HOLDER: bool>(Node);

impl<const BY_HOLDER: bool> Default for Tree<BY_HOLDER> {
    fn default() -> Self {
        Self(Node::Leaf(Arc::default()))
    }
}

fn splice<T: Clone>(
    all: &[T],
    part: std::ops::Range<usize>,
    new: impl IntoIterator<Item = T>,
) -> Arc<[T]> {
    all[..part.start].iter().cloned().chain(new).chain(all[part.end..].iter().cloned()).collect()
}

impl Node {
    fn is_too_small(&self) -> bool {
        match self {
            Self::Leaf(locks) => locks.len() < LEAF_LOCKS.0,
            Self::Branch(children) => children.len() < BRANCH_CHILDREN.0,
        }
    }

    fn join(&self, next: &Self) -> Self {
        match (self, next) {
            (Self::Leaf(a), Self::Leaf(b)) => Self::Leaf(splice(b, 0..0, a.iter().copied())),
            (Self::Branch(a), Self::Branch(b)) => Self::Branch(splice(b, 0..0, a.iter().cloned())),
            _ => unreachable!("all leaves are at one depth"),
        }
    }

    /// `None` unless it is too large.
    fn halves(&self) -> Option<[Self; 2]> {
        fn halves<T: Clone>(all: &[T], most: usize) -> Option<[Arc<[T]>; 2]> {
            (all.len() > most).then(|| <[_; 2]>::from(all.split_at(all.len() / 2)).map(Arc::from))
        }
        match self {
            Self::Leaf(locks) => Some(halves(locks, LEAF_LOCKS.1)?.map(Self::Leaf)),
            Self::Branch(children) => Some(halves(children, BRANCH_CHILDREN.1)?.map(Self::Branch)),
        }
    }
}

impl<const BY_HOLDER: bool> Tree<BY_HOLDER> {
    pub fn key(lock: &Lock) -> Key {
        let (open, owner, first) =
            (lock.holder.open_owner.0, lock.holder.lock_owner.0, lock.range.first);
        if BY_HOLDER { [open, owner, first] } else { [first, open, owner] }
    }

    fn child(node: Node) -> Child {
        let widen = |all: (u64, _), one: (u64, Option<u64>)| (one.0.max(all.0), one.1.max(all.1));
        let (first, (reach, exclusive_reach)) = match &node {
            Node::Leaf(locks) => {
                let reach = |it: &Lock| {
                    (it.range.last, (it.mode == LockMode::Exclusive).then_some(it.range.last))
                };
                (Self::key(&locks[0]), locks.iter().map(reach).fold((0, None), widen))
            }
            Node::Branch(all) => (
                all[0].first,
                all.iter().map(|it| (it.reach, it.exclusive_reach)).fold((0, None), widen),
            ),
        };
        Child { first, reach, exclusive_reach, node }
    }

    /// With `new` in place of whatever has `key`. The result may be too small or too large.
    fn changed(node: &Node, key: Key, new: Option<Lock>) -> Node {
        let children = match node {
            Node::Branch(children) => children,
            Node::Leaf(locks) => {
                let found = locks.binary_search_by_key(&key, Self::key);
                let (end, start) = found.map_or_else(|at| (at, at), |at| (at, at + 1));
                // Two block copies take less time than one that goes lock by lock.
                let parts = [&locks[..end], new.as_slice(), &locks[start..]];
                return Node::Leaf(parts.concat().into());
            }
        };
        let at = children.partition_point(|child| child.first <= key).saturating_sub(1);
        let (part, node) = match Self::changed(&children[at].node, key, new) {
            node if !node.is_too_small() => (at..at + 1, node),
            node if at == 0 => (0..2, node.join(&children[1].node)),
            node => (at - 1..at + 1, children[at - 1].node.join(&node)),
        };
        Node::Branch(match node.halves() {
            Some(halves) => splice(children, part, halves.map(Self::child)),
            None => splice(children, part, [Self::child(node)]),
        })
    }

    /// Adds `lock`, or takes it out unless it `stays`.
    pub fn set(&mut self, lock: Lock, stays: bool) {
        let root = Self::changed(&self.0, Self::key(&lock), stays.then_some(lock));
        self.0 = match (root.halves(), root) {
            (Some(halves), _) => Node::Branch(halves.map(Self::child).into()),
            (None, Node::Branch(children)) if children.len() == 1 => children[0].node.clone(),
            (None, root) => root,
        };
    }

    /// The two locks between which keys cease to be `low`.
    fn around(&self, is_low: impl Fn(Key) -> bool) -> [Option<&Lock>; 2] {
        let (mut node, mut after) = (&self.0, None);
        loop {
            match node {
                Node::Branch(children) => {
                    let at = children.partition_point(|child| is_low(child.first)).max(1);
                    (node, after) = (&children[at - 1].node, children.get(at).or(after));
                }
                Node::Leaf(locks) => {
                    // The cache misses of a scan overlap, unlike those of a search by halves.
                    let at = locks.iter().filter(|lock| is_low(Self::key(lock))).count();
                    let (low, high) = locks.split_at(at);
                    return [low.last(), high.first().or_else(|| after.map(Child::first_lock))];
                }
            }
        }
    }

    pub fn between(&self, low: Bound<Key>, high: Bound<Key>) -> Between<'_, BY_HOLDER> {
        Between { tree: self, low, high }
    }
}

impl Child {
    fn first_lock(&self) -> &Lock {
        match &self.node {
            Node::Leaf(locks) => &locks[0],
            Node::Branch(children) => children[0].first_lock(),
        }
    }
}

impl Tree<false> {
    /// The lowest lock that `counts` and cannot stand beside one of `mode` on `range`.
    pub fn find_conflict(
        &self,
        range: Range,
        mode: LockMode,
        counts: &impl Fn(&Lock) -> bool,
    ) -> Option<Lock> {
        self.0.find_conflict(range, mode, counts)
    }
}

impl Node {
    fn find_conflict(
        &self,
        range: Range,
        mode: LockMode,
        counts: &impl Fn(&Lock) -> bool,
    ) -> Option<Lock> {
        let reach = |child: &Child| {
            if mode == LockMode::Exclusive { Some(child.reach) } else { child.exclusive_reach }
        };
        match self {
            Self::Leaf(locks) => {
                locks.iter().find(|lock| lock.clashes_with(range, mode) && counts(lock)).copied()
            }
            Self::Branch(children) => {
                (children.iter().take_while(|child| child.first[0] <= range.last))
                    .filter(|child| reach(child) >= Some(range.first))
                    .find_map(|child| child.node.find_conflict(range, mode, counts))
            }
        }
    }
}

/// Each step is a search from the root.
pub(super) struct Between<'t, const BY_HOLDER: bool> {
    tree: &'t Tree<BY_HOLDER>,
    low: Bound<Key>,
    high: Bound<Key>,
}

impl<'t, const BY_HOLDER: bool> Iterator for Between<'t, BY_HOLDER> {
    type Item = &'t Lock;

    fn next(&mut self) -> Option<&'t Lock> {
        let lock = self.tree.around(|key| !(self.low, Bound::Unbounded).contains(&key))[1]?;
        let key = Tree::<BY_HOLDER>::key(lock);
        (self.low, self.high).contains(&key).then_some(lock).inspect(|_| self.low = Excluded(key))
    }
}

impl<const BY_HOLDER: bool> DoubleEndedIterator for Between<'_, BY_HOLDER> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let lock = self.tree.around(|key| (Bound::Unbounded, self.high).contains(&key))[0]?;
        let key = Tree::<BY_HOLDER>::key(lock);
        (self.low, self.high).contains(&key).then_some(lock).inspect(|_| self.high = Excluded(key))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::ops::Bound::{Included, Unbounded};

    use super::super::{Holder, OwnerId};
    use super::*;

    /// Checks that each node is of a proper size, and all leaves at one depth.
    fn height(node: &Node) -> usize {
        let Node::Branch(children) = node else { return 0 };
        assert!(
            children
                .iter()
                .all(|child| !child.node.is_too_small() && child.node.halves().is_none())
        );
        let heights: BTreeSet<_> = children.iter().map(|child| height(&child.node)).collect();
        assert_eq!(heights.len(), 1);
        1 + heights.first().unwrap()
    }

    #[test]
    fn the_tree_stays_balanced_and_agrees_with_a_set_in_any_order_of_changes() {
        let holder = Holder { open_owner: OwnerId(1), lock_owner: OwnerId(2) };
        let mode = |at| if at % 50 == 0 { LockMode::Exclusive } else { LockMode::Shared };
        let lock =
            |at| Lock { holder, range: Range { first: at, last: at + at % 97 }, mode: mode(at) };
        for step in [1, 2002, 379] {
            let (mut tree, mut set, mut tallest) = (Tree::<false>::default(), BTreeSet::new(), 0);
            for (at, stays) in (0..2003)
                .map(|n| (n * step % 2003, true))
                .chain((0..2003).map(|n| (n * 31 % 2003, false)))
            {
                tree.set(lock(at), stays);
                _ = if stays { set.insert(at) } else { set.remove(&at) };
                tallest = tallest.max(height(&tree.0));
                let (range, key) =
                    (Range { first: at, last: at + 3 }, Included(Tree::<false>::key(&lock(at))));
                for mode in [LockMode::Shared, LockMode::Exclusive] {
                    let expected =
                        set.iter().map(|&at| lock(at)).find(|it| it.clashes_with(range, mode));
                    assert_eq!(tree.find_conflict(range, mode, &|_| true), expected);
                }
                assert!(
                    tree.between(key, Unbounded)
                        .map(|it| &it.range.first)
                        .take(40)
                        .eq(set.range(at..).take(40))
                );
                assert!(
                    tree.between(Unbounded, key)
                        .rev()
                        .map(|it| &it.range.first)
                        .take(40)
                        .eq(set.range(..=at).rev().take(40))
                );
            }
            assert_eq!((tallest > 2, height(&tree.0)), (true, 0));
        }
    }
}
