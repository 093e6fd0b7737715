//! A blocking NFSv4.0 client over TCP or RDMA, for any server.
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
mod error;
mod files;
mod locks;
mod names;
mod owner;
#[cfg(feature = "rdma")]
mod rdma;
mod records;
mod reply;
mod session;
mod target;
mod tcp;
#[cfg(test)]
mod tests;
mod transport;
mod types;

pub use crate::proto::Status;
pub use error::{Error, Result};
pub use files::File;
pub use session::{Client, Options};
pub use target::Target;
pub use transport::TransportKind;
pub use types::{Access, Attributes, Entry, Handle, Kind, LockKind};

#[cfg(test)]
#[allow(unused_imports, reason = "for the protocol tests of other modules")]
pub(crate) use {
    batch::Batch,
    connection::{CallOptions, Connection},
    reply::Reply,
    tcp::SourcePort,
};
