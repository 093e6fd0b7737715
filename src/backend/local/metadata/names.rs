//! What the names in a directory lead to.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

use super::View;
use super::entries::{DirState, NameEntry};
use crate::backend::local::change::{self, Clock, SystemClock};
use crate::backend::local::id;
use crate::backend::local::mount::Found;
use crate::backend::local::node::Node;
use crate::backend::local::stat::Stat;
use crate::backend::local::sys::{Handle, OrError};
use crate::backend::{Error, Object, ObjectId, Result};

impl View<'_> {
    /// Call this before entries of `dir` are read. `None` while it keeps changing, since its entries
    /// would only churn the tables.
    pub fn dir_state(&self, dir: &Node) -> Result<Option<DirState>> {
        let ctime_nanos = self.local.with_glance(self.cx, dir, |it| it.stat.ctime_nanos())?;
        let key = self
            .cache
            .key(&dir.id)
            .filter(|_| change::is_final(ctime_nanos, SystemClock.tick_nanos()));
        let version = |key| self.cache.versions.version(key);
        Ok(key.map(|key| DirState { key, inode: dir.inode, version: version(key), ctime_nanos }))
    }

    pub(super) fn still_has(&self, dir: DirState) -> bool {
        self.is_current(|| self.cache.versions.version(dir.key) == dir.version)
    }

    /// What `name` leads to, if that is in memory.
    pub fn find_name(&self, (dir, state): (&Node, DirState), name: &[u8]) -> Option<Object> {
        let (names, key) = (&self.cache.names, self.cache.versions.key_within(state.key, name));
        let (object, seen_millis) = names.get(key, |entry| {
            let (known_name, id) = entry.bytes.split_at(entry.name_len.into());
            let object = Object { id: ObjectId::new(id)?, kind: entry.kind };
            (entry.dir == state && known_name == name)
                .then(|| (object, entry.seen_millis.load(Relaxed)))
        })?;
        self.still_has(state).then_some(())?;
        if !self.is_young(seen_millis) {
            self.read_again_at(&object.id, (dir, name))?;
            names.get(key, |entry| Some(entry.seen_millis.fetch_max(self.now_millis, Relaxed)));
        }
        Some(object)
    }

    pub fn record_name(&self, dir: DirState, name: &[u8], Object { id, kind }: Object) {
        self.cache.names.insert(NameEntry {
            key: self.cache.versions.key_within(dir.key, name),
            dir,
            seen_millis: self.now_millis.into(),
            kind,
            name_len: name.len() as u16,
            bytes: [name, id.as_bytes()].concat().into(),
        });
    }

    /// Opens an entry of `dir`, path only, and records its attributes. Also says whether they will
    /// answer from memory.
    pub fn open_child(&self, dir: &Node, name: &[u8]) -> Result<(Found, bool)> {
        let mount = &self.local.mount;
        let fd = mount.open_child(dir.fd(), name, self.cx.may_block)?;
        let handle = Handle::of(fd.as_fd(), 0).or_error()?;
        let ticket = self.ticket_for(self.cache.versions.key(handle.parts()));
        let stat = self.local.loans.unaffected(self.cx.may_block, || Stat::of(&fd).or_error())?;
        if !mount.holds(&stat) {
            return Err(Error::AccessDenied);
        }
        self.record(ticket, &stat, Some((dir, name)));
        Ok((Found { fd, stat, id: id::of_handle(&handle, &stat)? }, ticket.is_final(&stat)))
    }
}
