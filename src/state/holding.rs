//! What a stateid stands for, and how one is checked (RFC 7530 §9.1.4).
//!
//! A stateid's `other` stands for the issuer, the slot and the slot's generation ([`ids`](super::ids)).
//! One that has come with a migration keeps its `other`, and is found through a second index.

use std::cmp::Ordering;
use std::sync::Arc;

use super::budget::HOLDING_BYTES;
use super::delegations::Delegation;
use super::ids::issuer_of;
use super::owner::{Owner, OwnerId, claim_listed};
use super::ranges::Holder;
use super::share::ShareSet;
use super::sync::atomic::Ordering::{Acquire, Release};
use super::sync::atomic::{AtomicU16, AtomicU32};
use super::sync::{SlotId, Slotted};
use super::volume::VolumeRef;
use super::{
    Access, Actor, FileRef, Issuer, Millis, OwnerClaim, OwnerKind, Permissions, Session, Share,
    Table, Volume,
};
use crate::proto::{ClientId, StateId, Status, next_seqid};

pub(super) type Other = [u8; 12];

/// An open, one lock-owner's locks under an open, or a delegation. Only its owner's claim may
/// change it.
pub(crate) struct Holding {
    id: SlotId,
    pub(super) seqid: AtomicU32,
    pub(super) owner: Arc<Owner>,
    pub(super) volume: VolumeRef,
    pub(super) object: Arc<[u8]>,
    pub(super) kind: Kind,
}

pub(super) enum Kind {
    Open(OpenModes),
    Lock { open: Arc<Holding> },
    Delegation(Box<Delegation>),
}

/// No caller acts with this id.
const NOBODY: u32 = u32::MAX;

pub(super) struct OpenModes {
    /// A [`ShareSet`]; empty once the open is closed.
    shares: AtomicU16,
    /// The user who last opened it for each [`Access`].
    users: [AtomicU32; 2],
}

impl OpenModes {
    pub fn new() -> Self {
        Self { shares: AtomicU16::new(0), users: [(); 2].map(|()| AtomicU32::new(NOBODY)) }
    }

    pub fn shares(&self) -> ShareSet {
        ShareSet(self.shares.load(Acquire))
    }

    pub fn set_shares(&self, shares: ShareSet) {
        self.shares.store(shares.0, Release);
    }

    pub fn with_users(users: [u32; 2], shares: ShareSet) -> Self {
        Self { shares: AtomicU16::new(shares.0), users: users.map(AtomicU32::new) }
    }

    pub fn user(&self, access: Access) -> u32 {
        self.users[access as usize].load(Acquire)
    }

    /// Puts back what `earlier` has.
    pub fn restore_users(&self, earlier: [u32; 2]) {
        self.users.iter().zip(earlier).for_each(|(user, uid)| user.store(uid, Release));
    }

    /// Notes that the permission of `uid` for `share` was checked.
    pub fn set_users(&self, share: Share, uid: u32) {
        for access in Access::ALL.into_iter().filter(|&access| share.allows(access)) {
            self.users[access as usize].store(uid, Release);
        }
    }
}

impl Slotted for Holding {
    fn id(&self) -> SlotId {
        self.id
    }
}

impl Holding {
    /// Those of the open itself, or of the open that the locks are under.
    pub(super) fn modes(&self) -> &OpenModes {
        match &self.kind {
            Kind::Open(modes) => modes,
            Kind::Lock { open } => open.modes(),
            Kind::Delegation(delegation) => &delegation.modes,
        }
    }

    pub fn client(&self) -> ClientId {
        self.owner.client.id
    }

