//! The io_uring instance, and the operations that are in flight on it.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use io_uring::{EnterFlags, IoUring, Probe, cqueue, opcode, squeue, types};
use slab::Slab;

use super::ring_size::RingSize;

/// The user data of the doorbell's poll, and of cancellations. All other values are slab keys.
const DOORBELL: u64 = u64::MAX;
const IGNORED: u64 = u64::MAX - 1;

/// What the kernel said of an operation.
#[derive(Clone, Copy)]
pub(super) struct Completion {
    result: i32,
    pub flags: u32,
}

impl Completion {
    pub fn result(self) -> io::Result<usize> {
        usize::try_from(self.result).map_err(|_| io::Error::from_raw_os_error(-self.result))
    }
}

enum Progress {
    Waiting(Option<Waker>),
    Done(Completion),
    /// Nobody wants the completion, but the key and the owner of its memory stay until it comes.
    Abandoned(Box<dyn Any>),
}

pub(super) struct Ring {
    uring: RefCell<IoUring>,
    operations: RefCell<Slab<Progress>>,
    doorbell: RawFd,
    reaps: Cell<u64>,
}

impl Ring {
    /// Only the calling thread may use the ring. A write to the eventfd `doorbell`, which must
    /// stay open as long as the ring, ends a [`Self::wait`].
    pub fn new(doorbell: BorrowedFd<'_>, size: RingSize) -> io::Result<Self> {
        // Deferred task work, the newest of these, came with Linux 6.1.
        let uring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(size.completions)
            .build(size.submissions)?;
        let mut probe = Probe::new();
        uring.submitter().register_probe(&mut probe)?;
        let needed = [
            opcode::Accept::CODE,
            opcode::Recv::CODE,
            opcode::Send::CODE,
            opcode::SendMsg::CODE,
            opcode::PollAdd::CODE,
        ];
        let params = uring.params();
        if !(needed.into_iter().all(|code| probe.is_supported(code))
            && params.is_feature_ext_arg()
            && params.is_feature_nodrop())
        {
            return Err(io::Error::from_raw_os_error(libc::ENOSYS));
        }
        let ring = Self {
            uring: RefCell::new(uring),
            operations: RefCell::default(),
            doorbell: doorbell.as_raw_fd(),
            reaps: Cell::new(0),
        };
        ring.watch_doorbell();
        Ok(ring)
    }

    /// # Safety
    ///
    /// `address` must be a ring of `entries` buffer entries that outlives this ring.
    pub unsafe fn register_buffers(
        &self,
        address: u64,
        entries: u16,
        group: u16,
    ) -> io::Result<()> {
        let uring = self.uring.borrow();
        // SAFETY: the caller keeps the buffer ring mapped for as long as the kernel may read it.
        unsafe { uring.submitter().register_buf_ring_with_flags(address, entries, group, 0) }
    }

