//! Puts a server together, starts it, changes it and stops it.

mod acceptor;
pub mod admin;
mod builder;
mod config;
mod cores;
mod drain;
mod error;
mod estate;
mod export;
mod housekeeping;
mod inspection;
mod listeners;
mod metrics;
mod moves;
mod records;
mod reload;
pub mod report;
mod revoke;
mod served;
mod service;
mod state_dir;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Instant;

pub use builder::Builder;
pub use config::{Config, ConfigError};
pub use error::Error;
pub use export::Export;

use self::builder::Fixed;
use self::cores::Stations;
use self::estate::{Estate, Running};
use self::housekeeping::Housekeeping;
use self::moves::{Moves, PeerListener};
use self::state_dir::StateDir;
use crate::ops::Shared;
use crate::state::{Settings, Table};
use crate::transport::Transport;

const MAX_CLIENTS: usize = 65_536;
const MAX_DELEGATIONS: usize = 65_536;
const MAX_STATE_BYTES: usize = 2 << 30;

/// A running server. It stops when it is dropped, after the requests that it has started.
///
/// It has threads of its own, and leaves the program's allocator, signal handlers and `tracing`
/// subscriber alone.
///
/// ```
/// use trunkline::backend::Memory;
/// use trunkline::{Export, Server};
///
/// let server = Server::builder(Export::new(Memory::new()).at("/vol"))
///     .listen("127.0.0.1:0".parse()?)
///     .start()?;
/// assert_ne!(server.addresses()[0].port(), 0);
/// assert_eq!(server.status().exports[0].name, "/vol");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Server {
    shared: Arc<Shared>,
    stations: Arc<Stations>,
    fixed: Fixed,
    started: Instant,
    /// Held for each change, so that they come one at a time.
    running: Arc<Mutex<Running>>,
    peer_listener: Mutex<Option<PeerListener>>,
    cores: Vec<JoinHandle<()>>,
    /// Dropped when the cores have ended.
    housekeeping: Housekeeping,
    estate: Arc<Estate>,
}

impl Server {
    /// Begins a server with its first export.
    pub fn builder(export: Export) -> Builder {
        Builder::default().export(export)
    }

    fn start(builder: Builder) -> Result<Self, Error> {
        let builder = builder.checked()?;
        let fixed = builder.fixed.clone();
        let stations = Stations::new(cores::choose(&fixed.cores)?);
        let mut running = Running::default();
        let listeners = running.bind(&builder, &stations)?;
        let state_dir = fixed.state_dir.as_deref().map(StateDir::open).transpose()?;
        // Whatever is damaged is refused before anything is written.
        state_dir.as_ref().map(|dir| running.inspect(dir, &builder)).transpose()?;
        let cores = stations.cpus.len();
        let (issuer, server) = match &state_dir {
            Some(dir) => dir.next_boot()?,
            None => (state_dir::issuer_after(None)?, random()?),
        };
        let table = Table::new(Settings {
            issuer,
            server,
            secret: random()?,
            lease_millis: u64::from(fixed.lease_seconds) * 1000,
            shards: cores,
            max_clients: MAX_CLIENTS,
            max_bytes: MAX_STATE_BYTES,
            max_delegations: MAX_DELEGATIONS,
            call_back_anywhere: fixed.call_back_anywhere,
        });
        let shared = Shared::new(table, cores);
        fixed.server_scope.clone().map(|scope| shared.server_scope.get_or_init(|| scope));
        let (housekeeping, running) =
            (Housekeeping::start(&shared)?, Arc::new(Mutex::new(running)));
        let estate = Arc::new(Estate {
            shared: shared.clone(),
            stations: stations.clone(),
            running: running.clone(),
            books: housekeeping.books.clone(),
            moves: Moves::default(),
            lease_seconds: fixed.lease_seconds,
            served: Mutex::default(),
            state_dir,
        });
        let (started, peer_listener, cores) = (Instant::now(), Mutex::default(), Vec::new());
        let mut server = Self {
            shared,
            stations,
            fixed,
            started,
            running,
            peer_listener,
            cores,
            housekeeping,
            estate,
        };
        cores::start(&server.stations, &server.shared, &mut server.cores)?;
        server.apply(builder, listeners, &mut lock(&server.peer_listener))?;
        let estate = server.estate.clone();
        server.housekeeping.repeat("nfs-settler", move |stopping| estate.settle(stopping))?;
        Ok(server)
    }

    #[cfg(feature = "measure")]
    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    fn addresses_of(&self, transport: Transport) -> Vec<SocketAddr> {
        let running = lock(&self.running);
        let of_kind = running.listeners.iter().filter(|it| it.endpoint.transport == transport);
        of_kind.map(|listening| listening.address()).collect()
    }

    /// Where it listens for TCP, with the ports that the system chose for port 0.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.addresses_of(Transport::Tcp)
    }

    /// The same for RDMA.
    pub fn rdma_addresses(&self) -> Vec<SocketAddr> {
        self.addresses_of(Transport::Rdma)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A move that is arriving finds its connection closed, and is called off.
        lock(&self.peer_listener).take();
        let mut running = lock(&self.running);
        (running.listeners, running.metrics) = (Vec::new(), None);
        drop(running);
        self.stations.stop();
        self.shared.post.stop();
        for thread in self.cores.drain(..) {
            // A thread that panicked has said so already.
            let _ = thread.join();
        }
    }
}

/// What these locks guard is replaced whole, so it is sound after a panic too.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Bytes from the kernel's generator.
fn random<const N: usize>() -> Result<[u8; N], Error> {
    // Up to 256 bytes come whole.
    const { assert!(N <= 256) };
    let mut bytes = [0; N];
    rustix::io::retry_on_intr(|| {
        rustix::rand::getrandom(&mut bytes[..], rustix::rand::GetRandomFlags::empty())
    })
    .map_err(|errno| Error::System { action: "get random numbers", source: errno.into() })?;
    Ok(bytes)
}
