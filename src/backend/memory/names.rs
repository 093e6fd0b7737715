//! The calls that change directories.
//!
//! Each makes every check that can fail before its first change. `remove` and `rename` learn from
//! the names which objects to lock, so they look, lock, and start over if a name has moved on.

use super::directory::Child;
use super::node::{Node, now};
use super::space::entry_bytes;
use super::table::{Held, Key, acquire};
use super::{MAX_LINKS, MAX_SYMLINK_BYTES, Memory, permission};
use crate::backend::{
    Changes, Context, Created, DirChange, Error, Kind, NewObject, Result, Rights, Timestamp,
};

/// Climbing more directories than this takes too long for a call that must not wait.
const MAX_INLINE_DEPTH: usize = 256;

/// A name in a directory.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub(super) dir: Key,
    pub(super) name: &'a [u8],
}

fn search(cx: &Context<'_>, dir: &Node, name: &[u8]) -> Result<Option<Child>> {
    let entries = dir.directory()?;
    permission::require(&cx.caller, &dir.attributes, Rights::EXECUTE)?;
    Ok(entries.get(name))
}

fn may_add(cx: &Context<'_>, dir: &Node, name: &[u8]) -> Result<()> {
    match search(cx, dir, name)? {
        Some(_) => Err(Error::Exists),
        None => permission::require(&cx.caller, &dir.attributes, Rights::WRITE),
    }
}

/// Whether `object` can lose one name in this call.
fn check_unlink(cx: &Context<'_>, object: &Node) -> Result<()> {
    match (object.directory(), object.pages()) {
        (Ok(entries), _) if !entries.is_empty() => Err(Error::NotEmpty),
        (_, Ok(pages)) if object.attributes.links == 1 && !object.is_open() => {
            pages.check_cut(cx, 0)
        }
        _ => Ok(()),
    }
}

fn may_rename(
    cx: &Context<'_>,
    held: &Held<'_, 4>,
    (from_dir, source): (Key, Child),
    (to_dir, target): (Key, Option<Child>),
) -> Result<()> {
    let caller = &cx.caller;
    let attributes = |key| &held.get(key).attributes;
    permission::may_unlink(caller, attributes(from_dir), attributes(source.key))?;
    permission::require(caller, attributes(to_dir), Rights::WRITE)?;
    if let Some(target) = target {
        permission::may_unlink(caller, attributes(to_dir), attributes(target.key))?;
        match (source.kind == Kind::Directory, target.kind == Kind::Directory) {
            (true, false) => return Err(Error::NotDirectory),
            (false, true) => return Err(Error::IsDirectory),
            _ => {}
        }
    }
    if source.kind == Kind::Directory && from_dir != to_dir {
        // Its `..` changes.
        permission::require(caller, attributes(source.key), Rights::WRITE)?;
    }
    target.map_or(Ok(()), |target| check_unlink(cx, held.get(target.key)))
}

/// The link that an object's `..` adds to its directory.
fn parent_links(kind: Kind) -> u32 {
    u32::from(kind == Kind::Directory)
}

impl Memory {
    pub(super) fn find(&self, cx: &Context<'_>, at: Place<'_>) -> Result<Option<Child>> {
        search(cx, &*self.table.read(cx, at.dir)?, at.name)
    }

