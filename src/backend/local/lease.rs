//! Kernel leases, and the signals that tell of their breaking.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::{mem, ptr};

use libc::c_int;
use rustix::io::{Errno, Result};
use rustix::thread::Pid;

use super::sys::check;
use crate::backend::Interest;

// From <asm-generic/fcntl.h>. The libc crate lacks them.
const F_SETSIG: c_int = 10;
const F_SETOWN_EX: c_int = 15;
const F_OWNER_TID: c_int = 0;

/// A real-time signal is queued, and names the descriptor.
fn break_signal() -> c_int {
    libc::SIGRTMAX() - 1
}

fn lock_type(interest: Interest) -> c_int {
    match interest {
        Interest::Read => libc::F_RDLCK,
        Interest::Write => libc::F_WRLCK,
    }
}

fn control(fd: BorrowedFd<'_>, command: c_int, argument: c_int) -> Result<c_int> {
    // SAFETY: the commands of this module that come here take an integer, so no memory is passed.
    check(unsafe { libc::fcntl(fd.as_raw_fd(), command, argument) }.into()).map(|n| n as c_int)
}

/// Takes a lease whose signals go to the thread `listener` alone. `fd` must have none yet.
///
/// The kernel makes the whole process the owner of a descriptor that has no owner when it gets a
/// lease, and clears owner and signal when the lease ends. So both are set first, every time.
pub(super) fn take(fd: BorrowedFd<'_>, interest: Interest, listener: Pid) -> Result<()> {
    let owner: [c_int; 2] = [F_OWNER_TID, listener.as_raw_nonzero().get()];
    // SAFETY: `owner` has the layout of `struct f_owner_ex`, two ints, and outlives the call.
    check(unsafe { libc::fcntl(fd.as_raw_fd(), F_SETOWN_EX, owner.as_ptr()) }.into())?;
    control(fd, F_SETSIG, break_signal())?;
    control(fd, libc::F_SETLEASE, lock_type(interest)).map(drop)
}

/// Whether the lease is there, and nobody waits for it.
pub(super) fn stands(fd: BorrowedFd<'_>, interest: Interest) -> bool {
    control(fd, libc::F_GETLEASE, 0) == Ok(lock_type(interest))
}

/// Ends the lease, if there is one. False if only closing can, as the file has changed hands.
#[must_use]
pub(super) fn release(fd: BorrowedFd<'_>) -> bool {
    matches!(control(fd, libc::F_SETLEASE, libc::F_UNLCK), Ok(_) | Err(Errno::AGAIN))
}

/// Which lease may be breaking.
pub(super) enum Break {
    Of(RawFd),
    /// The signal queue was full, so the kernel sent a plain `SIGIO`.
    Any,
}

/// The lease signals of the thread that made this.
pub(super) struct Signals(OwnedFd);

impl Signals {
    /// Blocks them in this thread, for good.
    pub fn divert() -> Result<Self> {
        // SAFETY: `set` is plain data that `sigemptyset` initializes and that outlives the calls.
        // `signalfd` returns a new descriptor, which nothing else owns.
        unsafe {
            let mut set = mem::zeroed();
            libc::sigemptyset(&raw mut set);
            libc::sigaddset(&raw mut set, libc::SIGIO);
            libc::sigaddset(&raw mut set, break_signal());
            match libc::pthread_sigmask(libc::SIG_BLOCK, &raw const set, ptr::null_mut()) {
                0 => {}
                errno => return Err(Errno::from_raw_os_error(errno)),
            }
            let flags = libc::SFD_CLOEXEC | libc::SFD_NONBLOCK;
            let fd = check(libc::signalfd(-1, &raw const set, flags).into())?;
            Ok(Self(OwnedFd::from_raw_fd(fd as RawFd)))
        }
    }

    pub fn next(&self) -> Option<Break> {
        let mut info = [0; size_of::<libc::signalfd_siginfo>()];
        rustix::io::read(&self.0, &mut info).ok()?;
        let field = |at: usize| info[at..].first_chunk().copied().map(c_int::from_ne_bytes);
        if field(mem::offset_of!(libc::signalfd_siginfo, ssi_signo))? == libc::SIGIO {
            return Some(Break::Any);
        }
        field(mem::offset_of!(libc::signalfd_siginfo, ssi_fd)).map(Break::Of)
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
