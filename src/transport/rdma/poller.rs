//! One core's work on one device: a completion queue, and the connections that feed it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use foldhash::HashMap;
use trunkline_rdma::verbs::{CompletionQueue, Device, EndpointId, Limits, QueuePairId, Request};

use super::MAX_CREDITS;
use super::connection::{Connection, Runnable};
use super::devices::limits_of;
use super::memory::{Ledger, MAX_IWARP_CONNECTIONS, Pool, Shortage};
use crate::runtime::{Core, Readiness};
use crate::transport::lobby::{Seat, Warnings};
use crate::transport::{Peer, Service};

const MAX_SEND_DEPTH: usize = 128;
/// Drivers add one and round up to a power of two, and the queue is locked memory.
const MAX_COMPLETIONS: usize = (1 << 16) - 1;
/// The most batches of completions between two visits to the core's ring.
const BATCHES_PER_TURN: usize = 4;

/// The size of a core's completion queue, of which each connection needs `connection_entries`.
pub(crate) fn completion_entries(limits: &Limits, connection_entries: usize) -> usize {
    let wanted = match limits.reads_need_remote_write {
        // cxgb4 needs 128 contiguous bytes for each. The most that it allows take 4 MiB, the
        // largest block that the kernel has, and one that it often cannot find.
        true => MAX_IWARP_CONNECTIONS * connection_entries,
        false => MAX_COMPLETIONS,
    };
    wanted.min(limits.max_completions)
}

pub(super) struct Poller<S> {
    pub core: Rc<Core>,
    pub service: Rc<S>,
    pub device: Device,
    pub limits: Limits,
    pub credits: usize,
    pub send_depth: usize,
    pub completions: Arc<CompletionQueue>,
    pub ledger: Ledger,
    pub warnings: Warnings,
    /// `None` on iWARP.
    shared_pool: Option<Rc<Pool>>,
    /// As many as can fail at once, each flushing all its work, without overrunning the queue.
    max_connections: usize,
    by_queue_pair: RefCell<HashMap<QueuePairId, Rc<Connection<S>>>>,
    by_endpoint: RefCell<HashMap<EndpointId, Rc<Connection<S>>>>,
    /// The connections that have calls to start or work to post, in their turn.
    agenda: RefCell<VecDeque<Rc<Connection<S>>>>,
    /// Whether any of them waits for shared memory.
    is_short_of_memory: Cell<bool>,
    waker: Cell<Option<Waker>>,
    /// It takes no more connections, and ends with its last.
    ending: Cell<bool>,
}

impl<S: Service> Poller<S> {
    pub fn start(
        core: &Rc<Core>,
        index: usize,
        service: Rc<S>,
        device: Device,
        ledger: Ledger,
    ) -> io::Result<Rc<Self>> {
        let limits = limits_of(&device)?;
        let credits = MAX_CREDITS.min(limits.max_queue_depth.saturating_sub(1)).max(1);
        let send_depth = MAX_SEND_DEPTH.min(limits.max_queue_depth);
        let connection_entries = credits + 1 + send_depth;
        let entries = completion_entries(&limits, connection_entries);
        let poller = Rc::new(Self {
            core: core.clone(),
            service,
            limits,
            credits,
            send_depth,
            completions: CompletionQueue::new(&device, entries, index)?,
            shared_pool: (!limits.reads_need_remote_write)
                .then(|| Pool::shared(&device, &ledger))
                .transpose()?,
            max_connections: entries / connection_entries,
            device,
            ledger,
            warnings: Warnings::default(),
            by_queue_pair: RefCell::default(),
            by_endpoint: RefCell::default(),
            agenda: RefCell::default(),
            is_short_of_memory: Cell::new(false),
            waker: Cell::default(),
            ending: Cell::new(false),
        });
        core.spawn(poller.clone().run());
        Ok(poller)
    }

    pub fn pool(&self) -> io::Result<Rc<Pool>> {
        self.shared_pool
            .clone()
            .map_or_else(|| Pool::for_one_iwarp_connection(&self.device, &self.ledger), Ok)
    }

    pub fn accept(self: &Rc<Self>, request: Request, peer: Peer, seat: Seat) -> io::Result<()> {
        if self.by_endpoint.borrow().len() >= self.max_connections {
            let (count, name) = (self.max_connections, self.device.name());
            return Err(io::Error::other(format!("{count} on a core are all that {name} allows")));
        }
        let connection = Connection::accept(self, request, peer, seat)?;
        self.by_queue_pair.borrow_mut().insert(connection.ids.0, connection.clone());
        self.by_endpoint.borrow_mut().insert(connection.ids.1, connection);
        Ok(())
    }

    pub fn connection(&self, id: EndpointId) -> Option<Rc<Connection<S>>> {
        self.by_endpoint.borrow().get(&id).cloned()
    }

