//! A userspace NFSv4 server, and a library for building one.
//!
//! A [`Server`] serves [`Export`]s: local directories, memory, or any [`backend::Backend`]. Its
//! settings come from a [`Builder`] or a [`Config`] file.
//! The [`client`] talks to this and to other NFSv4 servers.

pub mod backend;
mod callback;
pub mod client;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod kerberos;
#[cfg(feature = "measure")]
#[doc(hidden)]
pub mod measure;
pub mod migration;
mod namespace;
#[cfg(any(test, feature = "fuzz"))]
mod offline;
mod ops;
#[doc(hidden)]
pub mod parse;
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
pub use namespace::{Location, LocationError, Rule, Security};
pub use server::{Builder, Config, ConfigError, Error, Export, Server, admin, report};
pub use transport::Transport;
