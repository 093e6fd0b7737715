//! The server's cores: a thread pinned to each.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use core_affinity::CoreId;

use super::service::{NfsService, now};
use super::{Error, Server};
use crate::callback;
use crate::ops::{Nfs, Shared};
use crate::runtime::Core;
use crate::transport::{rdma, tcp};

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

impl Server {
    /// After an error, dropping the server ends the threads that did start.
    pub(super) fn start_cores(
        &mut self,
        cpus: &[usize],
        shared: &Arc<Shared>,
    ) -> Result<(), Error> {
        // The first core accepts, so it starts when the others are ready for connections.
        for (index, &cpu) in cpus.iter().enumerate().rev() {
            let (cpus, shared, endpoints) = (cpus.to_vec(), shared.clone(), self.endpoints.clone());
            let rdma_endpoints = self.rdma_endpoints.clone();
            let (report, started) = mpsc::channel();
            self.cores.push(spawn(format!("nfs-core-{cpu}"), move || {
                if !core_affinity::set_for_current(CoreId { id: cpu }) {
                    tracing::warn!("cannot pin a thread to core {cpu}; it runs unpinned");
                }
                match Core::new(&cpus) {
                    Err(source) => drop(report.send(Error::Ring { source })),
                    Ok(core) => {
                        drop(report);
                        callback::serve(
                            &core,
                            index,
                            shared.post.clone(),
                            shared.table.clone(),
                            now,
                        );
                        let service =
                            Rc::new(NfsService::new(Nfs::new(shared, core.clone(), index)));
                        if let Some(endpoints) = rdma_endpoints {
                            rdma::serve(&core, index, endpoints, service.clone());
                        }
                        tcp::serve(&core, index, endpoints, service);
                        core.run();
                    }
                }
            })?);
            if let Ok(error) = started.recv() {
                return Err(error);
            }
        }
        Ok(())
    }
}

pub(super) fn spawn(
    name: String,
    body: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>, Error> {
    let thread = thread::Builder::new().name(name).spawn(body);
    thread.map_err(|source| Error::System { action: "start a thread", source })
}
