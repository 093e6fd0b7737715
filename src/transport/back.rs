//! Calls in the reverse direction on a peer's own connection, one at a time (RFC 5661 §2.10.3.1,
//! RFC 8167). Any thread makes them; the connection's core sends them and hands the replies over.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;

use atomic_waker::AtomicWaker;
use crossbeam_queue::ArrayQueue;

const MAX_REPLY_BYTES: usize = 4096;

/// One message on its way. A later one takes its place.
struct Tray {
    message: ArrayQueue<Vec<u8>>,
    waker: AtomicWaker,
}

impl Default for Tray {
    fn default() -> Self {
        Self { message: ArrayQueue::new(1), waker: AtomicWaker::new() }
    }
}

impl Tray {
    fn put(&self, message: Vec<u8>) {
        self.message.force_push(message);
        self.waker.wake();
    }
}

#[derive(Default)]
pub(crate) struct BackChannel {
    calls: Tray,
    replies: Tray,
    is_taken: AtomicBool,
    is_closed: AtomicBool,
}

/// The right to make calls.
pub(crate) struct Turn<'c>(&'c BackChannel);

impl BackChannel {
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// `None` while another has it.
    pub fn take_turn(&self) -> Option<Turn<'_>> {
        (!self.is_taken.swap(true, SeqCst)).then(|| Turn(self))
    }

    /// `None` once it is closed.
    fn take<'c>(&'c self, tray: &'c Tray) -> impl Future<Output = Option<Vec<u8>>> {
        poll_fn(|cx| {
            tray.waker.register(cx.waker());
            match tray.message.pop() {
                _ if self.is_closed() => Poll::Ready(None),
                None => Poll::Pending,
                message => Poll::Ready(message),
            }
        })
    }

    pub(super) async fn next_call(&self) -> Option<Vec<u8>> {
        self.take(&self.calls).await
    }

    pub(super) fn deliver(&self, reply: &[u8]) {
        self.replies.put(reply[..reply.len().min(MAX_REPLY_BYTES)].into());
    }

    pub(super) fn close(&self) {
        self.is_closed.store(true, SeqCst);
        [&self.calls, &self.replies].iter().for_each(|tray| tray.waker.wake());
    }
}

impl Turn<'_> {
    /// The reply with the xid of `call`. It may be dropped at any point.
    pub async fn exchange(&mut self, call: &[u8]) -> Option<Vec<u8>> {
        self.0.calls.put(call.into());
        loop {
            let reply = self.0.take(&self.0.replies).await?;
            if reply.first_chunk::<4>() == call.first_chunk() {
                return Some(reply);
            }
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.is_taken.store(false, SeqCst);
    }
}
