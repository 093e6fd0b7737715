//! Frees what nobody needs any more. Nothing on a request's way waits for this, and whatever is
//! claimed at the time is left for the next sweep.

use std::sync::Arc;

use super::clients::Client;
use super::owner::Owner;
use super::sync::atomic::Ordering::{Acquire, Relaxed};
use super::{Holding, Millis, Table};

/// How long a silent client keeps opens and locks that are in nobody's way.
const COURTESY_MILLIS: u64 = 24 * 60 * 60 * 1000;
/// How long a silent client that holds nothing keeps its clientid.
const IDLE_CLIENT_LEASES: u64 = 10;
/// How long an ended client's stateids give NFS4ERR_EXPIRED, and not NFS4ERR_BAD_STATEID.
const ENDED_CLIENT_LEASES: u64 = 4;
/// How long an owner that holds nothing keeps its seqid: a lease and a grace period (§16.18.5).
const IDLE_OWNER_LEASES: u64 = 2;
/// The time to confirm a clientid when room is short. Otherwise it is a lease.
const HURRIED_CONFIRM_MILLIS: u64 = 2000;
/// A client's owners are looked at in one sweep out of this many.
const OWNER_SWEEPS: u32 = 16;

impl Table {
    /// Meant to run about once a second. It gives `send` the delegations to recall again.
    pub fn sweep(&self, now: Millis, mut send: impl FnMut(Arc<Holding>)) {
        let lease = self.settings.lease_millis;
        let tight =
            self.budget.is_tight() || self.clients.len() >= self.settings.max_clients / 8 * 7;
        let round = self.sweep_count.fetch_add(1, Relaxed);
        self.withdraw_notices(|notice| notice.until < now);
        self.close_orphans(now);
        self.finish_partings();
        self.forget_waiters(now);
        self.pursue_recalls(now, &mut send);
        self.recall_unused(now, send);
        for client in self.clients.values() {
            let confirmed = client.is_confirmed();
            let tight = tight
                || self.budget.is_tight_for(&client.account)
                || self.budget.clients_of(client.home) >= self.max_clients_of_host() / 8 * 7;
            let patience = match (confirmed, tight) {
                (false, true) => HURRIED_CONFIRM_MILLIS,
                (false, false) | (true, true) => lease,
                (true, false) if client.has_state() => COURTESY_MILLIS.max(lease),
                (true, false) => IDLE_CLIENT_LEASES * lease,
            };
            self.renew_if_busy(&client, now);
            client.end_if_silent(now, patience);
            client.expire_revocations(lease);
            if client.lease.ended_at().is_some() {
                self.end_sessions(&client);
                Self::drop_guards_of(&client);
            }
            match client.lease.ended_at() {
                // Its state stands for as long as it could reclaim it.
                Some(_) if client.memberships.load(Acquire) > 0 || client.has_bequest(now) => {}
                Some(end)
                    if tight || !confirmed || now.since(end) > ENDED_CLIENT_LEASES * lease =>
                {
                    self.free_client(&client, now);
                }
                None if round % OWNER_SWEEPS == client.id.0 as u32 % OWNER_SWEEPS => {
                    self.retire_idle_owners(&client, now);
                }
                _ => {}
            }
        }
    }

    fn retire_idle_owners(&self, client: &Client, now: Millis) {
        for mut claim in owners_of(client).iter().filter_map(Owner::try_claim) {
            if now.since(claim.merged) > IDLE_OWNER_LEASES * self.settings.lease_millis {
                claim.sequence.forget_others();
            }
            // §16.18.5: an open that is never confirmed goes with its owner.
            if now.since(claim.last_used) > IDLE_OWNER_LEASES * self.settings.lease_millis
                && !(claim.gate().is_confirmed() && self.has_holdings(&mut claim))
            {
                self.retire_owner(claim);
            }
        }
    }

    /// Ends a client and frees all that it has.
    pub(super) fn free_client(&self, client: &Client, now: Millis) {
        client.lease.end(now);
        self.end_sessions(client);
        owners_of(client)
            .iter()
            .filter_map(Owner::try_claim)
            .for_each(|claim| self.retire_owner(claim));
        // With its list of owners retired, a request that is still under way can add nothing.
        let closed = client
            .owners
            .update(|owners| if owners.all().next().is_none() { Ok((None, ())) } else { Err(()) });
        if closed == Some(Ok(())) {
            self.forget_client(client);
        }
    }
}

pub(super) fn owners_of(client: &Client) -> Vec<Arc<Owner>> {
    client.owners.read(|owners| owners.all().cloned().collect()).unwrap_or_default()
}

/// Clients, owners, holdings and files refer to each other, so they are taken apart.
impl Drop for Table {
    fn drop(&mut self) {
        self.clients.values().iter().for_each(|client| self.free_client(client, Millis::default()));
    }
}

#[cfg(any(test, feature = "fuzz"))]
impl Table {
    /// Lets all leases run out, and checks that nothing is left or still charged. `settle` brings the
    /// recovery records up to date.
    pub fn assert_drains(&self, volume: &super::Volume, mut settle: impl FnMut()) {
        let clients = self.clients.values();
        for power in 50..53 {
            self.sweep(Millis(1 << power), drop);
            settle();
        }
        assert_eq!((self.clients.len(), self.names.len(), volume.files.len()), (0, 0, 0));
        assert_eq!((self.orphans.len(), self.recalls.len(), self.adopted.len()), (0, 0, 0));
        assert_eq!(
            [&self.delegation_count, &volume.write_delegations].map(|count| count.load(Relaxed)),
            [0; 2]
        );
        assert_eq!(self.write_delegations.len(), 0);
        assert_eq!((self.sessions.len(), self.waiters.len(), self.partings.len()), (0, 0, 0));
        for client in clients {
            let locks = client.lock_count.load(Relaxed);
            assert_eq!((client.account.bytes(), client.has_state(), locks), (0, false, 0));
        }
    }
}
