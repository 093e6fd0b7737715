//! What the files hold, so that a read can be checked and a write needs no preparing.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::settings::LARGE_BYTES;
use crate::client::connection::random;

/// The content repeats after this many bytes. No power-of-two slip in an offset is a multiple.
const PERIOD_BYTES: usize = LARGE_BYTES + 4096;

/// Random bytes: two periods, so that any transfer is one slice.
pub(super) struct Content(Vec<u8>);

impl Content {
    pub fn new() -> Self {
        let seed = random();
        let words =
            (0..PERIOD_BYTES / 8).map(|index| xxh3_64_with_seed(&index.to_le_bytes(), seed));
        Self(words.flat_map(u64::to_le_bytes).collect::<Vec<_>>().repeat(2))
    }

    /// The `len` bytes at `offset` of any file. `len` is at most [`LARGE_BYTES`].
    pub fn at(&self, offset: u64, len: usize) -> &[u8] {
        &self.0[(offset % PERIOD_BYTES as u64) as usize..][..len]
    }
}
