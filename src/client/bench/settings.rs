//! What to measure, and how hard.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::Progress;
use crate::Transport;
use crate::client::error::{Cause, Result};
use crate::client::{Client, Options};

const MAX_CONNECTIONS: usize = 256;
const MAX_DEPTH: usize = 1024;
const MAX_FILES: usize = 10_000_000;
const MAX_RATE: f64 = 1e9;
const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3600);
/// More than a processor caches, little for a server to cache.
const WORKING_SET_BYTES: usize = 64 << 20;
pub(super) const SMALL_BYTES: usize = 4 << 10;
pub(super) const LARGE_BYTES: usize = 1 << 20;

/// A kind of request. Each COMPOUND counts as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Workload {
    /// GETATTR of the attributes that the Linux client asks for.
    GetAttr,
    /// READ of 4 KiB at scattered offsets.
    Read4K,
    /// Unstable WRITE of 4 KiB at scattered offsets, and GETATTR.
    Write4K,
    /// Sequential READ of 1 MiB, or of the server's maximum if that is less.
    Read1M,
    /// Sequential unstable WRITE of 1 MiB, or of the server's maximum if that is less.
    Write1M,
    /// OPEN of a file by name and CLOSE, in turn, each with GETATTR. The pair counts as two requests.
    OpenClose,
    /// LOOKUP of a file, GETFH and GETATTR.
    Lookup,
    /// LOCK of a range and LOCKU, in turn. Each request in flight has an owner of its own, and all
    /// share one file.
    Lock,
    /// OPEN that creates a file, CLOSE and REMOVE, in turn. All share one directory.
    Create,
    /// READDIR of a whole directory of 100 files and one for each connection, with attributes.
    ReadDir,
    /// Of every 20 turns: 7 `GetAttr`, 5 `Lookup`, 4 `Read4K`, 2 `Write4K`, 1 `OpenClose`, 1 `Create`.
    Mix,
    /// GETATTR of a random file of a tree.
    TreeGetAttr,
    /// OPEN of a random file of a tree by name, READ of its first 4 KiB and CLOSE, in turn. They count
    /// as three requests.
    TreeRead,
    /// READDIR of a random directory of a tree, in pages of 32 KiB, with attributes and handles.
    TreeReadDir,
    /// READ of 4 KiB at random offsets of the largest file that exists. Drop the server's caches first.
    ColdRead,
    /// WRITE of 4 KiB with FILE_SYNC at scattered offsets. Each request in flight has a file of its own.
    WriteSync,
}

impl Workload {
    /// The workloads on a few files, which take little time and space to prepare.
    pub const ALL: &[Self] = {
        use Workload::*;
        &[GetAttr, Lookup, Read4K, Write4K, OpenClose, Lock, Create, ReadDir, Mix, Read1M, Write1M]
    };

    /// The others, which load a server as a site does.
    pub const SITE: &[Self] =
        &[Self::TreeGetAttr, Self::TreeRead, Self::TreeReadDir, Self::ColdRead, Self::WriteSync];

    /// Its name on the command line, such as `read-4k`.
    pub fn name(self) -> &'static str {
        match self {
            Self::GetAttr => "getattr",
            Self::Read4K => "read-4k",
            Self::Write4K => "write-4k",
            Self::Read1M => "read-1m",
            Self::Write1M => "write-1m",
            Self::OpenClose => "open-close",
            Self::Lookup => "lookup",
            Self::Lock => "lock",
            Self::Create => "create",
            Self::ReadDir => "readdir",
            Self::Mix => "mix",
            Self::TreeGetAttr => "tree-getattr",
            Self::TreeRead => "tree-read",
            Self::TreeReadDir => "tree-readdir",
            Self::ColdRead => "cold-read",
            Self::WriteSync => "write-sync",
        }
    }

    /// What it does in this turn.
    pub(super) fn in_turn(self, turn: u64) -> Self {
        match (self, turn % 20) {
            (Self::Mix, 0 | 3 | 6 | 9 | 12 | 15 | 18) => Self::GetAttr,
            (Self::Mix, 1 | 5 | 10 | 13 | 17) => Self::Lookup,
            (Self::Mix, 2 | 7 | 11 | 16) => Self::Read4K,
            (Self::Mix, 4 | 14) => Self::Write4K,
            (Self::Mix, 8) => Self::OpenClose,
            (Self::Mix, _) => Self::Create,
            _ => self,
        }
    }

    pub(super) fn is_large(self) -> bool {
        matches!(self, Self::Read1M | Self::Write1M)
    }

    pub(super) fn reads_tree(self) -> bool {
        matches!(self, Self::TreeGetAttr | Self::TreeRead | Self::TreeReadDir | Self::ColdRead)
    }

    pub(super) fn default_depth(self) -> usize {
        match self {
            Self::TreeReadDir => 1,
            Self::Read1M | Self::Write1M => 2,
            Self::ColdRead => 8,
            _ => 16,
        }
    }

    pub(super) fn transfer_bytes(self, client: &Client, settings: &Settings) -> usize {
        let limits = client.mounts.all[client.root().mount()].limits;
        let usual = if self.is_large() { LARGE_BYTES } else { SMALL_BYTES };
        let size = settings.transfer_bytes.unwrap_or(usual);
        match self {
            Self::GetAttr
            | Self::OpenClose
            | Self::Lookup
            | Self::Lock
            | Self::Create
            | Self::ReadDir
            | Self::TreeGetAttr
            | Self::TreeReadDir => 0,
            Self::Mix => size.min(limits.read_bytes).min(limits.write_bytes),
            Self::Read4K | Self::Read1M | Self::TreeRead | Self::ColdRead => {
                size.min(limits.read_bytes)
            }
            Self::Write4K | Self::Write1M | Self::WriteSync => size.min(limits.write_bytes),
        }
    }
}

