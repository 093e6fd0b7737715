//! Pipes, which carry a file's pages to a socket without a copy.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;

use rustix::io::Errno;
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};

use super::Core;

/// The most that a user without privilege gets by default (`fs.pipe-max-size`).
const PIPE_BYTES: usize = 1 << 20;
/// For each core.
const MAX_PIPES: usize = 16;

#[derive(Default)]
struct Supply {
    /// Each is empty.
    spare: RefCell<Vec<(OwnedFd, OwnedFd)>>,
    /// How many at the bottom of `spare` have not been taken since [`PipePool::close_idle`].
    idle: Cell<usize>,
    lent: Cell<usize>,
}

#[derive(Default)]
pub(crate) struct PipePool(Rc<Supply>);

impl PipePool {
    /// One with room for the pages of that part of a file, if there is one to be had.
    pub fn take(&self, offset: u64, len: usize) -> Option<Pipe> {
        let skipped = (offset % rustix::param::page_size() as u64) as usize;
        if skipped + len > PIPE_BYTES || self.0.lent.get() == MAX_PIPES {
            return None;
        }
        let new = || {
            let ends = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
            fcntl_setpipe_size(&ends.1, PIPE_BYTES).ok().map(|_| ends)
        };
        let ends = self.0.spare.borrow_mut().pop().or_else(new)?;
        self.0.idle.update(|count| count.min(self.0.spare.borrow().len()));
        self.0.lent.update(|count| count + 1);
        Some(Pipe { ends: Some(ends), len: 0, is_drained: false, supply: self.0.clone() })
    }

    /// Closes those that have not been used since the last call. Even an empty pipe counts against
    /// `fs.pipe-user-pages-soft`, beyond which all of the user's programs get small pipes.
    pub fn close_idle(&self) {
        let mut spare = self.0.spare.borrow_mut();
        spare.drain(..self.0.idle.get());
        self.0.idle.set(spare.len());
    }
}

pub(crate) struct Pipe {
    /// For reading and for writing. `None` only while it is dropped.
    ends: Option<(OwnedFd, OwnedFd)>,
    /// What it holds, as its filler says.
    pub len: usize,
    is_drained: bool,
    supply: Rc<Supply>,
}

impl Pipe {
    fn ends(&self) -> &(OwnedFd, OwnedFd) {
        self.ends.as_ref().expect("it has not been dropped")
    }

    /// Whether it holds just `len` bytes.
    pub fn is_as_said(&self) -> bool {
        rustix::io::ioctl_fionread(&self.ends().0) == Ok(self.len as u64)
    }
}

/// The end for writing.
impl AsFd for Pipe {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ends().1.as_fd()
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        self.supply.lent.update(|count| count - 1);
        self.supply.spare.borrow_mut().extend(self.ends.take().filter(|_| self.is_drained));
    }
}

impl Core {
    /// Moves some of what `pipe` holds to `socket`, which must be non-blocking. The ring would pass
    /// this to a thread.
    pub async fn send_pipe(&self, socket: BorrowedFd<'_>, pipe: &mut Pipe) -> io::Result<()> {
        loop {
            match splice(&pipe.ends().0, None, socket, None, pipe.len, SpliceFlags::NONBLOCK) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(sent) => {
                    pipe.len -= sent;
                    pipe.is_drained = pipe.len == 0;
                    return Ok(());
                }
                Err(Errno::AGAIN | Errno::INTR) => self.writable(socket).await,
                Err(errno) => return Err(errno.into()),
            }
        }
    }
}

/// `splice` has no `MSG_NOSIGNAL`. Its signal goes to the calling thread, where this keeps it pending.
pub(super) fn block_sigpipe() {
    // SAFETY: `set` is plain data that `sigemptyset` initializes and that outlives the calls.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&raw mut set);
        libc::sigaddset(&raw mut set, libc::SIGPIPE);
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const set, std::ptr::null_mut());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_pipes_that_an_interval_did_not_use_are_closed() {
        let pool = PipePool::default();
        let spare_after_using = |count| {
            let mut pipes: Vec<_> = (0..count).map(|_| pool.take(0, 1).unwrap()).collect();
            pipes.iter_mut().for_each(|pipe| pipe.is_drained = true);
            drop(pipes);
            pool.close_idle();
            pool.0.spare.borrow().len()
        };
        assert_eq!([3, 3, 1, 2, 0].map(spare_after_using), [3, 3, 1, 2, 0]);
    }
}
