//! Choosing a connection type: all are tried at once, and the best is kept (RFC 8587 §5.2.3).

use std::net::SocketAddr;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::connection::Connection;
use super::error::{Cause, Error, Result};
use super::location::Place;
use super::options::Context;
use super::tcp::SourcePort;
use super::trunk::Trunk;
use crate::Transport;
use crate::rpc::Credential;

/// All that it takes to make a connection.
#[derive(Clone, Copy, Debug)]
pub(super) struct Endpoint {
    pub address: SocketAddr,
    pub transport: Transport,
    pub source: SourcePort,
    credential: Credential,
    timeout: Duration,
    connect_timeout: Duration,
}

impl Endpoint {
    /// A connection on which an RPC server has answered. A listener alone proves nothing.
    pub fn connect(&self) -> Result<Connection> {
        let Self { address, transport, source, credential, connect_timeout, .. } = *self;
        let started = Instant::now();
        let mut connection =
            Connection::connect_over(transport, address, source, credential, connect_timeout)?;
        connection.timeout = connect_timeout.saturating_sub(started.elapsed());
        if let Err(error) = connection.compound(&[]) {
            match error.cause() {
                Cause::Refused(_) => {}
                Cause::TimedOut(_) => {
                    return Err(Cause::Connect(address, io::ErrorKind::TimedOut.into()).into());
                }
                _ => return Err(error),
            }
        }
        connection.timeout = self.timeout;
        Ok(connection)
    }

    /// Connects from a port below 1024, after an ordinary one has met with `refusal`.
    pub fn connect_privileged(&mut self, refusal: Error) -> Result<Connection> {
        if (self.transport, self.source) != (Transport::Tcp, SourcePort::Any) {
            return Err(refusal);
        }
        self.source = SourcePort::Privileged;
        self.connect().map_err(|error| match error.cause() {
            Cause::PrivilegedPort(_) => refusal.note(
                "If the export demands a source port below 1024, run as root or lift the demand",
            ),
            _ => refusal,
        })
    }
}

/// Starts to connect to `place` by every connection type, and waits for `limit` on each port.
pub(super) fn start(cx: &Context, place: &Place, limit: Duration) -> Race<Trunk> {
    Race::start(cx.options.transports.iter().map(|&transport| {
        let endpoint = Endpoint {
            address: place.address,
            transport,
            source: SourcePort::Any,
            credential: cx.credential,
            timeout: cx.options.timeout,
            connect_timeout: limit,
        };
        let place = place.clone();
        move || on_any_port(endpoint, place)
    }))
}

fn on_any_port(template: Endpoint, place: Place) -> Result<Trunk> {
    let mut failure = None;
    for &port in place.ports.of(template.transport) {
        let mut endpoint = template;
        endpoint.address.set_port(port);
        let connected = endpoint.connect().or_else(|error| match error.cause() {
            Cause::Closed => endpoint.connect_privileged(error),
            _ => Err(error),
        });
        match connected {
            Ok(connection) => return Ok(Trunk { connection, endpoint, place }),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    Err(failure.expect("a place has a port for each connection type"))
}

/// Attempts that run side by side, the best first. One that is not waited for ends by its own
/// time limit, and what it has made is dropped.
pub(super) struct Race<T> {
    arrivals: Receiver<(usize, Instant, Result<T>)>,
    outcomes: Vec<Option<Result<T>>>,
}

impl<T: Send + 'static> Race<T> {
    pub fn start<F: FnOnce() -> Result<T> + Send + 'static>(
        attempts: impl Iterator<Item = F>,
    ) -> Self {
        let (sender, arrivals) = mpsc::channel();
        let spawn = |(rank, attempt): (usize, F)| {
            let sender = sender.clone();
            let work = move || {
                let outcome = attempt();
                sender.send((rank, Instant::now(), outcome)).ok()
            };
            let failure = thread::Builder::new().spawn(work).err();
            failure.map(|error| Err(Cause::Io(error).into()))
        };
        Self { outcomes: attempts.enumerate().map(spawn).collect(), arrivals }
    }

    /// The best success. One that is better has until `prefer_for` after the first. If all fail,
    /// the error is that of the last, which is the one that is expected to work everywhere.
    pub fn best(mut self, prefer_for: Duration) -> Result<T> {
        let mut first_success = None;
        while let Some(None) = self.outcomes.iter().find(|it| !matches!(it, Some(Err(_)))) {
            let left = first_success
                .map_or(Duration::MAX, |at: Instant| prefer_for.saturating_sub(at.elapsed()));
            let Ok((rank, at, outcome)) = self.arrivals.recv_timeout(left) else { break };
            first_success = first_success.or(outcome.is_ok().then_some(at));
            self.outcomes[rank] = Some(outcome);
        }
        let outcomes = self.outcomes.into_iter().flatten();
        outcomes.reduce(|best, next| best.or(next)).unwrap_or_else(|| Err(Cause::Broken.into()))
    }

    /// Every outcome, in order.
    pub fn all(mut self) -> Vec<Result<T>> {
        for (rank, _, outcome) in self.arrivals {
            self.outcomes[rank] = Some(outcome);
        }
        self.outcomes.into_iter().flatten().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Attempt = Box<dyn FnOnce() -> Result<&'static str> + Send>;

    fn best(attempts: [Attempt; 2], prefer_for: Duration) -> Result<&'static str> {
        Race::start(attempts.into_iter()).best(prefer_for)
    }

    #[test]
    fn the_preferred_type_wins_though_it_answers_later() {
        let (done, other_is_done) = mpsc::channel();
        let preferred = move || other_is_done.recv().map(|()| Ok("preferred")).unwrap();
        let other = move || done.send(()).map(|()| Ok("other")).unwrap();
        assert_eq!(
            best([Box::new(preferred), Box::new(other)], Duration::MAX).unwrap(),
            "preferred"
        );
    }

    #[test]
    fn a_silent_type_is_not_waited_for_to_the_end() {
        for (silent_rank, prefer_for) in [(0, Duration::from_millis(10)), (1, Duration::MAX)] {
            let (_until_the_end, silence) = mpsc::channel();
            let mut attempts: [Attempt; 2] = [Box::new(|| Ok("up")), Box::new(|| Ok("up"))];
            attempts[silent_rank] = Box::new(move || Ok(silence.recv().unwrap_or("late")));
            assert_eq!(best(attempts, prefer_for).unwrap(), "up");
        }
    }

    #[test]
    fn a_type_that_fails_gives_way_and_the_last_failure_is_told() {
        let failing = |cause: Cause| Box::new(move || Err(cause.into()));
        assert_eq!(
            best([failing(Cause::Closed), Box::new(|| Ok("up"))], Duration::MAX).unwrap(),
            "up"
        );
        let error = best([failing(Cause::Closed), failing(Cause::Stopped)], Duration::MAX);
        assert!(matches!(error.unwrap_err().cause(), Cause::Stopped));
    }
}
