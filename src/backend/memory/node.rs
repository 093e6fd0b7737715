//! One object: its attributes and its content.

use std::sync::{Arc, OnceLock};
use std::time::{SystemTime, UNIX_EPOCH};

use super::directory::Directory;
use super::opens::Opens;
use super::pages::Pages;
use super::space::{DIRECTORY_BYTES, OBJECT_BYTES};
use crate::backend::{Attributes, DirChange, Error, NewObject, Result, Timestamp};

const DAY_SECONDS: i64 = 24 * 60 * 60;
/// The size that every directory reports.
const DIRECTORY_SIZE_BYTES: u64 = 4096;

pub(super) struct Node {
    /// `file_id` is the serial number of the node's key.
    pub(super) attributes: Attributes,
    pub(super) content: Content,
    /// Set by a file's first open.
    pub(super) opens: OnceLock<Arc<Opens>>,
}

pub(super) enum Content {
    File(Pages),
    Directory(Directory),
    Symlink(Box<[u8]>),
    None,
}

pub(super) fn now() -> Timestamp {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() }
}

impl Node {
    /// An object that belongs to root, who alone has access, and has no file id or parent yet.
    pub(super) fn new(new: NewObject<'_>, now: Timestamp) -> Self {
        let mut attributes = Attributes::new(new.kind(), 0);
        attributes.mode = 0o600;
        attributes.accessed = now;
        let content = match new {
            NewObject::File => Content::File(Pages::default()),
            NewObject::Directory => {
                (attributes.mode, attributes.links) = (0o700, 2);
                attributes.size = DIRECTORY_SIZE_BYTES;
                Content::Directory(Directory::new(None))
            }
            NewObject::Symlink(text) => {
                (attributes.mode, attributes.size) = (0o777, text.len() as u64);
                Content::Symlink(text.into())
            }
            NewObject::BlockDevice(device) | NewObject::CharDevice(device) => {
                attributes.device = device;
                Content::None
            }
            NewObject::Socket | NewObject::Fifo => Content::None,
        };
        let mut node = Self { attributes, content, opens: OnceLock::new() };
        node.mark_modified(now);
        node
    }

    pub(super) fn is_open(&self) -> bool {
        self.opens.get().is_some_and(|opens| opens.any())
    }

    /// Whether it has lost its last name and been closed, and only waits to be freed.
    pub(super) fn has_ended(&self) -> bool {
        self.attributes.links == 0 && !self.is_open()
    }

    /// What the object counts against the capacity, its names and entries aside.
    pub(super) fn price_bytes(&self) -> u64 {
        OBJECT_BYTES
            + match &self.content {
                Content::File(pages) => pages.price_bytes(),
                Content::Directory(_) => DIRECTORY_BYTES,
                Content::Symlink(text) => text.len() as u64,
                Content::None => 0,
            }
    }

    pub(super) fn directory(&self) -> Result<&Directory> {
        match &self.content {
            Content::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }

    pub(super) fn directory_mut(&mut self) -> Result<&mut Directory> {
        match &mut self.content {
            Content::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }

    pub(super) fn pages(&self) -> Result<&Pages> {
        match &self.content {
            Content::File(pages) => Ok(pages),
            Content::Directory(_) => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    pub(super) fn pages_mut(&mut self) -> Result<&mut Pages> {
        match &mut self.content {
            Content::File(pages) => Ok(pages),
            Content::Directory(_) => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    /// Records a change to the attributes. `change` rises whatever the clock does.
    pub(super) fn mark_changed(&mut self, now: Timestamp) {
        self.attributes.change += 1;
        self.attributes.changed = now;
    }

    /// Records a change to the data or the entries.
    pub(super) fn mark_modified(&mut self, now: Timestamp) -> DirChange {
        let before = self.attributes.change;
        self.mark_changed(now);
        self.attributes.modified = now;
        DirChange { before, after: self.attributes.change, atomic: true }
    }

    /// The rule of Linux's `relatime`, which spares most reads a write.
    pub(super) fn access_time_is_due(&self, now: Timestamp) -> bool {
        let Attributes { accessed, modified, changed, .. } = self.attributes;
        accessed <= modified.max(changed)
            || now.seconds.saturating_sub(accessed.seconds) >= DAY_SECONDS
    }
}
