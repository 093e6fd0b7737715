//! Pools of helper threads, for calls that may wait. A core has one for itself and one for each
//! export, so that storage that hangs takes no thread from another.
//!
//! Waking a thread costs more than a cached write. So one helper works through all the brief jobs
//! of a turn, and another is woken only when it starts a long job, or stalls in a brief one. The
//! queue holds one job a task at most, and the core takes no lock to fill it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::thread;
use std::time::{Duration, Instant};

use rustix::thread::CpuSet;

use super::Core;
use super::helper_threads::{Job, Threads};

/// Fewer than the threads, so that a slow disk leaves some for brief jobs.
const MAX_LONG_JOBS: usize = 24;
/// How long queued jobs may see no progress before one more helper is woken.
const STALL: Duration = Duration::from_millis(1);
/// A pool in which no job has started or ended for this long needs no processor.
const STANDSTILL: Duration = Duration::from_millis(50);

/// How long a job is expected to take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Microseconds, as a rule.
    Brief,
    /// The same. It may also leave its thread changed for the next job of this pace.
    InRun,
    /// As long as a disk takes.
    Long,
}

pub(crate) struct Helpers {
    threads: Arc<Threads>,
    unfinished: Cell<usize>,
    /// The long jobs that are queued or running, and those that wait for their turn.
    long_jobs: Cell<usize>,
    held: RefCell<VecDeque<Arc<Job>>>,
    /// Whether jobs were queued since the last dispatch.
    fresh: Cell<bool>,
    /// While jobs are queued: `taken`, and when it was first seen at that value.
    progress: Cell<Option<(usize, Instant)>>,
    /// The first dispatch after a job last started or ended. `None` if that is still to come.
    active_at: Cell<Option<Instant>>,
    is_listed: Cell<bool>,
}

/// A core's pools that have unfinished jobs.
#[derive(Default)]
pub(super) struct BusyPools {
    pools: RefCell<Vec<Rc<Helpers>>>,
    need_processor: Cell<bool>,
}

impl BusyPools {
    pub fn are_idle(&self) -> bool {
        !self.need_processor.get()
    }

    fn add(&self, helpers: &Rc<Helpers>) {
        self.need_processor.set(true);
        if !helpers.is_listed.replace(true) {
            self.pools.borrow_mut().push(helpers.clone());
        }
    }

    /// Gets this turn's jobs started. Returns when it wants to be called again.
    pub fn dispatch(&self, now: Instant) -> Option<Instant> {
        let mut pools = self.pools.borrow_mut();
        let again = pools.iter().filter_map(|helpers| helpers.dispatch(now)).min();
        pools.retain(|helpers| {
            helpers.is_listed.set(helpers.unfinished.get() > 0);
            helpers.is_listed.get()
        });
        let is_active =
            |it: &Rc<Helpers>| it.active_at.get().is_none_or(|at| now < at + STANDSTILL);
        self.need_processor.set(pools.iter().any(is_active));
        again
    }
}

impl Helpers {
    /// It has no thread before its first job. A thread calls `end_run` ahead of each job that is not
    /// of [`Pace::InRun`].
    pub(super) fn new(cpus: CpuSet, end_run: fn()) -> Rc<Self> {
        Rc::new(Self {
            threads: Threads::new(cpus, end_run),
            unfinished: Cell::new(0),
            long_jobs: Cell::new(0),
            held: RefCell::default(),
            fresh: Cell::new(false),
            progress: Cell::new(None),
            active_at: Cell::new(None),
            is_listed: Cell::new(false),
        })
    }

    fn add(&self, job: Arc<Job>) {
        self.unfinished.update(|count| count + 1);
        self.active_at.set(None);
        if job.pace == Pace::Long && self.long_jobs.get() == MAX_LONG_JOBS {
            job.is_held.store(true, Relaxed);
            return self.held.borrow_mut().push_back(job);
        }
        self.queue(job);
    }

    fn queue(&self, job: Arc<Job>) {
        self.long_jobs.update(|count| count + usize::from(job.pace == Pace::Long));
        self.fresh.set(true);
        self.threads.queue.push(job);
    }

