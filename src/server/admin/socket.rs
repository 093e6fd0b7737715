//! The server's end.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;
use serde::Serialize;
use socket2::{Domain, SockAddr, Type};

use super::{Place, Refusal, Request};
use crate::server::acceptor::{Acceptor, Timed};
use crate::server::{Error, Server};

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const BACKLOG: i32 = 64;
/// For the request to come, and again for the answer to be taken.
const PATIENCE: Duration = Duration::from_secs(30);

/// Answers on a server's admin socket until it is dropped.
pub struct Socket {
    place: Place,
    _acceptor: Acceptor,
}

impl Socket {
    /// `reload` is what `trunkline reload` runs; its error is the message that the command prints.
    /// The server must have a state directory.
    pub fn open(
        server: Arc<Server>,
        reload: impl Fn(&Server) -> Result<(), String> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let dir = server.state_dir.as_ref().ok_or(Error::NoStateDir)?.path();
        let listen = || {
            let place = Place::of(dir)?;
            // The state directory is locked, so any socket there is a dead server's.
            fs::remove_file(&place.path).ok();
            let listener = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
            listener.bind(&SockAddr::unix(&place.path)?)?;
            fs::set_permissions(&place.path, Permissions::from_mode(0o600))?;
            listener.listen(BACKLOG)?;
            Ok((place, listener))
        };
        let (place, listener) =
            listen().map_err(|source| Error::StateDir { path: dir.into(), source })?;
        let serve = move |socket: &socket2::Socket| answer(socket, &server, &reload);
        Ok(Self { place, _acceptor: Acceptor::start("nfs-admin", listener, serve)? })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // One that is left is replaced at the next start.
        fs::remove_file(&self.place.path).ok();
    }
}

fn answer(
    socket: &socket2::Socket,
    server: &Server,
    reload: &impl Fn(&Server) -> Result<(), String>,
) -> io::Result<()> {
    let caller = socket_peercred(socket)?.uid;
    if !caller.is_root() && caller != geteuid() {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let mut line = Vec::new();
    BufReader::new(Timed::new(socket, PATIENCE).take(MAX_REQUEST_BYTES))
        .read_until(b'\n', &mut line)?;
    let failed = |message| Refusal::Failed { message };
    match serde_json::from_slice(&line) {
        Ok(Request::Status) => send(socket, Ok(server.status())),
        Ok(Request::Clients) => send(socket, Ok(server.clients())),
        Ok(Request::Locks) => send(socket, Ok(server.locks())),
        Ok(Request::Reload) => send(socket, reload(server).map_err(failed)),
        Ok(Request::Revoke { client }) => send(socket, server.revoke(&client)),
        Ok(Request::Drain { address, force }) => send(socket, server.drain(address, force)),
        Ok(Request::Undrain { address }) => send(socket, server.undrain(address)),
        Err(_) => {
            let version = env!("CARGO_PKG_VERSION");
            let message =
                format!("the server does not know that request. Use version {version}, as it does");
            send::<()>(socket, Err(failed(message)))
        }
    }
}

fn send<T: Serialize>(socket: &socket2::Socket, outcome: Result<T, Refusal>) -> io::Result<()> {
    let mut line = serde_json::to_vec(&outcome)?;
    line.push(b'\n');
    Timed::new(socket, PATIENCE).write_all(&line)
}
