//! The [`Backend`]: each call checks what the caller may do, and then changes the tree.

use std::ops::Bound::{Excluded, Unbounded};
use std::ops::ControlFlow;
use std::sync::{Mutex, MutexGuard};

use trunkline::backend::{
    Alarm, Attributes, Backend, Changes, Context, Created, DirChange, DirEntry, Durability, Error,
    Interest, NewObject, Object, ObjectId, OpenAccess, OpenGuard, Properties, ReadOutcome, Result,
    Rights, Usage, Watch,
};

use crate::permission::{self, require, require_unlink};
use crate::tree::{CAPACITY_BYTES, NAME_BYTES, ROOT, Tree};

/// One lock makes every call atomic. Calls come on helper threads, so they may wait for it.
pub struct RamDisk(Mutex<Tree>);

impl RamDisk {
    pub fn new() -> Self {
        Self(Mutex::new(Tree::new()))
    }

    fn tree(&self) -> MutexGuard<'_, Tree> {
        let mut tree = self.0.lock().expect("no call panics");
        // A close may come on a core, where it must not wait for the lock. So the next call frees.
        tree.free_closed();
        tree
    }
}

fn id(number: u64) -> ObjectId {
    ObjectId::new(&number.to_be_bytes()).expect("8 bytes fit")
}

fn number(id: &ObjectId) -> u64 {
    u64::from_be_bytes(id.as_bytes().try_into().expect("the server passes only ids from here"))
}

/// The attributes of what `name` leads to, if anything.
fn search(tree: &Tree, cx: &Context, dir: u64, name: &[u8]) -> Result<Option<Attributes>> {
    let dir = tree.node(dir)?;
    require(&cx.caller, &dir.attributes, Rights::EXECUTE)?;
    dir.child(name).map(|child| Ok(tree.node(child)?.attributes)).transpose()
}

/// The attributes of `dir`, if the caller may add `name` to it.
fn admit(tree: &Tree, cx: &Context, dir: u64, name: &[u8]) -> Result<Attributes> {
    if search(tree, cx, dir, name)?.is_some() {
        return Err(Error::Exists);
    }
    let dir = tree.node(dir)?.attributes;
    require(&cx.caller, &dir, Rights::WRITE).map(|()| dir)
}

impl Backend for RamDisk {
    fn root(&self) -> ObjectId {
        id(ROOT)
    }

    fn properties(&self) -> Properties {
        let mut properties = Properties::default();
        properties.max_file_bytes = CAPACITY_BYTES;
        properties.max_links = (CAPACITY_BYTES / NAME_BYTES) as u32;
        properties
    }

    fn usage(&self, _: &Context) -> Result<Usage> {
        let (mut usage, free) = (Usage::default(), self.tree().free_bytes);
        (usage.total_bytes, usage.total_files) = (CAPACITY_BYTES, CAPACITY_BYTES / NAME_BYTES);
        (usage.free_bytes, usage.free_files) = (free, free / NAME_BYTES);
        (usage.available_bytes, usage.available_files) = (usage.free_bytes, usage.free_files);
        Ok(usage)
    }

    fn attributes(&self, _: &Context, object: &ObjectId) -> Result<Attributes> {
        Ok(self.tree().node(number(object))?.attributes)
    }

    fn set_attributes(&self, cx: &Context, object: &ObjectId, changes: &Changes) -> Result<()> {
        let (mut tree, object) = (self.tree(), number(object));
        let new = permission::apply(&cx.caller, tree.node(object)?.attributes, changes)?;
        let old = &mut tree.change(object)?.attributes;
        (old.mode, old.uid, old.gid) = (new.mode, new.uid, new.gid);
        (old.accessed, old.modified) = (new.accessed, new.modified);
        Ok(())
    }

    fn access(&self, cx: &Context, object: &ObjectId, wanted: Rights) -> Result<Rights> {
        Ok(wanted & permission::rights(&cx.caller, &self.attributes(cx, object)?))
    }

    fn lookup(&self, cx: &Context, dir: &ObjectId, name: &[u8]) -> Result<Object> {
        let found = search(&self.tree(), cx, number(dir), name)?.ok_or(Error::NotFound)?;
        Ok(Object { id: id(found.file_id), kind: found.kind })
    }

    fn parent(&self, cx: &Context, dir: &ObjectId) -> Result<ObjectId> {
        let tree = self.tree();
        let node = tree.node(number(dir))?;
        require(&cx.caller, &node.attributes, Rights::EXECUTE)?;
        if number(dir) == ROOT { Err(Error::NotFound) } else { Ok(id(node.parent)) }
    }

