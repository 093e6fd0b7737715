//! Clients and how they get their ids (RFC 7931 §5 and §8.4, RFC 7530 §16.34).
//!
//! A client is known by its name alone. Which peers may use a name is decided before they get here.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use rpds::RedBlackTreeSetSync;
use siphasher::sip::SipHasher24;

use super::budget::{Account, USER_BYTES};
use super::callback::Callback;
use super::census::Route;
use super::lease::Lease;
use super::origin::Origin;
use super::owner::Owners;
use super::sessions::Sessions;
use super::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use super::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use super::sync::{Rcu, Vacancy};
use super::{Actor, Charter, Millis, Table};
use crate::proto::{ClientId, ClientTicket, Label, OpCode, SetClientIdArgs, Status, Verifier};

/// How many of a client's routes are remembered.
const MAX_ROUTES: usize = 16;
/// Sets the numbers that stand for clients with sessions apart from those of connections.
const NO_CONNECTION: u64 = 1 << 63;

/// Whom a request's credential names, before any squashing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Principal {
    Anonymous,
    Uid(u32),
    /// A hash of its name.
    Kerberos([u8; 16]),
}

/// One incarnation of a client.
pub(super) struct Client {
    pub id: ClientId,
    pub name: Arc<[u8]>,
    pub verifier: Verifier,
    pub principal: Principal,
    confirmed: AtomicBool,
    pub lease: Lease,
    /// Retired when the client is freed.
    pub owners: Rcu<Owners>,
    /// The other principals that have opened a file.
    pub users: Rcu<RedBlackTreeSetSync<Principal>>,
    /// Its opens and delegations.
    pub open_count: AtomicUsize,
    pub delegation_count: AtomicUsize,
    /// For a moment it may be below zero.
    pub lock_count: AtomicUsize,
    /// The time of its last open, for the recovery records to see that it is not idle.
    pub last_open: AtomicU64,
    /// The address that it first came from.
    pub home: IpAddr,
    pub routes: Rcu<Vec<Route>>,
    pub origin: Rcu<Origin>,
    /// The exports that have it on record.
    pub memberships: AtomicUsize,
    pub callback: Rcu<Option<Arc<Callback>>>,
    /// Its last RENEW up to the one that told it of a broken callback path.
    pub last_warning_chance: AtomicU64,
    /// Where it last confirmed or renewed its id. Once it has an heir, that one's. With
    /// sessions, a number of its own.
    pub connection: AtomicU64,
    /// The last incarnation before it that left delegations. 0 is no clientid.
    predecessor: AtomicU64,
    /// Once it has ended: until when its delegations are kept for the next incarnation.
    pub bequeathed_until: AtomicU64,
    /// Since a move: the earliest that its lease counts from. It may be in the future, or 0.
    pub expected_from: AtomicU64,
    pub account: Account,
    /// `None` in NFSv4.0.
    pub sessions: Option<Box<Sessions>>,
}

impl Client {
    pub fn is_confirmed(&self) -> bool {
        self.confirmed.load(Acquire)
    }

    pub fn has_state(&self) -> bool {
        self.open_count.load(Relaxed) > 0
    }

    pub fn callback(&self) -> Option<Arc<Callback>> {
        let Some(sessions) = &self.sessions else { return self.callback.read(Clone::clone)? };
        sessions.channels.read(|all| all.iter().find(|it| it.works()).or(all.first()).cloned())?
    }

    /// Whether it could be told to return a delegation.
    pub fn may_be_called(&self) -> bool {
        let allows = |callback: &Arc<Callback>| callback.allows_delegation();
        Some(true)
            == match &self.sessions {
                None => self.callback.read(|callback| callback.as_ref().is_some_and(allows)),
                Some(sessions) => sessions
                    .channels
                    .read(|all| all.iter().find(|it| it.works()).is_some_and(allows)),
            }
    }

    pub fn predecessor(&self) -> Option<ClientId> {
        Some(ClientId(self.predecessor.load(Acquire))).filter(|id| id.0 != 0)
    }

    pub fn is_heir_of(&self, other: &Self) -> bool {
        self.predecessor() == Some(other.id)
    }

    pub fn has_heir(&self) -> bool {
        self.bequeathed_until.load(Acquire) != 0
    }

    pub fn has_bequest(&self, now: Millis) -> bool {
        self.bequeathed_until.load(Acquire) >= now.0.max(1)
    }

