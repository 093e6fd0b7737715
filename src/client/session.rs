//! A client's standing with its servers: its connections and its leases.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::detection::renewed;
use super::error::{Cause, Error, Result};
use super::handle::Handle;
use super::mounts::Mounts;
use super::opens::Opens;
use super::options::{Context, Options};
use super::search::Search;
use super::target::Target;
use crate::Transport;

/// One NFSv4 client.
///
/// Its calls take turns on all the addresses of a server, and go on over the others when one
/// fails. It follows referrals and migrations, and turns to a replica when a server is gone. After
/// a restart or a move it gets its opens and locks back, or [says](Error::is_state_lost) that it
/// could not.
///
/// It caches nothing and does nothing between calls: while it holds a file open, call
/// [`Client::renew`] two or three times a [lease](Client::lease).
pub struct Client {
    pub(super) mounts: Mounts,
    pub(super) opens: Opens,
    root: Handle,
    pub(super) last_xid: Option<u32>,
    pub(super) is_following_lease: bool,
    pub(super) is_reclaiming: bool,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Client");
        fields.field("name", &self.mounts.cx.name).field("trunks", &self.trunks(&self.root));
        fields.finish_non_exhaustive()
    }
}

impl Client {
    /// Connects, finds the target's directory and registers as a new client. If the server turns
    /// an ordinary TCP source port away, tries one below 1024.
    pub fn connect(target: &Target, options: &Options) -> Result<Self> {
        Self::connect_unless(target, options, Arc::default())
    }

    /// Calls are not repeated once `stop` is set.
    pub(super) fn connect_unless(
        target: &Target,
        options: &Options,
        stop: Arc<AtomicBool>,
    ) -> Result<Self> {
        let mut mounts = Mounts::new(Context::new(options, stop)?);
        let found = Search::first_of(&mut mounts.cx, &[target.location(options)])?;
        let root = mounts.enter_found(found)?;
        let opens = Opens::default();
        Ok(Self {
            mounts,
            opens,
            root,
            last_xid: None,
            is_following_lease: false,
            is_reclaiming: false,
        })
    }

    /// Changes to one connection of the caller's choice, and keeps the client's id, handles, open
    /// files and locks. `target` is the same directory of the same server, at any of its addresses.
    /// On failure the old connections stay in use.
    pub fn reconnect(&mut self, target: &Target, transport: Transport) -> Result<()> {
        let options = &mut self.mounts.cx.options;
        let location = target.location(options);
        let usual = std::mem::replace(&mut options.transports, vec![transport]);
        let found = Search::first_of(&mut self.mounts.cx, &[location]);
        self.mounts.cx.options.transports = usual;
        let mut found = found?;

        let root = self.root();
        let root = self.run(root.mount(), |route, _| route.current(&root))?;
        let (cx, mount, server) = self.mounts.parts(root.mount());
        if root.bytes() != found.end().handle.bytes() || !server.recognises(cx, &mut found.trunk)? {
            let fault = "this is not the client's directory; name the same one of the same server";
            return Err(Error::from(Cause::Usage(fault.into())).about(target.to_string()));
        }
        server.trunks.clear();
        mount.absent_at.clear();
        server.add(found.trunk)?;
        mount.note_homes(server);
        Ok(())
    }

    /// What the target's path names.
    pub fn root(&self) -> Handle {
        self.root.clone()
    }

    /// The connections over which calls about `object` go at present.
    pub fn trunks(&self, object: &Handle) -> Vec<(SocketAddr, Transport)> {
        let endpoints = self.mounts.trunks(object.mount()).map(|trunk| trunk.endpoint);
        endpoints.map(|endpoint| (endpoint.address, endpoint.transport)).collect()
    }

    /// Fetches the locations of each file system afresh, and takes up the trunks that are new or
    /// work again. [`Client::renew`] does so once a lease.
    pub fn discover(&mut self) {
        for index in 0..self.mounts.all.len() {
            self.mounts.discover(index, self.mounts.cx.options.connect_timeout);
        }
    }

    /// How long the opens and locks of a silent client are kept: the least among its servers.
    pub fn lease(&self) -> Duration {
        self.mounts.all.iter().map(|mount| mount.limits.lease).min().unwrap_or_default()
    }

    /// Starts the lease afresh wherever a file is open, or else on the target's server. Follows
    /// any of those file systems that has moved.
    pub fn renew(&mut self) -> Result<()> {
        let in_use = |index: &usize| self.mounts.all[*index].open_count > 0;
        let mut indexes: Vec<_> = (0..self.mounts.all.len()).filter(in_use).collect();
        if indexes.is_empty() {
            indexes.push(self.root.mount());
        }
        // A failure on one server must not cost the lease on another.
        let mut outcome = Ok(());
        for index in indexes {
            let renewal = self.run(index, |route, _| {
                renewed(&mut route.send(route.cx.renewal(route.client).as_slice())?)
            });
            let mount = &self.mounts.all[index];
            if renewal.is_ok() && mount.listed_at.elapsed() >= mount.limits.lease {
                self.mounts.discover(index, self.mounts.brief_limit(index));
            }
            outcome = outcome.and(renewal);
        }
        outcome
    }
}
