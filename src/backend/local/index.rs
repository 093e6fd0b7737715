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

enum Place {
    In {
        parent: u64,
        name: Box<[u8]>,
    },
    /// A search did not find it; none is made for it again until then.
    Missing {
        until: Instant,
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
    /// After a search of the whole tree: until when an inode that it did not meet counts as gone.
    seen_is_whole_until: Option<Instant>,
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
            seen_is_whole_until: None,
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

    pub fn note_missing(&self, inode: u64, period: Duration) {
        lock(&self.tables).set_absent(inode, Place::Missing { until: Instant::now() + period });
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

    /// Whether a search for `inode` would only repeat a recent one, or it is known to be removed.
    pub fn rules_out(&self, inode: u64) -> bool {
        let tables = lock(&self.tables);
        let now = Instant::now();
        let (word, bit) = seen_bit(inode);
        match tables.get(inode) {
            Some(Place::Removed) => true,
            Some(Place::Missing { until }) if now < *until => true,
            _ => {
                tables.seen_is_whole_until.is_some_and(|until| now < until)
                    && tables.seen[word] & bit == 0
            }
        }
    }

    pub fn begin_search(&self) {
        let seen = vec![0; 1 << (SEEN_BITS - 6)];
        let mut tables = lock(&self.tables);
        (tables.seen, tables.seen_is_whole_until) = (seen, None);
    }

    /// The search has met everything; its result stands for `period`.
    pub fn end_whole_search(&self, period: Duration) {
        lock(&self.tables).seen_is_whole_until = Some(Instant::now() + period);
    }

    #[cfg(test)]
    pub fn places(&self) -> usize {
        let tables = lock(&self.tables);
        [&tables.directories, &tables.others].iter().map(|t| t.young.len() + t.old.len()).sum()
    }
}
