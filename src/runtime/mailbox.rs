//! How a task is woken, from its own core or from any other thread.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::task::Wake;

use crossbeam_queue::SegQueue;
use rustix::event::{EventfdFlags, eventfd};

thread_local! {
    /// The mailbox of the core that runs on this thread. Only ever compared.
    static HOME: Cell<*const Mailbox> = const { Cell::new(std::ptr::null()) };
    /// That core's runnable tasks.
    static READY: RefCell<VecDeque<usize>> = const { RefCell::new(VecDeque::new()) };
}

/// The tasks of one core that other threads have woken. Each is in it once at most.
pub(super) struct Mailbox {
    woken: SegQueue<usize>,
    asleep: AtomicBool,
    doorbell: OwnedFd,
}

impl Mailbox {
    /// The mailbox of a core on the calling thread.
    pub fn new() -> io::Result<Arc<Self>> {
        let doorbell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let mailbox = Arc::new(Self { woken: SegQueue::new(), asleep: false.into(), doorbell });
        HOME.set(Arc::as_ptr(&mailbox));
        Ok(mailbox)
    }

    pub fn doorbell(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }

    pub fn next_ready(&self) -> Option<usize> {
        self.woken.pop().or_else(|| READY.with_borrow_mut(VecDeque::pop_front))
    }

    pub fn has_ready(&self) -> bool {
        !(self.woken.is_empty() && READY.with_borrow(VecDeque::is_empty))
    }

    /// Runs `wait` unless a task is ready. A wake that comes later rings the doorbell.
    pub fn sleep(&self, wait: impl FnOnce()) {
        self.asleep.store(true, Ordering::Relaxed);
        // Pairs with the fence in `post`: either it sees `asleep`, or this sees its task.
        fence(Ordering::SeqCst);
        if !self.has_ready() {
            wait();
        }
        self.asleep.store(false, Ordering::Relaxed);
    }

    fn post(&self, task: usize) {
        if std::ptr::eq(HOME.get(), self) {
            return READY.with_borrow_mut(|ready| ready.push_back(task));
        }
        self.woken.push(task);
        fence(Ordering::SeqCst);
        if self.asleep.swap(false, Ordering::Relaxed) {
            // It fails only after 2^64 rings.
            let _ = rustix::io::write(&self.doorbell, &1u64.to_ne_bytes());
        }
    }
}

/// A task's waker. One that outlives its task causes a spare poll of another, no more.
pub(super) struct TaskWaker {
    task: usize,
    queued: AtomicBool,
    mailbox: Arc<Mailbox>,
}

impl TaskWaker {
    pub fn new(task: usize, mailbox: Arc<Mailbox>) -> Arc<Self> {
        Arc::new(Self { task, queued: false.into(), mailbox })
    }

    /// Called before the task is polled, so that a wake during the poll counts.
    pub fn rearm(&self) {
        self.queued.swap(false, Ordering::AcqRel);
    }
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.queued.swap(true, Ordering::AcqRel) {
            self.mailbox.post(self.task);
        }
    }
}
