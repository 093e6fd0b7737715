//! Joins the NFS program to the transports and the clock.

use std::cell::Cell;
use std::net::SocketAddr;

use rustix::time::{ClockId, clock_gettime};

use crate::ops::{MAX_MESSAGE_BYTES, Nfs};
use crate::state::Millis;
use crate::transport::{Hangup, Outgoing, Peer, Service};

/// The least time between a core's log lines about refused clients.
const REFUSAL_LOG_MILLIS: u64 = 1000;

/// Coarse, so that most renewals of a lease find it unchanged and write nothing.
pub(super) fn now() -> Millis {
    let time = clock_gettime(ClockId::MonotonicCoarse);
    Millis(time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000)
}

pub(super) struct NfsService {
    nfs: Nfs,
    refusal_logged: Cell<Millis>,
}

impl NfsService {
    pub fn new(nfs: Nfs) -> Self {
        Self { nfs, refusal_logged: Cell::default() }
    }
}

impl Service for NfsService {
    const MAX_CALL_BYTES: usize = MAX_MESSAGE_BYTES;

    fn admits(&self, peer: SocketAddr) -> bool {
        let admitted = self.nfs.shared.namespace.export.rules.admits(peer.ip());
        if !admitted && now().since(self.refusal_logged.get()) >= REFUSAL_LOG_MILLIS {
            self.refusal_logged.set(now());
            tracing::warn!("refused {}: it is in none of the allowed networks", peer.ip());
        }
        admitted
    }

    async fn call(&self, peer: Peer, request: &[u8], reply: &mut Outgoing) -> Result<(), Hangup> {
        self.nfs.answer(peer, now(), request, reply).await.map_err(|_| Hangup)
    }
}
