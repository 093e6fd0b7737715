//! Clients and how they get their ids (RFC 7931 §5 and §8.4, RFC 7530 §16.34).
//!
//! A client is known by its name alone. The address that it calls from, or calls to, plays no part.

use std::convert::Infallible;
use std::sync::Arc;

use rpds::RedBlackTreeSetSync;
use siphasher::sip::SipHasher24;

use super::budget::{Account, USER_BYTES};
use super::lease::Lease;
use super::owner::Owners;
use super::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use super::sync::atomic::{AtomicBool, AtomicUsize};
use super::sync::{Rcu, Vacancy};
use super::{Actor, Millis, Table};
use crate::proto::{ClientId, ClientTicket, NetAddress, SetClientIdArgs, Status, Verifier};
use crate::xdr::Bounded;

/// Whom a request's credential names, before any squashing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Principal {
    Anonymous,
    Uid(u32),
}

/// One incarnation of a client.
pub(super) struct Client {
    pub id: ClientId,
    name: Arc<[u8]>,
    verifier: Verifier,
    principal: Principal,
    confirmed: AtomicBool,
    pub lease: Lease,
    /// Retired when the client is freed.
    pub owners: Rcu<Owners>,
    /// The other principals that have opened a file.
    users: Rcu<RedBlackTreeSetSync<Principal>>,
    pub open_count: AtomicUsize,
    pub account: Account,
}

impl Client {
    pub fn is_confirmed(&self) -> bool {
        self.confirmed.load(Acquire)
    }

    pub fn has_state(&self) -> bool {
        self.open_count.load(Relaxed) > 0
    }

    fn knows(&self, principal: Principal) -> bool {
        principal == self.principal
            || self.users.read(|users| users.contains(&principal)) == Some(true)
    }
}

/// Where a client takes callbacks.
#[derive(Debug)]
pub(crate) struct Callback {
    netid: Box<[u8]>,
    address: Box<[u8]>,
}

impl Callback {
    pub fn address(&self) -> NetAddress<'_> {
        NetAddress { netid: Bounded(&self.netid), address: Bounded(&self.address) }
    }
}

#[derive(Clone)]
struct Record {
    client: Arc<Client>,
    confirm: Verifier,
    callback: Arc<Callback>,
}

impl Record {
    fn ticket(&self) -> ClientTicket {
        ClientTicket { client: self.client.id, confirm: self.confirm }
    }
}

/// The records under one name. Both are of the same client while a new callback is unconfirmed.
#[derive(Clone, Default)]
pub(super) struct Registration {
    confirmed: Option<Record>,
    unconfirmed: Option<Record>,
}

impl Vacancy for Registration {
    fn is_vacant(&self) -> bool {
        self.confirmed.is_none() && self.unconfirmed.is_none()
    }
}

#[derive(Debug)]
pub(crate) enum SetClientIdError {
    /// Another principal has live state under this name.
    InUse(Arc<Callback>),
    /// There is no room for one more client until the next sweep.
    Full,
}

impl Table {
    /// RFC 7931 §8.4.5.
    pub fn set_client_id(
        &self,
        actor: Actor,
        args: &SetClientIdArgs<'_>,
    ) -> Result<ClientTicket, SetClientIdError> {
        if self.clients.len() >= self.settings.max_clients {
            return Err(SetClientIdError::Full);
        }
        let (fresh, confirm) = self.add_client(actor, args);
        let NetAddress { netid, address } = args.callback_address;
        let callback = Arc::new(Callback { netid: netid.0.into(), address: address.0.into() });
        let outcome = self.names.update(&fresh.name, |registration| {
            let mut client = &fresh;
            if let Some(held) = &registration.confirmed {
                if self.is_in_use(&held.client, actor) {
                    return Err(SetClientIdError::InUse(held.callback.clone()));
                }
                if (held.client.verifier, held.client.principal) == (args.verifier, actor.principal)
                    && held.client.lease.ended_at().is_none()
                {
                    client = &held.client;
                }
            }
            let record = Record { client: client.clone(), confirm, callback: callback.clone() };
            let ticket = record.ticket();
            let is_confirmed =
                |id| registration.confirmed.as_ref().is_some_and(|held| held.client.id == id);
            let replaced = registration.unconfirmed.replace(record);
            Ok((ticket, replaced.filter(|old| !is_confirmed(old.client.id))))
        });
        if !outcome.as_ref().is_ok_and(|(ticket, _)| ticket.client == fresh.id) {
            self.free_client(&fresh, actor.now);
        }
        let (ticket, replaced) = outcome?;
        if let Some(replaced) = replaced {
            self.free_client(&replaced.client, actor.now);
        }
        Ok(ticket)
    }

