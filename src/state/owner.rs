//! Open-owners and lock-owners. Whatever changes an owner's state holds the claim on it. A request
//! that needs two claims takes the open-owner's first.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use foldhash::fast::FixedState;
use rpds::RedBlackTreeMapSync;

use super::budget::OWNER_BYTES;
use super::clients::Client;
use super::guards::OpenGuards;
use super::sequence::Sequence;
use super::sync::atomic::AtomicBool;
use super::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use super::sync::{Claim, Gate, SlotId};
use super::volume::Whence;
use super::{Holding, Millis, Table};
use crate::proto::{ClientId, OwnerName, Status};
use crate::xdr::xdr_enum;

/// An owner's number, which is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct OwnerId(pub u64);

xdr_enum! {
    /// The kinds stay apart even under equal names (RFC 7931 §5.2.2).
    pub(crate) enum OwnerKind {
        Open = 0,
        Lock = 1,
        /// The one that holds all of a client's delegations.
        Delegation = 2,
    }
}

/// What can be read of an owner without the claim.
pub(crate) struct OwnerLabel {
    pub(super) id: OwnerId,
    pub(super) kind: OwnerKind,
    pub(super) name: Arc<[u8]>,
    pub(super) client: Arc<Client>,
    confirmed: AtomicBool,
}

impl OwnerLabel {
    /// False for an open-owner until its first OPEN_CONFIRM (RFC 7530 §9.1.11).
    pub fn is_confirmed(&self) -> bool {
        self.confirmed.load(Acquire)
    }

    pub fn client(&self) -> ClientId {
        self.client.id
    }

    pub fn has_sessions(&self) -> bool {
        self.client.sessions.is_some()
    }

    pub fn confirm(&self) {
        self.confirmed.store(true, Release);
    }

    fn charge_bytes(&self) -> usize {
        OWNER_BYTES + self.name.len()
    }
}

#[derive(Default)]
pub(crate) struct OwnerData {
    pub sequence: Sequence,
    /// Its stateids. A lock-owner's may include some that a CLOSE has freed since.
    pub(super) holdings: HashSet<SlotId, FixedState>,
    pub(super) guards: OpenGuards,
    /// The last closed open, whose stateid has to lead here if the CLOSE is sent again.
    pub(super) last_closed: Option<Arc<Holding>>,
    /// What its latest stateids have.
    pub(super) volume: Weak<Whence>,
    pub(super) last_used: Millis,
    /// When a migration last added to its sequence.
    pub(super) merged: Millis,
    /// It is no longer listed under its client.
    pub(super) retired: bool,
}

pub(crate) type Owner = Gate<OwnerLabel, OwnerData>;
pub(crate) type OwnerClaim = Claim<OwnerLabel, OwnerData>;

/// One client's owners, by kind and name.
#[derive(Clone, Default)]
pub(super) struct Owners([RedBlackTreeMapSync<Arc<[u8]>, Arc<Owner>>; 3]);

impl Owners {
    pub fn all(&self) -> impl Iterator<Item = &Arc<Owner>> {
        self.0.iter().flat_map(RedBlackTreeMapSync::values)
    }
}

impl Client {
    pub(super) fn owner(&self, kind: OwnerKind, name: &[u8]) -> Option<Arc<Owner>> {
        self.owners.read(|owners| owners.0[kind as usize].get(name).cloned())?
    }
}

/// For a thread that is no core. `None` if a request keeps the owner for longer than any should.
#[cfg(not(crossbeam_loom))]
pub(super) fn claim_waiting(owner: &Arc<Owner>) -> Option<OwnerClaim> {
    const TRIES: usize = 100_000;
    const PAUSE: std::time::Duration = std::time::Duration::from_micros(100);
    (0..TRIES).find_map(|_| {
        owner.try_claim().or_else(|| {
            std::thread::sleep(PAUSE);
            None
        })
    })
}

/// `None` if the owner was retired before the claim came.
pub(super) async fn claim_listed(owner: &Arc<Owner>, now: Millis) -> Option<OwnerClaim> {
    let mut claim = owner.claim().await;
    claim.last_used = now;
    (!claim.retired).then_some(claim)
}

impl Table {
    /// Claims an owner, making it if it is new, and renews its client's lease.
    pub async fn claim_owner(
        &self,
        kind: OwnerKind,
        name: OwnerName<'_>,
        now: Millis,
    ) -> Result<OwnerClaim, Status> {
        self.claim_owner_of(self.live_client(name.client, now)?, kind, name.name.0, now).await
    }

