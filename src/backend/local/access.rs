//! What a caller may do to an object, decided without a switch of credentials where possible.

use super::change::{self, Clock, SystemClock};
use super::node::Node;
use super::recent::Glance;
use super::stat::Stat;
use super::sys::{self, OrError};
use super::{Local, noexec};
use crate::backend::{Caller, Context, Error, ObjectId, Result, Rights};

/// No POSIX ACL changes the rights of root or of the owner.
fn rights_by_mode(stat: &Stat, user: &Caller<'_>) -> Option<Rights> {
    match user.uid {
        0 if stat.is_dir() || stat.mode() & 0o111 != 0 => Some(Rights::all()),
        0 => Some(Rights::READ | Rights::WRITE),
        uid if uid == stat.uid => Some(Rights::from_bits_truncate((stat.mode() >> 6) as u8)),
        _ => None,
    }
}

impl Local {
    /// Like [`Self::rights`], without a descriptor where the mode decides.
    pub(super) fn rights_on(&self, cx: &Context<'_>, id: &ObjectId) -> Result<Rights> {
        let (glance, user) =
            (self.glance_without_node(cx, id)?, self.identity.effective(&cx.caller));
        match glance.and_then(|glance| rights_by_mode(&glance.stat, &user)) {
            Some(rights) => Ok(rights),
            None => self.rights(cx, &*self.node(cx, id)?),
        }
    }

    /// All the rights that the caller has.
    pub(super) fn rights(&self, cx: &Context<'_>, node: &Node) -> Result<Rights> {
        let user = self.identity.effective(&cx.caller);
        if self.mount.is_local
            && let Some(rights) = self.with_glance(cx, node, |Glance { stat, .. }| {
                rights_by_mode(stat, &user).or_else(|| node.verdicts.get(stat, &user))
            })?
        {
            return Ok(rights);
        }
        cx.require_blocking()?;

        let stat = self.stat(node)?;
        let settled = change::is_settled(stat.ctime_nanos(), SystemClock.tick_nanos());
        let mut rights = Rights::empty();
        let acting = self.identity.act_as(&cx.caller)?;
        for right in Rights::all() {
            rights.set(right, sys::may(node.fd(), right).or_error()?);
        }
        drop(acting);
        if !rights.contains(Rights::EXECUTE) {
            rights.set(Rights::EXECUTE, noexec::is_only_obstacle(node.fd(), &stat, &user)?);
        }
        if settled && self.mount.is_local {
            node.verdicts.put(&stat, &user, rights);
        }
        Ok(rights)
    }

    pub(super) fn require(&self, cx: &Context<'_>, node: &Node, needed: Rights) -> Result<()> {
        if self.rights(cx, node)?.contains(needed) { Ok(()) } else { Err(Error::AccessDenied) }
    }
}
