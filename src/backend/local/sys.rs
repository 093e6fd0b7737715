//! The system calls that rustix lacks, and short forms of those that it has.

use std::ffi::CStr;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags};
use rustix::io::{Errno, Result};
use rustix::path::DecInt;

use crate::backend::{Error, Rights};

/// The longest kernel handle that fits an id.
pub(super) const MAX_HANDLE_BYTES: usize = 80;

/// Opens any object without following it and without starting I/O on it.
pub(super) const PATH_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// Opens a directory for listing.
pub(super) const LISTING: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// Keeps a walk below its start, off symbolic links and on one mount.
pub(super) const CONFINED: ResolveFlags =
    ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS).union(ResolveFlags::NO_XDEV);

/// Turns the result of a system call into that of a back-end call.
pub(super) trait OrError<T> {
    fn or_error(self) -> crate::backend::Result<T>;
}

impl<T> OrError<T> for Result<T> {
    fn or_error(self) -> crate::backend::Result<T> {
        self.map_err(Error::from_errno)
    }
}

/// The kernel's `struct file_handle`, with room for its bytes.
#[repr(C)]
pub(super) struct Handle {
    len: u32,
    pub format: i32,
    bytes: [u8; MAX_HANDLE_BYTES],
}

impl Handle {
    pub fn new(format: i32, bytes: &[u8]) -> Option<Self> {
        let mut handle = Self { len: bytes.len() as u32, format, bytes: [0; MAX_HANDLE_BYTES] };
        handle.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(handle)
    }

    /// The handle of an open object. `flags` are those of `name_to_handle_at`.
    pub fn of(fd: BorrowedFd<'_>, flags: i32) -> Result<Self> {
        Self::at(fd, c"", flags)
    }

    /// The same for its entry `name`, unless that is empty. No link is followed.
    pub fn at(fd: BorrowedFd<'_>, name: &CStr, flags: i32) -> Result<Self> {
        let mut handle =
            Self { len: MAX_HANDLE_BYTES as u32, format: 0, bytes: [0; MAX_HANDLE_BYTES] };
        let mut mount_id = 0i32;
        // SAFETY: the path is a C string, `handle` is a `file_handle` followed by the `len` bytes
        // that it announces, and without AT_HANDLE_MNT_ID_UNIQUE the mount id is an int.
        check(unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                fd.as_raw_fd(),
                name.as_ptr(),
                &raw mut handle,
                &raw mut mount_id,
                flags | libc::AT_EMPTY_PATH,
            )
        })?;
        Ok(handle)
    }

    /// Its type and its bytes.
    pub fn parts(&self) -> (i32, &[u8]) {
        (self.format, &self.bytes[..self.len as usize])
    }

    /// Opens the object on the mount that holds `mount`.
    pub fn open(&self, mount: BorrowedFd<'_>, flags: OFlags) -> Result<OwnedFd> {
        // SAFETY: `self` is a `file_handle` whose `len` never exceeds the bytes that follow it.
        let fd = check(unsafe {
            libc::syscall(
                libc::SYS_open_by_handle_at,
                mount.as_raw_fd(),
                &raw const *self,
                flags.bits(),
            )
        })?;
        // SAFETY: the kernel has just made this descriptor, so nothing else owns it.
        Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
    }
}

/// The process's descriptors as paths. Through them, calls that refuse a path-only descriptor
/// reach its very object, whatever has become of its name.
pub(super) struct FdPaths(OwnedFd);

impl FdPaths {
    pub fn open() -> Result<Self> {
        fs::open(c"/proc/self/fd", OFlags::PATH | LISTING, Mode::empty()).map(Self)
    }

    pub fn reopen(&self, fd: BorrowedFd<'_>, flags: OFlags) -> Result<OwnedFd> {
        // NONBLOCK: another program's lease gives EAGAIN instead of a long wait.
        let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK;
        fs::openat(&self.0, DecInt::from_fd(fd), flags, Mode::empty())
    }

