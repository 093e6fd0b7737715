//! Finding a file system again when no trunk serves it: at another address of its server, where it
//! has migrated to, or on a replica (RFC 8587 §5.2.5 and §5.2.6, RFC 7931 §6.1).

use super::error::{Cause, Result};
use super::location::{Location, MAX_LOCATIONS};
use super::mounts::{Mount, Mounts, ServerKey};
use super::options::Patience;
use super::search::{Found, Search};

impl Mounts {
    /// Gives a file system a trunk that serves it. Each that it has is dead or has answered MOVED.
    pub fn find_again(&mut self, index: usize) -> Result<()> {
        let has_moved = self.ask_where(index);
        let found = self.search_for(index, has_moved)?;
        self.settle(index, found)
    }

    /// Whether the server could be asked, and named a location.
    fn ask_where(&mut self, index: usize) -> bool {
        let (cx, mount, server) = self.parts(index);
        let (way, path) = ([mount.top.put()], &mount.location.path);
        while let Some(trunk) = server.trunks.first_mut() {
            match trunk.locations(cx, &way, Some(server.client), path, path.len()) {
                Err(error) if error.is_path_down() => drop(server.trunks.remove(0)),
                Ok(listed) if !listed.is_empty() => {
                    mount.listed = listed;
                    return true;
                }
                _ => break,
            }
        }
        false
    }

    fn search_for(&mut self, index: usize, has_moved: bool) -> Result<Found> {
        let (cx, mount) = (&mut self.cx, &self.all[index]);
        // The server itself is no replica: what it has now under these names may be anything.
        let check = |found: &Found| match found.end().handle.bytes() != mount.top.bytes() {
            true if mount.is_home(found) => Err(Cause::Forgotten.into()),
            _ => Ok(()),
        };
        // A destination may need a moment to take over, which is no reason to go to a replica.
        let mut patience = Patience::new(cx.options.connect_timeout.min(cx.options.retry_for));
        let homes: Vec<_> =
            mount.homes.iter().map(|home| home.with_path(&mount.location.path)).collect();
        let mut is_early = has_moved;
        while is_early {
            let mut search = Search::new(&check);
            search.is_narrow = true;
            if let Some(found) = search.among(cx, &mount.listed) {
                return Ok(found);
            }
            let failure = search.into_failure();
            is_early = matches!(failure.cause(), Cause::Nowhere | Cause::ReferralLoop(_))
                && patience.wait(cx);
        }

        let named = std::slice::from_ref(&mount.location);
        let lists: &[&[Location]] = match (has_moved, cx.options.replicas) {
            (true, true) => &[&mount.listed, &homes, &mount.former],
            (true, false) => &[&mount.listed, &homes],
            (false, true) => &[&homes, named, &mount.listed, &mount.former],
            (false, false) => &[&homes, named],
        };
        let mut search = Search::new(&check);
        lists.iter().find_map(|list| search.among(cx, list)).ok_or_else(|| search.into_failure())
    }

    /// Makes `found` the place of a file system, and notes what that means for its state.
    fn settle(&mut self, index: usize, found: Found) -> Result<()> {
        let (is_home, end) = (self.all[index].is_home(&found), found.end().clone());
        let (ip, old_client) = (found.trunk.ip(), self.parts(index).2.client);
        let key = self.meet(found.trunk)?;
        let (mount, client) = (&mut self.all[index], self.servers[&key].client);
        let has_left = key != mount.server && !is_home;
        let has_other_handles = end.handle.bytes() != mount.top.bytes();

        if has_left || has_other_handles {
            mount.leave();
            mount.location = found.location;
        }
        if has_left || has_other_handles || client != old_client {
            mount.doubt.raise(has_left || has_other_handles);
            mount.idle_owners.clear();
        }
        if has_other_handles {
            mount.top = end.handle.as_top(index, mount.top.naming() + 1);
        }
        mount.absent_at.retain(|absent| key == mount.server && *absent != ip);
        (mount.server, mount.fsid, mount.limits) = (key, end.fsid, end.limits);
        self.servers.retain(|key, _| self.all.iter().any(|mount| mount.server == *key));
        self.discover(index, self.brief_limit(index));
        Ok(())
    }

    /// The longest wait for further trunks that does not put the lease at risk.
    pub fn brief_limit(&self, index: usize) -> std::time::Duration {
        self.cx.options.connect_timeout.min(self.all[index].limits.lease / 4)
    }

    /// Tells a server that answers LEASE_MOVED of the file systems that have been followed
    /// without a word to it, because it was out of reach at the time.
    pub fn acknowledge_departed(&mut self, key: ServerKey) {
        let Some(server) = self.servers.get_mut(&key) else { return };
        let Some(trunk) = server.trunks.first_mut() else { return };
        let elsewhere = self.all.iter().filter(|mount| mount.server != key);
        for top in elsewhere.filter_map(|mount| mount.former_top.as_ref()) {
            trunk.locations(&self.cx, &[top.put()], Some(server.client), &[], 0).ok();
        }
    }
}

impl Mount {
    fn is_home(&self, found: &Found) -> bool {
        found.location.path == self.location.path
            && self.homes.iter().any(|home| home.is_like(&found.trunk.place))
    }

    fn leave(&mut self) {
        let homes = self.homes.drain(..).map(|home| home.with_path(&self.location.path));
        let known: Vec<_> =
            homes.chain(self.listed.drain(..)).chain(self.former.drain(..)).collect();
        for location in known {
            if self.former.len() < MAX_LOCATIONS && !self.former.contains(&location) {
                self.former.push(location);
            }
        }
        self.former_top = Some(self.top.clone());
    }
}
