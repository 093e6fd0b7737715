//! Reading attributes: GETATTR, VERIFY, NVERIFY and ACCESS.

use super::context::Compound;
use super::deadline::Answer;
use super::gss::Proof;
use super::set_attributes::{SETTABLE, TIMES};
use super::{MAX_IO_BYTES, owners};
use crate::backend::{Attributes, Kind, Rights, Timestamp, Usage};
use crate::kerberos::accounts;
use crate::namespace::{Name, Namespace, Node, PlaceId, Presence, Visitor};
use crate::proto::{
    AccessOk, Attr, Bitmap, FH_PERSISTENT, Fattr, FileType, Fsid, SpecData, Status, Time, access,
};
use crate::runtime::Pace;
use crate::state::Millis;
use crate::xdr::Encoder;

const WRITE_ONLY: Bitmap = TIMES.union(Bitmap::of(&[Attr::ModeUmask]));
pub(super) const READ_ERROR: Bitmap = Bitmap::of(&[Attr::RdattrError]);

const OWNERS: Bitmap = Bitmap::of(&[Attr::Owner, Attr::OwnerGroup]);

/// Those that come from [`Usage`].
const USAGE: Bitmap = {
    use Attr::*;
    Bitmap::of(&[FilesAvail, FilesFree, FilesTotal, SpaceAvail, SpaceFree, SpaceTotal])
};

#[inline]
pub(super) fn supported(minor_version: u32) -> Bitmap {
    const IN_4_1: Bitmap = Bitmap::KNOWN.union(Bitmap::of(&[Attr::ExclusiveCreateAttrs]));
    const IN_4_2: Bitmap =
        IN_4_1.union(Bitmap::of(&[Attr::CloneBlockSize, Attr::ModeUmask, Attr::XattrSupport]));
    [Bitmap::KNOWN, IN_4_1, IN_4_2][minor_version as usize]
}

/// RFC 7530 §8.3.1: all that an absent file system has.
pub(super) const OF_ABSENT: Bitmap =
    Bitmap::of(&[Attr::Fsid, Attr::FsLocations, Attr::MountedOnFileId, Attr::RdattrError]);
pub(super) const LOCATIONS: Bitmap = Bitmap::of(&[Attr::FsLocations]);

/// A request for attributes, with all that its answer needs but the object's own.
pub(super) struct Query<'c> {
    pub mask: Bitmap,
    /// The value of `rdattr_error`.
    error: Status,
    usage: Usage,
    lease_seconds: u32,
    minor_version: u32,
    namespace: &'c Namespace,
    /// Only for `fs_locations`.
    visitor: Option<Visitor>,
    /// Only for owners by name.
    proof: Option<(&'c Proof<'c>, Millis)>,
}

impl<'c> Query<'c> {
    pub async fn prepare(
        cx: &Compound<'c>,
        node: &Node<'c>,
        wanted: Bitmap,
    ) -> Result<Self, Status> {
        let mut query = Self::without_usage(cx, node, wanted)?;
        if query.mask.intersects(USAGE) {
            let usage =
                cx.storage(node).query(&node.id, |backend, cx| backend.usage_at(cx, &node.id));
            query.usage = usage.await.map_err(|status| note_failure(cx, node, status))?;
        }
        Ok(query)
    }

    /// Attributes that are not supported are left out (RFC 7530 §16.7.4 and §5.5).
    #[inline]
    fn without_usage(
        cx: &Compound<'c>,
        node: &Node<'_>,
        mut wanted: Bitmap,
    ) -> Result<Self, Status> {
        if node.is_absent {
            // Only the top has a place in the parent file system.
            let unknown = if node.place().is_some() { &[][..] } else { &[Attr::MountedOnFileId] };
            wanted = (wanted & OF_ABSENT) - Bitmap::of(unknown);
        }
        wanted = wanted & supported(cx.minor_version);
        if wanted.intersects(WRITE_ONLY) {
            return Err(Status::Inval);
        }
        Ok(Self {
            mask: wanted,
            minor_version: cx.minor_version,
            // §8.3.2
            error: match node.is_absent && !wanted.intersects(LOCATIONS) {
                true => Status::Moved,
                false => Status::Ok,
            },
            usage: Usage::default(),
            lease_seconds: cx.table().lease_seconds(),
            namespace: cx.namespace(),
            visitor: wanted.intersects(LOCATIONS).then(|| cx.visitor()),
            proof: cx
                .sender
                .proof
                .filter(|_| wanted.intersects(OWNERS))
                .map(|proof| (proof, cx.now)),
        })
    }

