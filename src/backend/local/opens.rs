//! Counts the server's opens of a file.
//!
//! A guard holds the counts and not the node. So dropping it closes nothing and waits for nothing,
//! and an open needs no descriptor: the cache passes the counts from one node of a file to the next.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use crossbeam_queue::SegQueue;

use super::locks::lock;
use crate::backend::OpenAccess;

/// Names a file that has no node: its back end's number, its inode number and a hash of its id.
pub(super) type FileKey = (u64, u64, u64);

/// A user id, and what that user has opened the file for.
type Opener = (u32, OpenAccess);

#[derive(Default)]
pub(super) struct Opens {
    all: AtomicUsize,
    for_writing: AtomicUsize,
    /// Whether an open for writing has ended since the writable descriptor was last closed.
    write_ended: AtomicBool,
    /// Kept only where each caller has descriptors of its own, and so never locked on a core.
    openers: Mutex<Vec<Weak<Opener>>>,
    end_report: OnceLock<(FileKey, Arc<SegQueue<FileKey>>)>,
}

impl Opens {
    pub fn add(self: &Arc<Self>, access: OpenAccess) -> Open {
        self.all.fetch_add(1, SeqCst);
        if access == OpenAccess::Write {
            self.for_writing.fetch_add(1, SeqCst);
        }
        Open { opens: self.clone(), access, _opener: None }
    }

    /// Adds an open and remembers whose it is.
    pub fn add_by(self: &Arc<Self>, uid: u32, access: OpenAccess) -> Open {
        let mut open = self.add(access);
        let mut openers = lock(&self.openers);
        openers.retain(|opener| opener.strong_count() > 0);
        open._opener = find(&openers, (uid, access)).or_else(|| {
            let opener = Arc::new((uid, access));
            openers.push(Arc::downgrade(&opener));
            Some(opener)
        });
        open
    }

    pub fn any(&self) -> bool {
        self.all.load(SeqCst) > 0
    }

    pub fn any_for_writing(&self) -> bool {
        self.for_writing.load(SeqCst) > 0
    }

    pub fn any_by(&self, uid: u32, access: OpenAccess) -> bool {
        find(&lock(&self.openers), (uid, access)).is_some()
    }

    pub fn has_write_ended(&self) -> bool {
        self.write_ended.load(SeqCst)
    }

    pub fn note_writer_closed(&self) {
        self.write_ended.store(false, SeqCst);
    }

    /// Has `key` pushed to `queue` once neither a node nor a guard holds these counts.
    pub fn report_end(&self, key: FileKey, queue: &Arc<SegQueue<FileKey>>) {
        self.end_report.get_or_init(|| (key, queue.clone()));
    }
}

fn find(openers: &[Weak<Opener>], wanted: Opener) -> Option<Arc<Opener>> {
    openers.iter().filter_map(Weak::upgrade).find(|opener| **opener == wanted)
}

impl Drop for Opens {
    fn drop(&mut self) {
        if let Some((key, queue)) = self.end_report.take() {
            queue.push(key);
        }
    }
}

/// One open, which ends when this is dropped.
pub(super) struct Open {
    opens: Arc<Opens>,
    access: OpenAccess,
    _opener: Option<Arc<Opener>>,
}

impl Drop for Open {
    fn drop(&mut self) {
        if self.access == OpenAccess::Write {
            self.opens.write_ended.store(true, SeqCst);
            self.opens.for_writing.fetch_sub(1, SeqCst);
        }
        self.opens.all.fetch_sub(1, SeqCst);
    }
}
