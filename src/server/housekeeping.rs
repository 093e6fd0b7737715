//! The threads that work for the state table off the cores: one sweeps it, and one writes its
//! recovery records, all that are due for an export in one commit.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::cores::spawn;
use super::records::RecordStore;
use super::service::now;
use super::{Error, lock};
use crate::namespace::{ExportId, Store};
use crate::ops::Shared;
use crate::state::{RecordChange, Registrar, Table, Volume};

const INTERVAL: Duration = Duration::from_secs(1);

/// An export, from when it is added until nothing is left of it.
struct Tenant {
    id: ExportId,
    volume: Arc<Volume>,
    /// `None` if nothing is to outlive the server.
    registrar: Option<Registrar>,
    token: Weak<AtomicU64>,
}

#[derive(Default)]
pub(super) struct Books {
    /// There is one before the first export that has a registrar.
    pub store: Option<Box<dyn RecordStore>>,
    tenants: Vec<Tenant>,
}

impl Books {
    pub fn add(&mut self, store: &Store, registrar: Option<Registrar>) {
        let (id, volume, token) = (store.identity.id, store.volume.clone(), store.token());
        self.tenants.push(Tenant { id, volume, registrar, token });
    }

    /// Whether anything of an export is left.
    pub fn has(&self, id: ExportId) -> bool {
        self.tenants.iter().any(|tenant| tenant.id == id)
    }

    fn settle(&mut self, table: &Table, stopping: bool) {
        let (store, mut seen) = (&mut self.store, HashSet::new());
        self.tenants.retain_mut(|Tenant { id, volume, registrar, token }| {
            // An export that has come back waits until its old records are gone.
            if seen.contains(id) {
                return true;
            }
            let write = |changes: &[RecordChange]| {
                store.as_mut().map_or(Ok(()), |store| store.apply(*id, changes))
            };
            let mut stays = true;
            if token.strong_count() == 0 {
                let is_off_record =
                    registrar.as_mut().is_none_or(|registrar| registrar.close(write));
                stays = !(is_off_record && table.clear_volume(volume, id.0));
            } else if let Some(registrar) = registrar {
                registrar.settle(now(), stopping, write);
            }
            seen.extend(stays.then_some(*id));
            stays
        });
    }
}

/// Its threads end when it is dropped, which must be after the last request.
#[derive(Default)]
pub(super) struct Housekeeping {
    pub books: Arc<Mutex<Books>>,
    stopped: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Housekeeping {
    pub fn start(shared: &Arc<Shared>) -> Result<Self, Error> {
        let mut housekeeping = Self::default();
        let swept = shared.clone();
        housekeeping.repeat("nfs-sweeper", move |_| {
            swept.table.sweep(now(), |held| swept.post.recall(held))
        })?;
        // Were the table or the namespace dropped first, their clients would go off the record.
        let (kept, books) = (shared.clone(), housekeeping.books.clone());
        let settle = move |stopping| {
            kept.namespace.reap();
            lock(&books).settle(&kept.table, stopping);
        };
        shared.registrar.attach(housekeeping.repeat("nfs-registrar", settle)?);
        Ok(housekeeping)
    }

    /// Runs `chore` once a second, when its thread is unparked, and once more when stopping.
    pub fn repeat(
        &mut self,
        name: &str,
        mut chore: impl FnMut(bool) + Send + 'static,
    ) -> Result<thread::Thread, Error> {
        let stopped = self.stopped.clone();
        let handle = spawn(name.into(), move || {
            while !stopped.load(Ordering::Acquire) {
                chore(false);
                thread::park_timeout(INTERVAL);
            }
            chore(true);
        })?;
        let thread = handle.thread().clone();
        self.threads.push(handle);
        Ok(thread)
    }
}

impl Drop for Housekeeping {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::Release);
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            // A thread that panicked has said so already.
            let _ = thread.join();
        }
    }
}