    pub fn path(&self, fd: BorrowedFd<'_>) -> Result<Vec<u8>> {
        fs::readlinkat(&self.0, DecInt::from_fd(fd), Vec::new()).map(|path| path.into_bytes())
    }

    pub fn set_mode(&self, fd: BorrowedFd<'_>, mode: u32) -> Result<()> {
        fs::chmodat(&self.0, DecInt::from_fd(fd), Mode::from_raw_mode(mode), AtFlags::empty())
    }

    pub fn set_times(&self, fd: BorrowedFd<'_>, times: &fs::Timestamps) -> Result<()> {
        fs::utimensat(&self.0, DecInt::from_fd(fd), times, AtFlags::empty())
    }

    pub fn link(&self, fd: BorrowedFd<'_>, dir: BorrowedFd<'_>, name: &[u8]) -> Result<()> {
        fs::linkat(&self.0, DecInt::from_fd(fd), dir, name, AtFlags::SYMLINK_FOLLOW)
    }
}

/// Nanoseconds since the epoch; times before it count as zero.
pub(super) fn nanos(seconds: i64, nanos: u64) -> u64 {
    u64::try_from(seconds).map_or(0, |s| s.saturating_mul(1_000_000_000).saturating_add(nanos))
}

/// Asks the kernel whether this thread has `right` on an open object.
pub(super) fn may(fd: BorrowedFd<'_>, right: Rights) -> Result<bool> {
    let flags = libc::AT_EMPTY_PATH | libc::AT_EACCESS;
    let right = i32::from(right.bits());
    // SAFETY: the only pointer is to a C string that lives for ever.
    let status =
        unsafe { libc::syscall(libc::SYS_faccessat2, fd.as_raw_fd(), c"".as_ptr(), right, flags) };
    match check(status) {
        Ok(_) => Ok(true),
        Err(Errno::ACCESS | Errno::PERM | Errno::ROFS | Errno::TXTBSY) => Ok(false),
        Err(errno) => Err(errno),
    }
}

/// Sets this thread's file-system user, and says whether that took effect. The call itself
/// reports no errors: it returns the previous id, and an id of -1 changes nothing.
pub(super) fn set_fs_uid(uid: u32) -> bool {
    // SAFETY: no memory is passed, and the C library changes the calling thread only.
    unsafe {
        libc::setfsuid(uid);
        libc::setfsuid(u32::MAX) as u32 == uid
    }
}

/// Like [`set_fs_uid`], for the group.
pub(super) fn set_fs_gid(gid: u32) -> bool {
    // SAFETY: no memory is passed, and the C library changes the calling thread only.
    unsafe {
        libc::setfsgid(gid);
        libc::setfsgid(u32::MAX) as u32 == gid
    }
}

/// Makes the number of `target` stand for what `new` has open, in one step.
pub(super) fn replace(target: &OwnedFd, new: OwnedFd) -> Result<()> {
    // SAFETY: no memory is passed, and the number of `target` is open throughout and stays its own.
    let status = unsafe { libc::dup3(new.as_raw_fd(), target.as_raw_fd(), libc::O_CLOEXEC) };
    check(status.into()).map(drop)
}

pub(super) fn clone_range(
    (from, src_offset): (BorrowedFd<'_>, u64),
    (to, dest_offset): (BorrowedFd<'_>, u64),
    src_length: u64,
) -> Result<()> {
    let range = libc::file_clone_range {
        src_fd: from.as_raw_fd().into(),
        src_offset,
        src_length,
        dest_offset,
    };
    // SAFETY: FICLONERANGE only reads a `file_clone_range`, which outlives the call.
    check(unsafe { libc::ioctl(to.as_raw_fd(), libc::FICLONERANGE, &raw const range) }.into())
        .map(drop)
}

pub(super) fn check(status: libc::c_long) -> Result<libc::c_long> {
    if status >= 0 {
        return Ok(status);
    }
    Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO))
}

/// A file in `dir` to try things out on. It has no name, and goes with its descriptor.
pub(super) fn unnamed_file(dir: BorrowedFd<'_>) -> Option<OwnedFd> {
    fs::openat(dir, c".", OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::empty()).ok()
}
