//! For tasks that poll something of their own, and wait on a descriptor when it is quiet.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use io_uring::{opcode, types::Fd};

use super::Core;
use super::executor::SPIN;
use super::ring::Operation;

/// Ready once a descriptor is readable, or has failed. It may be dropped early.
pub(crate) struct Readable<'c>(Operation<'c>);

impl Future for Readable<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.0).poll(cx).map(drop)
    }
}

impl Drop for Readable<'_> {
    fn drop(&mut self) {
        // SAFETY: a poll points to no memory.
        unsafe { self.0.abandon() };
    }
}

impl Core {
    pub fn readable<'c>(&'c self, fd: BorrowedFd<'c>) -> Readable<'c> {
        let entry = opcode::PollAdd::new(Fd(fd.as_raw_fd()), libc::POLLIN as u32);
        // SAFETY: a poll points to no memory.
        Readable(unsafe { self.ring.start(entry.build()) })
    }

    /// Wakes a task after the core has seen to its ring, so that polling starves nothing.
    pub fn wake_next_turn(&self, waker: &Waker) {
        self.next_turn.borrow_mut().push(waker.clone());
    }

    /// Whether a task that last found work at `busy_at` should go on polling.
    pub fn may_spin(&self, busy_at: Instant) -> bool {
        self.helpers.are_idle() && busy_at.elapsed() < SPIN
    }
}
