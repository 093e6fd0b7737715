//! The file system that holds the export, and where the export ends.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{self, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use rustix::system::uname;

use super::id::Scheme;
use super::listing::ListingCache;
use super::stat::Stat;
use super::sys::{self, CONFINED, OrError, PATH_ONLY};
use crate::backend::{Device, Error, ObjectId, Properties, Result, Usage};

const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const TMPFS: u32 = 0x0102_1994;
const F2FS: u32 = 0xf2f5_2010;
const BCACHEFS: u32 = 0xca45_1a4e;
const ZFS: u32 = 0x2fc1_2fc1;
const OVERLAY: u32 = 0x794c_7630;
const FUSE: u32 = 0x6573_5546;
const SQUASHFS: u32 = 0x7371_7368;
const EROFS: u32 = 0xe0f5_e1e2;

/// The deepest directory that can be reached by its id.
pub(super) const MAX_DEPTH: usize = 4096;

/// An open object of the export.
pub(super) struct Found {
    pub fd: OwnedFd,
    pub stat: Stat,
    pub id: ObjectId,
}

pub(super) struct Mount {
    /// The export's top directory, open for reading.
    pub root: OwnedFd,
    root_stat: Stat,
    pub scheme: Scheme,
    pub properties: Properties,
    /// Whether an open object's attributes are in memory, and this kernel decides on access.
    pub is_local: bool,
    /// Whether an open object shows no links once it has been removed.
    pub counts_links: bool,
    /// Whether a position in a directory leads to the same entry after others are removed.
    pub has_stable_positions: bool,
    /// For listings where it does not.
    pub listings: ListingCache,
    magic: u32,
}

/// The file system's limit on a file's size, past which a seek fails. `None` if `dir` is not
/// writable.
fn largest_offset(dir: BorrowedFd<'_>) -> Option<u64> {
    let file = sys::unnamed_file(dir)?;
    let reaches = |offset| fs::seek(&file, fs::SeekFrom::Start(offset)).is_ok();
    let try_bit = |known: u64, bit: u32| {
        Some(known | 1 << bit).filter(|&more| reaches(more)).unwrap_or(known)
    };
    Some((0..63).rev().fold(0, try_bit)).filter(|&offset| offset > 0)
}

/// Before Linux 6.6, a position in tmpfs is a count of entries. `release` is as in `uname -r`.
fn tmpfs_has_stable_positions(release: &str) -> bool {
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(|it| it.parse().ok());
    (numbers.next().flatten(), numbers.next().flatten()) >= (Some(6u32), Some(6u32))
}

