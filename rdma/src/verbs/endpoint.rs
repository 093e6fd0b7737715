//! The connection manager's counterpart of a socket.

use std::io;
use std::net::SocketAddr;
use std::ptr::{NonNull, null_mut};
use std::sync::Arc;
use std::time::Duration;

use rdma_sys as sys;
use socket2::{SockAddr, SockAddrStorage};

use super::{Device, EventChannel, checked, created};
use crate::Settings;

// From rdma_cma.h, where they are in enumerations without a name.
const OPTION_LEVEL_ID: i32 = 0;
const OPTION_ONE_FAMILY: i32 = 2;
/// The most that the transport allows.
const TRANSPORT_RETRIES: u8 = 7;

/// Tells apart the endpoints that exist at one time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EndpointId(usize);

impl EndpointId {
    pub(super) fn of(raw: *mut sys::rdma_cm_id) -> Self {
        Self(raw.addr())
    }
}

/// What one side offers for a connection.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// Goes to the peer as private data.
    pub settings: Settings,
    /// How many RDMA Reads this side has under way at most.
    pub reads_out: u8,
    /// How many it answers at a time.
    pub reads_in: u8,
}

/// A listener, or one end of a connection.
pub struct Endpoint {
    pub(super) raw: NonNull<sys::rdma_cm_id>,
    pub(super) channel: Arc<EventChannel>,
}

// SAFETY: librdmacm lets any thread use an id.
unsafe impl Send for Endpoint {}

impl Endpoint {
    /// # Safety
    ///
    /// `raw` must be an id on `channel` that nothing else owns.
    pub(super) unsafe fn from_raw(
        raw: NonNull<sys::rdma_cm_id>,
        channel: Arc<EventChannel>,
    ) -> Self {
        Self { raw, channel }
    }

    fn new(channel: &Arc<EventChannel>) -> io::Result<Self> {
        let mut raw = null_mut();
        let connected = sys::rdma_port_space::RDMA_PS_TCP;
        // SAFETY: `raw` is a place for the answer, and the endpoint will hold the channel.
        checked(unsafe {
            sys::rdma_create_id(channel.raw.as_ptr(), &raw mut raw, null_mut(), connected)
        })?;
        Ok(Self { raw: created(raw)?, channel: channel.clone() })
    }

    /// A listener. An IPv6 address is for IPv6 alone.
    pub fn listen(
        channel: &Arc<EventChannel>,
        address: SocketAddr,
        backlog: i32,
    ) -> io::Result<Self> {
        let endpoint = Self::new(channel)?;
        let (raw, address, mut on) = (endpoint.raw.as_ptr(), SockAddr::from(address), 1i32);
        // SAFETY: the id is alive, and each call copies what it is pointed to.
        unsafe {
            checked(sys::rdma_set_option(
                raw,
                OPTION_LEVEL_ID,
                OPTION_ONE_FAMILY,
                (&raw mut on).cast(),
                size_of_val(&on),
            ))?;
            checked(sys::rdma_bind_addr(raw, address.as_ptr().cast_mut().cast()))?;
            checked(sys::rdma_listen(raw, backlog))?;
        }
        Ok(endpoint)
    }

    /// Starts to look for the device that reaches `peer`. After [`Event::Resolved`](super::Event),
    /// [`Self::resolve_route`] is next.
    pub fn resolve(
        channel: &Arc<EventChannel>,
        peer: SocketAddr,
        timeout: Duration,
    ) -> io::Result<Self> {
        let (endpoint, peer) = (Self::new(channel)?, SockAddr::from(peer));
        let peer = peer.as_ptr().cast_mut().cast();
        // SAFETY: the id is alive, and the call copies the address.
        checked(unsafe {
            sys::rdma_resolve_addr(endpoint.raw.as_ptr(), null_mut(), peer, millis(timeout))
        })?;
        Ok(endpoint)
    }

    /// After its [`Event::Resolved`](super::Event), the endpoint can have a queue pair and connect.
    pub fn resolve_route(&self, timeout: Duration) -> io::Result<()> {
        // SAFETY: the id is alive.
        checked(unsafe { sys::rdma_resolve_route(self.raw.as_ptr(), millis(timeout)) })
    }

    /// What its events go by.
    pub fn id(&self) -> EndpointId {
        EndpointId::of(self.raw.as_ptr())
    }

    /// Sends its events, those that wait included, to `channel`.
    pub fn move_to(&mut self, channel: &Arc<EventChannel>) -> io::Result<()> {
        if !Arc::ptr_eq(channel, &self.channel) {
            // SAFETY: both are alive, and no event of this id is left unacknowledged for long.
            checked(unsafe { sys::rdma_migrate_id(self.raw.as_ptr(), channel.raw.as_ptr()) })?;
            self.channel = channel.clone();
        }
        Ok(())
    }

    /// Whether it is bound to `device`. One that is bound to a wildcard or to loopback has none.
    pub fn is_on(&self, device: &Device) -> bool {
        // SAFETY: the id is alive.
        unsafe { (*self.raw.as_ptr()).verbs == device.context() }
    }

    /// The device that it is bound to; `ENODEV` if there is none.
    pub fn device(&self) -> io::Result<Device> {
        let found = Device::all()?.into_iter().find(|device| self.is_on(device));
        found.ok_or(io::Error::from_raw_os_error(libc::ENODEV))
    }

    /// `None` if it is no IP address.
    pub fn local_address(&self) -> Option<SocketAddr> {
        // SAFETY: the id is alive, and any bytes are a valid `sockaddr_storage`.
        ip_address(unsafe { (*self.raw.as_ptr()).route.addr.src_addr_union.src_storage })
    }

    /// `None` if it is no IP address.
    pub fn peer_address(&self) -> Option<SocketAddr> {
        // SAFETY: as above.
        ip_address(unsafe { (*self.raw.as_ptr()).route.addr.dst_addr_union.dst_storage })
    }

    /// Accepts, or connects.
    pub(super) fn start(
        &self,
        terms: Terms,
        call: unsafe extern "C" fn(*mut sys::rdma_cm_id, *mut sys::rdma_conn_param) -> i32,
    ) -> io::Result<()> {
        let private_data = terms.settings.to_private_data();
        let mut parameters = sys::rdma_conn_param {
            private_data: private_data.as_ptr().cast(),
            private_data_len: private_data.len() as u8,
            responder_resources: terms.reads_in,
            initiator_depth: terms.reads_out,
            flow_control: 0,
            retry_count: TRANSPORT_RETRIES,
            // Credits see to it that a receive is always there.
            rnr_retry_count: 0,
            srq: 0,
            qp_num: 0,
        };
        // SAFETY: the id is alive, and both calls copy the parameters and the private data.
        checked(unsafe { call(self.raw.as_ptr(), &raw mut parameters) })
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        // SAFETY: its queue pair owned it, so that is gone. The kernel refuses or disconnects.
        unsafe { sys::rdma_destroy_id(self.raw.as_ptr()) };
    }
}

fn millis(duration: Duration) -> i32 {
    duration.as_millis().min(i32::MAX as u128) as i32
}

fn ip_address(raw: libc::sockaddr_storage) -> Option<SocketAddr> {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: that is the type which the storage wraps. Its family tells how much of it counts.
    unsafe {
        *storage.view_as::<libc::sockaddr_storage>() = raw;
        SockAddr::new(storage, size_of_val(&raw) as libc::socklen_t)
    }
    .as_socket()
}
