//! Data that one task at a time may claim. A second task parks; its core does not wait.

use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::ptr::null_mut;
use std::sync::Arc;
use std::task::{Poll, Waker};

#[cfg(crossbeam_loom)]
use loom::cell::UnsafeCell;

use super::atomic::AtomicPtr;
use super::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// `std`'s cell with the interface of loom's.
#[cfg(not(crossbeam_loom))]
struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

#[cfg(not(crossbeam_loom))]
impl<T> UnsafeCell<T> {
    fn new(value: T) -> Self {
        Self(value.into())
    }

    fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}

struct Waiter {
    waker: Waker,
    next: *mut Waiter,
}

const FREE: *mut Waiter = null_mut();
/// Claimed with nobody waiting, and the end of the list of waiters.
const CLAIMED: *mut Waiter = std::ptr::without_provenance_mut(1);

/// A `label` that all may read, and data for the holder of the [`Claim`].
pub(crate) struct Gate<L, T> {
    label: L,
    /// `FREE`, or a stack of waiters on top of `CLAIMED`. Waiters are only pushed, or taken all at
    /// once, so a pointer that compares equal is always the right one to link to.
    state: AtomicPtr<Waiter>,
    data: UnsafeCell<T>,
}

// SAFETY: the data is reached only through a `Claim`, and there is one at most.
unsafe impl<L: Sync, T: Send + Sync> Sync for Gate<L, T> {}

impl<L, T> Gate<L, T> {
    pub fn new(label: L, data: T) -> Arc<Self> {
        Arc::new(Self { label, state: AtomicPtr::new(FREE), data: UnsafeCell::new(data) })
    }

    pub fn is_claimed(&self) -> bool {
        self.state.load(Relaxed) != FREE
    }

    pub fn try_claim(self: &Arc<Self>) -> Option<Claim<L, T>> {
        self.state.compare_exchange(FREE, CLAIMED, Acquire, Relaxed).ok()?;
        Some(Claim(self.clone()))
    }

    pub async fn claim(self: &Arc<Self>) -> Claim<L, T> {
        poll_fn(|cx| {
            loop {
                if let Some(claim) = self.try_claim() {
                    return Poll::Ready(claim);
                }
                if self.park(cx.waker()) {
                    return Poll::Pending;
                }
            }
        })
        .await
    }

    /// False if the state moved on, so that nobody may be there to wake it.
    fn park(&self, waker: &Waker) -> bool {
        let next = self.state.load(Relaxed);
        if next == FREE {
            return false;
        }
        let waiter = Box::into_raw(Box::new(Waiter { waker: waker.clone(), next }));
        let parked = self.state.compare_exchange(next, waiter, Release, Relaxed).is_ok();
        if !parked {
            // SAFETY: the box was never published.
            drop(unsafe { Box::from_raw(waiter) });
        }
        parked
    }
}

impl<L, T> Deref for Gate<L, T> {
    type Target = L;

    fn deref(&self) -> &L {
        &self.label
    }
}

pub(crate) struct Claim<L, T>(Arc<Gate<L, T>>);

impl<L, T> Claim<L, T> {
    pub fn gate(&self) -> &Arc<Gate<L, T>> {
        &self.0
    }
}

impl<L, T> Deref for Claim<L, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this is the gate's only claim, and it is borrowed for as long as the result.
        self.0.data.with_mut(|data| unsafe { &*data })
    }
}

impl<L, T> DerefMut for Claim<L, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the gate's only claim, and it is borrowed exclusively.
        self.0.data.with_mut(|data| unsafe { &mut *data })
    }
}

impl<L, T> Drop for Claim<L, T> {
    fn drop(&mut self) {
        let mut next = self.0.state.swap(FREE, AcqRel);
        while next != CLAIMED {
            // SAFETY: the swap took the whole list, so each box in it is this thread's alone.
            let waiter = unsafe { Box::from_raw(next) };
            next = waiter.next;
            waiter.waker.wake();
        }
    }
}
