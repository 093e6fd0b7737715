//! One core's connections: takes them in, times them out, and closes them at the end.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use slab::Slab;
use socket2::Socket;

use super::connection::Connection;
use super::endpoints::Endpoints;
use super::pressure::Pressure;
use crate::runtime::Core;
use crate::transport::lobby::{Seat, Warnings};
use crate::transport::{Peer, Service, TICK, Transport};

/// How many peers a core tells at a time that they are not admitted. It just closes on more.
const MAX_REFUSED: usize = 16;
/// The kernel keeps megabytes for a peer that does not read. Past this many connections on a core, it
/// keeps only this much for a new one, beyond what is on its way.
const CROWD: usize = 128;
const CROWDED_UNSENT_BYTES: u32 = 64 << 10;

/// Starts the tasks that serve `endpoints` on core number `index`. Core 0 also accepts.
pub(crate) fn serve<S: Service>(
    core: &Rc<Core>,
    index: usize,
    endpoints: Arc<Endpoints>,
    service: Rc<S>,
) {
    let station = Station {
        core: core.clone(),
        index,
        endpoints,
        service,
        pressure: Rc::new(Pressure::new(core.buffers.clone())),
        connections: RefCell::default(),
        refused: Cell::new(0),
        warnings: Warnings::default(),
    };
    core.spawn(Rc::new(station).run());
}

struct Station<S> {
    core: Rc<Core>,
    index: usize,
    endpoints: Arc<Endpoints>,
    service: Rc<S>,
    pressure: Rc<Pressure>,
    connections: RefCell<Slab<Rc<Connection<S>>>>,
    /// How many of them are not admitted.
    refused: Cell<usize>,
    warnings: Warnings,
}

impl<S: Service> Station<S> {
    async fn run(self: Rc<Self>) {
        let mut tick = pin!(self.core.sleep(TICK));
        let mut stopping = false;
        poll_fn(|cx| {
            let arrivals = self.endpoints.lobby.arrivals(self.index, cx.waker());
            arrivals.for_each(|(socket, seat)| self.start(socket, seat));
            if self.index == 0 {
                while let Some(listener) = self.endpoints.new_listeners.pop() {
                    let (core, endpoints) = (self.core.clone(), self.endpoints.clone());
                    self.core.spawn(async move { endpoints.accept(&core, &listener).await });
                }
            }
            let connections = self.connections.borrow();
            if !stopping && self.endpoints.lobby.is_stopped() {
                stopping = true;
                connections.iter().for_each(|(_, connection)| connection.wind_down());
            }
            while tick.as_mut().poll(cx).is_ready() {
                connections.iter().for_each(|(_, connection)| connection.tick());
                self.pressure.tick();
                tick.set(self.core.sleep(TICK));
            }
            self.pressure.station.register(cx.waker());
            self.shed();
            self.pressure.review();
            if stopping && connections.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    fn shed(&self) {
        let (connections, mut excess) = (self.connections.borrow(), self.pressure.excess_bytes());
        if excess == 0 {
            return;
        }
        let mut waiting: Vec<_> =
            connections.iter().filter_map(|(_, it)| Some((it.waits_since()?, it))).collect();
        waiting.sort_unstable_by_key(|(since, _)| *since);
        self.warnings.warn("closing connections that hold memory and do not go on");
        for (_, connection) in waiting {
            connection.shed();
            excess = excess.saturating_sub(connection.held_bytes());
            if excess == 0 {
                break;
            }
        }
    }

    fn start(self: &Rc<Self>, socket: Socket, seat: Seat) {
        // A peer that has reset the connection already has no address.
        let ends = [socket.peer_addr(), socket.local_addr()].map(|end| end.ok()?.as_socket());
        let [Some(address), Some(reached)] = ends else { return };
        if self.connections.borrow().len() >= CROWD {
            socket.set_tcp_notsent_lowat(CROWDED_UNSENT_BYTES).ok();
        }
        let peer = Peer::new(Transport::Tcp, address, reached);
        let connection = Connection::new(
            self.core.clone(),
            self.service.clone(),
            self.pressure.clone(),
            socket,
            peer,
        );
        if !connection.admitted {
            if self.refused.get() == MAX_REFUSED {
                return;
            }
            self.refused.update(|count| count + 1);
        }
        let key = self.connections.borrow_mut().insert(connection.clone());
        self.core.spawn(connection.clone().read_requests());
        let station = self.clone();
        self.core.spawn(async move {
            connection.write_replies().await;
            station.connections.borrow_mut().remove(key);
            station.refused.update(|count| count - usize::from(!connection.admitted));
            drop(seat);
        });
    }
}