    pub fn file(&self) -> FileRef<'_> {
        FileRef { volume: &self.volume, object: &self.object }
    }

    /// `None` unless it is a lock state.
    pub(super) fn holder(&self) -> Option<Holder> {
        let Kind::Lock { open } = &self.kind else { return None };
        Some(Holder { open_owner: open.owner.id, lock_owner: self.owner.id })
    }

    pub(super) fn has_locks(&self) -> bool {
        let any = |holder| self.volume.files.read(&self.object, |file| file.locks.has_any(holder));
        self.holder().and_then(any) == Some(true)
    }

    pub fn is_closed(&self) -> bool {
        self.modes().shares() == ShareSet::default()
    }

    /// Checks that it is on `file`, and that `stateid` is its latest (RFC 7530 §9.1.4.4).
    pub fn check(&self, file: FileRef<'_>, stateid: StateId) -> Result<(), Status> {
        if self.is_closed()
            || !Arc::ptr_eq(&self.volume, file.volume)
            || *self.object != *file.object
        {
            return Err(Status::BadStateId);
        }
        match stateid.seqid.wrapping_sub(self.seqid.load(Acquire)).cast_signed().cmp(&0) {
            // RFC 5661 §8.2.2.
            _ if stateid.seqid == 0 && self.owner.has_sessions() => Ok(()),
            Ordering::Less => Err(Status::OldStateId),
            Ordering::Equal => Ok(()),
            Ordering::Greater => Err(Status::BadStateId),
        }
    }
}

/// How far a stateid vouches for I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grant {
    /// This user's permission was checked when the file was opened.
    Opener,
    /// The open was another user's, or for another access.
    Open,
    /// The delegation was another user's, and these were the file's permissions under it.
    Delegation(Option<Permissions>),
    /// A special stateid.
    Special,
}

impl Table {
    /// Gives the claimed owner a new stateid, which is on no file yet.
    pub(super) fn add_holding(
        &self,
        actor: Actor,
        claim: &mut OwnerClaim,
        place: (&Arc<Volume>, Arc<[u8]>),
        kind: Kind,
    ) -> Result<Arc<Holding>, Status> {
        self.add_holding_as(None, actor.shard, claim, place, kind)
    }

    /// The same, under the stateid that another server has given it, if any.
    pub(super) fn add_holding_as(
        &self,
        stateid: Option<StateId>,
        shard: usize,
        claim: &mut OwnerClaim,
        (volume, object): (&Arc<Volume>, Arc<[u8]>),
        kind: Kind,
    ) -> Result<Arc<Holding>, Status> {
        let (owner, adopted_as) = (claim.gate().clone(), stateid.map(|stateid| stateid.other));
        let volume = VolumeRef::new(volume, adopted_as, &mut claim.volume);
        let seqid = AtomicU32::new(stateid.map_or(0, |stateid| stateid.seqid));
        let make = |id| Holding { id, seqid, owner, volume, object, kind };
        let holding = self.holdings.insert(shard, make).ok_or(Status::Resource)?;
        if adopted_as.is_some_and(|other| !self.adopted.insert_new(other, holding.id)) {
            self.holdings.remove(&holding);
            return Err(Status::BadStateId);
        }
        self.budget.charge(&holding.owner.client.account, HOLDING_BYTES);
        if holding.owner.kind == OwnerKind::Lock
            && claim.holdings.len() == claim.holdings.capacity()
        {
            // Before the set grows, it sheds what CLOSEs have freed.
            claim.holdings.retain(|id| self.holdings.with(*id, |_| ()).is_some());
            let live = claim.holdings.len();
            claim.holdings.reserve(live);
        }
        claim.holdings.insert(holding.id);
        Ok(holding)
    }

    /// Makes a stateid unknown.
    pub(super) fn free_holding(&self, holding: &Arc<Holding>) {
        if self.holdings.remove(holding) {
            holding.volume.adopted_as().map(|other| self.adopted.remove_if(&other, |_| true));
            self.budget.refund(&holding.owner.client.account, HOLDING_BYTES);
        }
    }

    /// Undoes [`Self::add_holding`].
    pub(super) fn withdraw_holding(&self, claim: &mut OwnerClaim, holding: &Arc<Holding>) {
        claim.holdings.remove(&holding.id);
        claim.guards.remove(holding);
        self.free_holding(holding);
    }

