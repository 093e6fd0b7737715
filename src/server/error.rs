//! Why a server did not start or reload. Each message has the cause and the remedy.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ipnet::IpNet;

use crate::parse::AmbiguousNetwork;
use crate::transport::RdmaError;
#[cfg(feature = "rdma")]
use crate::transport::rdma::Unusable;

/// Why a server did not start or reload.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message says what it is")]
pub enum Error {
    #[error("cannot use Kerberos: {reason}")]
    #[non_exhaustive]
    Kerberos { reason: String },

    #[error("{}", directory_message(path, source))]
    #[non_exhaustive]
    Directory { path: PathBuf, source: io::Error },

    #[error("{name:?} cannot be an export's name: {reason}. Give one such as \"/vol\"")]
    #[non_exhaustive]
    ExportName { name: String, reason: &'static str },

    #[error("{}", if name == other {
        format!("two exports or referrals are called {name}. Give each a name of its own")
    } else {
        format!("{name} and {other} are nested. Give them names side by side, such as /a and /b")
    })]
    #[non_exhaustive]
    NamesOverlap { name: String, other: String },

    #[error(
        "{name} and {other} export the same files, so that a lock in one would not hold in the \
         other. Export directories that are apart, or give one export rules by network"
    )]
    #[non_exhaustive]
    StorageOverlaps { name: String, other: String },

    #[error("{host:?} cannot be advertised: {reason}. Give one such as \"nas1.example.com\"")]
    #[non_exhaustive]
    Advertised { host: String, reason: &'static str },

    #[error("this needs a restart: {}. Undo that and reload again, or restart the server", settings.join(", "))]
    #[non_exhaustive]
    NeedsRestart { settings: Vec<&'static str> },

    #[error(
        "the admin socket goes into the state directory, and this server has none. Give it one"
    )]
    NoStateDir,

    #[error("to listen for migrations the server needs a key. Give it one")]
    NoKey,

    #[error("an export is being moved. Try again when that is over")]
    Moving,

    #[error("every address that would be left is drained. Undo a drain first")]
    AllDrained,

    #[error("cannot listen on {address}: {source}. {}", listen_remedy(source))]
    #[non_exhaustive]
    Listen { address: SocketAddr, source: io::Error },

    #[error("cannot set up io_uring: {source}. {}", ring_remedy(source))]
    #[non_exhaustive]
    Ring { source: io::Error },

    #[error("this build has no RDMA. Build it with `--features rdma`, or serve over TCP alone")]
    RdmaNotBuilt,

    #[error(
        "this machine has no RDMA device that can be used. Check `rdma link`, load the rdma_ucm \
         module and install ibverbs-providers; without an RDMA NIC, set up soft-RoCE"
    )]
    RdmaNoDevice,

    #[error(
        "RDMA needs {} MiB of locked memory, and the limit is {} KiB. Raise it (`ulimit -l \
         unlimited`, or LimitMEMLOCK=infinity under systemd), or use fewer cores",
        needed_bytes >> 20,
        limit_bytes >> 10
    )]
    #[non_exhaustive]
    LockedMemory { needed_bytes: u64, limit_bytes: u64 },

    #[error("cannot listen for RDMA on {address}: {source}. {}", rdma_remedy(source))]
    #[non_exhaustive]
    RdmaListen { address: SocketAddr, source: io::Error },

    #[error(
        "this process may not run on core {core}. Choose from {allowed:?}; these are processor numbers, not a count"
    )]
    #[non_exhaustive]
    Core { core: usize, allowed: Vec<usize> },

    #[error("a lease of {seconds} seconds is out of range. Choose from 1 to 3600")]
    #[non_exhaustive]
    Lease { seconds: u32 },

    #[error("there is no such list of minor versions. Give one or more of 0, 1 and 2")]
    MinorVersions,

    #[error("cannot keep state in {}: {source}. Choose a state directory that this user can write", path.display())]
    #[non_exhaustive]
    StateDir { path: PathBuf, source: io::Error },

    #[error("another server is using the state directory {}. Stop it, or give this one a state directory of its own", path.display())]
    #[non_exhaustive]
    StateDirInUse { path: PathBuf },

    #[error("the state directory {} is inside an export, where clients could read its keys. Choose one outside", path.display())]
    #[non_exhaustive]
    StateDirExported { path: PathBuf },

    #[error("{} is damaged ({reason}) and was left as it is. Restore it from a backup, or remove it and have clients mount again", path.display())]
    #[non_exhaustive]
    StateDamaged { path: PathBuf, reason: String },

    #[error("{} has format {format}, which this version does not know, and was left as it is. Run the version that wrote it", path.display())]
    #[non_exhaustive]
    StateFormat { path: PathBuf, format: u32 },

    #[error("cannot {action}: {source}. Check this process's limits")]
    #[non_exhaustive]
    System { action: &'static str, source: io::Error },

    #[error("{network} {}", AmbiguousNetwork { everyone: *everyone, narrow: *narrow })]
    #[non_exhaustive]
    AmbiguousNetwork { network: IpNet, everyone: IpNet, narrow: IpNet },

    #[error("a server scope of {bytes} bytes is out of range. Give one of 1 to 1024 bytes")]
    #[non_exhaustive]
    ServerScope { bytes: usize },

    #[error(
        "NFS over RDMA needs reliable connections, and no RDMA device here has them ({}). EFA and \
         usNIC carry only datagrams. Serve over TCP, or use an InfiniBand, RoCE or iWARP device",
        devices.join(", ")
    )]
    #[non_exhaustive]
    RdmaNoReliableConnections { devices: Vec<String> },
}