    /// Whether the names of an object's owners are at hand, as they must be before it is encoded.
    #[inline]
    pub fn knows_owners(&self, object: &Attributes) -> bool {
        self.proof.is_none_or(|(proof, now)| owners::learn(proof, object, now, false).is_ok())
    }

    /// Asks the name service for them.
    pub async fn learn_owners(&self, cx: &Compound<'_>, object: &Attributes) {
        if let Some((proof, now)) = self.proof.filter(|_| !self.knows_owners(object)) {
            let learn = || owners::learn(proof, object, now, true).ok();
            Box::pin(cx.core().offload(Pace::Long, learn)).await;
        }
    }

    /// An object's attributes, fit to be encoded.
    pub async fn fetch(&self, cx: &Compound<'c>, node: &Node<'c>) -> Result<Attributes, Status> {
        let object = cx.attributes_for_client(node, self.mask).await?;
        self.learn_owners(cx, &object).await;
        Ok(object)
    }

    /// Encodes an `fattr4`.
    pub fn encode(&self, out: &mut Encoder, node: &Node<'_>, attributes: &Attributes) {
        out.put(&self.mask);
        out.nested(|out| self.encode_values(out, node, attributes));
    }

    fn encode_values(&self, out: &mut Encoder, node: &Node<'_>, object: &Attributes) {
        let (properties, usage) = (&node.export.properties, &self.usage);
        let proof = self.proof.map(|(proof, _)| proof);
        for attr in self.mask.iter().flatten() {
            match attr {
                Attr::SupportedAttrs => out.put(&supported(self.minor_version)),
                Attr::ExclusiveCreateAttrs => {
                    out.put(&(supported(self.minor_version) & (SETTABLE - TIMES)))
                }
                Attr::CloneBlockSize => out.put(&properties.clone_block_bytes.unwrap_or(0)),
                Attr::XattrSupport => out.put(&properties.has_xattrs),
                Attr::Type => out.put(&file_type(object.kind)),
                Attr::FhExpireType => out.put(&FH_PERSISTENT),
                Attr::Change => out.put(&object.change),
                Attr::Size => out.put(&object.size),
                Attr::LinkSupport => out.put(&(properties.max_links > 1)),
                Attr::SymlinkSupport
                | Attr::UniqueHandles
                | Attr::CanSetTime
                | Attr::CasePreserving
                | Attr::ChownRestricted
                | Attr::Homogeneous
                | Attr::NoTrunc => out.put(&true),
                Attr::NamedAttr | Attr::CaseInsensitive => out.put(&false),
                Attr::Fsid => out.put(&Fsid { major: node.export.identity.id.0, minor: 0 }),
                Attr::LeaseTime => out.put(&self.lease_seconds),
                Attr::RdattrError => out.put(&self.error),
                Attr::AclSupport => out.put(&0u32),
                Attr::FileHandle => out.opaque(node.handle().as_bytes()),
                Attr::FileId => out.put(&object.file_id),
                Attr::MountedOnFileId => {
                    let is_covering = node.is_absent || !node.export.name.is_root();
                    let place = is_covering.then(|| node.place()).flatten();
                    out.put(&place.map_or(object.file_id, |PlaceId(file_id)| file_id));
                }
                Attr::FsLocations => self.encode_locations(out, node),
                Attr::FilesAvail => out.put(&usage.available_files),
                Attr::FilesFree => out.put(&usage.free_files),
                Attr::FilesTotal => out.put(&usage.total_files),
                Attr::MaxFileSize => out.put(&properties.max_file_bytes),
                Attr::MaxLink => out.put(&properties.max_links),
                Attr::MaxName => out.put(&properties.max_name_bytes),
                Attr::MaxRead | Attr::MaxWrite => out.put(&(MAX_IO_BYTES as u64)),
                Attr::Mode => out.put(&object.mode),
                Attr::NumLinks => out.put(&object.links),
                Attr::Owner => owners::encode(out, proof, (accounts::Kind::User, object.uid)),
                Attr::OwnerGroup => owners::encode(out, proof, (accounts::Kind::Group, object.gid)),
                Attr::RawDev => {
                    out.put(&SpecData { major: object.device.major, minor: object.device.minor })
                }
                Attr::SpaceAvail => out.put(&usage.available_bytes),
                Attr::SpaceFree => out.put(&usage.free_bytes),
                Attr::SpaceTotal => out.put(&usage.total_bytes),
                Attr::SpaceUsed => out.put(&object.used_bytes),
                Attr::TimeAccess => out.put(&time(object.accessed)),
                Attr::TimeDelta => {
                    let step = std::time::Duration::from_nanos(properties.time_step_nanos.into());
                    out.put(&Time { seconds: step.as_secs() as i64, nanos: step.subsec_nanos() });
                }
                Attr::TimeMetadata => out.put(&time(object.changed)),
                Attr::TimeModify => out.put(&time(object.modified)),
                Attr::TimeAccessSet | Attr::TimeModifySet | Attr::ModeUmask => {
                    unreachable!("`prepare` refuses these")
                }
            }
        }
    }

