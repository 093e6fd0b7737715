//! Whether a directory that is served is still at its path.
//!
//! Dead storage can block a `stat` for good. So it runs on a thread of its own, one at a time for
//! each directory, and nobody waits for it beyond a deadline.

use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Instant;

use crate::server::cores::spawn;
use crate::server::lock;

/// What is wrong at an export's path.
#[derive(Clone, Copy, Debug)]
pub(in crate::server) enum PathFault {
    Missing,
    Replaced,
    Unreadable(ErrorKind),
    Unresponsive,
}

impl PathFault {
    pub fn state(self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Replaced => "replaced",
            Self::Unreadable(_) => "unreadable",
            Self::Unresponsive => "unresponsive",
        }
    }

    /// The cause and the remedy.
    pub fn note(self) -> String {
        match self {
            Self::Missing => "its directory has been removed, renamed or unmounted. Put a \
                              directory at its path and reload, or take the export out of the config"
                .into(),
            Self::Replaced => "another directory is at its path now, or a mount has changed there. \
                               Clients do not see that directory until a reload or a restart"
                .into(),
            Self::Unreadable(why) => format!("its path cannot be read ({why}). Check the storage"),
            Self::Unresponsive => "a look at its path has not ended. Check the storage".into(),
        }
    }
}

#[derive(Clone, Copy)]
enum Progress {
    Running,
    Done(Option<PathFault>),
}

pub(super) struct PathCheck {
    path: PathBuf,
    /// The device and inode of the directory that is served.
    served: (u64, u64),
    progress: Mutex<Progress>,
    done: Condvar,
}

/// A check that has been started.
pub(in crate::server) struct PendingCheck(Arc<PathCheck>);

impl PathCheck {
    pub fn new(path: &Path, served: &Metadata) -> Self {
        let (served, progress) = ((served.dev(), served.ino()), Progress::Done(None).into());
        Self { path: path.into(), served, progress, done: Condvar::new() }
    }

    /// Joins the check that is running, if there is one. `None` if no thread can be started.
    pub fn start(self: &Arc<Self>) -> Option<PendingCheck> {
        let mut progress = lock(&self.progress);
        if let Progress::Done(_) = *progress {
            let own = self.clone();
            let run = move || {
                let fault = own.look();
                *lock(&own.progress) = Progress::Done(fault);
                own.done.notify_all();
            };
            spawn("nfs-path-check".into(), run).ok()?;
            *progress = Progress::Running;
        }
        Some(PendingCheck(self.clone()))
    }

    fn look(&self) -> Option<PathFault> {
        match fs::metadata(&self.path).map_err(|error| error.kind()) {
            Ok(found) => ((found.dev(), found.ino()) != self.served).then_some(PathFault::Replaced),
            Err(ErrorKind::NotFound | ErrorKind::NotADirectory) => Some(PathFault::Missing),
            Err(why) => Some(PathFault::Unreadable(why)),
        }
    }
}

impl PendingCheck {
    /// `None` if the directory is in place.
    pub fn fault(self, deadline: Instant) -> Option<PathFault> {
        let (progress, limit) =
            (lock(&self.0.progress), deadline.saturating_duration_since(Instant::now()));
        let is_running = |progress: &mut Progress| matches!(progress, Progress::Running);
        let waited = self.0.done.wait_timeout_while(progress, limit, is_running);
        match *waited.unwrap_or_else(PoisonError::into_inner).0 {
            Progress::Running => Some(PathFault::Unresponsive),
            Progress::Done(fault) => fault,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_look_that_does_not_end_is_given_up_and_no_second_one_is_started() {
        let dir = tempfile::tempdir().unwrap();
        let check = Arc::new(PathCheck::new(dir.path(), &dir.path().metadata().unwrap()));
        let after = |millis| Instant::now() + Duration::from_millis(millis);
        assert!(check.start().unwrap().fault(after(60_000)).is_none());
        *lock(&check.progress) = Progress::Running;
        assert!(matches!(check.start().unwrap().fault(after(100)), Some(PathFault::Unresponsive)));
    }
}
