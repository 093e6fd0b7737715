//! Fills in the [`report`]s.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::cores::spawn;
use super::estate::Slot;
use super::export::Origin;
use super::listeners::Endpoint;
use super::report::{self, escape};
use super::served::PendingCheck;
use super::service::now;
use super::{Builder, Error, Server, lock};
use crate::backend::{Backend, Caller, Context, MetadataCacheState, ObjectId};
use crate::namespace::{self, Location, Name, Rules};
use crate::parse::text_or_hex;
use crate::proto::{ClientId, LOCK_TO_END};
use crate::state::{Access, ClientView, Held, HoldingView, LockMode};
use crate::transport::Transport;

/// How long a report waits for one answer from the storage.
const STORAGE_ANSWER_TIME: Duration = Duration::from_secs(3);

fn shown(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

fn shown_id(ClientId(id): ClientId) -> String {
    format!("{id:016x}")
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        seen.extend((!seen.contains(&item)).then_some(item));
        seen
    })
}

pub(super) fn client_report(view: &ClientView, lease_millis: u64) -> report::Client {
    let routes = || view.routes.iter();
    let transport = |over_rdma| if over_rdma { Transport::Rdma } else { Transport::Tcp };
    report::Client {
        id: shown_id(view.id),
        name: escape(&view.name),
        minor_version: view.charter.map_or(0, |charter| charter.minor_version),
        uid: view.principal.uid(),
        addresses: distinct(routes().map(|route| route.from)),
        server_addresses: distinct(routes().map(|route| route.reached)),
        transports: distinct(routes().map(|route| transport(route.over_rdma))),
        silent_seconds: view.silent_millis / 1000,
        lapsed: view.silent_millis > lease_millis,
        callback: view.callback_works,
        opens: view.opens,
        locks: view.locks,
        delegations: view.delegations,
    }
}

fn endpoint_report(endpoint: &Endpoint, address: SocketAddr, drained: bool) -> report::Endpoint {
    let advertise = endpoint.advertised.as_ref().map(ToString::to_string);
    report::Endpoint { address, transport: endpoint.transport, advertise, drained }
}

fn export_report(
    (name, spec): (&Name, &super::Export),
    rules: &Rules,
    locations: &[Location],
    (sync, delegations): (bool, bool),
) -> report::Export {
    let origin = &spec.origin;
    let (kind, path) = match origin {
        Origin::Directory { path, .. } => ("directory", Some(shown(path))),
        Origin::Memory(_) => ("memory", None),
        Origin::Embedder(_) => ("custom", None),
        Origin::Referral => ("referral", None),
    };
    let rules = rules.all().iter().cloned();
    report::Export {
        name: name.to_string(),
        kind: kind.into(),
        state: if matches!(origin, Origin::Referral) { "absent" } else { "serving" }.into(),
        note: None,
        path,
        fsid: None,
        grace_seconds: None,
        sync,
        delegations,
        rules: rules
            .map(|(network, rule)| report::NetworkRule { clients: network.to_string(), rule })
            .collect(),
        locations: locations.iter().map(ToString::to_string).collect(),
        direct_io: spec.local.direct_io && spec.path().is_some(),
        overdue_calls: 0,
        metadata_cache: None,
    }
}

fn cache_report(state: MetadataCacheState) -> report::MetadataCache {
    let MetadataCacheState { off_because, used_bytes, max_bytes } = state;
    report::MetadataCache { off_because: off_because.map(Into::into), used_bytes, max_bytes }
}

fn overdue_note(export: &namespace::Export) -> String {
    format!(
        "its storage has not answered within {:?}, so clients are told to try again. Check the storage",
        export.storage_deadline
    )
}

fn modes(has: impl Fn(Access) -> bool) -> Option<String> {
    match (has(Access::Read), has(Access::Write)) {
        (true, true) => Some("read-write".into()),
        (true, false) => Some("read".into()),
        (false, true) => Some("write".into()),
        (false, false) => None,
    }
}

/// The path and the fileid of a file.
type Identified = (Option<String>, Option<u64>);

