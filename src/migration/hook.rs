//! What moves an export's storage along with it.

use std::fmt;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process_group, pidfd_open};

/// How much of the end of a program's output goes into its error.
const OUTPUT_BYTES: u64 = 512;
/// How long a program that was killed is waited for. It may be stuck in the kernel.
const KILL_PATIENCE: Duration = Duration::from_secs(5);

/// A step of a move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// On both servers, while the export still serves. This is the time for slow work.
    Prepare,
    /// On the source, once the export is frozen and flushed and none of its files is open.
    Release,
    /// On the destination, after the release. The storage has to be in place afterwards.
    Acquire,
    /// The move is off: the destination gives the storage up, and then the source takes it back. It
    /// can follow any other phase, finished or not, and can come more than once.
    Abort,
}

/// Which end of a move a server is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Role {
    Source,
    Destination,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What a hook is called for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event<'a> {
    /// The step.
    pub phase: Phase,
    /// This server's end.
    pub role: Role,
    /// The export's name.
    pub export: &'a str,
    /// Its directory, if it is one.
    pub path: Option<&'a Path>,
    /// The other server's IP address; `None` for a move by way of a file.
    pub peer: Option<std::net::IpAddr>,
    /// When the hook has to have returned. Nothing stops one that has not, but the peer gives up.
    pub deadline: Instant,
}

/// Moves an export's storage. It is called on a thread that may wait, for one move at a time.
pub trait Hook: Send + Sync + 'static {
    /// An error calls the move off, and its text goes to the administrator.
    fn run(&self, event: &Event<'_>) -> Result<(), String>;
}

/// A hook that runs an executable, without a shell, as `PROGRAM PHASE ROLE EXPORT PATH PEER`. What
/// is unknown is an empty argument. At the deadline it is killed, with its process group.
#[derive(Clone, Debug)]
pub struct Program(PathBuf);

impl Program {
    /// The executable at `path`.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    fn run_to_end(&self, event: &Event<'_>) -> std::io::Result<(Option<ExitStatus>, String)> {
        // No pipe: a daemon that the hook starts would keep one open, or die of its closing.
        let mut output = std::fs::File::from(memfd_create("hook", MemfdFlags::CLOEXEC)?);
        let mut child = Command::new(&self.0)
            .args([&event.phase.to_string(), &event.role.to_string(), event.export])
            .arg(event.path.unwrap_or(Path::new("")))
            .arg(event.peer.map(|peer| peer.to_string()).unwrap_or_default())
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output.try_clone()?)
            .process_group(0)
            .spawn()?;
        let status = wait_until(&mut child, event.deadline);
        if !matches!(status, Ok(Some(_))) {
            // It has not been waited for, so the id is still its own.
            kill_process_group(Pid::from_child(&child), Signal::KILL)?;
            wait_until(&mut child, Instant::now() + KILL_PATIENCE)?;
        }
        let (mut tail, len) = (Vec::new(), output.metadata()?.len());
        output.seek(std::io::SeekFrom::Start(len.saturating_sub(OUTPUT_BYTES)))?;
        output.take(OUTPUT_BYTES).read_to_end(&mut tail)?;
        Ok((status?, String::from_utf8_lossy(&tail).trim().to_owned()))
    }
}

fn wait_until(child: &mut Child, deadline: Instant) -> std::io::Result<Option<ExitStatus>> {
    let process = pidfd_open(Pid::from_child(child), PidfdFlags::empty())?;
    rustix::io::retry_on_intr(|| {
        let left = Timespec::try_from(deadline.saturating_duration_since(Instant::now())).ok();
        poll(&mut [PollFd::new(&process, PollFlags::IN)], left.as_ref())
    })?;
    child.try_wait()
}

impl Hook for Program {
    fn run(&self, event: &Event<'_>) -> Result<(), String> {
        let program = self.0.display();
        let (outcome, output) = match self.run_to_end(event) {
            Ok((Some(status), _)) if status.success() => return Ok(()),
            Ok((Some(status), output)) => (format!("ended with {status}"), output),
            Ok((None, output)) => ("ran out of time and was killed".into(), output),
            Err(error) => (format!("cannot be run: {error}"), String::new()),
        };
        let said = if output.is_empty() { output } else { format!(", saying {output:?}") };
        Err(format!("{program} {outcome}{said}"))
    }
}
