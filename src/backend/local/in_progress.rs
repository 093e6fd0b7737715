//! Notices that a file's change attribute is read while its data is being changed.
//!
//! The kernel sets ctime before it moves the data. A client that gets the new value and then reads
//! the old bytes would cache them for good, so the value has to move once more.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

const INDEX_BITS: u32 = 12;
const ONE_READ: u64 = 1 << 32;

/// The low half of each counts the changes in progress, and the high half the reads during them.
/// Files that share a counter only cause each other needless moves. All back ends use the same
/// counters, since two of them may serve one file.
static COUNTERS: [AtomicU64; 1 << INDEX_BITS] = [const { AtomicU64::new(0) }; 1 << INDEX_BITS];

fn counter(inode: u64) -> &'static AtomicU64 {
    &COUNTERS[(inode.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - INDEX_BITS)) as usize]
}

/// Call this after the `stat`, and before the value is given out.
pub(super) fn note_read(inode: u64) {
    let counter = counter(inode);
    if counter.load(SeqCst) as u32 != 0 {
        counter.fetch_add(ONE_READ, SeqCst);
    }
}

/// Runs `change`, and says whether the file's change attribute was read meanwhile.
pub(super) fn track<T>(inode: u64, change: impl FnOnce() -> T) -> (T, bool) {
    let counter = counter(inode);
    let before = counter.fetch_add(1, SeqCst);
    let outcome = change();
    (outcome, counter.fetch_sub(1, SeqCst) / ONE_READ != before / ONE_READ)
}
