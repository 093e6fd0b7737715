//! Getting opens and locks back from a server that does not know them: by reclaim in its grace
//! period, or else anew (RFC 7931 §6.1.1 and §6.1.2, RFC 7530 §9.6.2).
//!
//! Any call here can fail in a way that the request's own loop has a remedy for. So each file
//! records how far it has come, and the work goes on from there.

use super::error::{Cause, Result};
use super::files::is_refusal;
use super::opens::{Loss, Open, Opens, send_open};
use super::owner::Owner;
use super::ranges::Extent;
use super::route::Route;
use super::types::LockKind;
use crate::proto::{DelegationType, Op, OpCode, OpenClaim, ReadArgs, Status};

/// Whether a file system's state may be unknown to its server.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Doubt {
    pub is_raised: bool,
    /// Some of it is missing, so one file that is known says nothing of the rest.
    is_for_each: bool,
    /// It is on another server than the one that granted it.
    has_moved: bool,
    /// Counts the changes of server and of clientid.
    era: u32,
    /// Counts the times that it was raised.
    round: u32,
}

impl Doubt {
    pub fn raise(&mut self, has_moved: bool) {
        self.is_raised = true;
        self.has_moved |= has_moved;
        self.era += 1;
        self.round += 1;
    }

    pub fn raise_for_each(&mut self) {
        (self.is_raised, self.is_for_each) = (true, true);
        self.round += 1;
    }

    /// For a file that has just been opened.
    pub fn progress(&self) -> Progress {
        Progress { round: self.round, era: self.era, stage: Stage::Held }
    }
}

pub(super) struct Progress {
    /// The last in which the file was found to be in order.
    round: u32,
    /// The one in which `stage` was reached.
    era: u32,
    stage: Stage,
}

enum Stage {
    Held,
    Reclaim,
    Reopen,
    Lock { left: Vec<(Extent, LockKind)>, is_reclaim: bool },
}

pub(super) fn restore(route: &mut Route<'_>, opens: &mut Opens) -> Result<()> {
    let Doubt { is_raised, era, round, .. } = route.mount.doubt;
    if !is_raised {
        return Ok(());
    }
    for open in opens.of_mount(route.mount.top.mount()) {
        if open.progress.round == round || matches!(open.loss, Some(Loss::File(_))) {
            continue;
        }
        let has_handle = open.handle.naming() == route.mount.top.naming();
        let is_held = matches!(open.progress.stage, Stage::Held);
        if is_held && has_handle && !route.mount.doubt.is_for_each && open.state.needs_confirm {
            // It cannot be tested, but its OPEN_CONFIRM is about to show.
            continue;
        }
        if is_held && has_handle && is_known(route, open)? {
            if !route.mount.doubt.is_for_each {
                break;
            }
        } else {
            route.mount.doubt.is_for_each = true;
            if is_held || open.progress.era != era {
                (open.owner, open.locker) = (Owner::new(), None);
                open.progress.stage = if has_handle { Stage::Reclaim } else { Stage::Reopen };
                open.progress.era = era;
            }
            take_back(route, open)?;
        }
        open.progress.round = round;
    }
    route.mount.doubt = Doubt { era, round, ..Doubt::default() };
    Ok(())
}

/// NFSv4.0 cannot test a stateid but by using it.
fn is_known(route: &mut Route<'_>, open: &Open) -> Result<bool> {
    use Status::{AdminRevoked, BadStateId, Expired, Grace, StaleStateId};
    let read = Op::Read(ReadArgs { stateid: open.state.stateid, offset: 0, count: 0 });
    let mut reply = route.send(&[open.handle.put(), read])?;
    let Err(error) = reply.skip(OpCode::PutFh).and_then(|reply| reply.skip(OpCode::Read)) else {
        return Ok(true);
    };
    match error.status() {
        // To wait for the end of a grace period would be to miss it.
        Some(StaleStateId | BadStateId | Expired | AdminRevoked | Grace) => Ok(false),
        _ if is_refusal(&error) => Ok(true),
        _ => Err(error),
    }
}

fn take_back(route: &mut Route<'_>, open: &mut Open) -> Result<()> {
    loop {
        let refusal = match advance(route, open) {
            Ok(true) => return Ok(()),
            Ok(false) => continue,
            Err(error) => error.status().filter(|_| is_refusal(&error)).ok_or(error)?,
        };
        open.progress.stage = match open.progress.stage {
            Stage::Reclaim => {
                open.owner = Owner::new();
                Stage::Reopen
            }
            // The grace period has ended halfway.
            Stage::Lock { ref mut left, is_reclaim: true } if refusal == Status::NoGrace => {
                Stage::Lock { left: std::mem::take(left), is_reclaim: false }
            }
            Stage::Lock { .. } if !open.state.needs_confirm => {
                open.loss = Some(Loss::Locks);
                Stage::Held
            }
            _ => {
                open.loss = Some(Loss::File(refusal));
                Stage::Held
            }
        };
    }
}

/// Takes one step, and returns whether none was left.
fn advance(route: &mut Route<'_>, open: &mut Open) -> Result<bool> {
    let lock_stage = |open: &Open, is_reclaim| {
        let left = open.locks.iter().filter(|_| open.loss.is_none()).collect();
        Stage::Lock { left, is_reclaim }
    };
    let how = (open.access, None);
    match &open.progress.stage {
        Stage::Held => return Ok(true),
        Stage::Reclaim => {
            let claim = OpenClaim::Previous(DelegationType::None);
            (open.state, _) = send_open(route, &mut open.owner, &open.handle, how, claim)?;
            open.progress.stage = lock_stage(open, true);
        }
        Stage::Reopen => {
            let stale = || Cause::Status(None, Status::Stale).into();
            let dir = route.current(&open.dir)?;
            let has_handle = open.handle.naming() == dir.naming();
            if !open.is_named {
                return Err(stale());
            }
            let claim = OpenClaim::Null(&open.name);
            let (state, bytes) = send_open(route, &mut open.owner, &dir, how, claim)?;
            let handle = dir.child(&open.name, &bytes.ok_or_else(stale)?);
            // The name has come to lead to another file.
            if has_handle && handle != open.handle {
                open.loss = Some(Loss::File(Status::Stale));
            }
            (open.state, open.handle) = (state, handle);
            open.progress.stage = lock_stage(open, false);
        }
        Stage::Lock { left, is_reclaim } => {
            let (next, is_reclaim) = (left.last().copied(), *is_reclaim);
            open.finish(route)?;
            match next {
                None => open.progress.stage = Stage::Held,
                // The server that granted the locks has taken them away, and meant to.
                Some(_) if !is_reclaim && !route.mount.doubt.has_moved => {
                    (open.loss, open.progress.stage) = (Some(Loss::Locks), Stage::Held);
                }
                Some((extent, kind)) => {
                    open.lock(route, extent, kind, is_reclaim)?;
                    if let Stage::Lock { left, .. } = &mut open.progress.stage {
                        left.pop();
                    }
                }
            }
        }
    }
    Ok(false)
}
