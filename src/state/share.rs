//! Share reservations (RFC 7530 §9.9).

use crate::proto::{Status, share};

/// The direction of I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read = 0,
    Write = 1,
}

impl Access {
    pub const ALL: [Self; 2] = [Self::Read, Self::Write];
}

/// The access bits, and above them the deny bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Share(u8);

impl Share {
    /// RFC 7530 §16.16.6.
    pub fn new(access: u32, deny: u32) -> Result<Self, Status> {
        match (access, deny) {
            (share::READ..=share::BOTH, share::NONE..=share::BOTH) => {
                Ok(Self((access | deny << 2) as u8))
            }
            _ => Err(Status::Inval),
        }
    }

    /// What I/O without an open amounts to.
    pub(super) fn of(access: Access) -> Self {
        Self(1 << access as u8)
    }

    pub fn allows(self, access: Access) -> bool {
        self.covers(Self::of(access))
    }

    pub fn denies(self, access: Access) -> bool {
        Self(self.0 >> 2).allows(access)
    }

    pub(super) fn conflicts_with(self, other: Self) -> bool {
        (self.0 & other.0 >> 2) | (other.0 & self.0 >> 2) != 0
    }

    /// Whether it writes, or keeps others from reading (RFC 7530 §10.4).
    pub(super) fn conflicts_with_readers(self) -> bool {
        self.conflicts_with(Self((share::READ | share::WRITE << 2) as u8))
    }

    fn covers(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// The shares that the OPENs behind one stateid asked for, as a set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct ShareSet(pub u16);

impl ShareSet {
    fn members(self) -> impl Iterator<Item = Share> {
        (0..16).filter(move |bits| self.0 & 1 << bits != 0).map(Share)
    }

    pub fn with(self, share: Share) -> Self {
        Self(self.0 | 1 << share.0)
    }

    /// The share in force: the union of the members.
    pub fn total(self) -> Share {
        // For each bit of a share, the members that have it.
        let masks = [0xaaaa, 0xcccc, 0xf0f0, 0xff00];
        Share((0..4).fold(0, |total, bit| total | u8::from(self.0 & masks[bit] != 0) << bit))
    }

    /// The members that add up to `target`, if some do (RFC 7530 §16.19.4).
    pub fn reduced_to(self, target: Share) -> Option<Self> {
        let kept = self.members().filter(|&share| target.covers(share)).fold(Self(0), Self::with);
        (kept.total() == target).then_some(kept)
    }
}

/// For each bit of a share, how many of a file's opens have it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ShareCounts([u32; 4]);

impl ShareCounts {
    pub fn replace(&mut self, old: Share, new: Share) {
        for (bit, count) in self.0.iter_mut().enumerate() {
            *count = *count + u32::from(new.0 >> bit & 1) - u32::from(old.0 >> bit & 1);
        }
    }

    pub fn total(&self) -> Share {
        Share((0..4).fold(0, |total, bit| total | u8::from(self.0[bit] > 0) << bit))
    }
}
