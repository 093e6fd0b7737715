//! Listing a directory. Cookies are the file system's own positions where those outlast removals,
//! and hashes of the names elsewhere.

mod cache;
mod window;

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{self, RawDir, SeekFrom};

use self::cache::Key;
pub(super) use self::cache::ListingCache;
use self::window::is_hash;
use super::Local;
use super::metadata::{NewPage, Progress};
use super::node::Node;
use super::recent::Glance;
use super::stat::Stat;
use super::sys::{LISTING, OrError};
use crate::backend::{Attributes, Context, DirEntry, Error, ObjectId, Result, Rights};

/// Small enough that little is read in vain when a reply fills up.
const BUFFER_BYTES: usize = 8192;
const LAST_RESERVED_COOKIE: u64 = 2;

/// Takes each name with its cookie.
type Show<'a> = &'a mut dyn FnMut(&CStr, u64) -> Result<ControlFlow<()>>;

/// Positions pass unchanged where they can: shifted, ext4's last one would be negative to a
/// client's `telldir`. The reserved ones trade places with the top of the range.
fn swap_reserved(number: u64) -> u64 {
    if number.min(!number) <= LAST_RESERVED_COOKIE { !number } else { number }
}

/// Newer kernels list tmpfs from high positions to low, and start over if asked for a position
/// below all that remain. A read that has no room for an entry shows where they would go on.
fn tmpfs_would_start_over(fd: BorrowedFd<'_>, position: u64) -> Result<bool> {
    let mut no_room = [MaybeUninit::uninit(); 16];
    let has_next = RawDir::new(fd, &mut no_room).next().is_some();
    Ok(has_next && fs::tell(fd).or_error()? > position)
}

impl Local {
    pub(super) fn list(
        &self,
        cx: &Context<'_>,
        dir: &Node,
        mut cookie: u64,
        details: bool,
        visit: &mut dyn FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<bool> {
        let rights = self.rights(cx, dir)?;
        if !rights.contains(Rights::READ) {
            return Err(Error::AccessDenied);
        }
        let is_cached =
            details && rights.contains(Rights::EXECUTE) && self.mount.has_stable_positions;
        let mut filling = None;
        if let Some(view) = self.view(cx).filter(|_| is_cached)
            && let Some(state) = view.dir_state(dir)?
        {
            match view.list((dir, state), cookie, visit)? {
                Progress::Done(at_end) => return Ok(at_end),
                Progress::At(reached) => cookie = reached,
            }
            filling = Some((view, NewPage::new(state, cookie)));
        }
        cx.require_blocking()?;
        // Each listing has a descriptor, and so a position, of its own.
        let fd = self.paths.reopen(dir.fd(), LISTING).or_error()?;
        let mut show = |name: &CStr, cookie| {
            let details = details.then(|| match rights.contains(Rights::EXECUTE) {
                true => {
                    let read = filling
                        .as_mut()
                        .and_then(|(view, page)| view.read_entry(page, dir, (name, cookie)));
                    self.details(cx, dir, name, read)
                }
                false => Err(Error::AccessDenied),
            });
            let details = match &details {
                // Removed since the kernel listed it.
                Some(Err(Error::NotFound | Error::Stale)) => return Ok(ControlFlow::Continue(())),
                Some(Err(Error::Busy)) => return Err(Error::Busy),
                Some(Err(error)) => Some(Err(*error)),
                Some(Ok((id, attributes))) => Some(Ok((id, attributes))),
                None => None,
            };
            Ok(visit(DirEntry { name: name.to_bytes(), cookie, details }))
        };
        // A listing that an earlier release has begun by position goes on that way.
        let at_end = if self.mount.has_stable_positions || !(cookie == 0 || is_hash(cookie)) {
            self.list_by_position(fd.as_fd(), cookie, &mut show)?
        } else {
            self.list_by_hash((dir.id, cx.caller.uid), fd.as_fd(), cookie, &mut show)?
        };
        if let Some((view, page)) = filling {
            view.record_page(dir, page, at_end);
        }
        Ok(at_end)
    }

    fn list_by_position(&self, fd: BorrowedFd<'_>, cookie: u64, show: Show<'_>) -> Result<bool> {
        match cookie {
            0 => {}
            1..=LAST_RESERVED_COOKIE => return Err(Error::BadCookie),
            _ => {
                let position = swap_reserved(cookie);
                fs::seek(fd, SeekFrom::Start(position)).map_err(|_| Error::BadCookie)?;
                if self.mount.is_tmpfs() && tmpfs_would_start_over(fd, position)? {
                    return Ok(true);
                }
            }
        }
        let mut buffer = Vec::with_capacity(BUFFER_BYTES);
        let mut entries = RawDir::new(fd, buffer.spare_capacity_mut());
        while let Some(entry) = entries.next() {
            let entry = entry.or_error()?;
            let (name, cookie) = (entry.file_name(), swap_reserved(entry.next_entry_cookie()));
            if name != c"." && name != c".." && show(name, cookie)?.is_break() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn list_by_hash(
        &self,
        key: Key,
        fd: BorrowedFd<'_>,
        cookie: u64,
        show: Show<'_>,
    ) -> Result<bool> {
        let mut next = Some(cookie);
        while let Some(cookie) = next {
            let batch = self.mount.listings.batch(key, fd, cookie)?;
            for (cookie, name) in &batch.entries {
                if show(name, *cookie)?.is_break() {
                    return Ok(false);
                }
            }
            next = batch.next;
        }
        self.mount.listings.forget(key);
        Ok(true)
    }

    /// The entry is not kept open: a long listing would push out everything else.
    fn details(
        &self,
        cx: &Context<'_>,
        dir: &Node,
        name: &CStr,
        read: Option<(ObjectId, Glance)>,
    ) -> Result<(ObjectId, Attributes)> {
        let (id, glance) = match read.or_else(|| self.details_by_name(dir, name)) {
            Some(details) => details,
            None => {
                let found = self.mount.child(dir.fd(), name.to_bytes(), true)?;
                (found.id, self.glance(true, || Stat::of_live(&found.fd))?)
            }
        };
        self.view(cx).inspect(|view| view.compare(&id, &glance.stat));
        self.note_name(dir, name.to_bytes(), &glance.stat, true)?;
        Ok((id, self.attributes_from(&glance, true)?))
    }

    /// In two system calls where opening takes five. If the name changes hands between them, the id is
    /// the newer object's or nobody's, and so at worst stale.
    fn details_by_name(&self, dir: &Node, name: &CStr) -> Option<(ObjectId, Glance)> {
        self.mount.has_unique_inodes().then_some(())?;
        let glance = self.glance(true, || Stat::at(dir.fd(), name.to_bytes())).ok()?;
        self.mount.holds(&glance.stat).then_some(())?;
        Some((self.mount.scheme.id(dir.fd(), name, &glance.stat).ok()?, glance))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_position_gives_an_unreserved_cookie_that_leads_back_to_it() {
        for position in [0, 1, 2, 3, 4096, i64::MAX as u64] {
            let cookie = swap_reserved(position);
            assert!(cookie > LAST_RESERVED_COOKIE);
            assert_eq!(swap_reserved(cookie), position);
        }
    }
}
