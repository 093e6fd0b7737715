//! What a server has made of its exports, and what changes them: a reload or a migration.

use std::sync::{Arc, Mutex};

use super::cores::Stations;
use super::export::{Origin, SiteKey};
use super::housekeeping::Books;
use super::listeners::Listening;
use super::metrics::MetricsEndpoint;
use super::moves::{Moves, Placement, Transit};
use super::records::{Found, RecordFile};
use super::served::ServedDirectories;
use super::service::now;
use super::state_dir::{self, StateDir};
use super::{Error, Export, lock, random};
use crate::backend::{Backend, ObjectId};
use crate::migration;
use crate::namespace::{
    self, ExportId, Identity, Name, Namespace, Presence, Rules, Store, Trunks, Turnstile,
    empty_store,
};
use crate::ops::Shared;
use crate::state::{ClientRecord, Volume};

#[derive(Clone)]
pub(super) enum Standing {
    Serving,
    /// It still serves, and counts its requests.
    Leaving(Arc<Turnstile>),
    Frozen(Arc<Turnstile>),
    Absent,
}

/// One export or referral.
#[derive(Clone)]
pub(super) struct Slot {
    pub spec: Export,
    pub name: Name,
    pub key: SiteKey,
    pub rules: Rules,
    pub store: Store,
    pub standing: Standing,
    /// `None` unless it has been part of a migration.
    pub placement: Option<Placement>,
    /// Its store has its own back end, and no stand-in.
    pub has_storage: bool,
    /// Its store has its opens and locks.
    pub has_volume: bool,
    /// Why it is frozen or unsettled, and what to do about it.
    pub trouble: Option<String>,
}

impl Slot {
    fn export(&self) -> namespace::Export {
        let left_for = self.placement.as_ref().map(Placement::left_for).unwrap_or_default();
        let (presence, turnstile) = match &self.standing {
            Standing::Serving => (Presence::Present, None),
            Standing::Leaving(turnstile) => (Presence::Present, Some(turnstile.clone())),
            Standing::Frozen(turnstile) => (Presence::Frozen, Some(turnstile.clone())),
            Standing::Absent if left_for.is_empty() => (Presence::Absent, None),
            Standing::Absent => (Presence::Moved, None),
        };
        namespace::Export {
            name: self.name.clone(),
            store: self.store.clone(),
            presence,
            rules: self.rules.clone(),
            sync: self.spec.sync,
            delegations: self.spec.delegations && !self.spec.is_referral(),
            storage_deadline: self.spec.storage_deadline,
            // RFC 8587 §5.2.6: where it has moved to comes ahead of the replicas.
            locations: left_for.into_iter().chain(self.spec.locations.iter().cloned()).collect(),
            turnstile,
        }
    }
}

#[derive(Default)]
pub(super) struct Running {
    pub listeners: Vec<Listening>,
    pub metrics: Option<MetricsEndpoint>,
    pub migration: migration::Settings,
    /// In the order of the namespace's exports.
    pub slots: Vec<Slot>,
    /// The recovery records of exports that have not been served since the start.
    pub found: Found,
    /// About the settings that are in force.
    pub warnings: Vec<String>,
}

/// A back end that is about to be served, with all that could fail done.
pub(super) struct Opened {
    pub backend: Arc<dyn Backend>,
    pub identity: Identity,
    write_epoch: u64,
}

/// A slot, and the storage that it is to get.
pub(super) type Prepared = (Slot, Option<Opened>);

pub(super) struct Estate {
    pub shared: Arc<Shared>,
    pub stations: Arc<Stations>,
    pub running: Arc<Mutex<Running>>,
    pub books: Arc<Mutex<Books>>,
    pub moves: Moves,
    pub lease_seconds: u32,
    /// Taken after `running`.
    pub served: Mutex<ServedDirectories>,
    /// Locked until the server's threads have ended.
    pub state_dir: Option<StateDir>,
}

/// A store that has no files, for an export whose handles are still to be recognised.
pub(super) fn stand_in(identity: Identity, root: ObjectId) -> Store {
    let mut store = empty_store(None);
    (store.identity, store.root) = (identity, root);
    store
}