    pub fn connections(&self) -> Vec<Rc<Connection<S>>> {
        self.by_endpoint.borrow().values().cloned().collect()
    }

    pub fn is_short_of_memory(&self) -> bool {
        self.is_short_of_memory.get()
    }

    pub fn is_ending(&self) -> bool {
        self.ending.get()
    }

    pub fn is_done(&self) -> bool {
        self.ending.get() && self.by_endpoint.borrow().is_empty()
    }

    pub fn wind_down(&self) {
        self.ending.set(true);
        self.connections().iter().for_each(Connection::wind_down);
        self.wake();
    }

    pub fn forget(&self, connection: &Connection<S>) {
        self.by_queue_pair.borrow_mut().remove(&connection.ids.0);
        self.by_endpoint.borrow_mut().remove(&connection.ids.1);
        self.wake();
    }

    /// Puts a connection on the agenda.
    pub fn attend(&self, connection: &Rc<Connection<S>>) {
        // Once the task has ended, nothing would take it off again.
        if !self.is_done() && !connection.listed.replace(true) {
            self.agenda.borrow_mut().push_back(connection.clone());
        }
        self.wake();
    }

    fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    async fn run(self: Rc<Self>) {
        let mut slot = Box::pin(None);
        let mut start = |connection: &Rc<Connection<S>>, call: Runnable| {
            let bytes = call.1.as_ref().map_or(call.0.message.len(), |it| it.to_bytes().len());
            S::batch(bytes, || self.core.run_or_spawn(&mut slot, connection.clone().answer(call)));
        };
        let (mut news, mut busy_at) = (None, Instant::now());
        let outcome = poll_fn(|cx| {
            self.waker.take();
            if self.take_completions()? {
                busy_at = Instant::now();
                // More may be left, and no event would say so.
                self.core.wake_next_turn(cx.waker());
            }
            self.work_through_agenda(&mut start);
            if self.is_done() {
                return Poll::Ready(Ok(()));
            }
            self.waker.set(Some(cx.waker().clone()));
            self.wait(cx, &mut news, busy_at)
                .map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending)
        });
        if let Err::<(), io::Error>(error) = outcome.await {
            tracing::warn!("closing this core's connections on {}: {error}", self.device.name());
            self.ending.set(true);
            self.connections().iter().for_each(|connection| connection.close(&error));
        }
        self.agenda.take();
    }

    /// Polls again in the core's next turn while there is load. Otherwise it waits, through the
    /// ring, for `news` of the completion queue.
    fn wait<'p>(
        &'p self,
        cx: &mut Context<'_>,
        news: &mut Option<Readiness<'p>>,
        busy_at: Instant,
    ) -> io::Result<()> {
        news.take_if(|readable| Pin::new(readable).poll(cx).is_ready());
        if self.core.may_spin(busy_at) {
            self.core.wake_next_turn(cx.waker());
        } else if news.is_none() {
            self.completions.arm()?;
            *news = Some(self.core.readable(self.completions.as_fd()));
            // For what came before the queue was armed.
            self.core.wake_next_turn(cx.waker());
        }
        Ok(())
    }

    /// Returns whether there was any.
    fn take_completions(&self) -> io::Result<bool> {
        let mut any = false;
        for _ in 0..BATCHES_PER_TURN {
            let batch = self.completions.poll()?;
            let is_last = batch.len() < CompletionQueue::BATCH;
            for completion in batch {
                any = true;
                let connection = self.by_queue_pair.borrow().get(&completion.queue_pair()).cloned();
                if let Some(connection) = connection {
                    connection.complete(completion);
                }
            }
            if is_last {
                break;
            }
        }
        Ok(any)
    }

    /// A connection that finds no shared memory stays on the agenda, and those behind it get none
    /// until it has had its turn. So large calls are not starved by small ones.
    fn work_through_agenda(&self, start: &mut impl FnMut(&Rc<Connection<S>>, Runnable)) {
        let (mut starved, mut served) = (Vec::new(), Vec::new());
        while let Some(connection) = { self.agenda.borrow_mut().pop_front() } {
            let mut admitted = 0;
            let shortage = loop {
                while let Some(call) = connection.next_runnable() {
                    start(&connection, call);
                }
                match connection.admit_next(!(starved.is_empty() && served.is_empty())) {
                    Ok(true) => admitted += 1,
                    outcome => break outcome.err(),
                }
            };
            connection.flush();
            match shortage {
                Some(Shortage::Shared) if admitted == 0 => starved.push(connection),
                Some(Shortage::Shared) => served.push(connection),
                Some(Shortage::Own) | None => connection.listed.set(false),
            }
        }
        self.is_short_of_memory.set(!(starved.is_empty() && served.is_empty()));
        self.agenda.borrow_mut().extend(starved.into_iter().chain(served));
    }
}
