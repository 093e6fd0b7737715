//! What a client sets out to do. It keeps at it until the outcome is final.

use super::super::belief::Grant;
use crate::proto::{Stability, StateId, Verifier};

#[derive(Clone, Copy, Debug)]
pub struct Intent {
    pub user: usize,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// By one of the file's names.
    Open(Grant, usize),
    /// An ACCESS, ahead of an open under the delegation.
    CheckAccess(u32),
    /// Tells the server of an open that was made under the delegation.
    Claim(Grant),
    /// After a restart. The first asks for the delegation too.
    Reclaim(Grant),
    Confirm(Grant),
    Lock(Grant, LockReason),
    Unlock,
    Close,
    /// I/O of no bytes, to prove a stateid and renew the lease.
    Prove(Via),
    Write(Via, Stability),
    Commit(Verifier),
    GiveBack(StateId),
    /// Of either file.
    Stat(usize),
    SetMode(u32),
    SetTime,
    Link,
    Unlink,
    EndReclaims,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LockReason {
    New,
    /// It was granted under the delegation.
    Claim,
    Reclaim,
}

/// The stateid that a call rests on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Via {
    Open,
    Delegation,
}

impl Action {
    pub fn by(self, user: usize) -> Intent {
        Intent { user, action: self }
    }

    pub fn via(self) -> Option<Via> {
        match self {
            Self::Prove(via) | Self::Write(via, _) => Some(via),
            Self::Claim(_) => Some(Via::Delegation),
            Self::Confirm(_) | Self::Lock(..) | Self::Unlock | Self::Close => Some(Via::Open),
            _ => None,
        }
    }
}
