//! Finding an object by its inode number: through the index, or else by walking the export.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::fs::{self, FileType, OFlags, RawDir, SeekFrom};
use rustix::io::Errno;

use super::change::{self, Clock, SystemClock};
use super::identity::Identity;
use super::index::{Index, Sighting};
use super::locks::lock;
use super::mount::{Found, MAX_DEPTH, Mount};
use super::stat::Stat;
use super::sys::{LISTING, OrError, PATH_ONLY};
use crate::backend::{Error, Result};

const BATCH_BYTES: usize = 32 * 1024;
/// A fruitless search is not repeated for this many times as long as it took...
const REST_FACTOR: u32 = 20;
/// ...or for this long.
const MIN_REST: Duration = Duration::from_secs(2);
/// What moves during a walk can escape it, so a walk of a changing tree is repeated.
const MAX_WALKS: usize = 3;
/// Two of the kernel's longest ticks. After that, a past change no longer looks like a new one.
const WALK_PAUSE: Duration = Duration::from_millis(20);

/// The object that has the number `inode` now. `uid` is the user who asks.
pub(super) fn find(
    mount: &Mount,
    index: &Index,
    (identity, uid): (&Identity, u32),
    inode: u64,
) -> Result<Found> {
    let mut search = Search {
        mount,
        index,
        identity,
        uid,
        inode,
        is_barred: false,
        disturbed: false,
        was_refused: false,
    };
    if let Some(found) = search.ask_index()? {
        return Ok(found);
    }
    let mut searches = lock(&index.searches);
    if let Some(found) = search.ask_index()? {
        return Ok(found);
    }
    let began = Instant::now();
    *searches += 1;
    tracing::debug!(inode, searches = *searches, "searching the export");
    index.begin_search();
    let mut paused = Duration::ZERO;
    for walk in 0..MAX_WALKS {
        if walk > 0 {
            std::thread::sleep(WALK_PAUSE);
            paused += WALK_PAUSE;
        }
        if let Some(found) = search.walk()? {
            return Ok(found);
        }
        if !search.disturbed {
            break;
        }
    }
    // A rename through the back end may have told the index meanwhile.
    if let Some(found) = search.follow_hints()? {
        return Ok(found);
    }
    let rest = MIN_REST.max(began.elapsed().saturating_sub(paused) * REST_FACTOR);
    if search.was_refused && identity.has_entered() {
        index.restrict_search_to(uid);
    }
    index.end_whole_search(rest, search.disturbed);
    // A barred object keeps its hints, which work again as soon as the directory is opened.
    Err(if search.is_barred { Error::AccessDenied } else { index.note_missing(inode) })
}

struct Search<'a> {
    mount: &'a Mount,
    index: &'a Index,
    identity: &'a Identity,
    uid: u32,
    inode: u64,
    /// Whether its hints lead to a closed directory or a mount, behind which it may well exist.
    is_barred: bool,
    /// Whether a directory changed during the last walk.
    disturbed: bool,
    /// Whether a walk came to a directory that it may not enter.
    was_refused: bool,
}

/// A directory on the way down. It is not kept open, as a tree may be very deep.
struct Level {
    name: Box<[u8]>,
    inode: u64,
    /// Where its listing goes on; `None` after the end.
    position: Option<u64>,
    /// Subdirectories of the last batch that are yet to be walked, with their inode numbers.
    waiting: Vec<(Box<[u8]>, u64)>,
}

impl Level {
    fn new(name: Box<[u8]>, inode: u64) -> Self {
        Self { name, inode, position: Some(0), waiting: Vec::new() }
    }
}

struct Entry {
    name: Box<[u8]>,
    inode: u64,
    kind: FileType,
}

