//! Receive buffers that the kernel picks from, so that an idle connection holds none.
//!
//! A buffer is the kernel's until a completion names it, then a [`Filled`]'s until that is
//! dropped. Holders do not keep one across an await.

use std::cell::Cell;
use std::io;
use std::ops::Deref;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::types::BufRingEntry;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use super::ring::Ring;

pub(super) const GROUP: u16 = 0;
/// A power of two. Few enough to stay in the processor's cache as they are used in turn.
const COUNT: u16 = 64;
const BUFFER_BYTES: usize = 64 << 10;
/// The buffers come first, which leaves the ring of entries aligned to any page size.
const ENTRIES_OFFSET: usize = COUNT as usize * BUFFER_BYTES;
const MAPPING_BYTES: usize = ENTRIES_OFFSET + COUNT as usize * size_of::<BufRingEntry>();

pub(super) struct ProvidedBuffers {
    mapping: *mut u8,
    tail: Cell<u16>,
}

impl ProvidedBuffers {
    /// # Safety
    ///
    /// No receive may be in flight or be started on `ring` once the result is dropped.
    pub unsafe fn register(ring: &Ring) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new anonymous mapping, at an address that the kernel chooses.
        let mapping = unsafe {
            mmap_anonymous(std::ptr::null_mut(), MAPPING_BYTES, access, MapFlags::PRIVATE)
        }?;
        let buffers = Self { mapping: mapping.cast(), tail: Cell::new(0) };
        (0..COUNT).for_each(|id| buffers.give(id));
        // SAFETY: the entries stay mapped until `buffers` is dropped, after the last receive.
        unsafe { ring.register_buffers(buffers.entries() as u64, COUNT, GROUP) }?;
        Ok(buffers)
    }

    fn entries(&self) -> *mut BufRingEntry {
        self.mapping.wrapping_add(ENTRIES_OFFSET).cast()
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        self.mapping.wrapping_add(usize::from(id) * BUFFER_BYTES)
    }

    fn give(&self, id: u16) {
        let tail = self.tail.get();
        // SAFETY: the entry is inside the mapping, and the kernel is done with it: there are as
        // many entries as buffers, and buffer `id` is in none of them.
        let entry = unsafe { &mut *self.entries().add(usize::from(tail % COUNT)) };
        entry.set_addr(self.buffer(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail.set(tail.wrapping_add(1));
        // SAFETY: the tail is an aligned u16 in the first entry, which only this thread writes.
        let shared = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.entries()).cast_mut()) };
        shared.store(self.tail.get(), Ordering::Release);
    }

    /// # Safety
    ///
    /// A completion must have handed over buffer `id` with `len` bytes, and it is taken only once.
    pub unsafe fn take(&self, id: u16, len: usize) -> Filled<'_> {
        Filled { buffers: self, id, len }
    }
}

impl Drop for ProvidedBuffers {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, no `Filled` borrows it and no receive is in flight.
        let _ = unsafe { munmap(self.mapping.cast(), MAPPING_BYTES) };
    }
}

/// A buffer that the kernel has handed over.
pub(crate) struct Filled<'b> {
    buffers: &'b ProvidedBuffers,
    id: u16,
    len: usize,
}

impl Deref for Filled<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the kernel filled `len` bytes, and leaves the buffer alone until it is given back.
        unsafe { std::slice::from_raw_parts(self.buffers.buffer(self.id), self.len) }
    }
}

impl Drop for Filled<'_> {
    fn drop(&mut self) {
        self.buffers.give(self.id);
    }
}
