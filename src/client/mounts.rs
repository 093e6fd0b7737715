//! The file systems that a client has entered, their servers, and the discovery of trunks
//! (RFC 8587 §5.2.2 and §5.2.4).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::detection::{MAX_TRUNKS, Server};
use super::dial;
use super::error::{Cause, Result};
use super::handle::Handle;
use super::location::{Location, MAX_LOCATIONS, Place};
use super::options::Context;
use super::owner::Owner;
use super::restore::Doubt;
use super::search::Found;
use super::trunk::{Limits, Step, Trunk, Walk};
use crate::proto::{Fsid, Op};

const MAX_MOUNTS: usize = 4096;
const MAX_SERVERS: usize = 64;

/// Not a clientid, which two servers may both give out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ServerKey(u64);

/// One file system.
pub(super) struct Mount {
    pub server: ServerKey,
    pub top: Handle,
    pub fsid: Option<Fsid>,
    pub limits: Limits,
    /// The file system and the trail by which a lookup comes here, and what it arrives at.
    pub entrance: Option<(usize, Box<[u8]>, Handle)>,
    /// By which it was found. The path is that of `top`.
    pub location: Location,
    /// The confirmed addresses of its server, dead ones too.
    pub homes: Vec<Place>,
    /// The trunks that have answered MOVED.
    pub absent_at: Vec<IpAddr>,
    /// Its last `fs_locations`.
    pub listed: Vec<Location>,
    pub listed_at: Instant,
    /// What was known of it before it moved, the latest first.
    pub former: Vec<Location>,
    /// Its top on the server that it last left.
    pub former_top: Option<Handle>,
    pub doubt: Doubt,
    pub open_count: usize,
    /// Open-owners whose file has been closed. Using one again saves an OPEN_CONFIRM.
    pub idle_owners: Vec<Owner>,
}

pub(super) struct Mounts {
    pub cx: Context,
    pub servers: BTreeMap<ServerKey, Server>,
    servers_met: u64,
    /// None is ever removed: handles hold indexes.
    pub all: Vec<Mount>,
}

impl Mounts {
    pub fn new(cx: Context) -> Self {
        Self { cx, servers: BTreeMap::new(), servers_met: 0, all: Vec::new() }
    }

    pub fn parts(&mut self, index: usize) -> (&Context, &mut Mount, &mut Server) {
        let mount = &mut self.all[index];
        let server = self.servers.get_mut(&mount.server).expect("a mount's server is kept");
        (&self.cx, mount, server)
    }

    /// The trunks that serve a file system.
    pub fn trunks(&self, index: usize) -> impl Iterator<Item = &Trunk> {
        self.all.get(index).into_iter().flat_map(|mount| {
            let trunks = self.servers[&mount.server].trunks.iter();
            trunks.filter(|trunk| !mount.absent_at.contains(&trunk.ip()))
        })
    }

    /// Registers over `trunk`, and adds it to its server, be that a known one or not.
    pub fn meet(&mut self, mut trunk: Trunk) -> Result<ServerKey> {
        let ticket = trunk.set_client_id(&self.cx)?;
        trunk.confirm(&self.cx, ticket)?;
        for (key, server) in &mut self.servers {
            if server.is_behind(&self.cx, &mut trunk, ticket)? {
                return server.add(trunk).map(|()| *key);
            }
        }
        let mut server = Server::new(ticket);
        server.add(trunk)?;
        self.servers_met += 1;
        self.servers.insert(ServerKey(self.servers_met), server);
        Ok(ServerKey(self.servers_met))
    }

    /// Enters the file system in which a search has ended, and returns the object at that end.
    pub fn enter_found(&mut self, found: Found) -> Result<Handle> {
        self.check_room()?;
        let end = found.end().clone();
        let Found { trunk, mut location, steps } = found;
        let depth = steps.iter().rposition(|step| step.fsid != end.fsid).map_or(0, |at| at + 1);
        let below = location.path.split_off(depth);
        let server = self.meet(trunk)?;
        let top =
            self.enter(server, location, &Step { limits: end.limits, ..steps[depth].clone() })?;
        let rest = below.iter().zip(&steps[depth + 1..]);
        Ok(rest.fold(top, |dir, (name, step)| dir.child(name, step.handle.bytes())))
    }

