//! The endpoints that a server listens on, and the change from one set to the next.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::Error;
use super::cores::Stations;
use crate::namespace::Host;
use crate::transport::{Transport, rdma, tcp};

/// How long a starting server waits for its ports. The kernel takes a killed server's rings down
/// after the process has been reaped, and until then they keep its listeners open.
const PORT_PATIENCE: Duration = Duration::from_secs(3);
const PORT_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(super) struct Endpoint {
    pub transport: Transport,
    pub address: SocketAddr,
    pub advertised: Option<Host>,
    /// The server goes on without it if its port is taken.
    pub is_optional: bool,
}

impl Endpoint {
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Self { transport, address, advertised: None, is_optional: false }
    }
}

enum Socket {
    Tcp(tcp::Listener),
    Rdma(rdma::Listener),
}

pub(super) struct Listening {
    pub endpoint: Endpoint,
    socket: Socket,
}

impl Listening {
    /// With the port that the system chose for port 0.
    pub fn address(&self) -> SocketAddr {
        match &self.socket {
            Socket::Tcp(listener) => listener.address,
            Socket::Rdma(listener) => listener.address,
        }
    }
}

enum Step {
    /// The one with this index.
    Keep(usize),
    Open(Socket),
}

/// Has the new listeners bound. Dropping it changes nothing.
pub(super) struct ListenerChange(Vec<(Endpoint, Step)>);

impl ListenerChange {
    pub fn prepare(
        current: &[Listening],
        wanted: &[Endpoint],
        stations: &Stations,
    ) -> Result<Self, Error> {
        let mut unmatched: Vec<_> = (0..current.len()).collect();
        let mut steps = Vec::new();
        let patience = if current.is_empty() { PORT_PATIENCE } else { Duration::ZERO };
        let deadline = Instant::now() + patience;
        for endpoint in wanted {
            let is_same = |&index: &usize| {
                let known = &current[index].endpoint;
                known.transport == endpoint.transport
                    && [known.address, current[index].address()].contains(&endpoint.address)
            };
            let kept =
                unmatched.iter().position(is_same).map(|at| Step::Keep(unmatched.remove(at)));
            match kept.map_or_else(|| bind_by(deadline, endpoint, stations).map(Step::Open), Ok) {
                Ok(step) => steps.push((endpoint.clone(), step)),
                Err(error) if endpoint.is_optional => tracing::warn!("{error}"),
                Err(_) if current.iter().any(|known| overlap(&known.endpoint, endpoint)) => {
                    return Err(wildcard_change());
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Self(steps))
    }

    /// The listeners afterwards. New ones take no connection before [`Self::open`].
    pub fn addresses(&self, current: &[Listening]) -> Vec<(Endpoint, SocketAddr)> {
        let address = |step: &Step| match step {
            Step::Keep(index) => current[*index].address(),
            Step::Open(Socket::Tcp(listener)) => listener.address,
            Step::Open(Socket::Rdma(listener)) => listener.address,
        };
        self.0.iter().map(|(endpoint, step)| (endpoint.clone(), address(step))).collect()
    }

    /// Those that are not kept stop listening. Their connections stay.
    pub fn open(self, current: Vec<Listening>, stations: &Stations) -> Vec<Listening> {
        let mut current: Vec<_> = current.into_iter().map(|known| Some(known.socket)).collect();
        let take = |(endpoint, step): (Endpoint, Step)| {
            let socket = match step {
                Step::Keep(index) => current[index].take()?,
                Step::Open(mut socket) => {
                    match &mut socket {
                        Socket::Tcp(listener) => stations.tcp.open(listener),
                        Socket::Rdma(listener) => listener.open(),
                    }
                    socket
                }
            };
            Some(Listening { endpoint, socket })
        };
        self.0.into_iter().filter_map(take).collect()
    }
}

pub(super) fn wildcard_change() -> Error {
    let setting = "a change between a wildcard address and a single one on the same port";
    Error::NeedsRestart { settings: vec![setting] }
}

/// Whether the two cannot be listened on at once.
pub(super) fn overlap(a: &Endpoint, b: &Endpoint) -> bool {
    let (one, other) = (a.address.ip(), b.address.ip());
    (a.transport, a.address.port(), one.is_ipv4())
        == (b.transport, b.address.port(), other.is_ipv4())
        && a.address.port() != 0
        && (one == other || one.is_unspecified() || other.is_unspecified())
}

fn bind_by(deadline: Instant, endpoint: &Endpoint, stations: &Stations) -> Result<Socket, Error> {
    loop {
        match bind(endpoint, stations) {
            Err(Error::Listen { source, .. } | Error::RdmaListen { source, .. })
                if source.kind() == ErrorKind::AddrInUse && Instant::now() < deadline =>
            {
                std::thread::sleep(PORT_PAUSE)
            }
            outcome => return outcome,
        }
    }
}

fn bind(endpoint: &Endpoint, stations: &Stations) -> Result<Socket, Error> {
    let address = endpoint.address;
    match endpoint.transport {
        Transport::Tcp => {
            tcp::bind(address).map(Socket::Tcp).map_err(|source| Error::Listen { address, source })
        }
        Transport::Rdma => {
            let bound = stations.start_rdma(address).and_then(|rdma| rdma.bind(address));
            bound.map(Socket::Rdma).map_err(Error::from_rdma)
        }
    }
}