fn identify(backend: &dyn Backend, top: &str, object: &[u8]) -> Identified {
    let (cx, id) = (Context::blocking(Caller::new(0, 0, &[])), ObjectId::new(object));
    let path = id.and_then(|id| backend.path(&cx, &id).ok());
    (
        path.map(|path| format!("{}/{}", top.trim_end_matches('/'), escape(&path))),
        id.and_then(|id| Some(backend.attributes(&cx, &id).ok()?.file_id)),
    )
}

/// Leaves out all files from the first that the storage does not identify in time.
fn identify_all(export: &namespace::Export, views: &[HoldingView]) -> HashMap<Vec<u8>, Identified> {
    if views.is_empty() || export.overdue.running() > 0 {
        return HashMap::new();
    }
    let objects: HashSet<_> = views.iter().map(|view| view.object.to_vec()).collect();
    let (backend, top, (sender, answers)) =
        (export.backend.clone(), export.name.to_string(), mpsc::channel());
    let work = move || {
        let answer = |object: Vec<u8>| (identify(&*backend, &top, &object), object);
        objects.into_iter().map(answer).try_for_each(|answer| sender.send(answer)).ok();
    };
    // Without a thread there are no answers.
    spawn("nfs-identify".into(), work).ok();
    let next = || answers.recv_timeout(STORAGE_ANSWER_TIME).ok();
    std::iter::from_fn(next).map(|(file, object)| (object, file)).collect()
}

fn lock_report(name: &Name, view: &HoldingView, file: Identified) -> report::Lock {
    let only = |access| modes(|other| other == access);
    let (kind, mode, deny, range) = match view.held {
        Held::Open(share) => {
            ("open", modes(|it| share.allows(it)), modes(|it| share.denies(it)), None)
        }
        Held::Lock(range, LockMode::Shared) => ("lock", only(Access::Read), None, Some(range)),
        Held::Lock(range, LockMode::Exclusive) => ("lock", only(Access::Write), None, Some(range)),
        Held::Delegation(access) => ("delegation", only(access), None, None),
    };
    report::Lock {
        export: name.to_string(),
        path: file.0,
        file_id: file.1,
        kind: kind.into(),
        mode: mode.unwrap_or_default(),
        deny,
        offset: range.map(|range| range.offset()),
        length: range.map(|range| range.length()).filter(|&length| length != LOCK_TO_END),
        client: shown_id(view.client),
        client_name: escape(&view.client_name),
        owner: escape(&view.owner),
        owner_hex: hex::encode(&view.owner),
    }
}

impl Builder {
    /// Checks the settings as far as that can be done without listening, and says what they mean.
    pub fn plan(&self) -> Result<report::Plan, Error> {
        self.open_kerberos()?;
        let Self { exports, endpoints, metrics, migration, fixed, .. } = self.clone().checked()?;
        let describe = |export: &super::Export| {
            let (rules, options) = (export.rules(&exports), (export.sync, export.delegations));
            let report =
                export_report((&export.name()?, export), &rules, &export.locations, options);
            Ok(if export.standby {
                report::Export { state: "standby".into(), ..report }
            } else {
                report
            })
        };
        Ok(report::Plan {
            state_dir: fixed.state_dir.as_deref().map(shown),
            lease_seconds: fixed.lease_seconds,
            cores: fixed.cores,
            call_back_anywhere: fixed.call_back_anywhere,
            metrics,
            migration: migration.listen,
            endpoints: endpoints.iter().map(|it| endpoint_report(it, it.address, false)).collect(),
            exports: exports.iter().map(describe).collect::<Result<_, Error>>()?,
            server_scope: fixed.server_scope.as_deref().map(text_or_hex),
            warnings: self.warnings(),
        })
    }
}

impl Server {
    /// Its endpoints, its exports and the load on each core. It waits up to 3 seconds for storage
    /// that does not answer.
    pub fn status(&self) -> report::Status {
        let (mut status, checks) = self.status_in_memory();
        let deadline = Instant::now() + STORAGE_ANSWER_TIME;
        for (export, check) in status.exports.iter_mut().zip(checks) {
            if let Some(fault) = check.and_then(|check| check.fault(deadline)) {
                (export.state, export.note) = (fault.state().into(), Some(fault.note()));
            }
        }
        status
    }

