//! Opening and closing files (RFC 7530 §9.9 to §9.11). Each call needs the open-owner's claim.

use std::sync::Arc;

use super::holding::{Kind, OpenModes};
use super::share::ShareSet;
use super::sync::Slotted;
use super::sync::atomic::Ordering::Relaxed;
use super::{Actor, FileRef, Holding, Intruder, OwnerClaim, Share, Table};
use crate::proto::{StateId, Status};

/// A share that is in force on its file, but that the client does not have yet. It is for
/// [`Table::finish_open`] or [`Table::cancel_open`].
#[must_use]
pub(crate) struct Reservation {
    open: Arc<Holding>,
    share: Share,
}

impl Table {
    /// Fails if the owner's client may hold nothing more.
    pub fn check_room(&self, claim: &OwnerClaim) -> Result<(), Status> {
        self.budget.check_room(&claim.gate().client.account)
    }

    /// Adds `share` to what the owner has on `file`. NFS4ERR_DELAY if a delegation is in the way.
    pub fn reserve(
        &self,
        actor: Actor,
        claim: &mut OwnerClaim,
        file: FileRef<'_>,
        share: Share,
    ) -> Result<Reservation, Status> {
        self.check_room(claim)?;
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
        let intruder = Intruder::opening(claim, share);
        let refusal = loop {
            let placed = file.volume.files.update(&open.object, |file| {
                if !is_new && !file.contains(&open) {
                    return Err(Err(Status::Expired));
                }
                // §9.9: the owner's own open is no exception.
                if let Some(other) = file.share_conflict(share) {
                    return Err(Ok(other));
                }
                if file.delegations_against(intruder).next().is_some() {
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
    pub fn finish_open(&self, actor: Actor, reservation: Reservation, uid: u32) -> StateId {
        let Reservation { open, share } = reservation;
        let modes = open.modes();
        modes.set_users(share, uid);
        modes.set_shares(modes.shares().with(share));
        let last_open = &open.owner.client.last_open;
        if last_open.load(Relaxed) < actor.now.0 {
            last_open.store(actor.now.0, Relaxed);
        }
        self.admit_user(&open.owner.client, actor.principal);
        self.advance(&open)
    }

    pub fn cancel_open(&self, claim: &mut OwnerClaim, Reservation { open, .. }: Reservation) {
        let earlier = open.modes().shares();
        if earlier == ShareSet::default() {
            self.drop_holding(claim, &open);
        } else {
            // If it is off the file by now, there is nothing to take back.
            let _ = Self::reduce(&open, earlier);
        }
    }

    /// RFC 7530 §16.18.
    pub fn confirm_open(&self, claim: &mut OwnerClaim, open: &Holding) -> StateId {
        claim.gate().confirm();
        self.advance(open)
    }

    /// RFC 7530 §16.19.
    pub fn downgrade(
        &self,
        _: &mut OwnerClaim,
        open: &Arc<Holding>,
        share: Share,
    ) -> Result<StateId, Status> {
        Self::reduce(open, open.modes().shares().reduced_to(share).ok_or(Status::Inval)?)?;
        Ok(self.advance(open))
    }

    fn reduce(open: &Arc<Holding>, shares: ShareSet) -> Result<(), Status> {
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
