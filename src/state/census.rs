//! What the table holds, for administrators. Each look is at one moment of one client or file.

use std::net::IpAddr;
use std::sync::Arc;

use super::clients::Client;
use super::file::FileState;
use super::sync::atomic::Ordering::Relaxed;
use super::{Access, Charter, Holding, LockMode, Millis, Principal, Range, Share, Table, Volume};
use crate::proto::ClientId;

/// A pair of addresses over which a client has shown itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub from: IpAddr,
    pub reached: IpAddr,
    pub over_rdma: bool,
    /// It keeps its lease this way. Linux confirms its id on other addresses, but uses only one.
    pub renews: bool,
}

pub(crate) struct ClientView {
    pub id: ClientId,
    pub name: Arc<[u8]>,
    pub principal: Principal,
    /// `None` in NFSv4.0.
    pub charter: Option<Charter>,
    pub routes: Vec<Route>,
    pub silent_millis: u64,
    pub callback_works: bool,
    pub opens: usize,
    pub locks: usize,
    pub delegations: usize,
}

impl ClientView {
    pub fn is_linux(&self) -> bool {
        self.name.starts_with(b"Linux NFSv4.")
    }
}

pub(crate) enum Held {
    Open(Share),
    Lock(Range, LockMode),
    Delegation(Access),
}

pub(crate) struct HoldingView {
    pub object: Arc<[u8]>,
    pub client: ClientId,
    pub client_name: Arc<[u8]>,
    pub owner: Arc<[u8]>,
    pub held: Held,
}

fn view_of(client: &Client, now: Millis) -> Option<ClientView> {
    let delegations = client.delegation_count.load(Relaxed);
    Some(ClientView {
        id: client.id,
        name: client.name.clone(),
        principal: client.principal,
        charter: client.sessions.as_ref().map(|sessions| sessions.charter),
        routes: client.routes.read(Clone::clone)?,
        silent_millis: now.since(client.lease.renewed_at().filter(|_| client.is_confirmed())?),
        callback_works: client.callback().is_some_and(|callback| callback.works()),
        opens: client.open_count.load(Relaxed).saturating_sub(delegations),
        locks: client.lock_count.load(Relaxed).cast_signed().max(0).cast_unsigned(),
        delegations,
    })
}

impl Table {
    /// Those that are confirmed and have not ended: the adopted ones, and then the others as they came.
    pub fn client_views(&self, now: Millis) -> Vec<ClientView> {
        let mut clients = self.clients.values();
        clients.sort_by_cached_key(|client| (self.settings.client_number(client.id), client.id.0));
        clients.iter().filter_map(|client| view_of(client, now)).collect()
    }

    /// How many delegations were recalled, and how many of those had to be revoked.
    pub fn recall_counts(&self) -> (u64, u64) {
        (self.recall_count.load(Relaxed), self.revocation_count.load(Relaxed))
    }
}

impl Volume {
    /// All that is in force on its files.
    pub fn holding_views(&self, now: Millis) -> Vec<HoldingView> {
        let mut views = Vec::new();
        let mut add = |holding: &Holding, held: Held| {
            let client = &holding.owner.client;
            let is_left = matches!(held, Held::Delegation(_)) && client.has_bequest(now);
            if client.lease.ended_at().is_none() || is_left {
                views.push(HoldingView {
                    object: holding.object.clone(),
                    client: client.id,
                    client_name: client.name.clone(),
                    owner: holding.owner.name.clone(),
                    held,
                });
            }
        };
        self.files.for_each(|file: &FileState| {
            for open in file.opens().filter(|open| !open.is_closed()) {
                add(open, Held::Open(open.modes().shares().total()));
            }
            for lock in file.locks.iter() {
                add(&file.lock_states[&lock.holder], Held::Lock(lock.range, lock.mode));
            }
            for held in file.delegations() {
                held.delegation().inspect(|it| add(held, Held::Delegation(it.access)));
            }
        });
        views
    }
}
