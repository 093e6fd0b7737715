//! What clients can reach: the export, the rules for using it, and the handles of its objects.

mod export;
mod handle;

pub(crate) use export::{Export, Identity, Rules};
pub(crate) use handle::{ExportId, FileHandle};

use crate::backend::{Kind, Object, ObjectId};
use crate::proto::Status;
use crate::state::FileRef;

/// An object of an export: what a filehandle stands for.
#[derive(Clone, Copy)]
pub(crate) struct Node<'e> {
    pub export: &'e Export,
    pub id: ObjectId,
    pub kind: Kind,
}

impl<'e> Node<'e> {
    /// Another object of the same export.
    pub fn beside(&self, Object { id, kind }: Object) -> Node<'e> {
        Node { export: self.export, id, kind }
    }

    pub fn handle(&self) -> FileHandle {
        FileHandle::sign(&self.export.identity, self.kind, &self.id)
    }

    pub fn file_ref(&self) -> FileRef<'_> {
        FileRef { volume: &self.export.volume, object: self.id.as_bytes() }
    }
}

pub(crate) struct Namespace {
    /// The export at `/`.
    pub export: Export,
}

impl Namespace {
    pub fn root(&self) -> Node<'_> {
        Node { export: &self.export, id: self.export.root, kind: Kind::Directory }
    }

    /// Checks that this server issued `handle`. Whether its object still exists shows on use.
    pub fn resolve(&self, handle: &[u8]) -> Result<Node<'_>, Status> {
        let Object { id, kind } = FileHandle::verify(&self.export.identity, handle)?;
        Ok(Node { export: &self.export, id, kind })
    }
}
