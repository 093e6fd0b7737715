//! How a client of NFSv4.1 gets its id, and gives it up (RFC 5661 §18.35 and §18.50).

use std::sync::Arc;

use super::callback::Callback;
use super::clients::{Client, Record};
use super::sync::atomic::Ordering::Acquire;
use super::{Actor, Table};
use crate::proto::{Bitmap, ClientId, Label, OpCode, Status, Verifier};
use crate::xdr::xdr_struct;

xdr_struct! {
    /// What EXCHANGE_ID has settled. It is part of the snapshot's format.
    struct Charter {
        minor_version: u32,
        /// It has said that it can follow a migration.
        follows_moves: bool,
        /// With state protection, the operations that only its machine may send.
        enforced: Option<Bitmap>,
    }
}

pub(crate) struct Exchanged {
    pub client: ClientId,
    /// For the next CREATE_SESSION.
    pub sequence: u32,
    pub is_confirmed: bool,
    pub charter: Charter,
}

impl Client {
    pub(super) fn enforces(&self, code: OpCode) -> bool {
        let enforced = self.sessions.as_ref().and_then(|sessions| sessions.charter.enforced);
        enforced.is_some_and(|enforced| enforced.intersects(Bitmap::of_operations(&[code])))
    }

    /// RFC 5661 §2.10.8.3.
    pub(super) fn check_protection(&self, actor: Actor, code: OpCode) -> Result<(), Status> {
        let is_machine = actor.is_signed && actor.principal == self.principal;
        if is_machine || !self.enforces(code) { Ok(()) } else { Err(Status::WrongCred) }
    }

    fn exchanged(&self) -> Option<Exchanged> {
        let sessions = self.sessions.as_ref()?;
        let sequence = sessions.creation.load(Acquire).wrapping_add(1);
        Some(Exchanged {
            client: self.id,
            sequence,
            is_confirmed: self.is_confirmed(),
            charter: sessions.charter,
        })
    }
}

impl Table {
    /// Cases 1 to 5 of §18.35.4.
    pub fn exchange_id(
        &self,
        actor: Actor,
        boot: (Label<'_>, Verifier),
        charter: Charter,
    ) -> Result<Exchanged, Status> {
        self.check_room_for_client(actor).map_err(|_| Status::Delay)?;
        let (fresh, confirm) = self.add_client(actor, boot, Some(charter), None);
        let outcome = self.names.update(&fresh.name, |registration| {
            let mut evicted = None;
            let held = registration.confirmed.as_ref().map(|held| held.client.clone());
            if let Some(held) = held.filter(|held| held.lease.ended_at().is_none()) {
                if self.is_in_use(&held, actor) {
                    return Err(Status::ClidInUse);
                } else if held.principal != actor.principal {
                    evicted = registration.confirmed.take();
                } else {
                    held.check_protection(actor, OpCode::ExchangeId)?;
                    if held.verifier == boot.1 && held.sessions.is_some() {
                        return Ok((held, None, None));
                    }
                }
            }
            let record = Record {
                client: fresh.clone(),
                confirm,
                callback: Arc::new(Callback::none(fresh.id)),
            };
            let replaced = registration.unconfirmed.replace(record);
            Ok((fresh.clone(), evicted, replaced.filter(|old| !old.client.is_confirmed())))
        });
        if !outcome.as_ref().is_ok_and(|(client, ..)| client.id == fresh.id) {
            self.free_client(&fresh, actor.now);
        }
        let (client, evicted, replaced) = outcome?;
        evicted.inspect(|old| old.client.lease.end(actor.now));
        replaced.inspect(|old| self.free_client(&old.client, actor.now));
        client.exchanged().ok_or(Status::ServerFault)
    }

    /// Cases 6 to 9. There is nothing that an update may change.
    pub fn update_id(
        &self,
        actor: Actor,
        (name, verifier): (Label<'_>, Verifier),
    ) -> Result<Exchanged, Status> {
        let held = self
            .names
            .read(name.0, |registration| Some(registration.confirmed.as_ref()?.client.clone()));
        let held =
            held.flatten().filter(|held| held.lease.ended_at().is_none()).ok_or(Status::NoEnt)?;
        let exchanged = held.exchanged().ok_or(Status::NoEnt)?;
        (held.verifier == verifier).then_some(()).ok_or(Status::NotSame)?;
        (held.principal == actor.principal).then_some(()).ok_or(Status::Perm)?;
        held.check_protection(actor, OpCode::ExchangeId).map(|()| exchanged)
    }

    /// One that EXCHANGE_ID has made, confirmed or not.
    pub(super) fn exchanged_client(&self, id: ClientId) -> Result<Arc<Client>, Status> {
        let client = self.clients.with(&id, |_, client| client.clone());
        client
            .filter(|it| it.sessions.is_some() && it.lease.ended_at().is_none())
            .ok_or(Status::StaleClientId)
    }

    pub fn has_sessions(&self, id: ClientId) -> bool {
        self.clients.with(&id, |_, client| client.sessions.is_some()) == Some(true)
    }

    pub fn destroy_client(&self, actor: Actor, id: ClientId) -> Result<(), Status> {
        let client = self.exchanged_client(id)?;
        client.check_protection(actor, OpCode::DestroyClientId)?;
        if client.has_state() || client.has_session() {
            return Err(Status::ClientIdBusy);
        }
        client.lease.end(actor.now);
        // Otherwise a sweep frees it, once its records are gone.
        if client.memberships.load(Acquire) == 0 {
            self.free_client(&client, actor.now);
        }
        Ok(())
    }
}
