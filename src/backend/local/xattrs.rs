//! Extended attributes. The calls go by path, since those on a descriptor refuse a path-only one.

use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};
use rustix::io::Errno;

use super::Local;
use super::node::Node;
use super::watching::Own;
use crate::backend::{Changes, Context, Error, Result, Rights, XattrChange};

const PREFIX: &[u8] = b"user.";
/// Linux's limit on a value, and on a list of names.
pub(super) const MAX_BYTES: usize = 65_536;

pub(super) fn path(fd: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}

fn error_of(errno: Errno) -> Error {
    match errno {
        Errno::NODATA => Error::NotFound,
        Errno::TOOBIG | Errno::RANGE => Error::TooLarge,
        other => Error::from_errno(other),
    }
}

pub(super) fn are_supported(dir: BorrowedFd<'_>) -> bool {
    fs::getxattr(path(dir), "user.any", &mut [0u8; 0]) != Err(Errno::OPNOTSUPP)
}

impl Local {
    pub(super) fn read_xattr(&self, cx: &Context<'_>, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        node.stat()?;
        let (_acting, mut value) =
            (self.identity.act_as(&cx.caller)?, Vec::with_capacity(MAX_BYTES));
        fs::getxattr(path(node.fd()), [PREFIX, name].concat(), spare_capacity(&mut value))
            .map_err(error_of)?;
        Ok(value)
    }

    pub(super) fn list_xattrs(&self, cx: &Context<'_>, node: &Node) -> Result<Vec<Vec<u8>>> {
        self.require(cx, node, Rights::READ)?;
        let mut names = Vec::with_capacity(MAX_BYTES);
        fs::listxattr(path(node.fd()), spare_capacity(&mut names)).map_err(error_of)?;
        Ok(names
            .split(|&byte| byte == 0)
            .filter_map(|name| Some(name.strip_prefix(PREFIX)?.into()))
            .collect())
    }

    pub(super) fn write_xattr(
        &self,
        cx: &Context<'_>,
        node: &Node,
        name: &[u8],
        change: XattrChange<'_>,
    ) -> Result<()> {
        node.stat()?;
        let (path, name) = (path(node.fd()), [PREFIX, name].concat());
        let apply = || {
            let _no_loan = self.loans.exclude();
            match change {
                XattrChange::Set(value) => fs::setxattr(path, name, value, XattrFlags::empty()),
                XattrChange::Create(value) => fs::setxattr(path, name, value, XattrFlags::CREATE),
                XattrChange::Replace(value) => fs::setxattr(path, name, value, XattrFlags::REPLACE),
                XattrChange::Remove => fs::removexattr(path, name),
            }
            .map_err(error_of)
        };
        self.own_change(node, Own::Attributes(&Changes::default()), || {
            self.change_as_caller(cx, [node.fd()], apply)
        })
    }
}
