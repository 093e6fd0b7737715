//! Setting up a connection: its device, its memory and its terms.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, epoll};
use rustix::process::{Resource, getrlimit};
use trunkline_rdma::Settings;
use trunkline_rdma::verbs::{
    Access, CompletionQueue, Domain, Endpoint, Event, EventChannel, QueuePair, Region, Terms,
};

use super::chunks::{MAX_ROOM_BYTES, Thresholds};
use crate::client::error::{Cause, Error, Result};
use crate::client::transport::wait;
use crate::transport::rdma::{Unusable, check_devices};

/// The longest inline message in either direction. It is what Linux offers.
pub(super) const INLINE_BYTES: usize = 4096;
/// The credits that are asked for, if the device's queues are deep enough.
const MAX_CREDITS: usize = 64;
/// For the chunks of all calls in flight.
pub(super) const CHUNK_BYTES: usize = 2 * MAX_ROOM_BYTES + (512 << 10);
const LOCKED_BYTES: usize = CHUNK_BYTES + 2 * MAX_CREDITS * INLINE_BYTES;

/// The key of the chunks serves every call, so the server must not invalidate it.
const SETTINGS: Settings =
    Settings { remote_invalidation: false, send_bytes: INLINE_BYTES, receive_bytes: INLINE_BYTES };

/// What a connection has beside its queue pair.
pub(super) struct Line {
    pub events: Arc<EventChannel>,
    pub completions: Arc<CompletionQueue>,
    /// Polls as readable when either of those does.
    pub news: OwnedFd,
    /// A receive and a send for each credit.
    pub messages: Arc<Region>,
    /// All that the server can reach.
    pub chunks: Arc<Region>,
    pub max_credits: usize,
    pub inline: Thresholds,
}

/// The queue pair has its receives posted, and the completion queue is armed.
pub(super) fn dial(server: SocketAddr, timeout: Duration) -> Result<(QueuePair<()>, Line)> {
    check_devices().map_err(|why| match why {
        Unusable::NoDevice => Cause::RdmaNoDevice,
        Unusable::NoReliableConnections(devices) => Cause::RdmaNoReliableConnections(devices),
    })?;
    let failed = |error: io::Error| -> Error {
        match (error.raw_os_error(), getrlimit(Resource::Memlock).current) {
            // Queues count against the limit as regions do. A limit of zero gives EPERM.
            (Some(libc::ENOMEM | libc::EPERM), Some(limit_bytes)) => {
                Cause::RdmaLockedMemory { needed_bytes: LOCKED_BYTES, limit_bytes }.into()
            }
            _ => Cause::RdmaConnect(server, error).into(),
        }
    };
    let events = EventChannel::new().map_err(failed)?;
    let started = Instant::now();
    let next_step = || loop {
        match events.next_event().map_err(failed)? {
            Some((_, Event::Ended(error))) => return Err(failed(error)),
            Some((_, Event::Resolved)) => return Ok(None),
            Some((_, Event::Established(theirs))) => return Ok(Some(theirs)),
            Some(_) => {}
            None => {
                let left = timeout.checked_sub(started.elapsed());
                let left = left.ok_or_else(|| failed(io::ErrorKind::TimedOut.into()))?;
                wait(&mut [PollFd::new(&events, PollFlags::IN)], left)?;
            }
        }
    };

    let endpoint = Endpoint::resolve(&events, server, timeout).map_err(failed)?;
    next_step()?;
    endpoint.resolve_route(timeout).map_err(failed)?;
    next_step()?;
    let (queues, mut line) = start(endpoint, events.clone()).map_err(failed)?;
    let theirs = next_step()?.ok_or_else(|| failed(io::ErrorKind::NotConnected.into()))?;
    line.inline = thresholds(theirs);
    Ok((queues, line))
}

fn thresholds(theirs: Settings) -> Thresholds {
    Thresholds {
        call_bytes: SETTINGS.inline_bytes_to(theirs),
        reply_bytes: theirs.inline_bytes_to(SETTINGS),
    }
}

/// Gives a resolved endpoint all that it needs, and starts to connect.
fn start(endpoint: Endpoint, events: Arc<EventChannel>) -> io::Result<(QueuePair<()>, Line)> {
    let device = endpoint.device()?;
    let limits = device.limits()?;
    let max_credits = MAX_CREDITS.min(limits.max_queue_depth).min(limits.max_completions / 2);
    let domain = Domain::new(&device)?;
    let messages = Region::new(&domain, 2 * max_credits * INLINE_BYTES, Access::Local)?;
    let chunks = Region::new(&domain, CHUNK_BYTES, Access::Remote)?;
    let completions = CompletionQueue::new(&device, 2 * max_credits, 0)?;
    completions.arm()?;

    let news = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    for source in [events.as_fd(), completions.as_fd()] {
        epoll::add(&news, source, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
    }

    let mut queues = QueuePair::new(endpoint, &domain, &completions, max_credits, max_credits)?;
    std::iter::from_fn(|| messages.take(INLINE_BYTES))
        .take(max_credits)
        .for_each(|buffer| queues.receive(buffer));
    queues.connect(Terms { settings: SETTINGS, reads_out: 0, reads_in: limits.max_reads_in })?;
    let inline = thresholds(Settings::BASIC);
    Ok((queues, Line { events, completions, news, messages, chunks, max_credits, inline }))
}