impl Estate {
    pub fn publish(&self, slots: &[Slot], trunks: Trunks) {
        self.shared
            .namespace
            .replace(Namespace::new(slots.iter().map(Slot::export).collect(), trunks));
        self.stations.wake();
        lock(&self.served).update(slots, self.state_dir.as_ref().map(StateDir::lock_descriptor));
    }

    pub fn slot(&self, is_wanted: impl Fn(&Slot) -> bool) -> Option<Slot> {
        lock(&self.running).slots.iter().find(|slot| is_wanted(slot)).cloned()
    }

    /// Changes a slot, and what clients see of it.
    pub fn edit(&self, key: SiteKey, change: impl FnOnce(&mut Slot)) {
        let mut running = lock(&self.running);
        running.slots.iter_mut().find(|slot| slot.key == key).map(change);
        let trunks = self.shared.namespace.get().trunks.clone();
        self.publish(&running.slots, trunks);
    }

    fn lasting_dir(&self, spec: &Export) -> Option<&StateDir> {
        self.state_dir
            .as_ref()
            .filter(|_| matches!(spec.origin, Origin::Directory { .. } | Origin::Embedder(_)))
    }

    /// Changes nothing that clients could see. `all` are the exports that `spec` is one of.
    pub fn prepare(
        &self,
        slots: &[Slot],
        spec: &Export,
        all: &[Export],
    ) -> Result<Prepared, Error> {
        let (name, rules) = (spec.name()?, spec.rules(all));
        let key = spec.site_key(&name);
        let is_same =
            |slot: &&Slot| slot.key == key && slot.spec.is_referral() == spec.is_referral();
        let known = slots.iter().find(is_same).cloned();
        let placement = match (&known, self.lasting_dir(spec)) {
            (Some(known), _) => known.placement.clone(),
            (None, dir) => dir.map(|dir| dir.placement(key)).transpose()?.flatten(),
        };
        let mut slot = Slot {
            spec: spec.clone(),
            store: empty_store(Some(&name)),
            name,
            key,
            rules,
            standing: Standing::Absent,
            placement,
            has_storage: false,
            has_volume: false,
            trouble: None,
        };
        let binding = slot.placement.as_ref().filter(|placement| placement.is_binding());
        let keep = |known: Slot, Slot { spec, name, rules, .. }| {
            let settings = spec.local.differences(&known.spec.local);
            if known.has_storage && spec.path().is_some() && !settings.is_empty() {
                return Err(Error::NeedsRestart { settings });
            }
            Ok((Slot { spec, name, rules, ..known }, None))
        };
        let Some(placement) = binding else {
            if let Some(known) = known.filter(|known| known.has_storage && !spec.standby)
                // A directory that hangs is not asked whether it is still the same.
                && ((known.store.overdue.running() > 0 && spec.path().is_some()) || spec.root()? == Some(known.store.root))
            {
                return keep(known, slot);
            }
            let opened = if spec.standby { None } else { spec.open()? };
            let Some((backend, acts_as_caller)) = opened else {
                return Ok((slot, None));
            };
            if !acts_as_caller {
                tracing::info!(
                    "{}: not running as root, so every client acts as this process's user",
                    slot.name
                );
            }
            let opened = self.identify(&slot, backend)?;
            return Ok((slot, Some(opened)));
        };
        if let Some(known) = known {
            return keep(known, slot);
        }
        slot.store = stand_in(placement.identity(), placement.root());
        if placement.is_here {
            // It is frozen until it is known to be here, storage and all.
            slot.standing = Standing::Frozen(Arc::default());
            if placement.transit.is_none() {
                let opened =
                    self.reopen(&slot).inspect_err(|why| slot.trouble = Some(why.clone())).ok();
                return Ok((slot, opened));
            }
        }
        Ok((slot, None))
    }

