//! Making and ending sessions, and what is bound to them (RFC 5661 §2.10, §18.33, §18.34, §18.36 and
//! §18.37). Their slots are in [`slot`](super::slot).

use std::sync::Arc;

use siphasher::sip128::SipHasher24;

use super::callback::{BackSlot, Callback, Caller, Channel, Link};
use super::clients::Client;
use super::revoked::Revocations;
use super::slot::{self, Slots};
use super::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use super::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use super::sync::{Gate, Rcu};
use super::{Actor, Charter, Millis, Table};
use crate::proto::{
    ChannelLimits, ClientId, CreateSessionArgs, CreateSessionOk, OpCode, SessionId, Status,
    session_flag,
};

const MAX_SESSIONS: usize = 1024;
const MAX_SLOTS: u32 = 256;
/// In all sessions of one client.
const MAX_CLIENT_SLOTS: u32 = 16_384;
/// What a new session gets once half of the table's memory is in use.
const SPARING_SLOTS: u32 = 8;
const MAX_CACHED_BYTES: u32 = 2560;
/// An RPC header under AUTH_NONE, a COMPOUND's, and SEQUENCE.
const LEAST_CALL_BYTES: u32 = 40 + 12 + 36;
const LEAST_REPLY_BYTES: u32 = 24 + 12 + 44;
/// The oldest is forgotten beyond these, for a session and for a client.
const MAX_CONNECTIONS: usize = 256;
const MAX_CHANNELS: usize = 16;
/// A request that runs for longer renews its lease at each sweep.
const SLOW_REQUEST_MILLIS: u64 = 500;

/// What a client has that has come by EXCHANGE_ID.
pub(super) struct Sessions {
    pub charter: Charter,
    /// The sequence id of the last CREATE_SESSION, and its outcome.
    pub creation: Arc<Gate<AtomicU32, Option<Result<CreateSessionOk, Status>>>>,
    /// Each with its count of slots. Retired when the client is freed.
    list: Rcu<Vec<(SessionId, u32)>>,
    /// The newest first.
    pub channels: Rcu<Vec<Arc<Callback>>>,
    pub has_reclaimed: AtomicBool,
    /// Delegations that it has lost, until it frees their stateids.
    pub revoked: Rcu<Revocations>,
    pub waiter_count: AtomicUsize,
    /// The last renewal after which none of its requests was found running.
    seen_idle: AtomicU64,
}

impl Sessions {
    pub fn new(charter: Charter) -> Self {
        Self {
            charter,
            creation: Gate::new(AtomicU32::new(0), None),
            list: Rcu::new(Vec::new()),
            channels: Rcu::new(Vec::new()),
            has_reclaimed: AtomicBool::new(false),
            revoked: Rcu::new(Revocations::default()),
            waiter_count: AtomicUsize::new(0),
            seen_idle: AtomicU64::new(0),
        }
    }

    fn change_channels(&self, change: impl Fn(&[Arc<Callback>]) -> Vec<Arc<Callback>>) {
        self.channels.update::<(), ()>(|channels| Ok((Some(change(channels)), ())));
    }
}

impl Client {
    pub(super) fn has_session(&self) -> bool {
        self.sessions.as_ref().and_then(|sessions| sessions.list.read(Vec::is_empty)) == Some(false)
    }
}

pub(crate) struct Session {
    pub id: SessionId,
    pub limits: ChannelLimits,
    pub(super) client: Arc<Client>,
    /// Those of its fore channel, the newest last.
    connections: Rcu<Vec<u64>>,
    caller: Rcu<Caller>,
    pub(super) back_slot: Arc<BackSlot>,
}

impl Session {
    pub fn client(&self) -> ClientId {
        self.client.id
    }

    /// That of its client, which has just one (RFC 8178 §8).
    pub fn minor_version(&self) -> u32 {
        self.siblings().charter.minor_version
    }

    /// What stands for an [`Actor::connection`] in its requests: they are its client's, on any.
    pub fn connection(&self) -> u64 {
        self.client.connection.load(Relaxed)
    }

    pub(super) fn siblings(&self) -> &Sessions {
        self.client.sessions.as_ref().expect("only such a client has a session")
    }

    pub fn check_protection(&self, actor: Actor, code: OpCode) -> Result<(), Status> {
        self.client.check_protection(actor, code)
    }

    pub(super) fn is_bound(&self, connection: u64) -> bool {
        self.connections.read(|all| all.contains(&connection)) == Some(true)
    }

    pub(super) fn bind(&self, connection: u64) {
        self.connections.update(|all| {
            let kept = all.iter().skip(all.len().saturating_sub(MAX_CONNECTIONS - 1));
            (!all.contains(&connection))
                .then(|| (Some(kept.copied().chain([connection]).collect()), ()))
                .ok_or(())
        });
    }

