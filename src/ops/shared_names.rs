//! The warning about two machines that use one client name. Each passes for a reboot of the other.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::context::Compound;
use crate::proto::{ClientId, Verifier};
use crate::state::{ClientProfile, Millis};

/// A name gets one warning in this time, and all names together get [`MAX_WARNINGS`].
const PERIOD_MILLIS: u64 = 60_000;
const MAX_WARNINGS: u64 = 10;
/// Linux drops its own state by registering with this verifier, and then with its usual one again.
const PURGE: Verifier = [0xff; 8];

/// The period's number times [`MAX_WARNINGS`], plus the warnings given in it.
#[derive(Default)]
pub(crate) struct WarningLimit(AtomicU64);

impl WarningLimit {
    fn take(&self, now: Millis) -> bool {
        let first = now.0 / PERIOD_MILLIS * MAX_WARNINGS;
        let next = |used: u64| (used < first + MAX_WARNINGS).then(|| used.max(first) + 1);
        self.0.fetch_update(Relaxed, Relaxed, next).is_ok()
    }
}

/// The client that the confirmation of `id` would end.
pub(super) fn holder_replaced_by(cx: &Compound<'_>, id: ClientId) -> Option<ClientProfile> {
    let client = cx.table().profile_by_id(id, cx.now)?;
    cx.table().profile_by_name(&client.name, cx.now).filter(|holder| holder.id != id)
}

/// After the client `id` has taken the place of `old`. A reboot comes from a known address or
/// after a silence, and never brings an earlier boot's verifier back.
pub(super) fn note_replacement(cx: &Compound<'_>, id: ClientId, old: &ClientProfile) {
    let Some(new) = cx.table().profile_by_id(id, cx.now) else { return };
    let address = cx.peer.address.ip();
    let has_returned = old.origin.replaced == Some(new.verifier)
        && ![old.verifier, PURGE].contains(&new.verifier)
        && old.verifier != PURGE;
    let is_from_elsewhere = old.is_fresh && !old.origin.addresses.contains(&address);
    let mut warned_at = old.origin.warned_at;
    if (has_returned || is_from_elsewhere)
        && warned_at.is_none_or(|at| cx.now.since(at) >= PERIOD_MILLIS)
        && let Some(old_address) = old.origin.addresses.last()
        && cx.shared().name_warnings.take(cx.now)
    {
        warned_at = Some(cx.now);
        tracing::warn!(
            "the client \"{}\" at {address} has evicted a client of the same name at \
             {old_address}, which loses its opens and locks. If these are two machines, give each \
             its own host name, or on Linux its own nfs.nfs4_unique_id",
            new.name.escape_ascii(),
        );
    }
    let replaced = Some(old.verifier);
    cx.table().change_origin(id, |it| (it.replaced, it.warned_at) = (replaced, warned_at));
}
