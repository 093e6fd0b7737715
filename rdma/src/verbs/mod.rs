//! Owning wrappers for librdmacm and libibverbs. This is the only code that names `rdma_sys`.
//!
//! # Who owns what
//!
//! Each object holds on to those that it was made from, so they are destroyed in the order that the
//! libraries ask for. A [`Buffer`] that is given to a [`QueuePair`] is the queue pair's until its
//! completion has been seen, or the queue pair has been destroyed.
//!
//! Both libraries are thread safe, so everything here is `Send`.

mod channel;
mod completion;
mod device;
mod endpoint;
mod memory;
mod queue_pair;
mod send_queue;

use std::io;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;

pub use channel::{Event, EventChannel, Request};
pub use completion::{Completion, CompletionQueue};
pub use device::{Device, Domain, Limits};
pub use endpoint::{Endpoint, EndpointId, Terms};
pub use memory::{Access, Buffer, Region};
pub use queue_pair::{Done, QueuePair, QueuePairId};

/// For calls that return null and set errno.
fn created<T>(pointer: *mut T) -> io::Result<NonNull<T>> {
    NonNull::new(pointer).ok_or_else(io::Error::last_os_error)
}

/// librdmacm returns -1 and sets errno; libibverbs returns the number itself.
fn checked(code: i32) -> io::Result<()> {
    match code {
        0 => Ok(()),
        -1 => Err(io::Error::last_os_error()),
        _ => Err(io::Error::from_raw_os_error(code.abs())),
    }
}

fn set_nonblocking(fd: BorrowedFd<'_>) -> io::Result<()> {
    Ok(rustix::io::ioctl_fionbio(fd, true)?)
}
