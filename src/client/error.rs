//! What can go wrong, with the remedy.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;
use std::{fmt, io};

use crate::proto::{OpCode, Status};
use crate::rpc::Refusal;
use crate::xdr::Malformed;

/// The outcome of a call to the client.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure. Its message gives the cause and, where there is one, the remedy.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    cause: Cause,
    subject: Option<String>,
    note: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("{0}")]
    Usage(String),
    #[error("cannot resolve {0}: {1}; check the name, or give an address")]
    Resolve(String, io::Error),
    #[error("cannot connect to {0}: {1}; check that an NFS server listens on that port")]
    Connect(SocketAddr, io::Error),
    #[error("cannot take a source port below 1024: {0}; run as root, or use fewer connections")]
    PrivilegedPort(io::Error),
    #[cfg(not(feature = "rdma"))]
    #[error("this build has no RDMA; build it with `--features rdma`, or use TCP")]
    RdmaNotBuilt,
    #[cfg(feature = "rdma")]
    #[error(
        "this machine has no RDMA device that can be used; check `rdma link`, load the rdma_ucm \
         module and install ibverbs-providers, or without an RDMA NIC set up soft-RoCE"
    )]
    RdmaNoDevice,
    #[cfg(feature = "rdma")]
    #[error(
        "NFS over RDMA needs reliable connections, and no RDMA device here has them ({}); EFA and \
         usNIC carry only datagrams, so use TCP",
        .0.join(", ")
    )]
    RdmaNoReliableConnections(Vec<String>),
    #[cfg(feature = "rdma")]
    #[error(
        "each RDMA connection needs {} MiB of locked memory, and the limit for all is {} KiB; raise \
         it (`ulimit -l unlimited`, or LimitMEMLOCK=infinity under systemd), or use fewer connections",
        needed_bytes >> 20,
        limit_bytes >> 10
    )]
    RdmaLockedMemory { needed_bytes: usize, limit_bytes: u64 },
    #[cfg(feature = "rdma")]
    #[error(
        "cannot connect to {0} over RDMA: {1}; check that an NFS server listens for RDMA on that \
         port, and that `rdma link` shows the interface that leads there"
    )]
    RdmaConnect(SocketAddr, io::Error),
    #[cfg(feature = "rdma")]
    #[error("the server speaks RPC-over-RDMA versions {low} to {high}; enable 1, or use TCP")]
    RdmaVersion { low: u32, high: u32 },
    #[cfg(feature = "rdma")]
    #[error(
        "the server cannot carry this call or its reply in the RDMA chunks offered (ERR_CHUNK), and \
         may have run it; transfer less at a time, or use TCP"
    )]
    RdmaChunk,
    #[error("the connection failed: {0}; check the network and the server's log")]
    Io(io::Error),
    #[error("the server closed the connection; check that it runs and admits this address")]
    Closed,
    #[error("no answer within {0:?}; check the network and the server's load")]
    TimedOut(Duration),
    #[error("an earlier call on this connection got no answer; connect again")]
    Broken,
    #[error("the server sent {0}; check that it speaks NFSv4 on this port")]
    Protocol(&'static str),
    #[error("{}", explain_refusal(.0))]
    Refused(Refusal),
    #[error("{}", explain_status(*.0, *.1))]
    Status(Option<OpCode>, Status),
    #[error("the server may have lost data that was not yet committed; write it again")]
    WritesLost,
    #[error("a file's {0} is not as written; check the server, and that nothing else changes it")]
    Differs(&'static str),
    #[error(
        "no request was completed in the time measured ({deferred} were deferred, {short} were \
         short); measure for longer, or check the server"
    )]
    NoWork { deferred: u64, short: u64 },
    #[error(
        "the server points to {0}, which is outside the trusted networks; if it can be trusted, \
         add its network to them (--trust)"
    )]
    Untrusted(IpAddr),
    #[error("the server gives \"{0}\" as a location, which is no host; correct its settings")]
    NoHost(String),
    #[error("the referrals go round in a loop, or on for over {0} servers; correct their settings")]
    ReferralLoop(usize),
    #[error("the file system is absent, and its server names no location; correct its settings")]
    Nowhere,
    #[error("the server no longer knows this client's filehandles; connect again")]
    Forgotten,
    #[error(
        "the file's locks were lost in a restart, a move or a lapse of the lease, so others may \
         have changed it; close it and open it again"
    )]
    LocksLost,
    #[error(
        "the file could not be opened again after a restart, a move or a lapse of the lease ({0}); \
         close it and look it up again"
    )]
    FileLost(Status),
    #[error("a lock or unlock got no answer, so the file's locks are unknown; close it")]
    InDoubt,
    #[error("stopped before the end")]
    Stopped,
}

