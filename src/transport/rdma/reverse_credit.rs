//! The one call in the reverse direction that a connection may have under way (RFC 8167 §4).
//!
//! One receive is posted for its reply (§4.3.2), and one send buffer is kept for it. So the next
//! call waits for that reply, even if the caller of the last one no longer does.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

use trunkline_rdma::verbs::Buffer;

pub(super) struct ReverseCredit {
    /// `None` while the device has it.
    buffer: RefCell<Option<Buffer>>,
    /// The xid of the call that has no reply yet, and the seconds since it was sent.
    unanswered: Cell<Option<([u8; 4], u32)>>,
    is_closed: Cell<bool>,
    waker: Cell<Option<Waker>>,
}

impl ReverseCredit {
    pub fn new(buffer: Buffer) -> Self {
        Self {
            buffer: RefCell::new(Some(buffer)),
            unanswered: Cell::new(None),
            is_closed: Cell::new(false),
            waker: Cell::new(None),
        }
    }

    /// The buffer for the next call, once that may be sent. `None` if the connection is closed.
    pub fn acquire(&self) -> impl Future<Output = Option<Buffer>> {
        poll_fn(|cx| {
            if self.is_closed.get() {
                return Poll::Ready(None);
            }
            self.waker.set(Some(cx.waker().clone()));
            let buffer = self.buffer.borrow_mut().take_if(|_| self.unanswered.get().is_none());
            buffer.map_or(Poll::Pending, |buffer| Poll::Ready(Some(buffer)))
        })
    }

    /// Notes that `message` is being sent.
    pub fn expect_reply_to(&self, message: &[u8]) {
        self.unanswered.set(message.first_chunk().map(|&xid| (xid, 0)));
    }

    pub fn return_buffer(&self, mut buffer: Buffer) {
        buffer.resize(buffer.capacity());
        self.buffer.replace(Some(buffer));
        self.wake();
    }

    /// Notes a message that is no call: a reply, or an RDMA_ERROR in its place.
    pub fn note_reply(&self, message: &[u8]) {
        if self.unanswered.get().is_some_and(|(xid, _)| message.starts_with(&xid)) {
            self.unanswered.set(None);
            self.wake();
        }
    }

    /// Called once a second. Returns for how many seconds a call has had no reply.
    pub fn tick(&self) -> u32 {
        self.unanswered.update(|call| call.map(|(xid, seconds)| (xid, seconds + 1)));
        self.unanswered.get().map_or(0, |(_, seconds)| seconds)
    }

    pub fn close(&self) {
        self.is_closed.set(true);
        self.wake();
    }

    fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}
