//! Ring operations that own their memory and their descriptor. Unlike those that borrow, they may be
//! dropped at any time.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use io_uring::squeue;

use super::Core;
use super::ring::Operation;

pub(crate) struct OwnedOperation<'c, T: 'static> {
    operation: Operation<'c>,
    /// `None` once it has been given back.
    owner: Option<T>,
}

impl Core {
    /// Gives `owner` back with the operation's result.
    ///
    /// # Safety
    ///
    /// `owner` must keep the descriptor and all memory of `entry` valid, wherever it is moved.
    pub unsafe fn start_owned<T>(&self, entry: squeue::Entry, owner: T) -> OwnedOperation<'_, T> {
        // SAFETY: the owner is released only after the completion, be it by the future or by the ring.
        OwnedOperation { operation: unsafe { self.ring.start(entry) }, owner: Some(owner) }
    }
}

impl<T> Unpin for OwnedOperation<'_, T> {}

impl<T> Future for OwnedOperation<'_, T> {
    type Output = (io::Result<usize>, T);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let completion = ready!(Pin::new(&mut self.operation).poll(cx));
        Poll::Ready((completion.result(), self.owner.take().expect("it is ready only once")))
    }
}

impl<T> Drop for OwnedOperation<'_, T> {
    fn drop(&mut self) {
        if let Some(owner) = self.owner.take() {
            // SAFETY: the caller of `start_owned` has vouched for the owner.
            unsafe { self.operation.abandon(owner) };
        }
    }
}