    fn bind_back(&self, link: Arc<dyn Link>) {
        let Some(caller) = self.caller.read(Clone::clone) else { return };
        let channel =
            Channel { session: self.id, link: link.clone(), caller, slot: self.back_slot.clone() };
        let callback = Arc::new(Callback::over(&self.client, channel));
        let stays = |other: &&Arc<Callback>| {
            let is_same = |it: &Channel| it.session == self.id && Arc::ptr_eq(&it.link, &link);
            other.channel.as_ref().is_some_and(|it| it.link.is_open() && !is_same(it))
        };
        let change = |all: &[_]| {
            [&callback]
                .into_iter()
                .chain(all.iter().filter(stays))
                .take(MAX_CHANNELS)
                .cloned()
                .collect()
        };
        self.siblings().change_channels(change);
    }

    /// BACKCHANNEL_CTL.
    pub fn change_caller(&self, caller: &Caller) {
        self.caller.update::<(), ()>(|_| Ok((Some(caller.clone()), ())));
        let channels = self.siblings().channels.read(Clone::clone).unwrap_or_default();
        let own =
            channels.iter().filter_map(|it| it.channel.as_ref()).filter(|it| it.session == self.id);
        own.rev().for_each(|channel| self.bind_back(channel.link.clone()));
    }
}

/// What a CREATE_SESSION brings besides its arguments.
pub(crate) struct Founding {
    pub minor_version: u32,
    /// The most that the server takes.
    pub message_bytes: u32,
    pub operations: u32,
    pub caller: Caller,
    /// Its connection, if that is to carry callbacks.
    pub link: Option<Arc<dyn Link>>,
}

impl Table {
    /// §18.36.4.
    pub async fn create_session(
        &self,
        actor: Actor,
        args: &CreateSessionArgs<'_>,
        founding: Founding,
    ) -> Result<CreateSessionOk, Status> {
        let client = self.exchanged_client(args.client)?;
        let sessions = client.sessions.as_ref().ok_or(Status::StaleClientId)?;
        client.check_protection(actor, OpCode::CreateSession)?;
        if !client.is_confirmed() && client.principal != actor.principal {
            return Err(Status::ClidInUse);
        }
        let mut last = sessions.creation.claim().await;
        match args.sequence.wrapping_sub(sessions.creation.load(Acquire)) {
            // One that has failed has changed nothing, so it may as well run again.
            0 if matches!(*last, Some(Err(_))) => {}
            0 => return last.unwrap_or(Err(Status::SeqMisordered)),
            1 => {}
            _ => return Err(Status::SeqMisordered),
        }
        let outcome = self.found_session(actor, (&client, sessions), args, founding);
        *last = Some(outcome);
        sessions.creation.store(args.sequence, Release);
        outcome
    }

    fn found_session(
        &self,
        actor: Actor,
        (client, sessions): (&Arc<Client>, &Sessions),
        args: &CreateSessionArgs<'_>,
        founding: Founding,
    ) -> Result<CreateSessionOk, Status> {
        let (asked, back) =
            (args.fore, ChannelLimits { padding_bytes: 0, rdma_reads: None, ..args.back });
        if args.flags & !session_flag::ALL != 0 {
            return Err(Status::Inval);
        }
        if [asked, back]
            .iter()
            .any(|it| it.call_bytes < LEAST_CALL_BYTES || it.reply_bytes < LEAST_REPLY_BYTES)
        {
            return Err(Status::TooSmall);
        }
        let taken =
            sessions.list.read(|all| (all.len(), all.iter().map(|(_, slots)| slots).sum::<u32>()));
        let (count, taken) = taken.ok_or(Status::StaleClientId)?;
        if count >= MAX_SESSIONS
            || taken >= MAX_CLIENT_SLOTS
            || self.budget.check_room(&client.account).is_err()
        {
            return Err(Status::NoSpc);
        }
        let most_slots = if self.budget.is_half_used() { SPARING_SLOTS } else { MAX_SLOTS };
        let limits = ChannelLimits {
            padding_bytes: 0,
            call_bytes: asked.call_bytes.min(founding.message_bytes),
            reply_bytes: asked.reply_bytes.min(founding.message_bytes),
            cached_bytes: asked.cached_bytes.min(asked.reply_bytes).min(MAX_CACHED_BYTES),
            operations: asked.operations.clamp(1, founding.operations),
            slots: asked.slots.clamp(1, most_slots.min(MAX_CLIENT_SLOTS - taken)),
            rdma_reads: None,
        };
        if !client.is_confirmed() {
            self.confirm_record(actor, client, |record| record.client.id == client.id)?;
        }
        client.lease.renew(actor.now).map_err(|_| Status::StaleClientId)?;

        let number = self.client_count.fetch_add(1, Relaxed).to_be_bytes();
        let session = Arc::new(Session {
            id: SipHasher24::new_with_key(&self.settings.secret).hash(&number).as_bytes(),
            limits,
            client: client.clone(),
            connections: Rcu::new(vec![actor.connection]),
            caller: Rcu::new(founding.caller),
            back_slot: BackSlot::new(founding.minor_version, back),
        });
        self.budget.charge(&client.account, slot::charge_bytes(limits));
        self.sessions.insert_new(session.id, slot::new_slots(&session));
        let list = |all: &Vec<_>| {
            Ok::<_, ()>((Some([all, &[(session.id, limits.slots)][..]].concat()), ()))
        };
        if sessions.list.update(list).is_none() {
            self.remove_session(&session.id);
            return Err(Status::StaleClientId);
        }
        let flags = founding.link.map_or(0, |link| {
            session.bind_back(link);
            session_flag::BACK_CHANNEL
        });
        self.note_connection(client, actor, false);
        Ok(CreateSessionOk {
            session: session.id,
            sequence: args.sequence,
            flags,
            fore: limits,
            back,
        })
    }

