//! A completion queue, with the channel that says when it has news.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::{NonNull, null_mut};
use std::sync::Arc;

use rdma_sys as sys;

use super::queue_pair::WorkId;
use super::{Device, QueuePairId, checked, created, set_nonblocking};

struct Channel {
    raw: NonNull<sys::ibv_comp_channel>,
    device: Device,
}

impl Drop for Channel {
    fn drop(&mut self) {
        // SAFETY: the one queue that used it has been destroyed.
        unsafe { sys::ibv_destroy_comp_channel(self.raw.as_ptr()) };
    }
}

/// Its descriptor polls as readable once a completion has come after [`Self::arm`].
///
/// It must have room for every work request of its queue pairs: an overrun fails them all.
pub struct CompletionQueue {
    pub(super) raw: NonNull<sys::ibv_cq>,
    channel: Channel,
}

// SAFETY: libibverbs lets any thread use a completion queue and its channel.
unsafe impl Send for CompletionQueue {}
// SAFETY: as above.
unsafe impl Sync for CompletionQueue {}

/// The device's word that a work request has ended. It is for [`QueuePair::complete`](super::QueuePair::complete).
pub struct Completion {
    pub(super) work: WorkId,
    status: sys::ibv_wc_status::Type,
    pub(super) received_bytes: usize,
}

impl Completion {
    /// Whose it is. That queue pair may be gone by now.
    pub fn queue_pair(&self) -> QueuePairId {
        self.work.queue_pair
    }

    /// Whether it is of a receive, and not of a send, a read or a write.
    pub fn is_receive(&self) -> bool {
        self.work.is_receive
    }

    pub(super) fn check(&self) -> io::Result<()> {
        if self.status == sys::ibv_wc_status::IBV_WC_SUCCESS {
            return Ok(());
        }
        // SAFETY: it returns a static string for any number.
        let text = unsafe { CStr::from_ptr(sys::ibv_wc_status_str(self.status)) };
        Err(io::Error::new(io::ErrorKind::ConnectionAborted, text.to_string_lossy()))
    }
}

impl CompletionQueue {
    /// The most completions that one [`Self::poll`] gives.
    pub const BATCH: usize = 64;

    /// A queue of at least `entries`. Those with different `spread` get different interrupts, as
    /// far as the device has them.
    pub fn new(device: &Device, entries: usize, spread: usize) -> io::Result<Arc<Self>> {
        let context = device.context();
        // SAFETY: the context is open, and stays so through `device`.
        let (raw, vectors) =
            unsafe { (sys::ibv_create_comp_channel(context), (*context).num_comp_vectors) };
        let channel = Channel { raw: created(raw)?, device: device.clone() };
        let (entries, vector) =
            (entries.min(i32::MAX as usize) as i32, (spread % vectors.max(1) as usize) as i32);
        // SAFETY: the channel is of this context, and outlives the queue.
        let raw =
            created(unsafe { sys::ibv_create_cq(context, entries, null_mut(), raw, vector) })?;
        let queue = Self { raw, channel };
        set_nonblocking(queue.as_fd())?;
        Ok(Arc::new(queue))
    }

    pub(super) fn device(&self) -> &Device {
        &self.channel.device
    }

    /// The next completions, in order. Makes no system call.
    pub fn poll(&self) -> io::Result<impl ExactSizeIterator<Item = Completion> + use<>> {
        let mut entries = [const { std::mem::MaybeUninit::<sys::ibv_wc>::uninit() }; Self::BATCH];
        // SAFETY: there is room for that many entries.
        let count = unsafe {
            sys::ibv_poll_cq(self.raw.as_ptr(), Self::BATCH as i32, entries.as_mut_ptr().cast())
        };
        let count = usize::try_from(count)
            .map_err(|_| io::Error::other("the completion queue has failed"))?;
        Ok((0..count).map(move |index| {
            let entry = entries[index].as_ptr();
            // SAFETY: the first `count` entries have an id and a status.
            let (work, status) = unsafe { (WorkId::from_bits((*entry).wr_id), (*entry).status) };
            let has_length = work.is_receive && status == sys::ibv_wc_status::IBV_WC_SUCCESS;
            // SAFETY: a receive that succeeded has a length, too.
            let received_bytes = if has_length { unsafe { (*entry).byte_len as usize } } else { 0 };
            Completion { work, status, received_bytes }
        }))
    }

    /// Clears the descriptor, and asks for it to become readable with the next completion. One that
    /// came before does not count, so poll once more before waiting.
    pub fn arm(&self) -> io::Result<()> {
        let (mut queue, mut context) = (null_mut(), null_mut());
        let channel = self.channel.raw.as_ptr();
        loop {
            // SAFETY: the two are places for the answer. The channel does not block.
            match checked(unsafe {
                sys::ibv_get_cq_event(channel, &raw mut queue, &raw mut context)
            }) {
                // SAFETY: the event is of this queue, the channel's only one.
                Ok(()) => unsafe { sys::ibv_ack_cq_events(queue, 1) },
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // The device is gone, and the descriptor would poll as ready for ever.
                Err(error) => return Err(error),
            }
        }
        // SAFETY: the queue is alive.
        checked(unsafe { sys::ibv_req_notify_cq(self.raw.as_ptr(), 0) })
    }
}

impl AsFd for CompletionQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel keeps its descriptor open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.channel.raw.as_ref().fd) }
    }
}

impl Drop for CompletionQueue {
    fn drop(&mut self) {
        // SAFETY: its queue pairs each held it, and every event that was read was acknowledged.
        unsafe { sys::ibv_destroy_cq(self.raw.as_ptr()) };
    }
}
