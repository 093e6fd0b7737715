//! The threads' side of a pool of helpers: the queue of jobs, and who is awake to take them.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, fence};
use std::thread::{self, JoinHandle};

use atomic_waker::AtomicWaker;
use crossbeam_queue::SegQueue;
use rustix::io::Errno;
use rustix::thread::{CpuSet, futex, sched_setaffinity};

use super::Pace;

const MAX_THREADS: usize = 32;
/// A helper that has had no job for this long ends.
const IDLE_TIME: futex::Timespec = futex::Timespec { tv_sec: 30, tv_nsec: 0 };

pub(super) struct Job {
    /// Lent by the task that waits for `done`.
    body: *mut (dyn FnMut() + Send),
    pub pace: Pace,
    /// By a helper, to run it, or by its task, to cancel it.
    claimed: AtomicBool,
    /// It waits for its turn outside the queue. Only the core looks at this.
    pub is_held: AtomicBool,
    done: AtomicBool,
    pub waker: AtomicWaker,
}

// SAFETY: the body is `Send`, and only the one helper that claims the job calls it.
unsafe impl Send for Job {}
// SAFETY: as above; the other fields are `Sync`.
unsafe impl Sync for Job {}

impl Job {
    /// # Safety
    ///
    /// `body` must stay valid, and untouched, until the job is done or the caller has claimed it.
    pub unsafe fn new(body: *mut (dyn FnMut() + Send), pace: Pace) -> Arc<Self> {
        let (claimed, is_held, done, waker) = Default::default();
        Arc::new(Self { body, pace, claimed, is_held, done, waker })
    }

    /// True for one caller only.
    pub fn claim(&self) -> bool {
        !self.claimed.swap(true, AcqRel)
    }

    pub fn is_claimed(&self) -> bool {
        self.claimed.load(Acquire)
    }

    pub fn is_done(&self) -> bool {
        self.done.load(Acquire)
    }
}

pub(super) struct Threads {
    pub queue: SegQueue<Arc<Job>>,
    /// Jobs taken so far.
    pub taken: AtomicUsize,
    /// Helpers that are awake and in no long job: they will look at the queue soon.
    attentive: AtomicUsize,
    /// The futex that idle helpers sleep on.
    calls: AtomicU32,
    closed: AtomicBool,
    count: AtomicUsize,
    handles: SegQueue<JoinHandle<()>>,
    cpus: CpuSet,
    /// Undoes what jobs of [`Pace::InRun`] have left on a thread.
    end_run: fn(),
}

impl Threads {
    pub fn new(cpus: CpuSet, end_run: fn()) -> Arc<Self> {
        let (queue, taken, attentive, calls, closed, count, handles) = Default::default();
        Arc::new(Self { queue, taken, attentive, calls, closed, count, handles, cpus, end_run })
    }

    /// Makes sure that somebody will look at the queue, if it has jobs.
    pub fn attend(self: &Arc<Self>) {
        // Orders a push, or a fall of `attentive`, before the check of the other.
        fence(SeqCst);
        if !self.queue.is_empty() && self.attentive.load(SeqCst) == 0 {
            self.wake_one();
        }
    }

    /// False if all that there may be are at work.
    pub fn wake_one(self: &Arc<Self>) -> bool {
        self.calls.fetch_add(1, SeqCst);
        if futex::wake(&self.calls, futex::Flags::PRIVATE, 1) != Ok(0) {
            return true;
        }
        let one_more = |count| (count < MAX_THREADS).then_some(count + 1);
        if self.count.fetch_update(SeqCst, SeqCst, one_more).is_err() {
            return false;
        }
        if let Some(oldest) = self.handles.pop().filter(|handle| !handle.is_finished()) {
            self.handles.push(oldest);
        }
        let threads = self.clone();
        match thread::Builder::new().name("nfs-helper".into()).spawn(move || threads.work()) {
            Ok(handle) => self.handles.push(handle),
            // The stall check tries again.
            Err(_) => drop(self.count.fetch_sub(1, SeqCst)),
        }
        true
    }

    fn work(self: Arc<Self>) {
        // Failing that, it stays on the processor of its core.
        let _ = sched_setaffinity(None, &self.cpus);
        loop {
            self.attentive.fetch_add(1, SeqCst);
            while let Some(job) = self.queue.pop() {
                if job.claim() {
                    self.run(&job);
                }
            }
            let calls = self.calls.load(SeqCst);
            self.attentive.fetch_sub(1, SeqCst);
            fence(SeqCst);
            // An early return from the wait only means one more look at the queue.
            let wait = || futex::wait(&self.calls, futex::Flags::PRIVATE, calls, Some(&IDLE_TIME));
            if self.closed.load(SeqCst) || (self.queue.is_empty() && wait() == Err(Errno::TIMEDOUT))
            {
                self.count.fetch_sub(1, SeqCst);
                return;
            }
        }
    }

    fn run(self: &Arc<Self>, job: &Job) {
        self.taken.fetch_add(1, Relaxed);
        // This comes first, since a new thread inherits the credentials of the one that starts it.
        if job.pace != Pace::InRun {
            (self.end_run)();
        }
        if job.pace == Pace::Long {
            self.attentive.fetch_sub(1, SeqCst);
            self.attend();
        }
        // SAFETY: this thread has claimed the job, so the body stays valid until `done` is set.
        unsafe { (*job.body)() };
        if job.pace == Pace::Long {
            self.attentive.fetch_add(1, SeqCst);
        }
        job.done.store(true, Release);
        job.waker.wake();
    }

    /// Returns once all have ended. No job may be unfinished.
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
        self.calls.fetch_add(1, SeqCst);
        let _ = futex::wake(&self.calls, futex::Flags::PRIVATE, i32::MAX as u32);
        while let Some(handle) = self.handles.pop() {
            // Jobs catch their own panics.
            let _ = handle.join();
        }
    }
}
