//! Taking state away by an administrator's decision: a client's, or all on an export.

use super::sweep::owners_of;
use super::sync::atomic::Ordering::{Acquire, Release};
use super::{Millis, Table, Volume};
use crate::proto::ClientId;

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
    /// whether nothing was left; what is claimed takes another call.
    pub fn clear_volume(&self, volume: &Volume, export: u64) -> bool {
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
            // One that is busy is so on another export, and stays.
            let Some(mut claim) = owner.try_claim() else { continue };
            if let Some(closed) = claim.last_closed.take_if(|it| std::ptr::eq(&**it.volume, volume))
            {
                self.free_holding(&closed);
            }
            // RFC 7931 §6.1.1.2: it ceases to exist here, unless it spans exports.
            let is_of_export = claim.sequence.answered().all(|it| it.request.export == export);
            if is_of_export && claim.sequence.concerns(export) && !self.has_holdings(&mut claim) {
                self.retire_owner(claim);
            }
        }
        is_clear
    }
}
