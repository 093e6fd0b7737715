//! The client's half of a session: its slots (RFC 5661 §2.10.6).

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::proto::{ClientTicket, Op, SequenceArgs, SessionId, Status};

/// What a caller knows a request by when it sends it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Retry {
    Xid(u32),
    Token(usize),
}

struct Slots {
    /// The last sequence id that the server has taken on each.
    sequences: Vec<u32>,
    /// The lowest last.
    free: Vec<u32>,
    /// Those whose connection has ended with no reply.
    unanswered: Vec<(Retry, u32)>,
    is_lost: bool,
    has_reclaimed: bool,
}

/// All trunks to one server share it.
pub(super) struct Session {
    pub id: SessionId,
    pub minor_version: u32,
    /// Its clientid, and a digest that tells it from any other session.
    pub ticket: ClientTicket,
    slots: Mutex<Slots>,
}

impl Session {
    pub fn new(id: SessionId, minor_version: u32, ticket: ClientTicket, count: u32) -> Arc<Self> {
        let (sequences, free) = (vec![0; count as usize], (0..count).rev().collect());
        let slots =
            Slots { sequences, free, unanswered: Vec::new(), is_lost: false, has_reclaimed: false };
        Arc::new(Self { id, minor_version, ticket, slots: slots.into() })
    }

    fn slots(&self) -> MutexGuard<'_, Slots> {
        self.slots.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn slot_count(&self) -> usize {
        self.slots().sequences.len()
    }

    pub fn is_lost(&self) -> bool {
        self.slots().is_lost
    }

    pub fn has_reclaimed(&self) -> bool {
        self.slots().has_reclaimed
    }

    pub fn note_reclaimed(&self) {
        self.slots().has_reclaimed = true;
    }

    /// The SEQUENCE for `ops`. With no slot left it names one too high, and the session is given up.
    pub fn begin(&self, retry: Option<Retry>, ops: &[Op<'_>]) -> SequenceArgs {
        let mut slots = self.slots();
        let count = slots.sequences.len() as u32;
        let earlier = slots.unanswered.iter().position(|(known, _)| Some(*known) == retry);
        let slot = earlier
            .map(|at| slots.unanswered.swap_remove(at).1)
            .or_else(|| slots.free.pop())
            .unwrap_or(count);
        SequenceArgs {
            session: self.id,
            sequence: slots.sequences.get(slot as usize).map_or(0, |last| last.wrapping_add(1)),
            slot,
            highest_slot: count.saturating_sub(1),
            // A WRITE that is not cached gets a new slot, and may run again.
            is_cached: ops.iter().any(|op| op.code().changes() && !matches!(op, Op::Write(_))),
        }
    }

    /// Returns what the `status` of SEQUENCE means to the caller, who knows only NFSv4.0's remedies.
    pub fn end(&self, slot: u32, status: Status) -> Status {
        use Status::*;
        let mut slots = self.slots();
        if let Some(sequence) = slots.sequences.get_mut(slot as usize) {
            *sequence = sequence.wrapping_add((status == Ok).into());
            slots.free.push(slot);
        }
        let is_lost = matches!(
            status,
            BadSession | DeadSession | BadSlot | BadHighSlot | SeqMisordered | SeqFalseRetry
        );
        slots.is_lost |= is_lost;
        if is_lost { StaleClientId } else { status }
    }

    /// The request may be running, so its slot is for nothing but that request again.
    pub fn hold(&self, slot: u32, retry: Option<Retry>) {
        self.slots().unanswered.extend(retry.map(|retry| (retry, slot)));
    }
}
