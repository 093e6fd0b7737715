//! Lets one task wait for a condition that other tasks of its core change.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Poll, Waker};

#[derive(Default)]
pub(crate) struct Signal(Cell<Option<Waker>>);

impl Signal {
    /// Waits until `condition` holds. It is checked anew after each [`Self::raise`].
    pub async fn until(&self, condition: impl Fn() -> bool) {
        poll_fn(|cx| {
            if condition() {
                return Poll::Ready(());
            }
            self.0.set(Some(cx.waker().clone()));
            Poll::Pending
        })
        .await;
    }

    pub fn raise(&self) {
        if let Some(waker) = self.0.take() {
            waker.wake();
        }
    }
}
