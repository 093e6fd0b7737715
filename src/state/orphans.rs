//! Opens of files that no longer exist, because the back end could not keep them open.
//!
//! Linux closes with PUTFH, GETATTR, CLOSE. On a removed file the GETATTR fails, the CLOSE never
//! runs, and the client forgets the open. So such opens are closed here, a lease later. A CLOSE
//! that comes after that gets NFS4ERR_BAD_STATEID, which moves neither side's seqid.

use super::file::FileState;
use super::sync::Slotted;
use super::sync::atomic::Ordering::Release;
use super::{FileRef, Millis, Table};

impl Table {
    /// Notes that the back end no longer has `file`.
    pub fn note_removed(&self, file: FileRef<'_>, now: Millis) {
        file.volume.files.read(file.object, |file| {
            for delegation in file.delegations().filter_map(|held| held.delegation()) {
                delegation.recall.is_moot.store(true, Release);
            }
            // No more can be opened, so if the first is known, all are.
            for open in file.opens() {
                if !self.orphans.insert_new(open.id(), (open.clone(), now)) {
                    break;
                }
            }
        });
    }

    pub(super) fn close_orphans(&self, now: Millis) {
        for (open, since) in self.orphans.values() {
            // Whoever has a lock is still using the file, and will unlock before it closes. One that
            // has fallen silent would keep it for a day, since nothing can conflict with it any more.
            let is_locked = |file: &FileState| file.locks.len() > 0;
            let lease_millis = self.settings.lease_millis;
            if now.since(since) > lease_millis
                && !(open.owner.client.lease.is_fresh(now, lease_millis)
                    && open.volume.files.read(&open.object, is_locked) == Some(true))
                && let Some(mut claim) = open.owner.try_claim()
            {
                if !open.is_closed() {
                    self.drop_holding(&mut claim, &open);
                }
                self.orphans.remove_if(&open.id(), |_| true);
            }
        }
    }
}
