//! A blocking NFSv4 client over TCP or RDMA, for any server. It uses all of a server's
//! addresses, and follows referrals and migrations (RFC 8587, RFC 7931).
//!
//! ```no_run
//! use trunkline::client::{Client, Options};
//!
//! let mut client = Client::connect(&"localhost:/".parse()?, &Options::default())?;
//! let mut file = client.create(&client.root(), "greeting", 0o644)?;
//! client.write(&mut file, 0, b"hello")?;
//! client.close(file)?;
//! # Ok::<(), trunkline::client::Error>(())
//! ```

mod batch;
pub mod bench;
mod connection;
mod detection;
mod dial;
mod error;
mod exchange;
mod files;
mod handle;
mod location;
mod locks;
mod mounts;
mod moves;
mod names;
mod opens;
mod options;
mod owner;
pub mod probe;
mod ranges;
#[cfg(feature = "rdma")]
mod rdma;
mod records;
mod reply;
mod restore;
mod route;
mod search;
mod session;
mod slots;
mod target;
mod tcp;
#[cfg(test)]
mod tests;
mod transport;
mod trunk;
mod types;
mod writes;

pub use crate::proto::Status;
pub use error::{Error, Result};
pub use files::File;
pub use handle::Handle;
pub use options::Options;
pub use session::Client;
pub use target::Target;
pub use types::{Access, Attributes, Entry, Kind, LockKind};

#[cfg(any(test, feature = "fuzz"))]
pub(crate) use records::Records;
#[cfg(any(test, feature = "measure"))]
#[allow(unused_imports, reason = "for the protocol tests of other modules, and for `measure`")]
pub(crate) use {
    batch::Batch,
    connection::{CallOptions, Connection},
    reply::Reply,
    tcp::SourcePort,
};
