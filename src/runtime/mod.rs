//! One core's ring, tasks, timers, buffers and helper threads. Knows no NFS.
//!
//! # Who owns a buffer
//!
//! The futures here lend borrowed memory to the kernel or to a helper thread. That is sound
//! because of one rule, the *lending rule*: such a future is awaited where it is made and is never
//! leaked (no `mem::forget`, no reference cycle). If one is dropped early all the same, its
//! destructor does not return while the loan is out. To end an operation early, shut its socket
//! down.

mod buffer;
mod executor;
mod helper_threads;
mod helpers;
mod io;
mod locked_memory;
mod mailbox;
mod owned_io;
mod pipes;
mod polling;
mod provided;
mod ring;
mod ring_size;
mod signal;
#[cfg(test)]
mod tests;
mod timers;

pub(crate) use buffer::{Buffer, BufferPool, SharedBuffer};
pub(crate) use executor::Core;
pub(crate) use helpers::{Helpers, Pace};
pub(crate) use io::Gather;
#[cfg(feature = "rdma")]
pub(crate) use locked_memory::locked_memory_limit_bytes;
pub(crate) use pipes::Pipe;
#[cfg(feature = "rdma")]
pub(crate) use polling::Readiness;
pub(crate) use signal::{Signal, unless};
