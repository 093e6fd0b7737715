//! The local back end on a core: reads on the ring, runs of writes, and syncs that share a call.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use foldhash::HashMap;
use io_uring::types::Fd;
use rustix::fs::OFlags;

use super::locks::{read, read_if};
use super::node::{Io, Node, Openness, Purpose};
use super::{Local, identity};
use crate::backend::asynchronous::{
    self, Adapter, Call, Core, DataPath, Errand, Instance, ReadBuffer, ReadData,
};
use crate::backend::{
    Backend, Context, Durability, Error, ObjectId, Properties, ReadOutcome, Result,
};
use crate::runtime::Pace;

/// The kernel's unit for direct I/O on most disks. A read that a disk with larger sectors refuses is made
/// again through the page cache.
const SECTOR_BYTES: usize = 512;

impl asynchronous::AsyncBackend for Local {
    fn root(&self) -> ObjectId {
        Backend::root(self)
    }

    fn properties(&self) -> Properties {
        Backend::properties(self)
    }

    fn instance(self: Arc<Self>, core: Core) -> Rc<dyn Instance> {
        Adapter::new(self, &core)
    }

    fn write_losses(&self) -> u64 {
        Backend::write_losses(self)
    }
}

/// One sync, and those who wait for it. They have all written their data before it starts.
pub(crate) struct SyncGroup {
    has_started: Arc<AtomicBool>,
    outcome: Cell<Option<Result<()>>>,
    waiting: RefCell<Vec<Waker>>,
}

/// An object, what is asked of its sync, and whether that may be given up.
type GroupKey = (ObjectId, bool, bool);

impl DataPath for Local {
    /// The latest sync of each object, while it is unfinished.
    type PerCore = RefCell<HashMap<GroupKey, Rc<SyncGroup>>>;

    fn end_run() {
        identity::end_run();
    }

    fn start_read(
        adapter: Rc<Adapter<Self>>,
        cx: &Context<'_>,
        (file, offset): (&ObjectId, u64),
        mut buffer: ReadBuffer,
    ) -> Call<ReadData> {
        let local = &*adapter.backend;
        let sizes = [offset as usize, buffer.len(), buffer.as_ptr().addr()];
        let is_direct = local.direct_io && sizes.iter().all(|size| size % SECTOR_BYTES == 0);
        let node = local.mount.is_local.then(|| local.node(cx, file).ok()).flatten();
        let on_ring = node.as_ref().filter(|_| local.mount.reads_on_ring());
        if let Some(node) = &node
            && !on_ring.is_some_and(|node| is_direct || node.cold.expects_miss())
        {
            match local.read_file(cx, node, offset, &mut buffer) {
                Err(Error::WouldBlock) => {}
                outcome => return Call::ready(outcome.map(|outcome| buffer.filled(outcome))),
            }
        }
        let (errand, end) = (cx.into(), offset.saturating_add(buffer.len() as u64));
        let read = on_ring.filter(|node| is_direct || !node.cold.is_passed_by(end)).map(|node| {
            let is_inside = local.with_glance(cx, node, |it| end < it.stat.size).unwrap_or(false);
            RingRead { node: node.shared().clone(), offset, is_direct, is_inside }
        });
        drop(node);
        match read {
            Some(read) => Call::pending(read.run(adapter, errand, buffer)),
            None => Call::pending(adapter.read_on_helper(errand, (*file, offset), buffer)),
        }
    }

    fn write_in_run(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        data: &[u8],
    ) -> Result<usize> {
        // All else takes the server's own rights: finding a file, opening it and keeping its lease.
        if let Some(node) = self.cache.get(file).filter(|_| self.mount.is_local) {
            let io = read(&node.io);
            if let Some(fd) = node.opened_for(&io, Purpose::Write).filter(|_| !node.is_watched()) {
                node.since_write.reset();
                self.identity.enter_run(&cx.caller)?;
                return self.write_at(cx, (&node, fd), offset, data);
            }
        }
        identity::end_run();
        self.write(cx, file, offset, data)
    }

