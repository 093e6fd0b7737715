//! The exports' rules, applied to the operations on clients and sessions, which name no export.
//!
//! - A peer whose address or port no export takes may send none of them.
//! - A peer may replace or manage a client only if every export that serves the client serves the
//!   peer too, or if it comes from where the client does.
//! - A peer whose flavor no export takes gets only that second way. It can make a client of its own,
//!   because Linux chooses the flavor for its lease without regard to the mount's.
//!
//! A peer that some export serves may use a clientid or a session that it knows, since Linux
//! follows a move from another port than it keeps its lease from.

use super::context::Compound;
use crate::namespace::{Admission, Export};
use crate::proto::{ClientId, NetAddress, Op, SessionId, Status, Verifier};
use crate::rpc::Flavor;
use crate::state::{ClientProfile, Principal};
use crate::xdr::Bounded;

/// Why the peer is refused, as it follows the peer's address in the log.
type Verdict = Result<(), &'static str>;

const WRONG_NETWORK: &str = ": it is in none of the allowed networks";
const WRONG_PORT: &str = ": its source port is not below 1024, as privileged_ports demands";
const WRONG_FLAVOR: &str = ": no export takes its security flavor";
const OTHERS_CLIENT: &str = " another peer's client id: the exports do not serve its address, source port and flavor \
     wherever they serve that client's";

fn flavor_of(principal: Principal) -> Flavor {
    match principal {
        Principal::Anonymous => Flavor::None,
        Principal::Uid(_) => Flavor::Sys,
        Principal::Kerberos(_) => Flavor::Gss,
    }
}

fn serves_client(export: &Export, client: &ClientProfile) -> bool {
    let (flavor, port) = (flavor_of(client.principal), client.origin.has_privileged_port);
    let is_served = |&address| export.admission(address, flavor, port) == Admission::Served;
    client.origin.addresses.iter().any(is_served)
}

