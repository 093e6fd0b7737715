//! The limit on locked memory, against which rings and RDMA's registered memory count.

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

/// The kernel's `PROC_USER_INIT_INO`.
const FIRST_USER_NAMESPACE_INODE: u64 = 0xefff_fffd;

/// `None` if the calling thread has no limit.
pub(crate) fn locked_memory_limit_bytes() -> Option<u64> {
    getrlimit(Resource::Memlock).current.filter(|_| !is_exempt())
}

/// `CAP_IPC_LOCK` does not count in another user namespace, such as a rootless container's.
fn is_exempt() -> bool {
    let is_contained = rustix::fs::stat("/proc/self/ns/user")
        .is_ok_and(|namespace| namespace.st_ino != FIRST_USER_NAMESPACE_INODE);
    !is_contained
        && capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK))
}
