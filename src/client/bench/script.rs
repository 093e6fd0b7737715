//! The requests of each workload, and the checks on their replies.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::content::Content;
use super::cycles::Cycle;
use super::listing::{self, Position};
use super::scratch::LISTED_FILES;
use super::settings::Workload;
use super::tree::Tree;
use crate::client::batch::Batch;
use crate::client::connection::Connection;
use crate::client::error::{Cause, Result};
use crate::client::owner::Owner;
use crate::client::reply::Reply;
use crate::client::{Handle, Status};
use crate::proto::{
    self, Attr, AttrValues, Bitmap, ClientId, Fattr, Op, OpCode, ReadArgs, ReadOk, Stability,
    StateId, WriteArgs, WriteOk,
};

/// What the Linux client asks for to revalidate a file.
pub(super) const STAT: Bitmap = Bitmap::of(&[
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

/// What it asks for after a WRITE, and with a CLOSE.
pub(super) const AFTER_WRITE: Bitmap =
    Bitmap::of(&[Attr::Change, Attr::Size, Attr::SpaceUsed, Attr::TimeMetadata, Attr::TimeModify]);

/// One reply in this many has all its data and attributes checked.
const SAMPLE_INTERVAL: u64 = 61;
/// How much of each end of every other read is checked.
const EDGE_BYTES: usize = 8;
/// A prime above any count of blocks, so that stepping by it visits them all.
const SCATTER_STEP: u64 = 2_654_435_761;

/// A file that stays open for the run.
pub(super) struct OpenFile<'a> {
    pub name: &'a str,
    pub handle: &'a Handle,
    pub stateid: StateId,
}

/// What one connection works on.
#[derive(Clone, Copy)]
pub(super) struct Job<'a> {
    pub workload: Workload,
    pub dir: &'a Handle,
    pub client: ClientId,
    /// They are dealt out evenly over the slots of all connections.
    pub files: &'a [OpenFile<'a>],
    pub slot_count: usize,
    pub file_bytes: u64,
    pub tree: &'a Tree,
    /// Of this connection's random choices.
    pub seed: u64,
    pub transfer_bytes: usize,
    pub content: &'a Content,
    pub checks_data: bool,
}

/// What a reply amounts to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// With the bytes of file data that it has moved.
    Work(usize),
    /// With the entries that it has listed.
    Listed(usize),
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
    /// Its number among the slots of all connections.
    pub place: usize,
    /// Chooses the file, the directory or the offset of its turn.
    pub random: u64,
    cycle: Cycle<'a>,
    listing: Position,
}

impl<'a> Slot<'a> {
    pub fn new(owner: &'a Owner, place: usize) -> Self {
        Self {
            number: 0,
            workload: Workload::GetAttr,
            is_resent: false,
            place,
            random: 0,
            cycle: Cycle::new(owner, format!("new-{place}"), place as u64),
            listing: Position::default(),
        }
    }

    /// Whether there is nothing left to close or remove.
    pub fn may_rest(&self) -> bool {
        self.cycle.is_at_rest()
    }

    /// Chooses its next request, which is the connection's request `number`.
    pub fn begin(&mut self, job: &Job<'_>, number: u64, winding_down: bool) {
        (self.number, self.is_resent) = (number, false);
        if self.may_rest() && self.listing.is_at_start() {
            self.workload = job.workload.in_turn(number);
            self.random = xxh3_64_with_seed(&number.to_le_bytes(), job.seed);
        }
        self.cycle.choose(self.workload, winding_down);
    }
}

impl<'a> Job<'a> {
    pub fn file_of(&self, slot: &Slot<'_>) -> &'a OpenFile<'a> {
        &self.files[slot.place * self.files.len() / self.slot_count]
    }

    /// Sends the request that `slot` has chosen.
    pub fn request(&self, slot: &Slot<'a>, outbox: Outbox<'_, 'a>) {
        use Workload::*;
        match slot.workload {
            GetAttr => outbox.send(&[self.file_of(slot).handle.put(), Op::GetAttr(STAT)]),
            TreeGetAttr => {
                outbox.send(&[self.tree.file(slot.random).handle.put(), Op::GetAttr(STAT)]);
            }
            Lookup => {
                let lookup = Op::Lookup(self.file_of(slot).name.as_bytes());
                outbox.send(&[self.dir.put(), lookup, Op::GetFh, Op::GetAttr(STAT)]);
            }
            Read4K | Read1M | ColdRead => {
                let &OpenFile { handle, stateid, .. } = self.file_of(slot);
                let (offset, count) = (self.offset(slot), self.transfer_bytes as u32);
                outbox.send(&[handle.put(), Op::Read(ReadArgs { stateid, offset, count })]);
            }
            Write4K | Write1M | WriteSync => {
                let &OpenFile { handle, stateid, .. } = self.file_of(slot);
                let is_stable = slot.workload == WriteSync;
                let stability = if is_stable { Stability::FileSync } else { Stability::Unstable };
                let offset = self.offset(slot);
                let data = self.content.at(offset, self.transfer_bytes);
                let write = Op::Write(WriteArgs { stateid, offset, stability, data });
                let ops = [handle.put(), write, Op::GetAttr(AFTER_WRITE)];
                let count = if slot.workload == Write4K { 3 } else { 2 };
                outbox.0.queue_lent(outbox.1, &ops[..count], outbox.2);
            }
            ReadDir => listing::request_whole(self.dir, outbox),
            TreeReadDir => slot.listing.request_page(self.tree.directory(slot.random), outbox),
            _ => slot.cycle.request(self, slot, slot.workload, outbox),
        }
    }

