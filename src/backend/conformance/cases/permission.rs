//! What the permission bits allow.

use super::prelude::*;
use crate::backend::{Caller, Device};

cases![
    access_follows_the_owner_bits,
    access_follows_the_class_of_the_caller,
    root_may_do_all_but_run_a_plain_file,
    changing_entries_needs_write_permission,
    using_names_needs_search_permission,
    parent_needs_search_permission,
    listing_needs_read_permission,
    listing_details_need_search_permission,
    attributes_need_no_permission,
    others_are_kept_out_of_a_private_directory,
    removal_needs_no_permission_on_the_object,
    moving_a_directory_needs_write_permission_on_it,
    sticky_directory_protects_others_names,
    only_root_makes_devices,
];

fn rights(bits: u32) -> Rights {
    Rights::from_bits_truncate(bits as u8)
}

fn access_follows_the_owner_bits(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    fs.require_unprivileged()?;
    for id in [fs.file(dir, "f", 0o600)?, fs.mkdir(dir, "d", 0o700)?] {
        for bits in 0..8 {
            fs.chmod(&id, bits << 6 | 0o077)?;
            for wanted in 1..8 {
                let what = format!("access to {:?} with mode {bits}77", rights(wanted));
                same(&what, fs.access(&id, rights(wanted))?, rights(bits & wanted))?;
            }
        }
    }
    Ok(())
}

fn access_follows_the_class_of_the_caller(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let by_primary_group = Caller::new(CAROL.uid, TEAM, &[]);
    let file = fs.by(ALICE)?.create(dir, "f", NewObject::File, owner(None, Some(TEAM)))?.id;
    for bits in [0o421, 0o142, 0o007, 0o707, 0o070] {
        fs.chmod(&file, bits)?;
        for (caller, shift) in [(ALICE, 6), (BOB, 3), (by_primary_group, 3), (CAROL, 0)] {
            let what = format!("access of {caller:?} with mode {bits:03o}");
            same(&what, fs.by(caller)?.access(&file, Rights::all())?, rights(bits >> shift))?;
        }
    }
    Ok(())
}

fn root_may_do_all_but_run_a_plain_file(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let root = fs.by(ROOT)?;
    let (file, closed) = (fs.file(dir, "f", 0)?, fs.mkdir(dir, "d", 0)?);
    same("a file with mode 0", root.access(&file, Rights::all())?, Rights::READ | Rights::WRITE)?;
    root.chmod(&file, 0o010)?;
    same("a file that someone may run", root.access(&file, Rights::all())?, Rights::all())?;
    same("a directory with mode 0", root.access(&closed, Rights::all())?, Rights::all())?;
    root.rename(dir, "f", &closed, "f")?;
    same("entries", root.list(&closed, 0)?.len(), 1)?;
    Ok(root.remove(&closed, "f").map(drop)?)
}

/// Tries every change to the entries of `sub`, which holds only `inner`.
fn check_changes_denied(fs: &Probe<'_>, dir: &ObjectId, sub: &ObjectId) -> Checked {
    let outer = fs.file(dir, "outer", 0o644)?;
    fails(fs.file(sub, "new", 0o644), Error::AccessDenied)?;
    fails(fs.mkdir(sub, "new", 0o755), Error::AccessDenied)?;
    fails(fs.link(&outer, sub, "new"), Error::AccessDenied)?;
    fails(fs.remove(sub, "inner"), Error::AccessDenied)?;
    fails(fs.rename(sub, "inner", sub, "new"), Error::AccessDenied)?;
    fails(fs.rename(sub, "inner", dir, "new"), Error::AccessDenied)?;
    fails(fs.rename(dir, "outer", sub, "new"), Error::AccessDenied)?;
    fails(fs.rename(dir, "outer", sub, "inner"), Error::AccessDenied)
}

/// A directory with this mode that holds the file `inner`.
fn restricted(fs: &Probe<'_>, dir: &ObjectId, bits: u32) -> Checked<ObjectId> {
    fs.require_unprivileged()?;
    let sub = fs.mkdir(dir, "sub", 0o700)?;
    fs.file(&sub, "inner", 0o644)?;
    // Whatever this leaves in a cache must not get round the new mode.
    fs.lookup(&sub, "inner")?;
    fs.page(&sub, 0, true, 10)?;
    fs.chmod(&sub, bits)?;
    Ok(sub)
}

