//! The duplicate-request cache: replies to calls that must not run twice.
//!
//! All cores look calls up in one map. Each core forgets the calls that it ran, oldest first.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Millis;
use super::sync::{Claim, Gate, Map};

/// Past this age an equal call is taken for a new one. Linux sends a call again after 60 to 180
/// seconds, when it has reconnected.
const MAX_AGE_MILLIS: u64 = 600_000;
/// For each core and lane.
const MAX_ENTRIES: usize = 16_384;
/// Replies over this size share [`MAX_LARGE_BYTES`].
const SMALL_REPLY_BYTES: usize = 1024;
const MAX_LARGE_BYTES: usize = 32 << 20;
/// A long call is known by its length and this much of each end.
const DIGEST_BYTES: usize = 4096;

/// No port or transport is part of it: a call may come again on another connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CallKey {
    pub peer: IpAddr,
    pub xid: u32,
    pub digest: u64,
}

/// An RPC reply, without any transport's framing.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct KeptReply {
    pub bytes: Vec<u8>,
    /// The opaque data in it that a transport may send apart.
    pub payloads: Vec<Range<usize>>,
    /// The id of the export that the call ended on, or 0.
    pub export: u64,
    pub lane: CacheLane,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) enum CachedReply {
    /// The call has not run.
    #[default]
    None,
    Kept(KeptReply),
    /// It ran, but there was no room for the reply.
    Lost,
}

/// A call's key, and when it first came.
type Entry = Gate<(CallKey, Millis), CachedReply>;

/// Writes are many, so they are kept from pushing the other calls out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CacheLane {
    Writes,
    Others,
}

/// The entries that one core has made, each with what it took of [`MAX_LARGE_BYTES`].
#[derive(Default)]
pub(crate) struct ReplyLog([VecDeque<(Arc<Entry>, usize)>; 2]);

pub(crate) struct ReplyCache {
    entries: Map<CallKey, Arc<Entry>>,
    large_bytes: AtomicUsize,
}

impl Default for ReplyCache {
    fn default() -> Self {
        Self { entries: Map::busy(), large_bytes: AtomicUsize::new(0) }
    }
}

/// The right to run a call, or to read its reply. Duplicates wait while it is held.
pub(crate) struct CallClaim<'c> {
    cache: &'c ReplyCache,
    claim: Claim<(CallKey, Millis), CachedReply>,
}

impl ReplyCache {
    /// `caller` stands for the credential, and `arguments` are the call's without its header.
    /// Every server makes the same of them.
    pub fn key(peer: IpAddr, xid: u32, caller: u64, arguments: &[u8]) -> CallKey {
        let (head, rest) = arguments.split_at(arguments.len().min(DIGEST_BYTES));
        let tail = &rest[rest.len().saturating_sub(DIGEST_BYTES)..];
        let digest = xxh3_64_with_seed(head, caller);
        let digest = xxh3_64_with_seed(tail, digest.wrapping_add(arguments.len() as u64));
        CallKey { peer, xid, digest }
    }

    /// Waits while the same call is running.
    pub async fn claim(&self, key: CallKey, now: Millis) -> CallClaim<'_> {
        loop {
            // Nearly every call is new.
            let entry = Gate::new((key, now), CachedReply::None);
            let claim = entry.claim().await;
            if self.entries.insert_new(key, entry) {
                return CallClaim { cache: self, claim };
            }
            let Some(entry) = self.entries.with(&key, |_, entry| entry.clone()) else { continue };
            let claim = entry.claim().await;
            if *claim != CachedReply::None && now.since(entry.1) <= MAX_AGE_MILLIS {
                return CallClaim { cache: self, claim };
            }
            self.forget(&entry);
        }
    }

    /// Visits the replies on an export that are not `seen` yet, each with its age.
    pub fn for_each_on(
        &self,
        export: u64,
        seen: &mut foldhash::HashSet<CallKey>,
        now: Millis,
        mut visit: impl FnMut(CallKey, u64, &KeptReply),
    ) {
        self.entries.for_each(|entry| {
            let (key, age) = (entry.0, now.since(entry.1));
            if age <= MAX_AGE_MILLIS
                && !seen.contains(&key)
                && let Some(claim) = entry.try_claim()
                && let CachedReply::Kept(kept) = &*claim
                && kept.export == export
            {
                seen.insert(key);
                visit(key, age, kept);
            }
        });
    }

    /// Keeps another server's reply to a call that first came at `time`, unless the call is known.
    pub fn adopt(&self, log: &mut ReplyLog, key: CallKey, time: Millis, kept: KeptReply) {
        let entry = Gate::new((key, time), CachedReply::None);
        if let Some(claim) =
            entry.try_claim().filter(|_| self.entries.insert_new(key, entry.clone()))
        {
            CallClaim { cache: self, claim }.store(log, kept.lane, kept.bytes.len(), || kept);
        }
    }

    fn forget(&self, entry: &Arc<Entry>) {
        self.entries.remove_if(&entry.0, |listed| Arc::ptr_eq(listed, entry));
    }
}

