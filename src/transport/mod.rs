//! The endpoints that carry RPC. They know no NFS.

mod back;
mod lobby;
mod outgoing;
#[cfg_attr(not(feature = "rdma"), path = "rdma_absent.rs")]
pub(crate) mod rdma;
pub(crate) mod tcp;

use std::cell::{Cell, OnceCell};
use std::fmt;
use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Poll;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use back::BackChannel;
pub(crate) use outgoing::{Outgoing, Payload, Room};

/// The unit of a connection's time limits.
const TICK: Duration = Duration::from_secs(1);
/// How long a peer has to take its last replies.
const FAREWELL_SECONDS: u32 = 3;

/// A connection type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Transport {
    /// RPC over TCP.
    #[default]
    Tcp,
    /// RPC-over-RDMA.
    Rdma,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Tcp => "tcp",
            Self::Rdma => "rdma",
        })
    }
}

/// The other end of one connection. No address here is IPv4-mapped.
pub(crate) struct Peer {
    pub address: SocketAddr,
    /// This end.
    pub reached: SocketAddr,
    pub transport: Transport,
    /// No other connection ever has this number, not even one from the same port.
    pub connection: u64,
    /// Its address, until the service finds that it knows the machine by another.
    pub known_as: Cell<IpAddr>,
    back: OnceCell<Arc<BackChannel>>,
    /// There is one, and no task that sends its calls.
    is_back_new: Cell<bool>,
}

impl Peer {
    pub fn new(transport: Transport, mut address: SocketAddr, mut reached: SocketAddr) -> Self {
        static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
        for end in [&mut address, &mut reached] {
            end.set_ip(end.ip().to_canonical());
        }
        let connection = CONNECTIONS.fetch_add(1, Ordering::Relaxed);
        let (known_as, (back, is_back_new)) = (address.ip().into(), Default::default());
        Self { address, reached, transport, connection, known_as, back, is_back_new }
    }

    /// From now on the peer may be called.
    pub fn back_channel(&self) -> &Arc<BackChannel> {
        self.back.get_or_init(|| {
            self.is_back_new.set(true);
            Arc::default()
        })
    }

    /// Gives it out once, to whoever is to send its calls.
    #[inline]
    fn new_back_channel(&self) -> Option<Arc<BackChannel>> {
        self.is_back_new.take().then(|| self.back_channel().clone())
    }

    /// Whether `message` is a reply on the back channel, in which case it has been handed over.
    #[inline]
    fn takes_reply(&self, message: &[u8]) -> bool {
        const REPLY: [u8; 4] = 1u32.to_be_bytes();
        let back = self.back.get().filter(|_| message.get(4..8) == Some(&REPLY));
        back.inspect(|back| back.deliver(message)).is_some()
    }

    fn close_back_channel(&self) {
        self.back.get_or_init(Arc::default).close();
    }
}

/// The request was no RPC call; its connection is closed.
#[derive(Debug)]
pub(crate) struct Hangup;

/// What answers the calls that reach one core.
pub(crate) trait Service: 'static {
    /// The longest call that is accepted. A reply is longer by a few KiB at most.
    const MAX_CALL_BYTES: usize;

    /// Whether `peer` may talk to this server at all.
    fn admits(&self, peer: IpAddr) -> bool;

    /// Runs `start`, which starts the calls in `bytes` that have arrived together.
    fn batch<R>(bytes: usize, start: impl FnOnce() -> R) -> R;

    /// Appends the RPC reply to `reply`, which is empty.
    async fn call(&self, peer: &Peer, request: &[u8], reply: &mut Outgoing) -> Result<(), Hangup>;
}

/// A panic in `call`, as in an embedder's back end, costs its connection and no other.
fn contained(
    mut call: Pin<&mut impl Future<Output = Result<(), Hangup>>>,
) -> impl Future<Output = Result<(), Hangup>> {
    poll_fn(move |cx| {
        catch_unwind(AssertUnwindSafe(|| call.as_mut().poll(cx)))
            .unwrap_or(Poll::Ready(Err(Hangup)))
    })
}

/// Why RDMA endpoints could not be set up.
#[derive(Debug)]
pub(crate) enum RdmaError {
    #[cfg(not(feature = "rdma"))]
    NotBuilt,
    #[cfg(feature = "rdma")]
    Unusable(rdma::Unusable),
    #[cfg(feature = "rdma")]
    LockedMemory { needed_bytes: u64, limit_bytes: u64 },
    #[cfg(feature = "rdma")]
    Listen(SocketAddr, std::io::Error),
}
