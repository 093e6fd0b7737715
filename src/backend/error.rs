//! Why a back-end call failed.

use rustix::io::Errno;

/// The result of a back-end call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a back-end call failed. The names follow POSIX.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The call has to wait, and [`Context::may_block`](super::Context::may_block) is false.
    #[error("the call would block")]
    WouldBlock,
    /// A passing shortage: the client is told to try again.
    #[error("the storage is busy")]
    Busy,
    /// The id's object no longer exists.
    #[error("the object no longer exists")]
    Stale,
    /// `EPERM`.
    #[error("only the owner or root may do that")]
    NotPermitted,
    /// `EACCES`.
    #[error("permission denied")]
    AccessDenied,
    /// `ENOENT`.
    #[error("no such file or directory")]
    NotFound,
    /// `EEXIST`.
    #[error("the name is taken")]
    Exists,
    /// `EXDEV`.
    #[error("the objects are on different file systems")]
    CrossDevice,
    /// `ENOTDIR`.
    #[error("not a directory")]
    NotDirectory,
    /// `EISDIR`.
    #[error("is a directory")]
    IsDirectory,
    /// `EINVAL`.
    #[error("invalid argument")]
    Invalid,
    /// `EFBIG`.
    #[error("the file would be too large")]
    TooLarge,
    /// `ENOSPC`.
    #[error("no space left")]
    NoSpace,
    /// `EDQUOT`.
    #[error("quota exceeded")]
    QuotaExceeded,
    /// `EROFS`.
    #[error("the storage is read-only")]
    ReadOnly,
    /// `EMLINK`.
    #[error("too many links")]
    TooManyLinks,
    /// `ENAMETOOLONG`.
    #[error("the name is too long")]
    NameTooLong,
    /// `ENOTEMPTY`.
    #[error("the directory is not empty")]
    NotEmpty,
    /// The directory never issued this cookie.
    #[error("unknown directory cookie")]
    BadCookie,
    /// `EOPNOTSUPP`.
    #[error("not supported by this storage")]
    Unsupported,
    /// `EIO`, and whatever has no better name.
    #[error("input/output error")]
    Io,
}

impl Error {
    pub(crate) fn from_errno(errno: Errno) -> Self {
        match errno {
            Errno::AGAIN | Errno::INTR | Errno::NOMEM | Errno::MFILE | Errno::NFILE => Self::Busy,
            Errno::STALE => Self::Stale,
            Errno::PERM => Self::NotPermitted,
            Errno::ACCESS | Errno::TXTBSY | Errno::BUSY => Self::AccessDenied,
            Errno::NOENT => Self::NotFound,
            Errno::EXIST => Self::Exists,
            Errno::XDEV => Self::CrossDevice,
            Errno::NOTDIR => Self::NotDirectory,
            Errno::ISDIR => Self::IsDirectory,
            Errno::INVAL => Self::Invalid,
            Errno::FBIG => Self::TooLarge,
            Errno::NOSPC => Self::NoSpace,
            Errno::DQUOT => Self::QuotaExceeded,
            Errno::ROFS => Self::ReadOnly,
            Errno::MLINK => Self::TooManyLinks,
            Errno::NAMETOOLONG => Self::NameTooLong,
            Errno::NOTEMPTY => Self::NotEmpty,
            Errno::OPNOTSUPP => Self::Unsupported,
            _ => Self::Io,
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Errno::from_io_error(&error).map_or(Self::Io, Self::from_errno)
    }
}
