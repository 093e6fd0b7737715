//! A core's helper threads, for calls that may wait.
//!
//! Waking a thread costs more than a cached write. So one helper works through all the brief jobs
//! of a turn, and another is woken only when it starts a long job, or stalls in a brief one. The
//! queue holds one job a task at most, and the core takes no lock to fill it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, fence};
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use atomic_waker::AtomicWaker;
use crossbeam_queue::SegQueue;
use rustix::thread::{CpuSet, futex, sched_setaffinity};

use super::Core;

const MAX_THREADS: usize = 32;
/// Fewer than the threads, so that a slow disk leaves some for brief jobs.
const MAX_LONG_JOBS: usize = 24;
/// How long queued jobs may see no progress before one more helper is woken.
const STALL: Duration = Duration::from_millis(1);

/// How long a job is expected to take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Microseconds, as a rule.
    Brief,
    /// As long as a disk takes.
    Long,
}

struct Job {
    /// Lent by the task that waits for `done`.
    body: *mut (dyn FnMut() + Send),
    pace: Pace,
    done: AtomicBool,
    waker: AtomicWaker,
}

// SAFETY: the body is `Send`, and only the one helper that pops the job calls it.
unsafe impl Send for Job {}
// SAFETY: as above; the other fields are `Sync`.
unsafe impl Sync for Job {}

#[derive(Default)]
struct Shared {
    queue: SegQueue<Arc<Job>>,
    /// Jobs taken so far.
    taken: AtomicUsize,
    /// Helpers that are awake and in no long job: they will look at the queue soon.
    attentive: AtomicUsize,
    /// The futex that idle helpers sleep on.
    calls: AtomicU32,
    closed: AtomicBool,
    threads: AtomicUsize,
    handles: SegQueue<JoinHandle<()>>,
    cpus: CpuSet,
}

impl Shared {
    /// Makes sure that somebody will look at the queue, if it has jobs.
    fn attend(self: &Arc<Self>) {
        // Orders a push, or a fall of `attentive`, before the check of the other.
        fence(SeqCst);
        if !self.queue.is_empty() && self.attentive.load(SeqCst) == 0 {
            self.wake_one();
        }
    }

    fn wake_one(self: &Arc<Self>) {
        self.calls.fetch_add(1, SeqCst);
        if futex::wake(&self.calls, futex::Flags::PRIVATE, 1) != Ok(0) {
            return;
        }
        if self.threads.fetch_update(SeqCst, SeqCst, |n| (n < MAX_THREADS).then_some(n + 1)).is_ok()
        {
            let shared = self.clone();
            match thread::Builder::new().name("nfs-helper".into()).spawn(move || shared.work()) {
                Ok(handle) => self.handles.push(handle),
                // The stall check tries again.
                Err(_) => drop(self.threads.fetch_sub(1, SeqCst)),
            }
        }
    }

    fn work(self: Arc<Self>) {
        // Failing that, it stays on the processor of its core.
        let _ = sched_setaffinity(None, &self.cpus);
        loop {
            self.attentive.fetch_add(1, SeqCst);
            while let Some(job) = self.queue.pop() {
                self.run(&job);
            }
            let calls = self.calls.load(SeqCst);
            self.attentive.fetch_sub(1, SeqCst);
            fence(SeqCst);
            if self.closed.load(SeqCst) {
                return;
            }
            if self.queue.is_empty() {
                // An early return only means one more look at the queue.
                let _ = futex::wait(&self.calls, futex::Flags::PRIVATE, calls, None);
            }
        }
    }

    fn run(self: &Arc<Self>, job: &Job) {
        self.taken.fetch_add(1, Relaxed);
        if job.pace == Pace::Long {
            self.attentive.fetch_sub(1, SeqCst);
            self.attend();
        }
        // SAFETY: by the lending rule the body stays valid, and untouched, until `done` is set.
        unsafe { (*job.body)() };
        if job.pace == Pace::Long {
            self.attentive.fetch_add(1, SeqCst);
        }
        job.done.store(true, Release);
        job.waker.wake();
    }
}