impl Mount {
    pub fn new(root: OwnedFd) -> io::Result<Self> {
        let root_stat = Stat::of(&root)?;
        let totals = fs::fstatfs(&root)?;
        let magic = totals.f_type as u32;
        let is_local = [EXT4, XFS, BTRFS, TMPFS, F2FS, BCACHEFS, ZFS, OVERLAY].contains(&magic);
        // FUSE's handles name an object only for as long as the kernel caches it.
        let scheme = if magic == FUSE { Scheme::Birth } else { Scheme::probe(root.as_fd()) };
        let usual = Properties::default();
        let properties = Properties {
            answers_inline: is_local,
            splices: is_local,
            max_name_bytes: usual.max_name_bytes.min(totals.f_namelen as u32),
            // Going past the process's limit would end it with SIGXFSZ.
            max_file_bytes: usual
                .max_file_bytes
                .min(getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)),
            time_step_nanos: if root_stat.changed().nanos == 0 { 1_000_000_000 } else { 1 },
            ..usual
        };
        let counts_links = is_local && magic != OVERLAY;
        let has_stable_positions = match magic {
            TMPFS => tmpfs_has_stable_positions(&uname().release().to_string_lossy()),
            _ => [EXT4, XFS, BTRFS, F2FS, BCACHEFS, ZFS, SQUASHFS, EROFS].contains(&magic),
        };
        Ok(Self {
            root,
            root_stat,
            scheme,
            properties,
            is_local,
            counts_links,
            has_stable_positions,
            listings: ListingCache::default(),
            magic,
        })
    }

    /// Completes `properties`. It makes files without a name, and so waits on a frozen file system.
    pub fn try_out(&mut self) -> io::Result<()> {
        let (root, properties) = (self.root.as_fd(), &mut self.properties);
        let block_bytes = fs::fstatfs(root)?.f_bsize as u32;
        properties.has_xattrs = super::xattrs::are_supported(root);
        properties.clone_block_bytes = super::extents::can_clone(root).then_some(block_bytes);
        properties.max_file_bytes =
            properties.max_file_bytes.min(largest_offset(root).unwrap_or(u64::MAX));
        Ok(())
    }

    /// Whether a fine ctime, if there is one, is known to come with every kind of change. It does
    /// not on tmpfs, where a link gives the directory the file's stamp, which may be the old one.
    pub fn stamps_alike(&self) -> bool {
        self.magic == EXT4
    }

    /// Whether no two objects have one inode number at a time. An overlay's layers can.
    pub fn has_unique_inodes(&self) -> bool {
        self.counts_links
    }

    /// Whether every change passes through this kernel's own calls, and opening a file whose inode is in
    /// memory waits for nothing.
    pub fn is_in_kernel(&self) -> bool {
        [EXT4, XFS, BTRFS, F2FS, TMPFS].contains(&self.magic) && self.scheme == Scheme::Handle(0)
    }

    /// Whether io_uring can wait for a read without a thread.
    pub fn reads_on_ring(&self) -> bool {
        [EXT4, XFS, BTRFS, F2FS].contains(&self.magic)
    }

    pub fn home_device(&self) -> Device {
        self.root_stat.home_device
    }

    pub fn is_tmpfs(&self) -> bool {
        self.magic == TMPFS
    }

    pub fn root_inode(&self) -> u64 {
        self.root_stat.inode()
    }

    /// Whether an object is on this file system. A Btrfs subvolume is not: its inode numbers
    /// repeat ours. Only directories are compared, as overlayfs gives files their layer's device.
    pub fn holds(&self, stat: &Stat) -> bool {
        stat.mount_id == self.root_stat.mount_id
            && (!stat.is_dir() || stat.home_device == self.root_stat.home_device)
    }

    pub fn identify(&self, fd: OwnedFd) -> Result<Found> {
        let stat = Stat::of(&fd).or_error()?;
        if !self.holds(&stat) {
            return Err(Error::AccessDenied);
        }
        let id = self.scheme.id(fd.as_fd(), c"", &stat)?;
        Ok(Found { fd, stat, id })
    }

    /// Opens an entry of a directory, path only. A mount point is denied.
    pub fn child(&self, dir: BorrowedFd<'_>, name: &[u8], may_block: bool) -> Result<Found> {
        self.identify(self.open_child(dir, name, may_block)?)
    }

    pub fn open_child(&self, dir: BorrowedFd<'_>, name: &[u8], may_block: bool) -> Result<OwnedFd> {
        let resolve = if may_block { CONFINED } else { CONFINED | ResolveFlags::CACHED };
        match fs::openat2(dir, name, PATH_ONLY, Mode::empty(), resolve) {
            Ok(fd) => Ok(fd),
            Err(Errno::AGAIN) if !may_block => Err(Error::WouldBlock),
            Err(Errno::XDEV) => Err(Error::AccessDenied),
            Err(errno) => Err(Error::from_errno(errno)),
        }
    }

    /// Opens what `names` lead to from the top, even if that is too long for one path.
    pub fn descend<'a>(
        &self,
        names: impl Iterator<Item = &'a [u8]>,
        flags: OFlags,
    ) -> rustix::io::Result<OwnedFd> {
        let open = |from: &Option<OwnedFd>, path: &[u8], flags| {
            fs::openat2(from.as_ref().unwrap_or(&self.root), path, flags, Mode::empty(), CONFINED)
        };
        let mut from = None;
        let mut path = b".".to_vec();
        for name in names {
            if path.len() + 1 + name.len() >= libc::PATH_MAX as usize {
                from = Some(open(&from, &path, PATH_ONLY)?);
                path.truncate(1);
            }
            path.push(b'/');
            path.extend_from_slice(name);
        }
        open(&from, &path, flags)
    }

    /// Fails as stale unless the way up from `dir` passes the export's top.
    pub fn require_inside(&self, dir: &Found) -> Result<()> {
        let mut above: Option<OwnedFd> = None;
        let mut inode = dir.stat.inode();
        for _ in 0..MAX_DEPTH {
            if inode == self.root_inode() {
                return Ok(());
            }
            let fd = open_parent(above.as_ref().unwrap_or(&dir.fd).as_fd())?;
            let stat = Stat::of(&fd).or_error()?;
            if !self.holds(&stat) || stat.inode() == inode {
                break;
            }
            (above, inode) = (Some(fd), stat.inode());
        }
        Err(Error::Stale)
    }
}

/// The space and file counts that apply to an open object.
pub(super) fn usage(fd: BorrowedFd<'_>) -> Result<Usage> {
    let totals = fs::fstatvfs(fd).or_error()?;
    Ok(Usage {
        total_bytes: totals.f_blocks.saturating_mul(totals.f_frsize),
        free_bytes: totals.f_bfree.saturating_mul(totals.f_frsize),
        available_bytes: totals.f_bavail.saturating_mul(totals.f_frsize),
        total_files: totals.f_files,
        free_files: totals.f_ffree,
        available_files: totals.f_favail,
    })
}

/// Opens `..`, which may be outside the export.
pub(super) fn open_parent(dir: BorrowedFd<'_>) -> Result<OwnedFd> {
    match fs::openat2(dir, c"..", PATH_ONLY, Mode::empty(), ResolveFlags::NO_XDEV) {
        Err(Errno::XDEV | Errno::NOENT) => Err(Error::Stale),
        other => other.or_error(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positions_in_tmpfs_are_trusted_from_linux_6_6_on() {
        let releases = ["5.15.0", "6.1.0-28-amd64", "6.5", "unknown", "6.6-rc1", "6.12.9", "7.0.1"];
        let trusted = releases.map(tmpfs_has_stable_positions);
        assert_eq!(trusted, [false, false, false, false, true, true, true]);
    }
}
