//! Taking state away by an administrator's decision: a client's, or all on an export.

use std::sync::{Arc, Weak};

use super::owner::Owner;
use super::sweep::owners_of;
use super::sync::atomic::Ordering::{Acquire, Release};
use super::{Millis, Table, Volume};
use crate::proto::ClientId;

/// An owner that may still have something of an export that is gone.
#[derive(Clone)]
pub(super) struct Parting {
    owner: Arc<Owner>,
    volume: Weak<Volume>,
    export: u64,
}

impl Table {
    /// Ends a client's lease (RFC 7530 §9.8). Returns whether there is such a client.
    pub fn revoke<'v>(
        &self,
        id: ClientId,
        volumes: impl Iterator<Item = &'v Volume>,
        now: Millis,
    ) -> bool {
        let Some(client) = self.clients.with(&id, |_, client| client.clone()) else { return false };
        volumes.for_each(|volume| volume.bar_reclaims(&client));
        // This ends what it has left, or was left, for a reboot.
        self.purge_delegations(id, now).ok();
        client.bequeathed_until.store(0, Release);
        client.lease.revoke(now);
        true
    }

    /// Whether a client could still reclaim after a restart.
    pub fn is_on_record(&self, id: ClientId) -> bool {
        self.clients.with(&id, |_, client| client.memberships.load(Acquire) > 0) == Some(true)
    }

    /// Frees what is held on an export that is gone, and the owners that have no other use. Returns
    /// whether nothing is held any more; what is claimed takes another call.
    pub fn clear_volume(&self, volume: &Arc<Volume>, export: u64) -> bool {
        let mut holdings = Vec::new();
        volume
            .files
            .for_each(|file| holdings.extend(file.opens().chain(file.delegations()).cloned()));
        let mut is_clear = true;
        for holding in &holdings {
            match holding.owner.try_claim() {
                Some(mut claim) => self.drop_holding(&mut claim, holding),
                None => is_clear = false,
            }
        }
        for owner in self.clients.values().iter().flat_map(|client| owners_of(client)) {
            let parting = Parting { owner, volume: Arc::downgrade(volume), export };
            // A busy server always has one that is claimed, so the caller does not wait for those.
            if !self.part(&parting) {
                self.partings.insert_new((parting.owner.id, export), parting);
            }
        }
        is_clear
    }

    pub(super) fn finish_partings(&self) {
        for parting in self.partings.values().iter().filter(|parting| self.part(parting)) {
            self.partings.remove_if(&(parting.owner.id, parting.export), |_| true);
        }
    }

    /// False if the owner is claimed.
    fn part(&self, &Parting { ref owner, ref volume, export }: &Parting) -> bool {
        let Some(mut claim) = owner.try_claim() else { return false };
        if let Some(closed) =
            claim.last_closed.take_if(|it| std::ptr::eq(&**it.volume, volume.as_ptr()))
        {
            self.free_holding(&closed);
        }
        // RFC 7931 §6.1.1.2: it ceases to exist here, unless it spans exports.
        let is_of_export = claim.sequence.answered().all(|it| it.request.export == export);
        if is_of_export && claim.sequence.concerns(export) && !self.has_holdings(&mut claim) {
            self.retire_owner(claim);
        }
        true
    }
}
