//! How the servers of one machine notice that they export the same files.
//!
//! Each holds a shared open file description lock on a few bytes of every directory that it serves,
//! and on other bytes of the directories above it. Such a lock belongs to the inode, so it shows to
//! every user and container, by every path. It ends with its process and writes nothing. It blocks
//! nobody, since an exclusive lock needs a descriptor for writing, which no directory can have.
//!
//! | Part of the lock | Value |
//! |---|---|
//! | Start, bits 56 to 62 | The [`Region`] |
//! | Start, bits 22 to 53 | The inode number of the server's pid namespace |
//! | Start, bits 0 to 21 | The server's process id |
//! | Length | 2 more than its descriptor of the state directory's lock file, or 1 if it has none |

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fmt, io};

use rustix::fs::{Mode, OFlags, ResolveFlags, fstat, openat, openat2};

use crate::server::report::escape;

const REGION_SHIFT: u32 = 56;
/// The kernel's `PID_MAX_LIMIT` is 2²².
const PID_BITS: u32 = 22;

#[derive(Clone, Copy)]
enum Region {
    /// The directory is the top of an export.
    Top = 0x54,
    /// An export is below the directory.
    Above = 0x55,
}

impl Region {
    fn start(self) -> i64 {
        (self as i64) << REGION_SHIFT
    }
}

/// A server, as its locks describe it.
#[derive(Clone, Copy)]
struct Holder {
    pid_namespace: u32,
    pid: u32,
    state_lock: Option<RawFd>,
}

fn own_pid_namespace() -> u32 {
    fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino() as u32)
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pid = self.pid;
        write!(f, "process {pid}")?;
        if self.pid_namespace != own_pid_namespace() {
            return write!(
                f,
                " in the pid namespace {}, such as a container's",
                self.pid_namespace
            );
        }
        // Only root and the same user may look at a process's descriptors.
        let lock =
            self.state_lock.and_then(|fd| fs::read_link(format!("/proc/{pid}/fd/{fd}")).ok());
        match (lock.as_deref().and_then(Path::parent), fs::metadata(format!("/proc/{pid}"))) {
            (Some(dir), _) => write!(f, ", state directory {}", escape(dir.as_os_str().as_bytes())),
            (None, Ok(process)) => write!(f, " of user {}", process.uid()),
            (None, Err(_)) => Ok(()),
        }
    }
}

/// `command` is `F_OFD_SETLK` or `F_OFD_GETLK`. Returns the lock as the kernel leaves it.
fn lock_call(
    dir: &OwnedFd,
    command: libc::c_int,
    kind: libc::c_int,
    (l_start, l_len): (i64, i64),
) -> io::Result<libc::flock> {
    let (l_type, l_whence) = (kind as libc::c_short, libc::SEEK_SET as libc::c_short);
    let mut lock = libc::flock { l_type, l_whence, l_start, l_len, l_pid: 0 };
    // SAFETY: both commands take a pointer to one `flock`, and `lock` outlives the call.
    match unsafe { libc::fcntl(dir.as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(lock),
    }
}

pub(super) fn open_directory(from: impl AsFd, path: &Path) -> rustix::io::Result<OwnedFd> {
    openat(from, path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
}

/// A directory on which this server has a lock.
struct Locked(OwnedFd);

impl Locked {
    fn new(dir: impl AsFd, region: Region, holder: Holder) -> io::Result<Self> {
        let dir = open_directory(dir, Path::new("."))?;
        let who = i64::from(holder.pid_namespace) << PID_BITS | i64::from(holder.pid);
        let range = (region.start() | who, holder.state_lock.map_or(1, |fd| i64::from(fd) + 2));
        lock_call(&dir, libc::F_OFD_SETLK, libc::F_RDLCK, range).map(|_| Self(dir))
    }

    fn other_holder(&self, region: Region) -> Option<Holder> {
        let all = (region.start(), 1 << REGION_SHIFT);
        let lock = lock_call(&self.0, libc::F_OFD_GETLK, libc::F_WRLCK, all).ok()?;
        // A lock that starts before the region is another program's.
        let is_servers = i32::from(lock.l_type) != libc::F_UNLCK && lock.l_start >= region.start();
        is_servers.then(|| Holder {
            pid_namespace: (lock.l_start >> PID_BITS) as u32,
            pid: lock.l_start as u32 & ((1 << PID_BITS) - 1),
            state_lock: RawFd::try_from(lock.l_len - 2).ok().filter(|&fd| fd >= 0),
        })
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing is not enough: a child that the process is starting shares the descriptor.
        let _ = lock_call(&self.0, libc::F_OFD_SETLK, libc::F_UNLCK, (0, 0));
    }
}

/// The directory above `dir`, path only. `None` at the top of a mount or a subvolume, since no
/// export reaches into those.
fn parent(dir: &OwnedFd) -> Option<OwnedFd> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let parent = openat2(dir, c"..", flags, Mode::empty(), ResolveFlags::NO_XDEV).ok()?;
    let (below, above) = (fstat(dir).ok()?, fstat(&parent).ok()?);
    (above.st_dev == below.st_dev && above.st_ino != below.st_ino).then_some(parent)
}

/// The locks by which other servers see one export, until it is dropped.
pub(super) struct Advertisement {
    top: Locked,
    /// Those that this user may read.
    above: Vec<Locked>,
}

/// Another server's export that has some of the same files.
pub(super) struct Overlap {
    holder: Holder,
    what: &'static str,
}

impl fmt::Display for Overlap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "another server ({}) serves {}", self.holder, self.what)
    }
}

impl Advertisement {
    pub fn new(top: &File, state_lock: Option<RawFd>) -> io::Result<Self> {
        let holder =
            Holder { pid_namespace: own_pid_namespace(), pid: std::process::id(), state_lock };
        let top = Locked::new(top, Region::Top, holder)?;
        let above = std::iter::successors(parent(&top.0), parent)
            .filter_map(|dir| Locked::new(dir, Region::Above, holder).ok())
            .collect();
        Ok(Self { top, above })
    }

    /// Each server locks before it looks, so of two that start at once at least one finds the other.
    pub fn overlap(&self) -> Option<Overlap> {
        let own = [
            (&self.top, Region::Top, "the same directory"),
            (&self.top, Region::Above, "a directory inside this one"),
        ];
        let above = self.above.iter().map(|dir| (dir, Region::Top, "a directory above this one"));
        (own.into_iter().chain(above)).find_map(|(dir, region, what)| {
            Some(Overlap { holder: dir.other_holder(region)?, what })
        })
    }
}
