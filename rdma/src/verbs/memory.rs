//! Registered memory: a region that is registered once, and the buffers that are cut from it.

use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use range_alloc::RangeAllocator;
use rdma_sys as sys;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

use super::{Domain, created};
use crate::Segment;

/// Buffers take whole cache lines.
const ALIGN_BYTES: usize = 64;
/// Those of whole sectors start at one where there is room, so that direct I/O can fill them.
const SECTOR_BYTES: usize = 512;

/// What the peer may do to a region.
///
/// Bytes that it may write can change at any time. Copy them out before relying on them, unless the
/// peer is trusted to keep to the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Nothing.
    Local,
    /// Write: what iWARP demands of the target of an RDMA Read.
    ReadSink,
    /// Read and write, as a requester's chunks need.
    Remote,
}

struct Mapping {
    start: *mut u8,
    len: usize,
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's, and it is no longer registered or borrowed.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}

/// Memory that is pinned and known to a device.
pub struct Region {
    raw: NonNull<sys::ibv_mr>,
    mapping: Mapping,
    /// Only its owner's thread takes this lock.
    free: Mutex<RangeAllocator<usize>>,
    _domain: Arc<Domain>,
}

// SAFETY: the registration is only read, and each byte belongs to one `Buffer` at most.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    /// Registers `len` bytes of zeros. They count against the limit on locked memory.
    pub fn new(domain: &Arc<Domain>, len: usize, access: Access) -> io::Result<Arc<Self>> {
        use sys::ibv_access_flags as flags;
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new anonymous mapping, at an address that the kernel chooses.
        let start =
            unsafe { mmap_anonymous(std::ptr::null_mut(), len, protection, MapFlags::PRIVATE) }?;
        let mapping = Mapping { start: start.cast(), len };
        // SAFETY: the range is that mapping. A child process has no use for it, and would be given
        // a copy of every pinned page.
        unsafe { madvise(start, len, Advice::LinuxDontFork) }?;
        let remote = match access {
            Access::Local => flags(0),
            Access::ReadSink => flags::IBV_ACCESS_REMOTE_WRITE,
            Access::Remote => flags::IBV_ACCESS_REMOTE_WRITE | flags::IBV_ACCESS_REMOTE_READ,
        };
        let rights = (flags::IBV_ACCESS_LOCAL_WRITE | remote).0 as i32;
        // SAFETY: the mapping and the domain both outlive the registration.
        let raw = created(unsafe { sys::ibv_reg_mr(domain.raw.as_ptr(), start, len, rights) })?;
        let free = Mutex::new(RangeAllocator::new(0..len));
        Ok(Arc::new(Self { raw, mapping, free, _domain: domain.clone() }))
    }

    fn free(&self) -> MutexGuard<'_, RangeAllocator<usize>> {
        self.free.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A buffer of `len` bytes, which hold whatever an earlier one left; `None` if there is no room.
    pub fn take(self: &Arc<Self>, len: usize) -> Option<Buffer> {
        let (mut free, bytes) = (self.free(), len.max(1).checked_next_multiple_of(ALIGN_BYTES)?);
        let aligned =
            (bytes % SECTOR_BYTES == 0).then(|| free.allocate_range_aligned(bytes, SECTOR_BYTES));
        let range = aligned.and_then(Result::ok).or_else(|| free.allocate_range(bytes).ok())?;
        Some(Buffer { region: self.clone(), range, len })
    }

    fn registration(&self) -> &sys::ibv_mr {
        // SAFETY: it is valid until it is deregistered, and nothing writes to it.
        unsafe { self.raw.as_ref() }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: each buffer held the region, so no work request refers to it any more.
        unsafe { sys::ibv_dereg_mr(self.raw.as_ptr()) };
    }
}

/// A piece of a [`Region`], to which it returns when it is dropped.
pub struct Buffer {
    region: Arc<Region>,
    range: Range<usize>,
    len: usize,
}

impl Buffer {
    /// The longest that it can be.
    pub fn capacity(&self) -> usize {
        self.range.len()
    }

    /// New bytes hold whatever was there.
    ///
    /// # Panics
    ///
    /// If `len` is over its capacity.
    pub fn resize(&mut self, len: usize) {
        assert!(len <= self.capacity());
        self.len = len;
    }

    fn start(&self) -> *mut u8 {
        self.region.mapping.start.wrapping_add(self.range.start)
    }

    /// The peer's name for `part` of it. Panics if that is out of bounds.
    pub fn segment(&self, part: Range<usize>) -> Segment {
        let entry = self.scatter_entry(part);
        Segment { key: self.region.registration().rkey, len: entry.length, offset: entry.addr }
    }

    /// The device's name for `part` of it. Panics if that is out of bounds.
    pub(super) fn scatter_entry(&self, part: Range<usize>) -> sys::ibv_sge {
        assert!(part.start <= part.end && part.end <= self.len);
        let length = u32::try_from(part.len()).expect("a transfer is under 4 GiB");
        sys::ibv_sge {
            addr: self.start() as u64 + part.start as u64,
            length,
            lkey: self.region.registration().lkey,
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is mapped, initialised and this buffer's alone.
        unsafe { std::slice::from_raw_parts(self.start(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and the buffer is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.len) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.region.free().free_range(self.range.clone());
    }
}
