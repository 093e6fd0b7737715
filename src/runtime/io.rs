//! Socket operations on the ring.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Instant;

use io_uring::{cqueue, opcode, squeue, types::Fd};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};

use super::executor::SPIN;
use super::provided::{Filled, GROUP};
use super::{Buffer, Core};

/// The kernel's `UIO_MAXIOV`.
const MAX_SEGMENTS: usize = 1024;

const OWN_BUFFER_BYTES: usize = 16 << 10;
const SMALL_BYTES: usize = 1 << 10;

/// Bytes from a socket.
pub(crate) enum Received<'c> {
    Shared(Filled<'c>),
    Own(Buffer),
}

impl std::ops::Deref for Received<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Shared(bytes) => bytes,
            Self::Own(bytes) => bytes,
        }
    }
}

/// Room for the segment list of [`Core::send`], kept between calls.
#[derive(Default)]
pub(crate) struct Gather(Vec<libc::iovec>);

impl Core {
    pub async fn accept(&self, listener: BorrowedFd<'_>) -> io::Result<OwnedFd> {
        let none = std::ptr::null_mut();
        let entry = opcode::Accept::new(Fd(listener.as_raw_fd()), none, none.cast())
            .flags(libc::SOCK_CLOEXEC);
        // SAFETY: the entry points to no memory.
        let fd = unsafe { self.ring.start(entry.build()) }.await.result()?;
        // SAFETY: accept made this descriptor, and nothing else knows it.
        Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
    }

    /// Receives into one of the core's shared buffers; no bytes mean the end of the stream. Drop
    /// the result before the next await.
    pub async fn receive(&self, socket: BorrowedFd<'_>) -> io::Result<Received<'_>> {
        if self.lone_talker.get() == (socket.as_raw_fd(), true)
            && let Some(bytes) = self.receive_soon(socket).await
        {
            return Ok(Received::Own(bytes));
        }
        let asked = Instant::now();
        let entry = opcode::Recv::new(Fd(socket.as_raw_fd()), std::ptr::null_mut(), 0)
            .buf_group(GROUP)
            .build()
            .flags(squeue::Flags::BUFFER_SELECT);
        // SAFETY: the kernel writes only to a provided buffer, which the core keeps mapped.
        let completion = unsafe { self.ring.start(entry) }.await;
        let result = completion.result();
        let len = *result.as_ref().unwrap_or(&0);
        let is_brisk = self.lone_talker.get().0 == socket.as_raw_fd() && asked.elapsed() < SPIN;
        self.lone_talker.set((socket.as_raw_fd(), is_brisk && len < SMALL_BYTES));
        let shared = cqueue::buffer_select(completion.flags)
            // SAFETY: this completion hands the buffer over, and is seen only here.
            .map(|id| Received::Shared(unsafe { self.provided.take(id, len) }));
        match result {
            // Others took all the buffers in this turn, and would be first again in the next.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                let mut own = self.buffers.take(OWN_BUFFER_BYTES);
                let len = self.receive_into(socket, &mut own).await?;
                own.resize(len);
                Ok(Received::Own(own))
            }
            result => result.map(|_| shared.unwrap_or_else(|| Received::Own(self.buffers.take(0)))),
        }
    }

    /// For the only peer that talks, and does so in quick small turns: looks at its socket for as long as
    /// the core would spin anyway, which spares both sides the wake-up through the ring.
    async fn receive_soon(&self, socket: BorrowedFd<'_>) -> Option<Buffer> {
        // The reply goes out first.
        self.pass_turn().await;
        let (mut bytes, until) = (self.buffers.take(SMALL_BYTES), Instant::now() + SPIN);
        while self.has_nothing_to_do() && Instant::now() < until {
            match recv(socket, &mut *bytes, RecvFlags::DONTWAIT) {
                Err(Errno::AGAIN) => {}
                // After an error, the stream has ended.
                outcome => {
                    self.end_batch();
                    bytes.resize(outcome.map_or(0, |(len, _)| len));
                    self.lone_talker.set((socket.as_raw_fd(), bytes.len() < SMALL_BYTES));
                    return Some(bytes);
                }
            }
        }
        None
    }

    /// Receives straight into `buffer`; 0 at the end of the stream. It does not ask for all of
    /// it: with `MSG_WAITALL`, the kernel gives each slow sender a thread.
    pub async fn receive_into(
        &self,
        socket: BorrowedFd<'_>,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        let entry =
            opcode::Recv::new(Fd(socket.as_raw_fd()), buffer.as_mut_ptr(), buffer.len() as u32);
        // SAFETY: `buffer` stays borrowed until the completion, by the lending rule.
        unsafe { self.ring.start(entry.build()) }.await.result()
    }

    /// Sends that `part` of `segments`, as far as one system call gets. If `more` follows at once, the
    /// last packet waits for it.
    pub async fn send(
        &self,
        socket: BorrowedFd<'_>,
        Gather(list): &mut Gather,
        segments: impl Iterator<Item = &[u8]>,
        (part, more): (Range<usize>, bool),
    ) -> io::Result<usize> {
        let (mut skip, mut left) = (part.start, part.len());
        let unsent = segments.filter_map(|segment| {
            let skipped = skip.min(segment.len());
            skip -= skipped;
            let rest = &segment[skipped..segment.len().min(skipped + left)];
            left -= rest.len();
            let iovec =
                libc::iovec { iov_base: rest.as_ptr().cast_mut().cast(), iov_len: rest.len() };
            (!rest.is_empty()).then_some(iovec)
        });
        list.clear();
        list.extend(unsent.take(MAX_SEGMENTS));
        // SAFETY: all zeros is a valid msghdr: no address, no segments, no control data.
        let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
        header.msg_iov = list.as_mut_ptr();
        header.msg_iovlen = list.len() as _;
        let (fd, flags) =
            (socket.as_raw_fd(), libc::MSG_NOSIGNAL | if more { libc::MSG_MORE } else { 0 });
        // With nothing to batch it with, the ring would only add to the latency.
        if self.lone_talker.get() == (fd, true) {
            let flags = flags | libc::MSG_DONTWAIT;
            // SAFETY: the calls only read the header, the list and the segments, which outlive them.
            let sent = unsafe {
                match list[..] {
                    [only] => libc::send(fd, only.iov_base, only.iov_len, flags),
                    _ => libc::sendmsg(fd, &raw const header, flags),
                }
            };
            match usize::try_from(sent).map_err(|_| io::Error::last_os_error()) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
        }
        let entry = match list[..] {
            [only] => {
                let (start, len) = (only.iov_base.cast(), only.iov_len as u32);
                opcode::Send::new(Fd(fd), start, len).flags(flags).build()
            }
            _ => opcode::SendMsg::new(Fd(fd), &raw const header).flags(flags as u32).build(),
        };
        // SAFETY: the header is in this pinned frame, and the list and the segments stay borrowed
        // until the completion, by the lending rule.
        unsafe { self.ring.start(entry) }.await.result()
    }
}
