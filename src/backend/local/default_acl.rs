//! What a directory's default ACL means for the mode of a new object.

use rustix::fs;
use rustix::io::Errno;

use super::node::{Node, Purpose};
use super::sys::OrError;
use super::{Local, xattrs};
use crate::backend::{Context, Result};

const NAME: &str = "system.posix_acl_default";
const VERSION_BYTES: usize = 4;
const OWNER: u8 = 0x01;
pub(super) const NAMED_USER: u8 = 0x02;
pub(super) const GROUP: u8 = 0x04;
pub(super) const NAMED_GROUP: u8 = 0x08;
pub(super) const MASK: u8 = 0x10;
pub(super) const OTHER: u8 = 0x20;

pub(super) struct Entry {
    pub tag: u8,
    pub rights: u8,
    pub id: u32,
}

/// Reads an ACL in the form of its extended attribute.
pub(super) fn entries(acl: &[u8]) -> impl Iterator<Item = Entry> {
    // An entry is a tag (2 bytes), rights (2) and an id (4), all little-endian.
    acl.get(VERSION_BYTES..).unwrap_or_default().chunks_exact(8).map(|raw| Entry {
        tag: raw[0],
        rights: raw[2] & 7,
        id: u32::from_le_bytes([raw[4], raw[5], raw[6], raw[7]]),
    })
}

impl Local {
    /// Its length, if `dir` has one. An empty `into` asks for that alone.
    fn read_default_acl(
        &self,
        cx: &Context<'_>,
        dir: &Node,
        into: &mut [u8],
    ) -> Result<Option<usize>> {
        // The way through /proc is slow, but `fgetxattr` needs a directory that this process may read.
        let read = self
            .with_open(cx, dir, Purpose::Read, |_, fd| fs::fgetxattr(fd, NAME, &mut *into))
            .unwrap_or_else(|_| fs::getxattr(xattrs::path(dir.fd()), NAME, into));
        match read {
            Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(None),
            len => len.map(Some).or_error(),
        }
    }

    pub(super) fn finds_default_acl(&self, cx: &Context<'_>, dir: &Node) -> Result<bool> {
        Ok(self.read_default_acl(cx, dir, &mut [])?.is_some())
    }

    /// The permission bits that it leaves to a new object, if `dir` has one.
    pub(super) fn default_acl_bits(&self, cx: &Context<'_>, dir: &Node) -> Result<Option<u32>> {
        // The kernel clears as much memory as it is offered, so the usual "none" is asked for first.
        if !self.finds_default_acl(cx, dir)? {
            return Ok(None);
        }
        let mut acl = vec![0; xattrs::MAX_BYTES];
        Ok(self.read_default_acl(cx, dir, &mut acl)?.map(|len| bits_of(&acl[..len])))
    }
}

fn bits_of(acl: &[u8]) -> u32 {
    let rights = |tag| entries(acl).find(|entry| entry.tag == tag).map(|entry| entry.rights);
    let classes = [rights(OWNER), rights(MASK).or(rights(GROUP)), rights(OTHER)];
    classes.into_iter().fold(0, |bits, class| bits << 3 | u32::from(class.unwrap_or(7)))
}
