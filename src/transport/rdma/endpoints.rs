//! The listeners, and the checks that RDMA can work at all.

use std::net::SocketAddr;
use std::sync::Arc;

use crossbeam_queue::SegQueue;
use trunkline_rdma::verbs::{Endpoint, EventChannel, Request};

use super::check_devices;
use super::memory::LEAST_CORE_BYTES;
use crate::runtime::locked_memory_limit_bytes;
use crate::transport::RdmaError;
use crate::transport::lobby::Lobby;

const MAX_CONNECTIONS: usize = 4096;
pub(super) const BACKLOG: i32 = 1024;

/// What the first core is to do.
pub(super) enum Notice {
    Listen(Endpoint),
    Close(SocketAddr),
}

/// It stops listening when it is dropped. Its connections stay.
pub(crate) struct Listener {
    endpoints: Arc<Endpoints>,
    /// Until the first core gets it.
    endpoint: Option<Endpoint>,
    pub address: SocketAddr,
}

impl Listener {
    /// Has the first core look after it.
    pub fn open(&mut self) {
        if let Some(endpoint) = self.endpoint.take() {
            self.endpoints.notify(Notice::Listen(endpoint));
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.open();
        self.endpoints.notify(Notice::Close(self.address));
    }
}

pub(crate) struct Endpoints {
    pub(super) notices: SegQueue<Notice>,
    /// One for each core. The listeners are on the first.
    pub(super) channels: Vec<Arc<EventChannel>>,
    pub(super) lobby: Lobby<Request>,
}

impl Endpoints {
    /// `first` is for the message of an error.
    pub fn new(first: SocketAddr, cores: usize) -> Result<Arc<Self>, RdmaError> {
        check_devices().map_err(RdmaError::Unusable)?;
        check_locked_memory((cores * LEAST_CORE_BYTES) as u64)?;
        let channels = (0..cores)
            .map(|_| EventChannel::new().map_err(|error| RdmaError::Listen(first, error)))
            .collect::<Result<_, _>>()?;
        let lobby = Lobby::new(cores, MAX_CONNECTIONS);
        Ok(Arc::new(Self { notices: SegQueue::new(), channels, lobby }))
    }

    pub fn bind(self: &Arc<Self>, address: SocketAddr) -> Result<Listener, RdmaError> {
        let endpoint = Endpoint::listen(&self.channels[0], address, BACKLOG)
            .map_err(|error| RdmaError::Listen(address, error))?;
        let address = endpoint.local_address().unwrap_or(address);
        Ok(Listener { endpoints: self.clone(), endpoint: Some(endpoint), address })
    }

    fn notify(&self, notice: Notice) {
        self.notices.push(notice);
        self.lobby.wake_first_core();
    }

    pub fn connections(&self, core: usize) -> usize {
        self.lobby.connections(core)
    }

    /// Makes every core answer what it has started, and run out of tasks.
    pub fn stop(&self) {
        self.lobby.stop();
    }
}

/// Memory is registered when clients come, so a limit that is too low would show only then.
fn check_locked_memory(needed_bytes: u64) -> Result<(), RdmaError> {
    match locked_memory_limit_bytes() {
        Some(limit_bytes) if limit_bytes < needed_bytes => {
            Err(RdmaError::LockedMemory { needed_bytes, limit_bytes })
        }
        _ => Ok(()),
    }
}
