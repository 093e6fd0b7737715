//! Taking delegations back (RFC 7530 §10.4.4 to §10.4.7).

use std::sync::Arc;

use super::clients::Client;
use super::file::FileState;
use super::sync::Slotted;
use super::sync::atomic::AtomicBool;
use super::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use super::{Access, Actor, FileRef, Holding, Millis, OwnerLabel, Share, Table};
use crate::proto::{ClientId, StateId, Status};

/// How long a write delegation is left to its holder once the file is no longer open to write. While it
/// is out, programs on the server can neither read nor run the file without waiting.
const UNUSED_MILLIS: u64 = 1000;

/// A client's answer to CB_RECALL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RecallOutcome {
    Acknowledged,
    /// It knows of no such delegation. That is also the answer to a recall that has overtaken its
    /// grant (§10.4.5).
    Disowned,
    Failed,
}

/// How a delegation's recall stands.
#[derive(Default)]
pub(super) struct Recall {
    /// A CB_RECALL is on its way.
    sending: AtomicBool,
    acknowledged: AtomicBool,
    /// The latest outcome is [`RecallOutcome::Disowned`].
    disowned: AtomicBool,
    /// The file no longer exists.
    pub is_moot: AtomicBool,
}

/// Whose delegations do not stand in a request's way.
#[derive(Clone, Copy)]
enum Exempt<'a> {
    Client(&'a Client),
    /// The client that uses a connection, and one that the request names.
    Caller(u64, Option<ClientId>),
    /// The earlier incarnation of the client that uses a connection.
    Predecessor(u64),
}

/// A request, as far as delegations care.
#[derive(Clone, Copy)]
pub(crate) struct Intruder<'a> {
    /// With [`Access::Write`], read delegations are in its way too.
    access: Access,
    exempt: Exempt<'a>,
}

impl<'a> Intruder<'a> {
    /// A request that recalls the asker's own delegation too.
    pub fn against_all(actor: Actor) -> Self {
        Self { access: Access::Write, exempt: Exempt::Predecessor(actor.connection) }
    }

    pub fn opening(opener: &'a OwnerLabel, share: Share) -> Self {
        let access = if share.conflicts_with_readers() { Access::Write } else { Access::Read };
        Self::of_client(&opener.client, access)
    }

    pub(super) fn of_client(client: &'a Client, access: Access) -> Self {
        Self { access, exempt: Exempt::Client(client) }
    }

    /// A request that has no open. It counts as that of `client`, if it names one, and as that of
    /// whichever client is known to use its connection.
    pub fn without_open(actor: Actor, client: Option<ClientId>, access: Access) -> Self {
        Self { access, exempt: Exempt::Caller(actor.connection, client) }
    }

    pub(super) fn against_readers(self) -> Self {
        Self { access: Access::Write, ..self }
    }

    pub(super) fn changes(&self) -> bool {
        self.access == Access::Write
    }

    pub(super) fn conflicts_with(&self, held: &Holding) -> bool {
        held.delegation().is_some_and(|delegation| {
            let holder = &held.owner.client;
            let uses = |connection| connection == holder.connection.load(Relaxed);
            let is_exempt = match self.exempt {
                Exempt::Client(client) => client.id == holder.id || client.is_heir_of(holder),
                Exempt::Caller(connection, client) => {
                    connection == delegation.connection
                        || uses(connection)
                        || client == Some(holder.id)
                }
                Exempt::Predecessor(connection) => holder.has_heir() && uses(connection),
            };
            !is_exempt && (self.changes() || delegation.access == Access::Write)
        })
    }
}

impl Holding {
    /// Whether a CB_RECALL is due. If so, the caller owes a [`Self::note_recall_outcome`].
    fn begin_recall(&self) -> bool {
        self.delegation().is_some_and(|delegation| {
            self.owner.client.lease.ended_at().is_none()
                && !delegation.recall.acknowledged.load(Acquire)
                && !delegation.recall.sending.swap(true, AcqRel)
        })
    }