    fn read_dir(
        &self,
        cx: &Context,
        dir: &ObjectId,
        cookie: u64,
        details: bool,
        visit: &mut dyn FnMut(DirEntry) -> ControlFlow<()>,
    ) -> Result<bool> {
        let tree = self.tree();
        let dir = tree.node(number(dir))?;
        require(&cx.caller, &dir.attributes, Rights::READ)?;
        let may_search = require(&cx.caller, &dir.attributes, Rights::EXECUTE);
        for (&cookie, (name, child)) in dir.entries.range((Excluded(cookie), Unbounded)) {
            let found = (&id(*child), &tree.node(*child)?.attributes);
            let details = details.then_some(may_search.map(|()| found));
            if visit(DirEntry { name, cookie, details }).is_break() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn read_link(&self, _: &Context, link: &ObjectId) -> Result<Vec<u8>> {
        Ok(self.tree().node(number(link))?.data.clone())
    }

    fn create(
        &self,
        cx: &Context,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject,
        initial: &Changes,
    ) -> Result<Created> {
        let (mut tree, dir) = (self.tree(), number(dir));
        let text = if let NewObject::Symlink(text) = new { text } else { &[] };
        let before = admit(&tree, cx, dir, name)?;
        tree.require_space(NAME_BYTES + text.len() as u64)?;
        let blank = Attributes::new(new.kind(), tree.next());
        let made = permission::initial(&cx.caller, &before, blank, initial)?;
        tree.insert(made, text.into());
        tree.attach(dir, name, made.file_id)?;
        Ok(Created { id: id(made.file_id), dir: tree.change_since(&before) })
    }

    fn link(
        &self,
        cx: &Context,
        file: &ObjectId,
        dir: &ObjectId,
        name: &[u8],
    ) -> Result<DirChange> {
        let (mut tree, dir) = (self.tree(), number(dir));
        let before = admit(&tree, cx, dir, name)?;
        if tree.node(number(file))?.attributes.links == 0 {
            return Err(Error::NotFound);
        }
        tree.require_space(NAME_BYTES)?;
        tree.attach(dir, name, number(file))?;
        Ok(tree.change_since(&before))
    }

    fn remove(&self, cx: &Context, dir: &ObjectId, name: &[u8]) -> Result<DirChange> {
        let (mut tree, dir) = (self.tree(), number(dir));
        let object = search(&tree, cx, dir, name)?.ok_or(Error::NotFound)?;
        let before = tree.node(dir)?.attributes;
        require_unlink(&cx.caller, &before, &object)?;
        tree.unlink(dir, name)?;
        Ok(tree.change_since(&before))
    }

    fn rename(
        &self,
        cx: &Context,
        from_dir: &ObjectId,
        from_name: &[u8],
        to_dir: &ObjectId,
        to_name: &[u8],
    ) -> Result<(DirChange, DirChange)> {
        let (mut tree, from, to) = (self.tree(), number(from_dir), number(to_dir));
        let target = search(&tree, cx, to, to_name)?;
        let source = search(&tree, cx, from, from_name)?.ok_or(Error::NotFound)?;
        let (from_before, to_before) = (tree.node(from)?.attributes, tree.node(to)?.attributes);
        if target != Some(source) {
            let is_directory = tree.node(source.file_id)?.is_directory();
            if tree.is_within(to, source.file_id) {
                return Err(Error::Invalid);
            }
            require_unlink(&cx.caller, &from_before, &source)?;
            require(&cx.caller, &to_before, Rights::WRITE)?;
            if is_directory && from != to {
                require(&cx.caller, &source, Rights::WRITE)?;
            }
            if let Some(target) = target {
                require_unlink(&cx.caller, &to_before, &target)?;
                match (is_directory, tree.node(target.file_id)?.is_directory()) {
                    (false, true) => return Err(Error::IsDirectory),
                    (true, false) => return Err(Error::NotDirectory),
                    _ => tree.unlink(to, to_name)?,
                }
            }
            tree.detach(from, from_name)?;
            tree.attach(to, to_name, source.file_id)?;
        }
        Ok((tree.change_since(&from_before), tree.change_since(&to_before)))
    }

    fn keep_open(&self, _: &Context, file: &ObjectId, _: OpenAccess) -> Result<OpenGuard> {
        Ok(OpenGuard::new(self.tree().node(number(file))?.opens.clone()))
    }

    fn read(
        &self,
        _: &Context,
        file: &ObjectId,
        at: u64,
        buffer: &mut [u8],
    ) -> Result<ReadOutcome> {
        let tree = self.tree();
        let data = &tree.node(number(file))?.data;
        let rest = &data[at.min(data.len() as u64) as usize..];
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        Ok(ReadOutcome { len, at_end: len == rest.len() })
    }

    fn write(&self, cx: &Context, file: &ObjectId, at: u64, data: &[u8]) -> Result<usize> {
        let (mut tree, file) = (self.tree(), number(file));
        let size = tree.node(file)?.attributes.size;
        if !data.is_empty() {
            let node = tree.resize(file, size.max(at.saturating_add(data.len() as u64)))?;
            node.data[at as usize..][..data.len()].copy_from_slice(data);
            permission::note_write(&cx.caller, &mut node.attributes);
        }
        Ok(data.len())
    }

    fn set_size(&self, cx: &Context, file: &ObjectId, size: u64) -> Result<()> {
        permission::note_write(&cx.caller, &mut self.tree().resize(number(file), size)?.attributes);
        Ok(())
    }

    /// Storage that outlasts a power cut would flush here.
    fn sync(&self, cx: &Context, object: &ObjectId, _: Durability) -> Result<()> {
        self.attributes(cx, object).map(drop)
    }

    /// Nothing but the server reaches this storage, so clients may cache any file as their own.
    fn watch(&self, cx: &Context, file: &ObjectId, _: Interest, _: &Alarm) -> Result<Watch> {
        self.keep_open(cx, file, OpenAccess::Read).map(Watch::new)
    }
}
