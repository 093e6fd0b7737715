//! As whom system calls are made. A switch concerns one thread, and lasts as long as its guard.

use std::cell::RefCell;
use std::io;
use std::marker::PhantomData;
use std::sync::Arc;

use rustix::process::{self, Gid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::sys;
use crate::backend::{Caller, Error, OwnedCaller, Result};

/// Changing ids, and reading and writing for callers whose right is older than a file's mode.
const NEEDED: CapabilitySet =
    CapabilitySet::SETUID.union(CapabilitySet::SETGID).union(CapabilitySet::DAC_OVERRIDE);

const NOBODY: u32 = 65_534;

thread_local! {
    /// Whom this thread acts as for the whole of a call, and what was changed for that.
    static ENTERED: RefCell<Option<(OwnedCaller, Switched)>> = const { RefCell::new(None) };
    /// Set while that lasts beyond the call, for a run of one caller's writes.
    static IN_RUN: RefCell<Option<Arc<Identity>>> = const { RefCell::new(None) };
}

/// The process's own credentials, which every thread has between calls, unless it is in a run.
pub(super) struct Identity {
    uid: u32,
    gid: u32,
    groups: Vec<u32>,
    capabilities: CapabilitySets,
    switches: bool,
}

impl Identity {
    /// Fails for a root that cannot become anyone else, since it would make every client root.
    pub fn probe() -> io::Result<Self> {
        let capabilities = thread::capabilities(None)?;
        let mut identity = Self {
            uid: process::geteuid().as_raw(),
            gid: process::getegid().as_raw(),
            groups: process::getgroups()?.into_iter().map(Gid::as_raw).collect(),
            capabilities,
            switches: capabilities.effective.contains(NEEDED),
        };
        identity.switches = identity.switches && identity.can_switch()?;
        if identity.uid == 0 && !identity.switches {
            return Err(io::Error::new(
                io::ErrorKind::PermissionDenied,
                "this process is root but cannot act as other users, so every client would be \
                 root; run it as an ordinary user, or grant it CAP_SETUID, CAP_SETGID and \
                 CAP_DAC_OVERRIDE",
            ));
        }
        Ok(identity)
    }

    /// Tries it on a thread of its own. A thread that has switched and come back has other
    /// credentials by their address, and RDMA's device files refuse it (`ib_safe_file_access`).
    fn can_switch(&self) -> io::Result<bool> {
        // A user namespace may map only a few ids.
        let works = |id| self.act_as(&Caller::new(id, id, &[])).is_ok();
        std::thread::scope(|scope| {
            let attempt = || [NOBODY, 1].into_iter().any(works);
            Ok(std::thread::Builder::new().spawn_scoped(scope, attempt)?.join().unwrap_or(false))
        })
    }

    /// Whether calls are made as the caller, rather than as the process's user.
    pub fn switches(&self) -> bool {
        self.switches
    }

    pub fn own_uid(&self) -> u32 {
        self.uid
    }

    /// Whether the kernel gives this process a lease on a file of `owner`.
    pub fn may_lease(&self, owner: u32) -> bool {
        owner == self.uid || self.capabilities.effective.contains(CapabilitySet::LEASE)
    }

    /// The user whose rights count in a call by `caller`.
    pub fn effective<'a>(&'a self, caller: &Caller<'a>) -> Caller<'a> {
        if self.switches { *caller } else { Caller::new(self.uid, self.gid, &self.groups) }
    }

    /// Makes this thread act as `caller` for the rest of a call. Until the guard is dropped, this
    /// and [`Self::act_as`] do nothing.
    pub fn enter(&self, caller: &Caller<'_>) -> Result<Acting<'_>> {
        let mut acting = self.act_as(caller)?;
        if self.switches && !self.has_entered() {
            ENTERED.set(Some(((*caller).into(), acting.switched)));
            acting.has_entered = true;
        }
        Ok(acting)
    }

    /// Like [`Self::enter`], but it lasts until [`end_run`]. A switch costs several times as much as a
    /// write, and none is made if the thread acts as `caller` already.
    pub fn enter_run(self: &Arc<Self>, caller: &Caller<'_>) -> Result<()> {
        if !ENTERED.with_borrow(|it| it.as_ref().is_some_and(|(who, _)| who.as_caller() == *caller))
        {
            end_run();
            std::mem::forget(self.enter(caller)?);
            IN_RUN.set(Some(self.clone()));
        }
        Ok(())
    }

    pub fn has_entered(&self) -> bool {
        ENTERED.with_borrow(Option::is_some)
    }

    /// Runs `work` as `other`, whoever has entered. Without one, or if the kernel no longer knows
    /// its ids, `work` runs with the process's own credentials.
    pub fn instead<T>(&self, other: Option<&Caller<'_>>, work: impl FnOnce() -> T) -> T {
        let is_same = ENTERED.with_borrow(|entered| {
            entered.as_ref().map(|(who, _)| who.as_caller()).as_ref() == other
        });
        if !self.switches || is_same {
            return work();
        }
        let entered = ENTERED.take();
        if let Some((_, switched)) = &entered {
            self.restore(*switched);
        }
        let acting = other.and_then(|other| self.act_as(other).ok());
        let outcome = work();
        drop(acting);
        if let Some((who, _)) = &entered {
            // The guard that `enter` gave out undoes this switch.
            abort_unless(self.act_as(&who.as_caller()).map(std::mem::forget).is_ok());
        }
        ENTERED.set(entered);
        outcome
    }

    /// Runs `work` as the caller who has entered, with the capability that opening by handle needs.
    pub fn with_read_search<T>(&self, work: impl FnOnce() -> T) -> T {
        if !ENTERED.with_borrow(|entered| entered.as_ref().is_some_and(|it| it.1.capabilities)) {
            return work();
        }
        let set = |effective| {
            thread::set_capabilities(None, CapabilitySets { effective, ..self.capabilities })
                .is_ok()
        };
        let is_raised = set(CapabilitySet::DAC_READ_SEARCH);
        let outcome = work();
        abort_unless(!is_raised || set(CapabilitySet::empty()));
        outcome
    }

    /// Makes this thread act as `caller`. Ids that the kernel does not know are denied access.
    pub fn act_as(&self, caller: &Caller<'_>) -> Result<Acting<'_>> {
        let mut acting = Acting {
            own: self,
            switched: Switched::default(),
            has_entered: false,
            same_thread: PhantomData,
        };
        if !self.switches || self.has_entered() {
            return Ok(acting);
        }
        if [caller.uid, caller.gid].iter().chain(caller.groups).any(|&id| id == u32::MAX) {
            return Err(Error::AccessDenied);
        }
        let is_root = caller.uid == 0;
        // Root's capabilities leave its groups nothing to decide.
        if !is_root && self.groups != caller.groups {
            let groups: Vec<_> = caller.groups.iter().map(|&gid| Gid::from_raw(gid)).collect();
            thread::set_thread_groups(&groups).map_err(|_| Error::AccessDenied)?;
            acting.switched.groups = true;
        }
        if caller.gid != self.gid {
            acting.switched.gid = sys::set_fs_gid(caller.gid);
            acting.switched.gid.then_some(()).ok_or(Error::AccessDenied)?;
        }
        if caller.uid != self.uid {
            acting.switched.uid = sys::set_fs_uid(caller.uid);
            acting.switched.uid.then_some(()).ok_or(Error::AccessDenied)?;
        }
        if !is_root {
            // A change of user leaves some, such as CAP_SYS_RESOURCE, which overrides quotas.
            let none = CapabilitySets { effective: CapabilitySet::empty(), ..self.capabilities };
            thread::set_capabilities(None, none).map_err(|_| Error::AccessDenied)?;
            acting.switched.capabilities = true;
        }
        Ok(acting)
    }

    fn restore(&self, switched: Switched) {
        // A thread may always return to its effective ids. That changes its capabilities, and
        // setting groups needs them, hence the order.
        let groups = || self.groups.iter().map(|&gid| Gid::from_raw(gid)).collect::<Vec<_>>();
        abort_unless(
            (!switched.uid || sys::set_fs_uid(self.uid))
                && (!switched.gid || sys::set_fs_gid(self.gid))
                && (!(switched.uid || switched.capabilities)
                    || thread::set_capabilities(None, self.capabilities).is_ok())
                && (!switched.groups || thread::set_thread_groups(&groups()).is_ok()),
        );
    }
}

/// Gives this thread its own credentials back after [`Identity::enter_run`].
pub(super) fn end_run() {
    if let Some(identity) = IN_RUN.take()
        && let Some((_, switched)) = ENTERED.take()
    {
        identity.restore(switched);
    }
}

/// Runs `work`, which may act as callers, without a switch of this thread if another can be started.
/// [`Identity::can_switch`] says why that matters to a thread that is not a helper.
pub(super) fn on_another_thread(work: impl FnOnce() + Send) {
    let mut work = Some(work);
    let mut run = || work.take().into_iter().for_each(|work| work());
    std::thread::scope(|scope| drop(std::thread::Builder::new().spawn_scoped(scope, &mut run)));
    run();
}

fn abort_unless(has_returned: bool) {
    if !has_returned {
        // Going on would serve a caller with another's rights.
        tracing::error!("a thread cannot return to its earlier credentials");
        std::process::abort();
    }
}

/// Which of a thread's credentials differ from the process's own.
#[derive(Clone, Copy, Default)]
struct Switched {
    groups: bool,
    gid: bool,
    uid: bool,
    capabilities: bool,
}

/// Restores the credentials that were changed.
#[must_use]
pub(super) struct Acting<'a> {
    own: &'a Identity,
    switched: Switched,
    has_entered: bool,
    same_thread: PhantomData<*const ()>,
}

impl Drop for Acting<'_> {
    fn drop(&mut self) {
        if self.has_entered {
            ENTERED.set(None);
        }
        self.own.restore(self.switched);
    }
}
