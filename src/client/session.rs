//! A client's standing with a server: its connection, its id and its lease.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::connection::{Connection, random};
use super::error::{Cause, Error, Result};
use super::owner::{Owner, OwnerId, Seqid};
use super::reply::Reply;
use super::target::Target;
use super::tcp::SourcePort;
use super::transport::TransportKind;
use super::types::Handle;
use crate::proto::{
    Attr, AttrValues, Bitmap, ClientId, ClientTicket, NetAddress, Op, OpCode, SetClientIdArgs,
    Status,
};
use crate::rpc::{AuthSys, Credential, Refusal};
use crate::xdr::Bounded;

const MAX_IO_BYTES: u64 = 1 << 20;
/// For a server that does not state its limits.
const MODEST_IO_BYTES: u64 = 32 << 10;
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// The first of the program numbers that RFC 5531 §8.3 sets aside for transient use.
const CALLBACK_PROGRAM: u32 = 0x4000_0000;

/// How to connect. Start from the default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The AUTH_SYS user. Default: the process's.
    pub uid: u32,
    /// The primary group. Default: the process's.
    pub gid: u32,
    /// The supplementary groups, of which the first 16 are sent. Default: the process's.
    pub groups: Vec<u32>,
    /// The longest wait for a connection or a reply. Default: 30 seconds.
    pub timeout: Duration,
    /// How long to repeat a call that gets DELAY or GRACE. Default: 120 seconds.
    pub retry_for: Duration,
    /// What carries the calls. Default: TCP.
    pub transport: TransportKind,
}

impl Default for Options {
    fn default() -> Self {
        let groups = rustix::process::getgroups().unwrap_or_default();
        Self {
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            groups: groups.into_iter().map(|group| group.as_raw()).collect(),
            timeout: Duration::from_secs(30),
            retry_for: Duration::from_secs(120),
            transport: TransportKind::Tcp,
        }
    }
}

/// One NFSv4.0 client, on one connection.
///
/// It caches nothing, follows no referral and runs no thread: while it holds a file open, call
/// [`Client::renew`] at least once a [lease](Client::lease). After the connection is lost or a
/// call has timed out, try [`Client::reconnect`]. After the server has restarted, connect anew.
pub struct Client {
    pub(super) link: Link,
    pub(super) id: ClientId,
    root: Handle,
    lease: Duration,
    pub(super) max_read_bytes: usize,
    pub(super) max_write_bytes: usize,
    owners_made: u64,
    /// Open-owners whose file has been closed. Using one again saves an OPEN_CONFIRM.
    pub(super) idle_owners: Vec<Owner>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Client");
        fields.field("server", &self.link.server).field("id", &self.id).finish_non_exhaustive()
    }
}

impl Client {
    /// Connects, finds the target's directory and registers as a new client. If the server turns
    /// an ordinary TCP source port away, tries one below 1024.
    pub fn connect(target: &Target, options: &Options) -> Result<Self> {
        Self::connect_unless(target, options, Arc::default())
    }

    /// Calls are not repeated once `stop` is set.
    pub(super) fn connect_unless(
        target: &Target,
        options: &Options,
        stop: Arc<AtomicBool>,
    ) -> Result<Self> {
        if options.timeout.is_zero() {
            return Err(Cause::Usage("the timeout is zero; give a longer one".into()).into());
        }
        let ids = AuthSys::new(options.uid, options.gid, options.groups.iter().copied());
        let Options { transport, timeout, retry_for, .. } = *options;
        let mut link = Link::to(target, transport, Credential::Sys(ids), timeout, retry_for, stop)?;
        let root = link.walk_from_any_port(target)?;

        let wanted = Bitmap::of(&[Attr::LeaseTime, Attr::MaxRead, Attr::MaxWrite]);
        let (lease_seconds, max_read, max_write) =
            link.call(&[root.put(), Op::GetAttr(wanted)], |reply| {
                let values = AttrValues::parse(reply.skip(OpCode::PutFh)?.take(OpCode::GetAttr)?)?;
                let lease = values.lease_time.ok_or(Cause::Protocol("no lease time"))?;
                Ok((lease, values.max_read, values.max_write))
            })?;
        let io_bytes = |limit: Option<u64>| {
            limit.filter(|bytes| *bytes != 0).unwrap_or(MODEST_IO_BYTES).min(MAX_IO_BYTES) as usize
        };
        Ok(Self {
            id: link.register()?,
            link,
            root,
            lease: Duration::from_secs(lease_seconds.max(1).into()),
            max_read_bytes: io_bytes(max_read),
            max_write_bytes: io_bytes(max_write),
            owners_made: 0,
            idle_owners: Vec::new(),
        })
    }

