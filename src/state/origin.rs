//! Where a client comes from. The operations on clients hold other peers against that.

use std::net::IpAddr;
use std::sync::Arc;

use super::clients::Client;
use super::{Millis, Principal, Table};
use crate::proto::{ClientId, SessionId, Verifier};

/// The oldest is forgotten beyond these.
const MAX_ADDRESSES: usize = 16;

#[derive(Clone)]
pub(crate) struct Origin {
    /// Those from which its name and verifier were presented, the newest last.
    pub addresses: Vec<IpAddr>,
    /// Whether that was ever from a privileged port. A move does not carry this.
    pub has_privileged_port: bool,
    /// The verifier of the client whose place it took.
    pub replaced: Option<Verifier>,
    /// When the log last said that two machines may have its name.
    pub warned_at: Option<Millis>,
}

impl Origin {
    pub(super) fn new(home: IpAddr) -> Self {
        Self { addresses: vec![home], has_privileged_port: false, replaced: None, warned_at: None }
    }

    pub fn add(&mut self, address: IpAddr, has_privileged_port: bool) {
        self.addresses.retain(|known| *known != address);
        self.addresses.drain(..self.addresses.len().saturating_sub(MAX_ADDRESSES - 1));
        self.addresses.push(address);
        self.has_privileged_port |= has_privileged_port;
    }
}

/// One moment of a client that has not ended.
pub(crate) struct ClientProfile {
    pub id: ClientId,
    pub name: Arc<[u8]>,
    pub verifier: Verifier,
    pub principal: Principal,
    pub origin: Origin,
    pub is_confirmed: bool,
    /// Its lease has not lapsed.
    pub is_fresh: bool,
    pub has_state: bool,
    pub has_session: bool,
}

impl Table {
    fn profile(&self, client: &Client, now: Millis) -> Option<ClientProfile> {
        client.lease.renewed_at()?;
        Some(ClientProfile {
            id: client.id,
            name: client.name.clone(),
            verifier: client.verifier,
            principal: client.principal,
            origin: client.origin.read(Clone::clone)?,
            is_confirmed: client.is_confirmed(),
            is_fresh: client.lease.is_fresh(now, self.settings.lease_millis),
            has_state: client.has_state(),
            has_session: client.has_session(),
        })
    }

    pub fn profile_by_id(&self, id: ClientId, now: Millis) -> Option<ClientProfile> {
        self.clients.with(&id, |_, client| self.profile(client, now))?
    }

    /// That of the confirmed client.
    pub fn profile_by_name(&self, name: &[u8], now: Millis) -> Option<ClientProfile> {
        self.names.read(name, |records| self.profile(&records.confirmed.as_ref()?.client, now))?
    }

    pub fn profile_by_session(&self, id: &SessionId, now: Millis) -> Option<ClientProfile> {
        self.sessions.with(id, |_, slots| self.profile(&slots[0].client, now))?
    }

    pub fn is_bound_to(&self, id: &SessionId, connection: u64) -> bool {
        self.sessions.with(id, |_, slots| slots[0].is_bound(connection)) == Some(true)
    }

    pub fn change_origin(&self, id: ClientId, change: impl Fn(&mut Origin)) {
        self.clients.with(&id, |_, client| {
            client.origin.update::<(), ()>(|origin| {
                let mut origin = origin.clone();
                change(&mut origin);
                Ok((Some(origin), ()))
            })
        });
    }

    /// Voids all of a client's state, as its reboot would.
    pub fn end_client(&self, id: ClientId, now: Millis) {
        self.clients.with(&id, |_, client| client.lease.end(now));
    }
}