    /// Moves a holding to its next seqid, and returns its stateid.
    pub(super) fn advance(&self, holding: &Holding) -> StateId {
        holding.seqid.store(next_seqid(holding.seqid.load(Acquire)), Release);
        self.stateid_of(holding)
    }

    pub(super) fn stateid_of(&self, holding: &Holding) -> StateId {
        let seqid = holding.seqid.load(Acquire);
        let own = || self.settings.other_of(holding.id);
        StateId { seqid, other: holding.volume.adopted_as().unwrap_or_else(own) }
    }

    /// Looks at what a stateid stands for, and renews its client's lease. In a `session` it must be of
    /// that client (RFC 5661 §8.2.4), and outside of one of a client of NFSv4.0 (§2.4).
    pub(super) fn with_holding<R>(
        &self,
        session: Option<&Session>,
        stateid: StateId,
        now: Millis,
        read: impl FnOnce(&Arc<Holding>) -> Result<R, Status>,
    ) -> Result<R, Status> {
        let renew_and_read = |holding: &Arc<Holding>| {
            let is_own = match session {
                Some(session) => holding.client() == session.client() && !holding.is_closed(),
                None => !holding.owner.has_sessions(),
            };
            if !is_own || holding.volume.adopted_as().is_some_and(|other| other != stateid.other) {
                return Err(Status::BadStateId);
            }
            holding.owner.client.lease.renew(now).map(|()| read(holding))
        };
        let found = self.slot_of(stateid).and_then(|id| {
            self.holdings.with(id, renew_and_read).unwrap_or(Err(Status::BadStateId))
        });
        found.unwrap_or_else(|status| {
            Err(session.map_or(status, |it| it.status_of_unknown(stateid)))
        })
    }

    fn slot_of(&self, stateid: StateId) -> Result<SlotId, Status> {
        if stateid.is_reserved() {
            return Err(Status::BadStateId);
        }
        let adopted =
            self.has_adopted.load(Acquire).then(|| self.adopted.with(&stateid.other, |_, id| *id));
        adopted.flatten().or_else(|| self.settings.slot_of(&stateid.other)).ok_or_else(|| {
            // RFC 7931 §6.1.1: that is no sign of a restart.
            let has_moved = self.is_known_issuer(issuer_of(&stateid.other));
            if has_moved { Status::BadStateId } else { Status::StaleStateId }
        })
    }

    /// Finds a stateid of an owner of this `kind`, and claims the owner. The rest of the checks are
    /// [`Holding::check`], because an owner's seqid is checked first (RFC 7530 §9.1.9).
    pub async fn claim_holding(
        &self,
        session: Option<&Session>,
        stateid: StateId,
        kind: OwnerKind,
        now: Millis,
    ) -> Result<(Arc<Holding>, OwnerClaim), Status> {
        let holding = self.with_holding(session, stateid, now, |holding| {
            if holding.owner.kind == kind { Ok(holding.clone()) } else { Err(Status::BadStateId) }
        })?;
        let claim = self.claim_owner_of_holding(&holding, now).await;
        Ok((holding, claim.ok_or(Status::BadStateId)?))
    }

    /// `None` if the holding has been freed, which may be while this request waits.
    pub async fn claim_owner_of_holding(
        &self,
        holding: &Holding,
        now: Millis,
    ) -> Option<OwnerClaim> {
        let claim = claim_listed(&holding.owner, now).await?;
        self.holdings.with(holding.id, |_| ()).map(|()| claim)
    }

    fn is_known_issuer(&self, issuer: Issuer) -> bool {
        self.other_issuers.with(&issuer, |_, _| ()).is_some()
    }

    /// For NFSv4.0.
    pub fn client_of(&self, stateid: StateId, now: Millis) -> Option<ClientId> {
        self.with_holding(None, stateid, now, |holding| Ok(holding.client())).ok()
    }

