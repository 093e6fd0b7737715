//! Taking in the state of an export that comes from another server (RFC 7931 §6.1.1).
//!
//! Images go into the table as they come. No request can reach what they hold before the export is
//! served, and if it never is, [`Table::clear_volume`] takes all of it out again. Only an owner that
//! is here already is left alone until the commit.

mod files;

use std::net::Ipv6Addr;
use std::sync::Arc;

use foldhash::HashMap;

use super::clients::Client;
use super::holding::{Kind, OpenModes, Other};
use super::image::*;
use super::owner::{Owner, OwnerId, claim_waiting};
use super::sequence::{Answered, Sequence};
use super::sync::Slotted;
use super::sync::atomic::Ordering::Release;
use super::{
    Actor, ClientRecord, Holding, Issuer, Millis, OwnerClaim, OwnerKind, Request, SetClientIdError,
    StoredReply, Table, Volume,
};
use crate::proto::{ClientId, Status};
use crate::xdr::Malformed;

/// Past this many, the stateids of a further server count as stale once they are gone.
const MAX_ISSUERS: usize = 4096;
/// How long leases stand still for a source that may not be sending its clients on yet.
const DOUBT_LEASES: u64 = 10;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ArrivalError {
    /// The image contradicts itself.
    Damaged,
    /// The table has no room.
    Full,
    /// Another user's client with live state has this name here.
    NameInUse(Arc<[u8]>),
    /// One of this client's stateids is, or may yet be, one of this server's.
    StateIdConflict(Arc<[u8]>),
    /// This client's lease or one of its owners has ended here, or is kept busy.
    Overtaken(Arc<[u8]>),
}

impl From<Malformed> for ArrivalError {
    fn from(_: Malformed) -> Self {
        Self::Damaged
    }
}

type Result<T> = std::result::Result<T, ArrivalError>;

struct Adopted {
    owner: Arc<Owner>,
    /// It was here before the move.
    is_resident: bool,
}

pub(crate) struct Arrival<'t> {
    table: &'t Table,
    volume: Arc<Volume>,
    /// Whether a client may keep its clientid.
    keeps_ids: bool,
    /// By the other server's ids. `None` for one that has rebooted, whose state is purged.
    clients: HashMap<ClientId, Option<Arc<Client>>>,
    /// Those of the latest image, each with whether it has lost a delegation.
    current: Vec<(Arc<Client>, bool)>,
    owners: HashMap<u64, Option<Adopted>>,
    /// The other way round.
    numbers: HashMap<OwnerId, u64>,
    /// What residents get at the commit.
    mergers: HashMap<u64, Vec<Answered>>,
    /// A hash of the image of each open.
    opens: HashMap<Other, u64>,
    recalled: Vec<Arc<Holding>>,
    /// By client: the revoked delegations that it has yet to free.
    revoked: HashMap<ClientId, Vec<Other>>,
}

fn answers_of<'a>(image: &OwnerImage<'a>) -> impl Iterator<Item = Answered> + use<'a> {
    image.answered.iter().map(|it| {
        let request = Request { seqid: it.seqid, digest: it.digest, export: it.export };
        let reply = StoredReply { status: it.status, body: it.body.0, handle: it.handle.0 };
        let mut answered = Answered::new(request, reply, Vec::new());
        answered.is_loose = it.is_loose;
        answered
    })
}

impl StateImage<'_> {
    /// For a move without state: those who may reclaim.
    pub fn records(&self, lease_millis: u64) -> Vec<ClientRecord> {
        let record = |client: ClientImage<'_>| ClientRecord {
            name: client.name.0.into(),
            principal: client.principal,
            lease_millis,
            lost_delegation: client.lost_delegation,
        };
        self.clients.iter().map(record).collect()
    }
}

impl Volume {
    /// Its source is sending the clients on, so their leases run from `now`.
    pub fn expect_clients(&self, now: Millis) {
        for client in self.members() {
            client.expected_from.fetch_min(now.0, Release);
        }
    }
}

impl Table {
    /// From now on, their stateids that are unknown here are bad and not stale.
    pub fn learn_issuers(&self, image: &StateImage<'_>) {
        for issuer in image.issuers.iter().map(Issuer) {
            if self.other_issuers.len() < MAX_ISSUERS {
                self.other_issuers.insert_new(issuer, issuer);
            }
        }
    }
}

