//! Finds or creates the file that an OPEN names (RFC 7530 §16.16.5 and §16.16.6).

use crate::backend::{Changes, Created, Kind, NewObject, Object, SetTime, Timestamp};
use crate::namespace::Node;
use crate::ops::context::check_name;
use crate::ops::set_attributes::{NewAttributes, TIMES};
use crate::ops::storage::{Storage, change_info};
use crate::proto::{Attr, Bitmap, ChangeInfo, CreateHow, Status, Verifier};
use crate::state::Permissions;

/// How often a name may come and go under one OPEN before the client is told to try again.
const ATTEMPTS: usize = 4;
/// The attributes that hold an exclusive create's verifier until the client sets them.
const VERIFIER_ATTRIBUTES: Bitmap = Bitmap::of(&[Attr::TimeAccess, Attr::TimeModify]);

pub(super) struct Target<'c> {
    pub file: Node<'c>,
    pub dir_change: ChangeInfo,
    pub attributes_set: Bitmap,
    /// The caller may use it whatever its mode says, as whoever makes a file may.
    pub permitted: bool,
    /// Its permissions under the delegation that the open was made under.
    pub delegated: Option<Permissions>,
    /// It is to be emptied once the open is granted.
    pub truncate: bool,
}

impl<'c> Target<'c> {
    /// A file that the client has had open, and does not find by name.
    pub fn known(file: Node<'c>) -> Self {
        let dir_change = ChangeInfo { atomic: false, before: 0, after: 0 };
        Self {
            file,
            dir_change,
            attributes_set: Bitmap::EMPTY,
            permitted: false,
            delegated: None,
            truncate: false,
        }
    }
}

pub(super) async fn find<'c>(
    storage: Storage<'c>,
    dir: &Node<'c>,
    name: &[u8],
    how: Option<CreateHow<'_>>,
) -> Result<Target<'c>, Status> {
    check_name(dir, name)?;
    match how {
        None => existing(storage, dir, name).await,
        Some(how) => Box::pin(find_or_create(storage, dir, name, how)).await,
    }
}

async fn find_or_create<'c>(
    storage: Storage<'c>,
    dir: &Node<'c>,
    name: &[u8],
    how: CreateHow<'_>,
) -> Result<Target<'c>, Status> {
    let initial = match how {
        CreateHow::Unchecked(fattr) | CreateHow::Guarded(fattr) => {
            NewAttributes::parse_initial(storage, dir, fattr).await?
        }
        CreateHow::Exclusive(verifier) => stamped(verifier, NewAttributes::default()),
        CreateHow::ExclusiveWith(both) if both.attributes.mask.intersects(TIMES) => {
            return Err(Status::Inval);
        }
        // RFC 5661 §18.16.3.
        CreateHow::ExclusiveWith(both) => {
            match NewAttributes::parse_initial(storage, dir, both.attributes).await {
                Err(Status::AttrNotSupp) => return Err(Status::Inval),
                others => stamped(both.verifier, others?),
            }
        }
    };
    let unchecked = matches!(how, CreateHow::Unchecked(_));
    // Most names are new, and finding that out would take a helper thread of its own.
    let looks_first = unchecked
        && !storage.may_await_retry((&dir.id, name))
        && (!dir.export.properties.answers_inline || storage.finds_at_once(&dir.id, name));
    for attempt in 0..ATTEMPTS {
        let made = match looks_first && attempt == 0 {
            true => Err(Status::Exist),
            false => make(storage, dir, name, &initial).await,
        };
        let refusal = match made {
            Ok(created) => return finish(storage, dir, name, &initial, created).await,
            // The file may yet be made, and must not pass for another's then.
            Err(Status::Delay) => return Err(Status::Delay),
            Err(status) => status,
        };
        // Why no file could be made counts only if there is none.
        match existing(storage, dir, name).await {
            Err(Status::NoEnt) if refusal == Status::Exist => {}
            Err(Status::NoEnt) => return Err(refusal),
            Ok(found) if unchecked && initial.size == Some(0) => {
                return Ok(Target {
                    truncate: true,
                    attributes_set: Bitmap::of(&[Attr::Size]),
                    ..found
                });
            }
            Ok(found) if matches!(how, CreateHow::Exclusive(_) | CreateHow::ExclusiveWith(_)) => {
                return same_create(storage, dir, found, &initial).await;
            }
            Ok(_) | Err(Status::IsDir | Status::Symlink | Status::WrongType) if !unchecked => {
                return Err(Status::Exist);
            }
            found => return found,
        }
    }
    Err(Status::Delay)
}

