//! The names that clients and servers give to files, clients and state.

use std::net::{IpAddr, SocketAddr};

use crate::xdr::{Bounded, Decoder, Encoder, Malformed, Xdr, xdr_struct};

pub(crate) const MAX_HANDLE_BYTES: usize = 128;

/// An `nfs_fh4`.
pub(crate) type Handle<'a> = Bounded<'a, MAX_HANDLE_BYTES>;
/// Opaque data up to `NFS4_OPAQUE_LIMIT`.
pub(crate) type Label<'a> = Bounded<'a, 1024>;
pub(crate) type Verifier = [u8; 8];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClientId(pub u64);

impl Xdr<'_> for ClientId {
    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        input.get().map(Self)
    }

    fn encode(&self, out: &mut Encoder) {
        out.put(&self.0);
    }
}

xdr_struct! {
    struct StateId {
        seqid: u32,
        other: [u8; 12],
    }

    /// An `open_owner4` or a `lock_owner4`.
    struct OwnerName<'a> {
        client: ClientId,
        name: Label<'a>,
    }

    /// A `clientaddr4`: a netid and a universal address (RFC 5665).
    struct NetAddress<'a> {
        netid: Label<'a>,
        address: Label<'a>,
    }
}

impl NetAddress<'_> {
    /// The TCP address that it names: the host's, then the port's two bytes (RFC 5665 §5.2.3).
    pub fn to_tcp(self) -> Option<SocketAddr> {
        let mut parts = str::from_utf8(self.address.0).ok()?.rsplitn(3, '.');
        let (low, high) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
        let (ip, port): (IpAddr, _) =
            (parts.next()?.parse().ok()?, u16::from_be_bytes([high, low]));
        let netid: &[u8] = if ip.is_ipv4() { b"tcp" } else { b"tcp6" };
        (self.netid.0 == netid && port != 0).then_some(SocketAddr::new(ip, port))
    }
}

/// RFC 7530 §9.1.4.3.
impl StateId {
    pub const ANONYMOUS: Self = Self { seqid: 0, other: [0; 12] };
    pub const READ_BYPASS: Self = Self { seqid: u32::MAX, other: [0xff; 12] };
    /// These two are from RFC 5661 §8.2.3.
    pub const CURRENT: Self = Self { seqid: 1, other: [0; 12] };
    pub const INVALID: Self = Self { seqid: u32::MAX, other: [0; 12] };

    /// Whether `other` has one of the two values that no server may issue.
    pub fn is_reserved(&self) -> bool {
        self.other == Self::ANONYMOUS.other || self.other == Self::READ_BYPASS.other
    }
}

/// The seqid after `seqid`. Zero is skipped (RFC 7530 §9.1.3).
pub(crate) fn next_seqid(seqid: u32) -> u32 {
    seqid.checked_add(1).unwrap_or(1)
}
