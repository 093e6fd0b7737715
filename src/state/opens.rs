//! Opening and closing files (RFC 7530 §9.9 to §9.11). Each call needs the open-owner's claim.

use std::sync::Arc;

use super::holding::{Kind, OpenModes};
use super::share::ShareSet;
use super::sync::Slotted;
use super::sync::atomic::Ordering::{Relaxed, Release};
use super::{Access, Actor, FileRef, Holding, Intruder, OwnerClaim, OwnerLabel, Share, Table};
use crate::proto::{StateId, Status};

/// A share that is in force on its file, but that the client does not have yet. It is for
/// [`Table::finish_open`], under the same claim.
#[must_use]
pub(crate) struct Reservation {
    open: Arc<Holding>,
    share: Share,
}

/// An open that the client has not been told of yet, so that [`Table::cancel_open`] can take it back.
pub(crate) struct Opened {
    pub stateid: StateId,
    pub open: Arc<Holding>,
    /// Its seqid, shares and users before.
    earlier: (u32, ShareSet, [u32; 2]),
}

impl Table {
    /// Fails if the owner's client may hold nothing more.
    pub fn check_room(&self, owner: &OwnerLabel) -> Result<(), Status> {
        self.budget.check_room(&owner.client.account)
    }

    /// Adds `share` to what the owner has on `file`. NFS4ERR_DELAY if a delegation is in the way.
    /// The client's own never is if the open `is_claimed`, which means that it exists on the client.
    pub fn reserve(
        &self,
        actor: Actor,
        claim: &mut OwnerClaim,
        file: FileRef<'_>,
        share: Share,
        is_claimed: bool,
    ) -> Result<Reservation, Status> {
        self.check_room(claim.gate())?;
        let owner = claim.gate().id;
        let held =
            file.volume.files.read(file.object, |file| file.open_of(owner).cloned()).flatten();
        let is_new = held.is_none();
        let open = match held {
            Some(open) => open,
            None => {
                let place = (file.volume, file.object.into());
                let open = self.add_holding(actor, claim, place, Kind::Open(OpenModes::new()))?;
                open.owner.client.open_count.fetch_add(1, Relaxed);
                open
            }
        };
        let total = open.modes().shares().with(share).total();
        let intruder = Intruder::opening(claim.gate(), share);
        let (client, writes_anew) =
            (&open.owner.client, share.allows(Access::Write) && !is_claimed);
        let refusal = loop {
            let placed = file.volume.files.update(&open.object, |file| {
                if !is_new && !file.contains(&open) {
                    return Err(Err(Status::Expired));
                }
                // §9.9: the owner's own open is no exception.
                if let Some(other) = file.share_conflict(share, None) {
                    return Err(Ok(other));
                }
                // Under its read delegation the client may give itself an exclusive lock at once,
                // whatever locks others have.
                let hides_locks = || {
                    file.read_delegation_of(client).is_some()
                        && !file.opens_are_of(client, |share| share != Share::default())
                };
                if file.delegations_against(intruder).next().is_some()
                    || writes_anew && hides_locks()
                {
                    return Err(Err(Status::Delay));
                }
                file.set_open(&open, total);
                Ok(())
            });
            let Err(obstacle) = placed else { return Ok(Reservation { open, share }) };
            match obstacle.and_then(|other| self.displace(&other, actor.now)) {
                Ok(true) => {}
                Ok(false) => break Status::ShareDenied,
                Err(status) => break status,
            }
        };
        if is_new {
            open.owner.client.open_count.fetch_sub(1, Relaxed);
            self.withdraw_holding(claim, &open);
        }
        Err(refusal)
    }

    /// Gives the reserved share to the client. `uid` is the user whose permission was checked.
    pub fn finish_open(&self, actor: Actor, reservation: Reservation, uid: u32) -> Opened {
        let Reservation { open, share } = reservation;
        let modes = open.modes();
        let users = Access::ALL.map(|access| modes.user(access));
        let earlier = (open.seqid.load(Relaxed), modes.shares(), users);
        modes.set_users(share, uid);
        modes.set_shares(modes.shares().with(share));
        let last_open = &open.owner.client.last_open;
        if last_open.load(Relaxed) < actor.now.0 {
            last_open.store(actor.now.0, Relaxed);
        }
        self.admit_user(&open.owner.client, actor.principal);
        Opened { stateid: self.advance(&open), open, earlier }
    }

    /// Leaves it as it is if a parallel request of the owner has changed it since, and so has told
    /// the client of it (RFC 5661 §9.10).
    pub fn cancel_open(&self, claim: &mut OwnerClaim, opened: Opened) {
        let Opened { stateid, open, earlier: (seqid, shares, users) } = opened;
        if open.seqid.load(Relaxed) != stateid.seqid || open.is_closed() {
            return;
        }
        if shares == ShareSet::default() {
            return self.drop_holding(claim, &open);
        }
        open.seqid.store(seqid, Release);
        open.modes().restore_users(users);
        // If it is off the file by now, there is nothing to take back.
        let _ = Self::reduce(claim, &open, shares);
    }

    /// RFC 7530 §16.18.
    pub fn confirm_open(&self, claim: &mut OwnerClaim, open: &Holding) -> StateId {
        claim.gate().confirm();
        self.advance(open)
    }

    /// RFC 7530 §16.19.
    pub fn downgrade(
        &self,
        claim: &mut OwnerClaim,
        open: &Arc<Holding>,
        share: Share,
    ) -> Result<StateId, Status> {
        Self::reduce(claim, open, open.modes().shares().reduced_to(share).ok_or(Status::Inval)?)?;
        Ok(self.advance(open))
    }

    fn reduce(claim: &mut OwnerClaim, open: &Arc<Holding>, shares: ShareSet) -> Result<(), Status> {
        claim.guards.reduce(open, shares.total());
        open.modes().set_shares(shares);
        open.volume.files.update(&open.object, |file| {
            file.contains(open).then(|| file.set_open(open, shares.total())).ok_or(Status::Expired)
        })
    }

    /// Frees the locks under the open too (RFC 7530 §16.2.4).
    pub fn close(&self, claim: &mut OwnerClaim, open: &Arc<Holding>) -> StateId {
        open.modes().set_shares(ShareSet::default());
        self.detach(open).iter().for_each(|lock_state| self.free_holding(lock_state));
        claim.holdings.remove(&open.id());
        claim.guards.remove(open);
        // Its slot has the reply.
        if open.owner.has_sessions() {
            self.free_holding(open);
            return StateId::INVALID;
        }
        if let Some(earlier) = claim.last_closed.replace(open.clone()) {
            self.free_holding(&earlier);
        }
        self.advance(open)
    }
}
