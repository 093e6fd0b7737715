//! What an instance can use of its core.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use io_uring::opcode;
use io_uring::types::Fd;

use super::ReadBuffer;
use crate::runtime::{self, Helpers, Pace};

/// One of the server's cores: its tasks, its timers, its io_uring and helper threads.
///
/// An operation on the ring owns its buffer and a share in its descriptor, and gives the buffer back.
/// It starts when it is first polled, and is cancelled if it is dropped. The core submits all that one
/// of its turns has started in one system call.
#[derive(Clone)]
pub struct Core {
    pub(crate) runtime: Rc<runtime::Core>,
    helpers: Rc<Helpers>,
}

fn fd_of(owner: &Rc<impl AsFd>) -> Fd {
    Fd(owner.as_fd().as_raw_fd())
}

/// The ring takes a length of 32 bits, and a transfer may always be short.
fn limited(len: usize) -> u32 {
    len.min(i32::MAX as usize) as u32
}

impl Core {
    pub(crate) fn new(runtime: &Rc<runtime::Core>) -> Self {
        Self { runtime: runtime.clone(), helpers: runtime.new_helpers(|| {}) }
    }

    /// Runs `task` on this core. The server does not stop before it has ended. A panic ends only the task.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.runtime.spawn_contained(task);
    }

    /// Waits for that long.
    pub async fn sleep(&self, duration: Duration) {
        self.runtime.sleep(duration).await;
    }

    /// Runs `work`, which may block, on a helper thread. An instance has up to 24 of these at a time.
    /// Dropping the future while `work` runs blocks the core until it has ended.
    pub async fn offload<R: Send>(&self, work: impl FnOnce() -> R + Send + 'static) -> R {
        let outcome = self.runtime.offload_to(&self.helpers, Pace::Long, None, work).await;
        outcome.expect("a job without a deadline is not cancelled")
    }

    /// Appends what arrives on `socket` to `buffer`, within its spare capacity. No bytes mean the end of
    /// the stream, or that there is no such capacity.
    pub async fn receive(
        &self,
        socket: &Rc<impl AsFd + 'static>,
        mut buffer: BytesMut,
    ) -> (io::Result<usize>, BytesMut) {
        let spare = buffer.spare_capacity_mut();
        let entry =
            opcode::Recv::new(fd_of(socket), spare.as_mut_ptr().cast(), limited(spare.len()));
        // SAFETY: the pair keeps the socket open, and the buffer's memory is on the heap.
        let operation =
            unsafe { self.runtime.start_owned(entry.build(), (socket.clone(), buffer)) };
        let (outcome, (_, mut buffer)) = operation.await;
        // SAFETY: the kernel has filled that much of the spare capacity.
        unsafe { buffer.set_len(buffer.len() + outcome.as_ref().unwrap_or(&0)) };
        (outcome, buffer)
    }

    /// Sends `data`, or a first part of it, and returns how much.
    pub async fn send(&self, socket: &Rc<impl AsFd + 'static>, data: Bytes) -> io::Result<usize> {
        let entry = opcode::Send::new(fd_of(socket), data.as_ptr(), limited(data.len()));
        let entry = entry.flags(libc::MSG_NOSIGNAL).build();
        // SAFETY: the pair keeps the socket open, and the memory of a `Bytes` does not move with it.
        unsafe { self.runtime.start_owned(entry, (socket.clone(), data)) }.await.0
    }

    /// Reads from `file` into the start of `buffer`, and returns how much.
    pub async fn read_at(
        &self,
        file: &Rc<impl AsFd + 'static>,
        offset: u64,
        buffer: ReadBuffer,
    ) -> (io::Result<usize>, ReadBuffer) {
        // SAFETY: the share keeps the file open.
        unsafe { self.read_raw((fd_of(file), file.clone()), offset, buffer) }.await
    }

    /// # Safety
    ///
    /// `fd` must stay open as long as `keeper` exists, or else until the future is ready.
    pub(crate) async unsafe fn read_raw(
        &self,
        (fd, keeper): (Fd, impl Sized + 'static),
        offset: u64,
        mut buffer: ReadBuffer,
    ) -> (io::Result<usize>, ReadBuffer) {
        // To the ring, -1 means the descriptor's own position.
        let offset = offset.min(i64::MAX as u64);
        let entry =
            opcode::Read::new(fd, buffer.as_mut_ptr(), limited(buffer.len())).offset(offset);
        // SAFETY: the caller vouches for the descriptor, and the buffer's memory does not move with it.
        let operation = unsafe { self.runtime.start_owned(entry.build(), (keeper, buffer)) };
        let (outcome, (_, buffer)) = operation.await;
        (outcome, buffer)
    }

    /// Writes `data`, or a first part of it, to `file`, and returns how much.
    pub async fn write_at(
        &self,
        file: &Rc<impl AsFd + 'static>,
        offset: u64,
        data: Bytes,
    ) -> io::Result<usize> {
        let entry = opcode::Write::new(fd_of(file), data.as_ptr(), limited(data.len()));
        let entry = entry.offset(offset.min(i64::MAX as u64)).build();
        // SAFETY: the pair keeps the file open, and the memory of a `Bytes` does not move with it.
        unsafe { self.runtime.start_owned(entry, (file.clone(), data)) }.await.0
    }
}
