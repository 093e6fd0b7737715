//! The revoked delegations of clients with sessions, which SEQUENCE tells of until the client frees
//! their stateids (RFC 5661 §10.4.5 and §18.46.3).

use std::sync::{Arc, Weak};

use rpds::RedBlackTreeMapSync;

use super::clients::Client;
use super::holding::Other;
use super::{Millis, Volume};

/// Any more of one client's are just unknown.
const MAX_REVOKED: usize = 1024;
/// A client that has been told for this long no longer knows the delegation, and will never free it.
const TOLD_LEASES: u64 = 2;

#[derive(Clone)]
pub(super) struct Revocation {
    volume: Weak<Volume>,
    /// When it was revoked, or once `is_told`, when the client was first told.
    since: Millis,
    is_told: bool,
}

pub(super) type Revocations = RedBlackTreeMapSync<Other, Revocation>;

impl Client {
    pub(super) fn note_revoked(&self, other: Other, volume: &Arc<Volume>, now: Millis) {
        let Some(sessions) = &self.sessions else { return };
        let revocation = Revocation { volume: Arc::downgrade(volume), since: now, is_told: false };
        sessions.revoked.update(|all| match all.size() {
            MAX_REVOKED.. => Err(()),
            _ => Ok((Some(all.insert(other, revocation.clone())), ())),
        });
    }

    /// Those on `volume` that it has yet to free.
    pub(super) fn revoked_on(&self, volume: &Arc<Volume>) -> Vec<Other> {
        let select = |all: &Revocations| {
            let on_volume = all.iter().filter(|(_, it)| it.volume.as_ptr() == Arc::as_ptr(volume));
            on_volume.map(|(other, _)| *other).collect()
        };
        self.sessions.as_ref().and_then(|it| it.revoked.read(select)).unwrap_or_default()
    }

    /// Each renewal is a SEQUENCE, so only the time in which the client renews its lease counts.
    pub(super) fn expire_revocations(&self, lease_millis: u64) {
        let (Some(sessions), Some(renewed)) = (&self.sessions, self.lease.renewed_at()) else {
            return;
        };
        sessions.revoked.update(|all| {
            let mut changed = None;
            for (other, revocation) in all {
                let elapsed = renewed.since(revocation.since);
                if !revocation.is_told && elapsed > 0 {
                    let told = Revocation { since: renewed, is_told: true, ..revocation.clone() };
                    changed.get_or_insert_with(|| all.clone()).insert_mut(*other, told);
                } else if elapsed > TOLD_LEASES * lease_millis {
                    changed.get_or_insert_with(|| all.clone()).remove_mut(other);
                }
            }
            changed.map(|changed| (Some(changed), ())).ok_or(())
        });
    }
}