    /// Queues an operation for the next [`Self::poll`] or [`Self::wait`].
    ///
    /// # Safety
    ///
    /// All that `entry` points to must stay valid until the returned future is ready.
    pub unsafe fn start(&self, entry: squeue::Entry) -> Operation<'_> {
        let key = self.operations.borrow_mut().insert(Progress::Waiting(None));
        // SAFETY: the caller keeps the entry's memory valid until its completion is reaped.
        unsafe { self.push(&entry.user_data(key as u64)) };
        Operation { ring: self, key: Some(key) }
    }

    /// # Safety
    ///
    /// All that `entry` points to must stay valid until it completes.
    unsafe fn push(&self, entry: &squeue::Entry) {
        // SAFETY: the caller keeps the entry's memory valid.
        while unsafe { self.uring.borrow_mut().submission().push(entry) }.is_err() {
            self.poll();
        }
    }

    fn watch_doorbell(&self) {
        // A multishot poll fires on every write to an eventfd, so the count is never read.
        let entry = opcode::PollAdd::new(types::Fd(self.doorbell), libc::POLLIN as u32).multi(true);
        // SAFETY: a poll points to no memory.
        unsafe { self.push(&entry.build().user_data(DOORBELL)) };
    }

    /// Whether the kernel has completions to deliver. Makes no system call.
    pub fn has_news(&self) -> bool {
        let mut uring = self.uring.borrow_mut();
        let (_, submission, completion) = uring.split();
        submission.taskrun() || submission.cq_overflow() || !completion.is_empty()
    }

    /// Whether [`Self::poll`] has anything to do.
    pub fn has_work(&self) -> bool {
        self.has_news() || !self.uring.borrow_mut().submission().is_empty()
    }

    /// How often completions have been collected. No operation's result is known before that.
    pub fn reaps(&self) -> u64 {
        self.reaps.get()
    }

    /// Submits what is queued, and collects nothing. What fails stays queued for [`Self::poll`].
    pub fn submit(&self) {
        let queued = self.uring.borrow_mut().submission().len() as u32;
        // SAFETY: with no argument the call only reads the queue, which `push` keeps valid.
        let _ = unsafe { self.uring.borrow().submitter().enter::<()>(queued, 0, 0, None) };
    }

    /// Submits what is queued and wakes the tasks whose operations are done, without waiting.
    pub fn poll(&self) {
        let queued = self.uring.borrow_mut().submission().len() as u32;
        if queued > 0 || self.has_news() {
            let flags = EnterFlags::GETEVENTS.bits();
            // SAFETY: with no argument the call only reads the queues, which `push` keeps valid.
            let entered =
                unsafe { self.uring.borrow().submitter().enter::<()>(queued, 0, flags, None) };
            self.reap(entered);
        }
    }

    /// Like [`Self::poll`], but waits for one completion or for `timeout`.
    pub fn wait(&self, timeout: Option<Duration>) {
        let entered = match timeout.map(types::Timespec::from) {
            None => self.uring.borrow().submit_and_wait(1),
            Some(timeout) => {
                let args = types::SubmitArgs::new().timespec(&timeout);
                self.uring.borrow().submitter().submit_with_args(1, &args)
            }
        };
        self.reap(entered);
    }

    fn reap(&self, entered: io::Result<usize>) {
        if let Err(error) = entered {
            // What was not submitted stays queued for the next turn.
            let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN, libc::ENOMEM];
            let code = error.raw_os_error().unwrap_or_default();
            assert!(passing.contains(&code), "io_uring_enter: {error}");
        }
        self.reaps.update(|count| count + 1);
        // The owners are dropped after the loop, where they may use the ring.
        let (mut doorbell_ended, mut owners) = (false, Vec::new());
        for entry in self.uring.borrow_mut().completion() {
            if entry.user_data() == DOORBELL {
                doorbell_ended |= !cqueue::more(entry.flags());
                continue;
            }
            if entry.user_data() == IGNORED {
                continue;
            }
            let done = Progress::Done(Completion { result: entry.result(), flags: entry.flags() });
            let (mut operations, key) = (self.operations.borrow_mut(), entry.user_data() as usize);
            match std::mem::replace(&mut operations[key], done) {
                Progress::Waiting(Some(waker)) => waker.wake(),
                Progress::Abandoned(owner) => {
                    operations.remove(key);
                    owners.push(owner);
                }
                _ => {}
            }
        }
        if doorbell_ended {
            self.watch_doorbell();
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // The kernel ends a ring's operations only some time after it is closed.
        self.operations.get_mut().drain().for_each(std::mem::forget);
    }
}

/// An operation that the kernel has not finished, or whose completion has not been taken.
pub(super) struct Operation<'r> {
    ring: &'r Ring,
    key: Option<usize>,
}

impl Operation<'_> {
    /// Cancels it without waiting.
    ///
    /// # Safety
    ///
    /// It must point to no memory but what `owner` keeps valid.
    pub unsafe fn abandon(&mut self, owner: impl Any) {
        let Some(key) = self.key else { return };
        if let progress @ Progress::Waiting(_) = &mut self.ring.operations.borrow_mut()[key] {
            (*progress, self.key) = (Progress::Abandoned(Box::new(owner)), None);
        }
        if self.key.is_none() {
            let cancel = opcode::AsyncCancel::new(key as u64).build().user_data(IGNORED);
            // SAFETY: a cancellation points to no memory. It is submitted ahead of any operation
            // that could get the same key.
            unsafe { self.ring.push(&cancel) };
        }
    }
}

impl Future for Operation<'_> {
    type Output = Completion;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Completion> {
        let key = self.key.expect("polled after it was ready");
        let mut operations = self.ring.operations.borrow_mut();
        match &mut operations[key] {
            Progress::Waiting(waker) => {
                *waker = Some(cx.waker().clone());
                Poll::Pending
            }
            Progress::Abandoned(_) => unreachable!("an abandoned operation has no future"),
            &mut Progress::Done(completion) => {
                operations.remove(key);
                self.key = None;
                Poll::Ready(completion)
            }
        }
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        if matches!(self.ring.operations.borrow_mut().remove(key), Progress::Waiting(_)) {
            // The lending rule: the kernel still holds memory that is about to be freed.
            eprintln!("trunkline: a ring operation was dropped in flight");
            std::process::abort();
        }
    }
}
