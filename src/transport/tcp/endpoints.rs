//! The listening sockets.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_queue::SegQueue;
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

pub(super) struct Door {
    socket: Socket,
    closed: AtomicBool,
}

/// It stops listening when it is dropped. Its connections stay.
pub(crate) struct Listener {
    door: Arc<Door>,
    pub address: SocketAddr,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.door.closed.store(true, Ordering::SeqCst);
        // This ends a waiting accept, and cannot fail on a listening socket.
        let _ = self.door.socket.shutdown(Shutdown::Both);
    }
}

pub(crate) fn bind(address: SocketAddr) -> io::Result<Listener> {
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
    let address = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok(Listener { door: Arc::new(Door { socket, closed: false.into() }), address })
}

pub(crate) struct Endpoints {
    /// For the first core to accept from.
    pub(super) new_listeners: SegQueue<Arc<Door>>,
    pub(super) lobby: Lobby<Socket>,
}

impl Endpoints {
    pub fn new(cores: usize) -> Arc<Self> {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let lobby = Lobby::new(cores, (descriptors / 2).min(MAX_CONNECTIONS as u64) as usize);
        Arc::new(Self { new_listeners: SegQueue::new(), lobby })
    }

    /// Starts to take its connections.
    pub fn open(&self, listener: &Listener) {
        self.new_listeners.push(listener.door.clone());
        self.lobby.wake_first_core();
    }

    pub fn connections(&self, core: usize) -> usize {
        self.lobby.connections(core)
    }

    /// Makes every core stop reading and answer what it has started. With the listeners dropped,
    /// they then run out of tasks.
    pub fn stop(&self) {
        self.lobby.stop();
    }

    pub(super) async fn accept(&self, core: &Core, door: &Door) {
        let warnings = Warnings::default();
        loop {
            match core.accept(door.socket.as_fd()).await {
                Ok(socket) => {
                    let socket = Socket::from(socket);
                    // A peer that has reset the connection already has no address.
                    if let Some(from) = socket.peer_addr().ok().and_then(|end| end.as_socket()) {
                        self.lobby.hand_over(socket, from.ip().to_canonical(), &warnings);
                    }
                }
                Err(_) if door.closed.load(Ordering::SeqCst) => return,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    warnings.cannot_take(error);
                    core.sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}
