//! SEQUENCE, and what a session asks of the rest of its COMPOUND (RFC 5661 §2.10.6 and §18.46).

use xxhash_rust::xxh3::xxh3_64;

use super::context::Compound;
use crate::proto::{OpCode, SequenceArgs, SequenceOk, StateId, Status, sequence_flag};
use crate::state::{Measure, Session, SlotClaim};

/// A retry is compared by its length and by this much of its operations.
const DIGEST_BYTES: usize = 512;
const SEQUENCE_RESULT_BYTES: usize = 36;
/// The most that an operation which changes something has for a result, and that OPEN has.
const CHANGE_RESULT_BYTES: usize = 48;
const OPEN_RESULT_BYTES: usize = 112;
/// The most that Kerberos adds to a reply.
const SEAL_BYTES: usize = 160;

/// A COMPOUND's place in its session.
pub(super) struct InSession {
    slot: SlotClaim,
    /// It is the slot's last request again, and does not run.
    is_retry: bool,
    is_cached: bool,
    /// Where SEQUENCE has its flags in the reply.
    flags_at: usize,
    /// The current stateid, and the saved one.
    pub stateids: [StateId; 2],
    /// What the running OPEN has said of delegations.
    pub want: u32,
}

/// `rest` is the operations that follow.
pub(super) fn sequence(
    cx: &mut Compound<'_>,
    args: &SequenceArgs,
    operations: u32,
    rest: &[u8],
) -> Result<(), Status> {
    cx.check_session_admission(&args.session)?;
    // A reply must not be given again under less protection.
    let frame = (rest.len() as u64) << 8 | cx.sender.proof.map_or(0, |proof| proof.security as u64);
    let call = Measure {
        minor_version: cx.minor_version,
        call_bytes: cx.call_bytes,
        operations,
        least_reply_bytes: cx.reply.len() + SEQUENCE_RESULT_BYTES,
        digest: xxh3_64(&rest[..rest.len().min(DIGEST_BYTES)]) ^ frame,
    };
    let (slot, is_retry) = cx.table().claim_slot(cx.actor_on_connection(), args, call)?;
    let (highest_slot, flags) =
        (slot.gate().limits.slots - 1, cx.table().status_flags(slot.gate()));
    let SequenceArgs { session, sequence, is_cached, .. } = *args;
    cx.put(&SequenceOk {
        session,
        sequence,
        slot: args.slot,
        highest_slot,
        target_highest_slot: highest_slot,
        flags,
    });
    let (flags_at, stateids) = (cx.reply.head.len() - 4, [StateId::ANONYMOUS; 2]);
    cx.in_session = Some(InSession { slot, is_retry, is_cached, flags_at, stateids, want: 0 });
    Ok(())
}

impl Compound<'_> {
    #[inline]
    pub fn session(&self) -> Option<&Session> {
        self.in_session.as_ref().map(|place| &****place.slot.gate())
    }

    pub fn own_session(&self) -> Result<&Session, Status> {
        self.session().ok_or(Status::OpNotInSession)
    }

    /// Whether an operation may come where it does, as the first or not, from NFSv4.1 on.
    pub fn check_place(&self, code: OpCode, is_first: bool) -> Result<(), Status> {
        use OpCode::*;
        match (code, &self.in_session) {
            (Illegal, _) => Ok(()),
            (Sequence, _) => is_first.then_some(()).ok_or(Status::SequencePos),
            (ExchangeId | CreateSession | DestroySession | DestroyClientId, None)
            | (BindConnToSession, _) => {
                (is_first && self.is_last).then_some(()).ok_or(Status::NotOnlyOp)
            }
            (_, None) => Err(Status::OpNotInSession),
            _ if code.is_of_4_0_alone() => Err(Status::NotSupp),
            (_, Some(InSession { is_retry: true, .. })) => Err(Status::RetryUncachedRep),
            (Open, _) => self.check_reply_room(OPEN_RESULT_BYTES),
            _ => self.check_reply_room(if code.changes() { CHANGE_RESULT_BYTES } else { 0 }),
        }
    }

    /// Whether the session lets the reply have `more` bytes (§2.10.6.4).
    #[inline]
    pub fn check_reply_room(&self, more: usize) -> Result<(), Status> {
        let Some(InSession { slot, is_cached, .. }) = &self.in_session else { return Ok(()) };
        let (limits, bytes) = (&slot.gate().limits, self.reply.len() + more);
        if bytes + self.sender.proof.map_or(0, |_| SEAL_BYTES) > limits.reply_bytes as usize {
            Err(Status::RepTooBig)
        } else if *is_cached && bytes > limits.cached_bytes as usize {
            Err(Status::RepTooBigToCache)
        } else {
            Ok(())
        }
    }

    /// After SEQUENCE: makes the reply the cached one, if this is a retry that has one.
    pub fn replay(&mut self) -> bool {
        let Some(InSession { slot, is_retry: true, .. }) = &self.in_session else { return false };
        if let Some(&xid) =
            self.reply.head.as_bytes().first_chunk().filter(|_| !slot.reply.is_empty())
        {
            self.reply.restore(&slot.reply, &slot.payloads, self.buffers());
            self.reply.head.patch(0, u32::from_be_bytes(xid));
            self.tally().replays.add(1);
        }
        !slot.reply.is_empty()
    }

    /// Whether the reply will be copied.
    pub fn is_cached(&self) -> bool {
        self.in_session.as_ref().is_some_and(|place| place.is_cached)
    }

    /// Gives the slot up, with the finished reply in it if that was asked for.
    pub fn leave_session(&mut self) {
        let Some(InSession { mut slot, is_retry, is_cached, flags_at, .. }) =
            self.in_session.take()
        else {
            return;
        };
        if !self.located.is_empty() {
            // §11.7.7.1. The flag would end the mount on Linux; the next SEQUENCE has any that is left.
            self.located
                .iter()
                .for_each(|export| self.table().acknowledge(slot.gate().client(), export.0));
            let flags = self.table().status_flags(slot.gate());
            self.reply.head.patch(flags_at, flags & !sequence_flag::LEASE_MOVED);
        }
        if is_cached && !is_retry {
            slot.reply.reserve_exact(self.reply.len());
            self.reply.segments().for_each(|segment| slot.reply.extend_from_slice(segment));
            slot.payloads.clear();
            slot.payloads.extend(self.reply.payload_places());
        }
    }
}
