//! Lock-owners that would like to hear when a lock can be had (RFC 5661 §20.11). They poll all the
//! same, so one for which there is no room is just left out.

use std::convert::Infallible;
use std::sync::Arc;

use super::clients::Client;
use super::locks::find_conflict;
use super::owner::OwnerId;
use super::sync::Vacancy;
use super::sync::atomic::Ordering::{Relaxed, SeqCst};
use super::sync::atomic::fence;
use super::{Callback, FileRef, LockRequest, Millis, OwnerClaim, Table};
use crate::proto::ClientId;

const MAX_WAITERS: usize = 16_384;
const MAX_CLIENT_WAITERS: usize = 1024;
const MAX_FILE_WAITERS: usize = 256;

pub(crate) struct Waiter {
    pub handle: Arc<[u8]>,
    pub owner_name: Arc<[u8]>,
    client: Arc<Client>,
    owner: OwnerId,
    request: LockRequest,
    since: Millis,
}

impl Waiter {
    pub fn client(&self) -> ClientId {
        self.client.id
    }

    pub fn callback(&self) -> Option<Arc<Callback>> {
        self.client.callback()
    }
}

/// Those of one file, the oldest first.
#[derive(Clone, Default)]
pub(super) struct Waiters(Vec<Arc<Waiter>>);

impl Vacancy for Waiters {
    fn is_vacant(&self) -> bool {
        self.0.is_empty()
    }
}

impl Table {
    fn count_waiter(&self, waiter: &Waiter, change: isize) {
        let own = waiter.client.sessions.iter().map(|sessions| &sessions.waiter_count);
        own.chain([&self.waiter_count])
            .for_each(|count| _ = count.fetch_add(change.cast_unsigned(), SeqCst));
    }

    /// Takes those out of a file's list that `are_done`, and adds `new` if there is room.
    fn change_waiters(
        &self,
        handle: &Arc<[u8]>,
        are_done: impl Fn(&Waiter) -> bool,
        new: Option<&Arc<Waiter>>,
    ) -> Vec<Arc<Waiter>> {
        let Ok((done, added)) = self.waiters.update::<_, Infallible>(handle, |Waiters(all)| {
            let done: Vec<_> = all.extract_if(.., |waiter| are_done(waiter)).collect();
            let added = new.filter(|_| all.len() < MAX_FILE_WAITERS);
            all.extend(added.cloned());
            Ok((done, added))
        });
        added.inspect(|waiter| self.count_waiter(waiter, 1));
        done.iter().for_each(|waiter| self.count_waiter(waiter, -1));
        done
    }

    /// The lock may have gone meanwhile, so [`Self::take_ready_waiters`] is to follow.
    pub fn wait_for_lock(
        &self,
        claim: &OwnerClaim,
        handle: &[u8],
        request: LockRequest,
        now: Millis,
    ) {
        let (owner, handle) = (claim.gate(), Arc::from(handle));
        let has_room = owner.client.sessions.as_ref().is_some_and(|sessions| {
            sessions.waiter_count.load(Relaxed).cast_signed() < MAX_CLIENT_WAITERS.cast_signed()
                && self.waiter_count.load(Relaxed).cast_signed() < MAX_WAITERS.cast_signed()
        });
        let (owner_name, client) = (owner.name.clone(), owner.client.clone());
        let waiter = Arc::new(Waiter {
            handle: Arc::clone(&handle),
            owner_name,
            client,
            owner: owner.id,
            request,
            since: now,
        });
        self.change_waiters(
            &handle,
            |other| other.owner == owner.id,
            Some(&waiter).filter(|_| has_room),
        );
    }

    /// After a file's locks have changed: either this sees a new waiter, or that one sees the change.
    #[inline]
    pub fn has_waiters(&self) -> bool {
        fence(SeqCst);
        self.waiter_count.load(Relaxed) != 0
    }

    /// Those whose lock nothing stands against any more.
    pub fn take_ready_waiters(&self, file: FileRef<'_>, handle: &[u8]) -> Vec<Arc<Waiter>> {
        let is_ready = |waiter: &Waiter| {
            let is_denied =
                |state: &_| find_conflict(state, waiter.request, Some(waiter.owner)).is_some();
            file.volume.files.read(file.object, is_denied) != Some(true)
        };
        match self.waiters.read(handle, |Waiters(all)| all.iter().any(|waiter| is_ready(waiter))) {
            Some(true) => self.change_waiters(&handle.into(), is_ready, None),
            _ => Vec::new(),
        }
    }

    /// A client that still wants its lock asks again within a lease (RFC 5661 §9.6).
    pub(super) fn forget_waiters(&self, now: Millis) {
        let (is_old, mut handles) =
            (|it: &Waiter| now.since(it.since) > self.settings.lease_millis, Vec::new());
        if self.waiter_count.load(Relaxed) != 0 {
            self.waiters.for_each(|Waiters(all)| {
                handles.extend(all.first().filter(|it| is_old(it)).map(|it| it.handle.clone()))
            });
        }
        handles.iter().for_each(|handle| drop(self.change_waiters(handle, is_old, None)));
    }
}