impl Search<'_> {
    /// An id needs no permission on the directories above its object. So where the storage refuses
    /// the caller, the server tries in its own name.
    fn descend<'a>(
        &self,
        names: impl Iterator<Item = &'a [u8]> + Clone,
        flags: OFlags,
    ) -> rustix::io::Result<OwnedFd> {
        match self.mount.descend(names.clone(), flags) {
            Err(Errno::ACCESS) if self.identity.has_entered() => {
                self.identity.instead(None, || self.mount.descend(names, flags))
            }
            opened => opened,
        }
    }

    /// `None` if only a walk can tell.
    fn ask_index(&mut self) -> Result<Option<Found>> {
        match self.follow_hints()? {
            None if self.index.last_search_is_anothers(self.uid) => Ok(None),
            None => self.index.rules_out(self.inode, self.is_barred).map_or(Ok(None), Err),
            found => Ok(found),
        }
    }

    fn follow_hints(&mut self) -> Result<Option<Found>> {
        self.is_barred = false;
        let Some(names) = self.index.path(self.mount.root_inode(), self.inode) else {
            return Ok(None);
        };
        let opened = self.descend(names.iter().map(|name| &**name), PATH_ONLY);
        self.is_barred = matches!(opened, Err(Errno::ACCESS | Errno::XDEV));
        self.confirm(reachable(opened)?)
    }

    fn confirm(&self, candidate: Option<OwnedFd>) -> Result<Option<Found>> {
        match candidate.map(|fd| self.mount.identify(fd)) {
            Some(Ok(found)) if found.stat.inode() == self.inode => Ok(Some(found)),
            Some(Err(error @ (Error::Busy | Error::Io))) => Err(error),
            _ => Ok(None),
        }
    }

    fn walk(&mut self) -> Result<Option<Found>> {
        self.disturbed = false;
        let began_nanos = SystemClock.tick_nanos();
        let mut buffer = Vec::with_capacity(BATCH_BYTES);
        let mut levels = vec![Level::new(Box::default(), self.mount.root_inode())];
        loop {
            let depth = levels.len();
            let Some(level) = levels.last_mut() else { return Ok(None) };
            if let Some((name, inode)) = level.waiting.pop() {
                if depth <= MAX_DEPTH {
                    levels.push(Level::new(name, inode));
                }
            } else if let Some(position) = level.position.take() {
                let batch = self.as_caller_or_server(|search| {
                    search.read_batch(&mut levels, position, began_nanos, &mut buffer)
                })?;
                if let Some(found) = self.examine(&mut levels, batch)? {
                    return Ok(Some(found));
                }
            } else {
                levels.pop();
            }
        }
    }

    /// FUSE may let a directory be opened, and refuse only when it is read.
    fn as_caller_or_server<T>(&mut self, mut read: impl FnMut(&mut Self) -> T) -> T {
        let (identity, was_refused) = (self.identity, std::mem::take(&mut self.was_refused));
        let mut outcome = read(self);
        if self.was_refused && identity.has_entered() {
            self.was_refused = false;
            outcome = identity.instead(None, || read(self));
        }
        self.was_refused |= was_refused;
        outcome
    }

    fn open(
        &mut self,
        levels: &[Level],
        name: Option<&[u8]>,
        flags: OFlags,
    ) -> Result<Option<OwnedFd>> {
        let names = levels[1..].iter().map(|level| &*level.name).chain(name);
        let opened = self.descend(names, flags);
        self.was_refused |= matches!(opened, Err(Errno::ACCESS));
        // It has been moved or removed since it was listed.
        self.disturbed |= matches!(opened, Err(Errno::NOENT));
        reachable(opened)
    }

    /// Reads some entries of the deepest level, and notes where they end.
    fn read_batch(
        &mut self,
        levels: &mut [Level],
        mut position: u64,
        began_nanos: u64,
        buffer: &mut Vec<u8>,
    ) -> Result<Vec<Entry>> {
        let mut batch = Vec::new();
        let Some(fd) = self.open(levels, None, LISTING)? else { return Ok(batch) };
        fs::seek(&fd, SeekFrom::Start(position)).or_error()?;
        let mut entries = RawDir::new(&fd, buffer.spare_capacity_mut());
        let mut batch_bytes = 0;
        let mut has_more = false;
        while let Some(entry) = entries.next() {
            self.was_refused |= matches!(entry, Err(Errno::ACCESS));
            let Some(entry) = reachable(entry)? else { break };
            position = entry.next_entry_cookie();
            let name = entry.file_name().to_bytes();
            if name != b"." && name != b".." {
                batch.push(Entry {
                    name: name.into(),
                    inode: entry.ino(),
                    kind: entry.file_type(),
                });
            }
            batch_bytes += size_of::<Entry>() + name.len();
            if batch_bytes >= BATCH_BYTES && entries.is_buffer_empty() {
                has_more = true;
                break;
            }
        }
        let stat = Stat::of(&fd).or_error()?;
        self.disturbed |= !change::is_settled(stat.ctime_nanos(), began_nanos);
        match levels.last_mut() {
            Some(level) if self.mount.holds(&stat) => level.position = has_more.then_some(position),
            _ => batch.clear(),
        }
        Ok(batch)
    }

    /// Looks for the object among entries of the deepest level, and queues the subdirectories.
    fn examine(&mut self, levels: &mut [Level], batch: Vec<Entry>) -> Result<Option<Found>> {
        let deepest = levels.len() - 1;
        let parent = levels[deepest].inode;
        let sightings = batch.iter().map(|entry| Sighting {
            inode: entry.inode,
            is_dir: entry.kind == FileType::Directory,
            parent,
            name: &entry.name,
        });
        let wanted = self.inode;
        for hit in sightings.clone().filter(|sighting| sighting.inode == wanted) {
            let candidate = self.open(levels, Some(hit.name), PATH_ONLY)?;
            let found = self.confirm(candidate)?;
            let way = levels.windows(2).map(|pair| Sighting {
                inode: pair[1].inode,
                is_dir: true,
                parent: pair[0].inode,
                name: &pair[1].name,
            });
            // Its neighbours are likely to be asked for next. If it cannot be opened, the hints
            // tell why.
            for sighting in sightings.clone().chain(way).chain([hit]) {
                self.index.record(&sighting, true)?;
            }
            if found.is_some() {
                return Ok(found);
            }
        }
        sightings.for_each(|sighting| self.index.offer(&sighting));
        levels[deepest].waiting = (batch.into_iter())
            .filter(|entry| matches!(entry.kind, FileType::Directory | FileType::Unknown))
            .map(|entry| (entry.name, entry.inode))
            .collect();
        Ok(None)
    }
}

/// `None` if there is no such way. Other errors, such as a shortage, prove nothing.
fn reachable<T>(outcome: rustix::io::Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(
            Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::XDEV | Errno::ACCESS | Errno::STALE,
        ) => Ok(None),
        other => other.map(Some).or_error(),
    }
}
