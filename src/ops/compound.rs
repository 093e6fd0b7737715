//! The COMPOUND procedure (RFC 7530 §15.2).

use super::context::Compound;
use super::{
    attributes, clients, delegations, handles, io, lock, names, open, read_dir, set_attributes,
};
use crate::proto::{Bitmap, CompoundHeader, CompoundReplyHeader, Op, OpCode, Status};

/// The operation after this many gets NFS4ERR_RESOURCE.
pub(super) const MAX_OPERATIONS: u32 = 128;

fn only_sets_handle(code: OpCode) -> bool {
    use OpCode::*;
    matches!(code, PutFh | PutPubFh | PutRootFh | SaveFh | RestoreFh)
}

impl<'c> Compound<'c> {
    /// Returns its main operation: the first that does more than set a filehandle, or else the last.
    pub async fn run(&mut self, header: CompoundHeader<'_>) -> Option<OpCode> {
        let (tally, mut main) = (self.tally(), None);
        let mut input = self.operations.input.clone();
        let status_at = self.reply.head.len();
        self.put(&CompoundReplyHeader { status: Status::Ok, tag: header.tag, count: 0 });
        let count_at = self.reply.head.len() - 4;
        let mut status =
            if header.minor_version == 0 { Status::Ok } else { Status::MinorVersMismatch };
        let mut done = 0;
        while status == Status::Ok && done < header.count {
            let from = input.rest();
            let code = OpCode::next(&mut input);
            let op = code.and_then(|code| Op::decode(code, &mut input));
            self.op_bytes = &from[..from.len() - input.rest().len()];
            self.is_last = done + 1 == header.count;
            let code = code.unwrap_or(OpCode::Illegal);
            tally.note_operation(code);
            if main.is_none_or(only_sets_handle) {
                main = Some(code);
            }
            self.put(&code);
            let op_status_at = self.reply.head.placeholder();
            let outcome = match &op {
                Ok(_) if done == MAX_OPERATIONS || self.room_bytes() == 0 => Err(Status::Resource),
                // Half of all operations, and not worth a future.
                Ok(Op::PutFh(handle)) => handles::put(self, handle.0),
                Ok(op) => self.dispatch(op).await,
                Err(_) => Err(Status::BadXdr),
            };
            if let Err(error) = outcome {
                status = error;
                tally.note_error(code, status);
                self.reply.head.patch(op_status_at, status as u32);
                // SETATTR's result has a bitmap whatever the status.
                if code == OpCode::SetAttr && self.reply.head.len() == op_status_at + 4 {
                    self.put(&Bitmap::EMPTY);
                }
            }
            done += 1;
        }
        self.reply.head.patch(status_at, status as u32);
        self.reply.head.patch(count_at, done);
        main
    }

    async fn dispatch(&mut self, op: &Op<'_>) -> Result<(), Status> {
        match op {
            Op::Access(wanted) => attributes::access(self, *wanted).await.map(|ok| self.put(&ok)),
            Op::Close(args) => open::close(self, args).await,
            Op::Commit(args) => io::commit(self, args).await.map(|ok| self.put(&ok)),
            Op::Create(args) => names::create(self, args).await.map(|ok| self.put(&ok)),
            Op::GetAttr(wanted) => attributes::get(self, *wanted).await,
            Op::GetFh => handles::get(self).await,
            Op::Link(name) => names::link(self, name).await.map(|ok| self.put(&ok)),
            Op::Lock(args) => lock::lock(self, args).await,
            Op::LockTest(args) => lock::test(self, args).await,
            Op::Unlock(args) => lock::unlock(self, args).await,
            Op::Lookup(name) => handles::lookup(self, name).await,
            Op::LookupParent => handles::lookup_parent(self).await,
            Op::NVerify(claimed) => attributes::verify_different(self, *claimed).await,
            Op::Open(args) => open::open(self, args).await,
            Op::OpenConfirm(args) => open::confirm(self, args).await,
            Op::OpenDowngrade(args) => open::downgrade(self, args).await,
            Op::PutFh(handle) => handles::put(self, handle.0),
            // §16.21.4: the public filehandle may be the root's.
            Op::PutPubFh | Op::PutRootFh => handles::put_root(self),
            Op::Read(args) => io::read(self, args).await,
            Op::ReadDir(args) => read_dir::read_dir(self, args).await,
            Op::ReadLink => handles::read_link(self).await,
            Op::Remove(name) => names::remove(self, name).await.map(|ok| self.put(&ok)),
            Op::Rename(args) => names::rename(self, args).await.map(|ok| self.put(&ok)),
            Op::Renew(client) => clients::renew(self, *client),
            Op::RestoreFh => handles::restore(self),
            Op::SaveFh => handles::save(self),
            Op::SecInfo(name) => handles::security_info(self, name).await,
            Op::SetAttr(args) => set_attributes::set(self, args).await,
            Op::SetClientId(args) => clients::set_client_id(self, args).map(|ok| self.put(&ok)),
            Op::SetClientIdConfirm(ticket) => clients::confirm(self, *ticket),
            Op::Verify(claimed) => attributes::verify_same(self, *claimed).await,
            Op::Write(args) => io::write(self, args).await.map(|ok| self.put(&ok)),
            Op::ReleaseLockOwner(owner) => self.table().release_lock_owner(*owner, self.now).await,
            Op::DelegPurge(client) => clients::purge_delegations(self, *client),
            Op::DelegReturn(stateid) => delegations::give_back(self, *stateid).await,
            // §16.17.5: there are no named attributes.
            Op::OpenAttr(_) => Err(Status::NotSupp),
            Op::Illegal => Err(Status::OpIllegal),
        }
    }
}
