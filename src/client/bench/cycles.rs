//! The workloads whose requests build on each other: they open, read, lock or create, and undo that.

use super::script::{AFTER_WRITE, Job, Outbox, Outcome, STAT, Slot};
use super::settings::Workload;
use crate::client::Status;
use crate::client::error::{Cause, Result};
use crate::client::names::mode_only;
use crate::client::opens::Opened;
use crate::client::owner::{Owner, OwnerId, Seqid};
use crate::client::reply::Reply;
use crate::proto::{
    CloseArgs, CreateHow, ExistingLocker, Handle, LockArgs, LockType, Locker, NewLocker, Op,
    OpCode, OpenArgs, OpenClaim, OpenConfirmArgs, OpenOk, ReadArgs, StateId, UnlockArgs, share,
};
use crate::xdr::Bounded;

const MODE: [u8; 4] = 0o600u32.to_be_bytes();
/// Each slot locks this much, with as much free between two.
const LOCK_BYTES: u64 = 512;

#[derive(Clone, Copy)]
enum Step {
    Open,
    Confirm(StateId),
    GiveBack(StateId),
    Read(StateId),
    FirstLock(StateId),
    Lock(StateId),
    Unlock(StateId),
    Close(StateId),
    Remove,
}

pub(super) struct Cycle<'a> {
    /// Of its open-owner and of its lock-owner.
    owner: &'a OwnerId,
    open_seqid: Seqid,
    lock_seqid: Seqid,
    /// What it creates, and where it locks.
    name: String,
    offset: u64,
    handle: Vec<u8>,
    open: Option<Opened>,
    lock: Option<StateId>,
    is_locked: bool,
    has_created: bool,
    has_read: bool,
    step: Step,
}

impl<'a> Cycle<'a> {
    pub fn new(owner: &'a Owner, name: String, place: u64) -> Self {
        Self {
            owner: &owner.name,
            open_seqid: owner.seqid,
            lock_seqid: Seqid::FIRST,
            name,
            offset: 2 * place * LOCK_BYTES,
            handle: Vec::new(),
            open: None,
            lock: None,
            is_locked: false,
            has_created: false,
            has_read: false,
            step: Step::Open,
        }
    }

    pub fn is_at_rest(&self) -> bool {
        self.open.is_none() && !self.has_created
    }

    pub fn is_reading(&self) -> bool {
        matches!(self.step, Step::Read(_))
    }

    pub fn note_read(&mut self) {
        self.has_read = true;
    }

    pub fn choose(&mut self, workload: Workload, winding_down: bool) {
        let locks = workload == Workload::Lock && !winding_down;
        let reads = workload == Workload::TreeRead && !self.has_read && !winding_down;
        self.step = match (self.open, self.lock) {
            (None, _) if self.has_created => Step::Remove,
            (None, _) => Step::Open,
            (Some(Opened { needs_confirm: true, stateid, .. }), _) => Step::Confirm(stateid),
            (Some(Opened { delegation: Some(delegation), .. }), _) => Step::GiveBack(delegation),
            (_, Some(lock)) if self.is_locked => Step::Unlock(lock),
            (_, Some(lock)) if locks => Step::Lock(lock),
            (Some(open), None) if locks => Step::FirstLock(open.stateid),
            (Some(open), _) if reads => Step::Read(open.stateid),
            (Some(open), _) => Step::Close(open.stateid),
        };
    }

