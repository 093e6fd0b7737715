//! Who may run a file on a `noexec` mount.
//!
//! There the kernel refuses everyone, but the option is about this machine. What a client may run
//! follows from the file's permissions and the client's own mount, so they are evaluated here.

use std::os::fd::BorrowedFd;

use rustix::buffer::spare_capacity;
use rustix::fs::{self, StatVfsMountFlags};
use rustix::io::Errno;

use super::default_acl::{self, GROUP, MASK, NAMED_GROUP, NAMED_USER, OTHER};
use super::stat::Stat;
use super::sys::OrError;
use super::xattrs;
use crate::backend::{Caller, Kind, Result};

/// Whether only the mount's option keeps `user` from running the file.
pub(super) fn is_only_obstacle(fd: BorrowedFd<'_>, stat: &Stat, user: &Caller<'_>) -> Result<bool> {
    let mode = stat.mode();
    if stat.kind() != Kind::File
        || mode & 0o111 == 0
        || !fs::fstatvfs(fd).or_error()?.f_flag.contains(StatVfsMountFlags::NOEXEC)
    {
        return Ok(false);
    }
    if user.uid == 0 || user.uid == stat.uid {
        return Ok(user.uid == 0 || mode & 0o100 != 0);
    }
    let mut acl = Vec::with_capacity(xattrs::MAX_BYTES);
    match fs::getxattr(xattrs::path(fd), "system.posix_acl_access", spare_capacity(&mut acl)) {
        Err(Errno::NODATA | Errno::OPNOTSUPP) => {
            Ok(mode & if user.in_group(stat.gid) { 0o010 } else { 0o001 } != 0)
        }
        read => read.or_error().map(|_| acl_permits(&acl, stat.gid, user)),
    }
}

/// The access check of acl(5), for a user who is not the owner.
fn acl_permits(acl: &[u8], file_gid: u32, user: &Caller<'_>) -> bool {
    // `None` if no entry matches.
    let permits = |matches: &dyn Fn(u8, u32) -> bool| {
        let matching = default_acl::entries(acl).filter(|entry| matches(entry.tag, entry.id));
        matching.map(|entry| entry.rights & 1 != 0).max()
    };
    let is_users_group = |tag, id| match tag {
        GROUP => user.in_group(file_gid),
        NAMED_GROUP => user.in_group(id),
        _ => false,
    };
    match permits(&|tag, id| tag == NAMED_USER && id == user.uid).or(permits(&is_users_group)) {
        Some(permitted) => permitted && permits(&|tag, _| tag == MASK) != Some(false),
        None => permits(&|tag, _| tag == OTHER) == Some(true),
    }
}
