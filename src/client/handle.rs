//! Filehandles, and the way by which each was reached.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::proto::{self, Op};
use crate::xdr::Bounded;

/// A filehandle: the server's name for an object, for use with the [`Client`](super::Client) that
/// returned it. On a replica it stands for whatever has the path by which it was reached.
#[derive(Clone, Debug)]
pub struct Handle(Arc<Parts>);

#[derive(Debug)]
struct Parts {
    bytes: Box<[u8]>,
    mount: usize,
    naming: u32,
    trail: Box<[u8]>,
}

impl Handle {
    /// One that belongs to no file system yet.
    pub(crate) fn from_wire(handle: proto::Handle<'_>) -> Self {
        Self(Arc::new(Parts { bytes: handle.0.into(), mount: 0, naming: 0, trail: [].into() }))
    }

    /// The same object, as the top of a file system.
    pub(super) fn as_top(&self, mount: usize, naming: u32) -> Self {
        Self(Arc::new(Parts { bytes: self.bytes().into(), mount, naming, trail: [].into() }))
    }

    /// What is called `name` in this directory.
    pub(super) fn child(&self, name: &[u8], bytes: &[u8]) -> Self {
        Self(Arc::new(Parts { bytes: bytes.into(), trail: self.trail_to(name), ..*self.0 }))
    }

    /// The PUTFH of this handle.
    pub(crate) fn put(&self) -> Op<'_> {
        Op::PutFh(Bounded(self.bytes()))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// Which of the client's file systems it is in.
    pub(super) fn mount(&self) -> usize {
        self.0.mount
    }

    /// How often that file system had changed to a server with other handles, when this was issued.
    pub(super) fn naming(&self) -> u32 {
        self.0.naming
    }

    /// The names that lead here from the top of the file system, each followed by a slash.
    pub(super) fn trail_to(&self, name: &[u8]) -> Box<[u8]> {
        [&self.0.trail, name, b"/"].concat().into()
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.trail.split(|byte| *byte == b'/').filter(|name| !name.is_empty())
    }
}

impl PartialEq for Handle {
    fn eq(&self, other: &Self) -> bool {
        (self.mount(), self.bytes()) == (other.mount(), other.bytes())
    }
}

impl Eq for Handle {}

impl Hash for Handle {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bytes().hash(state);
    }
}