    fn identify(&self, slot: &Slot, backend: Arc<dyn Backend>) -> Result<Opened, Error> {
        let key = slot.spec.storage_key(&slot.name, &backend.root());
        let identity = match self.lasting_dir(&slot.spec) {
            Some(dir) => {
                self.open_records().and_then(|()| dir.export_identity(key, slot.spec.path()))?
            }
            None => state_dir::new_identity()?,
        };
        Ok(Opened { backend, identity, write_epoch: u64::from_be_bytes(random()?) })
    }

    /// The storage that a slot's store stands in for. An error says what to do.
    pub fn reopen(&self, slot: &Slot) -> Result<Opened, String> {
        let opened = slot.spec.open().map_err(|error| error.to_string())?;
        let Some((backend, _)) = opened.filter(|(backend, _)| backend.root() == slot.store.root)
        else {
            let record =
                self.state_dir.as_ref().map(|dir| state_dir::placement_path(dir.path(), slot.key));
            return Err(format!(
                "its storage is not in place. Mount it; or, to serve what is there now as a new export, \
                 stop the server and remove {}",
                record.unwrap_or_default().display()
            ));
        };
        let write_epoch =
            self.open_records().and_then(|()| random()).map_err(|error| error.to_string())?;
        Ok(Opened {
            backend,
            identity: slot.store.identity,
            write_epoch: u64::from_be_bytes(write_epoch),
        })
    }

    pub fn open_records(&self) -> Result<(), Error> {
        let mut books = lock(&self.books);
        if let Some(dir) = self.state_dir.as_ref().filter(|_| books.store.is_none()) {
            books.store = Some(Box::new(RecordFile::open(dir.records_path())?));
        }
        Ok(())
    }

    /// Has a slot serve its storage. Any grace period starts now.
    pub fn serve(&self, slot: &mut Slot, opened: Opened, found: &mut Found) {
        let Opened { backend, identity, write_epoch } = opened;
        if slot.has_volume {
            slot.store = slot.store.on(backend, slot.store.root);
            slot.store.volume.set_frozen(false);
        } else {
            let records = self.lasting_dir(&slot.spec).map(|_| take_records(found, identity.id));
            slot.store =
                self.take_on(|volume| Store::new(identity, backend, volume, write_epoch), records);
            if let Some(millis) = slot.store.volume.grace_millis_left(now()) {
                let (name, seconds) = (&slot.name, millis.div_ceil(1000));
                tracing::info!(
                    "{name}: for {seconds} seconds, only clients that reclaim their opens and locks get any"
                );
            }
        }
        (slot.has_storage, slot.has_volume) = (true, true);
        (slot.standing, slot.trouble) = (Standing::Serving, None);
    }

    /// A new store that is looked after until it is dropped. With `records` its state is to outlive
    /// the server.
    pub fn take_on(
        &self,
        store: impl FnOnce(Arc<Volume>) -> Store,
        records: Option<Vec<ClientRecord>>,
    ) -> Store {
        let lease_millis = u64::from(self.lease_seconds) * 1000;
        let (volume, registrar) =
            records.map(|records| Volume::recovering(records, lease_millis, now())).unzip();
        let store = store(volume.unwrap_or_default());
        lock(&self.books).add(&store, registrar);
        store
    }

    /// Has the records removed that a crash has left of an export which is elsewhere.
    pub fn discard_records(&self, slot: &Slot, found: &mut Found) {
        let Some(placement) = slot.placement.as_ref().filter(|placement| !placement.is_here) else {
            return;
        };
        let id = match placement.transit {
            Some(Transit::Arriving { export, .. }) => ExportId(export),
            _ => placement.identity().id,
        };
        let records = take_records(found, id);
        if !records.is_empty() && self.open_records().is_ok() {
            let mut store = stand_in(Identity { id, key: [0; 16] }, slot.store.root);
            self.take_on(
                |volume| {
                    store.volume = volume;
                    store
                },
                Some(records),
            );
        }
    }
}

fn take_records(found: &mut Found, id: ExportId) -> Vec<ClientRecord> {
    found.extract_if(.., |(export, _)| *export == id).map(|(_, record)| record).collect()
}
