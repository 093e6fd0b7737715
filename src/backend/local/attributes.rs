//! Reading and setting attributes.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::fs::{self, AtFlags, Gid, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, Uid};

use super::change::{self, Clock, SystemClock};
use super::node::Node;
use super::recent::Glance;
use super::stat::Stat;
use super::sys::OrError;
use super::watching::Own;
use super::{Local, in_progress};
use crate::backend::{Attributes, Changes, Context, Error, Kind, Result, Rights, SetTime};

/// How often ctime is touched, a millisecond apart, to make room for a higher change attribute.
const TOUCH_ATTEMPTS: usize = 1000;

impl Local {
    pub(super) fn stat(&self, node: &Node) -> Result<Stat> {
        self.loans.unaffected(true, || node.stat())
    }

    pub(super) fn describe(&self, fd: BorrowedFd<'_>, may_block: bool) -> Result<Attributes> {
        self.attributes_from(&self.glance(may_block, || Stat::of_live(fd))?, may_block)
    }

    /// The only source of the change attribute.
    pub(super) fn attributes_from(
        &self,
        &Glance { moment, ref stat }: &Glance,
        may_block: bool,
    ) -> Result<Attributes> {
        in_progress::note_read(stat.inode());
        Ok(Attributes {
            kind: stat.kind(),
            file_id: stat.inode(),
            change: self.changes.value(moment, self.changes.sample(stat), may_block)?,
            mode: stat.mode(),
            links: stat.links,
            uid: stat.uid,
            gid: stat.gid,
            size: stat.size,
            used_bytes: stat.blocks.saturating_mul(512),
            device: stat.device,
            accessed: stat.accessed(),
            modified: stat.modified(),
            changed: stat.changed(),
        })
    }

