//! Telling which addresses are one server (RFC 7931 §5.8). From NFSv4.1 on, those that share a
//! session are.

use std::net::IpAddr;

use super::connection::random;
use super::error::{Cause, Result};
use super::options::Context;
use super::reply::Reply;
use super::tcp::SourcePort;
use super::trunk::Trunk;
use crate::proto::{
    ClientId, ClientTicket, NetAddress, Op, OpCode, SetClientIdArgs, Status, Verifier,
    sequence_flag,
};
use crate::xdr::Bounded;

pub(super) const MAX_TRUNKS: usize = 16;
/// The first of the program numbers that RFC 5531 §8.3 sets aside for transient use.
const CALLBACK_PROGRAM: u32 = 0x4000_0000;

/// One server, and the client's lease there.
pub(super) struct Server {
    pub client: ClientId,
    /// One for each address. Each has carried a SETCLIENTID_CONFIRM, so the server's
    /// duplicate-request cache knows whose it is.
    pub trunks: Vec<Trunk>,
    /// Of the ticket that it was met with.
    confirm: Verifier,
    turn: usize,
}

impl Server {
    pub fn new(ClientTicket { client, confirm }: ClientTicket) -> Self {
        Self { client, confirm, trunks: Vec::new(), turn: 0 }
    }

    /// The trunk whose turn it is.
    pub fn pick(&mut self, avoid: &[IpAddr]) -> Option<usize> {
        let count = self.trunks.len();
        let mut order = (1..=count).map(|step| (self.turn + step) % count);
        self.turn = order.find(|&index| !avoid.contains(&self.trunks[index].ip()))?;
        Some(self.turn)
    }

    /// Whether `other`, which has given `ticket` and confirmed it, leads to this server. Equal
    /// clientids prove nothing: it must accept a verifier that was issued on a known trunk.
    pub fn is_behind(
        &mut self,
        cx: &Context,
        other: &mut Trunk,
        ticket: ClientTicket,
    ) -> Result<bool> {
        if ticket.client != self.client {
            return Ok(false);
        } else if other.connection.session.is_some() {
            return Ok(ticket.confirm == self.confirm);
        }
        while let Some(known) = self.trunks.first_mut() {
            let fresh = match known.set_client_id(cx) {
                // With the verifier that it gave itself, `other` would see a retransmission.
                Ok(fresh) if fresh.client == ticket.client && fresh != ticket => fresh,
                Err(error) if error.is_path_down() => {
                    self.trunks.remove(0);
                    continue;
                }
                _ => break,
            };
            return match other.confirm(cx, fresh) {
                Err(error) if error.status().is_some() => Ok(false),
                confirmed => confirmed.map(|()| true),
            };
        }
        Ok(false)
    }

    /// As [`Self::is_behind`], but another server with another clientid is left unconfirmed.
    pub fn recognises(&mut self, cx: &Context, other: &mut Trunk) -> Result<bool> {
        let ticket = other.set_client_id(cx)?;
        if ticket.client == self.client {
            other.confirm(cx, ticket)?;
        }
        self.is_behind(cx, other, ticket)
    }

    /// Takes a confirmed trunk into use.
    pub fn add(&mut self, mut trunk: Trunk) -> Result<()> {
        // This shows the server that the client can do without its other addresses. If the lease
        // is in trouble, the next call finds out.
        let renewal = trunk.connection.session.is_none().then_some(Op::Renew(self.client));
        trunk.connection.compound(renewal.as_slice())?;
        let is_privileged = |trunk: &Trunk| trunk.endpoint.source == SourcePort::Privileged;
        match self.trunks.iter().position(|known| known.ip() == trunk.ip()) {
            // Another of the server's exports needs that port.
            Some(at) if is_privileged(&self.trunks[at]) && !is_privileged(&trunk) => {}
            Some(at) => self.trunks[at] = trunk,
            None => {
                self.trunks.truncate(MAX_TRUNKS - 1);
                self.trunks.push(trunk);
            }
        }
        Ok(())
    }
}

impl Trunk {
    /// RFC 7530 §9.1.1.
    pub fn set_client_id(&mut self, cx: &Context) -> Result<ClientTicket> {
        self.join_session(cx)?;
        if let Some(session) = &self.connection.session {
            return Ok(session.ticket);
        }
        // Nothing can listen on port 0, so a server finds the callback path down.
        let (netid, address): (&[u8], &[u8]) =
            if self.ip().is_ipv4() { (b"tcp", b"0.0.0.0.0.0") } else { (b"tcp6", b"::.0.0") };
        let args = SetClientIdArgs {
            verifier: cx.verifier,
            name: Bounded(cx.name.as_bytes()),
            callback_program: CALLBACK_PROGRAM,
            callback_address: NetAddress { netid: Bounded(netid), address: Bounded(address) },
            // Each is then an update of the callback, for which a server must give a new verifier.
            callback_ident: random() as u32,
        };
        let ops = [Op::SetClientId(args)];
        self.register(|trunk| trunk.call(cx, &ops, |reply| reply.take(OpCode::SetClientId)))
    }

    pub fn confirm(&mut self, cx: &Context, ticket: ClientTicket) -> Result<()> {
        if self.connection.session.is_some() {
            return Ok(());
        }
        let ops = [Op::SetClientIdConfirm(ticket)];
        self.call(cx, &ops, |reply| reply.take(OpCode::SetClientIdConfirm))
    }
}

/// The lease is renewed even when the callback path is down (RFC 7530 §16.28.4), as it always is.
pub(super) fn renewed(reply: &mut Reply<'_>) -> Result<()> {
    if let Some(flags) = reply.session_flags {
        let status = if flags & sequence_flag::LEASE_MOVED == 0 {
            reply.header.status
        } else {
            Status::LeaseMoved
        };
        return (status == Status::Ok)
            .then_some(())
            .ok_or_else(|| Cause::Status(None, status).into());
    }
    match reply.take(OpCode::Renew) {
        Err(error) if error.status() == Some(Status::CbPathDown) => Ok(()),
        outcome => outcome,
    }
}
