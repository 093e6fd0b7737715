//! The requests of each workload, and the checks on their replies.

use super::content::Content;
use super::settings::Workload;
use crate::client::error::{Cause, Result};
use crate::client::opens::Opened;
use crate::client::owner::{Owner, OwnerId, Seqid};
use crate::client::reply::Reply;
use crate::client::{Handle, Status};
use crate::proto::{
    self, Attr, AttrValues, Bitmap, ClientId, CloseArgs, Fattr, Op, OpCode, OpenArgs, OpenClaim,
    OpenConfirmArgs, OpenOk, ReadArgs, ReadOk, Stability, StateId, WriteArgs, WriteOk, share,
};

/// What the Linux client asks for to revalidate a file.
const STAT: Bitmap = Bitmap::of(&[
    Attr::Type,
    Attr::Change,
    Attr::Size,
    Attr::Fsid,
    Attr::FileId,
    Attr::Mode,
    Attr::NumLinks,
    Attr::Owner,
    Attr::OwnerGroup,
    Attr::RawDev,
    Attr::SpaceUsed,
    Attr::TimeAccess,
    Attr::TimeMetadata,
    Attr::TimeModify,
    Attr::MountedOnFileId,
]);

/// What it asks for after a WRITE.
const AFTER_WRITE: Bitmap =
    Bitmap::of(&[Attr::Change, Attr::Size, Attr::SpaceUsed, Attr::TimeMetadata, Attr::TimeModify]);

/// One reply in this many has all its data and attributes checked.
const SAMPLE_INTERVAL: u64 = 61;
/// How much of each end of every other read is checked.
const EDGE_BYTES: usize = 8;
/// A prime above any count of blocks, so that stepping by it visits them all.
const SCATTER_STEP: u64 = 2_654_435_761;

/// What one connection works on.
#[derive(Clone, Copy)]
pub(super) struct Job<'a> {
    pub workload: Workload,
    pub dir: &'a Handle,
    pub name: &'a str,
    pub client: ClientId,
    pub file: &'a Handle,
    pub stateid: StateId,
    pub file_bytes: u64,
    pub transfer_bytes: usize,
    pub content: &'a Content,
}

/// What a reply amounts to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Work,
    /// An OPEN_CONFIRM or a DELEGRETURN.
    Chore,
    Short,
    Deferred,
}

/// The place of one request in flight.
pub(super) struct Slot<'a> {
    /// Which of the connection's requests it last sent.
    pub number: u64,
    owner: &'a OwnerId,
    seqid: Seqid,
    open: Option<Opened>,
}

impl<'a> Slot<'a> {
    pub fn new(owner: &'a Owner) -> Self {
        Self { number: 0, owner: &owner.name, seqid: owner.seqid, open: None }
    }

    /// Whether there is nothing left to close.
    pub fn may_rest(&self) -> bool {
        self.open.is_none()
    }
}

