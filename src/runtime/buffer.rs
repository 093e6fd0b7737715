//! A core's pool of buffers for requests and file data. They are freed where they were made.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

/// Class `n` holds 2^n bytes plus this, so that the usual payloads fit along with their headers.
const HEADROOM_BYTES: usize = 512;
const CLASSES: usize = 22;
/// The most memory that a core keeps in unused buffers.
const MAX_SPARE_BYTES: usize = 16 << 20;

#[derive(Default)]
struct Spares {
    by_class: [Vec<Box<[u8]>>; CLASSES],
    bytes: usize,
    lent_bytes: usize,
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
        Buffer { bytes, len, pool: self.clone() }
    }

    /// The memory of all buffers that are in use.
    pub fn lent_bytes(&self) -> usize {
        self.0.borrow().lent_bytes
    }

    pub fn copy_of(&self, bytes: &[u8]) -> Buffer {
        let mut buffer = self.take(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }
}

pub(crate) struct Buffer {
    bytes: Box<[u8]>,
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
        if len > self.bytes.len() {
            let mut larger = self.pool.take(len);
            larger[..self.len].copy_from_slice(self);
            *self = larger;
        }
        self.len = len;
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let spares = &mut *self.pool.0.borrow_mut();
        let capacity = self.capacity();
        spares.lent_bytes -= capacity;
        if spares.bytes + capacity <= MAX_SPARE_BYTES
            && let Some(class) = spares.by_class.get_mut(class_of(capacity))
        {
            spares.bytes += capacity;
            class.push(std::mem::take(&mut self.bytes));
        }
    }
}