impl Compound<'_> {
    /// Comes before every operation but PUTFH, GETATTR and SEQUENCE. The statuses are from those
    /// that RFC 7530 §13.2 and RFC 5661 §15.2 allow each.
    #[inline]
    pub fn check_admission(&mut self, op: &Op<'_>) -> Result<(), Status> {
        let is_4_0 = self.minor_version == 0;
        // On an export, the filehandle has been through that export's rules.
        let is_on_pseudo = || is_4_0 && self.current.as_ref().is_some_and(|node| node.is_pseudo());
        let (verdict, status) = match op {
            Op::SetClientId(args) => {
                (self.may_register(args.name.0, Some(args.verifier)), Status::ClidInUse)
            }
            Op::ExchangeId(args) => {
                (self.may_register(args.name.0, Some(args.verifier)), Status::ClidInUse)
            }
            Op::SetClientIdConfirm(ticket) => (self.may_confirm(ticket.client), Status::ClidInUse),
            Op::CreateSession(args) => {
                let verdict = self.may_manage(self.profile(args.client));
                (verdict.and_then(|()| self.may_confirm(args.client)), Status::WrongCred)
            }
            Op::DestroyClientId(id) => (self.may_manage(self.profile(*id)), Status::WrongCred),
            Op::DestroySession(id) => {
                (self.may_manage(self.table().profile_by_session(id, self.now)), Status::WrongCred)
            }
            Op::BindConnToSession(args) => {
                let client = self.table().profile_by_session(&args.session, self.now);
                (self.may_manage(client), Status::BadSession)
            }
            Op::DelegPurge(id) if is_4_0 => {
                (self.may_manage(self.profile(*id)), Status::StaleClientId)
            }
            Op::Renew(id) => (self.may_use(|| self.profile(*id)), Status::Access),
            Op::ReleaseLockOwner(owner) => {
                (self.may_use(|| self.profile(owner.client)), Status::StaleClientId)
            }
            Op::Open(args) if is_on_pseudo() => {
                (self.may_use(|| self.profile(args.owner.client)), Status::Access)
            }
            Op::Close(_)
            | Op::DelegReturn(_)
            | Op::Lock(_)
            | Op::OpenConfirm(_)
            | Op::OpenDowngrade(_)
            | Op::Unlock(_)
                if is_on_pseudo() =>
            {
                (self.check_served(), Status::BadStateId)
            }
            _ => return Ok(()),
        };
        verdict.map_err(|reason| {
            self.note_refusal(reason);
            if let Op::SetClientId(_) = op {
                // Where the name's holder takes callbacks is not for this peer to know.
                self.put(&NetAddress { netid: Bounded(b""), address: Bounded(b"") });
            }
            status
        })
    }

    /// The same for SEQUENCE. A connection may be older than the rules, and its client's locks are
    /// not to outlast them.
    #[inline]
    pub fn check_session_admission(&self, session: &SessionId) -> Result<(), Status> {
        let table = self.table();
        let status = match self.admission() {
            Admission::Served => return Ok(()),
            // It needs the session to learn the right flavor (RFC 5661 §2.6.3).
            Admission::WrongFlavor if table.is_bound_to(session, self.peer.connection) => {
                return Ok(());
            }
            Admission::WrongFlavor => Status::ConnNotBoundToSession,
            Admission::WrongPort | Admission::WrongNetwork => Status::Access,
        };
        self.may_use(|| table.profile_by_session(session, self.now)).map_err(|reason| {
            self.note_refusal(reason);
            status
        })
    }

    /// The exports on which the recovery record under a client's name can be taken for its own.
    pub fn exports_of(&self, id: ClientId) -> impl Iterator<Item = &Export> {
        let client = self.profile(id);
        let is_own = |export: &Export, client: &ClientProfile| {
            flavor_of(client.principal) == Flavor::Gss || serves_client(export, client)
        };
        let exports = self.namespace().exports().iter();
        exports.filter(move |export| client.as_ref().is_some_and(|it| is_own(export, it)))
    }

    /// Ahead of SETCLIENTID and EXCHANGE_ID. A peer with fewer rights may have come first, as after
    /// a restart, and must not keep the name from a client by giving another user id.
    pub fn take_name_from_lesser_holder(&self, name: &[u8]) {
        let Some(holder) = self.table().profile_by_name(name, self.now) else { return };
        let principal = self.actor().principal;
        let serves_peer_alone = |export: &Export| {
            self.admission_to(export) == Admission::Served && !serves_client(export, &holder)
        };
        if holder.principal != principal
            && flavor_of(holder.principal) != Flavor::Gss
            // Under AUTH_SYS the peer could as well have given the holder's user id.
            && (!holder.has_state || flavor_of(principal) == Flavor::Sys)
            && self.is_served_wherever(&holder)
            && self.namespace().exports().iter().any(serves_peer_alone)
        {
            self.table().end_client(holder.id, self.now);
        }
    }

    /// After a SETCLIENTID or an EXCHANGE_ID that has given out `client`.
    pub fn note_origin(&self, client: ClientId) {
        let peer = self.visitor();
        self.table().change_origin(client, |it| it.add(peer.address, peer.has_privileged_port));
    }

    fn profile(&self, id: ClientId) -> Option<ClientProfile> {
        self.table().profile_by_id(id, self.now)
    }

    #[inline]
    fn admission(&self) -> Admission {
        self.namespace().admissions.of(&self.visitor())
    }

    fn admission_to(&self, export: &Export) -> Admission {
        let peer = self.visitor();
        export.admission(peer.address, peer.security.flavor(), peer.has_privileged_port)
    }

    fn check_served(&self) -> Verdict {
        match self.admission() {
            Admission::WrongNetwork => Err(WRONG_NETWORK),
            Admission::WrongPort => Err(WRONG_PORT),
            Admission::WrongFlavor => Err(WRONG_FLAVOR),
            Admission::Served => Ok(()),
        }
    }

    /// No client keeps its lease under AUTH_NONE for a mount of another flavor.
    fn may_have_lease(&self) -> Verdict {
        let is_anonymous = self.actor().principal == Principal::Anonymous;
        match self.admission() {
            Admission::WrongFlavor if !is_anonymous => Ok(()),
            _ => self.check_served(),
        }
    }

    fn is_served_wherever(&self, client: &ClientProfile) -> bool {
        let mut its_exports =
            self.namespace().exports().iter().filter(|export| serves_client(export, client));
        self.admission() == Admission::Served
            && its_exports.all(|export| self.admission_to(export) == Admission::Served)
    }

    /// Whether the rules could not tell the peer from the client. One that has the client's
    /// `verifier` may be at any address, since that is how a client shows a further one.
    fn has_origin_of(&self, client: &ClientProfile, verifier: Option<Verifier>) -> bool {
        let (peer, principal, origin) = (self.visitor(), self.actor().principal, &client.origin);
        let is_known =
            origin.addresses.contains(&peer.address) || verifier == Some(client.verifier);
        match flavor_of(principal) {
            flavor if flavor != flavor_of(client.principal) => false,
            Flavor::Gss => is_known || principal == client.principal,
            _ => is_known && (peer.has_privileged_port || !origin.has_privileged_port),
        }
    }

    /// Here and below, a client that does not exist is left to the operation.
    fn may_use(&self, client: impl FnOnce() -> Option<ClientProfile>) -> Verdict {
        match self.admission() {
            Admission::WrongFlavor if client().is_none_or(|it| self.has_origin_of(&it, None)) => {
                Ok(())
            }
            _ => self.check_served(),
        }
    }

    fn may_manage(&self, client: Option<ClientProfile>) -> Verdict {
        self.may_have_lease()?;
        client.map_or(Ok(()), |client| self.may_act_for(&client, None))
    }

    fn may_act_for(&self, client: &ClientProfile, verifier: Option<Verifier>) -> Verdict {
        let may = self.has_origin_of(client, verifier) || self.is_served_wherever(client);
        may.then_some(()).ok_or(OTHERS_CLIENT)
    }

    /// As between principals (RFC 7931 §8.4.5.1), a name is free once its holder has nothing to lose.
    fn may_register(&self, name: &[u8], verifier: Option<Verifier>) -> Verdict {
        self.may_have_lease()?;
        let is_protected = |holder: &ClientProfile| {
            holder.is_fresh
                && (holder.has_state || holder.has_session || self.admission() != Admission::Served)
        };
        let holder = self.table().profile_by_name(name, self.now).filter(is_protected);
        holder.map_or(Ok(()), |holder| self.may_act_for(&holder, verifier))
    }

    /// The name's holder may have got state since the peer registered.
    fn may_confirm(&self, id: ClientId) -> Verdict {
        self.may_have_lease()?;
        let Some(client) = self.profile(id) else { return Ok(()) };
        if client.is_confirmed {
            return self.may_register(&client.name, None);
        }
        self.may_act_for(&client, None)?;
        self.may_register(&client.name, Some(client.verifier))
    }
}
