//! The endpoints that carry RPC. They know no NFS.

mod lobby;
mod outgoing;
#[cfg_attr(not(feature = "rdma"), path = "rdma_absent.rs")]
pub(crate) mod rdma;
pub(crate) mod tcp;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Poll;
use std::time::Duration;

pub(crate) use outgoing::Outgoing;

/// The unit of a connection's time limits.
const TICK: Duration = Duration::from_secs(1);
/// How long a peer has to take its last replies.
const FAREWELL_SECONDS: u32 = 3;

/// The other end of one connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Peer {
    pub address: SocketAddr,
    /// No other connection ever has this number, not even one from the same port.
    pub connection: u64,
}

impl Peer {
    fn new(address: SocketAddr) -> Self {
        static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
        Self { address, connection: CONNECTIONS.fetch_add(1, Ordering::Relaxed) }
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
    fn admits(&self, peer: SocketAddr) -> bool;

    /// Appends the RPC reply to `reply`, which is empty.
    async fn call(&self, peer: Peer, request: &[u8], reply: &mut Outgoing) -> Result<(), Hangup>;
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
    NoDevice,
    #[cfg(feature = "rdma")]
    LockedMemory { needed_bytes: u64, limit_bytes: u64 },
    #[cfg(feature = "rdma")]
    Listen(SocketAddr, std::io::Error),
}