    pub fn request(
        &self,
        job: &Job<'_>,
        slot: &Slot<'_>,
        workload: Workload,
        outbox: Outbox<'_, '_>,
    ) {
        let (open_seqid, seqid) = (self.open_seqid.0, self.lock_seqid.0);
        let (owner, lock_type) = (self.owner.wire(job.client), LockType::Write);
        let (offset, length) = (self.offset, LOCK_BYTES);
        let lock =
            |locker| Op::Lock(LockArgs { lock_type, reclaim: false, offset, length, locker });
        let op = match self.step {
            Step::Open => {
                let creates = workload == Workload::Create;
                let (dir, name) = match workload {
                    Workload::Create => (job.dir, self.name.as_bytes()),
                    Workload::TreeRead => {
                        let file = job.tree.file(slot.random);
                        (&job.tree.directories[file.directory], &*file.name)
                    }
                    _ => (job.dir, job.file_of(slot).name.as_bytes()),
                };
                let only_reads = matches!(workload, Workload::OpenClose | Workload::TreeRead);
                let open = Op::Open(OpenArgs {
                    seqid: open_seqid,
                    access: if only_reads { share::READ } else { share::BOTH },
                    deny: share::NONE,
                    owner,
                    create: creates.then(|| CreateHow::Guarded(mode_only(&MODE))),
                    claim: OpenClaim::Null(name),
                });
                return outbox.send(&[dir.put(), open, Op::GetFh, Op::GetAttr(STAT)]);
            }
            Step::Remove => return outbox.send(&[job.dir.put(), Op::Remove(self.name.as_bytes())]),
            Step::Confirm(stateid) => {
                Op::OpenConfirm(OpenConfirmArgs { stateid, seqid: open_seqid })
            }
            Step::GiveBack(delegation) => Op::DelegReturn(delegation),
            Step::Read(stateid) => {
                Op::Read(ReadArgs { stateid, offset: 0, count: job.transfer_bytes as u32 })
            }
            Step::FirstLock(open_stateid) => {
                lock(Locker::New(NewLocker { open_seqid, open_stateid, lock_seqid: seqid, owner }))
            }
            Step::Lock(stateid) => lock(Locker::Existing(ExistingLocker { stateid, seqid })),
            Step::Unlock(stateid) => {
                Op::Unlock(UnlockArgs { lock_type, seqid, stateid, offset, length })
            }
            Step::Close(stateid) => {
                let close = Op::Close(CloseArgs { seqid: open_seqid, stateid });
                let put = Op::PutFh(Bounded(&self.handle));
                return outbox.send(&[put, close, Op::GetAttr(AFTER_WRITE)]);
            }
        };
        outbox.send(&[Op::PutFh(Bounded(&self.handle)), op]);
    }

    pub fn judge(
        &mut self,
        workload: Workload,
        is_resent: bool,
        reply: &mut Reply<'_>,
    ) -> Result<Outcome> {
        let unless_locking =
            if workload == Workload::Lock { Outcome::Chore } else { Outcome::Work(0) };
        match self.step {
            Step::Open => {
                self.open = Some(self.open_seqid.settle::<OpenOk<'_>>(reply, OpCode::Open)?.into());
                self.has_created = workload == Workload::Create;
                reply.take::<Handle<'_>>(OpCode::GetFh)?.0.clone_into(&mut self.handle);
                return Ok(unless_locking);
            }
            Step::Confirm(_) => {
                let stateid = self.open_seqid.settle(reply, OpCode::OpenConfirm)?;
                self.open = self.open.map(|open| Opened { stateid, needs_confirm: false, ..open });
                return Ok(Outcome::Chore);
            }
            Step::GiveBack(_) => {
                // Another slot may have been given the same delegation, and returned it first.
                pass(reply, OpCode::DelegReturn, Some(Status::BadStateId))?;
                self.open = self.open.map(|open| Opened { delegation: None, ..open });
                return Ok(Outcome::Chore);
            }
            Step::Read(_) => unreachable!("the job judges data"),
            Step::FirstLock(_) => {
                let mut again = reply.clone();
                let granted = self.open_seqid.settle::<StateId>(reply, OpCode::Lock);
                self.lock = Some(granted.and(self.lock_seqid.settle(&mut again, OpCode::Lock))?);
                self.is_locked = true;
            }
            Step::Lock(_) | Step::Unlock(_) => {
                let code = if self.is_locked { OpCode::Unlock } else { OpCode::Lock };
                self.lock = Some(self.lock_seqid.settle(reply, code)?);
                self.is_locked = !self.is_locked;
            }
            Step::Close(_) => {
                self.open_seqid.settle::<StateId>(reply, OpCode::Close)?;
                (self.open, self.lock, self.has_read) = (None, None, false);
                return Ok(unless_locking);
            }
            Step::Remove => {
                let status = pass(reply, OpCode::Remove, is_resent.then_some(Status::NoEnt))?;
                self.has_created = false;
                if status != Status::Ok {
                    return Ok(Outcome::Chore);
                }
            }
        }
        Ok(Outcome::Work(0))
    }
}

/// Reads the statuses of PUTFH and `op`, which may also be the `harmless` one.
fn pass(reply: &mut Reply<'_>, op: OpCode, harmless: Option<Status>) -> Result<Status> {
    match reply.skip(OpCode::PutFh)?.status_of(op)? {
        status if status == Status::Ok || Some(status) == harmless => Ok(status),
        status => Err(Cause::Status(Some(op), status).into()),
    }
}
