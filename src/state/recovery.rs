//! Who may reclaim after a restart, and the grace period in which they do (RFC 7530 §9.6).
//!
//! A client is a *member* of an export from before it gets state there until its record is off the
//! disk. Two rules keep the records true, and a request that would break one gets NFS4ERR_DELAY
//! until the [`Registrar`] has caught up:
//!
//! - Nobody gets state before their record is written.
//! - Nobody's state gives way before their record is removed (§9.6.3.4.1), or says that a
//!   delegation was revoked. So too the grace period ends only once the records of those who did
//!   not come back are removed (§9.6.3.4.2), and of those who still owe a RECLAIM_COMPLETE.

use std::collections::HashMap;
use std::sync::Arc;

use super::clients::Client;
use super::sessions::Sessions;
use super::sync::Map;
use super::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use super::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};
use super::{Millis, OwnerLabel, Principal, Volume};
use crate::proto::{ClientId, Status};

/// How long a client that holds nothing keeps its record. A crash in that time costs a grace
/// period; a shorter time costs a sync for more opens.
pub(super) const IDLE_MEMBER_MILLIS: u64 = 5000;

/// What outlives the server of one client of one export.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ClientRecord {
    pub name: Arc<[u8]>,
    pub principal: Principal,
    /// The lease that it was given, which is the time that it may need to come back.
    pub lease_millis: u64,
    /// One of its delegations was revoked, so it may reclaim none.
    pub lost_delegation: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum RecordChange {
    Write(ClientRecord),
    Remove(Arc<[u8]>),
}

struct Member {
    client: Arc<Client>,
    recorded: AtomicBool,
    /// The status of a write that failed, until a request has reported it.
    failure: AtomicU32,
    /// It lost a delegation before the restart, and might try to reclaim it until the grace ends.
    inherits_loss: bool,
    loses_delegation: AtomicBool,
    /// What its record says of either.
    loss_recorded: AtomicBool,
    /// The grace period ended before its RECLAIM_COMPLETE.
    is_overdue: AtomicBool,
}

impl Member {
    /// RFC 5661 §8.4.3: it may still believe in locks that others have had since, so it has no record.
    fn is_withheld(&self) -> bool {
        let is_reclaiming = |sessions: &Sessions| !sessions.has_reclaimed.load(Acquire);
        self.is_overdue.load(Relaxed) && self.client.sessions.as_deref().is_some_and(is_reclaiming)
    }
}

/// In the count of running reclaims: no more are admitted.
const CLOSED: u32 = 1 << 31;

/// While it is held, the grace period does not end.
pub(crate) struct Reclaim<'v>(&'v AtomicU32);

impl Drop for Reclaim<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}

pub(super) struct Recovery {
    /// The records that were found at the start.
    previous: HashMap<Arc<[u8]>, ClientRecord>,
    /// Those of them whose clients were revoked since.
    barred: Map<Arc<[u8]>, ()>,
    /// Those whose clients have said that they reclaim no more.
    reclaimed: Map<Arc<[u8]>, ()>,
    reclaims_end: Millis,
    reclaims: AtomicU32,
    in_grace: AtomicBool,
    grace_ended: AtomicU64,
    members: Map<ClientId, Arc<Member>>,
}

impl Recovery {
    fn member(&self, client: &Client) -> Option<Arc<Member>> {
        self.members.with(&client.id, |_, member| member.clone())
    }

    /// RFC 5661 §8.4.2.1: the grace period may end.
    fn has_heard_from_all(&self) -> bool {
        self.reclaimed.len() == self.previous.len()
    }

    /// The record under which `client` may reclaim.
    fn claim_of(&self, client: &Client) -> Option<&ClientRecord> {
        let is_barred = self.barred.with(&client.name, |_, ()| ()).is_some();
        let record = self.previous.get(&client.name);
        record.filter(|record| record.principal == client.principal && !is_barred)
    }
}