    /// Changes to a new connection, and keeps the client's id, handles, open files and locks.
    /// `target` is the same directory of the same server, at any of its addresses.
    ///
    /// On failure the old connection stays in use. It fails if that one left an open, close, lock
    /// or unlock unanswered, since the client then does not know what it holds.
    pub fn reconnect(&mut self, target: &Target, transport: TransportKind) -> Result<()> {
        let Link { connection: old, retry_for, stop, .. } = &self.link;
        if old.has_seqid_in_doubt() {
            let fault = "an open, close, lock or unlock got no answer; connect as a new client";
            return Err(Cause::Usage(fault.into()).into());
        }
        let mut link =
            Link::to(target, transport, old.credential, old.timeout, *retry_for, stop.clone())?;
        link.client = Some(self.id);
        if link.walk_from_any_port(target)? != self.root {
            let fault = "this is not the client's directory; name the same one of the same server";
            return Err(Error::from(Cause::Usage(fault.into())).about(target.to_string()));
        }
        link.call(&[Op::Renew(self.id)], renewed).map_err(|error| match error.status() {
            Some(Status::StaleClientId) => error.note(format!("Or {target} is another server")),
            _ => error,
        })?;
        self.link = link;
        Ok(())
    }

    /// What the target's path names.
    pub fn root(&self) -> Handle {
        self.root.clone()
    }

    /// How long the server keeps the opens and locks of a silent client.
    pub fn lease(&self) -> Duration {
        self.lease
    }

    /// Starts the lease afresh.
    pub fn renew(&mut self) -> Result<()> {
        self.link.call(&[Op::Renew(self.id)], renewed)
    }

    pub(super) fn new_owner(&mut self) -> Owner {
        self.owners_made += 1;
        let id = OwnerId { client: self.id, name: self.owners_made.to_be_bytes() };
        Owner { id, seqid: Seqid::FIRST }
    }
}

/// The lease is renewed even when the callback path is down (RFC 7530 §16.28.4), as it always is.
fn renewed(reply: &mut Reply<'_>) -> Result<()> {
    match reply.take(OpCode::Renew) {
        Err(error) if error.status() == Some(Status::CbPathDown) => Ok(()),
        outcome => outcome,
    }
}

/// A connection that repeats calls while the server asks for patience.
pub(super) struct Link {
    connection: Connection,
    transport: TransportKind,
    server: SocketAddr,
    source: SourcePort,
    retry_for: Duration,
    pub stop: Arc<AtomicBool>,
    /// Whose lease to keep during a long wait.
    client: Option<ClientId>,
}

