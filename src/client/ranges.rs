//! The byte ranges that one lock-owner holds, so that they can be taken again.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use super::error::{Cause, Result};
use super::types::LockKind;
use crate::proto::LOCK_TO_END;

/// Both ends are included. One that ends at `u64::MAX` reaches to the end of any file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub first: u64,
    last: u64,
}

impl Extent {
    pub const ALL: Self = Self { first: 0, last: u64::MAX };

    pub fn new(range: &impl RangeBounds<u64>) -> Result<Self> {
        let first = match range.start_bound() {
            Bound::Included(first) => Some(*first),
            Bound::Excluded(before) => before.checked_add(1),
            Bound::Unbounded => Some(0),
        };
        let last = match range.end_bound() {
            Bound::Included(last) => Some(*last),
            Bound::Excluded(end) => end.checked_sub(1),
            Bound::Unbounded => Some(u64::MAX),
        };
        match first.zip(last) {
            Some((first, last)) if first <= last => Ok(Self { first, last }),
            _ => Err(Cause::Usage("the range is empty; give at least one byte".into()).into()),
        }
    }

    /// As on the wire.
    pub fn length(self) -> u64 {
        if self.last == u64::MAX { LOCK_TO_END } else { self.last - self.first + 1 }
    }
}

/// By their first bytes. None overlaps another.
#[derive(Debug, Default)]
pub(super) struct Ranges(BTreeMap<u64, (u64, LockKind)>);

impl Ranges {
    /// Replaces whatever is held within `extent`, as LOCK and LOCKU do.
    pub fn set(&mut self, extent: Extent, kind: Option<LockKind>) {
        while let Some((&first, &(last, held))) =
            self.0.range(..=extent.last).next_back().filter(|(_, held)| held.0 >= extent.first)
        {
            self.0.remove(&first);
            if first < extent.first {
                self.0.insert(first, (extent.first - 1, held));
            }
            if last > extent.last {
                self.0.insert(extent.last + 1, (last, held));
            }
        }
        self.0.extend(kind.map(|kind| (extent.first, (extent.last, kind))));
    }

    pub fn iter(&self) -> impl Iterator<Item = (Extent, LockKind)> {
        self.0.iter().map(|(&first, &(last, kind))| (Extent { first, last }, kind))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn wire(range: impl RangeBounds<u64>) -> Option<(u64, u64)> {
        Extent::new(&range).ok().map(|extent| (extent.first, extent.length()))
    }

    #[test]
    fn ranges_become_offset_and_length() {
        assert_eq!(wire(3..10), Some((3, 7)));
        assert_eq!(wire(3..=3), Some((3, 1)));
        assert_eq!(wire(3..), Some((3, LOCK_TO_END)));
        assert_eq!(wire(..=u64::MAX), Some((0, LOCK_TO_END)));
        assert_eq!(wire(3..3), None);
        assert_eq!(wire((Bound::Excluded(u64::MAX), Bound::Unbounded)), None);
    }

    proptest! {
        #[test]
        fn each_byte_is_held_as_it_was_last_set(changes in vec((0..16u64, 0..16u64, 0..3usize), 0..12)) {
            let (mut ranges, mut model) = (Ranges::default(), [None; 32]);
            for (first, more, kind) in changes {
                let kind = [None, Some(LockKind::Shared), Some(LockKind::Exclusive)][kind];
                ranges.set(Extent { first, last: first + more }, kind);
                model[first as usize..=(first + more) as usize].fill(kind);
            }
            let mut held = [None; 32];
            for (extent, kind) in ranges.iter() {
                for byte in extent.first..=extent.last {
                    prop_assert_eq!(held[byte as usize].replace(kind), None);
                }
            }
            prop_assert_eq!(held, model);
        }
    }
}
