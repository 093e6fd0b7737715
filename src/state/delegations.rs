//! Granting and returning delegations (RFC 7530 §10.2.1 and §10.4).
//!
//! A client's delegations are the stateids of one owner that the server makes up for it.

use std::sync::Arc;

use super::callback::Callback;
use super::clients::Client;
use super::holding::{Kind, OpenModes};
use super::recalls::Recall;
use super::share::ShareSet;
use super::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, fence};
use super::sync::{Claim, Gate, Rcu, Slotted};
use super::{
    Access, Actor, FileRef, Guard, Holding, Millis, OwnerClaim, OwnerKind, OwnerLabel, Session,
    Share, Table,
};
use crate::proto::{ClientId, OwnerName, StateId, Status};
use crate::xdr::Bounded;

/// What decides who may open a file, but for an ACL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Permissions {
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
}

pub(crate) struct Delegation {
    /// [`Access::Write`] includes reading.
    pub access: Access,
    pub(super) modes: OpenModes,
    /// For callbacks.
    pub handle: Box<[u8]>,
    /// The one that it was granted on.
    pub(super) connection: u64,
    /// The change attribute that the holder started from (§10.4.3).
    base_change: AtomicU64,
    /// The file's, as the holder last knew them. It lets its users open the file by these.
    permissions: Rcu<Option<Permissions>>,
    /// Counts what ends the validity of an answer to CB_GETATTR: the holder's setting of the times, and
    /// its DELEGRETURN. The times are changed only under its claim.
    times: Arc<Gate<AtomicU64, ()>>,
    /// Since when the file has not been open to write, or 0.
    pub(super) unused_since: AtomicU64,
    /// It is off its file, or about to be.
    is_over: AtomicBool,
    pub(super) recall: Recall,
    watch: Arc<Gate<(), Option<Guard>>>,
}

impl Delegation {
    pub(super) fn new(access: Access, modes: OpenModes, handle: &[u8], connection: u64) -> Self {
        Self {
            access,
            modes,
            handle: handle.into(),
            connection,
            base_change: AtomicU64::new(0),
            permissions: Rcu::new(None),
            times: Gate::new(AtomicU64::new(0), ()),
            unused_since: AtomicU64::new(0),
            is_over: AtomicBool::new(false),
            recall: Recall::default(),
            watch: Gate::new((), None),
        }
    }

    pub fn base_change(&self) -> u64 {
        self.base_change.load(Acquire)
    }

    pub fn set_base_change(&self, change: u64) {
        self.base_change.store(change, Release);
    }

    pub fn permissions(&self) -> Option<Permissions> {
        self.permissions.read(|known| *known)?
    }

    pub fn set_permissions(&self, permissions: Permissions) {
        self.permissions.update::<(), ()>(|_| Ok((Some(Some(permissions)), ())));
    }

    /// To be read before a CB_GETATTR is sent.
    pub fn times_generation(&self) -> u64 {
        self.times.load(Acquire)
    }

    /// For changing the times on the strength of a CB_GETATTR. `None` if its answer is outdated.
    pub async fn claim_times(&self, generation: u64) -> Option<Claim<AtomicU64, ()>> {
        let claim = self.times.claim().await;
        (self.times_generation() == generation).then_some(claim)
    }

    /// Once this returns, no CB_GETATTR that has been sent changes the times any more.
    pub async fn outdate_answers(&self) {
        self.times.claim().await.gate().fetch_add(1, Release);
    }

    pub fn keep_watch(&self, watch: Guard) {
        if let Some(mut slot) = self.watch.try_claim() {
            *slot = Some(watch);
        }
        // Either this sees the end, or the end finds the watch.
        fence(SeqCst);
        if self.is_over.load(Relaxed) {
            self.drop_watch();
        }
    }

    pub fn drop_watch(&self) {
        self.watch.try_claim().and_then(|mut slot| slot.take());
    }

    pub(super) fn end_watch(&self) {
        self.is_over.store(true, Relaxed);
        fence(SeqCst);
        self.drop_watch();
    }
}

impl Holding {
    pub fn delegation(&self) -> Option<&Delegation> {
        if let Kind::Delegation(delegation) = &self.kind { Some(delegation) } else { None }
    }

    pub fn is_write_delegation(&self) -> bool {
        self.delegation().is_some_and(|delegation| delegation.access == Access::Write)
    }

