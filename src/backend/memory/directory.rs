//! A directory's entries, by name and by cookie.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::table::Key;
use crate::backend::{Error, Kind, Result};

const FIRST_COOKIE: u64 = 3;

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Child {
    pub(super) key: Key,
    pub(super) kind: Kind,
}

/// Cookies count up and are never given twice, so a listing resumes at the next higher one.
pub(super) struct Directory {
    /// `None` for the root.
    pub(super) parent: Option<Key>,
    by_name: BTreeMap<Arc<[u8]>, (u64, Child)>,
    by_cookie: BTreeMap<u64, (Arc<[u8]>, Key)>,
    next_cookie: u64,
}

impl Directory {
    pub(super) fn new(parent: Option<Key>) -> Self {
        Self {
            parent,
            by_name: BTreeMap::new(),
            by_cookie: BTreeMap::new(),
            next_cookie: FIRST_COOKIE,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub(super) fn get(&self, name: &[u8]) -> Option<Child> {
        self.by_name.get(name).map(|&(_, child)| child)
    }

    /// A name that is already there keeps its cookie, so that a listing shows it once.
    pub(super) fn set(&mut self, name: &[u8], child: Child) {
        let (name, cookie) = match self.by_name.get_key_value(name) {
            Some((name, &(cookie, _))) => (Arc::clone(name), cookie),
            None => {
                self.next_cookie += 1;
                (name.into(), self.next_cookie - 1)
            }
        };
        self.by_cookie.insert(cookie, (Arc::clone(&name), child.key));
        self.by_name.insert(name, (cookie, child));
    }

    pub(super) fn remove(&mut self, name: &[u8]) {
        if let Some((cookie, _)) = self.by_name.remove(name) {
            self.by_cookie.remove(&cookie);
        }
    }

    /// The cookie, name and object of each entry that follows `cookie`.
    pub(super) fn after(&self, cookie: u64) -> Result<impl Iterator<Item = (u64, Arc<[u8]>, Key)>> {
        if cookie != 0 && !(FIRST_COOKIE..self.next_cookie).contains(&cookie) {
            return Err(Error::BadCookie);
        }
        let rest = self.by_cookie.range(cookie + 1..);
        Ok(rest.map(|(&cookie, (name, key))| (cookie, Arc::clone(name), *key)))
    }
}
