//! What a client has been granted, and until when it may rely on it.

use crate::proto::share;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grant {
    Open { access: u32, deny: u32 },
    Lock { offset: u64, length: u64, exclusive: bool },
    Delegation { writes: bool },
}

impl Grant {
    /// For two clients and one file.
    pub fn conflicts_with(self, other: Self) -> bool {
        let minds = |own, other| match (own, other) {
            (Self::Open { deny, .. }, Self::Open { access, .. }) => deny & access != 0,
            (
                Self::Lock { offset, length, exclusive },
                Self::Lock { offset: start, length: more, .. },
            ) => exclusive && offset < start + more && start < offset + length,
            (Self::Delegation { writes: true }, _) => true,
            (Self::Delegation { .. }, Self::Open { access, deny }) => {
                access & share::WRITE != 0 || deny & share::READ != 0
            }
            _ => false,
        };
        minds(self, other) || minds(other, self)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Belief {
    pub grant: Grant,
    /// A lease after the last call that proved it was sent.
    pub until: u64,
    /// Another client has had something that conflicts, so it must never be proved again.
    pub is_overtaken: bool,
    pub standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// It has been proved since the client last said who it is.
    Checked,
    Unchecked,
    /// The client has sent an OPEN while it was unchecked, and may not begin to reclaim it anew.
    Doubtful,
}

impl Belief {
    pub fn new(grant: Grant, until: u64) -> Self {
        Self { grant, until, is_overtaken: false, standing: Standing::Checked }
    }

    pub fn prove(&mut self, until: u64) {
        (self.until, self.standing) = (until, Standing::Checked);
    }
}