    /// Whether its client has rebooted since, so that nothing of it can be asked.
    pub fn is_of_earlier_boot(&self) -> bool {
        self.owner.client.has_heir()
    }

    /// Whether the permission of `uid` for `share` was checked when it was granted.
    pub fn vouches_for(&self, share: Share, uid: u32) -> bool {
        let needed = Access::ALL.into_iter().filter(|&need| share.allows(need));
        needed.map(|access| self.modes().user(access)).all(|user| user == uid)
    }

    /// Where its client takes callbacks now.
    pub fn callback(&self) -> Option<Arc<Callback>> {
        self.owner.client.callback()
    }
}

/// A delegation that nobody knows of yet. It is for [`Table::place`] or [`Table::retract`].
#[must_use]
pub(crate) struct Offer {
    claim: OwnerClaim,
    pub holding: Arc<Holding>,
}

impl Offer {
    /// Lets the client's other requests go on, until [`Table::resume_offer`].
    pub fn suspend(self) -> Arc<Holding> {
        self.holding
    }
}

/// What to delegate, to the client of an open-owner that has the file open.
pub(crate) struct Proposal<'a> {
    pub file: FileRef<'a>,
    pub handle: &'a [u8],
    pub access: Access,
    /// The open's share, and the user whose permission it checked.
    pub opened: (Share, u32),
}

impl Table {
    /// The conditions of §10.4 for a delegation that nobody has asked for.
    pub fn should_delegate(
        &self,
        opener: &OwnerLabel,
        file: FileRef<'_>,
        access: Access,
        now: Millis,
    ) -> bool {
        let (client, max) = (&opener.client, self.settings.max_delegations);
        client.may_be_called()
            && opener.is_confirmed()
            && self.delegation_count.load(Relaxed) < max
            && client.delegation_count.load(Relaxed) < max.div_ceil(4)
            && self.check_room(opener).is_ok()
            && file.volume.is_calm(file.object, now)
            && file.volume.files.read(file.object, |file| file.can_delegate(client, access, false))
                == Some(true)
            && self.bequest(opener, file).is_none()
            && !file.volume.has_lost_delegation(client)
    }

    pub async fn offer(
        &self,
        actor: Actor,
        opener: &OwnerLabel,
        proposal: Proposal<'_>,
    ) -> Result<Offer, Status> {
        let Proposal { file, handle, access, opened: (share, uid) } = proposal;
        let name = OwnerName { client: opener.client.id, name: Bounded(b"") };
        let mut claim = self.claim_owner(OwnerKind::Delegation, name, actor.now).await?;
        let modes = OpenModes::new();
        modes.set_users(share, uid);
        modes.set_shares(ShareSet::default().with(Share::of(Access::Read)).with(Share::of(access)));
        let delegation = Delegation::new(access, modes, handle, actor.connection);
        let place = (file.volume, file.object.into());
        let holding =
            self.add_holding(actor, &mut claim, place, Kind::Delegation(Box::new(delegation)))?;
        self.advance(&holding);
        Ok(Offer { claim, holding })
    }

    /// `None` if it has been freed meanwhile, with its client.
    pub async fn resume_offer(&self, holding: &Arc<Holding>, now: Millis) -> Option<Offer> {
        let claim = self.claim_owner_of_holding(holding, now).await?;
        Some(Offer { claim, holding: holding.clone() })
    }

    /// Puts an offer on its file. Fails if something has come in its way. A `reclaim` is granted
    /// even on a file that is in demand.
    pub fn place(&self, Offer { holding, .. }: &Offer, reclaim: bool, now: Millis) -> bool {
        let (Some(delegation), client) = (holding.delegation(), &holding.owner.client) else {
            return false;
        };
        // Counted ahead, since whoever finds it on the file may take it off.
        self.count_delegation(holding, |count| count.fetch_add(1, Relaxed));
        let placed = holding.volume.files.update(&holding.object, |file| {
            file.can_delegate(client, delegation.access, reclaim)
                .then(|| file.add_delegation(holding))
                .ok_or(())
        });
        if placed.is_err() {
            self.count_delegation(holding, |count| count.fetch_sub(1, Relaxed));
        }
        placed.is_ok() && (reclaim || holding.volume.is_calm(&holding.object, now))
    }

    pub(super) fn count_delegation(
        &self,
        holding: &Holding,
        change: impl Fn(&AtomicUsize) -> usize,
    ) {
        let client = &holding.owner.client;
        let writes = holding.is_write_delegation();
        let counts = [&self.delegation_count, &client.delegation_count, &client.open_count];
        counts.into_iter().chain(writes.then_some(&holding.volume.write_delegations)).for_each(
            |count| {
                change(count);
            },
        );
    }

