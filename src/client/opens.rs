//! What the client holds on each open file. It is kept here and not in the caller's `File`, so that
//! all of it can be restored while the caller is idle.

use std::collections::{BTreeSet, HashMap};

use super::connection::random;
use super::error::{Cause, Result};
use super::files::unless_refused;
use super::handle::Handle;
use super::owner::Owner;
use super::ranges::Ranges;
use super::restore::Progress;
use super::route::Route;
use super::writes::Unstable;
use crate::proto::{
    self, Delegation, Op, OpCode, OpenArgs, OpenClaim, OpenConfirmArgs, OpenOk, StateId, Status,
    open_flag, share,
};

/// What has to be done after an OPEN before the file is just open.
#[derive(Clone, Copy, Debug)]
pub(super) struct Opened {
    pub stateid: StateId,
    pub needs_confirm: bool,
    pub delegation: Option<StateId>,
}

impl From<OpenOk<'_>> for Opened {
    fn from(open: OpenOk<'_>) -> Self {
        Self {
            stateid: open.stateid,
            needs_confirm: open.flags & open_flag::CONFIRM != 0,
            delegation: match open.delegation {
                Delegation::None | Delegation::Refused(_) => None,
                Delegation::Read(delegation) => Some(delegation.stateid),
                Delegation::Write(delegation) => Some(delegation.stateid),
            },
        }
    }
}

/// Why a file is of no more use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    Locks,
    File(Status),
    /// A request with a seqid was never answered.
    Doubt,
}

pub(super) struct Open {
    pub dir: Handle,
    pub name: Box<[u8]>,
    pub access: u32,
    pub handle: Handle,
    pub owner: Owner,
    pub state: Opened,
    /// The stateid comes with the first lock.
    pub locker: Option<(Owner, Option<StateId>)>,
    pub locks: Ranges,
    pub unstable: Unstable,
    /// Whether, as far as this client knows, `name` still leads to it.
    pub is_named: bool,
    pub progress: Progress,
    pub loss: Option<Loss>,
}

impl Open {
    pub fn check(&self) -> Result<()> {
        let cause = match self.loss {
            None => return Ok(()),
            Some(Loss::Locks) => Cause::LocksLost,
            Some(Loss::File(status)) => Cause::FileLost(status),
            Some(Loss::Doubt) => Cause::InDoubt,
        };
        Err(super::Error::from(cause).about(&self.name))
    }

    /// Does what is left to do after OPEN.
    pub fn finish(&mut self, route: &mut Route<'_>) -> Result<()> {
        let (put, state) = (self.handle.put(), &mut self.state);
        if state.needs_confirm {
            let args = OpenConfirmArgs { stateid: state.stateid, seqid: self.owner.seqid.0 };
            let mut reply = route.send(&[put, Op::OpenConfirm(args)])?;
            state.stateid = self.owner.seqid.settle(&mut reply, OpCode::OpenConfirm)?;
            state.needs_confirm = false;
        }
        if let Some(delegation) = state.delegation {
            // No recall can reach this client. The open stands even if the server refuses.
            let mut reply = route.send(&[put, Op::DelegReturn(delegation)])?;
            unless_refused(reply.skip(OpCode::PutFh)?.take(OpCode::DelegReturn))?;
            state.delegation = None;
        }
        Ok(())
    }
}

/// Sends OPEN at `object`, and returns the file's handle too if that came.
pub(super) fn send_open(
    route: &mut Route<'_>,
    owner: &mut Owner,
    object: &Handle,
    (access, create): (u32, Option<proto::CreateHow<'_>>),
    claim: OpenClaim<'_>,
) -> Result<(Opened, Option<Box<[u8]>>)> {
    let (seqid, name) = (owner.seqid.0, owner.name.wire(route.client));
    let args = OpenArgs { seqid, access, deny: share::NONE, owner: name, create, claim };
    let mut reply = route.send(&[object.put(), Op::Open(args), Op::GetFh])?;
    let opened = owner.seqid.settle::<OpenOk<'_>>(&mut reply, OpCode::Open)?.into();
    // Whatever becomes of GETFH, OPEN must not be repeated.
    Ok((opened, reply.take::<proto::Handle<'_>>(OpCode::GetFh).ok().map(|it| it.0.into())))
}

/// Random, so that another client's is not taken for one of this client's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct OpenKey(u64);

#[derive(Default)]
pub(super) struct Opens {
    by_key: HashMap<OpenKey, Open>,
    /// Those that are named, by file system and trail.
    by_trail: BTreeSet<(usize, Box<[u8]>, OpenKey)>,
}

impl Opens {
    pub fn insert(&mut self, open: Open) -> OpenKey {
        let key = OpenKey(random());
        self.by_trail.insert((open.dir.mount(), open.dir.trail_to(&open.name), key));
        self.by_key.insert(key, open);
        key
    }

    pub fn get(&mut self, key: OpenKey) -> Result<&mut Open> {
        let fault = "this file is another client's; use the client that opened it";
        self.by_key.get_mut(&key).ok_or_else(|| Cause::Usage(fault.into()).into())
    }

    pub fn remove(&mut self, key: OpenKey) -> Option<Open> {
        let open = self.by_key.remove(&key)?;
        self.by_trail.remove(&(open.dir.mount(), open.dir.trail_to(&open.name), key));
        Some(open)
    }

    pub fn of_mount(&mut self, index: usize) -> impl Iterator<Item = &mut Open> {
        self.by_key.values_mut().filter(move |open| open.dir.mount() == index)
    }

    /// Notes that a name was removed or moved. Opening by it again could reach another file.
    pub fn forget_name(&mut self, dir: &Handle, name: &[u8]) {
        let start = (dir.mount(), dir.trail_to(name), OpenKey(0));
        let below = self.by_trail.range(&start..);
        for (.., key) in below.take_while(|it| it.0 == start.0 && it.1.starts_with(&start.1)) {
            self.by_key.entry(*key).and_modify(|open| open.is_named = false);
        }
    }
}