    /// RFC 7530 §8.8.
    fn encode_locations(&self, out: &mut Encoder, node: &Node<'_>) {
        let encode_path = |out: &mut Encoder, path: &Name| {
            out.put(&(path.components().len() as u32));
            path.components().iter().for_each(|component| out.opaque(component.as_bytes()));
        };
        let locations = self.visitor.map(|visitor| self.namespace.locations(node.export, &visitor));
        let locations = locations.unwrap_or_default();
        encode_path(out, &node.export.name);
        out.put(&(locations.len() as u32));
        for location in locations {
            out.put(&1u32);
            out.opaque(location.host.on_the_wire().as_bytes());
            encode_path(out, &location.path);
        }
    }
}

/// RFC 7530 §8.3.1: asking for `fs_locations` makes an absent file system answer.
fn subject<'c>(cx: &Compound<'c>, wanted: Bitmap) -> Result<Node<'c>, Status> {
    match cx.current {
        Some(node) if wanted.intersects(LOCATIONS) => Ok(node),
        _ => cx.current(),
    }
}

fn time(Timestamp { seconds, nanos }: Timestamp) -> Time {
    Time { seconds, nanos }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::Regular,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::Block,
        Kind::CharDevice => FileType::Character,
        Kind::Symlink => FileType::Link,
        Kind::Socket => FileType::Socket,
        Kind::Fifo => FileType::Fifo,
    }
}

/// The call for the current object's attributes, if it has been started.
pub(super) type Started<'c> = Option<Box<Answer<'c, Attributes>>>;

/// GETATTR without a future. It fails if it takes [`get`].
pub(super) fn get_at_once<'c>(
    cx: &mut Compound<'c>,
    wanted: Bitmap,
) -> Result<Result<(), Status>, Started<'c>> {
    let at_hand = cx.at_hand.take();
    let node = cx.current.as_ref().ok_or(None)?;
    if node.is_absent
        || wanted.intersects(USAGE.union(LOCATIONS))
        || cx.granted.is_some()
        || cx.must_ask_holder(node, wanted)
    {
        return Err(None);
    }
    let Ok(query) = &Query::without_usage(cx, node, wanted) else { return Err(None) };
    let answer = match at_hand {
        Some(object) => Answer::Ready(Some(Ok(*object))),
        None => cx.storage(node).attributes(&node.id),
    };
    match &answer {
        Answer::Ready(Some(Ok(object))) if query.knows_owners(object) => {
            query.encode(&mut cx.reply.head, node, object);
            Ok(Ok(()))
        }
        &Answer::Ready(Some(Err(status))) => Ok(Err(note_failure(cx, node, status))),
        _ => Err(Some(Box::new(answer))),
    }
}

fn note_failure(cx: &Compound<'_>, node: &Node<'_>, status: Status) -> Status {
    if status == Status::Stale {
        cx.table().note_removed(node.file_ref(), cx.now);
    }
    status
}