impl<'t> Arrival<'t> {
    pub fn new(table: &'t Table, volume: Arc<Volume>, keeps_ids: bool) -> Self {
        table.has_adopted.store(true, Release);
        let (clients, current, owners, numbers, mergers, opens, recalled) = Default::default();
        Self {
            table,
            volume,
            keeps_ids,
            clients,
            current,
            owners,
            numbers,
            mergers,
            opens,
            recalled,
            revoked: HashMap::default(),
        }
    }

    /// The image was `made` at that time of this server's.
    pub fn take_in(&mut self, image: &StateImage<'_>, made: Millis, now: Millis) -> Result<()> {
        self.current.clear();
        image.clients.iter().try_for_each(|client| self.take_client(&client, made, now))?;
        image.owners.iter().try_for_each(|owner| self.take_owner(&owner, now))?;
        image.files.iter().try_for_each(|file| self.take_file(&file))?;
        // Last, since an earlier image may have had the same stateid as an open.
        image.owners.iter().try_for_each(|owner| self.take_last_closed(&owner))
    }

    fn take_last_closed(&self, image: &OwnerImage<'_>) -> Result<()> {
        let Some(closed) = image.last_closed else { return Ok(()) };
        let Some(mut claim) = self.claim_number(image.number, OwnerKind::Open)? else {
            return Ok(());
        };
        // A resident keeps its own, and a CLOSE that is sent again then gets NFS4ERR_BAD_STATEID.
        if claim.last_closed.as_ref().is_some_and(|own| !Arc::ptr_eq(&own.volume, &self.volume)) {
            return Ok(());
        }
        claim.last_closed.take().inspect(|earlier| self.table.free_holding(earlier));
        let (object, kind) = (closed.object.0.into(), Kind::Open(OpenModes::new()));
        // It is taken if the image has the file from just before the CLOSE. The next has both again.
        if let Ok(open) = self.add_holding(&mut claim, closed.stateid, &object, kind) {
            claim.holdings.remove(&open.id());
            claim.last_closed = Some(open);
        }
        Ok(())
    }

    fn take_client(&mut self, image: &ClientImage<'_>, made: Millis, now: Millis) -> Result<()> {
        let renewed = Millis(made.0.saturating_sub(image.silent_millis));
        if !self.clients.contains_key(&image.id) {
            let home = Ipv6Addr::from(image.home).to_canonical();
            let actor = Actor {
                shard: 0,
                principal: image.principal,
                is_signed: false,
                peer: (home, 0).into(),
                reached: home,
                over_rdma: false,
                connection: u64::MAX,
                now: renewed,
            };
            let wanted = Some(image.id).filter(|id| self.keeps_ids && id.0 != 0);
            let client = self
                .table
                .adopt_client(actor, (image.name, image.verifier), image.charter, wanted, now)
                .map_err(|error| match error {
                    SetClientIdError::Full => ArrivalError::Full,
                    SetClientIdError::InUse(_) => ArrivalError::NameInUse(image.name.0.into()),
                })?;
            self.clients.insert(image.id, client);
        }
        if let Some(client) = &self.clients[&image.id] {
            client
                .lease
                .renew(renewed)
                .map_err(|_| ArrivalError::Overtaken(client.name.clone()))?;
            client.expected_from.fetch_max(now.0, Release);
            image.users.iter().for_each(|user| self.table.admit_user(client, user));
            self.current.push((client.clone(), image.lost_delegation));
        }
        Ok(())
    }

    fn claim(owner: &Arc<Owner>) -> Result<OwnerClaim> {
        let claim = claim_waiting(owner).filter(|claim| !claim.retired);
        claim.ok_or_else(|| ArrivalError::Overtaken(owner.client.name.clone()))
    }

