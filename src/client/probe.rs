//! Finds out by which addresses and connection types a directory can be reached.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::dial::{self, Race};
use super::error::{Cause, Error, Result, printable};
use super::location::{Host, Location, MAX_LOCATIONS, Place};
use super::options::Context;
use super::trunk::{Trunk, Walk};
use super::{Client, Options, Target};
use crate::proto::{LAST_MINOR_VERSION, Status};
use crate::{IpNet, Transport};

/// The least of this many round trips is reported.
const PINGS: usize = 5;

/// What a probe has found. Its texts are escaped, so that a server cannot write to a terminal.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The target's addresses, then those of the server that has the directory, in its order.
    pub paths: Vec<Path>,
    /// The networks in which locations were tried.
    pub trusted: Vec<IpNet>,
}

/// One address.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Path {
    /// An IP address, or the text of an entry that gave none.
    pub address: String,
    /// The host name that gave the address.
    pub name: Option<String>,
    /// The top of the file system there, or the target's path where that leads elsewhere.
    pub path: String,
    /// What the address is to the server that has the directory.
    pub role: Role,
    /// The connection types that work, TCP first.
    pub connections: Vec<Connection>,
    /// Why it is unreachable, or where it sends clients.
    pub reason: Option<String>,
    /// The minor version of NFSv4 in which it has answered.
    pub minor_version: Option<u32>,
}

/// What an address is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Role {
    /// The same server, as RFC 7931 §5.8 shows.
    Trunk,
    /// Another server, or another path, that is said to have the same data.
    Replica,
    /// It is dead, is not trusted, or does not serve the directory.
    Unreachable,
    /// It answers NFS4ERR_MOVED: the export has left it, it has a referral, or it is drained.
    Moved,
}

impl Role {
    /// `trunk`, `replica`, `moved` or `unreachable`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Trunk => "trunk",
            Self::Replica => "replica",
            Self::Unreachable => "unreachable",
            Self::Moved => "moved",
        }
    }
}

/// One connection type that works.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Connection {
    /// Which.
    pub transport: Transport,
    /// Where it answers.
    pub address: SocketAddr,
    /// The time that an empty COMPOUND takes.
    pub round_trip: Duration,
}

/// Tries every address that the target's name and its `fs_locations` give, by each of
/// [`Options::transports`]. Changes no file. Fails if the directory cannot be reached at all.
pub fn run(target: &Target, options: &Options) -> Result<Report> {
    survey(target, options, &[])
}

/// The same, but a server that refuses [`Options::minor_version`] is tried with the others.
pub fn run_with_any_version(target: &Target, options: &Options) -> Result<Report> {
    survey(target, options, &Vec::from_iter(0..=LAST_MINOR_VERSION))
}

/// Makes `attempt` with the minor version `first`, and while that is refused with the `others`.
fn with_fallback<T>(
    first: u32,
    others: &[u32],
    mut attempt: impl FnMut(u32) -> Result<T>,
) -> Result<T> {
    let others = others.iter().filter(|&&minor| minor != first);
    others.fold(attempt(first), |outcome, &minor| match outcome {
        Err(error) if error.status() == Some(Status::MinorVersMismatch) => attempt(minor),
        outcome => outcome,
    })
}

fn survey(target: &Target, options: &Options, fallbacks: &[u32]) -> Result<Report> {
    let mut client = with_fallback(options.minor_version, fallbacks, |minor_version| {
        Client::connect(target, &Options { trunks: false, minor_version, ..options.clone() })
    })?;
    let (root, cx) = (client.root(), &client.mounts.cx);
    let mount = &client.mounts.all[root.mount()];
    let mut named = target.location(options);
    if (&named.host, &named.ports) == (&mount.location.host, &mount.location.ports)
        && named.path.starts_with(&mount.location.path)
    {
        named = mount.location.clone();
    }
    let locations: Vec<_> =
        [&named, &mount.location].into_iter().chain(&mount.listed).cloned().collect();

    let mut dialled: Vec<(Place, &Location)> = Vec::new();
    let mut candidates = Vec::new();
    for location in &locations {
        let places = location.places().unwrap_or_else(|error| {
            candidates.push((unreachable(location, None), location, Err(error)));
            Vec::new()
        });
        for place in places {
            let is_same = |(known, of): &(Place, &Location)| {
                known.is_like(&place) && of.path == location.path
            };
            if dialled.len() < 2 * MAX_LOCATIONS && !dialled.iter().any(is_same) {
                let trust = location.check_trust(&place, &cx.options);
                let race = trust.map(|()| dial::start(cx, &place, options.connect_timeout));
                candidates.push((unreachable(location, Some(&place)), location, race));
                dialled.push((place, location));
            }
        }
    }
    // All have settled before any is timed.
    let candidates: Vec<_> = (candidates.into_iter())
        .map(|(path, location, race)| {
            (path, location, race.map_or_else(|error| vec![Err(error)], Race::all))
        })
        .collect();
    let paths = (candidates.into_iter())
        .map(|(path, location, trunks)| judge(&mut client, path, location, trunks, fallbacks))
        .collect();
    Ok(Report { paths, trusted: client.mounts.cx.options.trusted })
}

