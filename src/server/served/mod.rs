//! The directories that this server has open as exports: whether another server has one of them
//! too, and whether each is still at its path.

mod overlap;
mod path_check;

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::RawFd;
use std::sync::Arc;

use self::overlap::Advertisement;
use self::path_check::PathCheck;
pub(super) use self::path_check::PendingCheck;
use super::estate::{Slot, Standing};
use super::export::SiteKey;
use crate::backend::ObjectId;

struct Directory {
    root: ObjectId,
    top: File,
    check: Arc<PathCheck>,
    /// `None` while the export is frozen, since it may be the destination's by then.
    advertisement: Option<Advertisement>,
}

#[derive(Default)]
pub(super) struct ServedDirectories(HashMap<SiteKey, Directory>);

impl Directory {
    fn open(slot: &Slot) -> Option<Self> {
        let path = slot.spec.path()?;
        let top = File::from(overlap::open_directory(rustix::fs::CWD, path).ok()?);
        let check = Arc::new(PathCheck::new(path, &top.metadata().ok()?));
        Some(Self { root: slot.store.root, top, check, advertisement: None })
    }

    fn warning(&self, slot: &Slot) -> Option<String> {
        let overlap = self.advertisement.as_ref()?.overlap()?;
        Some(format!(
            "{}: {overlap}. The two can grant conflicting locks, so that clients damage each \
             other's data. Stop one of them, or make one export a standby",
            slot.name
        ))
    }
}

impl ServedDirectories {
    /// Closes the directories that `slots` no longer have, and opens the new ones. `state_lock` is
    /// the descriptor of the state directory's lock file.
    pub fn update(&mut self, slots: &[Slot], state_lock: Option<RawFd>) {
        let with_storage = || slots.iter().filter(|slot| slot.has_storage);
        let roots: HashMap<_, _> = with_storage().map(|it| (it.key, &it.store.root)).collect();
        // This comes first, so that an export with a new path does not meet its own locks.
        self.0.retain(|key, directory| roots.get(key) == Some(&&directory.root));
        for slot in with_storage() {
            let known = self.0.remove(&slot.key);
            let Some(mut directory) = known.or_else(|| Directory::open(slot)) else { continue };
            if !matches!(slot.standing, Standing::Serving | Standing::Leaving(_)) {
                directory.advertisement = None;
            } else if directory.advertisement.is_none() {
                directory.advertisement = Advertisement::new(&directory.top, state_lock).ok();
                directory.warning(slot).inspect(|warning| tracing::warn!("{warning}"));
            }
            self.0.insert(slot.key, directory);
        }
    }

    /// A sentence about another server that has the files of this export now.
    pub fn warning(&self, slot: &Slot) -> Option<String> {
        self.0.get(&slot.key)?.warning(slot)
    }

    /// `None` unless the export serves a directory.
    pub fn check_path(&self, slot: &Slot) -> Option<PendingCheck> {
        let is_serving = matches!(slot.standing, Standing::Serving);
        self.0.get(&slot.key).filter(|_| is_serving)?.check.start()
    }
}
