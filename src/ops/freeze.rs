//! The way of a request to an export that is being moved (RFC 7931 §7.2).
//!
//! It is decided before the COMPOUND starts, so that one that is held can go on in whichever
//! namespace comes of the move.

use std::rc::Rc;
use std::time::Duration;

use super::{Nfs, Pinned};
use crate::namespace::{Export, FileHandle, Pass, Presence};
use crate::proto::{Op, Operations};

const PAUSE: Duration = Duration::from_millis(1);

/// Whether the COMPOUND could come to use `export`, or change what is held there.
fn may_reach(mut operations: Operations<'_>, export: &Export) -> bool {
    let last_name = export.name.components().last().map(String::as_bytes);
    operations.any(|op| match op {
        Op::PutFh(handle) => FileHandle::export_of(handle.0) == Ok(export.identity.id),
        Op::PutRootFh | Op::PutPubFh => last_name.is_none(),
        Op::Lookup(name) => last_name == Some(name),
        Op::ReleaseLockOwner(_) | Op::FreeStateId(_) => true,
        _ => false,
    })
}

impl Nfs {
    /// The namespace to run in, and what keeps its export from freezing meanwhile. After a short
    /// hold that may be one in which the export is frozen, and gives NFS4ERR_DELAY.
    pub(super) async fn pass_turnstiles(
        &self,
        mut pinned: Rc<Pinned>,
        operations: Operations<'_>,
    ) -> (Rc<Pinned>, Option<Pass>) {
        loop {
            let (mut pass, mut is_held) = (None, false);
            for (export, turnstile) in pinned.namespace.turnstiles() {
                if !may_reach(operations.clone(), export) {
                    continue;
                }
                if export.presence == Presence::Frozen {
                    is_held |= turnstile.holds();
                } else {
                    pass = turnstile.enter();
                    is_held |= pass.is_none();
                }
            }
            if !is_held {
                return (pinned, pass);
            }
            drop((pinned, pass));
            self.core.sleep(PAUSE).await;
            pinned = self.pinned();
        }
    }
}
