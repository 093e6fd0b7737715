//! Sleeping tasks. The earliest deadline bounds the core's wait on its ring.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::Core;

/// A deadline, and a number that sets equal ones apart.
type Key = (Instant, u64);

#[derive(Default)]
pub(super) struct Timers {
    waiting: RefCell<BTreeMap<Key, Waker>>,
    issued: Cell<u64>,
}

impl Timers {
    /// Wakes what is due, and returns the next deadline.
    pub fn fire(&self, now: Instant) -> Option<Instant> {
        let mut waiting = self.waiting.borrow_mut();
        loop {
            let first = waiting.first_entry()?;
            if first.key().0 > now {
                return Some(first.key().0);
            }
            first.remove().wake();
        }
    }
}

impl Core {
    /// The result may be dropped early.
    pub fn sleep(&self, duration: Duration) -> Sleep<'_> {
        let number = self.timers.issued.replace(self.timers.issued.get() + 1);
        Sleep { timers: &self.timers, key: (Instant::now() + duration, number) }
    }
}

pub(crate) struct Sleep<'t> {
    timers: &'t Timers,
    key: Key,
}

impl Future for Sleep<'_> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if Instant::now() >= self.key.0 {
            return Poll::Ready(());
        }
        self.timers.waiting.borrow_mut().insert(self.key, cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        self.timers.waiting.borrow_mut().remove(&self.key);
    }
}
