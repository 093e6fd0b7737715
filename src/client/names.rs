//! Names, attributes and directories.

use super::error::{Cause, Result};
use super::handle::Handle;
use super::location::Location;
use super::reply::Reply;
use super::route::Route;
use super::search::Search;
use super::session::Client;
use super::trunk::Step;
use super::types::{Attributes, Entry};
use crate::proto::{
    self, Attr, Bitmap, ChangeInfo, CreateArgs, CreateOk, CreateType, DirEntry, Fattr, Op, OpCode,
    ReadDirArgs, RenameArgs, RenameOk, Status,
};

const PAGE_BYTES: u32 = 32 << 10;
/// Bounds what a server can make a listing hold.
const MAX_LISTING_BYTES: usize = 1 << 30;

/// Attributes that set the mode alone.
pub(super) fn mode_only(mode: &[u8; 4]) -> Fattr<'_> {
    Fattr { mask: Bitmap::of(&[Attr::Mode]), values: mode }
}

/// What a name leads to.
enum Child {
    Within(Handle),
    /// The top of another file system of the same server.
    Top(Step, Location),
    Absent(Vec<Location>),
}

impl Client {
    /// Finds one name in a directory. A referral is followed, and a symbolic link is not.
    pub fn lookup(&mut self, dir: &Handle, name: impl AsRef<[u8]>) -> Result<Handle> {
        let name = name.as_ref();
        let child = self.run(dir.mount(), |route, _| child(route, dir, name));
        child.and_then(|child| self.enter(dir, name, child)).map_err(|error| error.about(name))
    }

    fn enter(&mut self, dir: &Handle, name: &[u8], child: Child) -> Result<Handle> {
        if let Child::Within(handle) = child {
            return Ok(handle);
        }
        let (server, trail) = (self.mounts.all[dir.mount()].server, dir.trail_to(name));
        let known = self.mounts.all.iter().rev().find_map(|mount| {
            let (parent, way, handle) = mount.entrance.as_ref()?;
            // The server may have put something else there since.
            let is_replaced = matches!(&child, Child::Top(top, _)
                if mount.server == server && top.handle.bytes() != mount.top.bytes());
            ((*parent, way) == (dir.mount(), &trail) && !is_replaced).then(|| handle.clone())
        });
        let entered = match (known, child) {
            (Some(handle), _) | (_, Child::Within(handle)) => return Ok(handle),
            (None, Child::Top(top, location)) => self.mounts.enter(server, location, &top)?,
            (None, Child::Absent(locations)) => {
                let found = Search::first_of(&mut self.mounts.cx, &locations)?;
                self.mounts.enter_found(found)?
            }
        };
        self.mounts.all[entered.mount()].entrance = Some((dir.mount(), trail, entered.clone()));
        Ok(entered)
    }

    /// Fetches an object's attributes.
    pub fn attributes(&mut self, object: &Handle) -> Result<Attributes> {
        self.call(object, Op::GetAttr(Attributes::WANTED), |reply| {
            Attributes::parse(reply.take(OpCode::GetAttr)?)
        })
    }

    /// Makes a directory.
    pub fn mkdir(&mut self, dir: &Handle, name: impl AsRef<[u8]>, mode: u32) -> Result<Handle> {
        let (name, mode) = (name.as_ref(), mode.to_be_bytes());
        let args = CreateArgs { object: CreateType::Directory, name, attributes: mode_only(&mode) };
        let made = self.run(dir.mount(), |route, _| {
            let dir = route.current(dir)?;
            let mut reply = route.send(&[dir.put(), Op::Create(args), Op::GetFh])?;
            reply.skip(OpCode::PutFh)?.take::<CreateOk>(OpCode::Create)?;
            // Whatever becomes of GETFH, CREATE must not be repeated.
            Ok(reply.take::<proto::Handle<'_>>(OpCode::GetFh).map(|made| dir.child(name, made.0)))
        });
        made.map_err(|error| error.about(name))?.or_else(|_| self.lookup(dir, name))
    }

    /// Removes a file's name, or an empty directory.
    pub fn remove(&mut self, dir: &Handle, name: impl AsRef<[u8]>) -> Result<()> {
        let name = name.as_ref();
        self.call(dir, Op::Remove(name), |reply| reply.take::<ChangeInfo>(OpCode::Remove))
            .map_err(|error| error.about(name))?;
        self.opens.forget_name(dir, name);
        Ok(())
    }

    /// Moves an object to another name in the same file system, replacing what has that name.
    pub fn rename(
        &mut self,
        from_dir: &Handle,
        from: impl AsRef<[u8]>,
        to_dir: &Handle,
        to: impl AsRef<[u8]>,
    ) -> Result<()> {
        let args = RenameArgs { from: from.as_ref(), to: to.as_ref() };
        let renamed = self.run(from_dir.mount(), |route, _| {
            if from_dir.mount() != to_dir.mount() {
                return Err(Cause::Status(Some(OpCode::Rename), Status::XDev).into());
            }
            let (from_dir, to_dir) = (route.current(from_dir)?, route.current(to_dir)?);
            let mut reply =
                route.send(&[from_dir.put(), Op::SaveFh, to_dir.put(), Op::Rename(args)])?;
            reply.skip(OpCode::PutFh)?.skip(OpCode::SaveFh)?.skip(OpCode::PutFh)?;
            reply.take::<RenameOk>(OpCode::Rename)
        });
        renamed.map_err(|error| error.about(args.from))?;
        self.opens.forget_name(from_dir, args.from);
        self.opens.forget_name(to_dir, args.to);
        Ok(())
    }

    /// All the entries of a directory, in the server's order. Fails if they take over 1 GiB.
    pub fn list(&mut self, dir: &Handle) -> Result<Vec<Entry>> {
        let start = ReadDirArgs {
            cookie: 0,
            verifier: [0; 8],
            dir_count: PAGE_BYTES,
            max_count: PAGE_BYTES,
            attributes: Attributes::WANTED | Bitmap::of(&[Attr::RdattrError]),
        };
        let (mut args, mut naming, mut entries, mut held_bytes) = (start, None, Vec::new(), 0);
        loop {
            let page = self.run(dir.mount(), |route, _| {
                let dir = route.current(dir)?;
                // One server's cookies mean nothing to its replica.
                if naming.replace(dir.naming()) != Some(dir.naming()) {
                    args = start;
                    entries.clear();
                }
                Page::parse(route.send(&[dir.put(), Op::ReadDir(args)])?.skip(OpCode::PutFh)?, args)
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

fn child(route: &mut Route<'_>, dir: &Handle, name: &[u8]) -> Result<Child> {
    let dir = route.current(dir)?;
    let way = [dir.put(), Op::Lookup(name)];
    let mut reply = route.send(&[way, Step::OPS].concat())?;
    let step = Step::read(reply.skip(OpCode::PutFh)?.skip(OpCode::Lookup)?)?;
    if let Some(step) = step.as_ref().filter(|step| step.fsid == route.mount.fsid) {
        return Ok(Child::Within(dir.child(name, step.handle.bytes())));
    }
    let mut location = route.mount.location.clone();
    location.path.extend(dir.names().chain([name]).map(Box::from));
    let path = &location.path;
    match step {
        Some(top) => Ok(Child::Top(top, location)),
        None => route.trunk.locations(route.cx, &way, None, path, path.len()).map(Child::Absent),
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
