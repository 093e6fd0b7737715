//! The data of a sparse file.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::space::Space;
use crate::backend::{Context, Result};

const PAGE_BYTES: usize = 4096;
/// A page and its share of the tree.
const PAGE_PRICE_BYTES: u64 = PAGE_BYTES as u64 + 96;
/// Freeing more pages than this takes too long for a call that must not wait.
const MAX_INLINE_FREED_PAGES: usize = 1024;

/// Pages by index. A page that is absent reads as zeros, and so does all that lies past the
/// file's end. Offsets stay below 2^63.
#[derive(Default)]
pub(super) struct Pages(BTreeMap<u64, Box<[u8]>>);

/// The page that holds `offset`, and the place in it.
fn locate(offset: u64) -> (u64, usize) {
    (offset / PAGE_BYTES as u64, (offset % PAGE_BYTES as u64) as usize)
}

impl Pages {
    pub(super) fn used_bytes(&self) -> u64 {
        self.0.len() as u64 * PAGE_BYTES as u64
    }

    pub(super) fn price_bytes(&self) -> u64 {
        self.0.len() as u64 * PAGE_PRICE_BYTES
    }

    /// Fills all of `buffer`.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) {
        let end = offset + buffer.len() as u64;
        let mut filled = 0;
        for (index, page) in self.0.range(locate(offset).0..end.div_ceil(PAGE_BYTES as u64)) {
            let start = offset.max(index * PAGE_BYTES as u64);
            let (at, within) = ((start - offset) as usize, locate(start).1);
            let len = (PAGE_BYTES - within).min(buffer.len() - at);
            buffer[filled..at].fill(0);
            buffer[at..at + len].copy_from_slice(&page[within..within + len]);
            filled = at + len;
        }
        buffer[filled..].fill(0);
    }

    /// Stores as long a first part of `data` as there is space for, and returns its length.
    pub(super) fn write(&mut self, space: &Space, offset: u64, data: &[u8]) -> usize {
        let mut written = 0;
        while written < data.len() {
            let (index, within) = locate(offset + written as u64);
            let len = (PAGE_BYTES - within).min(data.len() - written);
            let part = &data[written..written + len];
            match self.0.entry(index) {
                Entry::Occupied(page) => page.into_mut()[within..][..len].copy_from_slice(part),
                Entry::Vacant(_) if space.take(PAGE_PRICE_BYTES).is_err() => break,
                Entry::Vacant(hole) if len == PAGE_BYTES => _ = hole.insert(part.into()),
                Entry::Vacant(hole) => {
                    hole.insert(vec![0; PAGE_BYTES].into())[within..][..len].copy_from_slice(part);
                }
            }
            written += len;
        }
        written
    }

    /// Fails if cutting the file to `size` is more work than this call may do.
    pub(super) fn check_cut(&self, cx: &Context<'_>, size: u64) -> Result<()> {
        let mut freed = self.0.range(size.div_ceil(PAGE_BYTES as u64)..);
        if freed.nth(MAX_INLINE_FREED_PAGES).is_some() { cx.require_blocking() } else { Ok(()) }
    }

    /// Discards all from `size` on.
    pub(super) fn cut(&mut self, space: &Space, size: u64) {
        let freed = Self(self.0.split_off(&size.div_ceil(PAGE_BYTES as u64)));
        space.give_back(freed.price_bytes());
        let (index, within) = locate(size);
        if let Some(page) = self.0.get_mut(&index) {
            page[within..].fill(0);
        }
    }
}
