//! How large a core's ring is.
//!
//! Linux 6.18 counts a ring's queues and its list of receive buffers against the limit on locked
//! memory, for all of a user's processes together. Linux 6.12 does not count them. A smaller ring
//! loses nothing: a full submission queue is submitted at once, and completions that find no room
//! wait in the kernel's overflow list.

use io_uring::{cqueue, squeue};

/// The kernel's own words in front of the completion queue, rounded up.
const HEADER_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RingSize {
    pub submissions: u32,
    pub completions: u32,
}

impl RingSize {
    /// Largest first. With pages of 4 KiB they lock 204, 104, 56, 32, 20, 16 and 12 KiB.
    pub const ALL: [Self; 7] = [
        Self::new(1024, 8192),
        Self::new(512, 4096),
        Self::new(256, 2048),
        Self::new(128, 1024),
        Self::new(64, 512),
        Self::new(64, 256),
        Self::new(64, 128),
    ];

    const fn new(submissions: u32, completions: u32) -> Self {
        Self { submissions, completions }
    }

    /// The sizes to try for each of `rings` rings, largest first. Together they leave half of the
    /// limit to the user's other programs, unless even the smallest cannot.
    pub fn candidates(rings: usize, limit_bytes: Option<u64>) -> &'static [Self] {
        let share_bytes = limit_bytes.map_or(u64::MAX, |limit| limit / 2 / rings.max(1) as u64);
        let first = Self::ALL.iter().position(|size| size.locked_bytes() as u64 <= share_bytes);
        &Self::ALL[first.unwrap_or(Self::ALL.len() - 1)..]
    }

    fn locked_bytes(self) -> usize {
        let page_bytes = rustix::param::page_size();
        let (submissions, completions) = (self.submissions as usize, self.completions as usize);
        let entries = submissions * size_of::<squeue::Entry>();
        let queues = HEADER_BYTES
            + completions * size_of::<cqueue::Entry>()
            + submissions * size_of::<u32>();
        let buffer_list = page_bytes;
        entries.next_multiple_of(page_bytes) + queues.next_multiple_of(page_bytes) + buffer_list
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USUAL_LIMIT_BYTES: u64 = 8 << 20;

    #[test]
    fn rings_shrink_only_as_far_as_the_limit_demands() {
        let first = |rings, limit_bytes| RingSize::candidates(rings, limit_bytes)[0];
        assert_eq!(first(4096, None), RingSize::ALL[0]);
        assert_eq!(first(8, Some(USUAL_LIMIT_BYTES)), RingSize::ALL[0]);
        let most_rings = USUAL_LIMIT_BYTES as usize / (3 * rustix::param::page_size());
        for rings in 1..=most_rings {
            let locked_bytes = rings * first(rings, Some(USUAL_LIMIT_BYTES)).locked_bytes();
            assert!(locked_bytes as u64 <= USUAL_LIMIT_BYTES, "{rings} rings");
        }
    }
}
