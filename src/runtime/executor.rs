//! A core: its tasks, and the loop that runs them.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::os::fd::RawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use rustix::thread::CpuSet;
use slab::Slab;

use super::BufferPool;
use super::helpers::{BusyPools, Helpers};
use super::locked_memory::locked_memory_limit_bytes;
use super::mailbox::{Mailbox, TaskWaker};
use super::pipes::{PipePool, block_sigpipe};
use super::provided::ProvidedBuffers;
use super::ring::Ring;
use super::ring_size::RingSize;
use super::timers::Timers;

/// The most polls between two visits to the ring.
const POLLS_PER_TURN: usize = 512;
/// How long a busy core looks for more work before it sleeps.
pub(super) const SPIN: Duration = Duration::from_micros(50);

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    handle: TaskHandle,
}

/// A task's place among the core's tasks, and the waker for that place.
struct TaskHandle {
    key: usize,
    state: Arc<TaskWaker>,
    waker: Waker,
}

/// Fields drop in order: tasks before what they use, the ring before its buffers and doorbell.
pub(crate) struct Core {
    /// A task is `None` while it is being polled, and so is the place of `spare`.
    tasks: RefCell<Slab<Option<Task>>>,
    /// For the next future that starts in place and has to wait.
    spare: RefCell<Option<TaskHandle>>,
    next_turn: RefCell<Vec<Waker>>,
    pub(super) timers: Timers,
    pub(super) helpers: BusyPools,
    pub(super) own_helpers: Rc<Helpers>,
    pub(super) helper_cpus: CpuSet,
    pub(super) ring: Ring,
    pub(super) provided: ProvidedBuffers,
    mailbox: Arc<Mailbox>,
    pub buffers: BufferPool,
    pub pipes: PipePool,
    /// The socket that was last received from, and whether its peer is brisk and the only one.
    pub(super) lone_talker: Cell<(RawFd, bool)>,
    /// Counts up from 1, at least whenever another piece of work gets the core.
    step: Cell<u64>,
    /// The step at which the running batch began, if there is one.
    batch: Cell<Option<u64>>,
    /// That of the latest batch, with the ring's count of reaps at the time. It serves later batches
    /// too, as long as nothing has been received since.
    latest_batch: Cell<Option<(u64, u64)>>,
    /// Whether the running batch has queued a read that goes straight to a disk.
    has_direct_read: Cell<bool>,
}