    /// A recall that is not acknowledged is sent again.
    pub fn note_recall_outcome(&self, outcome: RecallOutcome) {
        if let Some(delegation) = self.delegation() {
            delegation.recall.acknowledged.fetch_or(outcome == RecallOutcome::Acknowledged, AcqRel);
            delegation.recall.disowned.store(outcome == RecallOutcome::Disowned, Release);
            delegation.recall.sending.store(false, Release);
        }
    }
}

impl Table {
    /// The delegations on `file` that stand in the way of `intruder`.
    pub fn in_the_way(&self, file: FileRef<'_>, intruder: Intruder<'_>) -> Vec<Arc<Holding>> {
        if !intruder.changes() && file.volume.write_delegations.load(Relaxed) == 0 {
            return Vec::new();
        }
        let found = file
            .volume
            .files
            .read(file.object, |file| file.delegations_against(intruder).cloned().collect());
        found.unwrap_or_default()
    }

    /// Starts to take back what stands in the way, giving `send` those that need a CB_RECALL.
    /// NFS4ERR_DELAY until all are gone.
    pub fn clear_way(
        &self,
        file: FileRef<'_>,
        intruder: Intruder<'_>,
        now: Millis,
        mut send: impl FnMut(Arc<Holding>),
    ) -> Result<(), Status> {
        let left = self
            .in_the_way(file, intruder)
            .into_iter()
            .filter(|held| !self.recall(held, now, &mut send));
        if left.count() == 0 { Ok(()) } else { Err(Status::Delay) }
    }

    /// The same for an OPEN. One that writes also recalls its own client's read delegation, under
    /// which that client would give itself exclusive locks.
    pub fn recall_for_open(
        &self,
        file: FileRef<'_>,
        opener: &OwnerLabel,
        share: Share,
        now: Millis,
        mut send: impl FnMut(Arc<Holding>),
    ) {
        let delegations = file.volume.files.read(file.object, |file| {
            let own = share.allows(Access::Write).then(|| file.read_delegation_of(&opener.client));
            let others = file.delegations_against(Intruder::opening(opener, share));
            others.chain(own.flatten()).cloned().collect::<Vec<_>>()
        });
        for held in delegations.unwrap_or_default() {
            self.recall(&held, now, &mut send);
        }
    }

    /// Takes back the write delegations of files that are no longer open to write.
    pub(super) fn recall_unused(&self, now: Millis, mut send: impl FnMut(Arc<Holding>)) {
        for held in self.write_delegations.values() {
            let Some(delegation) = held.delegation() else { continue };
            let is_used = |file: &FileState| file.contains(&held).then(|| file.is_open_to_write());
            let since = Millis(delegation.unused_since.load(Relaxed));
            match held.volume.files.read(&held.object, is_used).flatten() {
                Some(true) => delegation.unused_since.store(0, Relaxed),
                Some(false) if since.0 == 0 => delegation.unused_since.store(now.0, Relaxed),
                Some(false) if now.since(since) < UNUSED_MILLIS => {}
                // Nothing can be returned to an export that is frozen.
                Some(false) if held.volume.is_frozen() => {}
                found => {
                    found.inspect(|_| self.start_recall(&held, now, &mut send));
                    self.write_delegations.remove_if(&held.id(), |_| true);
                }
            }
        }
    }

    /// Starts to take a delegation back. Returns whether it is gone already.
    pub fn recall(
        &self,
        held: &Arc<Holding>,
        now: Millis,
        send: impl FnOnce(Arc<Holding>),
    ) -> bool {
        held.volume.note_contention(&held.object, now);
        if self.displace_delegation(held, now) {
            return true;
        }
        self.start_recall(held, now, send);
        false
    }

