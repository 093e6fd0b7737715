//! Where objects were last seen, for a process that cannot open them by handle.
//!
//! Everything here is a hint. What a hint leads to is checked against the id, and a search
//! repairs the hints that are wrong or lost.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::locks::{lock, lock_if};
use super::mount::MAX_DEPTH;
use crate::backend::{Error, Result};

/// The most directories, and the most other objects, whose place is kept.
pub(super) const MAX_PLACES: usize = 400_000;
const SEEN_BITS: u32 = 23;
/// An object that a disturbed search missed counts as gone once so many more have not met it.
/// Otherwise, in a tree that never rests, a client would wait for a removed file for ever.
const FURTHER_SEARCHES: u64 = 3;

enum Place {
    In {
        parent: u64,
        name: Box<[u8]>,
    },
    /// Not met by the latest searches. It counts as gone when `Tables::fruitless` is this high.
    Missing {
        gone_at: u64,
    },
    Removed,
}

/// A map that forgets what has not been used for longest, half of it at a time.
struct Recent {
    young: HashMap<u64, Place>,
    old: HashMap<u64, Place>,
    half: usize,
}

impl Recent {
    fn new(max_places: usize) -> Self {
        Self { young: HashMap::default(), old: HashMap::default(), half: max_places.div_ceil(2) }
    }

    fn get(&self, inode: u64) -> Option<&Place> {
        self.young.get(&inode).or_else(|| self.old.get(&inode))
    }

    fn remove(&mut self, inode: u64) -> Option<Place> {
        self.young.remove(&inode).or_else(|| self.old.remove(&inode))
    }

    /// Whether an insertion neither grows the table nor frees a generation.
    fn insert_is_quick(&self) -> bool {
        self.young.len() < self.half.min(self.young.capacity())
    }

    fn insert(&mut self, inode: u64, place: Place) {
        self.remove(inode);
        if self.young.len() >= self.half {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(inode, place);
    }

    /// Inserts only if that pushes nothing out.
    fn offer(&mut self, inode: u64, place: Place) {
        if let Some(known) = self.young.get_mut(&inode) {
            *known = place;
        } else if self.old.len() < self.half || self.old.contains_key(&inode) {
            self.old.insert(inode, place);
        } else if self.young.len() < self.half {
            self.young.insert(inode, place);
        }
    }
}

struct Tables {
    /// Apart, so that a flood of files does not push out the way to them.
    directories: Recent,
    others: Recent,
    /// A bit, shared with others, for each inode met since the last search began.
    seen: Vec<u64>,
    /// Whether that search went through the whole tree.
    seen_is_whole: bool,
    /// The number of fruitless searches.
    fruitless: u64,
    /// Until when the last of them answers for others.
    rest_until: Instant,
    /// Whether the tree changed during each of its walks.
    disturbed: bool,
    /// The user as whom it was made, if another might see more of the tree.
    only_for: Option<u32>,
}

impl Tables {
    fn get(&self, inode: u64) -> Option<&Place> {
        self.directories.get(inode).or_else(|| self.others.get(inode))
    }

    /// Notes that an inode exists, and returns the table that it belongs in.
    fn meet(&mut self, inode: u64, is_dir: bool) -> &mut Recent {
        let (word, bit) = seen_bit(inode);
        if let Some(word) = self.seen.get_mut(word) {
            *word |= bit;
        }
        let (right, wrong) = match is_dir {
            true => (&mut self.directories, &mut self.others),
            false => (&mut self.others, &mut self.directories),
        };
        wrong.remove(inode);
        right
    }

    fn set_absent(&mut self, inode: u64, place: Place) {
        self.directories.remove(inode);
        self.others.insert(inode, place);
    }

    /// Notes that the last fruitless search did not meet `inode`, and returns what that means.
    fn miss(&mut self, inode: u64) -> Error {
        let gone_at = match self.get(inode) {
            Some(Place::Removed) => return Error::Stale,
            _ if !self.disturbed => self.fruitless,
            Some(Place::Missing { gone_at }) => *gone_at,
            _ => self.fruitless + FURTHER_SEARCHES,
        };
        self.set_absent(inode, Place::Missing { gone_at });
        if self.fruitless >= gone_at { Error::Stale } else { Error::Busy }
    }
}

fn seen_bit(inode: u64) -> (usize, u64) {
    let number = inode.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SEEN_BITS);
    ((number / 64) as usize, 1 << (number % 64))
}

/// An object under one of its names.
pub(super) struct Sighting<'a> {
    pub inode: u64,
    pub is_dir: bool,
    pub parent: u64,
    pub name: &'a [u8],
}

impl Sighting<'_> {
    fn place(&self) -> Place {
        Place::In { parent: self.parent, name: self.name.into() }
    }
}

