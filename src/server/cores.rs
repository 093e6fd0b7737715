//! The server's cores: a thread pinned to each.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use atomic_waker::AtomicWaker;
use core_affinity::CoreId;

use super::Error;
use super::service::{NfsService, now};
use crate::callback;
use crate::ops::{Nfs, Shared};
use crate::runtime::Core;
use crate::transport::{RdmaError, rdma, tcp};

const LOAD_INTERVAL: Duration = Duration::from_secs(1);

/// What the cores take connections from.
pub(super) struct Stations {
    pub cpus: Vec<usize>,
    pub tcp: Arc<tcp::Endpoints>,
    /// From the first RDMA endpoint on.
    pub rdma: OnceLock<Arc<rdma::Endpoints>>,
    stewards: Vec<AtomicWaker>,
    stopped: AtomicBool,
}

impl Stations {
    pub fn new(cpus: Vec<usize>) -> Arc<Self> {
        Arc::new(Self {
            tcp: tcp::Endpoints::new(cpus.len()),
            rdma: OnceLock::new(),
            stewards: cpus.iter().map(|_| AtomicWaker::new()).collect(),
            stopped: false.into(),
            cpus,
        })
    }

    pub fn start_rdma(&self, first: SocketAddr) -> Result<&Arc<rdma::Endpoints>, RdmaError> {
        if let Some(endpoints) = self.rdma.get() {
            return Ok(endpoints);
        }
        let endpoints = rdma::Endpoints::new(first, self.cpus.len())?;
        Ok(self.rdma.get_or_init(|| endpoints))
    }

    /// Has each core look at what has changed.
    pub fn wake(&self) {
        self.stewards.iter().for_each(AtomicWaker::wake);
    }

    /// The TCP and the RDMA connections of core number `index`.
    pub fn connections(&self, index: usize) -> (usize, usize) {
        (self.tcp.connections(index), self.rdma.get().map_or(0, |rdma| rdma.connections(index)))
    }

    pub fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        self.tcp.stop();
        self.rdma.get().inspect(|rdma| rdma.stop());
        self.wake();
    }
}

/// The processors to use, each once.
pub(super) fn choose(wanted: &[usize]) -> Result<Vec<usize>, Error> {
    let mut allowed: Vec<usize> = core_affinity::get_core_ids()
        .ok_or_else(|| Error::System {
            action: "list the cores",
            source: std::io::Error::last_os_error(),
        })?
        .iter()
        .map(|core| core.id)
        .collect();
    if let Some(&core) = wanted.iter().find(|core| !allowed.contains(core)) {
        return Err(Error::Core { core, allowed });
    }
    allowed.retain(|core| wanted.is_empty() || wanted.contains(core));
    Ok(allowed)
}

/// Adds the threads that do start to `threads`, also when it fails.
pub(super) fn start(
    stations: &Arc<Stations>,
    shared: &Arc<Shared>,
    threads: &mut Vec<JoinHandle<()>>,
) -> Result<(), Error> {
    for (index, &cpu) in stations.cpus.iter().enumerate() {
        let (stations, shared) = (stations.clone(), shared.clone());
        let (report, started) = mpsc::channel();
        threads.push(spawn(format!("nfs-core-{cpu}"), move || {
            if !core_affinity::set_for_current(CoreId { id: cpu }) {
                tracing::warn!("cannot pin a thread to core {cpu}; it runs unpinned");
            }
            let core = match Core::new(&stations.cpus) {
                Ok(core) => core,
                Err(source) => return drop(report.send(Error::Ring { source })),
            };
            callback::serve(&core, index, shared.post.clone(), shared.table.clone(), now);
            let service = Rc::new(NfsService::new(Nfs::new(shared, core.clone(), index)));
            tcp::serve(&core, index, stations.tcp.clone(), service.clone());
            core.spawn(steward(core.clone(), index, stations, service));
            drop(report);
            core.run();
        })?);
        if let Ok(error) = started.recv() {
            return Err(error);
        }
    }
    Ok(())
}

/// Keeps a core in step with the server's settings, measures its load and closes its idle pipes.
async fn steward(core: Rc<Core>, index: usize, stations: Arc<Stations>, service: Rc<NfsService>) {
    let (mut tick, mut serves_rdma) = (pin!(core.sleep(LOAD_INTERVAL)), false);
    poll_fn(|cx| {
        stations.stewards[index].register(cx.waker());
        if stations.stopped.load(Ordering::SeqCst) {
            return Poll::Ready(());
        }
        // An idle core would hold on to the storage of an export that is gone.
        service.nfs.pinned();
        if let Some(endpoints) = stations.rdma.get().filter(|_| !serves_rdma) {
            serves_rdma = true;
            rdma::serve(&core, index, endpoints.clone(), service.clone());
        }
        while tick.as_mut().poll(cx).is_ready() {
            service.measure_load();
            core.pipes.close_idle();
            tick.set(core.sleep(LOAD_INTERVAL));
        }
        Poll::Pending
    })
    .await;
}

pub(super) fn spawn(
    name: String,
    body: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>, Error> {
    let thread = thread::Builder::new().name(name).spawn(body);
    thread.map_err(|source| Error::System { action: "start a thread", source })
}
