//! The administrator's end.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{Answer, Place, Refusal, Request};
use crate::migration::Options;
use crate::namespace::Location;
use crate::server::report;

const PATIENCE: Duration = Duration::from_secs(120);

/// The server that uses a state directory. Each method does what [`Server`](crate::Server)'s of the
/// same name does.
#[derive(Clone, Debug)]
pub struct Remote {
    state_dir: PathBuf,
}

#[expect(missing_docs, reason = "the server's methods have them")]
impl Remote {
    pub fn new(state_dir: impl Into<PathBuf>) -> Self {
        Self { state_dir: state_dir.into() }
    }

    pub fn status(&self) -> Result<report::Status, Refusal> {
        self.ask(&Request::Status)
    }

    pub fn clients(&self) -> Result<Vec<report::Client>, Refusal> {
        self.ask(&Request::Clients)
    }

    pub fn locks(&self) -> Result<Vec<report::Lock>, Refusal> {
        self.ask(&Request::Locks)
    }

    pub fn reload(&self) -> Result<(), Refusal> {
        self.ask(&Request::Reload)
    }

    pub fn revoke(&self, client: &str) -> Result<report::Client, Refusal> {
        self.ask(&Request::Revoke { client: client.into() })
    }

    pub fn drain(&self, address: IpAddr, force: bool) -> Result<Vec<report::Client>, Refusal> {
        self.ask(&Request::Drain { address, force })
    }

    pub fn undrain(&self, address: IpAddr) -> Result<(), Refusal> {
        self.ask(&Request::Undrain { address })
    }

    pub fn migrate(
        &self,
        export: &str,
        peer: SocketAddr,
        options: Options,
        progress: impl FnMut(&str),
    ) -> Result<report::Move, Refusal> {
        self.follow(&Request::Migrate { export: export.into(), peer, options }, None, progress)
    }

    /// The server makes `file`, which must not exist.
    pub fn export_snapshot(
        &self,
        export: &str,
        locations: &[Location],
        options: Options,
        file: &Path,
    ) -> Result<report::Move, Refusal> {
        let (export, locations) =
            (export.into(), locations.iter().map(ToString::to_string).collect());
        self.follow(
            &Request::ExportSnapshot { export, locations, options, file: absolute(file)? },
            None,
            |_| {},
        )
    }

    pub fn import_snapshot(&self, export: &str, file: &Path) -> Result<report::Move, Refusal> {
        self.follow(
            &Request::ImportSnapshot { export: export.into(), file: absolute(file)? },
            None,
            |_| {},
        )
    }

    pub fn resolve_move(&self, export: &str, has_moved: bool) -> Result<(), Refusal> {
        self.follow(&Request::ResolveMove { export: export.into(), has_moved }, None, |_| {})
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Refusal> {
        self.follow(request, Some(PATIENCE), |_| {})
    }

    /// A move has no `limit` here: the server's hooks have theirs.
    fn follow<T: DeserializeOwned>(
        &self,
        request: &Request,
        limit: Option<Duration>,
        mut progress: impl FnMut(&str),
    ) -> Result<T, Refusal> {
        let mut exchange = || -> io::Result<_> {
            let mut stream = UnixStream::connect(&Place::of(&self.state_dir)?.path)?;
            stream.set_read_timeout(limit)?;
            stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
            for line in BufReader::new(stream).lines() {
                match serde_json::from_str(&line?)? {
                    Answer::Progress(step) => progress(&step),
                    Answer::Done(outcome) => return Ok(Ok(outcome)),
                    Answer::Refused(refusal) => return Ok(Err(refusal)),
                }
            }
            Err(io::Error::other("it closed the connection"))
        };
        exchange().unwrap_or_else(|error| {
            let dir = self.state_dir.display();
            let message = match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::NotADirectory => {
                    format!("no server is running with the state directory {dir}. Start one, or give its --state-dir")
                }
                ErrorKind::PermissionDenied => {
                    format!("the server in {dir} is another user's. Run this as that user, or as root")
                }
                _ => format!("the server in {dir} gave no answer ({error}). See its log, and try again"),
            };
            Err(Refusal::Failed { message })
        })
    }
}

fn absolute(file: &Path) -> Result<PathBuf, Refusal> {
    let failed =
        |error| Refusal::Failed { message: format!("{file:?} is no path: {error}. Name a file") };
    std::path::absolute(file).map_err(failed)
}