    /// Ends its lease if it has been silent for over `millis`. Returns whether that has ended.
    pub fn end_if_silent(&self, now: Millis, millis: u64) -> bool {
        match Millis(self.expected_from.load(Acquire)) {
            from if from.0 != 0 && now.since(from) <= millis => self.lease.ended_at().is_some(),
            _ => self.lease.end_unless_fresh(now, millis),
        }
    }

    fn knows(&self, principal: Principal) -> bool {
        principal == self.principal
            || self.users.read(|users| users.contains(&principal)) == Some(true)
    }
}

#[derive(Clone)]
pub(super) struct Record {
    pub client: Arc<Client>,
    pub confirm: Verifier,
    pub callback: Arc<Callback>,
}

impl Record {
    fn ticket(&self) -> ClientTicket {
        ClientTicket { client: self.client.id, confirm: self.confirm }
    }
}

/// The records under one name. Both are of the same client while a new callback is unconfirmed.
#[derive(Clone, Default)]
pub(super) struct Registration {
    pub confirmed: Option<Record>,
    pub unconfirmed: Option<Record>,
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
        self.check_room_for_client(actor)?;
        let (fresh, confirm) = self.add_client(actor, (args.name, args.verifier), None, None);
        let outcome = self.names.update(&fresh.name, |registration| {
            let mut client = &fresh;
            if let Some(held) = &registration.confirmed {
                if self.is_in_use(&held.client, actor)
                    || held.client.check_protection(actor, OpCode::ExchangeId).is_err()
                        && held.client.lease.is_fresh(actor.now, self.settings.lease_millis)
                {
                    return Err(SetClientIdError::InUse(held.callback.clone()));
                }
                if (held.client.verifier, held.client.principal) == (args.verifier, actor.principal)
                    && held.client.lease.ended_at().is_none()
                    && held.client.sessions.is_none()
                {
                    client = &held.client;
                }
            }
            let mut callback =
                Callback::new(client.id, args, actor.peer, self.settings.call_back_anywhere);
            // RFC 7530 §3.3.3: its callbacks would have to be under Kerberos too.
            callback.target.take_if(|_| matches!(actor.principal, Principal::Kerberos(_)));
            let record = Record { client: client.clone(), confirm, callback: Arc::new(callback) };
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

    /// An unconfirmed client that no name leads to yet, and a confirm verifier. It gets the
    /// `wanted` id if that is free.
    pub(super) fn add_client(
        &self,
        actor: Actor,
        (name, verifier): (Label<'_>, Verifier),
        charter: Option<Charter>,
        mut wanted: Option<ClientId>,
    ) -> (Arc<Client>, Verifier) {
        loop {
            let number = self.client_count.fetch_add(1, Relaxed);
            let id = wanted.take().unwrap_or_else(|| self.settings.client_id(number as u32));
            let client = Arc::new(Client {
                id,
                name: name.0.into(),
                verifier,
                principal: actor.principal,
                confirmed: AtomicBool::new(false),
                lease: Lease::new(actor.now),
                owners: Rcu::new(Owners::default()),
                users: Rcu::new(RedBlackTreeSetSync::default()),
                open_count: AtomicUsize::new(0),
                delegation_count: AtomicUsize::new(0),
                lock_count: AtomicUsize::new(0),
                last_open: AtomicU64::new(0),
                home: actor.peer.ip(),
                routes: Rcu::new(Vec::new()),
                origin: Rcu::new(Origin::new(actor.peer.ip())),
                memberships: AtomicUsize::new(0),
                callback: Rcu::new(None),
                last_warning_chance: AtomicU64::new(0),
                connection: AtomicU64::new(
                    charter.map_or(actor.connection, |_| NO_CONNECTION | number),
                ),
                sessions: charter.map(|charter| Box::new(Sessions::new(charter))),
                predecessor: AtomicU64::new(0),
                bequeathed_until: AtomicU64::new(0),
                expected_from: AtomicU64::new(0),
                account: self.budget.open_account(actor.peer.ip()),
            });
            // After 2^32 ids the numbers come round, and those still in use are passed over.
            if id.0 != 0 && self.clients.insert_new(id, client.clone()) {
                let hasher = SipHasher24::new_with_key(&self.settings.secret);
                return (client, hasher.hash(&number.to_be_bytes()).to_be_bytes());
            }
            self.budget.close_account(client.home);
        }
    }

    pub(super) fn check_room_for_client(&self, actor: Actor) -> Result<(), SetClientIdError> {
        let has_room = self.clients.len() < self.settings.max_clients
            && self.budget.clients_of(actor.peer.ip()) < self.max_clients_of_host();
        has_room.then_some(()).ok_or(SetClientIdError::Full)
    }

    pub(super) fn max_clients_of_host(&self) -> usize {
        self.settings.max_clients / 2
    }

    /// RFC 7931 §8.4.5.1.
    pub(super) fn is_in_use(&self, holder: &Client, actor: Actor) -> bool {
        holder.principal != actor.principal
            && (holder.has_state() || holder.has_session())
            && holder.lease.is_fresh(actor.now, self.settings.lease_millis)
    }

    /// RFC 7530 §16.34.5. Returns the address that the client first came from.
    pub fn confirm_client(&self, actor: Actor, ticket: ClientTicket) -> Result<IpAddr, Status> {
        let client = self
            .clients
            .with(&ticket.client, |_, client| client.clone())
            .filter(|client| client.lease.ended_at().is_none() && client.sessions.is_none())
            .ok_or(Status::StaleClientId)?;
        if client.principal != actor.principal {
            return Err(Status::ClidInUse);
        }
        self.confirm_record(actor, &client, |record| record.ticket() == ticket)?;
        self.note_connection(&client, actor, false);
        Ok(client.home)
    }

    /// Has the record that `is_meant` take the place of the confirmed one, unless it is that already.
    pub(super) fn confirm_record(
        &self,
        actor: Actor,
        client: &Client,
        is_meant: impl Fn(&Record) -> bool,
    ) -> Result<(), Status> {
        let replaced = self.names.update(&client.name, |registration| {
            if let Some(record) = registration.unconfirmed.take_if(|record| is_meant(record)) {
                let old =
                    registration.confirmed.replace(record).filter(|old| old.client.id != client.id);
                if old.as_ref().is_some_and(|old| self.is_in_use(&old.client, actor)) {
                    return Err(Status::ClidInUse);
                }
                Ok(old)
            } else if registration.confirmed.as_ref().is_some_and(&is_meant) {
                Ok(None)
            } else {
                Err(Status::StaleClientId)
            }
        })?;
        // Read inside the swap, so that of two confirms at once the later one's callback stays.
        client.callback.update::<(), ()>(|_| {
            let current = |registration: &Registration| registration.confirmed.clone();
            let record = self.names.read(&client.name, current).flatten();
            Ok((
                Some(Some(
                    record.filter(|record| record.client.id == client.id).ok_or(())?.callback,
                )),
                (),
            ))
        });
        client.confirmed.store(true, Release);
        if let Some(Record { client: old, .. }) = replaced {
            // RFC 7530 §10.2.1: its delegations outlast the rest of its state.
            if old.principal == client.principal {
                let mut predecessor = old.predecessor.load(Acquire);
                if old.delegation_count.load(Relaxed) > 0 {
                    old.bequeathed_until.store(actor.now.0 + self.settings.lease_millis, Release);
                    predecessor = old.id.0;
                }
                client.predecessor.store(predecessor, Release);
            }
            old.lease.end(actor.now);
        }
        Ok(())
    }

    pub(super) fn note_connection(&self, client: &Client, actor: Actor, renews: bool) {
        let Actor { peer, reached, over_rdma, .. } = actor;
        let route = Route { from: peer.ip(), reached, over_rdma, renews };
        let is_same = |known: &Route| Route { renews, ..*known } == route;
        client.routes.update(|routes| {
            if routes.iter().any(|known| is_same(known) && known.renews >= renews) {
                return Err(());
            }
            let mut routes: Vec<_> =
                routes.iter().copied().filter(|known| !is_same(known)).collect();
            routes.drain(..routes.len().saturating_sub(MAX_ROUTES - 1));
            routes.push(route);
            Ok((Some(routes), ()))
        });
        let own = client.sessions.as_ref().map(|_| client.connection.load(Relaxed));
        let note =
            |client: &Client| client.connection.store(own.unwrap_or(actor.connection), Relaxed);
        note(client);
        client.predecessor().and_then(|old| self.clients.with(&old, |_, old| note(old)));
    }

    /// The lease for a client whose state comes from another server, where it was last renewed at
    /// `actor.now` (RFC 7931 §6.1.1.1). `None` if the client has rebooted since, as seen here.
    pub(super) fn adopt_client(
        &self,
        actor: Actor,
        boot: (Label<'_>, Verifier),
        charter: Option<Charter>,
        wanted: Option<ClientId>,
        now: Millis,
    ) -> Result<Option<Arc<Client>>, SetClientIdError> {
        if self.clients.len() >= self.settings.max_clients {
            return Err(SetClientIdError::Full);
        }
        let (fresh, confirm) = self.add_client(actor, boot, charter, wanted);
        fresh.sessions.iter().for_each(|sessions| sessions.has_reclaimed.store(true, Release));
        fresh.confirmed.store(true, Release);
        let callback = Arc::new(Callback::none(fresh.id));
        fresh.callback.update::<(), ()>(|_| Ok((Some(Some(callback.clone())), ())));
        let outcome = self.names.update(&fresh.name, |registration| {
            if let Some(held) = &registration.confirmed
                && let Some(renewed) = held.client.lease.renewed_at()
            {
                let resident = &held.client;
                if self.is_in_use(resident, Actor { now, ..actor }) {
                    return Err(SetClientIdError::InUse(held.callback.clone()));
                }
                if resident.principal == actor.principal {
                    if resident.verifier == boot.1
                        && resident.sessions.is_some() == charter.is_some()
                    {
                        return Ok((Some(resident.clone()), [None, None]));
                    } else if renewed > actor.now {
                        return Ok((None, [None, None]));
                    }
                }
            }
            let record = Record { client: fresh.clone(), confirm, callback: callback.clone() };
            // A SETCLIENTID that is under way gets NFS4ERR_STALE_CLIENTID, and finds this one next.
            let replaced =
                [registration.confirmed.replace(record), registration.unconfirmed.take()];
            Ok((Some(fresh.clone()), replaced))
        });
        if !matches!(&outcome, Ok((Some(client), _)) if Arc::ptr_eq(client, &fresh)) {
            self.free_client(&fresh, now);
        }
        let (client, replaced) = outcome?;
        replaced.iter().flatten().for_each(|record| record.client.lease.end(now));
        Ok(client.filter(|client| client.lease.renew(actor.now).is_ok()))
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
            self.budget.close_account(client.home);
        }
    }

    /// Looks at a confirmed client. The statuses are those of RFC 7931 §5.2.2.
    pub(super) fn with_client<R>(
        &self,
        id: ClientId,
        read: impl FnOnce(&Arc<Client>) -> Result<R, Status>,
    ) -> Result<R, Status> {
        let confirmed = |_: &ClientId, client: &Arc<Client>| {
            match client.is_confirmed().then(|| read(client)) {
                // RFC 7530 §13.2 has NFS4ERR_ADMIN_REVOKED for stateids, and not for RENEW.
                Some(Err(Status::AdminRevoked)) => Err(Status::Expired),
                outcome => outcome.unwrap_or(Err(Status::StaleClientId)),
            }
        };
        self.clients.with(&id, confirmed).unwrap_or_else(|| {
            let issued_here = (self.settings.client_number(id))
                .is_some_and(|number| u64::from(number) < self.client_count.load(Relaxed));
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

    pub fn callback_of(&self, id: ClientId) -> Option<Arc<Callback>> {
        self.with_client(id, |client| Ok(client.callback())).ok()?
    }

    /// RFC 7530 §16.28.5: for the principal that set the client up, or one that opened a file.
    pub fn renew(&self, actor: Actor, id: ClientId) -> Result<(), Status> {
        self.with_client(id, |client| {
            client.sessions.is_none().then_some(()).ok_or(Status::StaleClientId)?;
            client.knows(actor.principal).then_some(()).ok_or(Status::Access)?;
            client.lease.renew(actor.now)?;
            self.note_connection(client, actor, true);
            if client.delegation_count.load(Relaxed) == 0 {
                return Ok(());
            }
            let broken = client.callback().filter(|callback| callback.is_down());
            if broken.as_ref().is_none_or(|callback| callback.tell_down()) {
                client.last_warning_chance.store(actor.now.0, Release);
            }
            broken.map_or(Ok(()), |_| Err(Status::CbPathDown))
        })
    }

    /// Lets `principal` renew the lease from now on. The caller holds a claim on one of the
    /// client's owners, so the client is not being freed.
    pub(super) fn admit_user(&self, client: &Client, principal: Principal) {
        if client.sessions.is_some() || client.knows(principal) {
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
        client.end_if_silent(now, self.settings.lease_millis)
    }
}
