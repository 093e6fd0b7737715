//! Permission under a delegation. Its holder lets its users open the file without asking (RFC 7530
//! §10.4.1), so the server hears of such an open only later, when the mode may be another.

use super::context::Compound;
use super::storage::Storage;
use crate::backend::{Attributes, Changes, ObjectId, Rights};
use crate::namespace::Node;
use crate::proto::Status;
use crate::state::{Intruder, Intrusion, Permissions};

/// Of the group and the others. With a POSIX ACL the first three are its mask.
const NON_OWNER_BITS: u32 = 0o077;

pub(crate) fn permissions_of(&Attributes { uid, gid, mode, .. }: &Attributes) -> Permissions {
    Permissions { uid, gid, mode }
}

/// Whether `changes` could take a right from anybody but an owner who stays one.
fn narrows(changes: &Changes, known: Permissions) -> bool {
    changes.mode.is_some_and(|mode| known.mode & !mode & NON_OWNER_BITS != 0)
        || changes.uid.is_some_and(|uid| uid != known.uid)
        || changes.gid.is_some_and(|gid| gid != known.gid)
}

impl Storage<'_> {
    /// Like [`Self::require_or_own`], for a file that the caller may have opened under a delegation. If
    /// a local program has changed its permissions from those that the holder has `known`, these count too.
    pub async fn require_or_knew(
        self,
        file: &ObjectId,
        needed: Rights,
        known: Option<Permissions>,
    ) -> Result<(), Status> {
        let known = match (self.require_or_own(file, needed).await, known) {
            (Err(Status::Access), Some(known)) => known,
            (checked, _) => return checked,
        };
        // With no change, the refusal is that of an ACL, which the holder was told too.
        let has_changed = permissions_of(&self.attributes(file).await?) != known;
        let was_allowed = self.with_caller(|caller| {
            let class = if caller.in_group(known.gid) { known.mode >> 3 } else { known.mode };
            let mut rights = Rights::from_bits_truncate(class as u8);
            rights.set(Rights::READ, rights.intersects(Rights::READ | Rights::EXECUTE));
            caller.uid == known.uid || rights.contains(needed)
        });
        (has_changed && was_allowed).then_some(()).ok_or(Status::Access)
    }
}

impl<'c> Compound<'c> {
    /// Ahead of `changes` that may take a right away, recalls the sender's own delegation too. The
    /// holder then sends its users' opens while they are still allowed, and they outlast the change.
    pub async fn recall_if_narrowed(
        &self,
        file: &Node<'c>,
        changes: &Changes,
    ) -> Result<Option<Intrusion<'c>>, Status> {
        let is_narrowed = self.table().delegations_on(file.file_ref()).iter().any(|held| {
            // A reclaimed delegation has no permissions, and is being recalled.
            let known = held.delegation().and_then(|delegation| delegation.permissions());
            known.map_or(changes.mode.or(changes.uid).or(changes.gid).is_some(), |it| {
                narrows(changes, it)
            })
        });
        #[cfg(test)]
        let is_narrowed =
            is_narrowed && !crate::state::planted::Fault::ModeChangeEndsOpens.is_planted();
        if !is_narrowed {
            return Ok(None);
        }
        self.intrude(file, Intruder::against_all(self.actor())).await
    }
}
