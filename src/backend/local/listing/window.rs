//! A directory's names in the order of their hashes, which serve as cookies.

use std::collections::BTreeSet;
use std::ffi::{CStr, CString};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;

use rustix::fs::{self, RawDir, SeekFrom};
use siphasher::sip::SipHasher13;

use crate::backend::Result;
use crate::backend::local::sys::OrError;

/// Set in each of these cookies. The top bit is clear, or they would be negative to `telldir`.
const MARK: u64 = 1 << 62;
/// What an entry takes beside its name, with its share of the tree and the allocator's overhead.
const ENTRY_BYTES: usize = 64;
const BUFFER_BYTES: usize = 32 << 10;

/// Clients keep cookies over restarts and moves, so the hash and its key must never change.
fn cookie_of(name: &CStr) -> u64 {
    SipHasher13::new_with_keys(0, 0).hash(name.to_bytes()) >> 2 | MARK
}

pub(super) fn is_hash(cookie: u64) -> bool {
    cookie >> 62 == 1
}

/// Entries in order, and the cookie to go on from unless the directory ends with them.
pub(super) struct Batch {
    pub entries: Vec<(u64, CString)>,
    pub next: Option<u64>,
}

/// All names whose cookies are in a range. The range shrinks so that they fit in `max_bytes`.
pub(super) struct Window {
    after: u64,
    /// `None` if it reaches the end.
    last: Option<u64>,
    entries: BTreeSet<(u64, CString)>,
    bytes: usize,
    max_bytes: usize,
}

impl Window {
    /// Reads the whole directory. `None` if that has more than `max_entries`.
    pub fn read(
        dir: BorrowedFd<'_>,
        after: u64,
        max_entries: usize,
        max_bytes: usize,
    ) -> Result<Option<Self>> {
        let mut window = Self { after, last: None, entries: BTreeSet::new(), bytes: 0, max_bytes };
        fs::seek(dir, SeekFrom::Start(0)).or_error()?;
        let mut buffer = vec![MaybeUninit::uninit(); BUFFER_BYTES];
        let (mut entries, mut count) = (RawDir::new(dir, &mut buffer), 0);
        while let Some(entry) = entries.next() {
            let entry = entry.or_error()?;
            if entry.file_name() != c"." && entry.file_name() != c".." {
                window.insert(entry.file_name());
            }
            count += 1;
            if count > max_entries {
                return Ok(None);
            }
        }
        Ok(Some(window))
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether it knows what follows `cookie`.
    pub fn covers(&self, cookie: u64) -> bool {
        self.after <= cookie && self.last.is_none_or(|last| cookie < last)
    }

    pub fn insert(&mut self, name: &CStr) {
        let cookie = cookie_of(name);
        if self.covers(cookie - 1) && self.entries.insert((cookie, name.into())) {
            self.bytes += ENTRY_BYTES + name.count_bytes();
        }
        while self.bytes > self.max_bytes
            && let Some((cookie, name)) = self.entries.pop_last()
        {
            self.bytes -= ENTRY_BYTES + name.count_bytes();
            self.last = Some(cookie - 1);
        }
    }

    pub fn remove(&mut self, name: &CStr) {
        if self.entries.remove(&(cookie_of(name), name.into())) {
            self.bytes -= ENTRY_BYTES + name.count_bytes();
        }
    }

    /// Up to `count` entries after a `cookie` that it covers.
    pub fn batch(&self, cookie: u64, count: usize) -> Batch {
        let rest = self.entries.range((cookie + 1, CString::default())..);
        let entries: Vec<_> = rest.take(count).cloned().collect();
        let last_of_full = entries.last().filter(|_| entries.len() == count);
        Batch { next: last_of_full.map(|(cookie, _)| *cookie).or(self.last), entries }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cookie_of_a_name_never_changes() {
        assert_eq!(cookie_of(c"file"), 0x70a8_a3c2_42ec_2bf5);
        assert!(is_hash(cookie_of(c"file")) && !is_hash(2) && !is_hash(u64::MAX));
    }
}