    fn start_sync(
        adapter: Rc<Adapter<Self>>,
        cx: &Context<'_>,
        object: &ObjectId,
        durability: Durability,
    ) -> Call<()> {
        let (errand, object) = (Errand::from(cx), *object);
        let key = (object, durability == Durability::Full, cx.time_limit.is_some());
        Call::pending(async move {
            let open = adapter.per_core.borrow().get(&key).cloned();
            // Other storage has to see each caller.
            let may_join = |group: &Rc<SyncGroup>| {
                adapter.backend.mount.is_local && !group.has_started.load(Ordering::SeqCst)
            };
            if let Some(group) = open.filter(may_join) {
                return group.outcome().await;
            }
            let (has_started, outcome, waiting) = Default::default();
            let group = Rc::new(SyncGroup { has_started, outcome, waiting });
            adapter.per_core.borrow_mut().insert(key, group.clone());
            let has_started = group.has_started.clone();
            let sync = move |local: &Self, cx: &Context<'_>| {
                has_started.store(true, Ordering::SeqCst);
                local.sync(cx, &object, durability)
            };
            let outcome = adapter.on_helper(errand, Pace::Long, sync).await;
            let mut groups = adapter.per_core.borrow_mut();
            if groups.get(&key).is_some_and(|latest| Rc::ptr_eq(latest, &group)) {
                groups.remove(&key);
            }
            group.outcome.set(Some(outcome));
            group.waiting.take().into_iter().for_each(Waker::wake);
            outcome
        })
    }
}

impl SyncGroup {
    fn outcome(&self) -> impl Future<Output = Result<()>> {
        poll_fn(|cx| {
            self.outcome.get().map_or_else(
                || {
                    self.waiting.borrow_mut().push(cx.waker().clone());
                    Poll::Pending
                },
                Poll::Ready,
            )
        })
    }
}

/// A read that waits for the disk.
struct RingRead {
    node: Arc<Node>,
    offset: u64,
    is_direct: bool,
    /// Whether it is known to end before the file does.
    is_inside: bool,
}

impl RingRead {
    /// Whatever the ring cannot do, a helper does or reports.
    async fn run(
        self,
        adapter: Rc<Adapter<Local>>,
        errand: Errand,
        buffer: ReadBuffer,
    ) -> Result<ReadData> {
        match self.on_ring(&adapter, buffer).await {
            (Some(outcome), buffer) => Ok(buffer.filled(outcome)),
            (None, buffer) => {
                adapter.read_on_helper(errand, (self.node.id, self.offset), buffer).await
            }
        }
    }

    #[expect(
        clippy::await_holding_lock,
        reason = "it keeps the descriptor open, and a core only tries it"
    )]
    async fn on_ring(
        &self,
        adapter: &Adapter<Local>,
        buffer: ReadBuffer,
    ) -> (Option<ReadOutcome>, ReadBuffer) {
        let Ok(io) = read_if(&self.node.io, false) else { return (None, buffer) };
        let direct = self.is_direct.then(|| adapter.backend.direct_descriptor(&self.node, &io));
        let Some(fd) = direct.and_then(Result::ok).or(self.node.opened_for(&io, Purpose::Read))
        else {
            return (None, buffer);
        };
        if self.is_direct {
            adapter.core.runtime.note_direct_read();
        }
        // SAFETY: `io` keeps the descriptor open, and the server polls each call to its end.
        let read = unsafe { adapter.core.read_raw((Fd(fd.as_raw_fd()), ()), self.offset, buffer) };
        let (len, buffer) = read.await;
        drop(io);
        (len.ok().and_then(|len| self.outcome(len, buffer.len())), buffer)
    }

    fn outcome(&self, len: usize, wanted: usize) -> Option<ReadOutcome> {
        if len == wanted && self.is_inside {
            return Some(ReadOutcome { len, at_end: false });
        }
        let at_end = self.offset.saturating_add(len as u64) >= self.node.stat().ok()?.size;
        (at_end || len == wanted).then_some(ReadOutcome { len, at_end })
    }
}

impl Local {
    fn direct_descriptor<'a>(&self, node: &Node, io: &'a Io) -> Result<BorrowedFd<'a>> {
        if let Some(fd) = io.direct() {
            return Ok(fd);
        }
        // A write lease allows no second descriptor.
        if node.is_watched() && io.base() != Openness::Read {
            return Err(Error::Unsupported);
        }
        node.require_file()?;
        let permit = self.cache.permit(false)?;
        let fd = self.paths.reopen(node.fd(), OFlags::RDONLY | OFlags::DIRECT);
        Ok(io.keep_direct(fd.map_err(Error::from_errno)?, permit))
    }
}
