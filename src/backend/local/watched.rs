//! The watched files of one back end, each with its lease, its inotify watch and its alarms.
//!
//! Leases are taken and ended only here, under the lock of the table. Nothing here waits for a disk.

use std::collections::HashMap;
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use rustix::fs::inotify::{self, ReadFlags, WatchFlags};
use rustix::io::Errno;
use rustix::thread::Pid;

use super::lease::{self, Break};
use super::node::{Node, Permit};
use super::stat::Stat;
use super::sys::OrError;
use crate::backend::{Alarm, Error, Interest, Result};

/// A change of the link count is `ATTRIB`, and one of mtime alone is `MODIFY`.
const EVENTS: WatchFlags = WatchFlags::ATTRIB
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::MOVE_SELF)
    .union(WatchFlags::DELETE_SELF);

/// Those that the back end's own changes may cause.
const OWN_EVENTS: ReadFlags =
    ReadFlags::ATTRIB.union(ReadFlags::MODIFY).union(ReadFlags::MOVE_SELF);

/// Names one watch.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    fd: RawFd,
    serial: u64,
}

struct File {
    /// Keeps the descriptor open, and its number taken.
    node: Arc<Node>,
    lease: Option<Interest>,
    /// The inotify watch. `None` once the alarms have been raised.
    mark: Option<i32>,
    alarms: HashMap<u64, Alarm>,
    /// The attributes after the back end's last change.
    known: Stat,
    /// The events so far, while the back end itself changes the file.
    held_back: Option<ReadFlags>,
    _share: Permit,
}

/// What is to be done once the table is unlocked, as it runs the server's code.
#[derive(Default)]
pub(super) struct Afterwards {
    pub raise: Vec<Alarm>,
    pub discard: Vec<Alarm>,
}

pub(super) struct Watched {
    inotify: Arc<OwnedFd>,
    listener: Pid,
    /// By the number of the node's descriptor, which is what a signal names.
    files: HashMap<RawFd, File>,
    by_mark: HashMap<i32, RawFd>,
    next_serial: u64,
    pub afterwards: Afterwards,
    /// Files whose lease ends only when they are closed.
    pub stuck: Vec<Arc<Node>>,
}

fn key(node: &Node) -> RawFd {
    node.fd().as_raw_fd()
}

impl Watched {
    pub fn new(inotify: Arc<OwnedFd>, listener: Pid) -> Self {
        Self {
            inotify,
            listener,
            files: HashMap::new(),
            by_mark: HashMap::new(),
            next_serial: 0,
            afterwards: Afterwards::default(),
            stuck: Vec::new(),
        }
    }

    /// Adds the first watch of a file, whose only open descriptor suits `interest`.
    pub fn add(
        &mut self,
        node: &Arc<Node>,
        interest: Interest,
        alarm: &Alarm,
        share: Permit,
    ) -> Result<Ticket> {
        let path = format!("/proc/self/fd/{}", key(node));
        let mark = match inotify::add_watch(&self.inotify, path, EVENTS) {
            Err(Errno::NOSPC) => Err(Error::Busy),
            other => other.or_error(),
        }?;
        let leased = Stat::of_live(node.fd()).and_then(|known| {
            match lease::take(node.fd(), interest, self.listener) {
                Err(Errno::INVAL) => Err(Error::Unsupported),
                other => other.or_error().map(|()| known),
            }
        });
        let known = leased.inspect_err(|_| self.unmark(mark))?;
        let file = File {
            node: node.clone(),
            lease: Some(interest),
            mark: Some(mark),
            alarms: HashMap::new(),
            known,
            held_back: None,
            _share: share,
        };
        self.files.insert(key(node), file);
        self.by_mark.insert(mark, key(node));
        node.set_watched(true);
        Ok(self.enrol(key(node), alarm).expect("the file has just been added"))
    }

    /// Adds a watch that shares the file's lease. `None` if the file is not watched.
    pub fn join(&mut self, node: &Node, alarm: &Alarm) -> Result<Option<Ticket>> {
        if !self.files.contains_key(&key(node)) {
            return Ok(None);
        }
        self.read_events();
        self.check_lease(key(node));
        self.enrol(key(node), alarm).ok_or(Error::Busy).map(Some)
    }

    fn enrol(&mut self, fd: RawFd, alarm: &Alarm) -> Option<Ticket> {
        let file = self.files.get_mut(&fd).filter(|file| file.mark.is_some())?;
        self.next_serial += 1;
        file.alarms.insert(self.next_serial, alarm.clone());
        Some(Ticket { fd, serial: self.next_serial })
    }

