//! How to connect, and what a client is to every server.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::connection::random;
use super::error::{Cause, Result};
use super::exchange::Introduction;
use super::slots::Session;
use crate::Transport;
use crate::parse::check_network;
use crate::proto::{ClientId, LAST_MINOR_VERSION, Op, Verifier};
use crate::rpc::{AuthSys, Credential};

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// How to connect. Start from the default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The minor version of NFSv4: 0, 1 or 2. Default: 0.
    pub minor_version: u32,
    /// The AUTH_SYS user. Default: the process's.
    pub uid: u32,
    /// The primary group. Default: the process's.
    pub gid: u32,
    /// The supplementary groups, of which the first 16 are sent. Default: the process's.
    pub groups: Vec<u32>,
    /// The longest wait for a reply, after which its path counts as dead. Default: 30 seconds.
    pub timeout: Duration,
    /// The longest wait for a new connection and its first reply. Default: 10 seconds.
    pub connect_timeout: Duration,
    /// How long to repeat a call that gets DELAY or GRACE. Default: 120 seconds.
    pub retry_for: Duration,
    /// The connection types to try, the best first. Default: RDMA if it is built in, then TCP.
    pub transports: Vec<Transport>,
    /// How long to wait for a better connection type once one works. Default: 1 second.
    pub prefer_for: Duration,
    /// The port for RDMA on every address. Default: the one that the target names, or else 20049.
    pub rdma_port: Option<u16>,
    /// Whether to spread calls over all of a server's addresses. Default: yes.
    pub trunks: bool,
    /// Whether to turn to a file system's other locations when its server is gone. Default: yes.
    pub replicas: bool,
    /// Where a server may send this client. Default, if empty: the /24 or /64 of the first address
    /// that answers, or all of loopback if it is there.
    pub trusted: Vec<IpNet>,
}

impl Default for Options {
    fn default() -> Self {
        let groups = rustix::process::getgroups().unwrap_or_default();
        let rdma = cfg!(feature = "rdma").then_some(Transport::Rdma);
        Self {
            minor_version: 0,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            groups: groups.into_iter().map(|group| group.as_raw()).collect(),
            timeout: Duration::from_secs(30),
            connect_timeout: Duration::from_secs(10),
            retry_for: Duration::from_secs(120),
            transports: rdma.into_iter().chain([Transport::Tcp]).collect(),
            prefer_for: Duration::from_secs(1),
            rdma_port: None,
            trunks: true,
            replicas: true,
            trusted: Vec::new(),
        }
    }
}

/// What is the same towards every server.
pub(super) struct Context {
    pub options: Options,
    pub credential: Credential,
    /// The uniform id string (RFC 7931 §5.6). No other client has it, so none's state is displaced.
    pub name: String,
    pub verifier: Verifier,
    pub sessions: Mutex<Vec<(Introduction, Arc<Session>)>>,
    /// Calls are not repeated once this is set.
    pub stop: Arc<AtomicBool>,
}

impl Context {
    /// What a COMPOUND needs to renew the lease. In a session, any does.
    pub fn renewal(&self, client: ClientId) -> Option<Op<'static>> {
        (self.options.minor_version == 0).then_some(Op::Renew(client))
    }

    pub fn new(options: &Options, stop: Arc<AtomicBool>) -> Result<Self> {
        for &network in &options.trusted {
            check_network(network).map_err(|fault| Cause::Usage(format!("{network} {fault}")))?;
        }
        let fault = if options.timeout.is_zero() || options.connect_timeout.is_zero() {
            "a timeout is zero; give a longer one"
        } else if options.transports.is_empty() {
            "no connection type is allowed; give TCP, RDMA or both"
        } else if options.minor_version > LAST_MINOR_VERSION {
            "there is no such minor version; give 0, 1 or 2"
        } else if options.rdma_port == Some(0) {
            "the RDMA port is 0; give a number from 1 to 65535"
        } else {
            let ids = AuthSys::new(options.uid, options.gid, options.groups.iter().copied());
            return Ok(Self {
                options: options.clone(),
                credential: Credential::Sys(ids),
                name: format!("trunkline/{:016x}{:016x}", random(), random()),
                verifier: random().to_be_bytes(),
                sessions: Mutex::default(),
                stop,
            });
        };
        Err(Cause::Usage(fault.into()).into())
    }
}

/// Ever longer pauses, for a bounded time.
pub(super) struct Patience {
    /// The first pause, so that the time lost on a dead path does not count.
    since: Option<Instant>,
    limit: Duration,
    pause: Duration,
}

impl Patience {
    pub fn new(limit: Duration) -> Self {
        Self { since: None, limit, pause: FIRST_PAUSE }
    }

    /// Pauses, unless it is time to give up.
    pub fn wait(&mut self, cx: &Context) -> bool {
        let since = self.since.get_or_insert_with(Instant::now);
        if since.elapsed() >= self.limit || cx.stop.load(Ordering::Relaxed) {
            return false;
        }
        std::thread::sleep(self.pause);
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        true
    }

    pub fn has_waited_long(&self) -> bool {
        self.pause == LONGEST_PAUSE
    }
}