impl Volume {
    /// An export that had `records` when the server last ran. With none there is no grace period.
    pub fn recovering(
        records: Vec<ClientRecord>,
        lease_millis: u64,
        now: Millis,
    ) -> (Arc<Self>, Registrar) {
        // §9.6.2: no shorter than the lease before the restart.
        let grace_millis = records.iter().map(|record| record.lease_millis.max(lease_millis)).max();
        let previous: HashMap<_, _> =
            records.into_iter().map(|record| (record.name.clone(), record)).collect();
        let mut volume = Self::default();
        volume.recovery = Some(Recovery {
            previous: previous.clone(),
            barred: Map::default(),
            reclaimed: Map::default(),
            reclaims_end: Millis(now.0 + grace_millis.unwrap_or(0)),
            reclaims: AtomicU32::new(0),
            in_grace: AtomicBool::new(grace_millis.is_some()),
            grace_ended: AtomicU64::new(0),
            members: Map::default(),
        });
        let volume = Arc::new(volume);
        let (written, idle_since) = (HashMap::new(), HashMap::new());
        let registrar = Registrar {
            volume: volume.clone(),
            lease_millis,
            unclaimed: previous,
            written,
            idle_since,
        };
        (volume, registrar)
    }

    fn grace(&self) -> Option<&Recovery> {
        self.recovery.as_ref().filter(|recovery| recovery.in_grace.load(Acquire))
    }

    /// How much of the grace period is left, if it runs.
    pub fn grace_millis_left(&self, now: Millis) -> Option<u64> {
        self.grace().map(|grace| grace.reclaims_end.since(now))
    }

    /// `None` while it runs.
    pub(super) fn grace_ended(&self) -> Option<Millis> {
        let ended = |recovery: &Recovery| Millis(recovery.grace_ended.load(Acquire));
        self.grace().is_none().then(|| self.recovery.as_ref().map(ended).unwrap_or_default())
    }

    /// For whatever could stand in the way of a reclaim.
    pub fn check_grace_is_over(&self) -> Result<(), Status> {
        self.grace().map_or(Ok(()), |_| Err(Status::Grace))
    }

    /// Whether the owner's client may reclaim, and a `delegation` too. The result is to be kept
    /// until the state is in place.
    pub fn begin_reclaim(
        &self,
        owner: &OwnerLabel,
        delegation: bool,
        now: Millis,
    ) -> Result<Reclaim<'_>, Status> {
        let grace =
            self.grace().filter(|grace| now <= grace.reclaims_end).ok_or(Status::NoGrace)?;
        let is_late = grace.reclaims.fetch_add(1, AcqRel) & CLOSED != 0;
        let reclaim = Reclaim(&grace.reclaims);
        match grace.claim_of(&owner.client) {
            _ if is_late || grace.reclaimed.with(&owner.client.name, |_, ()| ()).is_some() => {
                Err(Status::NoGrace)
            }
            Some(record) if !(delegation && record.lost_delegation) => Ok(reclaim),
            // RFC 5661 §8.4.3.
            None if owner.has_sessions() => Err(Status::NoGrace),
            _ => Err(Status::ReclaimBad),
        }
    }

    pub(super) fn note_reclaimed(&self, client: &Client) {
        if let Some(grace) = self.grace().filter(|grace| grace.claim_of(client).is_some()) {
            grace.reclaimed.insert_new(client.name.clone(), ());
        }
    }

    /// Whether its grace period only waits for the records to be written.
    pub fn is_leaving_grace(&self) -> bool {
        self.grace().is_some_and(Recovery::has_heard_from_all)
    }

    pub(super) fn bar_reclaims(&self, client: &Client) {
        if let Some(grace) = self.grace().filter(|grace| grace.claim_of(client).is_some()) {
            grace.barred.insert_new(client.name.clone(), ());
        }
    }

    /// Succeeds once the owner's client is on record. That lasts while the client has state, so it
    /// is asked again with the state in place.
    pub fn enrol(&self, owner: &OwnerLabel) -> Result<(), Status> {
        self.enrol_client(&owner.client)
    }

    pub(super) fn enrol_client(&self, client: &Arc<Client>) -> Result<(), Status> {
        let Some(recovery) = &self.recovery else { return Ok(()) };
        // Pairs with the fence in `Registrar::is_leaving`.
        fence(SeqCst);
        let standing = |_: &ClientId, member: &Arc<Member>| match member.recorded.load(Acquire) {
            true => Ok(()),
            false => Err(Status::from_wire(member.failure.swap(Status::Delay as u32, Relaxed))
                .unwrap_or(Status::Io)),
        };
        recovery.members.with(&client.id, standing).unwrap_or_else(|| {
            if client.lease.ended_at().is_some() {
                return Err(Status::Expired);
            }
            let inherits_loss = self
                .grace()
                .and_then(|grace| grace.claim_of(client))
                .is_some_and(|record| record.lost_delegation);
            let member = Member {
                client: client.clone(),
                recorded: AtomicBool::new(false),
                failure: AtomicU32::new(Status::Delay as u32),
                inherits_loss,
                loses_delegation: AtomicBool::new(false),
                loss_recorded: AtomicBool::new(false),
                is_overdue: AtomicBool::new(false),
            };
            client.memberships.fetch_add(1, Relaxed);
            if !recovery.members.insert_new(client.id, Arc::new(member)) {
                client.memberships.fetch_sub(1, Release);
            }
            Err(Status::Delay)
        })
    }

    /// Those that could reclaim if the server stopped now.
    pub(super) fn members(&self) -> Vec<Arc<Client>> {
        let members = self.recovery.iter().flat_map(|recovery| recovery.members.values());
        members.map(|member| member.client.clone()).collect()
    }

    /// Whether `client` could still reclaim if the server stopped now.
    pub(super) fn has_member(&self, client: &Client) -> bool {
        self.recovery.as_ref().and_then(|recovery| recovery.member(client)).is_some()
    }

    /// Whether the record of `client` would keep it from reclaiming a delegation.
    pub(super) fn has_lost_delegation(&self, client: &Client) -> bool {
        let lost = |_: &ClientId, member: &Arc<Member>| member.loses_delegation.load(Acquire);
        self.recovery.as_ref().and_then(|recovery| recovery.members.with(&client.id, lost))
            == Some(true)
    }

    /// Asks for it to be recorded that `client` loses a delegation. Returns whether it is.
    pub(super) fn record_revocation(&self, client: &Client) -> bool {
        self.recovery.as_ref().and_then(|recovery| recovery.member(client)).is_none_or(|member| {
            member.loses_delegation.store(true, Release);
            member.loss_recorded.load(Acquire)
        })
    }
}