    /// Checks a stateid where no I/O comes with it (RFC 7530 §9.1.4.6). Returns whether it is of a
    /// write delegation.
    pub fn check_stateid(
        &self,
        session: Option<&Session>,
        file: FileRef<'_>,
        stateid: StateId,
        now: Millis,
    ) -> Result<bool, Status> {
        if [StateId::ANONYMOUS, StateId::READ_BYPASS].contains(&stateid) {
            return Ok(false);
        }
        self.with_holding(session, stateid, now, |holding| {
            holding.check(file, stateid)?;
            self.check_not_moved(holding.client())?;
            Ok(holding.is_write_delegation())
        })
    }

    /// Checks the stateid of a READ, a WRITE or a change of size by user `uid` (RFC 7530 §9.1.6).
    pub fn check_io(
        &self,
        session: Option<&Session>,
        file: FileRef<'_>,
        stateid: StateId,
        access: Access,
        uid: u32,
        now: Millis,
    ) -> Result<Grant, Status> {
        if stateid == StateId::READ_BYPASS && access == Access::Read {
            return file.volume.check_grace_is_over().map(|()| Grant::Special);
        }
        if [StateId::ANONYMOUS, StateId::READ_BYPASS].contains(&stateid) {
            return self.check_not_denied(file, access, None, now).map(|()| Grant::Special);
        }
        self.with_holding(session, stateid, now, |holding| {
            if !holding.owner.is_confirmed() {
                return Err(Status::BadStateId);
            }
            holding.check(file, stateid)?;
            self.check_not_moved(holding.client())?;
            let modes = holding.modes();
            if modes.shares().total().allows(access) {
                return Ok(match holding.delegation() {
                    _ if modes.user(access) == uid => Grant::Opener,
                    Some(delegation) => Grant::Delegation(delegation.permissions()),
                    None => Grant::Open,
                });
            }
            match access {
                // A client may have to read a page in order to write a part of it.
                Access::Read => {
                    let own = holding.holder().map_or(holding.owner.id, |it| it.open_owner);
                    self.check_not_denied(file, access, Some(own), now).map(|()| Grant::Open)
                }
                Access::Write => Err(Status::OpenMode),
            }
        })
    }

    /// Whether the client of a delegation has its file open for `access`, with the permission of `uid`.
    pub fn holder_has_open(
        &self,
        session: Option<&Session>,
        delegation: StateId,
        access: Access,
        uid: u32,
        now: Millis,
    ) -> bool {
        let search = |held: &Arc<Holding>| {
            let is_sought = |open: &Arc<Holding>| {
                open.client() == held.client()
                    && open.modes().shares().total().allows(access)
                    && open.modes().user(access) == uid
            };
            Ok(held.volume.files.read(&held.object, |file| file.opens().any(is_sought)))
        };
        self.with_holding(session, delegation, now, search) == Ok(Some(true))
    }

    /// Whether an open denies `access`, other than that of the owner `own` (RFC 7530 §9.1.6).
    fn check_not_denied(
        &self,
        file: FileRef<'_>,
        access: Access,
        own: Option<OwnerId>,
        now: Millis,
    ) -> Result<(), Status> {
        file.volume.check_grace_is_over()?;
        let share = Share::of(access);
        while let Some(open) =
            file.volume.files.read(file.object, |file| file.share_conflict(share, own)).flatten()
        {
            self.displace(&open, now)?.then_some(()).ok_or(Status::Locked)?;
        }
        Ok(())
    }

    /// Takes a holding that is in the way off its file, if its client has gone silent. The
    /// stateid stays for a while, to tell the client that its lease has expired.
    ///
    /// NFS4ERR_DELAY while the client could still reclaim it after a restart.
    pub(super) fn displace(&self, holding: &Holding, now: Millis) -> Result<bool, Status> {
        let client = &holding.owner.client;
        if !self.gives_way(client, now) {
            return Ok(false);
        }
        if holding.volume.has_member(client) {
            return Err(Status::Delay);
        }
        self.detach(holding);
        Ok(true)
    }
}
