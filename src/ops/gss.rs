//! Calls under RPCSEC_GSS (RFC 2203 §5): contexts come and go, and a call's protection comes off and
//! its reply's goes on.

use either::Either;

use super::Nfs;
use super::context::Sender;
use crate::kerberos::accounts::{Names, User};
use crate::kerberos::{Failure, Kerberos, Session};
use crate::namespace::Security;
use crate::proto::{PROC_NULL, PROGRAM, VERSION};
use crate::rpc::gss::{
    self, GssCall, InitResult, MAX_SEQUENCE, Procedure, Service, VERIFIER_PLACE, WINDOW,
};
use crate::rpc::{AuthStatus, Call, Refusal, Reply};
use crate::runtime::Pace;
use crate::state::Millis;
use crate::transport::{Outgoing, Peer};
use crate::xdr::{Decoder, Malformed};

/// Active Directory's tickets have up to 64 KiB.
const MAX_TOKEN_BYTES: usize = 64 << 10;
/// Of an accepted reply with an empty verifier.
const HEADER_BYTES: usize = VERIFIER_PLACE.end + 4;

/// What Kerberos has proved of a call.
pub(super) struct Proof<'k> {
    pub user: &'k User,
    pub security: Security,
    pub names: &'k Names,
}

impl Proof<'_> {
    /// A multicast address that stands for the principal and the flavor.
    pub fn pseudonym(&self) -> std::net::IpAddr {
        let mut octets = self.user.principal;
        octets[..2].copy_from_slice(&[0xff, self.security as u8]);
        octets.into()
    }
}

pub(super) enum Fault {
    Refused(Refusal),
    /// The RFC has the call dropped in silence, and NFS then has its connection closed (RFC 7530
    /// §3.1.1).
    Dropped,
}

impl From<AuthStatus> for Fault {
    fn from(status: AuthStatus) -> Self {
        Self::Refused(Refusal::Auth(status))
    }
}

impl Nfs {
    pub(super) async fn answer_gss(
        &self,
        peer: &Peer,
        now: Millis,
        (xid, request): (u32, &[u8]),
        reply: &mut Outgoing,
    ) -> Result<(), Fault> {
        let kerberos = self.shared.kerberos.get().ok_or(AuthStatus::BadCredential)?;
        let call = GssCall::decode(request)?;
        if call.credential.procedure != Procedure::Data
            && call.target != [PROGRAM, VERSION, PROC_NULL]
        {
            return Err(AuthStatus::BadCredential.into());
        }
        if matches!(call.credential.procedure, Procedure::Init | Procedure::ContinueInit) {
            reply.head.put(&Reply { xid, outcome: Ok(()) });
            return self.begin_context(kerberos, peer, now, &call, reply).await;
        }
        let service =
            Service::from_wire(call.credential.service).ok_or(AuthStatus::BadCredential)?;
        let context =
            kerberos.find(call.credential.handle).ok_or(AuthStatus::GssCredentialProblem)?;
        let (mut claim, sequence) = (context.claim().await, call.credential.sequence);
        let (session, window) = &mut *claim;
        if !call.checksum.is_some_and(|checksum| session.verify(call.signed, checksum)) {
            return Err(AuthStatus::GssCredentialProblem.into());
        }
        if now > context.expires || sequence >= MAX_SEQUENCE {
            kerberos.destroy(&context.handle);
            return Err(AuthStatus::GssContextProblem.into());
        }
        window.admit(sequence).then_some(()).ok_or(Fault::Dropped)?;
        let checksum =
            session.sign(&sequence.to_be_bytes()).ok_or(AuthStatus::GssContextProblem)?;
        // Clients differ in whether they protect the nothing that follows a DESTROY.
        let is_last = call.credential.procedure == Procedure::Destroy;
        let arguments = open(session, if is_last { Service::None } else { service }, call.body);
        drop(claim);
        if is_last {
            kerberos.destroy(&context.handle);
        }
        let arguments = arguments.as_ref().and_then(|opened| match (&**opened, service) {
            (arguments, _) if is_last || service == Service::None => Some(arguments),
            (numbered, _) => numbered.strip_prefix(&sequence.to_be_bytes()),
        });

        let [program, version, procedure] = call.target;
        let inner = Call { xid, program, version, procedure, credential: context.user.credential };
        let security = match service {
            Service::None => Security::Krb5,
            Service::Integrity => Security::Krb5i,
            Service::Privacy => Security::Krb5p,
        };
        let proof = Proof { user: &context.user, security, names: &kerberos.names };
        let sender = Sender { credential: &inner.credential, proof: Some(&proof) };
        reply.may_end_in_pipe &= service == Service::None;
        let outcome = match arguments {
            Some(arguments) => {
                self.run(peer, now, (&inner, sender, request.len()), Decoder::new(arguments), reply)
                    .await
            }
            None => Err(Refusal::GarbageArguments),
        };
        if outcome.is_err() {
            reply.truncate(0);
            reply.head.put(&Reply { xid, outcome });
        } else if service != Service::None {
            seal(&mut context.claim().await.0, service, sequence, reply).ok_or(Fault::Dropped)?;
        }
        reply.replace(VERIFIER_PLACE, gss::verifier(&checksum).as_bytes());
        Ok(())
    }