impl Error {
    pub(super) fn from_rdma(error: RdmaError) -> Self {
        match error {
            #[cfg(not(feature = "rdma"))]
            RdmaError::NotBuilt => Self::RdmaNotBuilt,
            #[cfg(feature = "rdma")]
            RdmaError::Unusable(Unusable::NoDevice) => Self::RdmaNoDevice,
            #[cfg(feature = "rdma")]
            RdmaError::Unusable(Unusable::NoReliableConnections(devices)) => {
                Self::RdmaNoReliableConnections { devices }
            }
            #[cfg(feature = "rdma")]
            RdmaError::LockedMemory { needed_bytes, limit_bytes } => {
                Self::LockedMemory { needed_bytes, limit_bytes }
            }
            #[cfg(feature = "rdma")]
            RdmaError::Listen(address, source) => Self::RdmaListen { address, source },
        }
    }
}

fn rdma_remedy(source: &io::Error) -> &'static str {
    match source.kind() {
        io::ErrorKind::AddrInUse => {
            "Stop what is using that port (`rdma resource show cm_id` shows it), or listen on another"
        }
        io::ErrorKind::PermissionDenied => listen_remedy(source),
        _ => "Listen on an address of an interface that `rdma link` shows",
    }
}

/// The local back end's errors name the path themselves, and some have a remedy after a semicolon.
fn directory_message(path: &Path, source: &io::Error) -> String {
    let (subject, text) = (format!("cannot serve {}: ", path.display()), source.to_string());
    match text.strip_prefix(&subject).unwrap_or(&text) {
        cause if cause.contains("; ") => subject + cause,
        cause => format!("{subject}{cause}. {}", directory_remedy(source)),
    }
}

fn directory_remedy(source: &io::Error) -> &'static str {
    match source.kind() {
        io::ErrorKind::NotFound => "Create it, or name a directory that exists",
        io::ErrorKind::PermissionDenied => "Run as a user who can read it",
        _ => "Name a directory on a local file system",
    }
}

fn listen_remedy(source: &io::Error) -> &'static str {
    match source.kind() {
        io::ErrorKind::AddrInUse => {
            "Stop what is using that port (`ss -ltnp` shows it), or listen on another"
        }
        io::ErrorKind::PermissionDenied => "Listen on a port from 1024 up, or run as root",
        _ => "Listen on an address of this machine (`ip address` shows them)",
    }
}

fn ring_remedy(source: &io::Error) -> &'static str {
    match source.raw_os_error() {
        Some(libc::ENOMEM) => "Raise the limit on locked memory (`ulimit -l`), or use fewer cores",
        Some(libc::EMFILE | libc::ENFILE) => "Raise the limit on open files (`ulimit -n`)",
        Some(libc::EINVAL) => "Linux 6.1 or later is needed",
        _ => {
            "Linux 6.1 or later is needed, with `sysctl kernel.io_uring_disabled=0`. In a container, \
             allow io_uring_setup, io_uring_enter and io_uring_register in its seccomp profile"
        }
    }
}
