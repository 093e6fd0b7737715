//! The front end to opens and locks from NFSv4.1 on. It fills in what the session and the current
//! stateid stand for, so that the operations themselves are those of NFSv4.0.

use std::sync::Arc;

use super::context::Compound;
use crate::proto::{
    ClientId, LockArgs, Locker, Op, OpCode, OpenArgs, OpenClaim, StateId, Status, Transfer, want,
};
use crate::state::{Holding, OwnerClaim, OwnerKind};
use crate::xdr::{Decoder, List};

impl Compound<'_> {
    /// RFC 5661 §8.2.3: one that is special only leaves the current stateid invalid.
    fn substitute(&self, stateid: &mut StateId, is_saved: bool) -> Result<(), Status> {
        if let Some(place) = self.in_session.as_ref().filter(|_| *stateid == StateId::CURRENT) {
            *stateid = Some(place.stateids[usize::from(is_saved)])
                .filter(|it| !it.is_reserved())
                .ok_or(Status::BadStateId)?;
        }
        Ok(())
    }

    /// What is wrong with the filehandle comes first: a stateid may have moved with it.
    fn fill_in(&self, stateid: &mut StateId, is_saved: bool) -> Result<(), Status> {
        if is_saved { self.saved() } else { self.current() }?;
        if *stateid == StateId::CURRENT {
            self.substitute(stateid, is_saved)?;
            stateid.seqid = 0;
        }
        Ok(())
    }

    /// RFC 5661 §8.2.3, for CLOSE and OPEN_DOWNGRADE alone.
    fn fill_in_with_seqid(&self, stateid: &mut StateId) -> Result<(), Status> {
        self.current()?;
        self.substitute(stateid, false)
    }

    /// For the operations that change a holding. In a session it must be the client's own.
    pub fn claim_holding(
        &self,
        stateid: StateId,
        kind: OwnerKind,
    ) -> impl Future<Output = Result<(Arc<Holding>, OwnerClaim), Status>> {
        self.table().claim_holding(self.session(), stateid, kind, self.now)
    }

    fn fill_in_transfer(&self, transfer: &mut Transfer) -> Result<(), Status> {
        self.fill_in(&mut transfer.from_stateid, true)?;
        self.fill_in(&mut transfer.to_stateid, false)
    }

    /// RFC 5661 §2.4: a clientid with sessions means nothing in NFSv4.0, where anyone can name it.
    pub fn check_version_of(&self, client: ClientId) -> Result<(), Status> {
        let is_foreign = self.in_session.is_none() && self.table().has_sessions(client);
        if is_foreign { Err(Status::StaleClientId) } else { Ok(()) }
    }

    #[inline]
    pub fn translate(&mut self, op: &mut Op<'_>) -> Result<(), Status> {
        let Some(session) = self.session() else { return Ok(()) };
        let client = session.client();
        let stateid = match op {
            Op::Open(args) => return self.translate_open(args),
            Op::Lock(LockArgs { locker: Locker::Existing(locker), .. }) => {
                return self.fill_in(&mut locker.stateid, false);
            }
            Op::Unlock(args) => return self.fill_in(&mut args.stateid, false),
            Op::Lock(LockArgs { locker: Locker::New(locker), .. }) => {
                locker.owner.client = client;
                &mut locker.open_stateid
            }
            Op::LockTest(args) => {
                args.owner.client = client;
                return Ok(());
            }
            Op::DelegPurge(named) => {
                *named = client;
                return session.check_protection(self.actor(), OpCode::DelegPurge);
            }
            Op::OpenDowngrade(args) => {
                args.access &= !(want::MASK | want::LATER);
                return self.fill_in_with_seqid(&mut args.stateid);
            }
            Op::Close(args) => return self.fill_in_with_seqid(&mut args.stateid),
            Op::DelegReturn(stateid) => stateid,
            Op::Read(args) => &mut args.stateid,
            Op::SetAttr(args) => &mut args.stateid,
            Op::Write(args) => &mut args.stateid,
            Op::Allocate(args) | Op::Deallocate(args) => &mut args.stateid,
            Op::Seek(args) => &mut args.stateid,
            Op::Copy(args) => return self.fill_in_transfer(&mut args.transfer),
            Op::Clone(transfer) => return self.fill_in_transfer(transfer),
            Op::FreeStateId(stateid) => return self.substitute(stateid, false),
            _ => return Ok(()),
        };
        self.fill_in(stateid, false)
    }

    fn translate_open(&mut self, args: &mut OpenArgs<'_>) -> Result<(), Status> {
        let wanted =
            Some(args.access & want::MASK).filter(|&it| it <= want::CANCEL).ok_or(Status::Inval)?;
        self.in_session.iter_mut().for_each(|place| place.want = wanted);
        args.access &= !(want::MASK | want::LATER);
        args.owner.client = self.own_session()?.client();
        match &mut args.claim {
            OpenClaim::DelegateCurrent(claim) => self.fill_in(&mut claim.stateid, false),
            OpenClaim::DelegateCurrentHandle(stateid) => self.fill_in(stateid, false),
            _ => Ok(()),
        }
    }

    /// RFC 5661 §16.2.3.1.2, after a success whose result starts at `result_at`.
    pub fn follow_stateid(&mut self, code: OpCode, result_at: usize) {
        use OpCode::*;
        let Some([current, saved]) = self.in_session.as_mut().map(|place| &mut place.stateids)
        else {
            return;
        };
        match code {
            PutFh | PutPubFh | PutRootFh | Lookup | LookupParent | Create | SecInfo
            | SecInfoNoName => *current = StateId::ANONYMOUS,
            Open | OpenDowngrade | Close | Lock | Unlock => {
                *current = Decoder::new(&self.reply.head.as_bytes()[result_at..])
                    .get()
                    .unwrap_or(StateId::INVALID);
            }
            SaveFh => *saved = *current,
            RestoreFh => *current = *saved,
            _ => {}
        }
    }
}

/// RFC 5661 §18.48.
pub(super) fn test(cx: &mut Compound<'_>, stateids: &List<'_, StateId>) -> Result<(), Status> {
    cx.check_reply_room(4 + 4 * stateids.count() as usize)?;
    cx.put(&stateids.count());
    for stateid in stateids.iter() {
        let outcome = cx.table().test_stateid(cx.own_session()?, stateid, cx.now);
        cx.put(&outcome.err().unwrap_or(Status::Ok));
    }
    Ok(())
}

/// RFC 5661 §18.38.
pub(super) async fn free(cx: &Compound<'_>, stateid: StateId) -> Result<(), Status> {
    cx.table().free_stateid(cx.own_session()?, stateid, cx.now).await
}