    /// Also starts a check of each export's path, which must be awaited without the locks.
    fn status_in_memory(&self) -> (report::Status, Vec<Option<PendingCheck>>) {
        let migration = lock(&self.peer_listener).as_ref().map(|listener| listener.address);
        let running = lock(&self.running);
        let (namespace, clients) =
            (self.shared.namespace.get(), self.shared.table.client_views(now()));
        let endpoints = running.listeners.iter().map(|listening| {
            let address = listening.address();
            endpoint_report(&listening.endpoint, address, namespace.trunks.is_drained(address.ip()))
        });
        let exports = namespace.exports().iter().zip(&running.slots).map(|(export, slot)| {
            let options = (export.sync, export.delegations);
            let overdue_calls = export.overdue.running();
            let (state, note) = match slot.state() {
                "serving" if overdue_calls > 0 => ("unresponsive", Some(overdue_note(export))),
                state => (state, slot.note(&self.shared.table)),
            };
            report::Export {
                state: state.into(),
                note,
                overdue_calls,
                metadata_cache: export.backend.metadata_cache().map(cache_report),
                fsid: Some(format!("{:016x}", export.identity.id.0)),
                grace_seconds: export
                    .volume
                    .grace_millis_left(now())
                    .map(|left| left.div_ceil(1000)),
                ..export_report(
                    (&export.name, &slot.spec),
                    &export.rules,
                    &export.locations,
                    options,
                )
            }
        });
        let cores = self.shared.tallies.iter().enumerate().map(|(index, tally)| {
            let (tcp_connections, rdma_connections) = self.stations.connections(index);
            report::Core {
                cpu: self.stations.cpus[index],
                tcp_connections,
                rdma_connections,
                requests: tally.requests.get(),
                requests_per_second: tally.requests_per_second.get(),
                cpu_percent: tally.cpu_permille.get() as f64 / 10.0,
            }
        });
        let served = lock(&self.estate.served);
        let overlaps = running.slots.iter().filter_map(|slot| served.warning(slot));
        let status = report::Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.started.elapsed().as_secs(),
            state_dir: self.estate.state_dir.as_ref().map(|dir| shown(dir.path())),
            lease_seconds: self.fixed.lease_seconds,
            metrics: running.metrics.as_ref().map(|endpoint| endpoint.address),
            migration,
            endpoints: endpoints.collect(),
            exports: exports.collect(),
            cores: cores.collect(),
            clients: clients.len(),
            opens: clients.iter().map(|client| client.opens).sum(),
            locks: clients.iter().map(|client| client.locks).sum(),
            delegations: clients.iter().map(|client| client.delegations).sum(),
            server_scope: Some(text_or_hex(self.shared.server_scope())),
            warnings: running.warnings.iter().cloned().chain(overlaps).collect(),
        };
        let check =
            |slot: &Slot| (slot.store.overdue.running() == 0).then(|| served.check_path(slot))?;
        (status, running.slots.iter().map(check).collect())
    }

    /// The clients that have a lease, in the order in which their ids were issued.
    pub fn clients(&self) -> Vec<report::Client> {
        let views = self.shared.table.client_views(now());
        let lease_millis = u64::from(self.fixed.lease_seconds) * 1000;
        views.iter().map(|view| client_report(view, lease_millis)).collect()
    }

    /// Every lock, open and delegation, by export and path. A file has no path if its storage does
    /// not answer within 3 seconds.
    pub fn locks(&self) -> Vec<report::Lock> {
        let mut locks = Vec::new();
        for export in self.shared.namespace.get().exports() {
            let views = export.volume.holding_views(now());
            let files = identify_all(export, &views);
            for view in views {
                let file = files.get(&view.object[..]).cloned().unwrap_or_default();
                locks.push(lock_report(&export.name, &view, file));
            }
        }
        fn order(lock: &report::Lock) -> impl Ord {
            (&lock.export, &lock.path, lock.file_id, &lock.client, &lock.kind, lock.offset)
        }
        locks.sort_by(|a, b| order(a).cmp(&order(b)));
        locks
    }
}
