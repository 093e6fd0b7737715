//! Keeps a file that has lost its last name until its last close.
//!
//! A close must not wait, so it only queues the file. The next call that needs space or reads
//! attributes frees it.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use crossbeam_queue::SegQueue;

use super::Memory;
use super::node::Node;
use super::table::Key;
use crate::backend::{Context, Error, Result};

/// The bit of [`Opens::state`] that says that the file has no name.
const REMOVED: usize = 1 << (usize::BITS - 1);

/// The removed files whose last open has ended.
pub(super) type Closed = Arc<SegQueue<Key>>;

#[derive(Default)]
pub(super) struct Opens {
    /// The number of opens, and [`REMOVED`].
    state: AtomicUsize,
    /// Set before [`REMOVED`].
    report_to: OnceLock<(Key, Closed)>,
}

impl Opens {
    pub(super) fn any(&self) -> bool {
        self.state.load(SeqCst) & !REMOVED != 0
    }
}

/// One open, which ends when this is dropped.
pub(super) struct Open(Arc<Opens>);

impl Drop for Open {
    fn drop(&mut self) {
        if self.0.state.fetch_sub(1, SeqCst) == REMOVED + 1
            && let Some((key, closed)) = self.0.report_to.get()
        {
            closed.push(*key);
        }
    }
}

impl Memory {
    pub(super) fn open(&self, cx: &Context<'_>, key: Key) -> Result<Open> {
        let node = self.table.read(cx, key)?;
        node.pages()?;
        let opens = node.opens.get_or_init(Arc::default);
        opens.state.fetch_add(1, SeqCst);
        Ok(Open(opens.clone()))
    }

    /// For an object that is losing its last name. False if it is not open, and can be freed now.
    pub(super) fn keep_until_closed(&self, key: Key, node: &Node) -> bool {
        node.opens.get().filter(|opens| opens.any()).is_some_and(|opens| {
            opens.report_to.get_or_init(|| (key, self.closed.clone()));
            opens.state.fetch_or(REMOVED, SeqCst) != 0
        })
    }

    /// Fails if that is more work than this call may do, so that a helper thread does it.
    pub(super) fn free_closed(&self, cx: &Context<'_>) -> Result<()> {
        while !self.closed.is_empty()
            && let Some(key) = self.closed.pop()
        {
            if self.free(cx, key) == Err(Error::WouldBlock) {
                self.closed.push(key);
                return Err(Error::WouldBlock);
            }
            if !self.closed.is_empty() {
                cx.require_blocking()?;
            }
        }
        Ok(())
    }

    fn free(&self, cx: &Context<'_>, key: Key) -> Result<()> {
        let file = self.table.write_ended(cx, key)?;
        file.pages()?.check_cut(cx, 0)?;
        let price_bytes = file.price_bytes();
        drop(self.table.remove(file));
        self.space.give_back(price_bytes);
        Ok(())
    }
}
