//! The listening sockets.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::runtime::Core;
use crate::transport::lobby::{Lobby, Warnings};

/// Lowered to half of the descriptor limit, where that is less.
const MAX_CONNECTIONS: usize = 16_384;
const BACKLOG: i32 = 4096;
/// The silence after which a peer is probed, so that a dead one frees its connection.
const KEEPALIVE: Duration = Duration::from_secs(120);
/// The pause after an accept fails for lack of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) fn bind(address: SocketAddr) -> io::Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        // So that `[::]` and `0.0.0.0` can be named side by side.
        socket.set_only_v6(true)?;
    }
    // Accepted sockets inherit these two.
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let bound = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok((socket, bound))
}

pub(crate) struct Endpoints {
    pub(super) listeners: Vec<Socket>,
    pub(super) lobby: Lobby<Socket>,
}

impl Endpoints {
    pub fn new(listeners: Vec<Socket>, cores: usize) -> Arc<Self> {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let lobby = Lobby::new(cores, (descriptors / 2).min(MAX_CONNECTIONS as u64) as usize);
        Arc::new(Self { listeners, lobby })
    }

    /// Makes every core stop reading, answer what it has started, and run out of tasks.
    pub fn stop(&self) {
        self.lobby.stop();
        for listener in &self.listeners {
            // This ends a waiting accept. It fails only if it was done before.
            let _ = listener.shutdown(Shutdown::Both);
        }
    }

    pub(super) async fn accept(&self, core: &Core, listener: &Socket) {
        let warnings = Warnings::default();
        loop {
            match core.accept(listener.as_fd()).await {
                _ if self.lobby.is_stopped() => return,
                Ok(socket) => self.lobby.hand_over(socket.into(), &warnings),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    warnings.cannot_take(error);
                    core.sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}