/// RFC 7530 §16.7.
pub(super) async fn get<'c>(
    cx: &mut Compound<'c>,
    wanted: Bitmap,
    started: Started<'c>,
) -> Result<(), Status> {
    let node = match cx.current {
        // §8.3.1 has NFS4ERR_MOVED here. But nothing is missing from the answer, and the client is
        // told in `rdattr_error`, as by READDIR.
        Some(node) if wanted.intersects(READ_ERROR) && (wanted - OF_ABSENT).is_empty() => node,
        _ => subject(cx, wanted)?,
    };
    let query = Query::prepare(cx, &node, wanted).await?;
    let attributes = match started {
        Some(call) => call.await,
        None => cx.attributes_for_client(&node, query.mask).await,
    };
    let attributes = attributes.map_err(|status| note_failure(cx, &node, status))?;
    query.learn_owners(cx, &attributes).await;
    // §10.4.3: this is the value that the holder of a new delegation starts from.
    if let Some(held) = cx.granted.take_if(|held| held.file().object == node.id.as_bytes()) {
        held.delegation().inspect(|delegation| delegation.set_base_change(attributes.change));
        cx.table().note_file_change(node.file_ref());
    }
    if node.export.presence == Presence::Moved && query.mask.intersects(LOCATIONS) {
        cx.located.push(node.export.identity.id);
    }
    query.encode(&mut cx.reply.head, &node, &attributes);
    Ok(())
}

/// RFC 7530 §16.35.
pub(super) async fn verify_same(cx: &Compound<'_>, claimed: Fattr<'_>) -> Result<(), Status> {
    if matches(cx, claimed).await? { Ok(()) } else { Err(Status::NotSame) }
}

/// RFC 7530 §16.15.
pub(super) async fn verify_different(cx: &Compound<'_>, claimed: Fattr<'_>) -> Result<(), Status> {
    if matches(cx, claimed).await? { Err(Status::Same) } else { Ok(()) }
}

async fn matches(cx: &Compound<'_>, claimed: Fattr<'_>) -> Result<bool, Status> {
    let node = subject(cx, claimed.mask)?;
    if node.is_absent && !(claimed.mask - OF_ABSENT).is_empty() {
        return Err(Status::Moved);
    }
    if !(claimed.mask - supported(cx.minor_version)).is_empty() {
        return Err(Status::AttrNotSupp);
    }
    if claimed.mask.intersects(READ_ERROR) {
        return Err(Status::Inval);
    }
    let query = Query::prepare(cx, &node, claimed.mask).await?;
    let mut actual = Encoder::default();
    query.encode_values(&mut actual, &node, &query.fetch(cx, &node).await?);
    Ok(actual.as_bytes() == claimed.values)
}

/// RFC 7530 §16.1.
pub(super) async fn access(cx: &Compound<'_>, wanted: u32) -> Result<AccessOk, Status> {
    const CHANGE_ENTRIES: Rights = Rights::WRITE.union(Rights::EXECUTE);
    let node = cx.current()?;
    let meanings = match node.kind {
        Kind::Directory => [
            (access::READ, Rights::READ),
            (access::LOOKUP, Rights::EXECUTE),
            (access::MODIFY | access::EXTEND | access::DELETE, CHANGE_ENTRIES),
        ],
        _ => [
            (access::READ, Rights::READ),
            (access::EXECUTE, Rights::EXECUTE),
            (access::MODIFY | access::EXTEND, Rights::WRITE),
        ],
    };
    let of_xattrs = [
        (access::XATTR_READ | access::XATTR_LIST, Rights::READ),
        (access::XATTR_WRITE, Rights::WRITE),
    ];
    let has_xattrs = cx.minor_version > 1 && node.export.properties.has_xattrs;
    let asked = meanings
        .into_iter()
        .chain(of_xattrs.into_iter().filter(|_| has_xattrs))
        .map(|(bits, needs)| (bits & wanted, needs))
        .filter(|(bits, _)| *bits != 0);
    let mut rights =
        cx.storage(&node).access(&node.id, asked.clone().map(|(_, needs)| needs).collect()).await?;
    // Writing to a device or a pipe happens on the client, and changes nothing here.
    if node.rule.read_only && matches!(node.kind, Kind::File | Kind::Directory | Kind::Symlink) {
        rights -= Rights::WRITE;
    }
    Ok(AccessOk {
        supported: asked.clone().map(|(bits, _)| bits).sum(),
        granted: asked.filter(|(_, needs)| rights.contains(*needs)).map(|(bits, _)| bits).sum(),
    })
}
