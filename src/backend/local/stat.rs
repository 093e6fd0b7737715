//! What `statx` says of an object, in few enough bytes to be moved without a call.

use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{self, AtFlags, FileType, Statx, StatxFlags};
use rustix::io::{self, Errno};

use super::sys::{self, OrError};
use crate::backend::{Device, Error, Kind, Result, Timestamp};

const WANTED: StatxFlags =
    StatxFlags::BASIC_STATS.union(StatxFlags::BTIME).union(StatxFlags::MNT_ID);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stat {
    inode: u64,
    pub size: u64,
    /// Of 512 bytes.
    pub blocks: u64,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    kind_and_mode: u16,
    /// What a device node stands for.
    pub device: Device,
    /// Where the object is.
    pub home_device: Device,
    pub mount_id: u64,
    /// Of access, modification, change and birth.
    seconds: [i64; 4],
    nanos: [u32; 4],
}

impl From<&Statx> for Stat {
    fn from(raw: &Statx) -> Self {
        let mut times = [raw.stx_atime, raw.stx_mtime, raw.stx_ctime, raw.stx_btime];
        if raw.stx_mask & StatxFlags::BTIME.bits() == 0 {
            (times[3].tv_sec, times[3].tv_nsec) = (0, 0);
        }
        Self {
            inode: raw.stx_ino,
            size: raw.stx_size,
            blocks: raw.stx_blocks,
            links: raw.stx_nlink,
            uid: raw.stx_uid,
            gid: raw.stx_gid,
            kind_and_mode: raw.stx_mode,
            device: Device { major: raw.stx_rdev_major, minor: raw.stx_rdev_minor },
            home_device: Device { major: raw.stx_dev_major, minor: raw.stx_dev_minor },
            mount_id: raw.stx_mnt_id,
            seconds: times.map(|time| time.tv_sec),
            nanos: times.map(|time| time.tv_nsec),
        }
    }
}

impl Stat {
    pub fn of(fd: impl AsFd) -> io::Result<Self> {
        fs::statx(fd, c"", AtFlags::EMPTY_PATH, WANTED).map(|raw| Self::from(&raw))
    }

    /// Of a directory's entry, which may be another file system's top. It is stale if it has just
    /// lost its last name.
    pub fn at(dir: BorrowedFd<'_>, name: &[u8]) -> Result<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
        let stat = fs::statx(dir, name, flags, WANTED).map(|raw| Self::from(&raw)).or_error()?;
        if stat.links > 0 { Ok(stat) } else { Err(Error::Stale) }
    }

    /// Like [`Stat::of`], but an object that has lost its last name is stale.
    pub fn of_live(fd: impl AsFd) -> Result<Self> {
        match Self::of(fd) {
            Ok(stat) if stat.links > 0 => Ok(stat),
            Ok(_) | Err(Errno::NOENT) => Err(Error::Stale),
            Err(errno) => Err(Error::from_errno(errno)),
        }
    }

    pub fn inode(&self) -> u64 {
        self.inode
    }

    pub fn mode(&self) -> u32 {
        u32::from(self.kind_and_mode) & 0o7777
    }

    pub fn kind(&self) -> Kind {
        match FileType::from_raw_mode(self.kind_and_mode.into()) {
            FileType::RegularFile => Kind::File,
            FileType::Directory => Kind::Directory,
            FileType::Symlink => Kind::Symlink,
            FileType::BlockDevice => Kind::BlockDevice,
            FileType::CharacterDevice => Kind::CharDevice,
            FileType::Fifo => Kind::Fifo,
            FileType::Socket | FileType::Unknown => Kind::Socket,
        }
    }

    pub fn is_dir(&self) -> bool {
        self.kind() == Kind::Directory
    }

    fn time(&self, index: usize) -> Timestamp {
        Timestamp { seconds: self.seconds[index], nanos: self.nanos[index] }
    }

    pub fn accessed(&self) -> Timestamp {
        self.time(0)
    }

    pub fn modified(&self) -> Timestamp {
        self.time(1)
    }

    pub fn changed(&self) -> Timestamp {
        self.time(2)
    }

    /// Zero where the file system keeps no time of birth.
    pub fn born(&self) -> Timestamp {
        self.time(3)
    }

    pub fn ctime_nanos(&self) -> u64 {
        sys::nanos(self.changed().seconds, self.changed().nanos.into())
    }
}
