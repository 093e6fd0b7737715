//! The connection manager's events.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::{NonNull, null_mut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rdma_sys as sys;
use sys::rdma_cm_event_type as kind;

use super::{Endpoint, EndpointId, checked, created, set_nonblocking};
use crate::Settings;

/// A peer's wish to connect.
pub struct Request {
    /// Dropping it refuses the peer.
    pub endpoint: Endpoint,
    /// What the peer said of itself.
    pub settings: Settings,
    /// How many RDMA Reads the peer will answer at a time.
    pub max_reads_out: u8,
}

/// What has happened to an [`Endpoint`].
#[non_exhaustive]
pub enum Event {
    /// To a listener: a peer wants to connect.
    Request(Request),
    /// The address, or the route, has been found.
    Resolved,
    /// The connection is up. On the side that connected, this is what the peer said of itself.
    Established(Settings),
    /// It could not be made, or is over. The endpoint is of no more use.
    Ended(io::Error),
    /// Something that needs no action.
    Other,
}

/// Where the events of some endpoints arrive. Its descriptor polls as readable when one has.
pub struct EventChannel {
    pub(super) raw: NonNull<sys::rdma_event_channel>,
    /// librdmacm uses an endpoint's queue pair while it fetches an event for it.
    fetching: Mutex<()>,
}

// SAFETY: librdmacm lets any thread use a channel.
unsafe impl Send for EventChannel {}
// SAFETY: as above.
unsafe impl Sync for EventChannel {}

impl EventChannel {
    /// Fails with `ENODEV` or `ENOENT` on a machine without RDMA.
    pub fn new() -> io::Result<Arc<Self>> {
        // SAFETY: it takes no argument.
        let raw = created(unsafe { sys::rdma_create_event_channel() })?;
        let channel = Self { raw, fetching: Mutex::new(()) };
        set_nonblocking(channel.as_fd())?;
        Ok(Arc::new(channel))
    }

    pub(super) fn hold_events(&self) -> MutexGuard<'_, ()> {
        self.fetching.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The next event and whose it is, without waiting.
    pub fn next_event(self: &Arc<Self>) -> io::Result<Option<(EndpointId, Event)>> {
        let (_fetching, mut raw) = (self.hold_events(), null_mut());
        // SAFETY: `raw` is a place for the answer.
        match checked(unsafe { sys::rdma_get_cm_event(self.raw.as_ptr(), &raw mut raw) }) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            outcome => outcome?,
        }
        // SAFETY: the event is valid until it is acknowledged.
        let event = unsafe { self.copy_event(&*raw) };
        // SAFETY: it is acknowledged once, and nothing of it is borrowed any more.
        unsafe { sys::rdma_ack_cm_event(raw) };
        Ok(Some(event))
    }

    /// # Safety
    ///
    /// `raw` must be an event of this channel that has not been acknowledged, or copied before.
    unsafe fn copy_event(self: &Arc<Self>, raw: &sys::rdma_cm_event) -> (EndpointId, Event) {
        // SAFETY: all endpoints here are of the connected kind, for which `conn` is the variant.
        let terms = unsafe { &raw.param.conn };
        let settings = || match NonNull::new(terms.private_data.cast_mut().cast::<u8>()) {
            // SAFETY: the event owns that many bytes there.
            Some(data) => Settings::parse(unsafe {
                std::slice::from_raw_parts(data.as_ptr(), terms.private_data_len.into())
            }),
            None => Settings::BASIC,
        };
        let ended = |kind: io::ErrorKind| Event::Ended(kind.into());
        let event = match raw.event {
            kind::RDMA_CM_EVENT_CONNECT_REQUEST => {
                // SAFETY: a request comes with a new id on this channel, for its receiver to own.
                let endpoint =
                    unsafe { Endpoint::from_raw(NonNull::new_unchecked(raw.id), self.clone()) };
                // The event has the two depths from this side's point of view.
                let request = Request {
                    endpoint,
                    settings: settings(),
                    max_reads_out: terms.initiator_depth,
                };
                return (EndpointId::of(raw.listen_id), Event::Request(request));
            }
            kind::RDMA_CM_EVENT_ADDR_RESOLVED | kind::RDMA_CM_EVENT_ROUTE_RESOLVED => {
                Event::Resolved
            }
            kind::RDMA_CM_EVENT_ESTABLISHED => Event::Established(settings()),
            kind::RDMA_CM_EVENT_ADDR_ERROR
            | kind::RDMA_CM_EVENT_ROUTE_ERROR
            | kind::RDMA_CM_EVENT_UNREACHABLE => ended(io::ErrorKind::HostUnreachable),
            kind::RDMA_CM_EVENT_REJECTED => ended(io::ErrorKind::ConnectionRefused),
            kind::RDMA_CM_EVENT_CONNECT_ERROR | kind::RDMA_CM_EVENT_DISCONNECTED => {
                ended(io::ErrorKind::ConnectionReset)
            }
            kind::RDMA_CM_EVENT_DEVICE_REMOVAL => ended(io::ErrorKind::NetworkDown),
            // A bond has moved the address to another device.
            kind::RDMA_CM_EVENT_ADDR_CHANGE => ended(io::ErrorKind::AddrNotAvailable),
            _ => Event::Other,
        };
        (EndpointId::of(raw.id), event)
    }
}

impl AsFd for EventChannel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel keeps its descriptor open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.raw.as_ref().fd) }
    }
}

impl Drop for EventChannel {
    fn drop(&mut self) {
        // SAFETY: its endpoints each held it, so they are gone.
        unsafe { sys::rdma_destroy_event_channel(self.raw.as_ptr()) };
    }
}
