//! The server's end.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;
use serde::Serialize;
use socket2::{Domain, SockAddr, Type};

use super::{Answer, Place, Refusal, Request};
use crate::migration::Options;
use crate::namespace::Location;
use crate::server::acceptor::{Acceptor, Call, Timed};
use crate::server::{Error, Server, report};

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const BACKLOG: i32 = 64;
/// For the request to come, and again for the answer to be taken.
const PATIENCE: Duration = Duration::from_secs(30);

const PROGRESS_PATIENCE: Duration = Duration::from_millis(100);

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
        let dir = server.estate.state_dir.as_ref().ok_or(Error::NoStateDir)?.path();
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
        let serve = move |call: &Call| answer(&call.socket, &server, &reload);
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
        Ok(Request::Migrate { export, peer, options }) => {
            // The move goes on without whoever asked for it, and does not wait for them.
            let progress = |step: &str| {
                drop(send_line::<()>(socket, &Answer::Progress(step.into()), PROGRESS_PATIENCE))
            };
            send(socket, server.migrate(&export, peer, options, progress))
        }
        Ok(Request::ExportSnapshot { export, locations, options, file }) => {
            send(socket, export_snapshot(server, &export, &locations, options, &file))
        }
        Ok(Request::ImportSnapshot { export, file }) => {
            let opened = File::open(&file).map_err(|error| {
                failed(format!(
                    "cannot read {}: {error}. Name a snapshot that the server can read",
                    file.display()
                ))
            });
            send(socket, opened.and_then(|snapshot| server.import_snapshot(&export, snapshot)))
        }
        Ok(Request::ResolveMove { export, has_moved }) => {
            send(socket, server.resolve_move(&export, has_moved))
        }
        Err(_) => {
            let version = env!("CARGO_PKG_VERSION");
            let message =
                format!("the server does not know that request. Use version {version}, as it does");
            send::<()>(socket, Err(failed(message)))
        }
    }
}

/// Flushing it syncs it.
struct Lasting(File);

impl Write for Lasting {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.sync_all()
    }
}

fn export_snapshot(
    server: &Server,
    export: &str,
    locations: &[String],
    options: Options,
    path: &Path,
) -> Result<report::Move, Refusal> {
    let failed = |message| Refusal::Failed { message };
    let locations =
        locations.iter().map(|location| location.parse()).collect::<Result<Vec<Location>, _>>();
    let locations = locations.map_err(|error| failed(format!("that is no location: {error}")))?;
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path).map_err(
        |error| {
            failed(format!(
                "cannot make {}: {error}. Name a new file where the server can write",
                path.display()
            ))
        },
    )?;
    // No part of it may be left to import while the export is served here.
    server
        .export_snapshot(export, &locations, options, Lasting(file))
        .inspect_err(|_| drop(fs::remove_file(path)))
}

fn send<T: Serialize>(socket: &socket2::Socket, outcome: Result<T, Refusal>) -> io::Result<()> {
    send_line(socket, &outcome.map_or_else(Answer::Refused, Answer::Done), PATIENCE)
}

fn send_line<T: Serialize>(
    socket: &socket2::Socket,
    answer: &Answer<T>,
    limit: Duration,
) -> io::Result<()> {
    let mut line = serde_json::to_vec(answer)?;
    line.push(b'\n');
    Timed::new(socket, limit).write_all(&line)
}
