//! A userspace NFSv4 server, and a library for building one.

pub mod backend;
mod proto;
mod rpc;
mod runtime;
mod transport;
mod xdr;