    /// Gives a placed offer to its client.
    pub fn delegate(&self, holding: &Arc<Holding>) -> StateId {
        if holding.is_write_delegation() {
            self.write_delegations.insert_new(holding.id(), holding.clone());
        }
        self.stateid_of(holding)
    }

    pub fn delegations_on(&self, file: FileRef<'_>) -> Vec<Arc<Holding>> {
        let all = file.volume.files.read(file.object, |file| file.delegations().cloned().collect());
        all.unwrap_or_default()
    }

    pub fn retract(&self, Offer { mut claim, holding }: Offer) {
        self.drop_holding(&mut claim, &holding);
    }

    /// The delegation of CLAIM_DELEGATE_CUR, which must be of the owner's client.
    pub fn delegation_of(
        &self,
        session: Option<&Session>,
        opener: &OwnerLabel,
        stateid: StateId,
        now: Millis,
    ) -> Result<Arc<Holding>, Status> {
        self.with_holding(session, stateid, now, |holding| {
            holding.check(holding.file(), stateid)?;
            let is_own = holding.delegation().is_some()
                && Arc::ptr_eq(&holding.owner.client, &opener.client);
            is_own.then(|| holding.clone()).ok_or(Status::BadStateId)
        })
    }

    /// DELEGRETURN.
    pub async fn return_delegation(
        &self,
        session: Option<&Session>,
        file: FileRef<'_>,
        stateid: StateId,
        now: Millis,
    ) -> Result<(), Status> {
        let holding = self.with_holding(session, stateid, now, |holding| Ok(holding.clone()))?;
        let delegation = holding.delegation().ok_or(Status::BadStateId)?;
        holding.check(file, stateid)?;
        self.check_not_moved(holding.client())?;
        delegation.outdate_answers().await;
        // If it has been revoked this instant, the client has to hear that to free the stateid.
        let gone = || session.map_or(Status::BadStateId, |it| it.status_of_unknown(stateid));
        let mut claim = self.claim_owner_of_holding(&holding, now).await.ok_or_else(gone)?;
        self.drop_holding(&mut claim, &holding);
        Ok(())
    }

    /// A delegation on `file` that an earlier incarnation of the owner's client has left.
    fn bequest(&self, opener: &OwnerLabel, file: FileRef<'_>) -> Option<Arc<Holding>> {
        let heir = &opener.client;
        let is_left = |held: &&Arc<Holding>| heir.is_heir_of(&held.owner.client);
        heir.predecessor()?;
        file.volume.files.read(file.object, |file| file.delegations().find(is_left).cloned())?
    }

    /// Checks a CLAIM_DELEGATE_PREV, and gives the client another lease for its others (§10.2.1).
    pub fn check_bequest(
        &self,
        opener: &OwnerLabel,
        file: FileRef<'_>,
        now: Millis,
    ) -> Result<Access, Status> {
        let left = self.bequest(opener, file).ok_or(Status::ReclaimBad)?;
        let (Some(delegation), client) = (left.delegation(), &left.owner.client) else {
            return Err(Status::ReclaimBad);
        };
        let extend = |until| (until >= now.0).then_some(now.0 + self.settings.lease_millis);
        client
            .bequeathed_until
            .fetch_update(Release, Acquire, extend)
            .map_err(|_| Status::Inval)?;
        Ok(delegation.access)
    }

    /// Ends what the opener's earlier incarnation has left on `file`, if that has been `claimed` or
    /// no longer can be.
    pub fn settle_bequest(
        &self,
        opener: &OwnerLabel,
        file: FileRef<'_>,
        claimed: bool,
        now: Millis,
    ) {
        let is_over = |left: &Arc<Holding>| claimed || !left.owner.client.has_bequest(now);
        self.bequest(opener, file).filter(is_over).map(|left| self.detach(&left));
    }

    /// DELEGPURGE. The delegations give way from now on, and are freed with their client.
    pub fn purge_delegations(&self, id: ClientId, now: Millis) -> Result<(), Status> {
        let end = |_: &ClientId, old: &Arc<Client>| old.bequeathed_until.store(0, Release);
        self.live_client(id, now)?.predecessor().and_then(|old| self.clients.with(&old, end));
        Ok(())
    }
}