/// Decides what an export's records should be. One thread has it, so changes cannot overtake each
/// other.
pub(crate) struct Registrar {
    volume: Arc<Volume>,
    lease_millis: u64,
    /// The records that are still on the disk as they were found.
    unclaimed: HashMap<Arc<[u8]>, ClientRecord>,
    /// Whose each of this boot's records is, or may be after a write that failed.
    written: HashMap<Arc<[u8]>, ClientId>,
    idle_since: HashMap<ClientId, Millis>,
}

impl Registrar {
    /// Brings the records up to date with one call of `store`, which applies changes in their order,
    /// all or none, and durably. When the server is `stopping`, no idle client is waited for.
    pub fn settle(
        &mut self,
        now: Millis,
        stopping: bool,
        store: impl FnOnce(&[RecordChange]) -> Result<(), Status>,
    ) {
        let volume = self.volume.clone();
        let Some(recovery) = &volume.recovery else { return };
        let in_grace = recovery.in_grace.load(Acquire);
        // Decided ahead of the look at the members, which a reclaim that has ended is among.
        let ends_grace = in_grace
            && (now > recovery.reclaims_end || recovery.has_heard_from_all())
            && recovery.reclaims.fetch_or(CLOSED, AcqRel) & !CLOSED == 0;
        // One that has come back and got nothing has missed the grace period like the absent.
        let patience = if stopping || ends_grace { 0 } else { IDLE_MEMBER_MILLIS };
        let (leaving, staying): (Vec<_>, Vec<_>) =
            recovery.members.values().into_iter().partition(|member| {
                member.client.lease.ended_at().is_some()
                    || ((!in_grace || ends_grace) && self.is_leaving(member, now, patience))
            });
        for member in staying.iter().filter(|_| ends_grace) {
            let is_done = recovery.reclaimed.with(&member.client.name, |_, ()| ()).is_some();
            member.is_overdue.store(!is_done, Relaxed);
        }
        let (withheld, staying): (Vec<_>, Vec<_>) =
            staying.into_iter().partition(|member| member.is_withheld());
        withheld.iter().for_each(|member| member.recorded.store(false, Release));
        let owns_record = |client: &Client| self.written.get(&client.name) == Some(&client.id);
        let mut changes: Vec<_> = leaving
            .iter()
            .chain(&withheld)
            .filter(|member| owns_record(&member.client))
            .map(|member| RecordChange::Remove(member.client.name.clone()))
            .collect();
        let mut joining = Vec::new();
        for member in staying {
            let lost_delegation = member.loses_delegation.load(Acquire)
                || (member.inherits_loss && in_grace && !ends_grace);
            if member.recorded.load(Acquire)
                && lost_delegation == member.loss_recorded.load(Acquire)
            {
                continue;
            }
            let Client { id, name, principal, .. } = &*member.client;
            let (name, principal, lease_millis) = (name.clone(), *principal, self.lease_millis);
            let record = ClientRecord { name, principal, lease_millis, lost_delegation };
            self.written.insert(record.name.clone(), *id);
            // So a reclaim needs no room on the disk.
            if self.unclaimed.remove(&record.name).as_ref() == Some(&record) {
                self.note_recorded(&member, lost_delegation);
            } else {
                changes.push(RecordChange::Write(record));
                joining.push((member, lost_delegation));
            }
        }
        let is_barred = |name: &Arc<[u8]>| recovery.barred.with(name, |_, ()| ()).is_some();
        let is_over =
            |name: &Arc<[u8]>| ends_grace || (recovery.barred.len() > 0 && is_barred(name));
        changes.extend(
            self.unclaimed.keys().filter(|name| is_over(name)).cloned().map(RecordChange::Remove),
        );

        if !changes.is_empty()
            && let Err(status) = store(&changes)
        {
            let waiting = joining.iter().map(|(member, _)| member).chain(&leaving);
            return waiting.for_each(|member| member.failure.store(status as u32, Relaxed));
        }
        for (member, lost_delegation) in joining {
            self.note_recorded(&member, lost_delegation);
        }
        for Member { client, .. } in leaving.iter().chain(&withheld).map(|member| &**member) {
            if self.written.get(&client.name) == Some(&client.id) {
                self.written.remove(&client.name);
            }
        }
        // With no record it can reclaim no delegation either.
        withheld.iter().for_each(|member| member.loss_recorded.store(true, Release));
        for Member { client, .. } in leaving.iter().map(|member| &**member) {
            self.idle_since.remove(&client.id);
            recovery.members.remove_if(&client.id, |_| true);
            client.memberships.fetch_sub(1, Release);
        }
        for change in &changes {
            if let RecordChange::Remove(name) = change {
                self.unclaimed.remove(name);
            }
        }
        if ends_grace {
            recovery.grace_ended.store(now.0, Release);
            recovery.in_grace.store(false, Release);
        }
    }

