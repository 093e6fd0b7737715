//! Devices, their limits, and protection domains.

use std::ffi::CStr;
use std::io;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::Arc;

use rdma_sys as sys;

use super::{checked, created};

/// librdmacm's open devices. While a list is held, none of those in it is closed, even if it is
/// unplugged.
struct List {
    contexts: NonNull<*mut sys::ibv_context>,
    len: usize,
}

// SAFETY: the list is never changed, and libibverbs lets any thread use a context.
unsafe impl Send for List {}
// SAFETY: as above.
unsafe impl Sync for List {}

impl Drop for List {
    fn drop(&mut self) {
        // SAFETY: it came from `rdma_get_devices`, and every `Device` of it is gone.
        unsafe { sys::rdma_free_devices(self.contexts.as_ptr()) };
    }
}

/// What a device can do.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The depth of a send or receive queue.
    pub max_queue_depth: usize,
    /// The entries of a completion queue.
    pub max_completions: usize,
    /// The RDMA Reads that a queue pair may have under way.
    pub max_reads_out: u8,
    /// The RDMA Reads that a queue pair may be answering.
    pub max_reads_in: u8,
    /// Whether it has Send With Invalidate.
    pub can_invalidate: bool,
    /// Whether an RDMA Read needs [`Access::ReadSink`](super::Access::ReadSink), as on iWARP.
    pub reads_need_remote_write: bool,
    /// Whether it can have a [`QueuePair`](super::QueuePair) at all. InfiniBand, RoCE and iWARP
    /// can. Amazon's EFA and Cisco's usNIC carry only datagrams.
    pub has_reliable_connections: bool,
}

/// An RDMA device.
#[derive(Clone)]
pub struct Device {
    list: Arc<List>,
    index: usize,
}

impl Device {
    /// All devices of this machine.
    pub fn all() -> io::Result<Vec<Self>> {
        let mut len = 0;
        // SAFETY: `len` is a place for the count.
        let contexts = created(unsafe { sys::rdma_get_devices(&raw mut len) })?;
        let list = Arc::new(List { contexts, len: len as usize });
        Ok((0..list.len).map(|index| Self { list: list.clone(), index }).collect())
    }

    pub(super) fn context(&self) -> *mut sys::ibv_context {
        // SAFETY: the index is within the list.
        unsafe { *self.list.contexts.as_ptr().add(self.index) }
    }

    /// Such as `mlx5_0`.
    pub fn name(&self) -> String {
        // SAFETY: the list keeps the context, and so its device and that device's name, alive.
        unsafe { CStr::from_ptr(sys::ibv_get_device_name((*self.context()).device)) }
            .to_string_lossy()
            .into()
    }

    /// Asks the device.
    pub fn limits(&self) -> io::Result<Limits> {
        let mut attributes = MaybeUninit::<sys::ibv_device_attr>::zeroed();
        // SAFETY: the context is open, and `attributes` is a place for the answer.
        checked(unsafe { sys::ibv_query_device(self.context(), attributes.as_mut_ptr()) })?;
        // SAFETY: it holds only integers, and was zeroed.
        let attributes = unsafe { attributes.assume_init() };
        let extensions = sys::ibv_device_cap_flags::IBV_DEVICE_MEM_MGT_EXTENSIONS.0;
        Ok(Limits {
            max_queue_depth: attributes.max_qp_wr.max(0) as usize,
            max_completions: attributes.max_cqe.max(0) as usize,
            // librdmacm checks against the low byte, and takes 255 for "whatever the device has".
            max_reads_out: (attributes.max_qp_init_rd_atom as u8).min(254),
            max_reads_in: (attributes.max_qp_rd_atom as u8).min(254),
            can_invalidate: attributes.device_cap_flags & extensions != 0,
            reads_need_remote_write: self.is_iwarp(),
            // RoCE counts as InfiniBand.
            has_reliable_connections: self.is_iwarp()
                || self.transport() == sys::ibv_transport_type::IBV_TRANSPORT_IB,
        })
    }

    pub(super) fn is_iwarp(&self) -> bool {
        self.transport() == sys::ibv_transport_type::IBV_TRANSPORT_IWARP
    }

    fn transport(&self) -> sys::ibv_transport_type::Type {
        // SAFETY: the list keeps the context, and so its device, alive.
        unsafe { (*(*self.context()).device).transport_type }
    }
}

impl PartialEq for Device {
    fn eq(&self, other: &Self) -> bool {
        self.context() == other.context()
    }
}

/// A protection domain: a queue pair, and its peer, can reach the regions of its own alone.
pub struct Domain {
    pub(super) raw: NonNull<sys::ibv_pd>,
    _device: Device,
}

// SAFETY: libibverbs lets any thread use a protection domain.
unsafe impl Send for Domain {}
// SAFETY: as above.
unsafe impl Sync for Domain {}

impl Domain {
    /// A new one, with nothing in it.
    pub fn new(device: &Device) -> io::Result<Arc<Self>> {
        // SAFETY: the context is open, and stays so through `_device`.
        let raw = created(unsafe { sys::ibv_alloc_pd(device.context()) })?;
        Ok(Arc::new(Self { raw, _device: device.clone() }))
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // SAFETY: its regions and queue pairs each held it, so they are gone.
        unsafe { sys::ibv_dealloc_pd(self.raw.as_ptr()) };
    }
}
