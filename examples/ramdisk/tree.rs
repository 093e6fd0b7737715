//! The storage: numbered nodes, and the names that lead to them. It knows nothing of callers.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use trunkline::backend::{Attributes, DirChange, Error, Kind, Result, Timestamp};

pub const ROOT: u64 = 1;
pub const CAPACITY_BYTES: u64 = 256 << 20;
/// What a name is charged, with the node behind it.
pub const NAME_BYTES: u64 = 2048;

fn clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn now() -> Timestamp {
    let time = clock();
    Timestamp { seconds: time.as_secs() as i64, nanos: time.subsec_nanos() }
}

pub struct Node {
    pub attributes: Attributes,
    /// A file's bytes, or a symbolic link's text.
    pub data: Vec<u8>,
    /// The directory that last gave it a name.
    pub parent: u64,
    /// A directory's names and node numbers, by cookie.
    pub entries: BTreeMap<u64, (Vec<u8>, u64)>,
    cookies: HashMap<Vec<u8>, u64>,
    /// Each open of a file holds a clone.
    pub opens: Arc<()>,
}

impl Node {
    pub fn is_directory(&self) -> bool {
        self.attributes.kind == Kind::Directory
    }

    pub fn child(&self, name: &[u8]) -> Option<u64> {
        self.cookies.get(name).map(|cookie| self.entries[cookie].1)
    }
}

pub struct Tree {
    nodes: HashMap<u64, Node>,
    /// The nodes that have no name, and may still be open.
    removed: Vec<u64>,
    /// Gives node numbers, cookies and change values. It starts from the clock, so that none of
    /// an earlier run comes back: a client may still hold them.
    counter: u64,
    pub free_bytes: u64,
}

impl Tree {
    pub fn new() -> Self {
        let counter = clock().as_nanos() as u64;
        let mut tree = Self {
            nodes: HashMap::new(),
            removed: Vec::new(),
            counter,
            free_bytes: CAPACITY_BYTES,
        };
        let mut root = Attributes::new(Kind::Directory, ROOT);
        (root.mode, root.change) = (0o1777, counter);
        (root.accessed, root.modified, root.changed) = (now(), now(), now());
        tree.insert(root, Vec::new());
        tree
    }

    pub fn next(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    pub fn node(&self, number: u64) -> Result<&Node> {
        self.nodes.get(&number).ok_or(Error::Stale)
    }

    /// A node that is about to change.
    pub fn change(&mut self, number: u64) -> Result<&mut Node> {
        let change = self.next();
        let node = self.nodes.get_mut(&number).ok_or(Error::Stale)?;
        (node.attributes.change, node.attributes.changed) = (change, now());
        Ok(node)
    }

    /// A node whose data or entries are about to change.
    fn modify(&mut self, number: u64) -> Result<&mut Node> {
        let node = self.change(number)?;
        node.attributes.modified = node.attributes.changed;
        Ok(node)
    }

    /// What has happened to a directory that had the attributes `before`.
    pub fn change_since(&self, before: &Attributes) -> DirChange {
        let after = self.nodes[&before.file_id].attributes.change;
        DirChange { before: before.change, after, atomic: true }
    }

    /// Call this before anything changes, so that a full disk leaves nothing half done.
    pub fn require_space(&self, bytes: u64) -> Result<()> {
        if bytes <= self.free_bytes { Ok(()) } else { Err(Error::NoSpace) }
    }

    pub fn insert(&mut self, mut attributes: Attributes, data: Vec<u8>) {
        (attributes.size, attributes.used_bytes) = (data.len() as u64, data.len() as u64);
        self.free_bytes -= attributes.size;
        let (entries, cookies, opens) = Default::default();
        let node = Node { attributes, data, parent: ROOT, entries, cookies, opens };
        self.nodes.insert(attributes.file_id, node);
    }

    pub fn resize(&mut self, file: u64, size: u64) -> Result<&mut Node> {
        if size > CAPACITY_BYTES {
            return Err(Error::TooLarge);
        }
        let room = self.free_bytes + self.node(file)?.attributes.size;
        self.free_bytes = room.checked_sub(size).ok_or(Error::NoSpace)?;
        let node = self.modify(file)?;
        node.data.resize(size as usize, 0);
        node.data.shrink_to(2 * size as usize);
        (node.attributes.size, node.attributes.used_bytes) = (size, size);
        Ok(node)
    }

    pub fn attach(&mut self, dir: u64, name: &[u8], number: u64) -> Result<()> {
        let (cookie, node) = (self.next(), self.change(number)?);
        node.attributes.links += 1;
        node.parent = dir;
        let dir = self.modify(dir)?;
        dir.entries.insert(cookie, (name.into(), number));
        dir.cookies.insert(name.into(), cookie);
        self.free_bytes -= NAME_BYTES;
        Ok(())
    }

    pub fn detach(&mut self, dir: u64, name: &[u8]) -> Result<()> {
        let dir = self.modify(dir)?;
        let entry = dir.cookies.remove(name).and_then(|cookie| dir.entries.remove(&cookie));
        let (_, number) = entry.ok_or(Error::NotFound)?;
        self.change(number)?.attributes.links -= 1;
        self.free_bytes += NAME_BYTES;
        Ok(())
    }

    /// Takes a name away, and with the last one the node, unless it is open.
    pub fn unlink(&mut self, dir: u64, name: &[u8]) -> Result<()> {
        let number = self.node(dir)?.child(name).ok_or(Error::NotFound)?;
        if !self.node(number)?.entries.is_empty() {
            return Err(Error::NotEmpty);
        }
        self.detach(dir, name)?;
        if self.node(number)?.attributes.links == 0 {
            // The node stays charged until it is freed.
            self.free_bytes -= NAME_BYTES;
            self.removed.push(number);
            self.free_closed();
        }
        Ok(())
    }

    /// Frees the nodes that have neither a name nor an open.
    pub fn free_closed(&mut self) {
        self.removed.retain(|number| {
            let node = &self.nodes[number];
            let is_open = Arc::strong_count(&node.opens) > 1;
            if !is_open {
                self.free_bytes += NAME_BYTES + node.attributes.size;
                self.nodes.remove(number);
            }
            is_open
        });
    }

    /// Whether `dir` is `top`, or below it.
    pub fn is_within(&self, mut dir: u64, top: u64) -> bool {
        while dir != top && dir != ROOT {
            dir = self.nodes[&dir].parent;
        }
        dir == top
    }
}
