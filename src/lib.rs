//! A userspace NFSv4 server, and a library for building one.
//!
//! A [`Server`] serves an [`Export`]: a local directory, memory, or any [`backend::Backend`].
//! The [`client`] talks to this and to other NFSv4.0 servers.

pub mod backend;
mod callback;
pub mod client;
mod namespace;
mod ops;
mod proto;
mod rpc;
mod runtime;
mod server;
#[cfg(test)]
#[path = "../tests/support/skip.rs"]
mod skip;
mod state;
#[cfg(test)]
#[path = "../tests/support/system.rs"]
mod system;
mod transport;
mod xdr;

pub use ipnet::IpNet;
pub use server::{Builder, Error, Export, Server};
