//! POSIX's rules of who may do what. Storage that has rules of its own applies those instead.

use trunkline::backend::{Attributes, Caller, Changes, Error, Kind, Result, Rights, SetTime};

use crate::tree::now;

const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
const STICKY: u32 = 0o1000;

fn permit(allowed: bool) -> Result<()> {
    if allowed { Ok(()) } else { Err(Error::NotPermitted) }
}

fn owns(caller: &Caller, object: &Attributes) -> bool {
    caller.uid == 0 || caller.uid == object.uid
}

fn may_use_group(caller: &Caller, gid: u32) -> bool {
    caller.uid == 0 || caller.in_group(gid)
}

pub fn rights(caller: &Caller, object: &Attributes) -> Rights {
    let bits = match caller.uid {
        0 if object.kind == Kind::Directory || object.mode & 0o111 != 0 => 0o7,
        0 => 0o6,
        uid if uid == object.uid => object.mode >> 6,
        _ if caller.in_group(object.gid) => object.mode >> 3,
        _ => object.mode,
    };
    Rights::from_bits_truncate(bits as u8)
}

pub fn require(caller: &Caller, object: &Attributes, needed: Rights) -> Result<()> {
    if rights(caller, object).contains(needed) { Ok(()) } else { Err(Error::AccessDenied) }
}

pub fn require_unlink(caller: &Caller, dir: &Attributes, object: &Attributes) -> Result<()> {
    require(caller, dir, Rights::WRITE)?;
    permit(dir.mode & STICKY == 0 || owns(caller, dir) || owns(caller, object))
}

fn clear_set_id(object: &mut Attributes) {
    let group_may_run = object.mode & 0o010 != 0;
    object.mode &= if group_may_run { !(SET_UID | SET_GID) } else { !SET_UID };
}

pub fn note_write(caller: &Caller, file: &mut Attributes) {
    if caller.uid != 0 {
        clear_set_id(file);
    }
}

/// The attributes of the caller's new object in `dir`.
pub fn initial(
    caller: &Caller,
    dir: &Attributes,
    mut object: Attributes,
    changes: &Changes,
) -> Result<Attributes> {
    let inherited = dir.mode & SET_GID;
    (object.uid, object.gid) = (caller.uid, if inherited == 0 { caller.gid } else { dir.gid });
    (object.links, object.accessed, object.modified) = (0, now(), now());
    object.mode = match object.kind {
        Kind::File | Kind::Fifo | Kind::Socket => 0o600,
        Kind::Directory => 0o700,
        Kind::Symlink => 0o777,
        Kind::BlockDevice | Kind::CharDevice => return Err(Error::Unsupported),
    };
    object = apply(caller, object, changes)?;
    if object.kind == Kind::Directory {
        object.mode |= inherited;
    }
    Ok(object)
}

/// The attributes after `changes`, if the caller may make them all.
pub fn apply(caller: &Caller, mut object: Attributes, changes: &Changes) -> Result<Attributes> {
    let is_owner = owns(caller, &object);
    if changes.uid.or(changes.gid).is_some() {
        let (uid, gid) = (changes.uid.unwrap_or(object.uid), changes.gid.unwrap_or(object.gid));
        permit(is_owner && (uid == object.uid || caller.uid == 0))?;
        permit(gid == object.gid || may_use_group(caller, gid))?;
        (object.uid, object.gid) = (uid, gid);
        if object.kind != Kind::Directory {
            clear_set_id(&mut object);
        }
    }
    if let Some(mode) = changes.mode.filter(|_| object.kind != Kind::Symlink) {
        permit(is_owner)?;
        object.mode = if may_use_group(caller, object.gid) { mode } else { mode & !SET_GID };
    }
    let time = |change, old| match change {
        None => Ok(old),
        Some(SetTime::To(time)) => permit(is_owner).map(|()| time),
        Some(SetTime::Now) if is_owner => Ok(now()),
        Some(SetTime::Now) => require(caller, &object, Rights::WRITE).map(|()| now()),
    };
    (object.accessed, object.modified) =
        (time(changes.accessed, object.accessed)?, time(changes.modified, object.modified)?);
    Ok(object)
}
