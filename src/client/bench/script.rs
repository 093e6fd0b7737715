//! The requests of each workload, and the checks on their replies.

use super::content::Content;
use super::cycles::Cycle;
use super::settings::Workload;
use crate::client::batch::Batch;
use crate::client::connection::Connection;
use crate::client::error::{Cause, Result};
use crate::client::owner::Owner;
use crate::client::reply::Reply;
use crate::client::{Handle, Status};
use crate::proto::{
    self, Attr, AttrValues, Bitmap, ClientId, DirEntry, Fattr, Op, OpCode, ReadArgs, ReadDirArgs,
    ReadOk, Stability, StateId, Verifier, WriteArgs, WriteOk,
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

/// Room for the whole listing, with any count of connections.
const LISTING_BYTES: u32 = 96 << 10;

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
    pub checks_data: bool,
    /// In `dir`, for a listing.
    pub entries: usize,
}

/// What a reply amounts to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// With the bytes of file data that it has moved.
    Work(usize),
    /// Not what is measured, such as an OPEN_CONFIRM.
    Chore,
    Short,
    Deferred,
}

/// Where a request goes, with the token for its reply.
pub(super) struct Outbox<'o, 'a>(pub &'o mut Connection, pub &'o mut Batch<'a>, pub usize);

impl Outbox<'_, '_> {
    pub fn send(self, ops: &[Op<'_>]) {
        self.0.queue_copy(self.1, ops, self.2);
    }
}

/// The place of one request in flight.
pub(super) struct Slot<'a> {
    /// Which of the connection's requests it last sent, and of what kind.
    number: u64,
    workload: Workload,
    /// The server may have run it already.
    pub is_resent: bool,
    cycle: Cycle<'a>,
}

impl<'a> Slot<'a> {
    /// It is number `place` of the connection whose file has this name.
    pub fn new(owner: &'a Owner, file_name: &str, place: usize) -> Self {
        let cycle = Cycle::new(owner, format!("{file_name}-{place}"), place as u64);
        Self { number: 0, workload: Workload::GetAttr, is_resent: false, cycle }
    }

    /// Whether there is nothing left to close or remove.
    pub fn may_rest(&self) -> bool {
        self.cycle.is_at_rest()
    }

    /// Chooses its next request, which is the connection's request `number`.
    pub fn begin(&mut self, workload: Workload, number: u64, winding_down: bool) {
        (self.number, self.is_resent) = (number, false);
        if self.may_rest() {
            self.workload = workload.in_turn(number);
        }
        self.cycle.choose(self.workload, winding_down);
    }
}

impl<'a> Job<'a> {
    /// Sends the request that `slot` has chosen.
    pub fn request(&self, slot: &Slot<'a>, outbox: Outbox<'_, 'a>) {
        let (put, stateid) = (self.file.put(), self.stateid);
        match slot.workload {
            Workload::GetAttr => outbox.send(&[put, Op::GetAttr(STAT)]),
            Workload::Lookup => {
                let lookup = Op::Lookup(self.name.as_bytes());
                outbox.send(&[self.dir.put(), lookup, Op::GetFh, Op::GetAttr(STAT)]);
            }
            Workload::Read4K | Workload::Read1M => {
                let (offset, count) = (self.offset(slot.number), self.transfer_bytes as u32);
                outbox.send(&[put, Op::Read(ReadArgs { stateid, offset, count })]);
            }
            Workload::Write4K | Workload::Write1M => {
                let (offset, stability) = (self.offset(slot.number), Stability::Unstable);
                let data = self.content.at(offset, self.transfer_bytes);
                let write = Op::Write(WriteArgs { stateid, offset, stability, data });
                let ops = [put, write, Op::GetAttr(AFTER_WRITE)];
                let count = if slot.workload == Workload::Write4K { 3 } else { 2 };
                outbox.0.queue_lent(outbox.1, &ops[..count], outbox.2);
            }
            Workload::ReadDir => {
                let (dir_count, max_count) = (LISTING_BYTES, LISTING_BYTES);
                let args = ReadDirArgs {
                    cookie: 0,
                    verifier: [0; 8],
                    dir_count,
                    max_count,
                    attributes: STAT,
                };
                outbox.send(&[self.dir.put(), Op::ReadDir(args)]);
            }
            _ => slot.cycle.request(self, slot.workload, outbox),
        }
    }

    fn offset(&self, number: u64) -> u64 {
        let blocks = self.file_bytes / self.transfer_bytes as u64;
        let step = if self.workload.is_large() { 1 } else { SCATTER_STEP };
        number % blocks * step % blocks * self.transfer_bytes as u64
    }

    /// Checks the reply to the last request of `slot`.
    pub fn judge(&self, slot: &mut Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        let outcome = match slot.workload {
            Workload::GetAttr => self.judge_getattr(slot, reply),
            Workload::Read4K | Workload::Read1M => self.judge_read(slot, reply),
            Workload::Write4K | Workload::Write1M => self.judge_write(slot, reply),
            Workload::Lookup => self.judge_lookup(slot, reply),
            Workload::ReadDir => self.judge_listing(reply),
            workload => slot.cycle.judge(workload, slot.is_resent, reply),
        };
        match outcome {
            Err(error) if matches!(error.status(), Some(Status::Delay | Status::Grace)) => {
                Ok(Outcome::Deferred)
            }
            Ok(Outcome::Work(_)) if reply.header.status != Status::Ok => {
                Err(Cause::Status(None, reply.header.status).into())
            }
            outcome => outcome,
        }
    }

    fn judge_getattr(&self, slot: &Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        self.check_attributes(slot, reply.skip(OpCode::PutFh)?.take(OpCode::GetAttr)?)?;
        Ok(Outcome::Work(0))
    }

    fn judge_lookup(&self, slot: &Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        reply
            .skip(OpCode::PutFh)?
            .skip(OpCode::Lookup)?
            .take::<proto::Handle<'_>>(OpCode::GetFh)?;
        self.check_attributes(slot, reply.take(OpCode::GetAttr)?)?;
        Ok(Outcome::Work(0))
    }

    fn judge_listing(&self, reply: &mut Reply<'_>) -> Result<Outcome> {
        reply.skip(OpCode::PutFh)?.take::<Verifier>(OpCode::ReadDir)?;
        let mut entries = 0;
        while reply.body::<Option<DirEntry<'_>>>()?.is_some() {
            entries += 1;
        }
        match reply.body()? {
            false => Ok(Outcome::Short),
            true if entries == self.entries => Ok(Outcome::Work(0)),
            true => Err(Cause::Differs("listing").into()),
        }
    }

    fn transferred(&self, bytes: usize) -> Outcome {
        if bytes == self.transfer_bytes { Outcome::Work(bytes) } else { Outcome::Short }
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
        if self.checks_data && !same {
            return Err(Cause::Differs("data").into());
        }
        Ok(self.transferred(data.len()))
    }

    fn judge_write(&self, slot: &Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        let WriteOk { count, .. } = reply.skip(OpCode::PutFh)?.take(OpCode::Write)?;
        if count as usize > self.transfer_bytes {
            return Err(Cause::Protocol("a WRITE result of an impossible length").into());
        }
        if slot.workload == Workload::Write4K {
            self.check_attributes(slot, reply.take(OpCode::GetAttr)?)?;
        }
        Ok(self.transferred(count as usize))
    }
}
