//! From one set of settings to the next. The start is the first such step.
//!
//! All that can fail comes first and changes nothing that clients could see. Then one new namespace
//! is published.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering;

use super::cores::Stations;
use super::estate::Running;
use super::listeners::{Endpoint, ListenerChange, overlap, wildcard_change};
use super::metrics::{MetricsEndpoint, Scraper};
use super::moves::PeerListener;
use super::state_dir::{self, StateDir};
use super::{Builder, Error, Server, lock, records};
use crate::namespace::{self, Namespace, Trunks};
use crate::transport::Transport;

impl Running {
    pub fn bind(&self, builder: &Builder, stations: &Stations) -> Result<ListenerChange, Error> {
        ListenerChange::prepare(&self.listeners, &builder.endpoints, stations)
    }

    /// Reads all of the state directory that the start needs.
    pub fn inspect(&mut self, dir: &StateDir, builder: &Builder) -> Result<(), Error> {
        dir.check_format()?;
        for export in &builder.exports {
            let name = export.name()?;
            dir.placement(export.site_key(&name))?;
            if let Ok(Some(root)) = export.root() {
                dir.known_identity(export.storage_key(&name, &root))?;
            }
        }
        self.found = records::inspect(&dir.records_path())?;
        Ok(())
    }
}

impl Server {
    /// Changes to other settings: all of them, or after an error none.
    ///
    /// No connection is dropped, not even one to an endpoint that is gone. An export keeps its back
    /// end, handles, opens and locks if its directory stays, or for other storage its name and its
    /// root's id. What is held on an export that is gone is freed.
    ///
    /// The cores, the state directory, the lease, the server scope, the keytab's path, the owner
    /// domain and `call_back_anywhere` cannot change.
    pub fn reload(&self, builder: Builder) -> Result<(), Error> {
        let builder = builder.checked()?;
        let (old, new) = (&self.fixed, &builder.fixed);
        let state_dir = new.state_dir.as_deref().and_then(|path| state_dir::resolve(path).ok());
        let scope = new.server_scope.as_deref().unwrap_or(self.shared.table.server());
        let changes = [
            ("cores", old.cores != new.cores),
            (
                "state_dir",
                self.estate.state_dir.as_ref().map(StateDir::path) != state_dir.as_deref(),
            ),
            ("lease_seconds", old.lease_seconds != new.lease_seconds),
            ("server_scope", self.shared.server_scope() != scope),
            ("kerberos", old.kerberos != new.kerberos),
            ("call_back_anywhere", old.call_back_anywhere != new.call_back_anywhere),
        ];
        let settings: Vec<_> =
            changes.iter().filter(|change| change.1).map(|change| change.0).collect();
        if !settings.is_empty() {
            return Err(Error::NeedsRestart { settings });
        }
        let mut peer_listener = lock(&self.peer_listener);
        let turn = self.estate.moves.try_turn().ok_or(Error::Moving)?;
        let listeners = lock(&self.running).bind(&builder, &self.stations)?;
        let replaced = self.apply(builder, listeners, &mut peer_listener);
        // Its threads may be waiting for the turn.
        drop(turn);
        replaced.map(drop)
    }

