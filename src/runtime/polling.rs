//! For tasks that poll something of their own, and wait on a descriptor when it is quiet.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll};

use io_uring::{opcode, types::Fd};

use super::Core;
use super::ring::Operation;

/// Ready once a descriptor is ready, or has failed. It may be dropped early.
pub(crate) struct Readiness<'c>(Operation<'c>);

impl Future for Readiness<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.0).poll(cx).map(drop)
    }
}

impl Drop for Readiness<'_> {
    fn drop(&mut self) {
        // SAFETY: a poll points to no memory.
        unsafe { self.0.abandon(()) };
    }
}

impl Core {
    pub fn readable(&self, fd: BorrowedFd<'_>) -> Readiness<'_> {
        self.ready_for(fd, libc::POLLIN)
    }

    pub fn writable(&self, fd: BorrowedFd<'_>) -> Readiness<'_> {
        self.ready_for(fd, libc::POLLOUT)
    }

    fn ready_for(&self, fd: BorrowedFd<'_>, events: i16) -> Readiness<'_> {
        let entry = opcode::PollAdd::new(Fd(fd.as_raw_fd()), events as u32);
        // SAFETY: a poll points to no memory.
        Readiness(unsafe { self.ring.start(entry.build()) })
    }
}

#[cfg(feature = "rdma")]
impl Core {
    /// Whether a task that last found work at `busy_at` should go on polling.
    pub fn may_spin(&self, busy_at: std::time::Instant) -> bool {
        self.helpers.are_idle() && busy_at.elapsed() < super::executor::SPIN
    }
}
