//! Waits for a storage call until its export's deadline. Past that, the request gets NFS4ERR_DELAY and
//! the call goes on alone.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::storage::status_of;
use crate::backend::asynchronous::Call;
use crate::backend::{self, ObjectId};
use crate::namespace::{CallKind, Export, KeptResult};
use crate::proto::Status;
use crate::runtime::Core;

/// A client that tries again at once would otherwise take the core from the other exports.
const REFUSAL_PAUSE: Duration = Duration::from_millis(50);

/// The result of a storage call. One that is not there at once is kept apart, or every request would
/// carry its state.
#[must_use]
pub(super) enum Answer<'c, T> {
    /// `None` once it has been taken.
    Ready(Option<Result<T, Status>>),
    Awaited(Pin<Box<dyn Future<Output = Result<T, Status>> + 'c>>),
}

impl<T> Unpin for Answer<'_, T> {}

impl<T> Future for Answer<'_, T> {
    type Output = Result<T, Status>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut *self {
            Self::Ready(result) => Poll::Ready(result.take().expect("it is ready only once")),
            Self::Awaited(future) => future.as_mut().poll(cx),
        }
    }
}

pub(super) struct Wait<'c> {
    pub core: &'c Core,
    pub export: &'c Export,
    pub kind: CallKind,
    pub object: ObjectId,
    pub limit: Option<Duration>,
    /// What the call holds of the core's buffers. Other exports must not go short for that.
    pub pooled_bytes: usize,
}

impl Wait<'_> {
    /// If the call is overdue, `on_late` gets its result, and says what to keep for the retry.
    pub async fn on<T: 'static>(
        self,
        mut call: Call<T>,
        on_late: impl FnOnce(backend::Result<T>) -> Option<KeptResult> + 'static,
    ) -> Result<T, Status> {
        let Self { core, export, kind, object, limit, pooled_bytes } = self;
        let Some(limit) = limit else { return call.await.map_err(status_of) };
        let began = Instant::now();
        let mut outcome = within(core, limit, &mut call).await;
        if outcome.is_none()
            && let Some(last) = export.overdue.recent_duration(kind, &object)
        {
            outcome = within(core, (2 * last).saturating_sub(limit), &mut call).await;
        }
        if let Some(outcome) = outcome {
            return outcome.map_err(status_of);
        }
        if export.overdue.running() == 0 {
            let (name, seconds) = (&export.name, began.elapsed().as_secs());
            tracing::warn!(
                "{name}: the storage has not answered for {seconds} s; clients must wait"
            );
        }
        let mut overdue = export.overdue.add(kind, object, began);
        let exemption = core.buffers.exempt(pooled_bytes);
        core.spawn_contained(async move {
            overdue.result = on_late(call.await);
            drop((overdue, exemption));
        });
        Err(Status::Delay)
    }
}

/// For a call that is not even started, because others are overdue.
pub(super) async fn refuse<T>(core: &Core) -> Result<T, Status> {
    core.sleep(REFUSAL_PAUSE).await;
    Err(Status::Delay)
}

/// The call is polled once more when the time is up, so that it can withdraw if it has not started.
async fn within<T>(core: &Core, time: Duration, call: &mut Call<T>) -> Option<backend::Result<T>> {
    let mut timer = pin!(core.sleep(time));
    poll_fn(|cx| match Pin::new(&mut *call).poll(cx) {
        Poll::Ready(outcome) => Poll::Ready(Some(outcome)),
        Poll::Pending if timer.as_mut().poll(cx).is_pending() => Poll::Pending,
        Poll::Pending => match Pin::new(&mut *call).poll(cx) {
            Poll::Ready(outcome) => Poll::Ready(Some(outcome)),
            Poll::Pending => Poll::Ready(None),
        },
    })
    .await
}
