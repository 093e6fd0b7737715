//! Keeps the sorted names of large directories while they are listed, so that a listing does not
//! read the whole directory for each reply. inotify keeps them up to date: a client caches each
//! reply as true for the directory's present change attribute. Only helper threads come here.

use std::ffi::{CStr, CString};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Mutex;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::window::{Batch, Window};
use crate::backend::local::locks::lock;
use crate::backend::local::stat::Stat;
use crate::backend::local::sys::OrError;
use crate::backend::{Error, ObjectId, Result, Timestamp};

/// A directory with no more entries is read again for each reply.
const SMALL_ENTRIES: usize = 1024;
const MAX_WINDOWS: usize = 64;
const WINDOW_BYTES: usize = 64 << 20;
/// The most changes that are remembered while a directory is being read.
const MAX_BACKLOG: usize = 16_384;
/// How many entries are copied for each time that the cache is locked.
const BATCH_ENTRIES: usize = 256;

/// A directory, and the user who has read it: storage may show each user other names.
pub(super) type Key = (ObjectId, u32);

struct Kept {
    key: Key,
    window: Window,
    /// `None` if an inotify limit was reached.
    watch: Option<i32>,
    /// The directory's ctime at the last use, and whether inotify has told of a change since.
    changed: Timestamp,
    has_events: bool,
}

impl Kept {
    fn apply(&mut self, name: &CStr, exists: bool) {
        if exists {
            self.window.insert(name)
        } else {
            self.window.remove(name)
        }
        self.has_events = true;
    }
}

#[derive(Default)]
struct State {
    inotify: Option<OwnedFd>,
    /// The least recently used is first.
    kept: Vec<Kept>,
    /// The watch of the directory that is being read.
    reading: Option<i32>,
    /// The names that have come or gone there meanwhile. `None` if some were missed.
    backlog: Option<Vec<(CString, bool)>>,
}

pub(in crate::backend::local) struct ListingCache {
    state: Mutex<State>,
    /// One large directory is read at a time, which bounds the memory.
    large_read: Mutex<()>,
    /// All that are kept may take twice as much.
    window_bytes: usize,
}

impl Default for ListingCache {
    fn default() -> Self {
        Self { state: Mutex::default(), large_read: Mutex::default(), window_bytes: WINDOW_BYTES }
    }
}

impl ListingCache {
    /// The entries that follow `cookie`. It moves the position of `dir`.
    pub(super) fn batch(&self, key: Key, dir: BorrowedFd<'_>, cookie: u64) -> Result<Batch> {
        let changed = || Stat::of(dir).map(|stat| stat.changed()).or_error();
        let find = || -> Result<_> {
            let changed = changed()?;
            let mut state = lock(&self.state);
            let found = state.find(key, changed, cookie);
            // Events may have added names.
            state.shrink_to(2 * self.window_bytes);
            Ok(found)
        };
        // inotify does not hear of changes that another machine makes, so a new listing reads anew.
        if cookie == 0 {
            self.forget(key);
        } else if let Some(batch) = find()? {
            return Ok(batch);
        }
        if let Some(window) = Window::read(dir, cookie, SMALL_ENTRIES, usize::MAX)? {
            return Ok(window.batch(cookie, usize::MAX));
        }
        let _turn = lock(&self.large_read);
        if cookie != 0
            && let Some(batch) = find()?
        {
            return Ok(batch);
        }
        let changed = changed()?;
        let watch = lock(&self.state).begin_read(dir);
        let window = Window::read(dir, cookie, usize::MAX, self.window_bytes);
        let window = window.and_then(|window| window.ok_or(Error::Io));
        let batch = window.as_ref().map(|it| it.batch(cookie, BATCH_ENTRIES)).map_err(|it| *it);
        let kept =
            window.ok().map(|window| Kept { key, window, watch, changed, has_events: false });
        let mut state = lock(&self.state);
        state.end_read(kept);
        state.shrink_to(2 * self.window_bytes);
        batch
    }

    pub(super) fn forget(&self, key: Key) {
        lock(&self.state).discard(|kept| kept.key == key);
    }
}

impl State {
    fn find(&mut self, key: Key, changed: Timestamp, cookie: u64) -> Option<Batch> {
        self.read_events();
        self.discard(|kept| kept.key == key && kept.changed != changed && !kept.has_events);
        let at =
            self.kept.iter().rposition(|kept| kept.key == key && kept.window.covers(cookie))?;
        let kept = Kept { changed, has_events: false, ..self.kept.remove(at) };
        let batch = kept.window.batch(cookie, BATCH_ENTRIES);
        self.kept.push(kept);
        Some(batch)
    }

