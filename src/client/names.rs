//! Names, attributes and directories.

use super::error::{Cause, Result};
use super::reply::Reply;
use super::session::Client;
use super::types::{Attributes, Entry, Handle};
use crate::proto::{
    Attr, Bitmap, ChangeInfo, CreateArgs, CreateOk, CreateType, DirEntry, Fattr, Op, OpCode,
    ReadDirArgs, RenameArgs, RenameOk,
};

const PAGE_BYTES: u32 = 32 << 10;
/// Bounds what a server can make a listing hold.
const MAX_LISTING_BYTES: usize = 1 << 30;

/// Attributes that set the mode alone.
pub(super) fn mode_only(mode: &[u8; 4]) -> Fattr<'_> {
    Fattr { mask: Bitmap::of(&[Attr::Mode]), values: mode }
}

impl Client {
    /// Finds one name in a directory. A symbolic link is not followed.
    pub fn lookup(&mut self, dir: &Handle, name: impl AsRef<[u8]>) -> Result<Handle> {
        self.link.lookup(dir, name.as_ref())
    }

    /// Fetches an object's attributes.
    pub fn attributes(&mut self, object: &Handle) -> Result<Attributes> {
        self.link.call(&[object.put(), Op::GetAttr(Attributes::WANTED)], |reply| {
            Attributes::parse(reply.skip(OpCode::PutFh)?.take(OpCode::GetAttr)?)
        })
    }

    /// Makes a directory.
    pub fn mkdir(&mut self, dir: &Handle, name: impl AsRef<[u8]>, mode: u32) -> Result<Handle> {
        let (name, mode) = (name.as_ref(), mode.to_be_bytes());
        let args = CreateArgs { object: CreateType::Directory, name, attributes: mode_only(&mode) };
        let made = self.link.call(&[dir.put(), Op::Create(args), Op::GetFh], |reply| {
            reply.skip(OpCode::PutFh)?.take::<CreateOk>(OpCode::Create)?;
            // Whatever becomes of GETFH, CREATE must not be repeated.
            Ok(reply.take(OpCode::GetFh).map(Handle::from_wire))
        });
        made.map_err(|error| error.about(name))?.or_else(|_| self.lookup(dir, name))
    }

    /// Removes a file's name, or an empty directory.
    pub fn remove(&mut self, dir: &Handle, name: impl AsRef<[u8]>) -> Result<()> {
        let removed = self.link.call(&[dir.put(), Op::Remove(name.as_ref())], |reply| {
            reply.skip(OpCode::PutFh)?.take::<ChangeInfo>(OpCode::Remove).map(drop)
        });
        removed.map_err(|error| error.about(name))
    }

    /// Moves an object to another name, replacing what has that name.
    pub fn rename(
        &mut self,
        from_dir: &Handle,
        from: impl AsRef<[u8]>,
        to_dir: &Handle,
        to: impl AsRef<[u8]>,
    ) -> Result<()> {
        let args = RenameArgs { from: from.as_ref(), to: to.as_ref() };
        let ops = [from_dir.put(), Op::SaveFh, to_dir.put(), Op::Rename(args)];
        let renamed = self.link.call(&ops, |reply| {
            reply.skip(OpCode::PutFh)?.skip(OpCode::SaveFh)?.skip(OpCode::PutFh)?;
            reply.take::<RenameOk>(OpCode::Rename).map(drop)
        });
        renamed.map_err(|error| error.about(from))
    }

    /// All the entries of a directory, in the server's order. Fails if they take over 1 GiB.
    pub fn list(&mut self, dir: &Handle) -> Result<Vec<Entry>> {
        let mut args = ReadDirArgs {
            cookie: 0,
            verifier: [0; 8],
            dir_count: PAGE_BYTES,
            max_count: PAGE_BYTES,
            attributes: Attributes::WANTED | Bitmap::of(&[Attr::RdattrError]),
        };
        let (mut entries, mut held_bytes) = (Vec::new(), 0);
        loop {
            let page = self.link.call(&[dir.put(), Op::ReadDir(args)], |reply| {
                Page::parse(reply.skip(OpCode::PutFh)?, args)
            })?;
            entries.extend(page.entries);
            held_bytes += page.held_bytes;
            if page.at_end {
                return Ok(entries);
            }
            if page.next.cookie == args.cookie || held_bytes > MAX_LISTING_BYTES {
                return Err(Cause::Protocol("a listing that does not end").into());
            }
            args = page.next;
        }
    }
}

struct Page {
    entries: Vec<Entry>,
    held_bytes: usize,
    next: ReadDirArgs,
    at_end: bool,
}

impl Page {
    fn parse(reply: &mut Reply<'_>, mut next: ReadDirArgs) -> Result<Self> {
        next.verifier = reply.take(OpCode::ReadDir)?;
        let (mut entries, mut held_bytes) = (Vec::new(), 0);
        while let Some(DirEntry { cookie, name, attributes }) = reply.body()? {
            next.cookie = cookie;
            held_bytes += size_of::<Entry>() + name.len() + attributes.values.len();
            entries
                .push(Entry { name: name.into(), attributes: Attributes::parse(attributes).ok() });
        }
        Ok(Self { entries, held_bytes, next, at_end: reply.body()? })
    }
}