    /// For an export that is gone: removes all of its records. Returns whether they are off the disk.
    pub fn close(&mut self, store: impl FnOnce(&[RecordChange]) -> Result<(), Status>) -> bool {
        let names = self.written.keys().chain(self.unclaimed.keys());
        let changes: Vec<_> = names.cloned().map(RecordChange::Remove).collect();
        if !changes.is_empty() && store(&changes).is_err() {
            return false;
        }
        self.written.clear();
        self.unclaimed.clear();
        if let Some(Recovery { members, .. }) = &self.volume.recovery {
            for member in members.values() {
                members.remove_if(&member.client.id, |_| true);
                member.client.memberships.fetch_sub(1, Release);
            }
        }
        true
    }

    fn note_recorded(&mut self, member: &Member, lost_delegation: bool) {
        // However long the commit took, the client gets its time to use the record.
        self.idle_since.remove(&member.client.id);
        member.failure.store(Status::Delay as u32, Relaxed);
        member.loss_recorded.store(lost_delegation, Release);
        member.recorded.store(true, Release);
    }

    /// Whether it has held nothing for `patience`. If so, it gets no state under its record any more.
    fn is_leaving(&mut self, member: &Member, now: Millis, patience: u64) -> bool {
        let client = &member.client;
        if client.has_state() {
            self.idle_since.remove(&client.id);
            return false;
        }
        let idle_since = *self.idle_since.entry(client.id).or_insert(now);
        if now.since(idle_since.max(Millis(client.last_open.load(Relaxed)))) < patience {
            return false;
        }
        let recorded = member.recorded.swap(false, Relaxed);
        // Either an open that races with this sees the flag, or this sees the open.
        fence(SeqCst);
        let is_idle = !client.has_state();
        member.recorded.store(recorded && !is_idle, Release);
        is_idle
    }
}
