//! What changes on an export while its state is being copied to another server.
//!
//! A change is noted after it is made, and a note is taken out before its subject is read. So
//! whatever a reading misses is noted for the next.

use std::sync::Arc;

use super::owner::{Owner, OwnerId};
use super::sync::Map;
use super::sync::atomic::Ordering::{Relaxed, SeqCst};
use super::sync::atomic::fence;
use super::{FileRef, Table, Volume};

pub(super) struct Journal {
    pub volume: Arc<Volume>,
    pub files: Map<Arc<[u8]>, Arc<[u8]>>,
    /// On any export, since an owner may span several.
    pub owners: Map<OwnerId, Arc<Owner>>,
}

impl Journal {
    pub fn note_file(&self, object: &[u8]) {
        if self.files.with(object, |_, _| ()).is_none() {
            let object: Arc<[u8]> = object.into();
            self.files.insert_new(object.clone(), object);
        }
    }
}

impl Table {
    /// One export at a time can have one.
    pub(super) fn set_journal(&self, journal: Option<Arc<Journal>>) {
        self.journal.update::<(), ()>(|_| Ok((Some(journal.clone()), ())));
        self.has_journal.store(journal.is_some(), Relaxed);
        fence(SeqCst);
    }

    fn with_journal(&self, note: impl FnOnce(&Journal)) {
        // Either this sees the journal, or the reading that follows its start sees the change.
        fence(SeqCst);
        if self.has_journal.load(SeqCst) {
            self.journal.read(|journal| journal.as_deref().map(note));
        }
    }

    pub fn note_file_change(&self, file: FileRef<'_>) {
        self.with_journal(|journal| {
            if Arc::ptr_eq(&journal.volume, file.volume) {
                journal.note_file(file.object);
            }
        });
    }

    /// After a request in the owner's sequence, which has ended on `file`.
    pub fn note_request(&self, owner: &Arc<Owner>, file: FileRef<'_>) {
        self.with_journal(|journal| {
            journal.owners.insert_new(owner.id, owner.clone());
            if Arc::ptr_eq(&journal.volume, file.volume) {
                journal.note_file(file.object);
            }
        });
    }
}
