//! The format of object ids. Numbers are big-endian.
//!
//! | Version (1 byte) | Then |
//! |---|---|
//! | 1 | inode number (8), kernel handle type (4), kernel handle |
//! | 2 | inode number (8), seconds (8) and nanoseconds (4) of the time of birth |
//!
//! The inode number is what a search looks for. The rest tells apart the objects that have it in
//! turn.

use std::ffi::CStr;
use std::os::fd::BorrowedFd;

use super::stat::Stat;
use super::sys::{Handle, OrError};
use crate::backend::{Error, ObjectId, Result};

const WITH_HANDLE: u8 = 1;
const WITH_BIRTH: u8 = 2;

/// Asks for a handle that need not be fit for opening (Linux 6.5).
const AT_HANDLE_FID: i32 = 0x200;
/// The type of handle that the kernel makes up for a file system that has none. Its generation
/// is usually zero.
const FILEID_INO64_GEN: i32 = 0x81;

/// How the ids of one file system are made. Privilege plays no part in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scheme {
    /// From the kernel's handle, asked for with these flags.
    Handle(i32),
    /// From the time of birth.
    Birth,
}

impl Scheme {
    pub fn probe(root: BorrowedFd<'_>) -> Self {
        if Handle::of(root, 0).is_ok() {
            Self::Handle(0)
        } else if Handle::of(root, AT_HANDLE_FID).is_ok_and(|fid| fid.format != FILEID_INO64_GEN) {
            Self::Handle(AT_HANDLE_FID)
        } else {
            Self::Birth
        }
    }

    /// Of an open object, or with a `name` of that entry in it.
    pub fn id(self, fd: BorrowedFd<'_>, name: &CStr, stat: &Stat) -> Result<ObjectId> {
        match self {
            Self::Handle(flags) => of_handle(&Handle::at(fd, name, flags).or_error()?, stat),
            Self::Birth => {
                let born = stat.born();
                join(&[
                    &[WITH_BIRTH],
                    &stat.inode().to_be_bytes(),
                    &born.seconds.to_be_bytes(),
                    &born.nanos.to_be_bytes(),
                ])
            }
        }
    }
}

pub(super) fn of_handle(handle: &Handle, stat: &Stat) -> Result<ObjectId> {
    let (format, bytes) = handle.parts();
    join(&[&[WITH_HANDLE], &stat.inode().to_be_bytes(), &format.to_be_bytes(), bytes])
}

fn join(parts: &[&[u8]]) -> Result<ObjectId> {
    let mut bytes = [0; ObjectId::MAX_BYTES];
    let mut len = 0;
    for part in parts {
        bytes.get_mut(len..len + part.len()).ok_or(Error::Io)?.copy_from_slice(part);
        len += part.len();
    }
    ObjectId::new(&bytes[..len]).ok_or(Error::Io)
}

pub(super) fn inode(id: &ObjectId) -> Option<u64> {
    let [WITH_HANDLE | WITH_BIRTH, rest @ ..] = id.as_bytes() else { return None };
    rest.first_chunk().copied().map(u64::from_be_bytes)
}

pub(super) fn handle(id: &ObjectId) -> Option<Handle> {
    handle_parts(id).and_then(|(format, bytes)| Handle::new(format, bytes))
}

/// The kernel handle's type and bytes.
#[inline]
pub(super) fn handle_parts(id: &ObjectId) -> Option<(i32, &[u8])> {
    let [WITH_HANDLE, rest @ ..] = id.as_bytes() else { return None };
    let (format, bytes) = rest.get(8..)?.split_first_chunk()?;
    Some((i32::from_be_bytes(*format), bytes))
}
