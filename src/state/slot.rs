//! A session's slots, which order its requests and keep their replies (RFC 5661 §2.10.6 and §18.46).
//!
//! A request claims its slot, and reaches the session through it. So requests on different cores write
//! to nothing that they share.

use std::ops::Range;
use std::sync::Arc;

use super::sync::atomic::Ordering::Acquire;
use super::sync::{Claim, Gate};
use super::{Actor, Principal, Session, Table};
use crate::proto::{ChannelLimits, OpCode, SequenceArgs, Status, sequence_flag};

/// About what a slot takes besides its reply, and a session besides its slots.
const SLOT_BYTES: usize = 192;
const SESSION_BYTES: usize = 4096;

/// The last request on a slot.
#[derive(Default)]
pub(crate) struct Slot {
    sequence: u32,
    /// Its digest, and whose it was.
    request: Option<(u64, Principal)>,
    connection: Option<u64>,
    /// Empty unless it is cached.
    pub reply: Vec<u8>,
    pub payloads: Vec<Range<usize>>,
}

pub(super) type Slots = Box<[Arc<Gate<Arc<Session>, Slot>>]>;
pub(crate) type SlotClaim = Claim<Arc<Session>, Slot>;

pub(super) fn new_slots(session: &Arc<Session>) -> Slots {
    (0..session.limits.slots).map(|_| Gate::new(session.clone(), Slot::default())).collect()
}

pub(super) fn charge_bytes(limits: ChannelLimits) -> usize {
    SESSION_BYTES + limits.slots as usize * (SLOT_BYTES + limits.cached_bytes as usize)
}

/// What a slot needs to know of a COMPOUND.
#[derive(Clone, Copy)]
pub(crate) struct Measure {
    pub minor_version: u32,
    pub call_bytes: usize,
    pub operations: u32,
    /// The reply's size with no more than SEQUENCE's result.
    pub least_reply_bytes: usize,
    pub digest: u64,
}

impl Table {
    /// Claims a slot and renews the lease. Returns too whether the request is the slot's last one again.
    /// An error changes nothing.
    #[inline]
    pub fn claim_slot(
        &self,
        actor: Actor,
        args: &SequenceArgs,
        call: Measure,
    ) -> Result<(SlotClaim, bool), Status> {
        let claim = |_: &_, slots: &Slots| {
            slots.get(args.slot as usize).ok_or(Status::BadSlot)?.try_claim().ok_or(Status::Delay)
        };
        let mut slot = self.sessions.with(&args.session, claim).ok_or(Status::BadSession)??;
        let (session, request): (&Session, _) = (slot.gate(), Some((call.digest, actor.principal)));
        let (limits, is_known) = (&session.limits, slot.connection == Some(actor.connection));
        let is_retry = match args.sequence.wrapping_sub(slot.sequence) {
            _ if session.client.lease.ended_at().is_some() => Err(Status::BadSession),
            _ if call.minor_version != session.minor_version() => Err(Status::MinorVersMismatch),
            _ if !is_known
                && session.client.enforces(OpCode::BindConnToSession)
                && !session.is_bound(actor.connection) =>
            {
                Err(Status::ConnNotBoundToSession)
            }
            _ if call.call_bytes > limits.call_bytes as usize => Err(Status::ReqTooBig),
            _ if call.operations > limits.operations => Err(Status::TooManyOps),
            _ if call.least_reply_bytes > limits.reply_bytes as usize => Err(Status::RepTooBig),
            _ if args.is_cached && call.least_reply_bytes > limits.cached_bytes as usize => {
                Err(Status::RepTooBigToCache)
            }
            0 if slot.request == request => Ok(true),
            0 if slot.request.is_some() => Err(Status::SeqFalseRetry),
            1 => Ok(false),
            _ => Err(Status::SeqMisordered),
        }?;
        session.client.lease.renew(actor.now).map_err(|_| Status::BadSession)?;
        if !is_known {
            session.bind(actor.connection);
            self.note_connection(&session.client, actor, true);
            slot.connection = Some(actor.connection);
        }
        if !is_retry {
            (slot.sequence, slot.request) = (args.sequence, request);
            slot.reply.clear();
        }
        Ok((slot, is_retry))
    }

    #[inline]
    pub fn status_flags(&self, session: &Session) -> u32 {
        let (sessions, flag) = (session.siblings(), |flag, is_set| if is_set { flag } else { 0 });
        let has_channel = sessions.channels.read(|all| all.iter().any(|callback| callback.works()));
        flag(sequence_flag::CALLBACK_PATH_DOWN, has_channel != Some(true))
            | flag(
                sequence_flag::DELEGATION_REVOKED,
                sessions.revoked.read(|all| all.is_empty()) == Some(false),
            )
            | flag(sequence_flag::LEASE_MOVED, self.has_moved(session.client()))
            | flag(sequence_flag::BACK_CHANNEL_FAULT, session.back_slot.is_faulty.load(Acquire))
    }
}
