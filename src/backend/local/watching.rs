//! Watching a file, and keeping the back end's own calls from raising the alarm.
//!
//! A lease allows no other descriptor that conflicts with it, not even in this process. So a
//! watched node has just one, which holds the lease and serves all I/O.
//!
//! Locks are taken in this order: the node's `io`, its `own_change`, the watcher's table.

use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::fs::inotify::ReadFlags;

use super::Local;
use super::change::{self, Clock, SystemClock};
use super::locks::{lock, write};
use super::node::{Io, Node, Openness};
use super::stat::Stat;
use super::sys;
use super::watcher::Watcher;
use crate::backend::{Alarm, Changes, Error, Interest, OpenAccess, Result, SetTime, Watch};

const SET_ID: u32 = 0o6000;

/// A change that the back end makes.
#[derive(Clone, Copy)]
pub(super) enum Own<'a> {
    Data,
    Attributes(&'a Changes),
    /// An open, which may change the mode and change it back.
    Loan,
    Link,
    Rename,
}

impl Own<'_> {
    /// Whether it accounts for all that happened to a file since the given tick. inotify does not
    /// say who caused an event, so the result is compared with what was asked for.
    fn explains(self, events: ReadFlags, old: &Stat, new: &Stat, began_nanos: u64) -> bool {
        let asked = match self {
            Self::Attributes(changes) => *changes,
            Self::Data => Changes { modified: Some(SetTime::Now), ..Changes::default() },
            Self::Loan | Self::Link | Self::Rename => Changes::default(),
        };
        let events_fit = match self {
            Self::Data => !events.contains(ReadFlags::ATTRIB) || old.mode() != new.mode(),
            Self::Attributes(_) => !events.contains(ReadFlags::MODIFY) || asked.modified.is_some(),
            Self::Loan | Self::Link | Self::Rename => !events.contains(ReadFlags::MODIFY),
        };
        let mtime = new.modified();
        let mtime_stays = mtime == old.modified();
        let mtime_fits = match asked.modified {
            None => mtime_stays,
            // The file system may round it down to seconds.
            Some(SetTime::To(time)) => mtime.seconds == time.seconds && mtime.nanos <= time.nanos,
            Some(SetTime::Now) => {
                let nanos = sys::nanos(mtime.seconds, mtime.nanos.into());
                mtime_stays
                    || (!change::is_settled(nanos, began_nanos) && nanos <= new.ctime_nanos())
            }
        };
        // The kernel may clear set-id bits along with any change.
        let mode = asked.mode.map_or(old.mode(), |mode| mode & 0o7777);
        events_fit
            && (matches!(self, Self::Rename) || !events.contains(ReadFlags::MOVE_SELF))
            && mtime_fits
            && new.mode() | (mode & SET_ID) == mode
            && new.uid == asked.uid.unwrap_or(old.uid)
            && new.gid == asked.gid.unwrap_or(old.gid)
            && new.links == old.links + u32::from(matches!(self, Self::Link))
            && (matches!(self, Self::Data) || new.size == old.size)
    }
}

impl Local {
    pub(super) fn watch_file(
        &self,
        node: &Arc<Node>,
        interest: Interest,
        alarm: &Alarm,
    ) -> Result<Watch> {
        node.require_file()?;
        // What other machines do to the file, this kernel does not hear of.
        if !self.mount.is_local {
            return Err(Error::Unsupported);
        }
        let stat = self.stat(node)?;
        if stat.links == 0 {
            return Err(Error::Stale);
        }
        if !self.identity.may_lease(stat.uid) {
            return Err(Error::NotPermitted);
        }
        let watcher = self.started_watcher()?;
        let _spare = self.cache.permit(true)?;
        let (access, openness) = match interest {
            Interest::Read => (OpenAccess::Read, Openness::Read),
            Interest::Write => (OpenAccess::Write, Openness::Full),
        };
        let open = node.opens.add(access);
        node.end_watches.get_or_init(|| watcher.alarm_for_all(node));
        let mut io = write(&node.io);
        if interest == Interest::Write {
            self.upgrade(node, &mut io)?;
        }
        if let Some(ticket) = watcher.with(|table| table.join(node, alarm))? {
            return Ok(watcher.watch(ticket, open));
        }
        let share = self.cache.watch_permit()?;
        self.open_once(node, &mut io, openness)?;
        let ticket = watcher.with(|table| table.add(node, interest, alarm, share))?;
        Ok(watcher.watch(ticket, open))
    }

    fn started_watcher(&self) -> Result<&Watcher> {
        if let Some(watcher) = self.watcher.get() {
            return Ok(watcher);
        }
        let started = Watcher::start()?;
        Ok(self.watcher.get_or_init(|| started))
    }

    /// Leaves the node with one descriptor.
    fn open_once(&self, node: &Node, io: &mut Io, openness: Openness) -> Result<()> {
        if openness == Openness::Full {
            node.promote_writer(io)?;
        }
        if io.base() != openness {
            let flags = if openness == Openness::Full { OFlags::RDWR } else { OFlags::RDONLY };
            node.replace_base(io, self.reopen(node, flags)?, openness)?;
        }
        node.close_extras(io);
        Ok(())
    }

    /// Opens a file that has a read lease for writing, with a write lease or else with an alarm.
    pub(super) fn upgrade(&self, node: &Node, io: &mut Io) -> Result<()> {
        let needed = node.is_watched() && io.base() != Openness::Full;
        let Some(watcher) = self.watcher.get().filter(|_| needed) else { return Ok(()) };
        // Our own open would break the lease. While there is none, inotify tells of local writes.
        self.own_change(node, Own::Loan, || {
            let released = watcher.with(|table| table.suspend_lease(node));
            let closed = if released { Ok(()) } else { node.close_io(io, &self.paths) };
            let opened = closed.and_then(|()| self.open_once(node, io, Openness::Full));
            watcher.with(|table| match (released, opened) {
                (true, Ok(())) => table.resume_lease(node, Interest::Write),
                (true, Err(_)) => table.resume_lease(node, Interest::Read),
                (false, _) => table.raise(node),
            });
            opened
        })
    }

    /// Runs `change`. On a watched file, it raises the alarm only if more has happened than `own`.
    pub(super) fn own_change<T>(
        &self,
        node: &Node,
        own: Own<'_>,
        change: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let Some(watcher) = self.watcher.get().filter(|_| node.is_watched()) else {
            return change();
        };
        let _alone = lock(&node.own_change);
        let began_nanos = SystemClock.tick_nanos();
        watcher.with(|table| table.begin_own_change(node));
        let outcome = change();
        watcher.with(|table| {
            table.end_own_change(node, |events, old, new| {
                let refused = outcome.is_err() && events.is_empty();
                if refused { Own::Loan } else { own }.explains(events, old, new, began_nanos)
            });
        });
        outcome
    }
}
