//! Record marking on a byte stream (RFC 5531 §11).

pub(crate) const MARK_BYTES: usize = 4;
const LAST: u32 = 1 << 31;

/// What a record mark says of the fragment behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fragment {
    pub len: usize,
    pub last: bool,
}

impl Fragment {
    pub fn from_mark(mark: [u8; MARK_BYTES]) -> Self {
        let word = u32::from_be_bytes(mark);
        Self { len: (word & !LAST) as usize, last: word & LAST != 0 }
    }

    /// The mark of a record of `len` bytes that is sent in one fragment.
    pub fn whole(len: usize) -> u32 {
        debug_assert!(len < LAST as usize);
        len as u32 | LAST
    }
}
