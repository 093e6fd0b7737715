//! The threads that work for the state table off the cores: one sweeps it, and one writes its
//! recovery records, all that are due in one commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::Error;
use super::cores::spawn;
use super::records::RecordStore;
use super::service::now;
use crate::ops::Shared;
use crate::state::Registrar;

const INTERVAL: Duration = Duration::from_secs(1);

/// Its threads end when it is dropped, which must be after the last request.
#[derive(Default)]
pub(super) struct Housekeeping {
    stopped: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Housekeeping {
    pub fn start(
        shared: &Arc<Shared>,
        records: Option<(Registrar, Box<dyn RecordStore>)>,
    ) -> Result<Self, Error> {
        let mut housekeeping = Self::default();
        let swept = shared.clone();
        housekeeping.repeat("nfs-sweeper", move |_| {
            swept.table.sweep(now(), |held| swept.post.recall(held))
        })?;
        if let Some((mut registrar, mut store)) = records {
            let export = shared.namespace.export.identity.id;
            let table = shared.table.clone();
            let thread = housekeeping.repeat("nfs-registrar", move |stopping| {
                // A table that is dropped ends its clients, which would take them off the record.
                let _alive = &table;
                registrar.settle(now(), stopping, |changes| store.apply(export, changes));
            })?;
            shared.registrar.attach(thread);
        }
        Ok(housekeeping)
    }

    /// Runs `chore` once a second, when its thread is unparked, and once more when stopping.
    fn repeat(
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
