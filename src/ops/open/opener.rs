//! An open-owner while one of its OPENs runs.
//!
//! In NFSv4.0 its seqid orders its requests, so it is claimed throughout. In a session its OPENs run
//! side by side (RFC 5661 §9.10), so it is claimed only for each change, and never while one waits.

use std::sync::Arc;

use crate::ops::context::Compound;
use crate::proto::{OwnerName, Status};
use crate::state::{Owner, OwnerClaim};

pub(super) enum Opener<'a> {
    Claimed(&'a mut OwnerClaim),
    InSession(Arc<Owner>, OwnerName<'a>),
}

impl Opener<'_> {
    pub fn owner(&self) -> &Arc<Owner> {
        match self {
            Self::Claimed(claim) => claim.gate(),
            Self::InSession(owner, _) => owner,
        }
    }

    pub async fn with_claim<T>(
        &mut self,
        cx: &Compound<'_>,
        change: impl FnOnce(&mut OwnerClaim) -> T,
    ) -> Result<T, Status> {
        match self {
            Self::Claimed(claim) => Ok(change(claim)),
            Self::InSession(owner, name) => {
                let mut claim = cx.table().claim_opener_again(owner, *name, cx.now).await?;
                Ok(change(&mut claim))
            }
        }
    }
}