    pub fn end(&mut self, ticket: Ticket) {
        let Some(file) = self.files.get_mut(&ticket.fd) else { return };
        self.afterwards.discard.extend(file.alarms.remove(&ticket.serial));
        if file.alarms.is_empty() {
            self.remove(ticket.fd);
        }
    }

    /// Raises the alarms that are left, since nothing is noticed from now on.
    pub fn end_all(&mut self) {
        for fd in self.all() {
            self.raise_for(fd);
            self.remove(fd);
        }
    }

    fn remove(&mut self, fd: RawFd) {
        let Some(file) = self.files.remove(&fd) else { return };
        if let Some(mark) = file.mark {
            self.unmark(mark);
        }
        if file.lease.is_some() && !lease::release(file.node.fd()) {
            self.stuck.push(file.node.clone());
        }
        file.node.set_watched(false);
    }

    fn unmark(&mut self, mark: i32) {
        self.by_mark.remove(&mark);
        // This fails only if the kernel has removed the watch already.
        let _ = inotify::remove_watch(&self.inotify, mark);
    }

    fn all(&self) -> Vec<RawFd> {
        self.files.keys().copied().collect()
    }

    pub fn raise(&mut self, node: &Node) {
        self.raise_for(key(node));
    }

    /// The lease stays, so that a local opener waits.
    pub fn raise_for(&mut self, fd: RawFd) {
        let Some(file) = self.files.get_mut(&fd) else { return };
        let Some(mark) = file.mark.take() else { return };
        self.afterwards.raise.extend(file.alarms.values().cloned());
        self.unmark(mark);
    }

    pub fn note_break(&mut self, which: Break) {
        match which {
            Break::Of(fd) => self.check_lease(fd),
            Break::Any => self.all().into_iter().for_each(|fd| self.check_lease(fd)),
        }
    }

    /// A signal proves nothing: it may be meant for an earlier file with the same number.
    fn check_lease(&mut self, fd: RawFd) {
        if let Some(file) = self.files.get(&fd)
            && file.lease.is_some_and(|held| !lease::stands(file.node.fd(), held))
        {
            self.raise_for(fd);
        }
    }

    /// Gives up the lease until [`Self::resume_lease`]. False if the file must be closed for that.
    #[must_use]
    pub fn suspend_lease(&mut self, node: &Node) -> bool {
        self.check_lease(key(node));
        let held = self.files.get_mut(&key(node)).and_then(|file| file.lease.take());
        held.is_none() || lease::release(node.fd())
    }

    pub fn resume_lease(&mut self, node: &Node, interest: Interest) {
        let Some(file) = self.files.get_mut(&key(node)) else { return };
        match lease::take(node.fd(), interest, self.listener) {
            Ok(()) => file.lease = Some(interest),
            Err(_) => self.raise(node),
        }
    }

    /// Empties the inotify queue. That ends, as a local event removes the watch that it came from.
    pub fn read_events(&mut self) {
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut events = inotify::Reader::new(self.inotify.clone(), &mut buffer);
        loop {
            match events.next().map(|event| (event.wd(), event.events())) {
                Ok((_, flags)) if flags.contains(ReadFlags::QUEUE_OVERFLOW) => self.raise_all(),
                Ok((mark, flags)) => self.note_event(mark, flags),
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => return,
                Err(_) => return self.raise_all(),
            }
        }
    }

    fn raise_all(&mut self) {
        self.all().into_iter().for_each(|fd| self.raise_for(fd));
    }

    fn note_event(&mut self, mark: i32, flags: ReadFlags) {
        let Some(&fd) = self.by_mark.get(&mark) else { return };
        match self.files.get_mut(&fd).and_then(|file| file.held_back.as_mut()) {
            Some(held) if OWN_EVENTS.contains(flags) => *held |= flags,
            _ => self.raise_for(fd),
        }
    }

    /// Holds back the events that the back end's own change may cause.
    pub fn begin_own_change(&mut self, node: &Node) {
        self.read_events();
        if let Some(file) = self.files.get_mut(&key(node)) {
            file.held_back = Some(ReadFlags::empty());
        }
    }

    /// `is_own` judges the events that were held back, with the attributes before and after.
    pub fn end_own_change(
        &mut self,
        node: &Node,
        is_own: impl FnOnce(ReadFlags, &Stat, &Stat) -> bool,
    ) {
        self.read_events();
        let Some(file) = self.files.get_mut(&key(node)) else { return };
        let Some(events) = file.held_back.take() else { return };
        let explained = Stat::of(node.fd())
            .is_ok_and(|now| is_own(events, &mem::replace(&mut file.known, now), &now));
        if !explained {
            self.raise(node);
        }
    }
}