    /// A client that has ended has none. It finds that out by making the next.
    fn session(&self, id: &SessionId) -> Result<Arc<Session>, Status> {
        let session = self.sessions.with(id, |_, slots: &Slots| Arc::clone(&**slots[0]));
        session
            .filter(|session| session.client.lease.ended_at().is_none())
            .ok_or(Status::BadSession)
    }

    /// BIND_CONN_TO_SESSION, to the fore channel or not, and to the back channel if there is a `link`.
    pub fn bind_connection(
        &self,
        actor: Actor,
        id: &SessionId,
        is_fore: bool,
        link: Option<Arc<dyn Link>>,
    ) -> Result<(), Status> {
        let session = self.session(id)?;
        session.check_protection(actor, OpCode::BindConnToSession)?;
        is_fore.then(|| session.bind(actor.connection));
        link.into_iter().for_each(|link| session.bind_back(link));
        Ok(())
    }

    pub fn destroy_session(&self, actor: Actor, id: &SessionId) -> Result<(), Status> {
        let session = self.session(id)?;
        session.check_protection(actor, OpCode::DestroySession)?;
        session.is_bound(actor.connection).then_some(()).ok_or(Status::ConnNotBoundToSession)?;
        let without = |all: &Vec<(SessionId, u32)>| {
            all.iter().copied().filter(|(other, _)| other != id).collect()
        };
        session.siblings().list.update::<(), ()>(|all| Ok((Some(without(all)), ())));
        self.remove_session(id);
        Ok(())
    }

    fn remove_session(&self, id: &SessionId) {
        let session = self.sessions.with(id, |_, slots| Arc::clone(&**slots[0]));
        if let Some(session) = session.filter(|_| self.sessions.remove_if(id, |_| true)) {
            self.sessions.hasten_freeing();
            self.budget.refund(&session.client.account, slot::charge_bytes(session.limits));
            let stays =
                |other: &&Arc<Callback>| other.channel.as_ref().is_some_and(|it| it.session != *id);
            session.siblings().change_channels(|all| all.iter().filter(stays).cloned().collect());
        }
    }

    /// RFC 5661 §8.3: a lease does not run out under a request, which may keep the client from renewing.
    pub(super) fn renew_if_busy(&self, client: &Client, now: Millis) {
        let (Some(sessions), Some(renewed)) = (&client.sessions, client.lease.renewed_at()) else {
            return;
        };
        if now.since(renewed) < SLOW_REQUEST_MILLIS || sessions.seen_idle.load(Relaxed) == renewed.0
        {
            return;
        }
        let is_busy = |(id, _): &(SessionId, u32)| {
            self.sessions.with(id, |_, slots| slots.iter().any(|slot| slot.is_claimed()))
                == Some(true)
        };
        if sessions.list.read(|all| all.iter().any(is_busy)) == Some(true) {
            // It fails only if the lease has ended meanwhile.
            let _ = client.lease.renew(now);
        } else {
            sessions.seen_idle.store(renewed.0, Relaxed);
        }
    }

    /// For a client that is being freed.
    pub(super) fn end_sessions(&self, client: &Client) {
        let ended = client
            .sessions
            .as_ref()
            .and_then(|it| it.list.update::<_, ()>(|all| Ok((None, all.clone()))));
        ended.into_iter().flatten().flatten().for_each(|(id, _)| self.remove_session(&id));
    }
}
