//! What a stateid stands for, and how one is checked (RFC 7530 §9.1.4).
//!
//! A stateid's `other` is three big-endian words: the issuer, the slot and the slot's generation.
//! One that has come with a migration keeps its `other`, and is found through a second index.

use std::cmp::Ordering;
use std::sync::Arc;

use super::budget::HOLDING_BYTES;
use super::delegations::Delegation;
use super::owner::{Owner, claim_listed};
use super::ranges::Holder;
use super::share::ShareSet;
use super::sync::atomic::Ordering::{Acquire, Release};
use super::sync::atomic::{AtomicU16, AtomicU32};
use super::sync::{SlotId, Slotted};
use super::volume::VolumeRef;
use super::{
    Access, Actor, FileRef, Issuer, Millis, OwnerClaim, OwnerKind, Session, Share, Table, Volume,
};
use crate::proto::{ClientId, StateId, Status, next_seqid};

pub(super) type Other = [u8; 12];

/// The issuer and the slot.
pub(super) fn take_apart(other: &Other) -> (Issuer, SlotId) {
    let word = |at: usize| u32::from_be_bytes(other.as_chunks().0[at]);
    (Issuer(word(0)), SlotId { index: word(1), generation: word(2) })
}

/// An open, one lock-owner's locks under an open, or a delegation. Only its owner's claim may
/// change it.
pub(crate) struct Holding {
    id: SlotId,
    seqid: AtomicU32,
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

    /// Notes that the permission of `uid` for `share` was checked.
    pub fn set_users(&self, share: Share, uid: u32) {
        for access in
            [Access::Read, Access::Write].into_iter().filter(|&access| share.allows(access))
        {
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
        self.free_holding(holding);
    }

    /// Moves a holding to its next seqid, and returns its stateid.
    pub(super) fn advance(&self, holding: &Holding) -> StateId {
        holding.seqid.store(next_seqid(holding.seqid.load(Acquire)), Release);
        self.stateid_of(holding)
    }

    pub(super) fn stateid_of(&self, holding: &Holding) -> StateId {
        let seqid = holding.seqid.load(Acquire);
        let words = [self.settings.issuer.0, holding.id.index, holding.id.generation];
        let own = || std::array::from_fn(|at| words[at / 4].to_be_bytes()[at % 4]);
        StateId { seqid, other: holding.volume.adopted_as().unwrap_or_else(own) }
    }

    /// Looks at what a stateid stands for, and renews its client's lease.
    pub(super) fn with_holding<R>(
        &self,
        stateid: StateId,
        now: Millis,
        read: impl FnOnce(&Arc<Holding>) -> Result<R, Status>,
    ) -> Result<R, Status> {
        if stateid.is_reserved() {
            return Err(Status::BadStateId);
        }
        let (issuer, mut id) = take_apart(&stateid.other);
        let adopted =
            self.has_adopted.load(Acquire).then(|| self.adopted.with(&stateid.other, |_, id| *id));
        match adopted.flatten() {
            Some(adopted) => id = adopted,
            None if issuer == self.settings.issuer => {}
            // RFC 7931 §6.1.1: that is no sign of a restart.
            None if self.is_known_issuer(issuer) => return Err(Status::BadStateId),
            None => return Err(Status::StaleStateId),
        }
        let renew_and_read = |holding: &Arc<Holding>| {
            if holding.volume.adopted_as().is_some_and(|other| other != stateid.other) {
                return Err(Status::BadStateId);
            }
            holding.owner.client.lease.renew(now)?;
            read(holding)
        };
        self.holdings.with(id, renew_and_read).unwrap_or(Err(Status::BadStateId))
    }

    /// Finds a stateid of an owner of this `kind`, and claims the owner. The rest of the checks are
    /// [`Holding::check`], because an owner's seqid is checked first (RFC 7530 §9.1.9).
    pub fn claim_holding(
        &self,
        stateid: StateId,
        kind: OwnerKind,
        now: Millis,
    ) -> impl Future<Output = Result<(Arc<Holding>, OwnerClaim), Status>> {
        self.claim_holding_in(None, stateid, kind, now)
    }

    /// The same, with [`Self::check_own`] if there is a session.
    pub async fn claim_holding_in(
        &self,
        session: Option<&Session>,
        stateid: StateId,
        kind: OwnerKind,
        now: Millis,
    ) -> Result<(Arc<Holding>, OwnerClaim), Status> {
        let take = |holding: &Arc<Holding>| {
            if holding.owner.kind == kind { Ok(holding.clone()) } else { Err(Status::BadStateId) }
        };
        let holding = match session {
            Some(session) => self.with_own(session, stateid, now, take),
            None => self.with_holding(stateid, now, take),
        }?;
        let claim = claim_listed(&holding.owner, now).await.ok_or(Status::BadStateId)?;
        // It may have been freed while this request waited.
        self.holdings.with(holding.id, |_| ()).ok_or(Status::BadStateId)?;
        Ok((holding, claim))
    }

    fn is_known_issuer(&self, issuer: Issuer) -> bool {
        self.other_issuers.with(&issuer, |_, _| ()).is_some()
    }

    pub fn client_of(&self, stateid: StateId, now: Millis) -> Option<ClientId> {
        self.with_holding(stateid, now, |holding| Ok(holding.client())).ok()
    }

    /// Checks a stateid where no I/O comes with it (RFC 7530 §9.1.4.6). Returns whether it is of a
    /// write delegation.
    pub fn check_stateid(
        &self,
        file: FileRef<'_>,
        stateid: StateId,
        now: Millis,
    ) -> Result<bool, Status> {
        if [StateId::ANONYMOUS, StateId::READ_BYPASS].contains(&stateid) {
            return Ok(false);
        }
        self.with_holding(stateid, now, |holding| {
            holding.check(file, stateid)?;
            self.check_not_moved(holding.client())?;
            Ok(holding.delegation().is_some_and(|delegation| delegation.access == Access::Write))
        })
    }

    /// Checks the stateid of a READ, a WRITE or a change of size by user `uid` (RFC 7530 §9.1.6).
    pub fn check_io(
        &self,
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
            return self.check_not_denied(file, access, now).map(|()| Grant::Special);
        }
        self.with_holding(stateid, now, |holding| {
            if !holding.owner.is_confirmed() {
                return Err(Status::BadStateId);
            }
            holding.check(file, stateid)?;
            self.check_not_moved(holding.client())?;
            let modes = holding.modes();
            if modes.shares().total().allows(access) {
                let is_opener = modes.user(access) == uid;
                return Ok(if is_opener { Grant::Opener } else { Grant::Open });
            }
            match access {
                // A client may have to read a page in order to write a part of it.
                Access::Read => self.check_not_denied(file, access, now).map(|()| Grant::Open),
                Access::Write => Err(Status::OpenMode),
            }
        })
    }

    fn check_not_denied(
        &self,
        file: FileRef<'_>,
        access: Access,
        now: Millis,
    ) -> Result<(), Status> {
        file.volume.check_grace_is_over()?;
        let share = Share::of(access);
        while let Some(open) =
            file.volume.files.read(file.object, |file| file.share_conflict(share)).flatten()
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
