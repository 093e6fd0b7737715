//! Values that are unlinked, and wait until no reader can have them.
//!
//! crossbeam-epoch frees garbage on whichever thread comes by, which drags each value's memory and
//! reference counts to that core. So it only gets a flag to raise for each batch, and the thread that
//! made the garbage frees it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use crossbeam_epoch::{self as epoch, Guard};

/// Each batch writes to lines of crossbeam-epoch that all cores share.
const BATCH: usize = 256;

struct Garbage(*mut (), unsafe fn(*mut ()));

// SAFETY: `retire` takes only what may be freed on any thread.
unsafe impl Send for Garbage {}

impl Drop for Garbage {
    fn drop(&mut self) {
        // SAFETY: by the contract of `retire`, and since this is dropped only after its epoch.
        unsafe { (self.1)(self.0) }
    }
}

#[derive(Default)]
struct Limbo {
    fresh: Vec<Garbage>,
    /// Oldest first, each with whether its epoch is over.
    sealed: VecDeque<(Arc<AtomicBool>, Vec<Garbage>)>,
}

thread_local! {
    static LIMBO: RefCell<Limbo> = RefCell::default();
}

impl Limbo {
    /// Returns the batches that may be freed.
    fn seal(&mut self, guard: &Guard) -> Vec<Vec<Garbage>> {
        let is_over = Arc::new(AtomicBool::new(false));
        let batch = std::mem::replace(&mut self.fresh, Vec::with_capacity(BATCH));
        self.sealed.push_back((is_over.clone(), batch));
        guard.defer(move || is_over.store(true, Release));
        guard.flush();
        // A few at a time, so that no request pays for a backlog.
        let over =
            self.sealed.iter().take(2).take_while(|(is_over, _)| is_over.load(Acquire)).count();
        self.sealed.drain(..over).map(|(_, batch)| batch).collect()
    }
}

impl Drop for Limbo {
    fn drop(&mut self) {
        let left = (std::mem::take(&mut self.fresh), std::mem::take(&mut self.sealed));
        epoch::pin().defer(move || drop(left));
    }
}

/// Has `free` called on `pointer` once every guard that exists now is gone.
///
/// # Safety
///
/// No later guard may be able to reach `pointer`, and `free` must be sound for it on any thread.
pub(super) unsafe fn retire(guard: &Guard, pointer: *mut (), free: unsafe fn(*mut ())) {
    let (mut garbage, mut due) = (Some(Garbage(pointer, free)), Vec::new());
    // Loom's threads share the real one's locals.
    if !cfg!(crossbeam_loom) {
        let keep = |limbo: &RefCell<Limbo>| {
            // It is borrowed if a flush is freeing what another thread has left.
            let Ok(mut limbo) = limbo.try_borrow_mut() else { return };
            limbo.fresh.extend(garbage.take());
            if limbo.fresh.len() >= BATCH {
                due = limbo.seal(guard);
            }
        };
        LIMBO.try_with(keep).ok();
    }
    if garbage.is_some() {
        guard.defer(move || drop(garbage));
    }
    drop(due);
}

#[cfg(all(test, not(crossbeam_loom)))]
mod tests {
    use super::super::Rcu;
    use super::*;

    #[test]
    fn a_value_outlasts_its_readers_and_is_freed_though_its_thread_has_ended() {
        let replace = |cell: &Rcu<Arc<()>>| cell.update::<(), ()>(|_| Ok((Some(Arc::new(())), ())));
        for thread_goes_on in [false, true] {
            let value = Arc::new(());
            let cell = Rcu::new(value.clone());
            let churn = || (0..16 * BATCH).for_each(|_| assert!(replace(&cell).is_some()));
            cell.read(|_| {
                match thread_goes_on {
                    true => churn(),
                    false => std::thread::scope(|scope| scope.spawn(churn).join().unwrap()),
                }
                assert_eq!(Arc::strong_count(&value), 2);
            });
            let freed = (0..100_000).any(|_| {
                churn();
                Arc::strong_count(&value) == 1
            });
            assert!(freed);
        }
    }
}
