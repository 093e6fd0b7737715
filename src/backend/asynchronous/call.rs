//! A call's result, now or later.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::backend::Result;

/// The future that a method of [`Instance`](super::Instance) returns. It borrows nothing, so it can go
/// on after its request has been told to try again. One that is ready at once allocates nothing.
#[must_use]
pub struct Call<T>(State<T>);

enum State<T> {
    /// `None` once it has been taken.
    Ready(Option<Result<T>>),
    Pending(Pin<Box<dyn Future<Output = Result<T>>>>),
}

impl<T: 'static> Call<T> {
    /// A call whose result is known.
    #[inline]
    pub fn ready(result: Result<T>) -> Self {
        Self(State::Ready(Some(result)))
    }

    /// A call that ends with `future`.
    pub fn pending(future: impl Future<Output = Result<T>> + 'static) -> Self {
        Self(State::Pending(Box::pin(future)))
    }

    /// The result, if the call was ready from the start.
    #[inline]
    pub(crate) fn take_ready(&mut self) -> Option<Result<T>> {
        match &mut self.0 {
            State::Ready(result) => result.take(),
            State::Pending(_) => None,
        }
    }
}

impl<T> Unpin for Call<T> {}

impl<T> Future for Call<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        match &mut self.0 {
            State::Ready(result) => Poll::Ready(result.take().expect("it is ready only once")),
            State::Pending(future) => future.as_mut().poll(cx),
        }
    }
}