    /// Returns the listener for peers that is no longer wanted.
    pub(super) fn apply(
        &self,
        builder: Builder,
        listeners: ListenerChange,
        peer_listener: &mut Option<PeerListener>,
    ) -> Result<Option<PeerListener>, Error> {
        let (estate, running) = (&self.estate, &mut *lock(&self.running));
        let trunks = trunks_after(
            &self.shared.namespace.get().trunks,
            listeners.addresses(&running.listeners),
        );
        if !trunks.has_open_address() {
            return Err(Error::AllDrained);
        }
        let kerberos = builder.open_kerberos()?;
        let prepare = |spec| estate.prepare(&running.slots, spec, &builder.exports);
        let prepared: Vec<_> = builder.exports.iter().map(prepare).collect::<Result<_, _>>()?;
        let peer_address = builder.migration.listen;
        let known = peer_listener.as_ref().map(|listener| [listener.wanted, listener.address]);
        let peer_socket = is_changed(known, peer_address)?
            .then(|| peer_address.map(|address| PeerListener::bind(address, estate)).transpose())
            .transpose()?;
        let known = running.metrics.as_ref().map(|endpoint| [endpoint.wanted, endpoint.address]);
        if is_changed(known, builder.metrics)? {
            let start = |address| {
                MetricsEndpoint::start(address, Scraper::new(&self.shared, &self.stations))
            };
            running.metrics = builder.metrics.map(start).transpose()?;
            self.shared.is_timed.store(running.metrics.is_some(), Ordering::Relaxed);
        }

        let served = builder.minor_versions.iter().fold(0, |bits, version| bits | 1 << version);
        self.shared.minor_versions.store(served, Ordering::Relaxed);
        kerberos.map(|kerberos| self.shared.kerberos.get_or_init(|| kerberos));
        let before = std::mem::take(&mut running.slots);
        for (mut slot, opened) in prepared {
            if let Some(opened) = opened {
                estate.serve(&mut slot, opened, &mut running.found);
            }
            if before.iter().all(|known| known.key != slot.key) {
                estate.discard_records(&slot, &mut running.found);
                estate.post_notices(&slot);
            }
            running.slots.push(slot);
        }
        running.warnings = builder.warnings();
        running.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        running.migration = builder.migration;
        estate.publish(&running.slots, trunks);
        running.listeners = listeners.open(std::mem::take(&mut running.listeners), &self.stations);
        Ok(peer_socket
            .and_then(|new| std::mem::replace(peer_listener, new.inspect(PeerListener::open))))
    }

    pub(super) fn publish(&self, namespace: Namespace) {
        self.shared.namespace.replace(namespace);
        self.stations.wake();
    }
}

/// Whether a listener has to be replaced. It is `known` by the address that was asked for, and by the
/// one that it got.
fn is_changed(known: Option<[SocketAddr; 2]>, wanted: Option<SocketAddr>) -> Result<bool, Error> {
    let tcp = |address| Endpoint::new(Transport::Tcp, address);
    match known.zip(wanted) {
        Some((known, wanted)) if known.contains(&wanted) => Ok(false),
        Some(([_, known], wanted)) if overlap(&tcp(known), &tcp(wanted)) => Err(wildcard_change()),
        _ => Ok(known.is_some() || wanted.is_some()),
    }
}

/// An address stays drained, also for the connections that outlast its endpoint, until it is added
/// anew.
fn trunks_after(before: &Trunks, listening: Vec<(Endpoint, SocketAddr)>) -> Trunks {
    let ports_of = |transport| {
        let of_kind = listening.iter().filter(move |(endpoint, _)| endpoint.transport == transport);
        of_kind.map(|(_, address)| *address)
    };
    let has_tcp = |ip: IpAddr| ports_of(Transport::Tcp).any(|address| address.ip() == ip);
    // A location says nothing of transports (RFC 8587 §5.2.3), and any port in it is TCP's.
    let endpoints: Vec<_> = (listening.iter())
        .filter_map(|(endpoint, address)| match endpoint.transport {
            Transport::Tcp => Some((address.ip(), Some(address.port()), endpoint)),
            Transport::Rdma => (!has_tcp(address.ip())).then_some((address.ip(), None, endpoint)),
        })
        .map(|(ip, tcp_port, endpoint)| namespace::Trunk {
            ip,
            tcp_port,
            advertised: endpoint.advertised.clone(),
        })
        .collect();
    let mut after = Trunks { endpoints, drained: before.drained.clone() };
    let is_added = |ip: &IpAddr| after.lists(*ip) && !before.lists(*ip);
    after.drained = before.drained.iter().copied().filter(|ip| !is_added(ip)).collect();
    after
}