pub(super) struct Index {
    tables: Mutex<Tables>,
    /// The number of searches, locked during one. Those who wait for it often find their answer
    /// in its results.
    pub searches: Mutex<u64>,
}

impl Index {
    pub fn new(max_places: usize) -> Self {
        let tables = Tables {
            directories: Recent::new(max_places),
            others: Recent::new(max_places),
            seen: Vec::new(),
            seen_is_whole: false,
            fruitless: 0,
            rest_until: Instant::now(),
            disturbed: false,
            only_for: None,
        };
        Self { tables: Mutex::new(tables), searches: Mutex::new(0) }
    }

    pub fn record(&self, sighting: &Sighting<'_>, may_block: bool) -> Result<()> {
        let mut tables = lock_if(&self.tables, may_block)?;
        let table = tables.meet(sighting.inode, sighting.is_dir);
        if let Some(Place::In { parent, name }) = table.young.get(&sighting.inode)
            && (*parent, &**name) == (sighting.parent, sighting.name)
        {
            return Ok(());
        }
        if !may_block && !table.insert_is_quick() {
            return Err(Error::WouldBlock);
        }
        table.insert(sighting.inode, sighting.place());
        Ok(())
    }

    /// Records what a search passes by, as far as there is room.
    pub fn offer(&self, sighting: &Sighting<'_>) {
        let mut tables = lock(&self.tables);
        tables.meet(sighting.inode, sighting.is_dir).offer(sighting.inode, sighting.place());
    }

    /// Notes that a directory exists, under a name that is not known.
    pub fn note_present(&self, inode: u64) {
        lock(&self.tables).meet(inode, true);
    }

    pub fn note_removed(&self, inode: u64) {
        lock(&self.tables).set_absent(inode, Place::Removed);
    }

    /// Returns the answer for an object that the last search was for.
    pub fn note_missing(&self, inode: u64) -> Error {
        lock(&self.tables).miss(inode)
    }

    /// The names that led from `root` to `inode`.
    pub fn path(&self, root: u64, mut inode: u64) -> Option<Vec<Box<[u8]>>> {
        let mut tables = lock(&self.tables);
        let mut names = Vec::new();
        while inode != root {
            // Hints of different ages can form a loop.
            let Some(Place::In { parent, name }) = tables.get(inode) else { return None };
            if names.len() > MAX_DEPTH {
                return None;
            }
            let parent = *parent;
            names.push(name.clone());
            let Tables { directories, others, .. } = &mut *tables;
            for table in [directories, others] {
                if let Some(place) = table.old.remove(&inode) {
                    table.insert(inode, place);
                }
            }
            inode = parent;
        }
        names.reverse();
        Some(names)
    }

    /// The answer for `inode`, if it is known to be removed or a search would only repeat a recent
    /// one. `is_barred` says that its hints lead to a closed directory or a mount.
    pub fn rules_out(&self, inode: u64, is_barred: bool) -> Option<Error> {
        let mut tables = lock(&self.tables);
        let (word, bit) = seen_bit(inode);
        match tables.get(inode) {
            Some(Place::Removed) => Some(Error::Stale),
            _ if Instant::now() >= tables.rest_until => None,
            _ if is_barred => Some(Error::AccessDenied),
            Some(Place::Missing { .. }) => Some(tables.miss(inode)),
            _ if !tables.seen_is_whole || tables.seen[word] & bit != 0 => None,
            _ if tables.disturbed => Some(tables.miss(inode)),
            _ => Some(Error::Stale),
        }
    }

    pub fn begin_search(&self) {
        let seen = vec![0; 1 << (SEEN_BITS - 6)];
        let mut tables = lock(&self.tables);
        (tables.seen, tables.seen_is_whole) = (seen, false);
        if tables.only_for.take().is_some() {
            tables.rest_until = Instant::now();
        }
    }

    /// The result of this search will answer only for the user `uid`.
    pub fn restrict_search_to(&self, uid: u32) {
        lock(&self.tables).only_for = Some(uid);
    }

    pub fn last_search_is_anothers(&self, uid: u32) -> bool {
        lock(&self.tables).only_for.is_some_and(|searcher| searcher != uid)
    }

    /// The search has been everywhere in vain; its result stands for `period`.
    pub fn end_whole_search(&self, period: Duration, disturbed: bool) {
        let mut tables = lock(&self.tables);
        tables.fruitless += 1;
        tables.rest_until = Instant::now() + period;
        (tables.seen_is_whole, tables.disturbed) = (true, disturbed);
    }

    #[cfg(test)]
    pub fn places(&self) -> usize {
        let tables = lock(&self.tables);
        [&tables.directories, &tables.others].iter().map(|t| t.young.len() + t.old.len()).sum()
    }
}
