//! What clients can reach: the exports, the directories that lead to them, the rules for using
//! them, and the handles of their objects.
//!
//! A [`Namespace`] never changes. A reload makes a new one, and a request keeps the one that it
//! began with.

mod admission;
mod export;
mod handle;
mod location;
mod name;
mod overdue;
mod pseudo;
mod rules;
mod turnstile;

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;

pub(crate) use admission::{Admission, Admissions};
pub(crate) use export::{Export, Identity, Presence, STORAGE_DEADLINE, Store};
pub(crate) use handle::{ExportId, FileHandle};
pub(crate) use location::{Host, Trunk, Trunks};
pub use location::{Location, LocationError};
pub(crate) use name::Name;
pub(crate) use overdue::{CallKind, KeptResult, OverdueCalls};
pub(crate) use pseudo::{PlaceId, store as empty_store};
pub(crate) use rules::{Denial, Rules, Visitor, canonical, loopback};
pub use rules::{Rule, Security};
pub(crate) use turnstile::{Pass, Turnstile};

use self::pseudo::Place;
use crate::backend::{Kind, Object, ObjectId};
use crate::proto::Status;
use crate::state::FileRef;

/// An object of an export, as one visitor has it: what a filehandle stands for.
#[derive(Clone, Copy)]
pub(crate) struct Node<'e> {
    pub export: &'e Export,
    pub rule: &'e Rule,
    /// Its file system is on another server, or at another address of this one.
    pub is_absent: bool,
    pub id: ObjectId,
    pub kind: Kind,
}

impl<'e> Node<'e> {
    /// Another object of the same export.
    pub fn beside(&self, Object { id, kind }: Object) -> Node<'e> {
        Node { id, kind, ..*self }
    }

    pub fn handle(&self) -> FileHandle {
        FileHandle::sign(&self.export.identity, self.kind, &self.id)
    }

    pub fn file_ref(&self) -> FileRef<'_> {
        FileRef { volume: &self.export.volume, object: self.id.as_bytes() }
    }

    pub fn is_pseudo(&self) -> bool {
        self.export.presence == Presence::Pseudo
    }

    /// Where it is in the pseudo file system, if it is there or is the top of an export.
    pub fn place(&self) -> Option<PlaceId> {
        match self.is_pseudo() {
            true => PlaceId::from_object(&self.id),
            false => (self.id == self.export.root).then(|| PlaceId::of(&self.export.name)),
        }
    }

    pub fn check_writable(&self) -> Result<(), Status> {
        if self.rule.read_only { Err(Status::RoFs) } else { Ok(()) }
    }
}

/// Why a handle or a name leads nowhere.
#[derive(Clone, Copy)]
pub(crate) enum Miss<'e> {
    Status(Status),
    Denied(&'e Export, Denial),
}

impl From<Status> for Miss<'_> {
    fn from(status: Status) -> Self {
        Self::Status(status)
    }
}

pub(crate) struct Namespace {
    /// None is within another.
    exports: Vec<Export>,
    pseudo: Export,
    by_id: HashMap<ExportId, usize>,
    places: HashMap<PlaceId, Place>,
    /// Those that some export admits.
    networks: Vec<IpNet>,
    pub admissions: Admissions,
    /// The indexes of the exports that have a turnstile.
    moving: Vec<usize>,
    pub trunks: Trunks,
}

impl Namespace {
    pub fn new(exports: Vec<Export>, trunks: Trunks) -> Self {
        let rule = Rule { read_only: true, security: Security::ALL.into(), ..Rule::default() };
        let pseudo = Export {
            name: Name::default(),
            store: pseudo::store(None),
            presence: Presence::Pseudo,
            rules: Rules::new(rules::everywhere().map(|network| (network, rule.clone()))),
            sync: false,
            delegations: false,
            storage_deadline: STORAGE_DEADLINE,
            locations: Vec::new(),
            turnstile: None,
        };
        let networks = exports.iter().flat_map(|export| export.rules.networks()).collect();
        Self {
            by_id: exports.iter().map(|export| export.identity.id).zip(0..).collect(),
            places: pseudo::lay_out(&exports),
            networks: IpNet::aggregate(&networks),
            admissions: Admissions::new(&exports),
            moving: (0..exports.len())
                .filter(|&index| exports[index].turnstile.is_some())
                .collect(),
            exports,
            pseudo,
            trunks,
        }
    }

    pub fn exports(&self) -> &[Export] {
        &self.exports
    }

    /// The exports, and then the pseudo file system.
    pub fn file_systems(&self) -> impl Iterator<Item = &Export> {
        self.exports.iter().chain([&self.pseudo])
    }

    /// Where one of its own is in [`Self::file_systems`].
    #[inline]
    pub fn index_of(&self, export: &Export) -> usize {
        let offset = std::ptr::from_ref(export).addr().wrapping_sub(self.exports.as_ptr().addr());
        (offset / size_of::<Export>()).min(self.exports.len())
    }

    pub fn has_turnstiles(&self) -> bool {
        !self.moving.is_empty()
    }

