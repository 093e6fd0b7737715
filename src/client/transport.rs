//! The seam between calls and whatever carries them.

use std::os::fd::AsFd;
use std::time::Duration;

use rustix::event::{PollFd, Timespec};
use rustix::io::Errno;

use super::batch::Batch;
use super::error::{Cause, Result};

/// The longest reply that is accepted.
pub(super) const MAX_REPLY_BYTES: usize = 4 << 20;

/// Carries whole RPC messages. No method waits: the descriptor polls as readable when
/// [`Self::fill`] has work, and [`Self::send`] can go on after that or once it is writable.
pub(super) trait Carrier: AsFd + Send {
    /// Sends as much of `calls` as fits.
    fn send(&mut self, calls: &mut Batch<'_>) -> Result<()>;

    /// Takes in what has arrived. Fails rather than hold more than `replies_due` replies' worth.
    fn fill(&mut self, replies_due: usize) -> Result<()>;

    /// Moves on to the next reply, if all of it has been taken in.
    fn advance(&mut self) -> Result<bool>;

    /// The reply that [`Self::advance`] has just moved to.
    fn reply(&self) -> &[u8];

    /// Why the server's transport turned that call down, if it did. The reply is then only an xid.
    fn refusal(&self) -> Option<Cause> {
        None
    }
}

/// Waits until one of `fds` is ready, `limit` has passed or a signal has come.
pub(super) fn wait(fds: &mut [PollFd<'_>], limit: Duration) -> Result<()> {
    let limit = Timespec::try_from(limit).ok();
    match rustix::event::poll(fds, limit.as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(()),
        Err(errno) => Err(Cause::Io(errno.into()).into()),
    }
}
