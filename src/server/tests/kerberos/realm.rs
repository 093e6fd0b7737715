//! A realm for one test, and a client that speaks RPCSEC_GSS word by word.

use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::Command;

use libgssapi::context::{ClientCtx, CtxFlags, SecurityContext};
use libgssapi::credential::{Cred, CredUsage};
use libgssapi::name::Name;
use libgssapi::oid::{GSS_MECH_KRB5, GSS_NT_KRB5_PRINCIPAL};

use super::super::fixture::*;
use crate::rpc::gss::{InitResult, Procedure, Service};
use crate::xdr::{Decoder, Encoder};

const SCRIPT: &str = r#"source "$0" && start_realm "$1" "$2" 5 daemon bin stranger &&
    trap 'kill $kdc_pid' EXIT && "${@:3}""#;

/// The library takes its realm from the environment, so the test runs again in a process of its own.
/// `body` gets the server's keytab. The principals `daemon` and `bin` are users 1 and 2 on Debian.
pub fn in_realm(body: impl FnOnce(PathBuf)) {
    if let Some(home) = std::env::var_os("TRUNKLINE_TEST_REALM") {
        return body(PathBuf::from(home).join("server.keytab"));
    }
    if !std::path::Path::new("/usr/sbin/krb5kdc").exists() {
        return skip::cannot_run("it needs krb5-kdc and krb5-admin-server");
    }
    let home = tempfile::TempDir::new().unwrap();
    // While it is held, no other realm gets that port.
    let reserved = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = reserved.local_addr().unwrap().port();
    let output = Command::new("bash")
        .args(["-c", SCRIPT, concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lib/realm.sh")])
        .arg(home.path())
        .arg(port.to_string())
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap()])
        .env("TRUNKLINE_TEST_REALM", home.path())
        .env("KRB5_CLIENT_KTNAME", home.path().join("client.keytab"))
        .env("KRB5CCNAME", format!("DIR:{}", home.path().display()))
        .output()
        .unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
}

/// What came back for a call.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    Results(Answer),
    Empty,
    /// With this `accept_stat`.
    Failed(u32),
    /// With this `auth_stat`.
    Denied(u32),
    Closed,
}

pub struct Context {
    session: ClientCtx,
    pub handle: Vec<u8>,
    pub window: u32,
    pub service: Service,
    /// Whether [`Service::Privacy`] does what it says.
    pub encrypts: bool,
    /// The last one used.
    pub sequence: u32,
}

fn header(
    nfs_procedure: u32,
    procedure: Procedure,
    sequence: u32,
    service: Service,
    handle: &[u8],
) -> Encoder {
    let (mut out, mut credential) = (Encoder::default(), Encoder::default());
    credential.raw(&bytes_of(&[1, procedure as u32, sequence, service as u32]));
    credential.opaque(handle);
    out.raw(&message(&[0, 2, PROGRAM, VERSION, nfs_procedure, 6]));
    out.opaque(credential.as_bytes());
    out
}

/// The major status, and the rest, of the reply to an INIT with this token. Its verifier comes last.
pub fn offer(wire: &mut Wire, token: &[u8]) -> (u32, Vec<u8>, u32, Vec<u8>, Vec<u8>) {
    let mut call = header(PROC_NULL, Procedure::Init, 0, Service::None, &[]);
    call.raw(&[0; 8]);
    call.opaque(token);
    let reply = wire.exchange(call.as_bytes()).unwrap();
    let mut input =
        Decoder::new(reply.strip_prefix(&bytes_of(&[1, 0])[..]).expect("an accepted call"));
    let (_, checksum, status): (u32, &[u8], u32) =
        (input.get().unwrap(), input.get().unwrap(), input.get().unwrap());
    let result: InitResult<'_> = input.get().unwrap();
    assert_eq!(status, 0);
    (result.major, result.handle.into(), result.window, result.token.into(), checksum.into())
}