async fn existing<'c>(
    storage: Storage<'c>,
    dir: &Node<'c>,
    name: &[u8],
) -> Result<Target<'c>, Status> {
    // Read first, so that the client does not take the entry to be newer than it is.
    let change = storage.attributes(&dir.id).await?.change;
    let file = dir.beside(storage.lookup(&dir.id, name).await?);
    match file.kind {
        Kind::File => {
            let dir_change = ChangeInfo { atomic: true, before: change, after: change };
            Ok(Target { dir_change, ..Target::known(file) })
        }
        Kind::Directory => Err(Status::IsDir),
        Kind::Symlink => Err(Status::Symlink),
        _ => Err(Status::WrongType),
    }
}

async fn make<'c>(
    storage: Storage<'c>,
    dir: &Node<'c>,
    name: &[u8],
    initial: &NewAttributes,
) -> Result<Created, Status> {
    dir.check_writable()?;
    if initial.size > Some(dir.export.properties.max_file_bytes) {
        return Err(Status::FBig);
    }
    Ok(storage.create(&dir.id, name, NewObject::File, &initial.changes).await?.value)
}

/// Gives a new file its size, and makes it stable.
async fn finish<'c>(
    storage: Storage<'c>,
    dir: &Node<'c>,
    name: &[u8],
    initial: &NewAttributes,
    created: Created,
) -> Result<Target<'c>, Status> {
    if let Some(size @ 1..) = initial.size {
        if let Err(status) = storage.set_size(&created.id, size).await {
            if storage.lookup(&dir.id, name).await.is_ok_and(|found| found.id == created.id) {
                // If that fails too, the first error is still the one to report.
                let _ = storage.remove(&dir.id, name).await;
            }
            return Err(status);
        }
        // That has moved the time, and may have cleared set-id bits.
        let again = Changes { uid: None, gid: None, ..initial.changes };
        storage.set_attributes(&created.id, &again).await?;
    }
    storage.settle(&created.id).await?;
    storage.settle(&dir.id).await?;
    Ok(Target {
        file: dir.beside(Object { id: created.id, kind: Kind::File }),
        dir_change: change_info(created.dir),
        attributes_set: initial.mask,
        permitted: true,
        delegated: None,
        truncate: false,
    })
}

/// Half of the verifier goes into each time. Seconds stay below 2^31, which all file systems can
/// store, and the last bit goes into the fraction.
fn stamped(verifier: Verifier, mut others: NewAttributes) -> NewAttributes {
    let time = |half: u32| {
        Some(SetTime::To(Timestamp {
            seconds: (half >> 1).into(),
            nanos: (half & 1) * 500_000_000,
        }))
    };
    let verifier = u64::from_be_bytes(verifier);
    let changes = Changes {
        accessed: time(verifier as u32),
        modified: time((verifier >> 32) as u32),
        ..others.changes
    };
    (others.mask, others.changes) = (VERIFIER_ATTRIBUTES | others.mask, changes);
    others
}

/// Accepts a file that an exclusive create with the same verifier has made.
async fn same_create<'c>(
    storage: Storage<'c>,
    dir: &Node<'c>,
    found: Target<'c>,
    stamp: &NewAttributes,
) -> Result<Target<'c>, Status> {
    let attributes = storage.attributes(&found.file.id).await?;
    let step = dir.export.properties.time_step_nanos.max(1);
    let same = |stored: Timestamp, stamp| match stamp {
        Some(SetTime::To(time)) => stored == Timestamp { nanos: time.nanos / step * step, ..time },
        _ => false,
    };
    if !(same(attributes.accessed, stamp.changes.accessed)
        && same(attributes.modified, stamp.changes.modified))
    {
        return Err(Status::Exist);
    }
    // The first try may have ended before its sync.
    storage.settle(&found.file.id).await?;
    storage.settle(&dir.id).await?;
    // Anyone can read the verifier from the times.
    let permitted = storage.owns(&attributes);
    Ok(Target { attributes_set: stamp.mask, permitted, ..found })
}
