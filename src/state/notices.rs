//! The clients that have yet to learn that an export has left with their state (RFC 7931 §6.1.3).
//!
//! A notice is for a clientid and not for a client, so that it can outlive a restart.

use std::convert::Infallible;

use super::sync::Vacancy;
use super::sync::atomic::Ordering::{Acquire, Release};
use super::{Millis, Table};
use crate::proto::{ClientId, Status};

/// How long a client that does not acknowledge gets NFS4ERR_LEASE_MOVED.
const NOTICE_LEASES: u64 = 2;

#[derive(Clone, Copy)]
pub(crate) struct Notice {
    pub client: ClientId,
    pub export: u64,
    pub until: Millis,
    /// Nobody knows yet whether the export has left, so there is nothing to tell.
    pub is_pending: bool,
    /// A RENEW has been told.
    is_given: bool,
}

#[derive(Clone, Default)]
pub(super) struct Notices(Vec<Notice>);

impl Vacancy for Notices {
    fn is_vacant(&self) -> bool {
        self.0.is_empty()
    }
}

impl Table {
    fn change_notices<R>(&self, client: ClientId, change: impl Fn(&mut Vec<Notice>) -> R) -> R {
        let key = client.0.to_be_bytes().into();
        let Ok((before, after, result)) =
            self.notices.update::<_, Infallible>(&key, |Notices(notices)| {
                let (before, result) = (notices.len(), change(notices));
                Ok((before, notices.len(), result))
            });
        self.notice_count.fetch_add(after.wrapping_sub(before), Release);
        result
    }

    pub fn post_notices(&self, export: u64, clients: &[ClientId], now: Millis) {
        let until = Millis(now.0 + NOTICE_LEASES * self.settings.lease_millis);
        self.post(export, clients, until, false);
    }

    /// For clientids from before a restart, whose state may be whole on another server.
    pub fn post_pending_notices(&self, export: u64, clients: &[ClientId]) {
        self.post(export, clients, Millis(u64::MAX), true);
    }

    pub fn has_pending_notice(&self, client: ClientId) -> bool {
        self.has_notice(client, true)
    }

    #[inline]
    fn has_notice(&self, client: ClientId, is_pending: bool) -> bool {
        let has_one = |Notices(all): &Notices| all.iter().any(|it| it.is_pending == is_pending);
        self.has_notices() && self.notices.read(&client.0.to_be_bytes(), has_one) == Some(true)
    }

    fn post(&self, export: u64, clients: &[ClientId], until: Millis, is_pending: bool) {
        for &client in clients {
            self.change_notices(client, |notices| {
                notices.retain(|notice| notice.export != export);
                notices.push(Notice { client, export, until, is_pending, is_given: false });
            });
        }
    }

    fn has_notices(&self) -> bool {
        self.notice_count.load(Acquire) != 0
    }

    pub fn notices(&self) -> Vec<Notice> {
        let mut all = Vec::new();
        if self.has_notices() {
            self.notices.for_each(|Notices(notices)| all.extend(notices));
        }
        all
    }

    pub fn withdraw_notices(&self, is_over: impl Fn(&Notice) -> bool) {
        for notice in self.notices().into_iter().filter(&is_over) {
            self.change_notices(notice.client, |notices| notices.retain(|it| !is_over(it)));
        }
    }

    /// The client has asked where `export` is.
    pub fn acknowledge(&self, client: ClientId, export: u64) {
        if self.has_moved(client) {
            self.change_notices(client, |notices| notices.retain(|it| it.export != export));
        }
    }

    #[inline]
    pub(super) fn has_moved(&self, client: ClientId) -> bool {
        self.has_notice(client, false)
    }

    /// For each operation that renews a lease, after it has done so. With sessions, SEQUENCE tells.
    #[inline]
    pub fn check_not_moved(&self, client: ClientId) -> Result<(), Status> {
        let has_sessions =
            || self.clients.with(&client, |_, it| it.sessions.is_some()) == Some(true);
        if self.has_moved(client) && !has_sessions() { Err(Status::LeaseMoved) } else { Ok(()) }
    }

    /// For a RENEW that gets NFS4ERR_LEASE_MOVED. Returns whether one has before.
    pub fn note_notice_given(&self, client: ClientId) -> bool {
        self.change_notices(client, |notices| {
            let was_given = notices.iter().all(|notice| notice.is_given);
            notices.iter_mut().for_each(|notice| notice.is_given = true);
            was_given
        })
    }
}