impl Core {
    /// A core on the calling thread, which may have only one. `cpus` are those of all the server's
    /// cores: its helpers run on them, and as many rings share the limit on locked memory.
    pub fn new(cpus: &[usize]) -> io::Result<Rc<Self>> {
        let mut outcome = Err(io::ErrorKind::OutOfMemory.into());
        // The user's other programs may have taken more than was left to them.
        for &size in RingSize::candidates(cpus.len(), locked_memory_limit_bytes()) {
            outcome = Self::with_ring(size, cpus);
            if !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::OutOfMemory) {
                break;
            }
        }
        outcome
    }

    pub(super) fn with_ring(size: RingSize, cpus: &[usize]) -> io::Result<Rc<Self>> {
        block_sigpipe();
        let mut helper_cpus = CpuSet::new();
        cpus.iter().for_each(|&cpu| helper_cpus.set(cpu));
        let mailbox = Mailbox::new()?;
        let ring = Ring::new(mailbox.doorbell(), size)?;
        // SAFETY: each receive borrows the core, and the ring is dropped before the buffers.
        let provided = unsafe { ProvidedBuffers::register(&ring) }?;
        Ok(Rc::new(Self {
            tasks: RefCell::default(),
            spare: RefCell::default(),
            next_turn: RefCell::default(),
            timers: Timers::default(),
            helpers: BusyPools::default(),
            own_helpers: Helpers::new(helper_cpus, || {}),
            helper_cpus,
            ring,
            provided,
            mailbox,
            buffers: BufferPool::default(),
            pipes: PipePool::default(),
            lone_talker: Cell::new((-1, false)),
            step: Cell::new(1),
            batch: Cell::new(None),
            latest_batch: Cell::new(None),
            has_direct_read: Cell::new(false),
        }))
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) {
        let handle = self.reserve_task();
        handle.waker.wake_by_ref();
        self.put_task(Task { future: Box::pin(future), handle });
    }

    fn reserve_task(&self) -> TaskHandle {
        let key = self.tasks.borrow_mut().insert(None);
        let state = TaskWaker::new(key, self.mailbox.clone());
        TaskHandle { key, waker: Waker::from(state.clone()), state }
    }

    fn put_task(&self, task: Task) {
        let key = task.handle.key;
        self.tasks.borrow_mut()[key] = Some(task);
    }

    /// The same for an embedder's code, whose panic must not end the core.
    pub fn spawn_contained(&self, future: impl Future<Output = ()> + 'static) {
        self.spawn(async move {
            let mut future = pin!(future);
            let mut poll =
                |cx: &mut Context<'_>| catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(cx)));
            poll_fn(|cx| poll(cx).unwrap_or(Poll::Ready(()))).await;
        });
    }

    /// The step since which the running work has not waited, and one by which all of its batch had
    /// arrived.
    pub fn steps(&self) -> (u64, u64) {
        (self.step.get(), self.batch.get().unwrap_or(self.step.get()))
    }

    pub fn next_step(&self) {
        self.step.update(|step| step + 1);
    }

    /// What the core has seen so far is out of date, also for the rest of the batch.
    pub(super) fn end_batch(&self) {
        self.next_step();
        self.batch.set(None);
        self.latest_batch.set(None);
    }

    /// Has the ring submit its queue at the end of the running batch, and not only at the end of the
    /// turn. The disk then works while the core reads the requests of its other connections.
    pub fn note_direct_read(&self) {
        self.has_direct_read.set(self.batch.get().is_some());
    }

    /// For work that has all arrived already, through the ring or before an [`Self::end_batch`].
    pub fn as_batch<R>(&self, work: impl FnOnce() -> R) -> R {
        self.next_step();
        let reaps = self.ring.reaps();
        let latest = self.latest_batch.get().filter(|&(_, then)| then == reaps);
        let step = latest.map_or(self.step.get(), |(step, _)| step);
        self.batch.set(Some(step));
        self.latest_batch.set(Some((step, reaps)));
        let outcome = work();
        self.batch.set(None);
        if self.has_direct_read.take() {
            self.ring.submit();
        }
        outcome
    }

    /// Runs `future` at once in `slot`, which costs no allocation if it finishes without waiting.
    /// Otherwise it goes on as a task, and `slot` is replaced.
    pub fn run_or_spawn<F>(&self, slot: &mut Pin<Box<Option<F>>>, future: F)
    where
        F: Future<Output = ()> + 'static,
    {
        self.next_step();
        slot.set(Some(future));
        let future = slot.as_mut().as_pin_mut().expect("just set");
        let handle = self.spare.take().unwrap_or_else(|| self.reserve_task());
        // An earlier future may have been woken after it had finished.
        handle.state.rearm();
        if future.poll(&mut Context::from_waker(&handle.waker)).is_ready() {
            if let Some(other) = self.spare.replace(Some(handle)) {
                self.tasks.borrow_mut().remove(other.key);
            }
            return slot.set(None);
        }
        let mut started = std::mem::replace(slot, Box::pin(None));
        let rest = poll_fn(move |cx| started.as_mut().as_pin_mut().expect("still set").poll(cx));
        self.put_task(Task { future: Box::pin(rest), handle });
    }

    /// Runs until no task is left.
    pub fn run(&self) {
        let mut busy = false;
        loop {
            std::iter::from_fn(|| self.mailbox.next_ready())
                .take(POLLS_PER_TURN)
                .for_each(|key| self.poll_task(key));
            if self.tasks.borrow().len() == usize::from(self.spare.borrow().is_some()) {
                return;
            }
            self.ring.poll();
            self.next_turn.borrow_mut().drain(..).for_each(Waker::wake);
            let now = Instant::now();
            let deadline =
                [self.helpers.dispatch(now), self.timers.fire(now)].into_iter().flatten();
            if self.mailbox.has_ready() {
                continue;
            }
            // Helpers may share this processor, so the core does not spin while they have work.
            if busy && self.helpers.are_idle() && self.spin_for_work(now + SPIN) {
                self.ring.poll();
                continue;
            }
            let timeout = deadline.min().map(|at| at.saturating_duration_since(now));
            self.mailbox.sleep(|| self.ring.wait(timeout));
            busy = now.elapsed() < 2 * SPIN;
        }
    }

    pub(super) fn has_nothing_to_do(&self) -> bool {
        self.helpers.are_idle() && !self.ring.has_work() && !self.mailbox.has_ready()
    }

    /// Wakes a task after the core has seen to its ring, so that polling starves nothing.
    pub fn wake_next_turn(&self, waker: &Waker) {
        self.next_turn.borrow_mut().push(waker.clone());
    }

    /// Goes on once the core has seen to its ring.
    pub(super) async fn pass_turn(&self) {
        let mut has_passed = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut has_passed, true) {
                return Poll::Ready(());
            }
            self.wake_next_turn(cx.waker());
            Poll::Pending
        })
        .await;
    }

    fn spin_for_work(&self, until: Instant) -> bool {
        while Instant::now() < until {
            if self.ring.has_news() || self.mailbox.has_ready() {
                return true;
            }
            std::hint::spin_loop();
        }
        false
    }

    fn poll_task(&self, key: usize) {
        let Some(mut task) = self.tasks.borrow_mut().get_mut(key).and_then(Option::take) else {
            return;
        };
        self.next_step();
        task.handle.state.rearm();
        if task.future.as_mut().poll(&mut Context::from_waker(&task.handle.waker)).is_ready() {
            self.tasks.borrow_mut().remove(key);
        } else {
            self.put_task(task);
        }
    }
}
