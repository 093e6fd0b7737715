//! Lets concurrent syncs of one object share a system call.
//!
//! The kernel reports a writeback error once to each open file, so of two concurrent `fsync`
//! calls one would succeed. Here only one runs at a time. Its error goes to all who share it,
//! and is counted before the next can start.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use super::locks::lock;
use crate::backend::{Durability, Error, Result};

pub(super) struct SyncGate {
    rounds: Mutex<Rounds>,
    round_ended: Condvar,
    losses: Arc<AtomicU64>,
}

#[derive(Default)]
struct Rounds {
    started: u64,
    ended: u64,
    /// What those who wait for the next round need.
    wanted: Option<Durability>,
    last_failure: Option<(u64, Error)>,
}

impl SyncGate {
    pub fn new(losses: Arc<AtomicU64>) -> Self {
        Self { rounds: Mutex::default(), round_ended: Condvar::new(), losses }
    }

    pub fn count_loss(&self) {
        self.losses.fetch_add(1, Ordering::SeqCst);
    }

    pub fn is_syncing(&self) -> bool {
        let rounds = lock(&self.rounds);
        rounds.started > rounds.ended
    }

    /// Returns the outcome of a `call`, this one or another thread's, that starts from now on.
    pub fn sync(
        &self,
        durability: Durability,
        call: impl FnOnce(Durability) -> Result<()>,
    ) -> Result<()> {
        let mut rounds = lock(&self.rounds);
        let mine = rounds.started + 1;
        rounds.wanted = rounds.wanted.max(Some(durability));
        while rounds.ended < mine && rounds.started > rounds.ended {
            rounds = self.round_ended.wait(rounds).unwrap_or_else(PoisonError::into_inner);
        }
        if rounds.ended >= mine {
            return match rounds.last_failure {
                Some((round, error)) if round >= mine => Err(error),
                _ => Ok(()),
            };
        }
        rounds.started = mine;
        let wanted = rounds.wanted.take().unwrap_or(durability);
        drop(rounds);

        let outcome = call(wanted);

        let mut rounds = lock(&self.rounds);
        if let Err(error) = outcome {
            self.count_loss();
            rounds.last_failure = Some((mine, error));
        }
        rounds.ended = mine;
        self.round_ended.notify_all();
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    /// Runs a sync that ends with `first`, and two that arrive meanwhile. Returns what those two
    /// got with the losses that they saw then, and the calls that were made for them.
    fn overlap(first: Result<()>, second: Result<()>) -> (Vec<(Result<()>, u64)>, Vec<Durability>) {
        let losses = Arc::new(AtomicU64::new(0));
        let gate = SyncGate::new(losses.clone());
        let calls = Mutex::new(Vec::new());
        let late = |durability| {
            let outcome = gate.sync(durability, |wanted| {
                lock(&calls).push(wanted);
                second
            });
            (outcome, losses.load(Ordering::SeqCst))
        };
        let outcomes = thread::scope(|scope| {
            let mut waiters = Vec::new();
            let outcome = gate.sync(Durability::Data, |_| {
                for durability in [Durability::Data, Durability::Full] {
                    waiters.push(scope.spawn(move || late(durability)));
                    while lock(&gate.rounds).wanted != Some(durability) {
                        thread::yield_now();
                    }
                }
                first
            });
            assert_eq!(outcome, first);
            waiters.into_iter().map(|waiter| waiter.join().unwrap()).collect()
        });
        (outcomes, calls.into_inner().unwrap())
    }

    #[test]
    fn syncs_that_arrive_during_a_call_share_the_next_at_the_highest_durability() {
        assert_eq!(overlap(Ok(()), Ok(())), (vec![(Ok(()), 0); 2], vec![Durability::Full]));
    }

    #[test]
    fn a_failure_is_counted_before_a_concurrent_sync_succeeds() {
        assert_eq!(overlap(Err(Error::Io), Ok(())).0, [(Ok(()), 1); 2]);
    }

    #[test]
    fn all_who_share_a_failed_call_get_its_error() {
        assert_eq!(overlap(Ok(()), Err(Error::NoSpace)).0, [(Err(Error::NoSpace), 1); 2]);
    }
}