    /// For a job that is done or cancelled.
    fn remove(&self, job: &Job) {
        self.unfinished.update(|count| count - 1);
        if job.is_done() {
            self.active_at.set(None);
        } else if !job.is_held.load(Relaxed) {
            // No helper may come to clear the queue, and jobs are cancelled roughly in its order.
            for _ in 0..2 {
                if let Some(other) = self.threads.queue.pop().filter(|it| !it.is_claimed()) {
                    self.threads.queue.push(other);
                    self.fresh.set(true);
                }
            }
        }
        if job.pace == Pace::Long && !job.is_held.load(Relaxed) {
            self.long_jobs.update(|count| count - 1);
        }
        let mut held = self.held.borrow_mut();
        while held.front().is_some_and(|it| it.is_claimed() || self.long_jobs.get() < MAX_LONG_JOBS)
        {
            if let Some(next) = held.pop_front().filter(|it| !it.is_claimed()) {
                next.is_held.store(false, Relaxed);
                self.queue(next);
            }
        }
    }

    fn dispatch(&self, now: Instant) -> Option<Instant> {
        self.active_at.update(|at| at.or(Some(now)));
        if self.unfinished.get() == 0 || self.threads.queue.is_empty() {
            self.progress.set(None);
            return None;
        }
        let taken = self.threads.taken.load(Relaxed);
        let mut since =
            self.progress.get().filter(|seen| seen.0 == taken).map_or(now, |seen| seen.1);
        if now >= since + STALL {
            since = if self.threads.wake_one() { now } else { now + STANDSTILL };
        } else if self.fresh.take() {
            self.threads.attend();
        }
        self.progress.set(Some((taken, since)));
        Some(since + STALL)
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        self.threads.close();
    }
}

/// Keeps the task's frame in place while a helper uses it.
struct Loan<'h> {
    helpers: &'h Helpers,
    job: Arc<Job>,
    is_cancelled: bool,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        if !self.is_cancelled && !self.job.claim() {
            while !self.job.is_done() {
                thread::sleep(STALL);
            }
        }
        self.helpers.remove(&self.job);
    }
}

impl Core {
    /// A pool of helpers of its own. See [`Pace::InRun`] for `end_run`, which undoes what such jobs
    /// have left on a thread.
    pub fn new_helpers(&self, end_run: fn()) -> Rc<Helpers> {
        Helpers::new(self.helper_cpus, end_run)
    }

    /// Runs `call` on one of the core's own helpers while the core goes on with other tasks.
    pub async fn offload<R: Send>(&self, pace: Pace, call: impl FnOnce() -> R + Send) -> R {
        let outcome = self.offload_to(&self.own_helpers, pace, None, call).await;
        outcome.expect("a job without a deadline is not cancelled")
    }

    /// The same on one of `helpers`. `None` if the future is polled after `deadline`, and no helper
    /// has started the call by then. It sets no timer for that.
    pub async fn offload_to<R: Send>(
        &self,
        helpers: &Rc<Helpers>,
        pace: Pace,
        deadline: Option<Instant>,
        call: impl FnOnce() -> R + Send,
    ) -> Option<R> {
        let (mut call, mut outcome) = (Some(call), None);
        let mut body = || outcome = call.take().map(|call| catch_unwind(AssertUnwindSafe(call)));
        let body: &mut (dyn FnMut() + Send) = &mut body;
        // SAFETY: the cast only erases the lifetime. By the lending rule `Loan` is dropped before the
        // body, and it claims the job or waits until it is done.
        let job = unsafe {
            let body =
                std::mem::transmute::<&mut (dyn FnMut() + Send), *mut (dyn FnMut() + Send)>(body);
            Job::new(body, pace)
        };
        let mut loan = Loan { helpers, job: job.clone(), is_cancelled: false };
        helpers.add(job);
        self.helpers.add(helpers);
        poll_fn(|cx| {
            loan.job.waker.register(cx.waker());
            if loan.job.is_done() {
                return Poll::Ready(());
            }
            loan.is_cancelled = deadline.is_some_and(|at| Instant::now() >= at) && loan.job.claim();
            if loan.is_cancelled { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        drop(loan);
        // A helper that was quick has ended no step.
        self.end_batch();
        Some(outcome?.unwrap_or_else(|panic| resume_unwind(panic)))
    }
}
