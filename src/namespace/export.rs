//! One file system of the namespace, and the rules for using it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::{ExportId, Location, Name, OverdueCalls, Rules, Turnstile};
use crate::backend::{Backend, ObjectId, Properties};
use crate::proto::Verifier;
use crate::state::Volume;

/// Unless an export sets its own.
pub(crate) const STORAGE_DEADLINE: Duration = Duration::from_secs(10);

/// What makes an export's handles its own. It outlives the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Identity {
    pub id: ExportId,
    pub key: [u8; 16],
}

/// The part of an export that stays through a reload.
#[derive(Clone)]
pub(crate) struct Store {
    pub identity: Identity,
    pub backend: Arc<dyn Backend>,
    pub properties: Properties,
    pub root: ObjectId,
    pub volume: Arc<Volume>,
    pub overdue: Arc<OverdueCalls>,
    /// Random at each start, and one more after each failed sync.
    write_epoch: Arc<AtomicU64>,
}

impl Store {
    pub fn new(
        identity: Identity,
        backend: Arc<dyn Backend>,
        volume: Arc<Volume>,
        write_epoch: u64,
    ) -> Self {
        let (properties, root) = (backend.properties(), backend.root());
        Self {
            identity,
            properties,
            root,
            backend,
            volume,
            overdue: Arc::default(),
            write_epoch: Arc::new(write_epoch.into()),
        }
    }

    /// The same export on another back end: its own anew, or a stand-in with this `root`. Clients
    /// send again what they have not seen committed.
    pub fn on(&self, backend: Arc<dyn Backend>, root: ObjectId) -> Self {
        self.write_epoch.fetch_add(self.backend.write_losses() + 1, Ordering::SeqCst);
        Self { properties: backend.properties(), backend, root, ..self.clone() }
    }

    /// It has no strong count once no namespace, and so no request, has this store.
    pub fn token(&self) -> Weak<AtomicU64> {
        Arc::downgrade(&self.write_epoch)
    }

    /// The same on every core, until written data may have been lost (RFC 7530 §16.36.4).
    pub fn write_verifier(&self) -> Verifier {
        self.write_epoch
            .load(Ordering::SeqCst)
            .wrapping_add(self.backend.write_losses())
            .to_be_bytes()
    }

    pub fn note_failed_sync(&self) {
        self.write_epoch.fetch_add(1, Ordering::SeqCst);
    }

    /// Does the same when it is called, and keeps no storage open until then.
    pub fn failed_sync_note(&self) -> impl FnOnce() + use<> {
        let write_epoch = self.write_epoch.clone();
        move || {
            write_epoch.fetch_add(1, Ordering::SeqCst);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Present,
    /// It is being moved, or nobody knows whether it has been.
    Frozen,
    /// It is at its [`Export::locations`] (RFC 7530 §8.2).
    Absent,
    /// The same, but it was here.
    Moved,
    /// The directories that lead to the others (§7.3).
    Pseudo,
}

#[derive(Clone)]
pub(crate) struct Export {
    pub name: Name,
    pub store: Store,
    pub presence: Presence,
    pub rules: Rules,
    /// Whether changes to names and attributes are on disk before their reply.
    pub sync: bool,
    pub delegations: bool,
    /// How long a request waits for a storage call before it gets NFS4ERR_DELAY.
    pub storage_deadline: Duration,
    /// Those on other servers.
    pub locations: Vec<Location>,
    /// During a move.
    pub turnstile: Option<Arc<Turnstile>>,
}

impl std::ops::Deref for Export {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}