impl CallClaim<'_> {
    pub fn reply(&self) -> &CachedReply {
        &self.claim
    }

    /// Keeps the reply of `len` bytes that `copy` makes, if there is room.
    pub fn store(
        mut self,
        log: &mut ReplyLog,
        lane: CacheLane,
        len: usize,
        copy: impl FnOnce() -> KeptReply,
    ) {
        let (cache, queue) = (self.cache, &mut log.0[lane as usize]);
        let now = self.claim.gate().1;
        while let Some((oldest, large)) = queue.front()
            && (queue.len() >= MAX_ENTRIES || now.since(oldest.1) > MAX_AGE_MILLIS)
        {
            cache.forget(oldest);
            if *large > 0 {
                cache.large_bytes.fetch_sub(*large, Ordering::Relaxed);
            }
            queue.pop_front();
        }
        let take = |used| Some(used + len).filter(|&used| used <= MAX_LARGE_BYTES);
        let large = if len <= SMALL_REPLY_BYTES {
            Some(0)
        } else {
            cache
                .large_bytes
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, take)
                .ok()
                .map(|_| len)
        };
        *self.claim = if large.is_some() { CachedReply::Kept(copy()) } else { CachedReply::Lost };
        queue.push_back((self.claim.gate().clone(), large.unwrap_or(0)));
    }
}

impl Drop for CallClaim<'_> {
    fn drop(&mut self) {
        // The call panicked. No log has the entry, so nothing else would remove it.
        if *self.claim == CachedReply::None {
            self.cache.forget(self.claim.gate());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;
    use crate::state::tests::ready;

    fn kept(bytes: Vec<u8>) -> KeptReply {
        KeptReply { bytes, payloads: Vec::new(), export: 0, lane: CacheLane::Others }
    }

    fn key(xid: u32) -> CallKey {
        ReplyCache::key(Ipv4Addr::LOCALHOST.into(), xid, 0, b"call")
    }

    fn run(cache: &ReplyCache, log: &mut ReplyLog, lane: CacheLane, xid: u32, len: usize) {
        ready(cache.claim(key(xid), Millis(0))).store(log, lane, len, || kept(vec![1; len]));
    }

    #[test]
    fn a_duplicate_waits_for_the_running_call_and_gets_its_reply() {
        let cache = ReplyCache::default();
        let first = ready(cache.claim(key(7), Millis(0)));
        let mut second = pin!(cache.claim(key(7), Millis(0)));
        let mut cx = Context::from_waker(Waker::noop());
        assert!(second.as_mut().poll(&mut cx).is_pending());
        first.store(&mut ReplyLog::default(), CacheLane::Others, 2, || kept(vec![4, 2]));
        let Poll::Ready(second) = second.poll(&mut cx) else { panic!("still waiting") };
        assert_eq!(*second.reply(), CachedReply::Kept(kept(vec![4, 2])));
    }

    #[test]
    fn a_flood_of_writes_is_bounded_and_pushes_no_other_call_out() {
        let (cache, mut log) = (ReplyCache::default(), ReplyLog::default());
        run(&cache, &mut log, CacheLane::Others, 0, 8);
        (1..=2 * MAX_ENTRIES as u32)
            .for_each(|xid| run(&cache, &mut log, CacheLane::Writes, xid, 8));
        assert_eq!(cache.entries.len(), MAX_ENTRIES + 1);
        assert_eq!(
            *ready(cache.claim(key(0), Millis(0))).reply(),
            CachedReply::Kept(kept(vec![1; 8]))
        );
    }

    #[test]
    fn a_call_whose_reply_found_no_room_still_does_not_run_twice() {
        let (cache, mut log) = (ReplyCache::default(), ReplyLog::default());
        run(&cache, &mut log, CacheLane::Others, 1, MAX_LARGE_BYTES);
        run(&cache, &mut log, CacheLane::Others, 2, SMALL_REPLY_BYTES + 1);
        assert_eq!(*ready(cache.claim(key(2), Millis(0))).reply(), CachedReply::Lost);
    }

    #[test]
    fn an_old_entry_does_not_answer_a_new_call() {
        let (cache, mut log) = (ReplyCache::default(), ReplyLog::default());
        run(&cache, &mut log, CacheLane::Others, 1, 8);
        let later = Millis(MAX_AGE_MILLIS + 1);
        assert_eq!(*ready(cache.claim(key(1), later)).reply(), CachedReply::None);
        assert_eq!(cache.entries.len(), 0);
    }
}