impl Link {
    /// Connects to the first of the target's addresses that answers.
    fn to(
        target: &Target,
        transport: TransportKind,
        credential: Credential,
        timeout: Duration,
        retry_for: Duration,
        stop: Arc<AtomicBool>,
    ) -> Result<Self> {
        let (source, client) = (SourcePort::Any, None);
        let mut failure = Cause::Usage("the host has no address; check its name".into()).into();
        for server in target.resolve(transport)? {
            match Connection::connect_over(transport, server, source, credential, timeout) {
                Ok(connection) => {
                    return Ok(Self {
                        connection,
                        transport,
                        server,
                        source,
                        retry_for,
                        stop,
                        client,
                    });
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Another connection like this one.
    pub fn dial(&self) -> Result<Connection> {
        let Connection { credential, timeout, .. } = self.connection;
        Connection::connect_over(self.transport, self.server, self.source, credential, timeout)
    }

    /// Sends `ops`, and hands the reply to `read`.
    pub fn call<T>(
        &mut self,
        ops: &[Op<'_>],
        read: impl Fn(&mut Reply<'_>) -> Result<T>,
    ) -> Result<T> {
        self.retry(|connection| read(&mut connection.compound(ops)?))
    }

    /// Repeats `attempt` while it fails with DELAY or GRACE, within the bound.
    pub fn retry<T>(&mut self, mut attempt: impl FnMut(&mut Connection) -> Result<T>) -> Result<T> {
        let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            match attempt(&mut self.connection) {
                Err(error)
                    if matches!(error.status(), Some(Status::Delay | Status::Grace))
                        && started.elapsed() < self.retry_for
                        && !self.stop.load(Ordering::Relaxed) => {}
                outcome => return outcome,
            }
            std::thread::sleep(pause);
            pause = (pause * 2).min(LONGEST_PAUSE);
            if let (Some(client), LONGEST_PAUSE) = (self.client, pause) {
                // A lease that is lost shows in the next attempt.
                self.connection.compound(&[Op::Renew(client)])?;
            }
        }
    }

    fn walk_from_any_port(&mut self, target: &Target) -> Result<Handle> {
        let refusal = match self.walk(target) {
            Err(error) if self.transport == TransportKind::Tcp && may_mean_wrong_port(&error) => {
                error
            }
            outcome => return outcome,
        };
        self.source = SourcePort::Privileged;
        self.connection = match self.dial() {
            Ok(connection) => connection,
            Err(error) if matches!(error.cause(), Cause::PrivilegedPort(_)) => {
                return Err(refusal.note(
                    "If the export demands a source port below 1024, run as root or lift the demand",
                ));
            }
            Err(_) => return Err(refusal),
        };
        self.walk(target)
    }

    /// A call for each name, since servers limit the length of a COMPOUND.
    fn walk(&mut self, target: &Target) -> Result<Handle> {
        let root = self.call(&[Op::PutRootFh, Op::GetFh], |reply| {
            reply.skip(OpCode::PutRootFh)?.take(OpCode::GetFh).map(Handle::from_wire)
        })?;
        target.components().try_fold(root, |dir, name| self.lookup(&dir, name.as_bytes()))
    }

    pub fn lookup(&mut self, dir: &Handle, name: &[u8]) -> Result<Handle> {
        let found = self.call(&[dir.put(), Op::Lookup(name), Op::GetFh], |reply| {
            reply.skip(OpCode::PutFh)?.skip(OpCode::Lookup)?;
            reply.take(OpCode::GetFh).map(Handle::from_wire)
        });
        found.map_err(|error| error.about(name))
    }

    /// RFC 7530 §9.1.1. The name is never used again, so no other client's state is displaced.
    fn register(&mut self) -> Result<ClientId> {
        let name = format!("trunkline/{:016x}{:016x}", random(), random());
        // Nothing can listen on port 0, so a server finds the callback path down.
        let (netid, address): (&[u8], &[u8]) =
            if self.server.is_ipv4() { (b"tcp", b"0.0.0.0.0.0") } else { (b"tcp6", b"::.0.0") };
        let args = SetClientIdArgs {
            verifier: random().to_be_bytes(),
            name: Bounded(name.as_bytes()),
            callback_program: CALLBACK_PROGRAM,
            callback_address: NetAddress { netid: Bounded(netid), address: Bounded(address) },
            callback_ident: 0,
        };
        let ticket: ClientTicket =
            self.call(&[Op::SetClientId(args)], |reply| reply.take(OpCode::SetClientId))?;
        self.call(&[Op::SetClientIdConfirm(ticket)], |reply| {
            reply.take::<()>(OpCode::SetClientIdConfirm)
        })?;
        self.client = Some(ticket.client);
        Ok(ticket.client)
    }
}

/// Servers differ in how they turn an unprivileged port away, and some just hide the export.
fn may_mean_wrong_port(error: &Error) -> bool {
    matches!(
        error.cause(),
        Cause::Closed
            | Cause::Refused(Refusal::Auth(_))
            | Cause::Status(_, Status::Perm | Status::Access | Status::NoEnt | Status::WrongSec)
    )
}