impl Error {
    /// The status, if the server ran the call and an operation failed.
    pub fn status(&self) -> Option<Status> {
        match self.0.cause {
            Cause::Status(_, status) => Some(status),
            _ => None,
        }
    }

    /// Whether a file has lost its locks or its open, and is of no use but to be closed.
    pub fn is_state_lost(&self) -> bool {
        matches!(self.0.cause, Cause::LocksLost | Cause::FileLost(_) | Cause::InDoubt)
    }

    /// Whether no answer came, so that another path may do better.
    pub(super) fn is_path_down(&self) -> bool {
        match self.0.cause {
            Cause::Connect(..) | Cause::Io(_) | Cause::Closed => true,
            Cause::TimedOut(_) | Cause::Broken => true,
            #[cfg(feature = "rdma")]
            Cause::RdmaConnect(..) => true,
            _ => false,
        }
    }

    pub(crate) fn cause(&self) -> &Cause {
        &self.0.cause
    }

    /// Names what the failure is about.
    pub(super) fn about(mut self, subject: impl AsRef<[u8]>) -> Self {
        self.0.subject = Some(printable(subject.as_ref()));
        self
    }

    /// Adds a sentence to the message.
    pub(super) fn note(mut self, note: impl Into<String>) -> Self {
        self.0.note = Some(note.into());
        self
    }
}

/// Text from a server or a caller, made safe for a terminal.
pub(super) fn printable(text: &[u8]) -> String {
    String::from_utf8_lossy(text).escape_debug().collect()
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { cause, subject, note } = &*self.0;
        if let Some(subject) = subject {
            write!(f, "{subject}: ")?;
        }
        write!(f, "{cause}")?;
        note.iter().try_for_each(|note| write!(f, ". {note}"))
    }
}

impl std::error::Error for Error {}

impl From<Cause> for Error {
    #[cold]
    fn from(cause: Cause) -> Self {
        Self(Box::new(Details { cause, subject: None, note: None }))
    }
}

impl From<Malformed> for Error {
    fn from(_: Malformed) -> Self {
        Cause::Protocol("a malformed reply").into()
    }
}

fn explain_refusal(refusal: &Refusal) -> String {
    match refusal {
        Refusal::Auth(why) => format!(
            "the server refused the credential ({why:?}); let it accept AUTH_SYS from this address"
        ),
        Refusal::Program => "the service on this port is not NFS; check the port".into(),
        Refusal::ProgramVersion(range) => {
            format!("the server speaks NFS versions {} to {}; enable 4", range.low, range.high)
        }
        other => format!("the server did not run the call ({other:?}); check its log"),
    }
}

fn explain_status(op: Option<OpCode>, status: Status) -> String {
    let remedy = match status {
        Status::NoEnt => "; check the name, and that it is exported to this address",
        Status::Perm | Status::Access => {
            "; check the permissions, the export's client list and whether root is squashed"
        }
        Status::Exist => "; choose another name, or remove what has this one",
        Status::NotDir => "; name a directory",
        Status::Symlink => "; symbolic links are not followed, so name what it points to",
        Status::RoFs => "; use an export that is writable",
        Status::NoSpc | Status::DQuot => "; free some space on the server",
        Status::Stale | Status::FhExpired => "; look the name up again",
        Status::Delay => "; the server stays busy, so try again later",
        Status::Grace => "; the server has restarted, so try again after its grace period",
        Status::Denied | Status::Locked | Status::ShareDenied => {
            "; another owner holds a conflicting lock, so try again later"
        }
        Status::OpenMode => "; open the file with the access that this needs",
        Status::WrongSec => "; this client speaks only AUTH_SYS, so export with that flavor",
        Status::Moved => "; it is on another server, so look it up to follow the referral",
        Status::MinorVersMismatch => {
            "; choose another minor version, or enable this one on the server"
        }
        Status::Expired | Status::StaleClientId | Status::StaleStateId | Status::AdminRevoked => {
            "; the server has dropped this client's opens and locks, so connect again"
        }
        _ => "",
    };
    let op = op.map_or("COMPOUND".into(), |op| format!("{op:?}").to_uppercase());
    format!("{op} failed with {status}{remedy}")
}