    /// Runs `change` as the caller, then raises the change attribute of each of `objects`.
    pub(super) fn change_as_caller<'a, T>(
        &self,
        cx: &Context<'_>,
        objects: impl IntoIterator<Item = BorrowedFd<'a>>,
        change: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let began_nanos = SystemClock.tick_nanos();
        let acting = self.identity.act_as(&cx.caller)?;
        let outcome = change()?;
        drop(acting);
        for fd in objects {
            self.raise_change(fd, began_nanos);
        }
        Ok(outcome)
    }

    /// Runs `change` on a file's data as the caller, and leaves the change attribute above every
    /// value that was given out meanwhile. With a `stat` from `before`, a change that
    /// fails is known to have left the value as it was.
    pub(super) fn change_contents<T>(
        &self,
        cx: &Context<'_>,
        (node, fd): (&Node, BorrowedFd<'_>),
        before: Option<&Stat>,
        change: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.own_change(node, Own::Data, || {
            let began_nanos = SystemClock.tick_nanos();
            let acting = self.identity.act_as(&cx.caller)?;
            let (outcome, was_read) = in_progress::track(node.inode, change);
            drop(acting);
            // One that fails may have made a part of its change.
            let is_as =
                |before: &Stat| Stat::of(fd).map_or(true, |now| now.changed() == before.changed());
            let has_changed = outcome.is_ok() || !before.is_some_and(is_as);
            if has_changed && !self.raise_change(fd, began_nanos) && was_read {
                self.as_server_if_local(|| self.touch_modified(fd));
                self.raise_change(fd, began_nanos);
            }
            self.note_change(&node.id);
            outcome
        })
    }

    /// Other storage must see the caller in every system call.
    fn as_server_if_local<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.mount.is_local { self.identity.instead(None, work) } else { work() }
    }

    /// Sets mtime and ctime as one more write would.
    fn touch_modified(&self, fd: BorrowedFd<'_>) {
        let now = Some(SetTime::Now);
        // The kernel lets anyone but the owner set the present time only for both times at once.
        let touched = self.set_times(fd, None, now).or_else(|_| self.set_times(fd, now, now));
        if let Err(error) = touched {
            tracing::debug!(%error, "cannot move the change attribute after a write");
        }
    }

    /// Follows a change that began in the given tick. Returns whether the value has risen just now,
    /// rather than with the kernel's own stamp.
    pub(super) fn raise_change(&self, fd: BorrowedFd<'_>, began_nanos: u64) -> bool {
        if !self.changes.is_coarse() {
            return false;
        }
        for attempt in 0..TOUCH_ATTEMPTS {
            let Ok(stat) = self.loans.unaffected(true, || Stat::of(fd).or_error()) else { break };
            if change::is_settled(stat.ctime_nanos(), began_nanos) {
                break;
            }
            if self.changes.pin(self.changes.sample(&stat)) {
                return true;
            }
            // Another machine's storage follows another clock, so touching would not help.
            if !self.mount.is_local {
                break;
            }
            if attempt > 0 {
                std::thread::sleep(Duration::from_millis(1));
            }
            let same_atime = Some(SetTime::To(stat.accessed()));
            if self.as_server_if_local(|| self.set_times(fd, same_atime, None)).is_err() {
                break;
            }
            self.note_unreported_change(fd);
        }
        false
    }

    pub(super) fn change_attributes(
        &self,
        cx: &Context<'_>,
        node: &Node,
        changes: &Changes,
    ) -> Result<()> {
        self.stat(node)?;
        let began_nanos = SystemClock.tick_nanos();
        let mut outcome = self.apply_as_caller(cx, node.fd(), node.kind, changes);
        // The kernel lets anyone but the owner set the present time only for both times at once.
        if let (Err(Error::NotPermitted), None, None, None) =
            (outcome, changes.mode, changes.uid, changes.gid)
            && let (None, Some(SetTime::Now)) | (Some(SetTime::Now), None) =
                (changes.accessed, changes.modified)
        {
            self.require(cx, node, Rights::WRITE)?;
            outcome = match self.identity.has_entered() {
                true => self.set_times(node.fd(), Some(SetTime::Now), Some(SetTime::Now)),
                false => self.set_times(node.fd(), changes.accessed, changes.modified),
            };
        }
        // A failure may have applied a part.
        if *changes != Changes::default() {
            self.raise_change(node.fd(), began_nanos);
            self.note_change(&node.id);
        }
        outcome
    }

    fn apply_as_caller(
        &self,
        cx: &Context<'_>,
        fd: BorrowedFd<'_>,
        kind: Kind,
        changes: &Changes,
    ) -> Result<()> {
        let _acting = self.identity.act_as(&cx.caller)?;
        self.apply(fd, kind, changes)
    }

    /// Applies `changes` with this thread's credentials.
    pub(super) fn apply(&self, fd: BorrowedFd<'_>, kind: Kind, changes: &Changes) -> Result<()> {
        let _no_loan = self.loans.exclude();
        if changes.uid.is_some() || changes.gid.is_some() {
            // To the kernel, -1 means no change.
            if [changes.uid, changes.gid].contains(&Some(u32::MAX)) {
                return Err(Error::Invalid);
            }
            let (uid, gid) = (changes.uid.map(Uid::from_raw), changes.gid.map(Gid::from_raw));
            fs::chownat(fd, c"", uid, gid, AtFlags::EMPTY_PATH).or_error()?;
        }
        if let Some(mode) = changes.mode.filter(|_| kind != Kind::Symlink) {
            self.paths.set_mode(fd, mode & 0o7777).or_error()?;
        }
        if changes.accessed.is_some() || changes.modified.is_some() {
            self.set_times(fd, changes.accessed, changes.modified)?;
        }
        Ok(())
    }

    fn set_times(
        &self,
        fd: BorrowedFd<'_>,
        accessed: Option<SetTime>,
        modified: Option<SetTime>,
    ) -> Result<()> {
        let times =
            Timestamps { last_access: timespec(accessed)?, last_modification: timespec(modified)? };
        self.paths.set_times(fd, &times).or_error()
    }
}

fn timespec(time: Option<SetTime>) -> Result<Timespec> {
    Ok(match time {
        None => Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        Some(SetTime::Now) => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
        Some(SetTime::To(time)) if time.nanos >= 1_000_000_000 => return Err(Error::Invalid),
        Some(SetTime::To(time)) => Timespec { tv_sec: time.seconds, tv_nsec: time.nanos as _ },
    })
}
