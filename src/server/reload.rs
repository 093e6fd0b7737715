//! From one set of settings to the next. The start is the first such step.
//!
//! All that can fail comes first and changes nothing that clients could see. Then one new namespace
//! is published.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::cores::Stations;
use super::export::{Origin, StorageKey};
use super::listeners::{Endpoint, ListenerChange, Listening};
use super::metrics::{MetricsEndpoint, Scraper};
use super::records::{self, Found, RecordFile};
use super::service::now;
use super::state_dir::{self, StateDir};
use super::{Builder, Error, Export, Server, lock, random};
use crate::namespace::{self, Identity, Name, Namespace, Presence, Store, Trunks, empty_store};
use crate::state::Volume;
use crate::transport::Transport;

/// What a server has made of its settings.
#[derive(Default)]
pub(super) struct Running {
    pub listeners: Vec<Listening>,
    pub metrics: Option<MetricsEndpoint>,
    /// In the order of the namespace's.
    pub origins: Vec<Origin>,
    stores: HashMap<StorageKey, Store>,
    /// The recovery records of exports that have not been served since the start.
    found: Found,
}

/// An export's storage, before its grace period starts.
enum Storage {
    Referral,
    Kept(StorageKey),
    New { key: StorageKey, identity: Identity, is_lasting: bool, write_epoch: u64 },
}

impl Running {
    pub fn bind(&self, builder: &Builder, stations: &Stations) -> Result<ListenerChange, Error> {
        ListenerChange::prepare(&self.listeners, &builder.endpoints, stations)
    }

    /// Reads all of the state directory that the start needs.
    pub fn inspect(&mut self, dir: &StateDir, builder: &Builder) -> Result<(), Error> {
        dir.check_format()?;
        for export in &builder.exports {
            export.key(&export.name()?).map(|key| dir.known_identity(key)).transpose()?;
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
    /// The cores, the state directory, the lease and `call_back_anywhere` cannot change.
    pub fn reload(&self, builder: Builder) -> Result<(), Error> {
        let builder = builder.checked()?;
        let (old, new) = (&self.fixed, &builder.fixed);
        let state_dir = new.state_dir.as_deref().and_then(|path| state_dir::resolve(path).ok());
        let changes = [
            ("cores", old.cores != new.cores),
            ("state_dir", self.state_dir.as_ref().map(StateDir::path) != state_dir.as_deref()),
            ("lease_seconds", old.lease_seconds != new.lease_seconds),
            ("call_back_anywhere", old.call_back_anywhere != new.call_back_anywhere),
        ];
        let settings: Vec<_> =
            changes.iter().filter(|change| change.1).map(|change| change.0).collect();
        if !settings.is_empty() {
            return Err(Error::NeedsRestart { settings });
        }
        let mut running = lock(&self.running);
        let listeners = running.bind(&builder, &self.stations)?;
        self.apply(&mut running, builder, listeners)
    }

    pub(super) fn apply(
        &self,
        running: &mut Running,
        builder: Builder,
        listeners: ListenerChange,
    ) -> Result<(), Error> {
        let before = self.shared.namespace.get();
        let trunks = trunks_after(&before.trunks, listeners.addresses(&running.listeners));
        if !trunks.has_open_address() {
            return Err(Error::AllDrained);
        }
        let prepare = |export: &Export| {
            let name = export.name()?;
            Ok((self.prepare_storage(running, export, &name)?, name))
        };
        let prepared: Vec<_> = builder.exports.iter().map(prepare).collect::<Result<_, Error>>()?;
        let mut metrics = None;
        if builder.metrics != running.metrics.as_ref().map(|endpoint| endpoint.wanted) {
            let scraper = || Scraper::new(&self.shared, &self.stations);
            let start = |address| MetricsEndpoint::start(address, scraper());
            metrics = Some(builder.metrics.map(start).transpose()?);
        }

        let (mut stores, mut exports) = (HashMap::new(), Vec::new());
        for (export, (storage, name)) in builder.exports.iter().zip(prepared) {
            let (key, store) = self.open_store(running, export, &name, storage);
            stores.extend(key.map(|key| (key, store.clone())));
            exports.push(namespace::Export {
                name,
                store,
                presence: if key.is_some() { Presence::Present } else { Presence::Absent },
                rules: export.rules(&builder.exports),
                sync: export.sync,
                delegations: export.delegations && key.is_some(),
                locations: export.locations.clone(),
            });
        }
        running.stores = stores;
        running.origins = builder.exports.into_iter().map(|export| export.origin).collect();
        if let Some(metrics) = metrics {
            self.shared.is_timed.store(metrics.is_some(), Ordering::Relaxed);
            running.metrics = metrics;
        }
        self.publish(Namespace::new(exports, trunks));
        running.listeners = listeners.open(std::mem::take(&mut running.listeners), &self.stations);
        Ok(())
    }

    pub(super) fn publish(&self, namespace: Namespace) {
        self.shared.namespace.replace(namespace);
        self.stations.wake();
    }

    fn prepare_storage(
        &self,
        running: &Running,
        export: &Export,
        name: &Name,
    ) -> Result<Storage, Error> {
        let Some(key) = export.key(name) else { return Ok(Storage::Referral) };
        if running.stores.contains_key(&key) {
            return Ok(Storage::Kept(key));
        }
        let dir = self.state_dir.as_ref().filter(|_| !matches!(export.origin, Origin::Memory));
        let identity = match dir {
            None => state_dir::new_identity()?,
            Some(dir) => {
                let identity = dir.export_identity(key, export.path())?;
                let mut books = lock(&self.housekeeping.books);
                if books.store.is_none() {
                    books.store = Some(Box::new(RecordFile::open(dir.records_path())?));
                }
                identity
            }
        };
        let write_epoch = u64::from_be_bytes(random()?);
        Ok(Storage::New { key, identity, is_lasting: dir.is_some(), write_epoch })
    }

    fn open_store(
        &self,
        running: &mut Running,
        export: &Export,
        name: &Name,
        storage: Storage,
    ) -> (Option<StorageKey>, Store) {
        let (Storage::New { key, identity, is_lasting, write_epoch }, Some(backend)) =
            (&storage, export.backend.clone())
        else {
            return match storage {
                Storage::Kept(key) => (Some(key), running.stores[&key].clone()),
                _ => (None, empty_store(Some(name))),
            };
        };
        let (mut volume, mut registrar) = (Arc::default(), None);
        if *is_lasting {
            let own = running.found.extract_if(.., |(export, _)| *export == identity.id);
            let lease_millis = u64::from(self.fixed.lease_seconds) * 1000;
            let recovering =
                Volume::recovering(own.map(|found| found.1).collect(), lease_millis, now());
            (volume, registrar) = (recovering.0, Some(recovering.1));
        }
        if let Some(millis) = Volume::grace_millis_left(&volume, now()) {
            let seconds = millis.div_ceil(1000);
            tracing::info!(
                "{name}: for {seconds} seconds, only clients that reclaim their opens and locks get any"
            );
        }
        if matches!(export.origin, Origin::Directory { acts_as_caller: false, .. }) {
            tracing::info!(
                "{name}: not running as root, so every client acts as this process's user"
            );
        }
        let store = Store::new(*identity, backend, volume, *write_epoch);
        lock(&self.housekeeping.books).add(&store, registrar);
        (Some(*key), store)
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