    fn start_recall(&self, held: &Arc<Holding>, now: Millis, send: impl FnOnce(Arc<Holding>)) {
        if self.recalls.insert_new(held.id(), (held.clone(), now)) {
            self.recall_count.fetch_add(1, Relaxed);
            self.note_file_change(held.file());
            if held.begin_recall() {
                send(held.clone());
            }
        }
    }

    /// For a reclaimed delegation, whose grant says that it is recalled (§10.2.1).
    pub fn recall_with_grant(&self, held: &Arc<Holding>, now: Millis) {
        held.note_recall_outcome(RecallOutcome::Acknowledged);
        self.recalls.insert_new(held.id(), (held.clone(), now));
    }

    /// The stateid for a CB_RECALL, unless the delegation has been returned.
    pub fn stateid_to_recall(&self, held: &Holding) -> Option<StateId> {
        let stateid = self.holdings.with(held.id(), |held| self.stateid_of(held))?;
        // RFC 5661 §8.2.2.
        Some(if held.owner.has_sessions() { StateId { seqid: 0, ..stateid } } else { stateid })
    }

    /// A silent client's delegation goes at once, but that of one that has rebooted is kept for it.
    fn displace_delegation(&self, held: &Holding, now: Millis) -> bool {
        !held.owner.client.has_bequest(now) && self.displace(held, now) == Ok(true)
    }

    /// Revokes what is overdue, and gives `send` the recalls to send again.
    pub(super) fn pursue_recalls(&self, now: Millis, mut send: impl FnMut(Arc<Holding>)) {
        for (held, since) in self.recalls.values() {
            let is_over = self.holdings.with(held.id(), |_| ()).is_none()
                || self.displace_delegation(&held, now)
                || self.revoke_if_due(&held, since, now);
            if is_over {
                self.recalls.remove_if(&held.id(), |_| true);
            } else if held.begin_recall() {
                send(held);
            }
        }
    }

    /// The lease stays as it is (§10.4.5).
    fn revoke_if_due(&self, held: &Arc<Holding>, recalled: Millis, now: Millis) -> bool {
        let (Some(delegation), client) = (held.delegation(), &held.owner.client) else {
            return true;
        };
        let acknowledged = delegation.recall.acknowledged.load(Acquire);
        // Linux asks for attributes ahead of DELEGRETURN, so for a removed file that never comes.
        let is_moot = acknowledged && delegation.recall.is_moot.load(Acquire);
        // One that is disowned for a whole lease was never received, or has been dropped. Its client has
        // lost nothing, and would never free the stateid.
        let is_lost = !is_moot && !delegation.recall.disowned.load(Acquire);
        if !is_moot {
            // §10.4.6: one that may not know gets a lease from the RENEW that told it, or would have.
            let works = client.callback().is_some_and(|callback| callback.works());
            let heard = Millis(client.last_warning_chance.load(Acquire));
            let since = if acknowledged || works { recalled } else { recalled.max(heard) };
            // The locks under a reclaimed delegation cannot be sent until the grace period is over.
            let since = since.max(held.volume.grace_ended().unwrap_or(now));
            // Nothing can be returned to a frozen export, or to one that the client has yet to find.
            let expected = Millis(client.expected_from.load(Acquire));
            let since = since.max(held.volume.last_seen_frozen(now)).max(expected);
            if now.since(since) <= self.settings.lease_millis
                || client.lease.ended_at().is_some()
                || is_lost && !held.volume.record_revocation(client)
            {
                return false;
            }
        }
        let Some(mut claim) = held.owner.try_claim() else { return false };
        // It may have been returned meanwhile.
        if self.holdings.with(held.id(), |_| ()).is_none() {
            return true;
        }
        if is_lost {
            client.callback().inspect(|callback| callback.distrust());
            client.note_revoked(self.stateid_of(held).other, &held.volume, now);
        }
        self.drop_holding(&mut claim, held);
        self.revocation_count.fetch_add(is_lost.into(), Relaxed);
        true
    }
}
