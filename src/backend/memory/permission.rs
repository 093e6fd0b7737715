//! Who may do what, by the rules of Linux.

use crate::backend::{
    Attributes, Caller, Changes, Error, Kind, Result, Rights, SetTime, Timestamp,
};

const MODE_BITS: u32 = 0o7777;
const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
const STICKY: u32 = 0o1000;
const GROUP_EXECUTE: u32 = 0o010;
const ANY_EXECUTE: u32 = 0o111;
/// `(uid_t) -1`, which names nobody.
const NO_ID: u32 = u32::MAX;

fn is_root(caller: &Caller<'_>) -> bool {
    caller.uid == 0
}

fn acts_as_owner(caller: &Caller<'_>, object: &Attributes) -> bool {
    is_root(caller) || caller.uid == object.uid
}

fn acts_as_member(caller: &Caller<'_>, gid: u32) -> bool {
    is_root(caller) || caller.in_group(gid)
}

fn permit(allowed: bool) -> Result<()> {
    if allowed { Ok(()) } else { Err(Error::NotPermitted) }
}

pub(super) fn rights(caller: &Caller<'_>, object: &Attributes) -> Rights {
    if is_root(caller) {
        let runs = object.kind == Kind::Directory || object.mode & ANY_EXECUTE != 0;
        return if runs { Rights::all() } else { Rights::READ | Rights::WRITE };
    }
    let shift = if caller.uid == object.uid {
        6
    } else if caller.in_group(object.gid) {
        3
    } else {
        0
    };
    Rights::from_bits_truncate((object.mode >> shift) as u8)
}

pub(super) fn require(caller: &Caller<'_>, object: &Attributes, needed: Rights) -> Result<()> {
    if rights(caller, object).contains(needed) { Ok(()) } else { Err(Error::AccessDenied) }
}

/// Whether the caller may remove or replace the name that `object` has in `dir`.
pub(super) fn may_unlink(caller: &Caller<'_>, dir: &Attributes, object: &Attributes) -> Result<()> {
    require(caller, dir, Rights::WRITE | Rights::EXECUTE)?;
    permit(dir.mode & STICKY == 0 || acts_as_owner(caller, dir) || acts_as_owner(caller, object))
}

/// Takes away the set-id bits that do not outlast a write or a truncation.
pub(super) fn after_write(caller: &Caller<'_>, file: &mut Attributes) {
    if !is_root(caller) {
        clear_set_id(caller, file);
    }
}

fn clear_set_id(caller: &Caller<'_>, object: &mut Attributes) {
    object.mode &= !SET_UID;
    if object.mode & GROUP_EXECUTE != 0 || !acts_as_member(caller, object.gid) {
        object.mode &= !SET_GID;
    }
}

/// The attributes with which the caller's new object starts in `dir`.
pub(super) fn created(
    caller: &Caller<'_>,
    dir: &Attributes,
    mut object: Attributes,
    initial: &Changes,
    now: Timestamp,
) -> Result<Attributes> {
    permit(is_root(caller) || !matches!(object.kind, Kind::BlockDevice | Kind::CharDevice))?;
    let inherits = dir.mode & SET_GID != 0;
    object.uid = caller.uid;
    object.gid = if inherits { dir.gid } else { caller.gid };
    object = changed(caller, object, initial, now)?;
    if inherits && object.kind == Kind::Directory {
        object.mode |= SET_GID;
    }
    Ok(object)
}

/// The attributes after `chown`, `chmod` and `utimensat`, in that order.
pub(super) fn changed(
    caller: &Caller<'_>,
    mut object: Attributes,
    changes: &Changes,
    now: Timestamp,
) -> Result<Attributes> {
    let owner = acts_as_owner(caller, &object);
    if changes.uid.is_some() || changes.gid.is_some() {
        if changes.uid == Some(NO_ID) || changes.gid == Some(NO_ID) {
            return Err(Error::Invalid);
        }
        let (uid, gid) = (changes.uid.unwrap_or(object.uid), changes.gid.unwrap_or(object.gid));
        permit(owner && (uid == object.uid || is_root(caller)))?;
        permit(gid == object.gid || acts_as_member(caller, gid))?;
        if object.kind != Kind::Directory {
            clear_set_id(caller, &mut object);
        }
        (object.uid, object.gid) = (uid, gid);
    }
    if let Some(mode) = changes.mode.filter(|_| object.kind != Kind::Symlink) {
        permit(owner)?;
        object.mode = mode & MODE_BITS;
        if !acts_as_member(caller, object.gid) {
            object.mode &= !SET_GID;
        }
    }
    for time in [changes.accessed, changes.modified] {
        match time {
            Some(SetTime::To(time)) if time.nanos >= 1_000_000_000 => return Err(Error::Invalid),
            Some(SetTime::To(_)) => permit(owner)?,
            Some(SetTime::Now) if !owner => require(caller, &object, Rights::WRITE)?,
            Some(SetTime::Now) | None => {}
        }
    }
    let resolve = |time| match time {
        SetTime::Now => now,
        SetTime::To(time) => time,
    };
    object.accessed = changes.accessed.map_or(object.accessed, resolve);
    object.modified = changes.modified.map_or(object.modified, resolve);
    Ok(object)
}
