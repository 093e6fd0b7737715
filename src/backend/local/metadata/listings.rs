//! Listings with attributes. A page has the names and ids, and each object its own attributes.

use std::ffi::CStr;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::View;
use super::entries::{DirState, Page, PageEntry};
use super::objects::Ticket;
use crate::backend::local::id;
use crate::backend::local::node::Node;
use crate::backend::local::recent::Glance;
use crate::backend::local::stat::Stat;
use crate::backend::local::sys::Handle;
use crate::backend::{DirEntry, Error, ObjectId, Result};

/// A listing that would take more system calls than this goes to a helper thread.
const MAX_READS_ON_CORE: usize = 256;
/// What a longer listing reads after this many entries is not kept.
const MAX_PAGE_ENTRIES: usize = 1024;
const PREFETCHED: usize = 32;

/// How far a listing has got from memory.
pub(in crate::backend::local) enum Progress {
    /// With whether it has reached the end.
    Done(bool),
    /// The kernel has to go on after this cookie.
    At(u64),
}

/// The entries that the kernel lists, until they can be recorded.
pub(in crate::backend::local) struct NewPage {
    dir: DirState,
    cookie: u64,
    page: Page,
    stats: Vec<(Ticket, Stat)>,
    /// It lacks an entry, and so takes no more.
    is_cut_short: bool,
}

impl NewPage {
    pub fn new(dir: DirState, cookie: u64) -> Self {
        Self { dir, cookie, page: Page::default(), stats: Vec::new(), is_cut_short: false }
    }
}

impl View<'_> {
    pub fn list(
        &self,
        (dir, state): (&Node, DirState),
        mut cookie: u64,
        visit: &mut dyn FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<Progress> {
        let mut reads = 0;
        while let Some((page, is_young)) = self.page(state, cookie) {
            for (index, (next, name, id)) in page.entries().enumerate() {
                if index % PREFETCHED == 0 {
                    self.cache
                        .objects
                        .prefetch(page.keys[index..].iter().copied().take(PREFETCHED));
                }
                let mut glance = is_young.then(|| self.glance(&id)).flatten();
                if glance.is_none() {
                    reads += 1;
                    if reads > MAX_READS_ON_CORE && !self.cx.may_block {
                        return Err(Error::WouldBlock);
                    }
                    glance = self.read_again_at(&id, (dir, name));
                }
                let Some(glance) = glance else { return Ok(Progress::At(cookie)) };
                let attributes = self.local.attributes_from(&glance, self.cx.may_block)?;
                cookie = next;
                if visit(DirEntry { name, cookie, details: Some(Ok((&id, &attributes))) })
                    .is_break()
                {
                    return Ok(Progress::Done(false));
                }
            }
            if page.at_end {
                return Ok(Progress::Done(true));
            }
        }
        Ok(Progress::At(cookie))
    }

    /// With whether it is young. If not, the caller is to read its entries by name.
    fn page(&self, dir: DirState, cookie: u64) -> Option<(Arc<Page>, bool)> {
        let page = self.cache.pages.get(self.cache.versions.key_within(dir.key, cookie), |entry| {
            (entry.dir == dir && entry.cookie == cookie).then(|| {
                let is_young = self.is_young(entry.seen_millis.load(Relaxed));
                if !is_young {
                    entry.seen_millis.store(self.now_millis, Relaxed);
                }
                (entry.page.clone(), is_young)
            })
        });
        page.filter(|_| self.still_has(dir))
    }

    /// Reads the id and the attributes of an entry that the kernel has listed, in two system calls.
    pub fn read_entry(
        &self,
        new: &mut NewPage,
        dir: &Node,
        (name, cookie): (&CStr, u64),
    ) -> Option<(ObjectId, Glance)> {
        let read = || {
            let handle = Handle::at(dir.fd(), name, 0).ok()?;
            let ticket = self.ticket_for(self.cache.versions.key(handle.parts()));
            let glance = self.local.glance(true, || Stat::at(dir.fd(), name.to_bytes())).ok()?;
            self.local.mount.holds(&glance.stat).then_some(())?;
            let id = id::of_handle(&handle, &glance.stat).ok()?;
            Some((id, glance, ticket))
        };
        let found = read();
        new.is_cut_short |= found.is_none() || new.stats.len() == MAX_PAGE_ENTRIES;
        let (id, glance, ticket) = found?;
        if !new.is_cut_short {
            new.page.push(cookie, name.to_bytes(), &id);
            new.page.keys.push(ticket.key);
            new.stats.push((ticket, glance.stat));
        }
        Some((id, glance))
    }

    /// A name may have changed hands between those two calls. So nothing is recorded unless the directory
    /// has stayed as it was.
    pub fn record_page(&self, dir: &Node, new: NewPage, at_end: bool) {
        let NewPage { dir: state, cookie, mut page, stats, is_cut_short } = new;
        page.at_end = at_end && !is_cut_short;
        self.has_caught_up.set(None);
        if !self.still_has(state) || (stats.is_empty() && !page.at_end) {
            return;
        }
        for ((_, name, _), (ticket, stat)) in page.entries().zip(&stats) {
            self.record(*ticket, stat, Some((dir, name)));
        }
        page.shrink();
        let key = self.cache.versions.key_within(state.key, cookie);
        self.cache.pages.insert(PageEntry {
            key,
            dir: state,
            cookie,
            seen_millis: self.now_millis.into(),
            page: Arc::new(page),
        });
    }
}
