//! RPC-over-RDMA version 1 (RFC 8166).
//!
//! The first core listens, and hands each request to connect to the core that has the fewest. There
//! a [`station`] follows the connection manager, and for each device a [`poller`] works through one
//! completion queue.
//!
//! # Who owns a buffer
//!
//! A call arrives in one of its connection's receive buffers, and keeps that until its reply is
//! queued: the buffers are the credits. Before it starts, it gets all the registered memory that
//! its header can lead to ([`memory`]), so a running call never waits for any. Read chunks are
//! fetched into that memory and WRITE takes them from there; READ fills it and the device sends it
//! from there. A buffer that is queued on a queue pair is the queue pair's.

mod connection;
mod devices;
mod endpoints;
mod exchange;
mod memory;
mod poller;
#[cfg(test)]
mod pretence;
mod reverse_credit;
mod station;

pub(crate) use devices::{Unusable, check_devices};
pub(crate) use endpoints::{Endpoints, Listener};
#[cfg(test)]
pub(crate) use poller::completion_entries;
#[cfg(test)]
pub(crate) use pretence::pretend;
pub(crate) use station::serve;

/// The longest inline message in either direction. It is what Linux offers.
const INLINE_BYTES: usize = 4096;
/// The calls that a connection may have under way, if the device's queues are deep enough.
const MAX_CREDITS: usize = 64;
