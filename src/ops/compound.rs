//! The COMPOUND procedure (RFC 7530 §15.2, RFC 5661 §16.2).

use std::sync::atomic::Ordering::Relaxed;

use super::context::Compound;
use super::{
    attributes, clients, delegations, extents, handles, io, lock, names, open, read_dir, security,
    sessions, set_attributes, slot, stateids, xattrs,
};
use crate::backend::{Extent, XattrChange};
use crate::proto::{Bitmap, CompoundHeader, CompoundReplyHeader, Op, OpCode, Status};

/// The operation after this many gets NFS4ERR_RESOURCE.
pub(super) const MAX_OPERATIONS: u32 = 128;

fn only_sets_handle(code: OpCode) -> bool {
    use OpCode::*;
    matches!(code, PutFh | PutPubFh | PutRootFh | SaveFh | RestoreFh | Sequence)
}

impl<'c> Compound<'c> {
    /// Returns its main operation: the first that does more than set a filehandle, or else the last.
    pub async fn run(&mut self, header: CompoundHeader<'_>) -> Option<OpCode> {
        let (tally, mut main) = (self.tally(), None);
        let mut input = self.operations.input.clone();
        let status_at = self.reply.head.len();
        self.put(&CompoundReplyHeader { status: Status::Ok, tag: header.tag, count: 0 });
        let count_at = self.reply.head.len() - 4;
        self.minor_version = header.minor_version;
        let is_served =
            self.shared().minor_versions.load(Relaxed).unbounded_shr(header.minor_version) & 1 != 0;
        let mut status = if is_served { Status::Ok } else { Status::MinorVersMismatch };
        let mut done = 0;
        while status == Status::Ok && done < header.count {
            let from = input.rest();
            let is_defined = |code: OpCode| code.since() <= header.minor_version;
            let code = OpCode::next(&mut input)
                .map(|code| if is_defined(code) { code } else { OpCode::Illegal });
            let mut op = code.and_then(|code| Op::decode(code, &mut input));
            self.op_bytes = &from[..from.len() - input.rest().len()];
            (self.position, self.is_last) = (done, done + 1 == header.count);
            let code = code.unwrap_or(OpCode::Illegal);
            tally.note_operation(code);
            if main.is_none_or(only_sets_handle) {
                main = Some(code);
            }
            self.put(&code);
            let op_status_at = self.reply.head.placeholder();
            if !matches!(code, OpCode::GetFh | OpCode::GetAttr) {
                self.at_hand = None;
            }
            let ready = match &mut op {
                Ok(_) if done == MAX_OPERATIONS || self.room_bytes() == 0 => Err(Status::Resource),
                Ok(op) if header.minor_version > 0 => {
                    self.check_place(code, done == 0).and_then(|()| self.translate(op))
                }
                _ => Ok(()),
            };
            let mut outcome = match (ready, &op) {
                (Err(status), _) => Err(status),
                // These are over half of all operations, and not worth a future.
                (_, Ok(Op::PutFh(handle))) => handles::put(self, handle.0),
                (_, Ok(Op::GetAttr(wanted))) => match attributes::get_at_once(self, *wanted) {
                    Ok(outcome) => outcome,
                    Err(started) => attributes::get(self, *wanted, started).await,
                },
                (_, Ok(Op::Sequence(args))) => {
                    match slot::sequence(self, args, header.count, input.rest()) {
                        Ok(()) if self.replay() => return main,
                        outcome => outcome,
                    }
                }
                (_, Ok(op)) => self.dispatch(op).await,
                (_, Err(_)) => Err(Status::BadXdr),
            };
            if self.in_session.is_some() && done > 0 {
                outcome = self.conclude(code, outcome, op_status_at + 4);
            }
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
        if self.in_session.is_some() {
            self.leave_session();
        }
        main
    }

    /// What a session makes of an operation whose result starts at `result_at`.
    fn conclude(
        &mut self,
        code: OpCode,
        outcome: Result<(), Status>,
        result_at: usize,
    ) -> Result<(), Status> {
        if self.reply.head.len() > result_at
            && let Err(status) = self.check_reply_room(0)
        {
            self.reply.truncate(result_at);
            return Err(status);
        }
        outcome.map(|()| self.follow_stateid(code, result_at)).map_err(|status| match status {
            // RFC 5661 has no such status.
            Status::Resource if code == OpCode::Open => Status::NoSpc,
            Status::Resource if self.room_bytes() == 0 && !self.reply.is_frugal => {
                Status::RepTooBig
            }
            Status::Resource => Status::Delay,
            other => other,
        })
    }

    /// All but PUTFH, GETATTR and SEQUENCE, which [`Self::run`] does itself.
    async fn dispatch(&mut self, op: &Op<'_>) -> Result<(), Status> {
        self.check_admission(op)?;
        match op {
            Op::Access(wanted) => attributes::access(self, *wanted).await.map(|ok| self.put(&ok)),
            Op::Close(args) => open::close(self, args).await,
            Op::Commit(args) => io::commit(self, args).await.map(|ok| self.put(&ok)),
            Op::Create(args) => names::create(self, args).await.map(|ok| self.put(&ok)),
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
            Op::SecInfo(name) => security::of_name(self, name).await,
            Op::SetAttr(args) => set_attributes::set(self, args).await,
            Op::SetClientId(args) => clients::set_client_id(self, args).map(|ok| self.put(&ok)),
            Op::SetClientIdConfirm(ticket) => clients::confirm(self, *ticket),
            Op::Verify(claimed) => attributes::verify_same(self, *claimed).await,
            Op::Write(args) => io::write(self, args).await.map(|ok| self.put(&ok)),
            Op::ReleaseLockOwner(owner) => {
                self.check_version_of(owner.client)?;
                self.table().release_lock_owner(*owner, self.now).await
            }
            Op::DelegPurge(client) => clients::purge_delegations(self, *client),
            Op::DelegReturn(stateid) => delegations::give_back(self, *stateid).await,
            // §16.17.5: there are no named attributes.
            Op::OpenAttr(_) => Err(Status::NotSupp),
            Op::Illegal => Err(Status::OpIllegal),
            // Apart, or every request would carry their state.
            later => Box::pin(self.dispatch_later(later)).await,
        }
    }

    /// The operations that NFSv4.1 and 4.2 have added.
    async fn dispatch_later(&mut self, op: &Op<'_>) -> Result<(), Status> {
        match op {
            Op::BackChannelCtl(terms) => sessions::change_callbacks(self, terms),
            Op::BindConnToSession(args) => sessions::bind(self, args),
            Op::ExchangeId(args) => sessions::exchange_id(self, args),
            Op::CreateSession(args) => sessions::create(self, args).await,
            Op::DestroySession(session) => sessions::destroy(self, session),
            Op::DestroyClientId(client) => sessions::destroy_client(self, *client),
            Op::ReclaimComplete(one) => sessions::end_reclaims(self, *one).await,
            Op::FreeStateId(stateid) => stateids::free(self, *stateid).await,
            Op::TestStateId(list) => stateids::test(self, list),
            Op::SecInfoNoName(style) => security::of_handle(self, *style).await,
            // RFC 5661 §18.47.3: no client has that kind of state protection.
            Op::SetSsv => Err(Status::Inval),
            Op::Allocate(args) => extents::set(self, args, Extent::Data).await,
            Op::Deallocate(args) => extents::set(self, args, Extent::Hole).await,
            Op::Seek(args) => extents::seek(self, args).await.map(|ok| self.put(&ok)),
            Op::Copy(args) => extents::copy(self, args).await.map(|ok| self.put(&ok)),
            Op::Clone(args) => extents::clone(self, args).await,
            Op::GetXattr(name) => xattrs::get(self, name).await,
            Op::SetXattr(args) => xattrs::set(self, args).await.map(|ok| self.put(&ok)),
            Op::ListXattrs(args) => xattrs::list(self, args).await,
            Op::RemoveXattr(name) => {
                xattrs::change(self, name, XattrChange::Remove).await.map(|ok| self.put(&ok))
            }
            _ => Err(Status::NotSupp),
        }
    }
}