fn changing_entries_needs_write_permission(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let sub = restricted(fs, dir, 0o555)?;
    check_changes_denied(fs, dir, &sub)?;
    fails(fs.mkdir(&sub, "inner", 0o755), Error::Exists)?;
    same("entries", fs.list(&sub, 0)?.len(), 1)
}

fn using_names_needs_search_permission(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let sub = restricted(fs, dir, 0o666)?;
    fails(fs.lookup(&sub, "inner"), Error::AccessDenied)?;
    fails(fs.lookup(&sub, "missing"), Error::AccessDenied)?;
    check_changes_denied(fs, dir, &sub)
}

fn parent_needs_search_permission(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    fails(fs.parent(&restricted(fs, dir, 0o666)?), Error::AccessDenied)
}

fn listing_needs_read_permission(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let sub = restricted(fs, dir, 0o333)?;
    fails(fs.list(&sub, 0), Error::AccessDenied)?;
    fs.lookup(&sub, "inner")?;
    fs.file(&sub, "new", 0o644)?;
    Ok(fs.remove(&sub, "new").map(drop)?)
}

fn listing_details_need_search_permission(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let sub = restricted(fs, dir, 0o444)?;
    same("entries", fs.list(&sub, 0)?.len(), 1)?;
    let details: Vec<_> = fs.page(&sub, 0, true, 10)?.0.iter().map(|entry| entry.details).collect();
    same("details", details, [Some(Err(Error::AccessDenied))])
}

fn attributes_need_no_permission(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let sub = fs.mkdir(dir, "sub", 0o700)?;
    for id in [fs.file(&sub, "f", 0)?, fs.mkdir(&sub, "d", 0)?] {
        same_mode("a closed object", fs.by(CAROL).unwrap_or(*fs).stat(&id)?.mode, 0)?;
    }
    Ok(())
}

fn others_are_kept_out_of_a_private_directory(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (bob, carol) = (fs.by(BOB)?, fs.by(CAROL)?);
    let sub = restricted(fs, dir, 0o770)?;
    fs.set(&sub, owner(None, Some(TEAM)))?;
    bob.lookup(&sub, "inner")?;
    bob.list(&sub, 0)?;
    fails(carol.lookup(&sub, "inner"), Error::AccessDenied)?;
    fails(carol.list(&sub, 0), Error::AccessDenied)?;
    check_changes_denied(&carol, dir, &sub)?;
    Ok(bob.remove(&sub, "inner").map(drop)?)
}

fn removal_needs_no_permission_on_the_object(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let other = fs.by(CAROL).unwrap_or(*fs);
    fs.file(dir, "f", 0)?;
    fs.mkdir(dir, "d", 0)?;
    for name in ["f", "d"] {
        other.rename(dir, name, dir, "renamed")?;
        other.remove(dir, "renamed")?;
    }
    same("entries", fs.list(dir, 0)?.len(), 0)
}

fn moving_a_directory_needs_write_permission_on_it(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    restricted(fs, dir, 0o555)?;
    fails(fs.rename(dir, "sub", &fs.mkdir(dir, "to", 0o755)?, "sub"), Error::AccessDenied)
}

fn sticky_directory_protects_others_names(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    const REFUSED: &[Error] = &[Error::NotPermitted, Error::AccessDenied];
    let (bob, carol) = (fs.by(BOB)?, fs.by(CAROL)?);
    let sticky = fs.mkdir(dir, "sticky", 0o1777)?;
    carol.file(&sticky, "carol's", 0o666)?;
    for remover in [bob, *fs, fs.by(ROOT)?] {
        bob.file(&sticky, "bob's", 0o666)?;
        fails_with_any(carol.remove(&sticky, "bob's"), REFUSED)?;
        fails_with_any(carol.rename(&sticky, "bob's", dir, "taken"), REFUSED)?;
        fails_with_any(carol.rename(&sticky, "carol's", &sticky, "bob's"), REFUSED)?;
        remover.rename(&sticky, "bob's", &sticky, "renamed")?;
        remover.remove(&sticky, "renamed")?;
    }
    Ok(())
}

fn only_root_makes_devices(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    fs.require_unprivileged()?;
    let device = Device { major: 60, minor: 1 };
    for new in [NewObject::BlockDevice(device), NewObject::CharDevice(device)] {
        let made = fs.create(dir, "device", new, mode(0o600));
        fails_with_any(made, &[Error::NotPermitted, Error::Unsupported])?;
    }
    fails(fs.lookup(dir, "device"), Error::NotFound)
}