    /// The same for an OPEN. A clientid with sessions means nothing outside of one (RFC 5661 §2.4).
    pub async fn claim_opener(
        &self,
        name: OwnerName<'_>,
        is_in_session: bool,
        now: Millis,
    ) -> Result<OwnerClaim, Status> {
        let client = self.with_client(name.client, |client| match client.sessions {
            Some(_) if !is_in_session => Err(Status::StaleClientId),
            _ => client.lease.renew(now).map(|()| client.clone()),
        })?;
        self.claim_owner_of(client, OwnerKind::Open, name.name.0, now).await
    }

    /// Claims an `owner` of a session that was claimed before. If it has been retired since, it is replaced.
    pub async fn claim_opener_again(
        &self,
        owner: &mut Arc<Owner>,
        name: OwnerName<'_>,
        now: Millis,
    ) -> Result<OwnerClaim, Status> {
        if let Some(claim) = claim_listed(owner, now).await {
            return Ok(claim);
        }
        let claim = Box::pin(self.claim_opener(name, true, now)).await?;
        *owner = claim.gate().clone();
        Ok(claim)
    }

    async fn claim_owner_of(
        &self,
        client: Arc<Client>,
        kind: OwnerKind,
        name: &[u8],
        now: Millis,
    ) -> Result<OwnerClaim, Status> {
        loop {
            match client.owner(kind, name) {
                None => self.add_owner(&client, kind, name, now)?,
                Some(owner) => {
                    if let Some(claim) = claim_listed(&owner, now).await {
                        return Ok(claim);
                    }
                }
            }
        }
    }

    /// Does nothing if another request has just added it.
    pub(super) fn add_owner(
        &self,
        client: &Arc<Client>,
        kind: OwnerKind,
        name: &[u8],
        now: Millis,
    ) -> Result<(), Status> {
        self.budget.check_room(&client.account)?;
        let label = OwnerLabel {
            id: OwnerId(self.owner_count.fetch_add(1, Relaxed)),
            kind,
            name: name.into(),
            client: client.clone(),
            confirmed: AtomicBool::new(kind != OwnerKind::Open || client.sessions.is_some()),
        };
        let owner = Gate::new(label, OwnerData { last_used: now, ..OwnerData::default() });
        self.budget.charge(&client.account, owner.charge_bytes());
        let added = client.owners.update(|owners| {
            if owners.0[kind as usize].contains_key(name) {
                return Err(());
            }
            let mut owners = owners.clone();
            owners.0[kind as usize].insert_mut(owner.name.clone(), owner.clone());
            Ok((Some(owners), ()))
        });
        if added != Some(Ok(())) {
            self.budget.refund(&client.account, owner.charge_bytes());
        }
        added.map(drop).ok_or(Status::Expired)
    }

    /// Whether the owner has any stateid. Forgets those that are gone.
    pub fn has_holdings(&self, claim: &mut OwnerClaim) -> bool {
        let exists = |id: &SlotId| self.holdings.with(*id, |_| ()).is_some();
        if !claim.holdings.iter().next().is_some_and(exists) {
            claim.holdings.retain(exists);
        }
        !claim.holdings.is_empty()
    }

    /// Frees all of an owner's stateids, with their opens and locks.
    pub fn drop_holdings(&self, claim: &mut OwnerClaim) {
        let listed = std::mem::take(&mut claim.holdings).into_iter();
        for holding in listed.filter_map(|id| self.holdings.get(id)).chain(claim.last_closed.take())
        {
            self.drop_holding(claim, &holding);
        }
    }

    /// Frees one stateid, with its open or locks.
    pub(super) fn drop_holding(&self, claim: &mut OwnerClaim, holding: &Arc<Holding>) {
        self.detach(holding).iter().for_each(|lock_state| self.free_holding(lock_state));
        self.withdraw_holding(claim, holding);
    }

    /// Frees an owner and all that it holds.
    pub fn retire_owner(&self, mut claim: OwnerClaim) {
        if std::mem::replace(&mut claim.retired, true) {
            return;
        }
        self.drop_holdings(&mut claim);
        let owner = claim.gate();
        self.budget.refund(&owner.client.account, owner.charge_bytes());
        owner.client.owners.update::<(), ()>(|owners| {
            let mut owners = owners.clone();
            owners.0[owner.kind as usize].remove_mut(&owner.name);
            Ok((Some(owners), ()))
        });
    }
}
