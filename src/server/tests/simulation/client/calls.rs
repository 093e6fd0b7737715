//! The COMPOUND that carries out an intent.

use super::super::belief::Grant;
use super::super::{NAMES, SET_SECONDS, UIDS};
use super::Client;
use super::intent::{Action, Intent, LockReason, Via};
use crate::offline::encode_call_as;
use crate::proto::*;
use crate::xdr::{Bounded, Encoder};

/// The bits of ACCESS that an open needs.
pub fn rights_for(share_access: u32) -> u32 {
    let pairs = [(share::READ, access::READ), (share::WRITE, access::MODIFY)];
    pairs.into_iter().filter(|(bit, _)| share_access & bit != 0).map(|(_, right)| right).sum()
}

impl Client {
    pub(super) fn encode(
        &self,
        client: ClientId,
        seat: Option<(SessionId, u32)>,
        intent: Intent,
    ) -> Vec<u8> {
        let (user, number) = (&self.users[intent.user], self.number.to_be_bytes());
        let (root, file) = (Op::PutFh(Bounded(&self.root)), self.put_file(self.file));
        let link = format!("link-{}-{}", self.file, self.index);
        let (seqid, mut values) = (user.opener.seqid, Encoder::default());
        let stateid = || self.stateid(intent);
        let open = |grant, claim| {
            let Grant::Open { access, deny } = grant else { unreachable!("{intent:?}") };
            let owner = OwnerName { client, name: Bounded(&user.opener.name) };
            Op::Open(OpenArgs { seqid, access, deny, owner, create: None, claim })
        };
        let write = |stability, data| {
            let offset = 8 * self.index as u64;
            Op::Write(WriteArgs { stateid: stateid(), offset, stability, data })
        };
        let set = |attributes| Op::SetAttr(SetAttrArgs { stateid: StateId::ANONYMOUS, attributes });
        let get_change = Op::GetAttr(Bitmap::of(&[Attr::Change]));
        let mut ops = match intent.action {
            Action::Open(grant, name) => {
                vec![root, open(grant, OpenClaim::Null(NAMES[self.file][name])), get_change]
            }
            Action::CheckAccess(access) => vec![file, Op::Access(rights_for(access))],
            Action::Claim(grant) if self.has_sessions => {
                vec![file, open(grant, OpenClaim::DelegateCurrentHandle(stateid()))]
            }
            Action::Claim(grant) => {
                let name = DelegatedName { stateid: stateid(), name: NAMES[self.file][0] };
                vec![root, open(grant, OpenClaim::DelegateCurrent(name))]
            }
            Action::Reclaim(grant) => {
                let kind = match self.delegation.as_ref().filter(|held| held.id.is_none()) {
                    Some(held) if held.writes() => DelegationType::Write,
                    Some(_) => DelegationType::Read,
                    None => DelegationType::None,
                };
                vec![file, open(grant, OpenClaim::Previous(kind)), get_change]
            }
            Action::Confirm(_) => {
                vec![file, Op::OpenConfirm(OpenConfirmArgs { stateid: stateid(), seqid })]
            }
            Action::Lock(grant, reason) => vec![file, self.lock_op(client, intent, grant, reason)],
            Action::Unlock => {
                let (stateid, seqid) = (self.latest(user.lock_id), user.locker.seqid);
                let (lock_type, offset, length) = (LockType::Read, 0, LOCK_TO_END);
                vec![file, Op::Unlock(UnlockArgs { lock_type, seqid, stateid, offset, length })]
            }
            Action::Close => vec![file, Op::Close(CloseArgs { seqid, stateid: stateid() })],
            Action::Prove(Via::Open) if user.share().0 == share::WRITE => {
                vec![file, write(Stability::Unstable, &[])]
            }
            Action::Prove(_) => {
                vec![file, Op::Read(ReadArgs { stateid: stateid(), offset: 0, count: 0 })]
            }
            Action::Write(_, stability) => vec![file, write(stability, &number)],
            Action::Commit(_) => vec![file, Op::Commit(CommitArgs { offset: 0, count: 0 })],
            Action::GiveBack(delegation) => vec![file, Op::DelegReturn(delegation)],
            Action::Stat(file) => {
                let wanted = Bitmap::of(&[Attr::Change, Attr::Size, Attr::TimeModify]);
                vec![self.put_file(file), Op::GetAttr(wanted)]
            }
            Action::SetMode(mode) => {
                let changes = AttrValues { mode: Some(mode), ..AttrValues::default() };
                vec![file, set(changes.to_fattr(&mut values))]
            }
            Action::SetTime => {
                let time = SetTime::ClientTime(Time { seconds: SET_SECONDS, nanos: 0 });
                let changes = AttrValues { time_modify_set: Some(time), ..AttrValues::default() };
                vec![file, set(changes.to_fattr(&mut values))]
            }
            Action::Link => vec![file, Op::SaveFh, root, Op::Link(link.as_bytes())],
            Action::Unlink => vec![root, Op::Remove(link.as_bytes())],
            Action::EndReclaims => vec![file, Op::ReclaimComplete(false)],
        };
        if let Some((session, sequence)) = seat {
            let args =
                SequenceArgs { session, sequence, slot: 0, highest_slot: 0, is_cached: true };
            ops.insert(0, Op::Sequence(args));
        }
        encode_call_as(UIDS[intent.user], self.xid, &ops)
    }

    fn put_file(&self, file: usize) -> Op<'_> {
        Op::PutFh(Bounded(&self.files[file]))
    }

    /// A request whose session is lost may run again, so it asks for whatever seqid is the latest.
    fn latest(&self, stateid: Option<StateId>) -> StateId {
        let stateid = stateid.expect("nothing is used before it is reclaimed");
        if self.has_sessions { StateId { seqid: 0, ..stateid } } else { stateid }
    }

    fn stateid(&self, Intent { user, action }: Intent) -> StateId {
        self.latest(match action.via() {
            Some(Via::Delegation) => self.delegation.as_ref().and_then(|held| held.id),
            _ => self.users[user].open_id,
        })
    }

    fn lock_op(&self, client: ClientId, intent: Intent, lock: Grant, reason: LockReason) -> Op<'_> {
        let Grant::Lock { offset, length, exclusive } = lock else { unreachable!("{intent:?}") };
        let user = &self.users[intent.user];
        let locker = match user.lock_id {
            None => Locker::New(NewLocker {
                open_seqid: user.opener.seqid,
                open_stateid: self.stateid(intent),
                lock_seqid: user.locker.seqid,
                owner: OwnerName { client, name: Bounded(&user.locker.name) },
            }),
            known => Locker::Existing(ExistingLocker {
                stateid: self.latest(known),
                seqid: user.locker.seqid,
            }),
        };
        let lock_type = if exclusive { LockType::Write } else { LockType::Read };
        let reclaim = reason == LockReason::Reclaim;
        Op::Lock(LockArgs { lock_type, reclaim, offset, length, locker })
    }
}
