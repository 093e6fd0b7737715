//! The admin socket, through which `trunkline status` and its kin reach a running server.
//!
//! It is `admin.sock` in the state directory, and open to the server's user and root alone. A
//! connection carries a line of JSON with a request, and back any lines of progress and an answer.

mod remote;
mod socket;

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use self::remote::Remote;
pub use self::socket::Socket;
use super::report;
use crate::migration::Options;

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
enum Request {
    Status,
    Clients,
    Locks,
    Reload,
    Revoke { client: String },
    Drain { address: IpAddr, force: bool },
    Undrain { address: IpAddr },
    Migrate { export: String, peer: SocketAddr, options: Options },
    ExportSnapshot { export: String, locations: Vec<String>, options: Options, file: PathBuf },
    ImportSnapshot { export: String, file: PathBuf },
    ResolveMove { export: String, has_moved: bool },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Answer<T> {
    Progress(String),
    Done(T),
    Refused(Refusal),
}

/// Why an administrator's request was not carried out. Each message has the cause and the remedy.
#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
#[serde(tag = "error", rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message says what it is")]
pub enum Refusal {
    #[error("no client has the id, name or address {client:?}. `trunkline clients` lists them")]
    #[non_exhaustive]
    UnknownClient { client: String },

    #[error("{client:?} fits more than one client. Give one of these ids:{}", listed(clients))]
    #[non_exhaustive]
    AmbiguousClient { client: String, clients: Vec<report::Client> },

    #[error(
        "the client is revoked, but others wait for its locks until that is written to the state \
         directory. The server's log says why it cannot be"
    )]
    StillOnRecord,

    #[error("the server does not listen on {address}. `trunkline status` lists its endpoints")]
    #[non_exhaustive]
    UnknownAddress { address: IpAddr },

    #[error(
        "{address} is the last address that clients could be sent to. Add an endpoint with \
         another, and reload"
    )]
    #[non_exhaustive]
    LastAddress { address: IpAddr },

    #[error("{address} is not drained. `trunkline status` shows which addresses are")]
    #[non_exhaustive]
    NotDrained { address: IpAddr },

    #[error(
        "draining {address} may hurt these clients: Linux can lose its locks or get I/O errors. Have \
         them unmount it, or give --force:{}",
        listed(clients)
    )]
    #[non_exhaustive]
    WouldStrand { address: IpAddr, clients: Vec<report::Client> },

    /// A reload or a move failed, or the server could not be asked.
    #[error("{message}")]
    #[non_exhaustive]
    Failed { message: String },
}

fn listed(clients: &[report::Client]) -> String {
    let line = |client: &report::Client| {
        let from = client.addresses.first().map(ToString::to_string).unwrap_or_default();
        format!("\n  {}  {from}  {}", client.id, client.name)
    };
    clients.iter().map(line).collect()
}

/// The socket's path by way of a descriptor, since its own may be too long for an address.
struct Place {
    _dir: File,
    path: PathBuf,
}

impl Place {
    fn of(state_dir: &Path) -> io::Result<Self> {
        let dir = File::open(state_dir)?;
        Ok(Self { path: format!("/proc/self/fd/{}/admin.sock", dir.as_raw_fd()).into(), _dir: dir })
    }
}
