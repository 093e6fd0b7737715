//! The administrator's end.

use std::io::{self, BufReader, ErrorKind, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{Place, Refusal, Request};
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

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Refusal> {
        let exchange = || -> io::Result<_> {
            let mut stream = UnixStream::connect(&Place::of(&self.state_dir)?.path)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
            Ok(serde_json::from_reader(BufReader::new(stream))?)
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
