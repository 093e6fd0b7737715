//! One boot of one server, with what its other threads would do.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::disk::Disk;
use crate::backend::ObjectId;
use crate::callback::HolderView;
use crate::namespace::{Presence, Store};
use crate::offline::{IDENTITY, Offline, new_table};
use crate::proto::{ClientId, Status};
use crate::state::{ClientRecord, Holding, Millis, RecordChange, Registrar, ReplyLog, Volume};

/// A server's recovery records.
pub type Records = BTreeMap<Arc<[u8]>, ClientRecord>;

fn apply(records: &mut Records, changes: &[RecordChange]) -> Result<(), Status> {
    for change in changes {
        match change {
            RecordChange::Write(record) => records.insert(record.name.clone(), record.clone()),
            RecordChange::Remove(name) => records.remove(name),
        };
    }
    Ok(())
}

/// What each client that can be reached would answer to a CB_GETATTR of a file.
pub type Views = Vec<(ClientId, ObjectId, HolderView)>;

pub struct Node {
    pub server: Offline,
    pub volume: Arc<Volume>,
    pub records: Records,
    pub replies: ReplyLog,
    /// With whether one of them was asked for.
    views: Arc<Mutex<(Views, bool)>>,
    registrar: Registrar,
    lease_millis: u64,
}

impl Node {
    /// The export is absent until it is published.
    pub fn boot(issuer: u32, lease_millis: u64, records: Records, now: Millis) -> Self {
        let (volume, registrar) =
            Volume::recovering(records.values().cloned().collect(), lease_millis, now);
        let server = Offline::new(new_table(issuer, lease_millis));
        let (replies, views) = (ReplyLog::default(), Arc::<Mutex<(Views, bool)>>::default());
        let shared = views.clone();
        let answer = move |held: &Holding| {
            let (views, was_asked) = &mut *shared.lock().unwrap();
            let found = views.iter().find(|(holder, file, _)| {
                *holder == held.client() && file.as_bytes() == held.file().object
            });
            *was_asked |= found.is_some();
            found.map(|(.., view)| *view)
        };
        server.shared().post.holder_views.get_or_init(|| Box::new(answer));
        Self { server, volume, records, replies, views, registrar, lease_millis }
    }

    /// The reply, and whether it took an answer to a CB_GETATTR.
    pub fn answer(&self, host: u8, now: Millis, call: Vec<u8>, views: Views) -> (Vec<u8>, bool) {
        *self.views.lock().unwrap() = (views, false);
        let reply = self.server.answer(host, now, call).unwrap();
        (reply, self.views.lock().unwrap().1)
    }

    pub fn publish(&self, disk: &Disk, presence: Presence, write_epoch: u64) {
        self.server.publish(
            Store::new(IDENTITY, disk.backend.clone(), self.volume.clone(), write_epoch),
            presence,
        );
    }

    pub fn settle(&mut self, now: Millis, can_write: bool) {
        let write = |changes: &_| {
            if can_write { apply(&mut self.records, changes) } else { Err(Status::Io) }
        };
        self.registrar.settle(now, false, write);
    }

    /// Frees all of an export that has left, and makes room for its return.
    pub fn let_go(&mut self, now: Millis) {
        assert!(self.registrar.close(|changes| apply(&mut self.records, changes)));
        assert!(self.server.shared().table.clear_volume(&self.volume, IDENTITY.id.0));
        (self.volume, self.registrar) = Volume::recovering(Vec::new(), self.lease_millis, now);
    }

    pub fn assert_drains(mut self) {
        let (shared, volume) = (self.server.shared().clone(), self.volume.clone());
        shared.table.assert_drains(&volume, || self.settle(Millis(1 << 49), true));
        assert_eq!(self.records, Records::new());
    }
}