    /// Enters a file system of a known server, and returns its top.
    pub fn enter(&mut self, server: ServerKey, location: Location, top: &Step) -> Result<Handle> {
        self.check_room()?;
        let index = self.all.len();
        self.all.push(Mount {
            server,
            top: top.handle.as_top(index, 0),
            fsid: top.fsid,
            limits: top.limits,
            entrance: None,
            location,
            homes: Vec::new(),
            absent_at: Vec::new(),
            listed: Vec::new(),
            listed_at: Instant::now(),
            former: Vec::new(),
            former_top: None,
            doubt: Doubt::default(),
            open_count: 0,
            idle_owners: Vec::new(),
        });
        self.discover(index, self.cx.options.connect_timeout);
        Ok(self.all[index].top.clone())
    }

    fn check_room(&self) -> Result<()> {
        if self.all.len() < MAX_MOUNTS && self.servers.len() <= MAX_SERVERS {
            return Ok(());
        }
        let limits = format!("{MAX_MOUNTS} file systems or {MAX_SERVERS} other servers");
        Err(Cause::Usage(format!("this client has entered {limits}; connect another")).into())
    }

    /// Fetches a file system's locations, and takes those into use that prove to be trunks. An
    /// address that does not answer within `limit` is left for the next time.
    pub fn discover(&mut self, index: usize, limit: Duration) {
        let (cx, mount, server) = self.parts(index);
        mount.listed_at = Instant::now();
        mount.fetch_locations(cx, server);
        if cx.options.trunks {
            mount.join_trunks(cx, server, limit);
        }
        mount.note_homes(server);
    }
}

impl Mount {
    pub fn note_homes(&mut self, server: &Server) {
        for trunk in &server.trunks {
            self.homes.retain(|home| home.address != trunk.place.address);
            self.homes.push(trunk.place.clone());
        }
        self.homes.drain(..self.homes.len().saturating_sub(MAX_LOCATIONS));
    }

    /// A server need not have the attribute, so a failure leaves things as they were.
    fn fetch_locations(&mut self, cx: &Context, server: &mut Server) {
        let (way, path) = ([self.top.put(), Op::GetFh], &self.location.path);
        for trunk in server.trunks.iter_mut().filter(|it| !self.absent_at.contains(&it.ip())) {
            if let Ok(listed) = trunk.locations(cx, &way, None, path, path.len()) {
                // An address that is neither listed nor in use is not to be used again (§5.2.6).
                if !listed.is_empty() {
                    self.homes.clear();
                }
                self.listed = listed;
                return;
            }
        }
    }

    /// The candidates are the other addresses of the name that led here, and the first entries.
    fn join_trunks(&mut self, cx: &Context, server: &mut Server, limit: Duration) {
        let listed = self.listed.iter().take_while(|entry| entry.path == self.location.path);
        let candidates = [(&self.location, false)].into_iter().chain(listed.map(|it| (it, true)));
        let mut races: Vec<(Place, bool, _)> = Vec::new();
        for (location, is_listed) in candidates {
            for place in location.places().unwrap_or_default() {
                let ip = place.address.ip();
                let is_joined = server.trunks.iter().any(|trunk| trunk.ip() == ip);
                // One that has answered MOVED is tried afresh once it is listed again.
                let is_wanted = if self.absent_at.contains(&ip) { is_listed } else { !is_joined };
                if is_wanted
                    && races.len() < MAX_LOCATIONS
                    && location.check_trust(&place, &cx.options).is_ok()
                    && !races.iter().any(|(dialled, ..)| dialled.is_like(&place))
                {
                    let race = dial::start(cx, &place, limit);
                    races.push((place, is_listed, race));
                }
            }
        }
        for (place, is_listed, race) in races {
            if server.trunks.len() == MAX_TRUNKS {
                break;
            }
            match race.best(cx.options.prefer_for).and_then(|trunk| self.join(cx, server, trunk)) {
                Ok(true) => self.absent_at.retain(|ip| *ip != place.address.ip()),
                // The rest are replicas (§5.2.6).
                Ok(false) if is_listed => break,
                Ok(false) | Err(_) => {}
            }
        }
    }

    /// Whether `trunk` leads to this file system's server, in which case it is added.
    fn join(&self, cx: &Context, server: &mut Server, mut trunk: Trunk) -> Result<bool> {
        let Walk::Present(steps) = trunk.walk(cx, &self.location.path)? else {
            return Err(Cause::Nowhere.into());
        };
        let has_top = steps.last().is_some_and(|end| end.handle.bytes() == self.top.bytes());
        let is_trunk = has_top && server.recognises(cx, &mut trunk)?;
        if is_trunk {
            server.add(trunk)?;
        }
        Ok(is_trunk)
    }
}
