//! The hand-over of new connections from the core that accepts to the core that has the fewest.

use std::cell::Cell;
use std::collections::HashMap;
use std::fmt::Display;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

use atomic_waker::AtomicWaker;
use crossbeam_queue::SegQueue;

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Load {
    connections: AtomicUsize,
    /// The task that takes the core's arrivals.
    waker: AtomicWaker,
}

/// Counts a connection against its core. Dropping it wakes that core's task.
pub(super) struct Seat {
    load: Arc<Load>,
    /// Its count is that of the connections from the same address.
    _address: Option<Arc<()>>,
}

#[cfg(feature = "rdma")]
impl Seat {
    /// One more on the same core.
    pub fn another(&self) -> Self {
        self.load.connections.fetch_add(1, Ordering::Relaxed);
        Self { load: self.load.clone(), _address: None }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.load.connections.fetch_sub(1, Ordering::Relaxed);
        self.load.waker.wake();
    }
}

pub(super) struct Lobby<T> {
    loads: Vec<Arc<Load>>,
    arrivals: Vec<SegQueue<(T, Seat)>>,
    max_connections: usize,
    /// Only the core that accepts uses this.
    addresses: Mutex<HashMap<IpAddr, Weak<()>>>,
    stopped: AtomicBool,
}

impl<T> Lobby<T> {
    pub fn new(cores: usize, max_connections: usize) -> Self {
        Self {
            loads: (0..cores).map(|_| Arc::default()).collect(),
            arrivals: (0..cores).map(|_| SegQueue::new()).collect(),
            max_connections,
            addresses: Mutex::default(),
            stopped: false.into(),
        }
    }

    pub fn connections(&self, core: usize) -> usize {
        self.loads[core].connections.load(Ordering::Relaxed)
    }

    /// It is the one that listens.
    pub fn wake_first_core(&self) {
        self.loads[0].waker.wake();
    }

    /// If there is no room, the connection is dropped.
    pub fn hand_over(&self, connection: T, from: IpAddr, warnings: &Warnings) {
        let count = |core: &usize| self.connections(*core);
        let cores = 0..self.loads.len();
        if cores.clone().map(|core| count(&core)).sum::<usize>() >= self.max_connections {
            return warnings
                .cannot_take(format_args!("{} are open, the limit", self.max_connections));
        }
        let mut addresses = self.addresses.lock().unwrap_or_else(PoisonError::into_inner);
        if addresses.len() >= 2 * self.max_connections {
            addresses.retain(|_, open| open.strong_count() > 0);
        }
        let (open, share) = (addresses.entry(from).or_default(), self.max_connections.div_ceil(4));
        if open.strong_count() >= share {
            return warnings
                .cannot_take(format_args!("{from} has {share} open, the limit for one address"));
        }
        let address = open.upgrade().unwrap_or_default();
        *open = Arc::downgrade(&address);
        let core = cores.min_by_key(count).expect("a server has a core");
        let load = &self.loads[core];
        load.connections.fetch_add(1, Ordering::Relaxed);
        self.arrivals[core]
            .push((connection, Seat { load: load.clone(), _address: Some(address) }));
        load.waker.wake();
    }

    /// The connections that wait for `core`. `waker` is woken when more come, when one of its
    /// seats is given up, and at the stop.
    pub fn arrivals(
        &self,
        core: usize,
        waker: &Waker,
    ) -> impl Iterator<Item = (T, Seat)> + use<'_, T> {
        self.loads[core].waker.register(waker);
        std::iter::from_fn(move || self.arrivals[core].pop()).filter(|_| !self.is_stopped())
    }

    pub fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        self.loads.iter().for_each(|load| load.waker.wake());
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::SeqCst)
    }
}

/// Logs why connections are lost, at a rate that peers cannot raise.
#[derive(Default)]
pub(super) struct Warnings(Cell<Option<Instant>>);

impl Warnings {
    pub fn cannot_take(&self, why: impl Display) {
        self.warn(format_args!("cannot take a new connection: {why}"));
    }

    pub fn warn(&self, message: impl Display) {
        if self.0.get().is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            self.0.set(Some(Instant::now()));
            tracing::warn!("{message}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_gets_a_quarter_of_the_connections() {
        let lobby = Lobby::new(1, 8);
        let seats = |host: u8| {
            (0..8)
                .for_each(|_| lobby.hand_over((), [192, 0, 2, host].into(), &Warnings::default()));
            lobby.arrivals(0, Waker::noop()).collect::<Vec<_>>()
        };
        let taken = [1, 2, 3, 4, 5].map(seats);
        assert_eq!(taken.each_ref().map(Vec::len), [2, 2, 2, 2, 0]);
        drop(taken);
        assert_eq!(seats(1).len(), 2);
    }
}
