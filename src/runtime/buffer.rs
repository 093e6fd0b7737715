//! A core's pool of buffers for requests and file data. They are freed where they were made.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut, Range};
use std::rc::Rc;

use bytes::Bytes;

/// Class `n` holds 2^n bytes plus this, so that the usual payloads fit along with their headers.
const HEADROOM_BYTES: usize = 512;
/// Where direct I/O can start on nearly all disks.
const SECTOR_BYTES: usize = 512;
const CLASSES: usize = 22;
/// The most memory that a core keeps in unused buffers.
const MAX_SPARE_BYTES: usize = 16 << 20;

#[derive(Default)]
struct Spares {
    by_class: [Vec<Box<[u8]>>; CLASSES],
    bytes: usize,
    lent_bytes: usize,
    exempt_bytes: usize,
}

#[derive(Clone, Default)]
pub(crate) struct BufferPool(Rc<RefCell<Spares>>);

fn class_of(len: usize) -> usize {
    len.saturating_sub(HEADROOM_BYTES).max(HEADROOM_BYTES).next_power_of_two().ilog2() as usize
}

impl BufferPool {
    /// A buffer of `len` bytes, which hold whatever an earlier user left.
    pub fn take(&self, len: usize) -> Buffer {
        let class = class_of(len);
        let mut spares = self.0.borrow_mut();
        let bytes = match spares.by_class.get_mut(class).and_then(Vec::pop) {
            Some(bytes) => {
                spares.bytes -= bytes.len();
                bytes
            }
            None => vec![0; (1 << class) + HEADROOM_BYTES].into(),
        };
        spares.lent_bytes += bytes.len();
        Buffer { bytes, start: 0, len, pool: self.clone() }
    }

    /// The same at an address that suits direct I/O.
    pub fn take_aligned(&self, len: usize) -> Buffer {
        let mut buffer = self.take(len + SECTOR_BYTES - 1);
        (buffer.start, buffer.len) = (buffer.as_ptr().addr().wrapping_neg() % SECTOR_BYTES, len);
        buffer
    }

    fn give_back(&self, capacity: usize, bytes: Option<Box<[u8]>>) {
        let spares = &mut *self.0.borrow_mut();
        spares.lent_bytes -= capacity;
        if let Some(bytes) = bytes.filter(|bytes| !bytes.is_empty())
            && spares.bytes + capacity <= MAX_SPARE_BYTES
            && let Some(class) = spares.by_class.get_mut(class_of(capacity))
        {
            spares.bytes += capacity;
            class.push(bytes);
        }
    }

    /// The memory of all buffers that are in use, but for what is exempt.
    pub fn lent_bytes(&self) -> usize {
        let spares = self.0.borrow();
        spares.lent_bytes.saturating_sub(spares.exempt_bytes)
    }

    /// For memory that no request can give back, and that has a bound of its own.
    pub fn exempt(&self, bytes: usize) -> Exemption {
        self.0.borrow_mut().exempt_bytes += bytes;
        Exemption(self.clone(), bytes)
    }

    pub fn copy_of(&self, bytes: &[u8]) -> Buffer {
        let mut buffer = self.take(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }
}

/// It ends when this is dropped.
pub(crate) struct Exemption(BufferPool, usize);

impl Drop for Exemption {
    fn drop(&mut self) {
        self.0.0.borrow_mut().exempt_bytes -= self.1;
    }
}

pub(crate) struct Buffer {
    bytes: Box<[u8]>,
    start: usize,
    len: usize,
    pool: BufferPool,
}

impl Buffer {
    /// The memory that it holds on to.
    pub fn capacity(&self) -> usize {
        self.bytes.len()
    }

    /// Cuts it to `len` bytes, if it has more. If that is far less, it moves to a smaller buffer.
    pub fn truncate(&mut self, len: usize) {
        if len < self.len / 4 {
            *self = self.pool.copy_of(&self[..len]);
        }
        self.len = self.len.min(len);
    }

    /// Keeps the content that fits. New bytes hold whatever an earlier user left.
    pub fn resize(&mut self, len: usize) {
        if self.start + len > self.bytes.len() {
            let mut larger = self.pool.take(len);
            larger[..self.len].copy_from_slice(self);
            *self = larger;
        }
        self.len = len;
    }

    /// Makes it something that others can keep parts of, without a copy.
    pub fn share(mut self) -> SharedBuffer {
        SharedBuffer {
            bytes: std::mem::take(&mut self.bytes).into(),
            part: self.start..self.start + self.len,
            pool: self.pool.clone(),
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..][..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..][..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.give_back(self.capacity(), Some(std::mem::take(&mut self.bytes)));
    }
}

/// Its memory returns to the pool unless somebody still has a part of it.
pub(crate) struct SharedBuffer {
    bytes: Bytes,
    part: Range<usize>,
    pool: BufferPool,
}

impl SharedBuffer {
    pub fn to_bytes(&self) -> Bytes {
        self.bytes.slice(self.part.clone())
    }
}

impl Deref for SharedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.part.clone()]
    }
}

impl Drop for SharedBuffer {
    fn drop(&mut self) {
        let bytes = std::mem::take(&mut self.bytes);
        self.pool.give_back(bytes.len(), bytes.is_unique().then(|| Vec::from(bytes).into()));
    }
}