fn host_text(location: &Location) -> String {
    match &location.host {
        Host::Name(name) => printable(name.as_bytes()),
        Host::Malformed(text) => text.clone(),
        Host::Address(address) => address.ip().to_string(),
    }
}

fn path_text(location: &Location) -> String {
    format!("/{}", printable(&location.path.join(&b'/')))
}

fn unreachable(location: &Location, place: Option<&Place>) -> Path {
    let text = host_text(location);
    let address = place.map_or(text.clone(), |place| place.address.ip().to_string());
    Path {
        name: Some(text)
            .filter(|text| *text != address && text.parse::<std::net::IpAddr>().is_err()),
        address,
        path: path_text(location),
        role: Role::Unreachable,
        connections: Vec::new(),
        reason: None,
        minor_version: None,
    }
}

/// Where two connection types of one address lead to different servers, the closer role counts.
fn judge(
    client: &mut Client,
    mut path: Path,
    location: &Location,
    trunks: Vec<Result<Trunk>>,
    fallbacks: &[u32],
) -> Path {
    let (mut working, mut failure) = (Vec::new(), None::<Error>);
    for trunk in trunks {
        match trunk.and_then(|trunk| examine(client, location, trunk, fallbacks)) {
            Ok(found) => working.push(found),
            // What a server has said tells more than that another connection type is missing.
            Err(_) if failure.as_ref().is_some_and(|known| known.status().is_some()) => {}
            Err(error) => failure = Some(error),
        }
    }
    let Some(closest) = working.iter().min_by_key(|found| found.role) else {
        return Path { reason: failure.map(|error| error.to_string()), ..path };
    };
    (path.role, path.minor_version) = (closest.role, Some(closest.minor_version));
    path.reason = closest.reason.clone();
    working.retain(|found| found.role == path.role);
    path.connections = working.into_iter().map(|found| found.connection).collect();
    path.connections.sort_by_key(|connection| connection.transport != Transport::Tcp);
    path
}

/// What one connection type of an address leads to.
struct Finding {
    role: Role,
    reason: Option<String>,
    minor_version: u32,
    connection: Connection,
}

fn moved_reason(further: &[Location]) -> String {
    let shown = |location| match host_text(location) {
        host if host.contains(':') => format!("[{host}]:{}", path_text(location)),
        host => format!("{host}:{}", path_text(location)),
    };
    match further.iter().map(shown).collect::<Vec<_>>().join(", ") {
        list if list.is_empty() => "it does not have this path now, and names no location".into(),
        list => format!("it sends clients to {list}"),
    }
}

fn examine(
    client: &mut Client,
    location: &Location,
    mut trunk: Trunk,
    fallbacks: &[u32],
) -> Result<Finding> {
    let (cx, mount, server) = client.mounts.parts(client.root().mount());
    let usual = cx.options.minor_version;
    let (walk, minor_version) = with_fallback(usual, fallbacks, |minor_version| {
        if minor_version == usual {
            return Ok((trunk.walk(cx, &location.path)?, usual));
        }
        let other = Context::new(&Options { minor_version, ..cx.options.clone() }, Arc::default())?;
        trunk.connection = trunk.endpoint.connect()?;
        Ok((trunk.walk(&other, &location.path)?, minor_version))
    })?;
    let role = match &walk {
        Walk::Absent(_) => Role::Moved,
        // All addresses of one server take the same versions.
        Walk::Present(_) if minor_version != usual => Role::Replica,
        Walk::Present(_) if location.path != mount.location.path => Role::Replica,
        Walk::Present(_) if server.recognises(cx, &mut trunk)? => Role::Trunk,
        // Without the first connection there is nothing to compare with.
        Walk::Present(_) if server.trunks.is_empty() => return Err(Cause::Closed.into()),
        Walk::Present(_) => Role::Replica,
    };
    let reason = if let Walk::Absent(further) = &walk { Some(moved_reason(further)) } else { None };
    let mut round_trip = Duration::MAX;
    for _ in 0..PINGS {
        let started = Instant::now();
        trunk.connection.compound(&[])?;
        round_trip = round_trip.min(started.elapsed());
    }
    let dial::Endpoint { transport, address, .. } = trunk.endpoint;
    let connection = Connection { transport, address, round_trip };
    Ok(Finding { role, reason, minor_version, connection })
}
