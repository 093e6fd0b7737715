//! The listeners, and the checks that RDMA can work at all.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};
use trunkline_rdma::verbs::{Device, Endpoint, EventChannel, Request};

use super::memory::LEAST_CORE_BYTES;
use crate::transport::RdmaError;
use crate::transport::lobby::Lobby;

const MAX_CONNECTIONS: usize = 4096;
pub(super) const BACKLOG: i32 = 1024;

pub(crate) struct Endpoints {
    addresses: Vec<SocketAddr>,
    /// On the first core's channel, until that core takes them.
    listeners: Mutex<Vec<Endpoint>>,
    /// One for each core.
    pub(super) channels: Vec<Arc<EventChannel>>,
    pub(super) lobby: Lobby<Request>,
}

impl Endpoints {
    pub fn bind(addresses: &[SocketAddr], cores: usize) -> Result<Arc<Self>, RdmaError> {
        if !Device::all().is_ok_and(|devices| !devices.is_empty()) {
            return Err(RdmaError::NoDevice);
        }
        check_locked_memory((cores * LEAST_CORE_BYTES) as u64)?;
        let channels: Vec<_> = (0..cores)
            .map(|_| EventChannel::new().map_err(|error| RdmaError::Listen(addresses[0], error)))
            .collect::<Result<_, _>>()?;
        let listen = |&address: &SocketAddr| {
            let listener = Endpoint::listen(&channels[0], address, BACKLOG);
            let listener = listener.map_err(|error| RdmaError::Listen(address, error))?;
            Ok((listener.local_address().unwrap_or(address), listener))
        };
        let (addresses, listeners): (_, Vec<_>) =
            addresses.iter().map(listen).collect::<Result<_, _>>()?;
        let lobby = Lobby::new(cores, MAX_CONNECTIONS);
        Ok(Arc::new(Self { addresses, listeners: listeners.into(), channels, lobby }))
    }

    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// Makes every core answer what it has started, and run out of tasks.
    pub fn stop(&self) {
        self.lobby.stop();
    }

    pub(super) fn take_listeners(&self) -> Vec<Endpoint> {
        std::mem::take(&mut self.listeners.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// Memory is registered when clients come, so a limit that is too low would show only then.
fn check_locked_memory(needed_bytes: u64) -> Result<(), RdmaError> {
    let is_exempt =
        capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    match getrlimit(Resource::Memlock).current {
        Some(limit_bytes) if !is_exempt && limit_bytes < needed_bytes => {
            Err(RdmaError::LockedMemory { needed_bytes, limit_bytes })
        }
        _ => Ok(()),
    }
}