/// The client's half of a context, with its first token.
pub fn initiate(principal: &str, target: &str) -> (ClientCtx, Vec<u8>) {
    let name = |text: &str| Name::new(text.as_bytes(), Some(GSS_NT_KRB5_PRINCIPAL)).unwrap();
    let cred = Cred::acquire(Some(&name(principal)), None, CredUsage::Initiate, None).unwrap();
    let mut session =
        ClientCtx::new(Some(cred), name(target), CtxFlags::GSS_C_MUTUAL_FLAG, Some(GSS_MECH_KRB5));
    let token = session.step(None, None).unwrap().unwrap().to_vec();
    (session, token)
}

impl Context {
    pub fn new(wire: &mut Wire, principal: &str, service: Service) -> Self {
        let (mut session, token) = initiate(principal, "nfs/guest");
        let (major, handle, window, token, checksum) = offer(wire, &token);
        assert_eq!(major, 0);
        assert!(session.step(Some(&token), None).unwrap().is_none());
        session.verify_mic(&window.to_be_bytes(), &checksum).unwrap();
        Self { session, handle, window, service, encrypts: true, sequence: 0 }
    }

    fn sign(&mut self, nfs_procedure: u32, procedure: Procedure) -> Encoder {
        self.sequence += 1;
        let mut call = header(nfs_procedure, procedure, self.sequence, self.service, &self.handle);
        let checksum = self.session.get_mic(call.as_bytes()).unwrap();
        call.put(&6u32);
        call.opaque(&checksum);
        call
    }

    pub fn destruction(&mut self) -> Vec<u8> {
        self.sign(PROC_NULL, Procedure::Destroy).as_bytes().into()
    }

    pub fn encode(&mut self, ops: &[Op<'_>]) -> Vec<u8> {
        let mut call = self.sign(PROC_COMPOUND, Procedure::Data);
        let body = [
            &self.sequence.to_be_bytes(),
            &call_in(2 * ops[0].code().since(), ops)[CALL_HEADER_BYTES..],
        ]
        .concat();
        match self.service {
            Service::None => call.raw(&body[4..]),
            Service::Integrity => {
                call.opaque(&body);
                call.opaque(&self.session.get_mic(&body).unwrap());
            }
            Service::Privacy => call.opaque(&self.session.wrap(self.encrypts, &body).unwrap()),
        }
        call.as_bytes().into()
    }

    /// Checks the protection of the reply to the last call that was made.
    pub fn decode(&mut self, reply: Option<Vec<u8>>) -> Outcome {
        let Some(reply) = reply else { return Outcome::Closed };
        if let Some(status) = reply.strip_prefix(&bytes_of(&[1, 1, 1])[..]) {
            return Outcome::Denied(Decoder::new(status).get().unwrap());
        }
        let mut input = Decoder::new(reply.strip_prefix(&bytes_of(&[1, 0, 6])[..]).unwrap());
        let number = self.sequence.to_be_bytes();
        self.session.verify_mic(&number, input.get().unwrap()).unwrap();
        let numbered = match (input.get().unwrap(), self.service) {
            (0, Service::None) => [&number, input.rest()].concat(),
            (0, Service::Integrity) => {
                let data: &[u8] = input.get().unwrap();
                self.session.verify_mic(data, input.get().unwrap()).unwrap();
                data.into()
            }
            (0, Service::Privacy) => self.session.unwrap(input.get().unwrap()).unwrap().to_vec(),
            (status, _) => return Outcome::Failed(status),
        };
        match numbered.strip_prefix(&number).expect("the call's number") {
            [] => Outcome::Empty,
            results => Outcome::Results(results_of(&[&bytes_of(&SUCCESS), results].concat())),
        }
    }

    pub fn attempt(&mut self, wire: &mut Wire, ops: &[Op<'_>]) -> Outcome {
        let call = self.encode(ops);
        self.decode(wire.exchange(&call))
    }

    #[track_caller]
    pub fn call(&mut self, wire: &mut Wire, ops: &[Op<'_>]) -> Answer {
        match self.attempt(wire, ops) {
            Outcome::Results(answer) => answer,
            other => panic!("{other:?}"),
        }
    }
}
