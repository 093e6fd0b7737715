//! One core's dealings with the connection manager: it takes connections in, times them out, and
//! closes them at the end.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use trunkline_rdma::verbs::{Endpoint, EndpointId, Event, Request};

use super::endpoints::{BACKLOG, Endpoints, Notice};
use super::memory::Ledger;
use super::poller::Poller;
use crate::runtime::Core;
use crate::transport::lobby::{Seat, Warnings};
use crate::transport::{Peer, Service, TICK, Transport};

/// The most events, and the most new connections, between two visits to the core's ring.
const EVENTS_PER_TURN: usize = 8;

/// Starts the tasks that serve `endpoints` on core number `index`. Core 0 also listens.
pub(crate) fn serve<S: Service>(
    core: &Rc<Core>,
    index: usize,
    endpoints: Arc<Endpoints>,
    service: Rc<S>,
) {
    let station = Station {
        core: core.clone(),
        index,
        listeners: Vec::new(),
        endpoints,
        service,
        lost_addresses: Vec::new(),
        failed: Vec::new(),
        pollers: Vec::new(),
        ledger: Ledger::default(),
        warnings: Warnings::default(),
    };
    core.spawn(station.run());
}

struct Station<S> {
    core: Rc<Core>,
    index: usize,
    endpoints: Arc<Endpoints>,
    service: Rc<S>,
    listeners: Vec<Endpoint>,
    /// Those of listeners whose device went away.
    lost_addresses: Vec<SocketAddr>,
    /// The seats of connections that failed here. Until the next tick they send others elsewhere.
    failed: Vec<Seat>,
    pollers: Vec<Rc<Poller<S>>>,
    ledger: Ledger,
    warnings: Warnings,
}

impl<S: Service> Station<S> {
    async fn run(mut self) {
        let (core, endpoints) = (self.core.clone(), self.endpoints.clone());
        let channel = &endpoints.channels[self.index];
        let (mut tick, mut news) = (core.sleep(TICK), Some(core.readable(channel.as_fd())));
        let mut stopping = false;
        poll_fn(|cx| {
            let arrivals = endpoints.lobby.arrivals(self.index, cx.waker()).take(EVENTS_PER_TURN);
            if arrivals.map(|(request, seat)| self.take_in(request, seat)).count()
                == EVENTS_PER_TURN
            {
                core.wake_next_turn(cx.waker());
            }
            if self.index == 0 {
                std::iter::from_fn(|| endpoints.notices.pop()).for_each(|notice| self.heed(notice));
            }
            while news.take_if(|readable| Pin::new(readable).poll(cx).is_ready()).is_some() {
                match self.take_events() {
                    Ok(()) => news = Some(core.readable(channel.as_fd())),
                    // It is tried again at the next tick.
                    Err(error) => self.warnings.cannot_take(error),
                }
            }
            if !stopping && endpoints.lobby.is_stopped() {
                stopping = true;
                self.listeners.clear();
                self.lost_addresses.clear();
                self.pollers.iter().for_each(|poller| poller.wind_down());
            }
            while Pin::new(&mut tick).poll(cx).is_ready() {
                self.pollers
                    .iter()
                    .flat_map(|poller| poller.connections())
                    .for_each(|connection| connection.tick());
                news.get_or_insert_with(|| core.readable(channel.as_fd()));
                self.failed.clear();
                self.listen_again();
                tick = core.sleep(TICK);
                core.wake_next_turn(cx.waker());
            }
            self.pollers.retain(|poller| !poller.is_done());
            if stopping && self.pollers.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    fn heed(&mut self, notice: Notice) {
        match notice {
            Notice::Listen(listener) => self.listeners.push(listener),
            Notice::Close(address) => {
                self.listeners.retain(|listener| listener.local_address() != Some(address));
                self.lost_addresses.retain(|lost| *lost != address);
            }
        }
    }

    fn take_events(&mut self) -> io::Result<()> {
        for _ in 0..EVENTS_PER_TURN {
            let Some((id, event)) = self.endpoints.channels[self.index].next_event()? else {
                break;
            };
            self.handle(id, event);
        }
        Ok(())
    }

    fn handle(&mut self, id: EndpointId, event: Event) {
        let connection = self.pollers.iter().find_map(|poller| poller.connection(id));
        match (event, connection) {
            (Event::Request(request), _) => {
                let from = request.endpoint.peer_address().map(|peer| peer.ip().to_canonical());
                // Any other request is dropped, which refuses it.
                if let Some(from) = from.filter(|&from| self.service.admits(from)) {
                    self.endpoints.lobby.hand_over(request, from, &self.warnings);
                }
            }
            (Event::Established(_), Some(connection)) => connection.note_established(),
            (Event::Ended(why), Some(connection)) => connection.close(why),
            (Event::Ended(why), None) => {
                for listener in self.listeners.extract_if(.., |listener| listener.id() == id) {
                    if let Some(address) = listener.local_address() {
                        tracing::warn!(
                            "the RDMA endpoint {address} is down until its device is back: {why}"
                        );
                        self.lost_addresses.push(address);
                    }
                }
            }
            _ => {}
        }
    }

    fn listen_again(&mut self) {
        self.lost_addresses.retain(|&address| {
            let listener = Endpoint::listen(&self.endpoints.channels[self.index], address, BACKLOG);
            listener.map(|listener| self.listeners.push(listener)).is_err()
        });
    }

    fn take_in(&mut self, request: Request, seat: Seat) {
        if let Err(error) = self.accept(request, seat.another()) {
            self.failed.push(seat);
            self.warnings.cannot_take(error);
        }
    }

    fn accept(&mut self, mut request: Request, seat: Seat) -> io::Result<()> {
        let endpoint = &mut request.endpoint;
        let ends = endpoint.peer_address().zip(endpoint.local_address());
        let (address, reached) = ends.ok_or(io::ErrorKind::AddrNotAvailable)?;
        endpoint.move_to(&self.endpoints.channels[self.index])?;
        let running = self
            .pollers
            .iter()
            .find(|poller| endpoint.is_on(&poller.device) && !poller.is_ending());
        let poller = match running {
            Some(poller) => poller.clone(),
            None => {
                let (service, ledger) = (self.service.clone(), self.ledger.clone());
                let poller =
                    Poller::start(&self.core, self.index, service, endpoint.device()?, ledger)?;
                self.pollers.push(poller.clone());
                poller
            }
        };
        poller.accept(request, Peer::new(Transport::Rdma, address, reached), seat)
    }
}
