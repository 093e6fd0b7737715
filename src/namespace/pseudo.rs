//! The pseudo file system: the directories that lead to the exports (RFC 7530 §7.3).
//!
//! A directory's id is a hash of its path, so its handle and its cookie outlive reloads and
//! restarts. The handles need no secret, since each request is checked for what it may see.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::{Export, ExportId, Identity, Name, Store};
use crate::backend::{
    Attributes, Backend, Changes, Context, Created, DirChange, DirEntry, Durability, Error, Kind,
    NewObject, Object, ObjectId, Properties, ReadOutcome, Result, Rights, Timestamp, Usage,
};

const ID: ExportId = ExportId(1);

/// A directory of the pseudo file system, or the place of an export in one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PlaceId(pub u64);

impl PlaceId {
    /// It serves as fileid and as cookie, so it is above 2 and positive as an `off_t`.
    pub fn of(name: &Name) -> Self {
        Self(xxh3_64(name.to_string().as_bytes()) >> 1 | 4)
    }

    pub(super) fn from_object(object: &ObjectId) -> Option<Self> {
        object.as_bytes().try_into().ok().map(u64::from_be_bytes).map(Self)
    }

    pub(super) fn object(self) -> ObjectId {
        ObjectId::new(&self.0.to_be_bytes()).expect("eight bytes fit an id")
    }
}

#[derive(Default)]
pub(super) struct Place {
    pub name: Name,
    /// In rising order.
    pub children: Vec<PlaceId>,
    /// The index of each export that is here or below.
    pub exports: Vec<usize>,
}

pub(super) fn lay_out(exports: &[Export]) -> HashMap<PlaceId, Place> {
    let mut places = HashMap::<PlaceId, Place>::default();
    places.insert(PlaceId::of(&Name::default()), Place::default());
    for (index, export) in exports.iter().enumerate() {
        let mut child = None;
        for depth in (0..=export.name.components().len()).rev() {
            let name = export.name.ancestor(depth);
            let id = PlaceId::of(&name);
            let place = places.entry(id).or_insert_with(|| Place { name, ..Place::default() });
            place.exports.push(index);
            place.children.extend(child.replace(id));
        }
    }
    for place in places.values_mut() {
        place.children.sort_unstable();
        place.children.dedup();
    }
    places
}

/// The store of the pseudo file system, or with a `name` of the referral there.
pub(crate) fn store(name: Option<&Name>) -> Store {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let backend = Directories {
        made: Timestamp { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() },
        change: since.as_nanos() as u64,
    };
    let id = name.map_or(ID, |name| ExportId(PlaceId::of(name).0));
    Store::new(Identity { id, key: [0; 16] }, Arc::new(backend), Arc::default(), 0)
}

/// Has their attributes. Their entries depend on who asks, and are the namespace's to give.
struct Directories {
    made: Timestamp,
    change: u64,
}

impl Backend for Directories {
    fn root(&self) -> ObjectId {
        PlaceId::of(&Name::default()).object()
    }

    fn properties(&self) -> Properties {
        Properties { answers_inline: true, ..Properties::default() }
    }

    fn usage(&self, _: &Context<'_>) -> Result<Usage> {
        Ok(Usage::default())
    }

    fn attributes(&self, _: &Context<'_>, object: &ObjectId) -> Result<Attributes> {
        let PlaceId(file_id) = PlaceId::from_object(object).ok_or(Error::Stale)?;
        // One link tells programs that the number of subdirectories is unknown.
        Ok(Attributes {
            change: self.change,
            mode: 0o555,
            accessed: self.made,
            modified: self.made,
            changed: self.made,
            ..Attributes::new(Kind::Directory, file_id)
        })
    }

    fn set_attributes(&self, _: &Context<'_>, _: &ObjectId, _: &Changes) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn access(&self, _: &Context<'_>, _: &ObjectId, wanted: Rights) -> Result<Rights> {
        Ok(wanted - Rights::WRITE)
    }

    fn lookup(&self, _: &Context<'_>, _: &ObjectId, _: &[u8]) -> Result<Object> {
        Err(Error::NotFound)
    }

    fn parent(&self, _: &Context<'_>, _: &ObjectId) -> Result<ObjectId> {
        Err(Error::NotFound)
    }

    fn read_dir(
        &self,
        _: &Context<'_>,
        _: &ObjectId,
        _: u64,
        _: bool,
        _: &mut dyn FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<bool> {
        Ok(true)
    }

    fn read_link(&self, _: &Context<'_>, _: &ObjectId) -> Result<Vec<u8>> {
        Err(Error::Invalid)
    }

    fn create(
        &self,
        _: &Context<'_>,
        _: &ObjectId,
        _: &[u8],
        _: NewObject<'_>,
        _: &Changes,
    ) -> Result<Created> {
        Err(Error::ReadOnly)
    }

    fn link(&self, _: &Context<'_>, _: &ObjectId, _: &ObjectId, _: &[u8]) -> Result<DirChange> {
        Err(Error::ReadOnly)
    }

    fn remove(&self, _: &Context<'_>, _: &ObjectId, _: &[u8]) -> Result<DirChange> {
        Err(Error::ReadOnly)
    }

    fn rename(
        &self,
        _: &Context<'_>,
        _: &ObjectId,
        _: &[u8],
        _: &ObjectId,
        _: &[u8],
    ) -> Result<(DirChange, DirChange)> {
        Err(Error::ReadOnly)
    }

    fn read(&self, _: &Context<'_>, _: &ObjectId, _: u64, _: &mut [u8]) -> Result<ReadOutcome> {
        Err(Error::IsDirectory)
    }

    fn write(&self, _: &Context<'_>, _: &ObjectId, _: u64, _: &[u8]) -> Result<usize> {
        Err(Error::IsDirectory)
    }

    fn set_size(&self, _: &Context<'_>, _: &ObjectId, _: u64) -> Result<()> {
        Err(Error::IsDirectory)
    }

    fn sync(&self, _: &Context<'_>, _: &ObjectId, _: Durability) -> Result<()> {
        Ok(())
    }
}
