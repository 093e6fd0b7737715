//! The endpoints that carry RPC. They know no NFS.

pub(crate) mod tcp;

use std::net::SocketAddr;

use crate::runtime::Buffer;
use crate::xdr::Message;

/// The request was no RPC call; its connection is closed.
#[derive(Debug)]
pub(crate) struct Hangup;

/// What answers the calls that reach one core.
pub(crate) trait Service: 'static {
    /// The longest call that is accepted.
    const MAX_CALL_BYTES: usize;

    /// Whether `peer` may talk to this server at all.
    fn admits(&self, peer: SocketAddr) -> bool;

    /// Appends the RPC reply to `reply`, which is empty.
    async fn call(
        &self,
        peer: SocketAddr,
        request: &[u8],
        reply: &mut Message<Buffer>,
    ) -> Result<(), Hangup>;
}