impl<'a> Job<'a> {
    /// Gives `send` the next request of `slot`, which is the connection's request `number`.
    pub fn request(&self, slot: &mut Slot<'a>, number: u64, send: impl FnOnce(&[Op<'a>])) {
        slot.number = number;
        let (put, stateid) = (self.file.put(), self.stateid);
        let write = || {
            let offset = self.offset(number);
            let data = self.content.at(offset, self.transfer_bytes);
            Op::Write(WriteArgs { stateid, offset, stability: Stability::Unstable, data })
        };
        match self.workload {
            Workload::GetAttr => send(&[put, Op::GetAttr(STAT)]),
            Workload::Read4K | Workload::Read1M => {
                let (offset, count) = (self.offset(number), self.transfer_bytes as u32);
                send(&[put, Op::Read(ReadArgs { stateid, offset, count })]);
            }
            Workload::Write4K => send(&[put, write(), Op::GetAttr(AFTER_WRITE)]),
            Workload::Write1M => send(&[put, write()]),
            Workload::OpenClose => self.request_open_close(slot, send),
        }
    }

    fn request_open_close(&self, slot: &Slot<'a>, send: impl FnOnce(&[Op<'a>])) {
        let seqid = slot.seqid.0;
        let op = match slot.open {
            None => {
                let open = Op::Open(OpenArgs {
                    seqid,
                    access: share::READ,
                    deny: share::NONE,
                    owner: slot.owner.wire(self.client),
                    create: None,
                    claim: OpenClaim::Null(self.name.as_bytes()),
                });
                return send(&[self.dir.put(), open, Op::GetFh]);
            }
            Some(Opened { needs_confirm: true, stateid, .. }) => {
                Op::OpenConfirm(OpenConfirmArgs { stateid, seqid })
            }
            Some(Opened { delegation: Some(delegation), .. }) => Op::DelegReturn(delegation),
            Some(Opened { stateid, .. }) => Op::Close(CloseArgs { seqid, stateid }),
        };
        send(&[self.file.put(), op]);
    }

    fn offset(&self, number: u64) -> u64 {
        let blocks = self.file_bytes / self.transfer_bytes as u64;
        let step = if self.workload.is_large() { 1 } else { SCATTER_STEP };
        number % blocks * step % blocks * self.transfer_bytes as u64
    }

    /// Checks the reply to the last request of `slot`.
    pub fn judge(&self, slot: &mut Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        let outcome = match self.workload {
            Workload::GetAttr => self.judge_getattr(slot, reply),
            Workload::Read4K | Workload::Read1M => self.judge_read(slot, reply),
            Workload::Write4K | Workload::Write1M => self.judge_write(slot, reply),
            Workload::OpenClose => judge_open_close(slot, reply),
        };
        match outcome {
            Err(error) if matches!(error.status(), Some(Status::Delay | Status::Grace)) => {
                Ok(Outcome::Deferred)
            }
            Ok(Outcome::Work) if reply.header.status != Status::Ok => {
                Err(Cause::Status(None, reply.header.status).into())
            }
            outcome => outcome,
        }
    }

    fn judge_getattr(&self, slot: &Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        self.check_attributes(slot, reply.skip(OpCode::PutFh)?.take(OpCode::GetAttr)?)?;
        Ok(Outcome::Work)
    }

    fn check_attributes(&self, slot: &Slot<'a>, attributes: Fattr<'_>) -> Result<()> {
        if slot.number.is_multiple_of(SAMPLE_INTERVAL)
            && AttrValues::parse(attributes)?.size != Some(self.file_bytes)
        {
            return Err(Cause::Differs("size").into());
        }
        Ok(())
    }

    fn judge_read(&self, slot: &Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        let ReadOk { data, .. } = reply.skip(OpCode::PutFh)?.take(OpCode::Read)?;
        if data.len() > self.transfer_bytes {
            return Err(Cause::Protocol("a READ result of an impossible length").into());
        }
        let written = self.content.at(self.offset(slot.number), data.len());
        let same = if slot.number.is_multiple_of(SAMPLE_INTERVAL) {
            data == written
        } else {
            data.first_chunk::<EDGE_BYTES>() == written.first_chunk()
                && data.last_chunk::<EDGE_BYTES>() == written.last_chunk()
        };
        if !same {
            return Err(Cause::Differs("data").into());
        }
        Ok(if data.len() == self.transfer_bytes { Outcome::Work } else { Outcome::Short })
    }

    fn judge_write(&self, slot: &Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        let WriteOk { count, .. } = reply.skip(OpCode::PutFh)?.take(OpCode::Write)?;
        if count as usize > self.transfer_bytes {
            return Err(Cause::Protocol("a WRITE result of an impossible length").into());
        }
        if self.workload == Workload::Write4K {
            self.check_attributes(slot, reply.take(OpCode::GetAttr)?)?;
        }
        Ok(if count as usize == self.transfer_bytes { Outcome::Work } else { Outcome::Short })
    }
}

fn judge_open_close(slot: &mut Slot<'_>, reply: &mut Reply<'_>) -> Result<Outcome> {
    match &mut slot.open {
        None => {
            slot.open = Some(slot.seqid.settle::<OpenOk<'_>>(reply, OpCode::Open)?.into());
            reply.take::<proto::Handle<'_>>(OpCode::GetFh)?;
            Ok(Outcome::Work)
        }
        Some(open) if open.needs_confirm => {
            open.stateid = slot.seqid.settle(reply, OpCode::OpenConfirm)?;
            open.needs_confirm = false;
            Ok(Outcome::Chore)
        }
        Some(open) if open.delegation.is_some() => {
            match reply.skip(OpCode::PutFh)?.status_of(OpCode::DelegReturn)? {
                // Another slot may have been given the same delegation, and returned it first.
                Status::Ok | Status::BadStateId => open.delegation = None,
                status => return Err(Cause::Status(Some(OpCode::DelegReturn), status).into()),
            }
            Ok(Outcome::Chore)
        }
        Some(_) => {
            slot.seqid.settle::<StateId>(reply, OpCode::Close)?;
            slot.open = None;
            Ok(Outcome::Work)
        }
    }
}
