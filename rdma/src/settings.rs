//! What peers tell each other in a connection's private data (RFC 8797).

const MAGIC: [u8; 4] = 0xf6ab_0e18_u32.to_be_bytes();
const FORMAT: u8 = 1;
const REMOTE_INVALIDATION: u8 = 1;
const UNIT_BYTES: usize = 1024;

/// One peer's side of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Whether it goes along with Send With Invalidate.
    pub remote_invalidation: bool,
    /// The longest message that it sends: a multiple of 1 KiB, up to 256 KiB.
    pub send_bytes: usize,
    /// The longest message that it can receive, likewise.
    pub receive_bytes: usize,
}

impl Settings {
    /// What holds for a peer that says nothing (RFC 8166 §3.3.3).
    pub const BASIC: Self =
        Self { remote_invalidation: false, send_bytes: UNIT_BYTES, receive_bytes: UNIT_BYTES };

    /// Looks through all of `private_data`, since a transport may put its own bytes around ours.
    pub fn parse(private_data: &[u8]) -> Self {
        let size = |code: u8| (usize::from(code) + 1) * UNIT_BYTES;
        let found =
            private_data.windows(8).find_map(|window| match *window.strip_prefix(&MAGIC)? {
                [FORMAT, flags, send, receive] => Some(Self {
                    remote_invalidation: flags & REMOTE_INVALIDATION != 0,
                    send_bytes: size(send),
                    receive_bytes: size(receive),
                }),
                _ => None,
            });
        found.unwrap_or(Self::BASIC)
    }

    /// Sizes are rounded down, into the range that can be expressed.
    pub fn to_private_data(self) -> [u8; 8] {
        let code = |bytes: usize| ((bytes / UNIT_BYTES).clamp(1, 256) - 1) as u8;
        let [a, b, c, d] = MAGIC;
        let flags = if self.remote_invalidation { REMOTE_INVALIDATION } else { 0 };
        [a, b, c, d, FORMAT, flags, code(self.send_bytes), code(self.receive_bytes)]
    }

    /// The inline threshold for messages from this peer to `receiver` (RFC 8166 §3.3.2).
    pub fn inline_bytes_to(self, receiver: Self) -> usize {
        self.send_bytes.min(receiver.receive_bytes)
    }
}