pub(super) struct Helpers {
    shared: Arc<Shared>,
    unfinished: Cell<usize>,
    /// The long jobs that are unfinished, and those of them that are not queued yet.
    long_jobs: Cell<usize>,
    held: RefCell<VecDeque<Arc<Job>>>,
    /// Whether jobs were queued since the last dispatch.
    fresh: Cell<bool>,
    /// While jobs are queued: `taken`, and when it was first seen at that value.
    progress: Cell<Option<(usize, Instant)>>,
}

impl Helpers {
    pub fn new(cpus: &[usize]) -> Self {
        let mut shared = Shared::default();
        cpus.iter().for_each(|&cpu| shared.cpus.set(cpu));
        Self {
            shared: Arc::new(shared),
            unfinished: Cell::new(0),
            long_jobs: Cell::new(0),
            held: RefCell::default(),
            fresh: Cell::new(false),
            progress: Cell::new(None),
        }
    }

    pub fn are_idle(&self) -> bool {
        self.unfinished.get() == 0
    }

    fn add(&self, job: Arc<Job>) {
        self.unfinished.update(|count| count + 1);
        self.long_jobs.update(|count| count + usize::from(job.pace == Pace::Long));
        if job.pace == Pace::Long && self.long_jobs.get() > MAX_LONG_JOBS {
            return self.held.borrow_mut().push_back(job);
        }
        self.queue(job);
    }

    fn queue(&self, job: Arc<Job>) {
        self.fresh.set(true);
        self.shared.queue.push(job);
    }

    fn queue_next_held(&self) {
        if let Some(job) = self.held.borrow_mut().pop_front() {
            self.queue(job);
        }
    }

    /// Gets this turn's jobs started. Returns when it wants to be called again.
    pub fn dispatch(&self, now: Instant) -> Option<Instant> {
        if self.are_idle() || self.shared.queue.is_empty() {
            self.progress.set(None);
            return None;
        }
        let taken = self.shared.taken.load(Relaxed);
        let mut since =
            self.progress.get().filter(|seen| seen.0 == taken).map_or(now, |seen| seen.1);
        if now >= since + STALL {
            self.shared.wake_one();
            since = now;
        } else if self.fresh.take() {
            self.shared.attend();
        }
        self.progress.set(Some((taken, since)));
        Some(since + STALL)
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        self.shared.closed.store(true, SeqCst);
        self.shared.calls.fetch_add(1, SeqCst);
        let _ = futex::wake(&self.shared.calls, futex::Flags::PRIVATE, i32::MAX as u32);
        while let Some(handle) = self.shared.handles.pop() {
            // Jobs catch their own panics.
            let _ = handle.join();
        }
    }
}

/// Keeps the task's frame in place while a helper uses it.
struct Loan<'h> {
    helpers: &'h Helpers,
    job: Arc<Job>,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        while !self.job.done.load(Acquire) {
            self.helpers.queue_next_held();
            self.helpers.shared.attend();
            thread::sleep(STALL);
        }
        self.helpers.unfinished.update(|count| count - 1);
        if self.job.pace == Pace::Long {
            self.helpers.long_jobs.update(|count| count - 1);
            self.helpers.queue_next_held();
        }
    }
}

impl Core {
    /// Runs `call` on a helper thread while the core goes on with other tasks.
    pub async fn offload<R: Send>(&self, pace: Pace, call: impl FnOnce() -> R + Send) -> R {
        let (mut call, mut outcome) = (Some(call), None);
        let mut body = || outcome = call.take().map(|call| catch_unwind(AssertUnwindSafe(call)));
        let body: &mut (dyn FnMut() + Send) = &mut body;
        // SAFETY: this only erases the lifetime. `Loan` outlasts the helper's use of the body.
        let body = unsafe {
            std::mem::transmute::<&mut (dyn FnMut() + Send), *mut (dyn FnMut() + Send)>(body)
        };
        let job = Arc::new(Job { body, pace, done: false.into(), waker: AtomicWaker::new() });
        let loan = Loan { helpers: &self.helpers, job: job.clone() };
        self.helpers.add(job);
        poll_fn(|cx| {
            loan.job.waker.register(cx.waker());
            if loan.job.done.load(Acquire) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        drop(loan);
        outcome.expect("the helper ran the job").unwrap_or_else(|panic| resume_unwind(panic))
    }
}
