//! RPC over TCP.
//!
//! One core accepts, and hands each connection to the core that has the fewest. There a reader
//! task starts its requests and a writer task sends the replies.
//!
//! Incoming bytes land in the core's shared receive buffers and are copied into a buffer that the
//! request owns; the bulk of a large record is received straight into that. File data in a reply
//! stays in the buffer that it was read into until it is sent.

mod connection;
mod endpoints;
mod framing;
mod pressure;
mod station;

pub(crate) use endpoints::{Endpoints, Listener, bind};
pub(crate) use framing::Reassembler;
pub(crate) use station::serve;