    fn take_owner(&mut self, image: &OwnerImage<'_>, now: Millis) -> Result<()> {
        if !self.owners.contains_key(&image.number) {
            // A client that has ended at the source is not listed, and its state is void.
            let client = self.clients.get(&image.client).cloned().flatten();
            let adopted = client.map(|client| self.adopt_owner(&client, image, now)).transpose()?;
            let adopted = adopted.and_then(|adopted| self.succeed(adopted, image.number));
            self.owners.insert(image.number, adopted);
        }
        let Some(Adopted { owner, is_resident }) = &self.owners[&image.number] else {
            return Ok(());
        };
        if owner.client.lease.ended_at().is_some() {
            return Ok(());
        }
        let mut claim = Self::claim(owner)?;
        claim.last_used = now;
        if image.kind == OwnerKind::Delegation {
            let bodies = image.answered.iter().filter(|it| it.status == Status::DelegRevoked);
            let others = bodies.flat_map(|it| it.body.0.as_chunks().0).copied();
            self.revoked.insert(owner.client.id, others.collect());
        } else if *is_resident {
            self.mergers.insert(image.number, answers_of(image).collect());
        } else {
            (claim.sequence, claim.merged) = (Sequence::default(), now);
            answers_of(image).for_each(|answered| claim.sequence.merge(answered));
        }
        if image.confirmed {
            owner.confirm();
        }
        Ok(())
    }

    /// An owner that is released and made anew during the move comes under two numbers. The greater
    /// one counts.
    fn succeed(&mut self, mut adopted: Adopted, number: u64) -> Option<Adopted> {
        match self.numbers.get(&adopted.owner.id) {
            Some(&other) if other > number => return None,
            Some(&other) => {
                self.mergers.remove(&other);
                adopted.is_resident = self.owners.insert(other, None)??.is_resident;
            }
            None => {}
        }
        self.numbers.insert(adopted.owner.id, number);
        Some(adopted)
    }

    fn adopt_owner(
        &self,
        client: &Arc<Client>,
        image: &OwnerImage<'_>,
        now: Millis,
    ) -> Result<Adopted> {
        let find = || client.owner(image.kind, image.name.0);
        if let Some(owner) = find() {
            return Ok(Adopted { owner, is_resident: true });
        }
        let added = self.table.add_owner(client, image.kind, image.name.0, now);
        match (added, find()) {
            (Ok(()), Some(owner)) => Ok(Adopted { owner, is_resident: false }),
            (Err(Status::Resource), _) => Err(ArrivalError::Full),
            _ => Err(ArrivalError::Overtaken(client.name.clone())),
        }
    }

    /// The claim on an owner of this `kind`; `None` if its state is void.
    fn claim_number(&self, number: u64, kind: OwnerKind) -> Result<Option<OwnerClaim>> {
        match self.owners.get(&number).ok_or(Malformed)? {
            Some(Adopted { owner, .. }) if owner.kind != kind => Err(ArrivalError::Damaged),
            Some(Adopted { owner, .. }) if owner.client.lease.ended_at().is_none() => {
                Self::claim(owner).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// NFS4ERR_DELAY until every client that holds something is on record.
    pub fn enrol(&self) -> std::result::Result<(), Status> {
        let mut outcome = Ok(());
        for (client, lost_delegation) in
            self.current.iter().filter(|(client, _)| client.has_state())
        {
            let enrolled = self.volume.enrol_client(client);
            let is_noted = !lost_delegation || self.volume.record_revocation(client);
            match enrolled.and(is_noted.then_some(()).ok_or(Status::Delay)) {
                // It has rebooted since.
                Ok(()) | Err(Status::Expired) => {}
                Err(Status::Delay) => outcome = Err(Status::Delay),
                Err(status) => return Err(status),
            }
        }
        outcome
    }

    /// After the last image. Returns the delegations whose recall has to go on.
    pub fn commit(&mut self, now: Millis) -> Result<Vec<Arc<Holding>>> {
        for (client, _) in &self.current {
            // §7.2: renewals at the source count, and go on until it knows that the move is over.
            client
                .expected_from
                .store(now.0 + DOUBT_LEASES * self.table.settings.lease_millis, Release);
            if client.lease.ended_at().is_some() {
                return Err(ArrivalError::Overtaken(client.name.clone()));
            }
        }
        for (number, answers) in std::mem::take(&mut self.mergers) {
            if let Some(Adopted { owner, .. }) = &self.owners[&number]
                && owner.client.lease.ended_at().is_none()
            {
                let mut claim = Self::claim(owner)?;
                claim.merged = now;
                answers.into_iter().for_each(|answered| claim.sequence.merge(answered));
            }
        }
        for (client, _) in &self.current {
            for other in self.revoked.remove(&client.id).unwrap_or_default() {
                client.note_revoked(other, &self.volume, now);
            }
        }
        let mut recalled = std::mem::take(&mut self.recalled);
        recalled.retain(|held| self.table.holdings.with(held.id(), |_| ()).is_some());
        Ok(recalled)
    }
}