    pub(super) fn create_at(
        &self,
        cx: &Context<'_>,
        at: Place<'_>,
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Result<Created> {
        if matches!(new, NewObject::Symlink(text) if text.len() > MAX_SYMLINK_BYTES) {
            return Err(Error::NameTooLong);
        }
        let mut dir = self.table.write(cx, at.dir)?;
        may_add(cx, &dir, at.name)?;
        let now = now();
        let mut node = Node::new(new, now);
        node.attributes =
            permission::created(&cx.caller, &dir.attributes, node.attributes, initial, now)?;
        if let Ok(entries) = node.directory_mut() {
            entries.parent = Some(at.dir);
        }
        let price_bytes = node.price_bytes() + entry_bytes(at.name);
        self.space.take(price_bytes)?;
        let key = self.table.insert(cx, node).inspect_err(|_| self.space.give_back(price_bytes))?;

        dir.directory_mut()?.set(at.name, Child { key, kind: new.kind() });
        dir.attributes.links += parent_links(new.kind());
        Ok(Created { id: self.id(key), dir: dir.mark_modified(now) })
    }

    pub(super) fn link_at(&self, cx: &Context<'_>, key: Key, at: Place<'_>) -> Result<DirChange> {
        let mut held = self.table.write_all(cx, [key, at.dir])?;
        may_add(cx, held.get(at.dir), at.name)?;
        let object = held.get_mut(key);
        let kind = object.attributes.kind;
        if kind == Kind::Directory {
            return Err(Error::NotPermitted);
        }
        if object.attributes.links == 0 {
            return Err(Error::NotFound);
        }
        if object.attributes.links >= MAX_LINKS {
            return Err(Error::TooManyLinks);
        }
        self.space.take(entry_bytes(at.name))?;

        let now = now();
        object.attributes.links += 1;
        object.mark_changed(now);
        let dir = held.get_mut(at.dir);
        dir.directory_mut()?.set(at.name, Child { key, kind });
        Ok(dir.mark_modified(now))
    }

    pub(super) fn remove_at(&self, cx: &Context<'_>, at: Place<'_>) -> Result<DirChange> {
        let (mut held, child) = loop {
            let child = self.find(cx, at)?.ok_or(Error::NotFound)?;
            match self.table.write_all(cx, [at.dir, child.key]) {
                Ok(held) if search(cx, held.get(at.dir), at.name)? == Some(child) => {
                    break (held, child);
                }
                // A stale directory is reported by the next look.
                _ => cx.require_blocking()?,
            }
        };
        let object = held.get(child.key);
        permission::may_unlink(&cx.caller, &held.get(at.dir).attributes, &object.attributes)?;
        check_unlink(cx, object)?;

        let now = now();
        let dir = held.get_mut(at.dir);
        dir.directory_mut()?.remove(at.name);
        dir.attributes.links -= parent_links(child.kind);
        let change = dir.mark_modified(now);
        self.space.give_back(entry_bytes(at.name));
        self.drop_link(held, child, now);
        Ok(change)
    }

    pub(super) fn rename_at(
        &self,
        cx: &Context<'_>,
        from: Place<'_>,
        to: Place<'_>,
    ) -> Result<(DirChange, DirChange)> {
        loop {
            let (source, target) = (self.find(cx, from)?, self.find(cx, to)?);
            let source = source.ok_or(Error::NotFound)?;
            let (mut _shape, mut into_itself) = (None, false);
            if source.kind == Kind::Directory && from.dir != to.dir {
                _shape = Some(acquire(cx, || self.shape.lock(), || self.shape.try_lock())?);
                into_itself = self.is_within(cx, to.dir, source.key)?;
            }
            let keys = [from.dir, to.dir, source.key, target.unwrap_or(source).key];
            if let Ok(held) = self.table.write_all(cx, keys)
                && search(cx, held.get(from.dir), from.name)? == Some(source)
                && search(cx, held.get(to.dir), to.name)? == target
            {
                if into_itself {
                    return Err(Error::Invalid);
                }
                return self.rename_locked(cx, held, (from, source), (to, target));
            }
            cx.require_blocking()?;
        }
    }

    fn rename_locked(
        &self,
        cx: &Context<'_>,
        mut held: Held<'_, 4>,
        (from, source): (Place<'_>, Child),
        (to, target): (Place<'_>, Option<Child>),
    ) -> Result<(DirChange, DirChange)> {
        if target == Some(source) {
            let unchanged = |dir| {
                let change = held.get(dir).attributes.change;
                DirChange { before: change, after: change, atomic: true }
            };
            return Ok((unchanged(from.dir), unchanged(to.dir)));
        }
        may_rename(cx, &held, (from.dir, source), (to.dir, target))?;
        // Only the difference is taken, so that a full file system can still rename.
        let added_bytes = if target.is_some() { 0 } else { entry_bytes(to.name) };
        self.space.take(added_bytes.saturating_sub(entry_bytes(from.name)))?;
        self.space.give_back(entry_bytes(from.name).saturating_sub(added_bytes));

        let now = now();
        let moved = held.get_mut(source.key);
        moved.mark_changed(now);
        if let Ok(entries) = moved.directory_mut() {
            entries.parent = Some(to.dir);
        }
        let dir = held.get_mut(from.dir);
        dir.directory_mut()?.remove(from.name);
        dir.attributes.links -= parent_links(source.kind);
        let from_change = dir.mark_modified(now);

        let dir = held.get_mut(to.dir);
        dir.directory_mut()?.set(to.name, source);
        if target.is_none() {
            dir.attributes.links += parent_links(source.kind);
        }
        let to_change = if from.dir == to.dir { from_change } else { dir.mark_modified(now) };
        if let Some(target) = target {
            self.drop_link(held, target, now);
        }
        Ok((from_change, to_change))
    }

    /// Whether `dir` is `top` or lies below it. The answer holds while [`Memory::shape`] is locked.
    fn is_within(&self, cx: &Context<'_>, mut dir: Key, top: Key) -> Result<bool> {
        let mut depth = 0;
        while dir != top {
            let Some(parent) = self.table.read(cx, dir)?.directory()?.parent else {
                return Ok(false);
            };
            (dir, depth) = (parent, depth + 1);
            if depth > MAX_INLINE_DEPTH {
                cx.require_blocking()?;
            }
        }
        Ok(true)
    }

    /// Accounts for a name that `child` has lost, and frees it with its last one unless it is open.
    fn drop_link<const N: usize>(&self, mut held: Held<'_, N>, child: Child, now: Timestamp) {
        let mut object = held.take(child.key);
        let has_other_name = child.kind != Kind::Directory && object.attributes.links > 1;
        if has_other_name || self.keep_until_closed(child.key, &object) {
            object.attributes.links -= 1;
            object.mark_changed(now);
            return;
        }
        let price_bytes = object.price_bytes();
        let node = self.table.remove(object);
        // The directories are not held up while a large file is freed.
        drop(held);
        drop(node);
        self.space.give_back(price_bytes);
    }
}
