//! New objects and their attributes.

use std::collections::HashSet;

use super::prelude::*;
use crate::backend::{Device, Durability};

cases![
    root_is_a_directory_without_a_parent,
    properties_and_usage_are_consistent,
    new_objects_have_their_kind_owner_and_own_ids,
    without_a_mode_only_the_owner_has_access,
    no_umask_applies,
    initial_times_are_applied,
    set_attributes_changes_only_what_is_given,
    time_can_be_set_to_now,
    symlink_keeps_its_text_and_is_never_followed,
    symlink_ignores_a_mode,
    pipes_and_sockets_can_be_made,
    devices_keep_their_numbers,
    one_user_owns_what_anyone_makes,
];

fn root_is_a_directory_without_a_parent(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let fs = fs.by(ROOT).unwrap_or(*fs);
    let root = fs.backend.root();
    same("the root's kind", fs.stat(&root)?.kind, Kind::Directory)?;
    fails(fs.parent(&root), Error::NotFound)?;
    same("the parent of a directory in the root", fs.parent(dir)?, root)
}

fn properties_and_usage_are_consistent(fs: &Probe<'_>, _: &ObjectId) -> Checked {
    let p = fs.backend.properties();
    let sound = p.max_name_bytes > 0 && p.max_file_bytes > 0 && p.max_links > 0;
    ensure(sound && p.time_step_nanos > 0, format_args!("a zero in {p:?}"))?;
    let u = fs.usage()?;
    let ordered = [u.available_bytes, u.free_bytes, u.total_bytes].is_sorted()
        && [u.available_files, u.free_files, u.total_files].is_sorted();
    ensure(ordered, format_args!("not available <= free <= total in {u:?}"))
}

/// Checks an object that the caller has just made.
fn check_new(fs: &Probe<'_>, dir: &ObjectId, name: &str, made: Object) -> Checked {
    same("lookup of a new object", fs.lookup(dir, name)?, made)?;
    let stat = fs.stat(&made.id)?;
    same("kind", stat.kind, made.kind)?;
    same("owner", stat.uid, fs.caller.uid)?;
    same("group", stat.gid, fs.caller.gid)?;
    if made.kind != Kind::Directory {
        same("links", stat.links, 1)?;
    }
    fs.sync(&made.id, Durability::Data)?;
    Ok(fs.sync(&made.id, Durability::Full)?)
}

fn new_objects_have_their_kind_owner_and_own_ids(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (mut ids, mut file_ids) = (HashSet::from([*dir]), HashSet::from([fs.stat(dir)?.file_id]));
    let kinds = [NewObject::File, NewObject::Directory, NewObject::Symlink(b"text")];
    for (index, new) in kinds.into_iter().cycle().take(30).enumerate() {
        let name = index.to_string();
        let id = fs.create(dir, &name, new, Changes::default())?.id;
        check_new(fs, dir, &name, Object { id, kind: new.kind() })?;
        ensure(ids.insert(id), "two objects share an id")?;
        ensure(file_ids.insert(fs.stat(&id)?.file_id), "two objects share a file_id")?;
    }
    Ok(())
}

fn without_a_mode_only_the_owner_has_access(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    for (name, new, bits) in [("f", NewObject::File, 0o600), ("d", NewObject::Directory, 0o700)] {
        let id = fs.create(dir, name, new, Changes::default())?.id;
        same_mode("created without a mode", fs.stat(&id)?.mode & (0o7077 | bits), bits)?;
    }
    Ok(())
}

fn no_umask_applies(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    for bits in [0o777, 0o666, 0o421, 0, 0o1777, 0o4755, 0o2755] {
        let file = fs.file(dir, &format!("f{bits:o}"), bits)?;
        same_mode("a new file", fs.stat(&file)?.mode, bits)?;
    }
    for bits in [0o777, 0o500, 0, 0o1777] {
        let sub = fs.mkdir(dir, &format!("d{bits:o}"), bits)?;
        same_mode("a new directory", fs.stat(&sub)?.mode, bits)?;
    }
    Ok(())
}

fn initial_times_are_applied(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let accessed = Timestamp { seconds: 1_234_567_890, nanos: 0 };
    let initial = Changes { accessed: Some(SetTime::To(accessed)), ..times(SetTime::To(LONG_AGO)) };
    let kinds = [NewObject::File, NewObject::Directory, NewObject::Symlink(b"text")];
    for (index, new) in kinds.into_iter().enumerate() {
        let stat = fs.stat(&fs.create(dir, index.to_string(), new, initial)?.id)?;
        same("initial times", (stat.accessed, stat.modified), (accessed, LONG_AGO))?;
    }
    Ok(())
}

