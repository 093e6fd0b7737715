//! As whom system calls are made. A switch concerns one thread, and lasts as long as its guard.

use std::io;
use std::marker::PhantomData;

use rustix::process::{self, Gid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::sys;
use crate::backend::{Caller, Error, Result};

/// Changing ids, and reading and writing for callers whose right is older than a file's mode.
const NEEDED: CapabilitySet =
    CapabilitySet::SETUID.union(CapabilitySet::SETGID).union(CapabilitySet::DAC_OVERRIDE);

const NOBODY: u32 = 65_534;

/// The process's own credentials, which every thread has between calls.
pub(super) struct Identity {
    uid: u32,
    gid: u32,
    groups: Vec<Gid>,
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
            groups: process::getgroups()?,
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
    pub fn effective<'a>(&self, caller: &Caller<'a>) -> Caller<'a> {
        if self.switches { *caller } else { Caller::new(self.uid, self.gid, &[]) }
    }

    /// Makes this thread act as `caller`. Ids that the kernel does not know are denied access.
    pub fn act_as(&self, caller: &Caller<'_>) -> Result<Acting<'_>> {
        let mut acting = Acting {
            own: self,
            groups: false,
            gid: false,
            uid: false,
            capabilities: false,
            same_thread: PhantomData,
        };
        if !self.switches {
            return Ok(acting);
        }
        if [caller.uid, caller.gid].iter().chain(caller.groups).any(|&id| id == u32::MAX) {
            return Err(Error::AccessDenied);
        }
        let is_root = caller.uid == 0;
        // Root's capabilities leave its groups nothing to decide.
        if !is_root && !self.groups.iter().map(|gid| gid.as_raw()).eq(caller.groups.iter().copied())
        {
            let groups: Vec<_> = caller.groups.iter().map(|&gid| Gid::from_raw(gid)).collect();
            thread::set_thread_groups(&groups).map_err(|_| Error::AccessDenied)?;
            acting.groups = true;
        }
        if caller.gid != self.gid {
            acting.gid = sys::set_fs_gid(caller.gid);
            acting.gid.then_some(()).ok_or(Error::AccessDenied)?;
        }
        if caller.uid != self.uid {
            acting.uid = sys::set_fs_uid(caller.uid);
            acting.uid.then_some(()).ok_or(Error::AccessDenied)?;
        }
        if !is_root {
            // A change of user leaves some, such as CAP_SYS_RESOURCE, which overrides quotas.
            let none = CapabilitySets { effective: CapabilitySet::empty(), ..self.capabilities };
            thread::set_capabilities(None, none).map_err(|_| Error::AccessDenied)?;
            acting.capabilities = true;
        }
        Ok(acting)
    }
}

/// Restores the credentials that were changed.
#[must_use]
pub(super) struct Acting<'a> {
    own: &'a Identity,
    groups: bool,
    gid: bool,
    uid: bool,
    capabilities: bool,
    same_thread: PhantomData<*const ()>,
}

impl Drop for Acting<'_> {
    fn drop(&mut self) {
        let own = self.own;
        // A thread may always return to its effective ids. That changes its capabilities, and
        // setting groups needs them, hence the order.
        let restored = (!self.uid || sys::set_fs_uid(own.uid))
            && (!self.gid || sys::set_fs_gid(own.gid))
            && (!(self.uid || self.capabilities)
                || thread::set_capabilities(None, own.capabilities).is_ok())
            && (!self.groups || thread::set_thread_groups(&own.groups).is_ok());
        if !restored {
            // Going on would serve later callers with this one's rights.
            tracing::error!("a thread cannot return to the server's own credentials");
            std::process::abort();
        }
    }
}
