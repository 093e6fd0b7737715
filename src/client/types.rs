//! The values that the client takes and returns.

use std::time::{Duration, SystemTime};

use super::error::{Cause, Result};
use crate::proto::{Attr, AttrValues, Bitmap, Fattr, FileType, Time};

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Reading alone.
    Read,
    /// Writing alone.
    Write,
    /// Both.
    ReadWrite,
}

/// Whom a byte-range lock keeps out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LockKind {
    /// Those who want an exclusive lock.
    Shared,
    /// All who want a lock.
    Exclusive,
}

/// What an object is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A device node, socket, pipe or named attribute.
    Special,
}

/// An object's attributes. Those that a server need not support are optional.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// What it is.
    pub kind: Kind,
    /// The length in bytes.
    pub size: u64,
    /// A value that differs after each change.
    pub change: u64,
    /// A number that is unique within its file system.
    pub file_id: Option<u64>,
    /// The permission, set-id and sticky bits.
    pub mode: Option<u32>,
    /// The number of hard links.
    pub links: Option<u32>,
    /// The owner, as `user@domain` or a number.
    pub owner: Option<String>,
    /// The owning group, in the same form.
    pub group: Option<String>,
    /// The last change to data or entries.
    pub modified: Option<SystemTime>,
}

impl Attributes {
    pub(super) const WANTED: Bitmap = Bitmap::of(&[
        Attr::Type,
        Attr::Change,
        Attr::Size,
        Attr::FileId,
        Attr::Mode,
        Attr::NumLinks,
        Attr::Owner,
        Attr::OwnerGroup,
        Attr::TimeModify,
    ]);

    pub(super) fn parse(fattr: Fattr<'_>) -> Result<Self> {
        let values = AttrValues::parse(fattr)?;
        let (Some(file_type), Some(size), Some(change)) =
            (values.file_type, values.size, values.change)
        else {
            return Err(Cause::Protocol("attributes without a required one").into());
        };
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ok(Self {
            kind: match file_type {
                FileType::Regular => Kind::File,
                FileType::Directory => Kind::Directory,
                FileType::Link => Kind::Symlink,
                _ => Kind::Special,
            },
            size,
            change,
            file_id: values.file_id,
            mode: values.mode,
            links: values.num_links,
            owner: values.owner.map(text),
            group: values.owner_group.map(text),
            modified: values.time_modify.and_then(system_time),
        })
    }
}

fn system_time(time: Time) -> Option<SystemTime> {
    let whole = Duration::from_secs(time.seconds.unsigned_abs());
    let second = match time.seconds {
        0.. => SystemTime::UNIX_EPOCH.checked_add(whole),
        _ => SystemTime::UNIX_EPOCH.checked_sub(whole),
    };
    second?.checked_add(Duration::from_nanos(time.nanos.into()))
}

/// One entry of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its name, which need not be UTF-8.
    pub name: Vec<u8>,
    /// `None` if the server withholds them, as it does for a referral.
    pub attributes: Option<Attributes>,
}