    fn offset(&self, slot: &Slot<'_>) -> u64 {
        let blocks = self.file_bytes / self.transfer_bytes as u64;
        let block = match self.workload {
            Workload::ColdRead => slot.random,
            workload if workload.is_large() => slot.number,
            _ => slot.number % blocks * SCATTER_STEP,
        };
        block % blocks * self.transfer_bytes as u64
    }

    /// Checks the reply to the last request of `slot`.
    pub fn judge(&self, slot: &mut Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        let outcome = match slot.workload {
            Workload::GetAttr | Workload::TreeGetAttr => self.judge_getattr(slot, reply),
            Workload::Read4K | Workload::Read1M | Workload::ColdRead => {
                self.judge_read(slot, reply)
            }
            Workload::Write4K | Workload::Write1M | Workload::WriteSync => {
                self.judge_write(slot, reply)
            }
            Workload::Lookup => self.judge_lookup(slot, reply),
            Workload::ReadDir => listing::judge_whole(LISTED_FILES + self.files.len(), reply),
            Workload::TreeReadDir => slot.listing.judge_page(reply),
            _ if slot.cycle.is_reading() => self.judge_first_bytes(slot, reply),
            workload => slot.cycle.judge(workload, slot.is_resent, reply),
        };
        match outcome {
            Err(error) if matches!(error.status(), Some(Status::Delay | Status::Grace)) => {
                Ok(Outcome::Deferred)
            }
            Ok(Outcome::Work(_) | Outcome::Listed(_)) if reply.header.status != Status::Ok => {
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

    fn judge_first_bytes(&self, slot: &mut Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        let ReadOk { data, .. } = reply.skip(OpCode::PutFh)?.take(OpCode::Read)?;
        slot.cycle.note_read();
        let expected = self.tree.file(slot.random).size.min(self.transfer_bytes as u64);
        if data.len() as u64 != expected {
            return Ok(Outcome::Short);
        }
        if self.checks_data && data != self.content.at(0, data.len()) {
            return Err(Cause::Differs("data").into());
        }
        Ok(Outcome::Work(data.len()))
    }

    fn transferred(&self, bytes: usize) -> Outcome {
        if bytes == self.transfer_bytes { Outcome::Work(bytes) } else { Outcome::Short }
    }

    fn check_attributes(&self, slot: &Slot<'a>, attributes: Fattr<'_>) -> Result<()> {
        if !slot.number.is_multiple_of(SAMPLE_INTERVAL) {
            return Ok(());
        }
        let expected = match slot.workload {
            // Others may be at work in a tree that the run has not made.
            Workload::TreeGetAttr if !self.checks_data => return Ok(()),
            Workload::TreeGetAttr => self.tree.file(slot.random).size,
            _ => self.file_bytes,
        };
        if AttrValues::parse(attributes)?.size != Some(expected) {
            return Err(Cause::Differs("size").into());
        }
        Ok(())
    }

    fn judge_read(&self, slot: &Slot<'a>, reply: &mut Reply<'_>) -> Result<Outcome> {
        let ReadOk { data, .. } = reply.skip(OpCode::PutFh)?.take(OpCode::Read)?;
        if data.len() > self.transfer_bytes {
            return Err(Cause::Protocol("a READ result of an impossible length").into());
        }
        let written = self.content.at(self.offset(slot), data.len());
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
        let WriteOk { count, committed, .. } = reply.skip(OpCode::PutFh)?.take(OpCode::Write)?;
        if count as usize > self.transfer_bytes {
            return Err(Cause::Protocol("a WRITE result of an impossible length").into());
        }
        if slot.workload == Workload::WriteSync && committed != Stability::FileSync {
            return Err(Cause::Protocol("a WRITE that is less stable than was asked").into());
        }
        if slot.workload == Workload::Write4K {
            self.check_attributes(slot, reply.take(OpCode::GetAttr)?)?;
        }
        Ok(self.transferred(count as usize))
    }
}
