//! Joins the NFS program to the transports and the clock.

use std::cell::Cell;
use std::net::IpAddr;

use rustix::time::{ClockId, clock_gettime};

use crate::namespace::Denial;
use crate::ops::{MAX_MESSAGE_BYTES, Nfs};
use crate::state::{self, Millis};
use crate::transport::{Hangup, Outgoing, Peer, Service};

/// Coarse, so that most renewals of a lease find it unchanged and write nothing.
pub(super) fn now() -> Millis {
    let time = clock_gettime(ClockId::MonotonicCoarse);
    Millis(time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000)
}

pub(super) struct NfsService {
    pub nfs: Nfs,
    /// When the load was last measured, and the count of requests then.
    measured: Cell<(Millis, u64)>,
}

impl NfsService {
    pub fn new(nfs: Nfs) -> Self {
        Self { nfs, measured: Cell::new((now(), 0)) }
    }

    pub fn measure_load(&self) {
        let (tally, cpu) = (self.nfs.tally(), clock_gettime(ClockId::ThreadCPUTime));
        let cpu_nanos = cpu.tv_sec as u64 * 1_000_000_000 + cpu.tv_nsec as u64;
        let (then, requests_then) = self.measured.replace((now(), tally.requests.get()));
        let millis = now().since(then).max(1);
        tally.requests_per_second.set((tally.requests.get() - requests_then) * 1000 / millis);
        tally.cpu_permille.set(((cpu_nanos - tally.cpu_nanos.get()) / 1000 / millis).min(1000));
        tally.cpu_nanos.set(cpu_nanos);
    }
}

impl Service for NfsService {
    const MAX_CALL_BYTES: usize = MAX_MESSAGE_BYTES;

    fn admits(&self, peer: IpAddr) -> bool {
        let admitted = self.nfs.pinned().namespace.admits(peer);
        if !admitted {
            self.nfs.note_refusal(peer, format_args!(": {}", Denial::Network), now());
        }
        admitted
    }

    fn batch<R>(bytes: usize, start: impl FnOnce() -> R) -> R {
        // Nothing that the table retires is freed under a pin.
        const MAX_PINNED_BYTES: usize = 8 << 10;
        if bytes <= MAX_PINNED_BYTES { state::pinned(start) } else { start() }
    }

    // An `async fn` would copy the inner future, which has some kilobytes, for each request.
    fn call(
        &self,
        peer: &Peer,
        request: &[u8],
        reply: &mut Outgoing,
    ) -> impl Future<Output = Result<(), Hangup>> {
        self.nfs.answer(peer, now(), request, reply)
    }
}
