//! The snapshot: an export's identity and state, on its way to another server.
//!
//! | Bytes | Format 1 |
//! |---|---|
//! | 16 | [`MAGIC`] |
//! | 4 | The format |
//! | Any | A [`Snapshot`], in XDR |
//! | 16 | XXH3-128 of all the above |
//!
//! Numbers are big-endian. A file is one snapshot. Over a channel a move is several, of which each
//! has what changed since the one before.

use std::net::{IpAddr, Ipv6Addr};

use xxhash_rust::xxh3::xxh3_128;

use crate::backend::{Attributes, ObjectId, Timestamp};
use crate::namespace::{ExportId, Identity};
use crate::proto::Label;
use crate::state::{CacheLane, CallKey, KeptReply, StateImage};
use crate::xdr::{Bounded, Decoder, Encoder, List, ListBuilder, xdr_struct};

pub(crate) const MAGIC: &[u8; 16] = b"TRUNKLINE STATE\n";
const FORMAT: u32 = 1;
const CHECKSUM_BYTES: usize = 16;

xdr_struct! {
    struct Snapshot<'a> {
        terms: Terms<'a>,
        /// The last of a move has one.
        seal: Option<Seal>,
        state: Option<StateImage<'a>>,
        replies: List<'a, ReplyImage<'a>>,
    }

    /// The same throughout a move.
    struct Terms<'a> {
        name: Label<'a>,
        id: u64,
        key: [u8; 16],
        root: Bounded<'a, 96>,
        /// How many moves the export will have made after this one.
        epoch: u64,
        lease_seconds: u32,
        /// If not, the state has only the clients that may reclaim.
        has_state: bool,
    }

    /// What the source saw once the export was frozen.
    struct Seal {
        top: Fingerprint,
        /// By its clock.
        frozen_at: Time,
    }

    /// Of an export's top directory. The source has just changed its ctime, so no other file system
    /// and no earlier copy has the same.
    struct Fingerprint {
        file_id: u64,
        changed: Time,
        modified: Time,
    }

    struct Time {
        seconds: i64,
        nanos: u32,
    }

    /// An entry of the duplicate-request cache.
    struct ReplyImage<'a> {
        peer: [u8; 16],
        xid: u32,
        digest: u64,
        age_millis: u64,
        is_write: bool,
        bytes: &'a [u8],
        /// Where the opaque data in it starts and ends.
        payloads: List<'a, Span>,
    }

    struct Span {
        start: u32,
        end: u32,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("this is no snapshot of an export")]
    Foreign,
    #[error("the snapshot has format {0}, which this version does not know")]
    Format(u32),
    #[error("the snapshot is damaged or cut short")]
    Damaged,
}

impl<'a> Snapshot<'a> {
    pub fn to_bytes(self) -> Encoder {
        let mut out = Encoder::default();
        out.raw(MAGIC);
        out.put(&FORMAT);
        out.put(&self);
        out.raw(&xxh3_128(out.as_bytes()).to_be_bytes());
        out
    }

    pub fn parse(bytes: &'a [u8]) -> Result<Self, Unreadable> {
        let mut input = Decoder::new(bytes.strip_prefix(MAGIC).ok_or(Unreadable::Foreign)?);
        match input.get().map_err(|_| Unreadable::Damaged)? {
            FORMAT => {}
            format => return Err(Unreadable::Format(format)),
        }
        let (summed, sum) = bytes.split_last_chunk().ok_or(Unreadable::Damaged)?;
        let snapshot = (xxh3_128(summed) == u128::from_be_bytes(*sum)).then(|| input.get().ok());
        snapshot
            .flatten()
            .filter(|_| input.rest().len() == CHECKSUM_BYTES)
            .ok_or(Unreadable::Damaged)
    }
}

impl Terms<'_> {
    pub fn identity(&self) -> Identity {
        Identity { id: ExportId(self.id), key: self.key }
    }

    pub fn root(&self) -> ObjectId {
        ObjectId::new(self.root.0).expect("its length is bounded")
    }
}

impl From<Timestamp> for Time {
    fn from(Timestamp { seconds, nanos }: Timestamp) -> Self {
        Self { seconds, nanos }
    }
}

impl From<Time> for Timestamp {
    fn from(Time { seconds, nanos }: Time) -> Self {
        Self { seconds, nanos }
    }
}

impl From<Attributes> for Fingerprint {
    fn from(top: Attributes) -> Self {
        Self { file_id: top.file_id, changed: top.changed.into(), modified: top.modified.into() }
    }
}

pub(crate) fn add_reply(
    replies: &mut ListBuilder,
    key: CallKey,
    age_millis: u64,
    kept: &KeptReply,
) {
    let mut payloads = ListBuilder::default();
    for place in &kept.payloads {
        payloads.push(&Span { start: place.start as u32, end: place.end as u32 });
    }
    let peer = match key.peer {
        IpAddr::V4(peer) => peer.to_ipv6_mapped(),
        IpAddr::V6(peer) => peer,
    };
    replies.push(&ReplyImage {
        peer: peer.octets(),
        xid: key.xid,
        digest: key.digest,
        age_millis,
        is_write: kept.lane == CacheLane::Writes,
        bytes: &kept.bytes,
        payloads: payloads.list(),
    });
}

impl ReplyImage<'_> {
    /// `None` unless its payloads lie in order within it, each with its length and padding.
    pub fn restore(&self, export: ExportId) -> Option<(CallKey, KeptReply)> {
        let (mut payloads, mut done) = (Vec::new(), 0);
        for place in self.payloads.iter().map(|span| span.start as usize..span.end as usize) {
            (done + 4 <= place.start && place.start <= place.end).then_some(())?;
            done = place.end + crate::xdr::padding(place.len());
            payloads.push(place);
        }
        let lane = if self.is_write { CacheLane::Writes } else { CacheLane::Others };
        let key = CallKey {
            peer: Ipv6Addr::from(self.peer).to_canonical(),
            xid: self.xid,
            digest: self.digest,
        };
        (done <= self.bytes.len()).then(|| {
            (key, KeptReply { bytes: self.bytes.into(), payloads, export: export.0, lane })
        })
    }
}
