//! Taking state away by an administrator's decision: a client's, or all on an export.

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

    /// Frees what is held on an export that is gone. Returns whether nothing was; what is claimed
    /// takes another call.
    pub fn clear_volume(&self, volume: &Volume) -> bool {
        let mut holdings = Vec::new();
        volume
            .files
            .for_each(|file| holdings.extend(file.opens().chain(file.delegations()).cloned()));
        for holding in &holdings {
            if let Some(mut claim) = holding.owner.try_claim() {
                self.drop_holding(&mut claim, holding);
            }
        }
        holdings.is_empty()
    }
}