    /// An unconfirmed client that no name leads to yet, and a confirm verifier.
    fn add_client(&self, actor: Actor, args: &SetClientIdArgs<'_>) -> (Arc<Client>, Verifier) {
        loop {
            let number = self.client_count.fetch_add(1, Relaxed);
            let id = ClientId(u64::from(self.settings.issuer.0) << 32 | u64::from(number as u32));
            let client = Arc::new(Client {
                id,
                name: args.name.0.into(),
                verifier: args.verifier,
                principal: actor.principal,
                confirmed: AtomicBool::new(false),
                lease: Lease::new(actor.now),
                owners: Rcu::new(Owners::default()),
                users: Rcu::new(RedBlackTreeSetSync::default()),
                open_count: AtomicUsize::new(0),
                account: Account::new(),
            });
            // After 2^32 ids the numbers come round, and those still in use are passed over.
            if self.clients.insert_new(id, client.clone()) {
                let hasher = SipHasher24::new_with_key(&self.settings.secret);
                return (client, hasher.hash(&number.to_be_bytes()).to_be_bytes());
            }
        }
    }

    /// RFC 7931 §8.4.5.1.
    fn is_in_use(&self, holder: &Client, actor: Actor) -> bool {
        holder.principal != actor.principal
            && holder.has_state()
            && holder.lease.is_fresh(actor.now, self.settings.lease_millis)
    }

    /// RFC 7530 §16.34.5.
    pub fn confirm_client(&self, actor: Actor, ticket: ClientTicket) -> Result<(), Status> {
        let client = self
            .clients
            .with(&ticket.client, |_, client| client.clone())
            .filter(|client| client.lease.ended_at().is_none())
            .ok_or(Status::StaleClientId)?;
        if client.principal != actor.principal {
            return Err(Status::ClidInUse);
        }
        let replaced = self.names.update(&client.name, |registration| {
            if let Some(record) =
                registration.unconfirmed.take_if(|record| record.ticket() == ticket)
            {
                let old =
                    registration.confirmed.replace(record).filter(|old| old.client.id != client.id);
                if old.as_ref().is_some_and(|old| self.is_in_use(&old.client, actor)) {
                    return Err(Status::ClidInUse);
                }
                Ok(old)
            } else if registration
                .confirmed
                .as_ref()
                .is_some_and(|record| record.ticket() == ticket)
            {
                Ok(None)
            } else {
                Err(Status::StaleClientId)
            }
        })?;
        client.confirmed.store(true, Release);
        if let Some(replaced) = replaced {
            replaced.client.lease.end(actor.now);
        }
        Ok(())
    }

    /// Takes a freed client out of both indexes.
    pub(super) fn forget_client(&self, client: &Client) {
        let Ok(()) = self.names.update::<(), Infallible>(&client.name, |registration| {
            registration.confirmed.take_if(|record| record.client.id == client.id);
            registration.unconfirmed.take_if(|record| record.client.id == client.id);
            Ok(())
        });
        if self.clients.remove_if(&client.id, |listed| std::ptr::eq(&**listed, client)) {
            let users = client.users.read(RedBlackTreeSetSync::size).unwrap_or(0);
            self.budget.refund(&client.account, users * USER_BYTES);
        }
    }

    /// Looks at a confirmed client. The statuses are those of RFC 7931 §5.2.2.
    fn with_client<R>(
        &self,
        id: ClientId,
        read: impl FnOnce(&Arc<Client>) -> Result<R, Status>,
    ) -> Result<R, Status> {
        let confirmed = |_: &ClientId, client: &Arc<Client>| {
            if client.is_confirmed() { read(client) } else { Err(Status::StaleClientId) }
        };
        self.clients.with(&id, confirmed).unwrap_or_else(|| {
            let issued_here = (id.0 >> 32) as u32 == self.settings.issuer.0
                && u64::from(id.0 as u32) < self.client_count.load(Relaxed);
            Err(if issued_here { Status::Expired } else { Status::StaleClientId })
        })
    }

    /// A confirmed client, with its lease renewed (RFC 7530 §9.5).
    pub(super) fn live_client(&self, id: ClientId, now: Millis) -> Result<Arc<Client>, Status> {
        self.with_client(id, |client| client.lease.renew(now).map(|()| client.clone()))
    }

    pub fn check_client(&self, id: ClientId, now: Millis) -> Result<(), Status> {
        self.with_client(id, |client| client.lease.renew(now))
    }

    /// RFC 7530 §16.28.5: for the principal that set the client up, or one that opened a file.
    pub fn renew(&self, actor: Actor, id: ClientId) -> Result<(), Status> {
        self.with_client(id, |client| {
            if client.knows(actor.principal) {
                client.lease.renew(actor.now)
            } else {
                Err(Status::Access)
            }
        })
    }

    /// Lets `principal` renew the lease from now on. The caller holds a claim on one of the
    /// client's owners, so the client is not being freed.
    pub(super) fn admit_user(&self, client: &Client, principal: Principal) {
        if client.knows(principal) {
            return;
        }
        let added = client.users.update(|users| {
            if users.contains(&principal) {
                Err(())
            } else {
                Ok((Some(users.insert(principal)), ()))
            }
        });
        if added == Some(Ok(())) {
            self.budget.charge(&client.account, USER_BYTES);
        }
    }

    /// Whether a client's state gives way to a conflicting request (RFC 7530 §9.6.3.1). If so, its
    /// lease has ended.
    pub(super) fn gives_way(&self, client: &Client, now: Millis) -> bool {
        client.lease.end_unless_fresh(now, self.settings.lease_millis)
    }
}
