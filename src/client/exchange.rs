//! Getting a session, or joining one over another address (RFC 5661 §2.10.5, §18.35 and §18.36).

use std::sync::{Arc, PoisonError};

use xxhash_rust::xxh3::xxh3_64;

use super::error::{Cause, Result};
use super::options::Context;
use super::slots::Session;
use super::trunk::Trunk;
use crate::proto::{
    Binding, CallbackTerms, ChannelLimits, ClientId, ClientTicket, CreateSessionArgs,
    CreateSessionOk, Direction, ExchangeIdArgs, ExchangeIdOk, Op, OpCode, Protection, Status,
    exchange_flag,
};
use crate::xdr::{Bounded, List};

/// One is enough, but a call that dies with its connection may cost one.
const SLOTS: u32 = 16;
const MAX_KNOWN_SESSIONS: usize = 128;
const MESSAGE_BYTES: u32 = (1 << 20) + 4096;

/// What a server has said of itself. Two addresses that agree on it may share a session.
#[derive(PartialEq, Eq)]
pub(super) struct Introduction {
    client: ClientId,
    /// Its owner and its scope.
    server: (u64, Box<[u8]>, Box<[u8]>),
}

impl Trunk {
    /// Also returns the sequence id for CREATE_SESSION.
    fn introduce(&mut self, cx: &Context) -> Result<(Introduction, u32)> {
        let exchange = Op::ExchangeId(ExchangeIdArgs {
            verifier: cx.verifier,
            name: Bounded(cx.name.as_bytes()),
            flags: exchange_flag::FOLLOWS_REFERRALS | exchange_flag::FOLLOWS_MOVES,
            protection: Protection::None,
            implementation: None,
        });
        self.call_as_is(cx, &[exchange], |reply| {
            let ExchangeIdOk { client, sequence, minor_id, major_id, scope, .. } =
                reply.take(OpCode::ExchangeId)?;
            Ok((
                Introduction { client, server: (minor_id, major_id.0.into(), scope.0.into()) },
                sequence,
            ))
        })
    }

    /// A session that no connection uses yet, with `slots` at most.
    pub fn new_session(&mut self, cx: &Context, slots: u32) -> Result<Arc<Session>> {
        let (introduction, sequence) = self.introduce(cx)?;
        self.create_session(cx, (introduction.client, sequence), slots)
    }

    fn create_session(
        &mut self,
        cx: &Context,
        (client, sequence): (ClientId, u32),
        slots: u32,
    ) -> Result<Arc<Session>> {
        let (call_bytes, reply_bytes) = (MESSAGE_BYTES, MESSAGE_BYTES);
        let fore = ChannelLimits {
            padding_bytes: 0,
            call_bytes,
            reply_bytes,
            cached_bytes: 4096,
            operations: 16,
            slots,
            rdma_reads: None,
        };
        let back = ChannelLimits {
            call_bytes: 4096,
            reply_bytes: 4096,
            cached_bytes: 0,
            operations: 2,
            slots: 1,
            ..fore
        };
        let callbacks = CallbackTerms { program: 0, security: List::EMPTY };
        let create = Op::CreateSession(CreateSessionArgs {
            client,
            sequence,
            flags: 0,
            fore,
            back,
            callbacks,
        });
        let created: CreateSessionOk =
            self.call_as_is(cx, &[create], |reply| reply.take(OpCode::CreateSession))?;
        if created.fore.slots == 0 {
            return Err(Cause::Protocol("a session without a slot").into());
        }
        let ticket = ClientTicket { client, confirm: xxh3_64(&created.session).to_be_bytes() };
        Ok(Session::new(
            created.session,
            cx.options.minor_version,
            ticket,
            created.fore.slots.min(slots),
        ))
    }

    /// Puts the connection into a session, unless it is in one or the version has none.
    pub fn join_session(&mut self, cx: &Context) -> Result<()> {
        if cx.options.minor_version == 0 || self.connection.session.is_some() {
            return Ok(());
        }
        let (introduction, sequence) = self.register(|trunk| {
            trunk.connection.minor_version = cx.options.minor_version;
            trunk.introduce(cx)
        })?;
        let mut known = cx.sessions.lock().unwrap_or_else(PoisonError::into_inner);
        known.retain(|(_, session)| !session.is_lost());
        for (_, session) in known.iter().filter(|(other, _)| *other == introduction) {
            // Equal names prove nothing: it must know the session.
            let binding = Binding {
                session: session.id,
                direction: Direction::Fore,
                steps_up_to_rdma: false,
            };
            match self.call_as_is(cx, &[Op::BindConnToSession(binding)], |reply| {
                reply.take::<Binding>(OpCode::BindConnToSession)
            }) {
                Err(error) if error.status() == Some(Status::BadSession) => {}
                bound => return bound.map(|_| self.connection.session = Some(session.clone())),
            }
        }
        let session = self.create_session(cx, (introduction.client, sequence), SLOTS)?;
        let surplus = known.len().saturating_sub(MAX_KNOWN_SESSIONS - 1);
        known.drain(..surplus);
        known.push((introduction, session.clone()));
        self.connection.session = Some(session);
        Ok(())
    }
}
