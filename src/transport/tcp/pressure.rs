//! The bound on the memory that one core's connections hold together.
//!
//! When it is *busy*, each connection has one request at a time. When it is *tight*, replies are small,
//! large records wait for room, and connections that sit on memory are closed. When it is *full*,
//! nothing is started, and those that have kept the core waiting the longest are closed at once. So
//! they are if it stays tight for seconds while a record waits.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};

use atomic_waker::AtomicWaker;

use crate::runtime::{BufferPool, Signal};
use crate::transport::Outgoing;

const BUSY_BYTES: usize = 24 << 20;
const TIGHT_BYTES: usize = 34 << 20;
const FULL_BYTES: usize = 44 << 20;
/// What closing brings it down to.
const RELIEVED_BYTES: usize = FULL_BYTES / 8 * 7;
const STARVED_TICKS: u32 = 2;
/// The most memory that an empty reply, or queue of replies, keeps.
const SPARE_BYTES: usize = 16 << 10;
const MAX_SPARE_REPLIES: usize = 64;

/// A connection's reader.
#[derive(Default)]
pub(super) struct Reader {
    pub signal: Signal,
    /// It waits for memory.
    pub is_queued: Cell<bool>,
}

pub(super) struct Pressure {
    buffers: BufferPool,
    /// What is held outside those.
    pub loose_bytes: Cell<usize>,
    /// It may also have some that wait no more.
    queue: RefCell<VecDeque<Weak<Reader>>>,
    count: Cell<u64>,
    takes_newest: Cell<bool>,
    /// For how long some have waited, and none was let in.
    starved_ticks: Cell<u32>,
    /// Empty messages for the next replies to be built in.
    #[expect(clippy::vec_box, reason = "a request's future holds only the pointer")]
    spare_replies: RefCell<Vec<Box<Outgoing>>>,
    /// The task that closes connections.
    pub station: AtomicWaker,
}

impl Pressure {
    pub fn new(buffers: BufferPool) -> Self {
        let (loose_bytes, queue, count, takes_newest, starved_ticks, station) = Default::default();
        let spare_replies = RefCell::default();
        Self {
            buffers,
            loose_bytes,
            queue,
            count,
            takes_newest,
            starved_ticks,
            spare_replies,
            station,
        }
    }

    pub fn spare_bytes(&self) -> usize {
        if self.is_tight() { 0 } else { SPARE_BYTES }
    }

    pub fn empty_reply(&self) -> Box<Outgoing> {
        self.spare_replies.borrow_mut().pop().unwrap_or_default()
    }

    /// `reply` must be empty.
    pub fn keep_spare(&self, mut reply: Box<Outgoing>) {
        let mut spare = self.spare_replies.borrow_mut();
        if spare.len() < MAX_SPARE_REPLIES {
            reply.shrink_to(self.spare_bytes());
            spare.push(reply);
        }
    }

    fn held_bytes(&self) -> usize {
        self.buffers.lent_bytes() + self.loose_bytes.get()
    }

    pub fn is_busy(&self) -> bool {
        self.held_bytes() >= BUSY_BYTES
    }

    pub fn is_tight(&self) -> bool {
        self.held_bytes() >= TIGHT_BYTES
    }

    pub fn is_full(&self) -> bool {
        self.held_bytes() >= FULL_BYTES
    }

    /// How much is to be freed by closing connections.
    pub fn excess_bytes(&self) -> usize {
        let goal = match self.starved_ticks.get() >= STARVED_TICKS {
            true => BUSY_BYTES,
            false if self.is_full() => RELIEVED_BYTES,
            false => return 0,
        };
        self.starved_ticks.update(|ticks| ticks % STARVED_TICKS);
        self.held_bytes().saturating_sub(goal)
    }

    pub fn tick(&self) {
        let is_starved = self.is_tight() && !self.queue.borrow().is_empty();
        self.starved_ticks.update(|ticks| if is_starved { ticks + 1 } else { 0 });
        let mut spare = self.spare_replies.borrow_mut();
        let kept = spare.len().div_ceil(2);
        spare.truncate(kept);
    }

    /// A later one is greater.
    pub fn stamp(&self) -> u64 {
        self.count.replace(self.count.get() + 1)
    }

    pub fn enqueue(&self, reader: &Rc<Reader>) {
        if !reader.is_queued.replace(true) {
            self.queue.borrow_mut().push_back(Rc::downgrade(reader));
        }
        if self.is_full() {
            self.station.wake();
        }
    }

    /// Lets one reader go on if there is room, which then lets the next. The newest and the oldest take
    /// turns, so that neither a crowd of stalled peers nor a stream of new ones keeps anyone waiting.
    #[inline]
    pub fn admit_next(&self) {
        if !self.queue.borrow().is_empty() {
            self.admit_queued();
        }
    }

    #[cold]
    fn admit_queued(&self) {
        let mut queue = self.queue.borrow_mut();
        while !queue.is_empty() && !self.is_tight() {
            let next = if self.takes_newest.get() { queue.pop_back() } else { queue.pop_front() };
            if let Some(reader) = next.and_then(|it| it.upgrade()).filter(|it| it.is_queued.take())
            {
                self.starved_ticks.set(0);
                self.takes_newest.update(|newest| !newest);
                return reader.signal.raise();
            }
        }
    }

    /// Has all that wait look again, as those that wait only while it is full must.
    pub fn review(&self) {
        let mut queue = self.queue.borrow_mut();
        let mut seen = std::collections::HashSet::new();
        queue.retain(|it| {
            it.upgrade().is_some_and(|it| it.is_queued.get() && seen.insert(Rc::as_ptr(&it)))
        });
        if self.is_tight() && !self.is_full() {
            queue.iter().filter_map(Weak::upgrade).for_each(|reader| reader.signal.raise());
        }
        drop(queue);
        self.admit_next();
    }
}