    /// §5.2.
    async fn begin_context(
        &self,
        kerberos: &Kerberos,
        peer: &Peer,
        now: Millis,
        call: &GssCall<'_>,
        reply: &mut Outgoing,
    ) -> Result<(), Fault> {
        let token = Decoder::new(call.body).opaque(MAX_TOKEN_BYTES);
        let token = token.map_err(|Malformed| Fault::Refused(Refusal::GarbageArguments))?;
        let mut ledger = kerberos.ledger.claim().await;
        let accepted =
            self.core.offload(Pace::Long, || kerberos.accept(&mut ledger, token, now)).await;
        drop(ledger);
        match accepted {
            Ok((context, token)) => {
                let checksum =
                    context.claim().await.0.sign(&WINDOW.to_be_bytes()).ok_or(Fault::Dropped)?;
                reply.head.put(&InitResult {
                    handle: &context.handle,
                    major: 0,
                    minor: 0,
                    window: WINDOW,
                    token: &token,
                });
                reply.replace(VERIFIER_PLACE, gss::verifier(&checksum).as_bytes());
            }
            Err(Failure(major, minor, why)) => {
                self.note_refusal(
                    peer.address.ip(),
                    format_args!(" a Kerberos context: {}", why.escape_debug()),
                    now,
                );
                reply.head.put(&InitResult { handle: &[], major, minor, window: 0, token: &[] });
            }
        }
        Ok(())
    }
}

/// §5.3.2. What was protected starts with the sequence number.
fn open<'a>(
    session: &mut Session,
    service: Service,
    body: &'a [u8],
) -> Option<impl std::ops::Deref<Target = [u8]> + use<'a>> {
    let mut input = Decoder::new(body);
    match service {
        Service::None => Some(Either::Left(body)),
        Service::Integrity => {
            let (data, checksum) = (input.get().ok()?, input.get().ok()?);
            session.verify(data, checksum).then_some(Either::Left(data))
        }
        Service::Privacy => session.decrypt(input.get().ok()?).map(Either::Right),
    }
}

/// §5.3.3.2. No payload is left for RDMA to place apart (RFC 8166 §8.2.2.3).
fn seal(
    session: &mut Session,
    service: Service,
    sequence: u32,
    reply: &mut Outgoing,
) -> Option<()> {
    let mut whole = reply.to_vec();
    let data = &mut whole[HEADER_BYTES - 4..];
    data[..4].copy_from_slice(&sequence.to_be_bytes());
    reply.truncate(HEADER_BYTES);
    if service == Service::Privacy {
        reply.head.opaque(&session.encrypt(data)?);
    } else {
        reply.head.opaque(data);
        reply.head.opaque(&session.sign(data)?);
    }
    Some(())
}