fn set_attributes_changes_only_what_is_given(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let step = fs.backend.properties().time_step_nanos.max(1);
    let fine = Timestamp { seconds: 1_500_000_000, nanos: 123_456_789 / step * step };
    for id in [fs.file(dir, "f", 0o600)?, fs.mkdir(dir, "d", 0o700)?] {
        let state = || fs.stat(&id).map(|stat| (stat.mode, stat.accessed, stat.modified));
        fs.set(&id, times(SetTime::To(LONG_AGO)))?;
        fs.chmod(&id, 0o751)?;
        fs.set(&id, Changes::default())?;
        same("after a new mode", state()?, (0o751, LONG_AGO, LONG_AGO))?;
        fs.set(&id, Changes { modified: Some(SetTime::To(fine)), ..Changes::default() })?;
        same("after a new modification time", state()?, (0o751, LONG_AGO, fine))?;
        fs.set(&id, Changes { accessed: Some(SetTime::To(fine)), ..mode(0) })?;
        same("after a new access time and mode", state()?, (0, fine, fine))?;
        ensure(fs.stat(&id)?.changed > fine, "the change time followed a given time")?;
    }
    Ok(())
}

fn time_can_be_set_to_now(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.create(dir, "f", NewObject::File, times(SetTime::To(LONG_AGO)))?.id;
    fs.set(&file, times(SetTime::Now))?;
    let stat = fs.stat(&file)?;
    ensure(stat.accessed.min(stat.modified) > LONG_AGO, format_args!("old times in {stat:?}"))
}

fn symlink_keeps_its_text_and_is_never_followed(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let target = fs.file(dir, "target", 0o644)?;
    let before = fs.stat(&target)?;
    let texts: [&[u8]; 5] = [b"target", b".", b"../missing//x/", b"\xff\n ", &[b'x'; 1000]];
    for text in texts {
        let id = fs.create(dir, "link", NewObject::Symlink(text), Changes::default())?.id;
        same("lookup of a link", fs.lookup(dir, "link")?, Object { id, kind: Kind::Symlink })?;
        same_bytes("the link's text", &fs.read_link(&id)?, text)?;
        same("the link's size", fs.stat(&id)?.size, text.len() as u64)?;
        fails(fs.file(dir, "link", 0o644), Error::Exists)?;
        fs.set(&id, times(SetTime::To(LONG_AGO)))?;
        same("the link's time", fs.stat(&id)?.modified, LONG_AGO)?;
        fs.link(&id, dir, "again")?;
        same("a hard link to a link", fs.lookup(dir, "again")?.id, id)?;
        fs.remove(dir, "again")?;
        fs.remove(dir, "link")?;
    }
    same("the link's target", fs.stat(&target)?, before)
}

fn symlink_ignores_a_mode(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let target = fs.file(dir, "target", 0o644)?;
    let plain = fs.create(dir, "plain", NewObject::Symlink(b"target"), Changes::default())?.id;
    let link = fs.create(dir, "link", NewObject::Symlink(b"target"), mode(0o400))?.id;
    fs.chmod(&link, 0o200)?;
    same_mode("the link", fs.stat(&link)?.mode, fs.stat(&plain)?.mode)?;
    same_mode("the link's target", fs.stat(&target)?.mode, 0o644)
}

fn pipes_and_sockets_can_be_made(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    for (name, new) in [("pipe", NewObject::Fifo), ("socket", NewObject::Socket)] {
        let Some(made) = unless(fs.create(dir, name, new, mode(0o666)), &[Error::Unsupported])?
        else {
            return not_applicable("the storage has no pipes or sockets");
        };
        check_new(fs, dir, name, Object { id: made.id, kind: new.kind() })?;
        same_mode(name, fs.stat(&made.id)?.mode, 0o666)?;
        fs.chmod(&made.id, 0o640)?;
        same_mode(name, fs.stat(&made.id)?.mode, 0o640)?;
    }
    Ok(())
}

fn devices_keep_their_numbers(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let root = fs.by(ROOT)?;
    // Linux keeps this major number for local experiments, so no driver stands behind it.
    let device = Device { major: 60, minor: 70_000 };
    for (name, new) in [("b", NewObject::BlockDevice(device)), ("c", NewObject::CharDevice(device))]
    {
        let made = root.create(dir, name, new, mode(0o600));
        let Some(made) = unless(made, &[Error::Unsupported, Error::NotPermitted])? else {
            return not_applicable("even root may not make devices here");
        };
        check_new(&root, dir, name, Object { id: made.id, kind: new.kind() })?;
        same("device numbers", root.stat(&made.id)?.device, device)?;
    }
    Ok(())
}

fn one_user_owns_what_anyone_makes(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    if fs.each_caller {
        return not_applicable("the back end acts as each caller");
    }
    let private = fs.mkdir(dir, "private", 0o700)?;
    for (name, caller) in [("root", ROOT), ("carol", CAROL)] {
        let file = Probe { caller, ..*fs }.file(&private, name, 0o600)?;
        same("the owner of another caller's file", fs.stat(&file)?.uid, fs.caller.uid)?;
    }
    Ok(())
}