    fn begin_read(&mut self, dir: BorrowedFd<'_>) -> Option<i32> {
        if self.inotify.is_none() {
            self.inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        }
        self.read_events();
        let path = format!("/proc/self/fd/{}", dir.as_raw_fd());
        let events = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        self.reading =
            self.inotify.as_ref().and_then(|it| inotify::add_watch(it, path, events).ok());
        self.backlog = Some(Vec::new());
        self.reading
    }

    fn end_read(&mut self, kept: Option<Kept>) {
        if let Some((mut kept, backlog)) = kept.zip(self.backlog.take()) {
            backlog.iter().for_each(|(name, exists)| kept.apply(name, *exists));
            self.kept.push(kept);
        }
        let watch = self.reading.take();
        self.release(watch);
    }

    fn read_events(&mut self) {
        let Some(inotify) = &self.inotify else { return };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        let mut has_missed_some = false;
        loop {
            let event = match events.next() {
                Ok(event) => event,
                Err(Errno::INTR) => continue,
                Err(errno) => break has_missed_some |= errno != Errno::AGAIN,
            };
            has_missed_some |= event.events().contains(ReadFlags::QUEUE_OVERFLOW);
            let (Some(name), watch) = (event.file_name(), Some(event.wd())) else { continue };
            let exists = event.events().intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO);
            for kept in self.kept.iter_mut().filter(|kept| kept.watch == watch) {
                kept.apply(name, exists);
            }
            if self.reading == watch {
                self.backlog.take_if(|backlog| backlog.len() == MAX_BACKLOG);
                self.backlog.iter_mut().for_each(|backlog| backlog.push((name.into(), exists)));
            }
        }
        if has_missed_some {
            self.backlog = None;
            self.discard(|_| true);
        }
    }

    fn shrink_to(&mut self, max_bytes: usize) {
        while self.kept.len() > MAX_WINDOWS
            || self.kept.iter().map(|kept| kept.window.bytes()).sum::<usize>() > max_bytes
        {
            let oldest = self.kept.remove(0);
            self.release(oldest.watch);
        }
    }

    fn discard(&mut self, goes: impl Fn(&Kept) -> bool) {
        let gone: Vec<_> = self.kept.extract_if(.., |kept| goes(kept)).collect();
        gone.into_iter().for_each(|kept| self.release(kept.watch));
    }

    /// Windows of one directory share their watch.
    fn release(&self, watch: Option<i32>) {
        let is_used = self.reading == watch || self.kept.iter().any(|kept| kept.watch == watch);
        if let (Some(inotify), Some(watch), false) = (&self.inotify, watch, is_used) {
            // This fails only if the watch is gone already.
            let _ = inotify::remove_watch(inotify, watch);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::fs::{self, File};
    use std::os::fd::AsFd;

    use rustix::fs::tell;

    use super::*;

    const ENTRIES: usize = 3000;

    /// Lists a large directory and removes each batch, with a new name for each. Returns how often
    /// the directory was read.
    fn list_while_changing(cache: &ListingCache) -> usize {
        let dir = tempfile::tempdir().unwrap();
        let mut unseen: BTreeSet<_> = (0..ENTRIES).map(|index| format!("{index:04}")).collect();
        unseen.iter().for_each(|name| drop(File::create(dir.path().join(name)).unwrap()));
        let (key, mut next, mut reads) = ((ObjectId::new(b"dir").unwrap(), 0), Some(0), 0);
        while let Some(cookie) = next {
            let fd = File::open(dir.path()).unwrap();
            let batch = cache.batch(key, fd.as_fd(), cookie).unwrap();
            reads += usize::from(tell(&fd).unwrap() != 0);
            let kept: usize = lock(&cache.state).kept.iter().map(|it| it.window.bytes()).sum();
            assert!(kept <= 2 * cache.window_bytes);
            for name in batch.entries.iter().map(|(_, name)| name.to_str().unwrap()) {
                assert!(unseen.remove(name) || name.starts_with("new"), "{name} is repeated");
                fs::remove_file(dir.path().join(name)).unwrap();
            }
            File::create(dir.path().join(format!("new{cookie}"))).unwrap();
            next = batch.next;
        }
        assert_eq!(unseen, BTreeSet::new());
        reads
    }

    #[test]
    fn a_large_directory_is_read_once_though_it_changes() {
        assert_eq!(list_while_changing(&ListingCache::default()), 1);
    }

    #[test]
    fn a_directory_beyond_the_memory_limit_is_read_once_for_each_part() {
        let cache = ListingCache { window_bytes: 40_000, ..ListingCache::default() };
        assert!((4..=7).contains(&list_while_changing(&cache)));
    }
}
