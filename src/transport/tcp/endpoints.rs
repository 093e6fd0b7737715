//! The listening sockets, and the hand-over of new connections to the cores.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use atomic_waker::AtomicWaker;
use crossbeam_queue::SegQueue;
use rustix::process::{Resource, getrlimit};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::runtime::Core;

/// Lowered to half of the descriptor limit, where that is less.
const MAX_CONNECTIONS: usize = 16_384;
const BACKLOG: i32 = 4096;
/// The silence after which a peer is probed, so that a dead one frees its connection.
const KEEPALIVE: Duration = Duration::from_secs(120);
/// The pause after an accept fails for lack of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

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

/// What one core shares with the core that accepts.
#[derive(Default)]
pub(super) struct Inbox {
    pub arrivals: SegQueue<Socket>,
    pub waker: AtomicWaker,
    /// Its connections, those in `arrivals` included.
    pub load: AtomicUsize,
}

pub(crate) struct Endpoints {
    pub(super) listeners: Vec<Socket>,
    pub(super) inboxes: Vec<Inbox>,
    max_connections: usize,
    stopped: AtomicBool,
}

impl Endpoints {
    pub fn new(listeners: Vec<Socket>, cores: usize) -> Arc<Self> {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Arc::new(Self {
            listeners,
            inboxes: (0..cores).map(|_| Inbox::default()).collect(),
            max_connections: (descriptors / 2).min(MAX_CONNECTIONS as u64) as usize,
            stopped: false.into(),
        })
    }

    /// Makes every core stop reading, answer what it has started, and run out of tasks.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        for listener in &self.listeners {
            // This ends a waiting accept. It fails only if it was done before.
            let _ = listener.shutdown(Shutdown::Both);
        }
        self.inboxes.iter().for_each(|inbox| inbox.waker.wake());
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::SeqCst)
    }

    pub(super) async fn accept(&self, core: &Core, listener: &Socket) {
        let mut quiet_until = Instant::now();
        let mut warn = |why: &dyn std::fmt::Display| {
            if Instant::now() >= quiet_until {
                tracing::warn!("cannot take a new connection: {why}");
                quiet_until = Instant::now() + WARNING_INTERVAL;
            }
        };
        loop {
            let accepted = core.accept(listener.as_fd()).await;
            if self.is_stopped() {
                return;
            }
            match accepted {
                Ok(socket) => {
                    if !self.hand_over(socket.into()) {
                        warn(&format_args!("{} are open, the limit", self.max_connections));
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    warn(&error);
                    core.sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// False if there is no room; the socket is closed then.
    fn hand_over(&self, socket: Socket) -> bool {
        let load = |inbox: &&Inbox| inbox.load.load(Ordering::Relaxed);
        if self.inboxes.iter().map(|inbox| load(&inbox)).sum::<usize>() >= self.max_connections {
            return false;
        }
        let inbox = self.inboxes.iter().min_by_key(load).expect("a server has a core");
        inbox.load.fetch_add(1, Ordering::Relaxed);
        inbox.arrivals.push(socket);
        inbox.waker.wake();
        true
    }
}
