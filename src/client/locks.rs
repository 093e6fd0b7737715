//! Byte-range locks.

use std::ops::{Bound, RangeBounds};

use super::error::{Cause, Result};
use super::files::{File, unless_status};
use super::owner::Seqid;
use super::session::Client;
use super::types::LockKind;
use crate::proto::{
    ExistingLocker, LOCK_TO_END, LockArgs, LockType, Locker, NewLocker, Op, OpCode, UnlockArgs,
    next_seqid,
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
        let (offset, length) = extent(&range)?;
        let lock_type = match kind {
            LockKind::Shared => LockType::Read,
            LockKind::Exclusive => LockType::Write,
        };
        let args = |locker| LockArgs { lock_type, reclaim: false, offset, length, locker };
        let put = file.handle.put();

        if let Some((owner, stateid)) = &mut file.locks {
            *stateid = self.link.retry(|connection| {
                let locker = ExistingLocker { stateid: *stateid, seqid: owner.seqid.0 };
                let ops = [put, Op::Lock(args(Locker::Existing(locker)))];
                owner.seqid.settle(&mut connection.compound(&ops)?, OpCode::Lock)
            })?;
            return Ok(());
        }

        // The first lock uses up a seqid of the open-owner too (RFC 7530 §16.10.5). Servers differ
        // in whether a refused one leaves the lock-owner behind, so that name is given up.
        let mut owner = self.new_owner();
        let id = owner.id;
        let stateid = self.link.retry(|connection| {
            let locker = NewLocker {
                open_seqid: file.owner.seqid.0,
                open_stateid: file.stateid,
                lock_seqid: owner.seqid.0,
                owner: id.wire(),
            };
            let mut reply = connection.compound(&[put, Op::Lock(args(Locker::New(locker)))])?;
            let outcome = file.owner.seqid.settle(&mut reply, OpCode::Lock);
            if file.owner.seqid.0 != locker.open_seqid {
                owner.seqid = Seqid(next_seqid(owner.seqid.0));
            }
            outcome
        })?;
        file.locks = Some((owner, stateid));
        Ok(())
    }

    /// Unlocks whatever `file` has locked within a range.
    pub fn unlock(&mut self, file: &mut File, range: impl RangeBounds<u64>) -> Result<()> {
        let (offset, length) = extent(&range)?;
        let Some((owner, stateid)) = &mut file.locks else { return Ok(()) };
        *stateid = self.link.retry(|connection| {
            let (lock_type, seqid) = (LockType::Write, owner.seqid.0);
            let args = UnlockArgs { lock_type, seqid, stateid: *stateid, offset, length };
            let mut reply = connection.compound(&[file.handle.put(), Op::Unlock(args)])?;
            owner.seqid.settle(&mut reply, OpCode::Unlock)
        })?;
        Ok(())
    }

    /// A server may refuse to close a file that has locks. If any stay, CLOSE will say so.
    pub(super) fn release_locks(&mut self, file: &mut File) -> Result<()> {
        unless_status(self.unlock(file, ..))?;
        let Some((owner, _)) = file.locks.take() else { return Ok(()) };
        let release = [Op::ReleaseLockOwner(owner.id.wire())];
        unless_status(self.link.call(&release, |reply| reply.take(OpCode::ReleaseLockOwner)))
    }
}

/// The offset and length of `range` on the wire.
fn extent(range: &impl RangeBounds<u64>) -> Result<(u64, u64)> {
    let start = match range.start_bound() {
        Bound::Included(first) => Some(*first),
        Bound::Excluded(before) => before.checked_add(1),
        Bound::Unbounded => Some(0),
    };
    let extent = start.and_then(|start| {
        let length = match range.end_bound() {
            Bound::Unbounded | Bound::Included(&u64::MAX) => LOCK_TO_END,
            Bound::Included(last) => (last + 1).checked_sub(start)?,
            Bound::Excluded(end) => end.checked_sub(start)?,
        };
        (length != 0).then_some((start, length))
    });
    extent.ok_or_else(|| Cause::Usage("the range is empty; give at least one byte".into()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_become_offset_and_length() {
        assert_eq!(extent(&(3..10)).unwrap(), (3, 7));
        assert_eq!(extent(&(3..=3)).unwrap(), (3, 1));
        assert_eq!(extent(&(3..)).unwrap(), (3, LOCK_TO_END));
        assert_eq!(extent(&(..=u64::MAX)).unwrap(), (0, LOCK_TO_END));
        assert!(extent(&(3..3)).is_err());
        assert!(extent(&(Bound::Excluded(u64::MAX), Bound::Unbounded)).is_err());
    }
}
