//! An immutable value that is replaced by compare-and-swap.

use crossbeam_epoch::{self as epoch, Atomic, Owned, Shared};

use super::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use super::limbo::retire;

/// Holds a value until it is retired, and none ever after.
pub(crate) struct Rcu<T>(Atomic<T>);

impl<T: Send + Sync + 'static> Rcu<T> {
    pub fn new(value: T) -> Self {
        Self(Atomic::new(value))
    }

    /// `None` if it is retired.
    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> Option<R> {
        let guard = epoch::pin();
        // SAFETY: a replaced value is destroyed only after every guard of its time is gone.
        unsafe { self.0.load(Acquire, &guard).as_ref() }.map(read)
    }

    /// Replaces the value by what `change` makes of it, or retires it if that is `None`. `change`
    /// runs again whenever another thread gets in first. Returns `None` if it was retired before.
    pub fn update<R, E>(
        &self,
        mut change: impl FnMut(&T) -> Result<(Option<T>, R), E>,
    ) -> Option<Result<R, E>> {
        let guard = epoch::pin();
        loop {
            let current = self.0.load(Acquire, &guard);
            // SAFETY: as in `read`. The guard also keeps the address from being used again, so an
            // equal pointer below is the same value.
            let (next, result) = match change(unsafe { current.as_ref() }?) {
                Ok(changed) => changed,
                Err(error) => return Some(Err(error)),
            };
            let swapped = match next.map(Owned::new) {
                Some(next) => {
                    self.0.compare_exchange(current, next, AcqRel, Relaxed, &guard).is_ok()
                }
                None => self
                    .0
                    .compare_exchange(current, Shared::null(), AcqRel, Relaxed, &guard)
                    .is_ok(),
            };
            if swapped {
                // SAFETY: it is called once, on what was made as an `Owned`.
                let free = |value: *mut ()| drop(unsafe { Owned::<T>::from_raw(value.cast()) });
                // SAFETY: this thread unlinked the value, so nobody else will find or destroy it.
                unsafe { retire(&guard, current.as_raw().cast_mut().cast(), free) };
                return Some(Ok(result));
            }
        }
    }
}

impl<T> Drop for Rcu<T> {
    fn drop(&mut self) {
        // SAFETY: readers borrow `self`, so none is left, and the value is linked nowhere else.
        drop(unsafe { std::mem::take(&mut self.0).try_into_owned() });
    }
}

/// Runs `work`, which must be short, with the epoch pinned once for all of its reads and updates.
pub(crate) fn pinned<R>(work: impl FnOnce() -> R) -> R {
    let _guard = epoch::pin();
    work()
}