    /// At most one of them is open.
    pub fn turnstiles(&self) -> impl Iterator<Item = (&Export, &Arc<Turnstile>)> {
        let moving = self.moving.iter().map(|&index| &self.exports[index]);
        moving.filter_map(|export| Some((export, export.turnstile.as_ref()?)))
    }

    /// Whether any export is.
    pub fn is_in_grace(&self) -> bool {
        self.exports.iter().any(|export| export.volume.check_grace_is_over().is_err())
    }

    /// Whether `client` may talk to this server at all.
    pub fn admits(&self, client: IpAddr) -> bool {
        self.networks.iter().any(|network| rules::covers(network, client))
    }

    fn node<'e>(
        &'e self,
        export: &'e Export,
        Object { id, kind }: Object,
        visitor: &Visitor,
    ) -> Result<Node<'e>, Miss<'e>> {
        let rule = export.rules.judge(visitor).map_err(|denial| Miss::Denied(export, denial))?;
        let is_absent = match export.presence {
            Presence::Present => self.trunks.is_drained(visitor.reached.ip()),
            Presence::Frozen => return Err(Status::Delay.into()),
            Presence::Absent | Presence::Moved => true,
            Presence::Pseudo => false,
        };
        Ok(Node { export, rule, is_absent, id, kind })
    }

    /// Checks that this server issued `handle`. Whether its object still exists shows on use.
    pub fn resolve(&self, handle: &[u8], visitor: &Visitor) -> Result<Node<'_>, Miss<'_>> {
        let id = FileHandle::export_of(handle)?;
        if let Some(export) = self.by_id.get(&id).map(|&index| &self.exports[index]) {
            return self.node(export, FileHandle::verify(&export.identity, handle)?, visitor);
        }
        let object = FileHandle::verify(&self.pseudo.identity, handle)?;
        let place = PlaceId::from_object(&object.id).filter(|id| self.places.contains_key(id));
        let node = self.enter(place.ok_or(Status::Stale)?, visitor)?;
        if node.is_pseudo() { Ok(node) } else { Err(Status::Stale.into()) }
    }

    pub fn root(&self, visitor: &Visitor) -> Result<Node<'_>, Miss<'_>> {
        self.enter(PlaceId::of(&Name::default()), visitor)
    }

    fn exports_at(&self, id: PlaceId) -> impl Iterator<Item = &Export> {
        self.places[&id].exports.iter().map(|&index| &self.exports[index])
    }

    /// The export whose top is at a place.
    pub fn export_at(&self, id: PlaceId) -> Option<&Export> {
        self.exports_at(id).next().filter(|export| export.name == self.places[&id].name)
    }

    /// What is at a place. A directory is hidden along with all that is below it.
    pub fn enter(&self, id: PlaceId, visitor: &Visitor) -> Result<Node<'_>, Miss<'_>> {
        let top = |id| Object { id, kind: Kind::Directory };
        if let Some(export) = self.export_at(id) {
            return self.node(export, top(export.root), visitor);
        }
        let is_shown = self.places[&id].name.is_root()
            || self.exports_at(id).any(|export| export.rules.of(visitor.address).is_some());
        match self.exports_at(id).next() {
            Some(export) if !is_shown => Err(Miss::Denied(export, Denial::Network)),
            _ => self.node(&self.pseudo, top(id.object()), visitor),
        }
    }

    fn last_name(&self, id: PlaceId) -> &[u8] {
        self.places[&id].name.components().last().map_or(b"", |name| name.as_bytes())
    }

    pub fn child(&self, dir: PlaceId, name: &[u8]) -> Option<PlaceId> {
        self.places[&dir].children.iter().copied().find(|&child| self.last_name(child) == name)
    }

    pub fn parent(&self, id: PlaceId) -> Option<PlaceId> {
        let name = &self.places[&id].name;
        Some(PlaceId::of(&name.ancestor(name.components().len().checked_sub(1)?)))
    }

    /// The entries after `cookie` that lead to something that `visitor` may use.
    pub fn list(
        &self,
        dir: PlaceId,
        cookie: u64,
        visitor: &Visitor,
    ) -> impl Iterator<Item = (PlaceId, &[u8])> {
        // A client changes its flavor where it has to (RFC 7530 §3.3.2).
        let is_usable =
            |export: &Export| matches!(export.rules.judge(visitor), Ok(_) | Err(Denial::Security));
        (self.places[&dir].children.iter())
            .filter(move |&&child| child.0 > cookie && self.exports_at(child).any(is_usable))
            .map(|&child| (child, self.last_name(child)))
    }

    /// RFC 8587 §5.2.6: the server's own addresses come ahead of the replicas.
    pub fn locations(&self, export: &Export, visitor: &Visitor) -> Vec<Location> {
        let own = (!matches!(export.presence, Presence::Absent | Presence::Moved))
            .then(|| self.trunks.for_visitor(visitor));
        (own.into_iter().flatten())
            .map(|host| Location { host, path: export.name.clone() })
            .chain(export.locations.iter().cloned())
            .collect()
    }
}