/// How to run a workload. Start from the default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The credential, the time-outs and the paths. Default: one address, TCP and no replica.
    pub client: Options,
    /// How many connections carry load, at most 256. Default: 4.
    pub connections: usize,
    /// The requests in flight on each, at most 1024. Default: 16, but 8 for cold reads, 2 for 1 MiB
    /// transfers and 1 for the listing of a tree.
    pub depth: Option<usize>,
    /// How many threads share the connections. Default: 1.
    pub threads: usize,
    /// What a READ or WRITE moves, at most 1 MiB. Default: the workload's.
    pub transfer_bytes: Option<usize>,
    /// The requests a second that are due, on all connections together. A request's latency then
    /// counts from when it was due, however late it is sent. Default: as many as are answered.
    pub rate: Option<f64>,
    /// Whether data that is read is compared with what was written. Default: yes.
    pub checks_data: bool,
    /// Whether all connections use one file. Default: each has its own.
    pub shares_file: bool,
    /// The files of a tree, at most 10,000,000. Default: 100,000.
    pub files: usize,
    /// Whether the tree is what the target holds already. Its data is then not checked. Default: a run
    /// makes its own, with files of 4 KiB in directories of 1,000.
    pub uses_existing_tree: bool,
    /// For another thread to watch.
    pub progress: Arc<Progress>,
    /// How long the load runs before it is measured. Default: 1 second.
    pub warm_up: Duration,
    /// How long it is measured. Default: 5 seconds.
    pub duration: Duration,
    /// Set this, from a signal handler or another thread, to make the run clean up and fail.
    pub stop: Arc<AtomicBool>,
    /// What the files hold together.
    pub(in crate::client) working_set_bytes: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            client: Options {
                transports: vec![Transport::Tcp],
                trunks: false,
                replicas: false,
                ..Options::default()
            },
            connections: 4,
            depth: None,
            threads: 1,
            transfer_bytes: None,
            rate: None,
            checks_data: true,
            shares_file: false,
            files: 100_000,
            uses_existing_tree: false,
            progress: Arc::default(),
            warm_up: Duration::from_secs(1),
            duration: Duration::from_secs(5),
            stop: Arc::default(),
            working_set_bytes: WORKING_SET_BYTES,
        }
    }
}

impl Settings {
    pub(super) fn check(&self, workload: Workload) -> Result<()> {
        let fault = if !(1..=MAX_CONNECTIONS).contains(&self.connections) {
            format!("the connections are out of range; give 1 to {MAX_CONNECTIONS}")
        } else if self.depth.is_some_and(|depth| !(1..=MAX_DEPTH).contains(&depth)) {
            format!("the depth is out of range; give 1 to {MAX_DEPTH}")
        } else if !(1..=self.connections).contains(&self.threads) {
            format!("each thread needs a connection; give 1 to {} threads", self.connections)
        } else if self.transfer_bytes.is_some_and(|bytes| !(1..=LARGE_BYTES).contains(&bytes)) {
            format!("the size is out of range; give 1 to {LARGE_BYTES} bytes")
        } else if self.rate.is_some_and(|rate| !(1.0..=MAX_RATE).contains(&rate)) {
            format!("the rate is out of range; give 1 to {MAX_RATE} requests a second")
        } else if !(1..=MAX_FILES).contains(&self.files) {
            format!("the count of files is out of range; give 1 to {MAX_FILES}")
        } else if workload == Workload::ColdRead && !self.uses_existing_tree {
            "a file that was just written is not cold; put a large file under the target, drop the \
             server's caches and use the existing tree (--existing)"
                .into()
        } else if self.duration.is_zero() || self.duration.max(self.warm_up) > MAX_DURATION {
            "a time is out of range; measure for more than 0 seconds and at most a week".into()
        } else {
            return self.check_not_stopped();
        };
        Err(Cause::Usage(fault).into())
    }

    pub(super) fn check_not_stopped(&self) -> Result<()> {
        if self.stop.load(Ordering::Relaxed) { Err(Cause::Stopped.into()) } else { Ok(()) }
    }
}
