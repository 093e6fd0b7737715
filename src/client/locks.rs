//! Byte-range locks.

use std::ops::RangeBounds;

use super::error::Result;
use super::files::{File, is_refusal, unless_refused};
use super::opens::{Loss, Open};
use super::owner::{Owner, Seqid};
use super::ranges::Extent;
use super::route::Route;
use super::session::Client;
use super::types::LockKind;
use crate::proto::{
    ExistingLocker, LockArgs, LockType, Locker, NewLocker, Op, OpCode, UnlockArgs, next_seqid,
};

impl Client {
    /// Locks a range of bytes, such as `0..10` or `..`. Does not wait: a conflict fails with
    /// [`Status::Denied`](super::Status::Denied).
    pub fn lock(
        &mut self,
        file: &mut File,
        range: impl RangeBounds<u64>,
        kind: LockKind,
    ) -> Result<()> {
        let extent = Extent::new(&range)?;
        self.change_locks(file, |route, open| open.lock(route, extent, kind, false))
    }

    /// Unlocks whatever `file` has locked within a range, after committing what was written.
    pub fn unlock(&mut self, file: &mut File, range: impl RangeBounds<u64>) -> Result<()> {
        let extent = Extent::new(&range)?;
        // Writing it again later could undo the work of the lock's next holder.
        self.commit_if_needed(file)?;
        self.change_locks(file, |route, open| open.unlock(route, extent))
    }

    fn change_locks(
        &mut self,
        file: &File,
        change: impl Fn(&mut Route<'_>, &mut Open) -> Result<()>,
    ) -> Result<()> {
        let mut is_unanswered = false;
        let outcome = self.run_on(file, |route, open| {
            change(route, open).inspect_err(|error| is_unanswered |= error.status().is_none())
        });
        if is_unanswered && outcome.as_ref().is_err_and(|error| !is_refusal(error)) {
            self.opens.get(file.key)?.loss.get_or_insert(Loss::Doubt);
        }
        outcome
    }
}

impl Open {
    pub fn lock(
        &mut self,
        route: &mut Route<'_>,
        extent: Extent,
        kind: LockKind,
        reclaim: bool,
    ) -> Result<()> {
        let lock_type = match kind {
            LockKind::Shared => LockType::Read,
            LockKind::Exclusive => LockType::Write,
        };
        let (offset, length, put) = (extent.first, extent.length(), self.handle.put());
        let op = |locker| Op::Lock(LockArgs { lock_type, reclaim, offset, length, locker });
        let (owner, stateid) = self.locker.get_or_insert_with(|| (Owner::new(), None));
        let (name, seqid) = (owner.name, owner.seqid.0);

        if let Some(stateid) = stateid {
            let locker = Locker::Existing(ExistingLocker { stateid: *stateid, seqid });
            *stateid = owner.seqid.settle(&mut route.send(&[put, op(locker)])?, OpCode::Lock)?;
        } else {
            // The first lock uses up a seqid of the open-owner too (RFC 7530 §16.10.5).
            let locker = NewLocker {
                open_seqid: self.owner.seqid.0,
                open_stateid: self.state.stateid,
                lock_seqid: seqid,
                owner: name.wire(route.client),
            };
            let mut reply = route.send(&[put, op(Locker::New(locker))])?;
            match self.owner.seqid.settle(&mut reply, OpCode::Lock) {
                Ok(granted) => (*stateid, owner.seqid) = (Some(granted), Seqid(next_seqid(seqid))),
                Err(error) => {
                    // Servers differ in whether a refused one leaves the lock-owner behind, so
                    // that name is given up.
                    if self.owner.seqid.0 != locker.open_seqid || is_refusal(&error) {
                        self.locker = None;
                    }
                    return Err(error);
                }
            }
        }
        self.locks.set(extent, Some(kind));
        Ok(())
    }

    fn unlock(&mut self, route: &mut Route<'_>, extent: Extent) -> Result<()> {
        if let Some((owner, Some(stateid))) = &mut self.locker {
            let (lock_type, seqid) = (LockType::Write, owner.seqid.0);
            let (offset, length) = (extent.first, extent.length());
            let args = UnlockArgs { lock_type, seqid, stateid: *stateid, offset, length };
            let mut reply = route.send(&[self.handle.put(), Op::Unlock(args)])?;
            *stateid = owner.seqid.settle(&mut reply, OpCode::Unlock)?;
        }
        self.locks.set(extent, None);
        Ok(())
    }

    /// A server may refuse to close a file that has locks. If any stay, CLOSE will say so.
    pub fn release_locks(&mut self, route: &mut Route<'_>) -> Result<()> {
        if !self.locks.is_empty() || self.loss.is_some() {
            unless_refused(self.unlock(route, Extent::ALL))?;
            self.locks.set(Extent::ALL, None);
        }
        if let Some((owner, stateid)) = &self.locker {
            let release = match route.cx.options.minor_version {
                0 => Some(Op::ReleaseLockOwner(owner.name.wire(route.client))),
                _ => stateid.map(Op::FreeStateId),
            };
            if let Some(release) = release {
                unless_refused(route.send(&[release])?.take(release.code()))?;
            }
            self.locker = None;
        }
        Ok(())
    }
}
