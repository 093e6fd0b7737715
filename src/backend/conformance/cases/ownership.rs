//! What only an owner or root may do, and the set-id bits.

use super::prelude::*;

cases![
    each_caller_owns_what_it_makes,
    only_root_changes_the_owner,
    owner_chooses_among_the_own_groups,
    only_the_owner_changes_the_mode,
    given_times_need_ownership_and_now_needs_write_permission,
    failed_create_leaves_nothing_behind,
    mode_is_applied_after_the_owner,
    new_owner_clears_set_id_bits_of_files,
    writing_clears_set_id_bits,
    writing_as_root_keeps_set_id_bits,
    set_gid_bit_needs_membership,
    set_gid_directory_passes_on_its_group,
];

fn each_caller_owns_what_it_makes(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    for (index, caller) in [BOB, ROOT, CAROL, ALICE].into_iter().enumerate() {
        let stat = fs.stat(&fs.by(caller)?.file(dir, &index.to_string(), 0o600)?)?;
        same("owner and group", (stat.uid, stat.gid), (caller.uid, caller.gid))?;
    }
    Ok(())
}

fn only_root_changes_the_owner(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (root, bob) = (fs.by(ROOT)?, fs.by(BOB)?);
    let file = fs.file(dir, "f", 0o666)?;
    let link = fs.create(dir, "l", NewObject::Symlink(b"f"), Changes::default())?.id;
    for id in [link, file] {
        fails(fs.set(&id, owner(Some(BOB.uid), None)), Error::NotPermitted)?;
        fails(bob.set(&id, owner(Some(BOB.uid), None)), Error::NotPermitted)?;
        fs.set(&id, owner(Some(ALICE.uid), None))?;
        let before = fs.stat(&id)?.change;
        root.set(&id, owner(Some(BOB.uid), None))?;
        let stat = fs.stat(&id)?;
        same("owner and group", (stat.uid, stat.gid), (BOB.uid, ALICE.gid))?;
        ensure(stat.change > before, "change did not rise with a new owner")?;
    }
    Ok(())
}

fn owner_chooses_among_the_own_groups(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (root, bob) = (fs.by(ROOT)?, fs.by(BOB)?);
    let file = fs.file(dir, "f", 0o666)?;
    fails(bob.set(&file, owner(None, Some(TEAM))), Error::NotPermitted)?;
    fails(fs.set(&file, owner(None, Some(CAROL.gid))), Error::NotPermitted)?;
    for (user, gid) in [(fs, TEAM), (&root, CAROL.gid), (fs, CAROL.gid), (fs, ALICE.gid)] {
        user.set(&file, owner(None, Some(gid)))?;
        let stat = fs.stat(&file)?;
        same("owner and group", (stat.uid, stat.gid), (ALICE.uid, gid))?;
    }
    Ok(())
}

fn only_the_owner_changes_the_mode(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o666)?;
    fails(fs.by(BOB)?.chmod(&file, 0o777), Error::NotPermitted)?;
    same_mode("after a refusal", fs.stat(&file)?.mode, 0o666)?;
    fs.by(ROOT)?.chmod(&file, 0o7777)?;
    same_mode("after root's change", fs.stat(&file)?.mode, 0o7777)
}

fn given_times_need_ownership_and_now_needs_write_permission(
    fs: &Probe<'_>,
    dir: &ObjectId,
) -> Checked {
    let (root, bob) = (fs.by(ROOT)?, fs.by(BOB)?);
    let (open, closed) = (fs.file(dir, "open", 0o666)?, fs.file(dir, "closed", 0o444)?);
    fails(bob.set(&open, times(SetTime::To(LONG_AGO))), Error::NotPermitted)?;
    fails(bob.set(&closed, times(SetTime::Now)), Error::AccessDenied)?;
    for (setter, toucher, file) in [(root, bob, open), (*fs, *fs, closed)] {
        setter.set(&file, times(SetTime::To(LONG_AGO)))?;
        toucher.set(&file, times(SetTime::Now))?;
        ensure(fs.stat(&file)?.modified > LONG_AGO, "the time was not set to now")?;
    }
    Ok(())
}

fn failed_create_leaves_nothing_behind(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    fs.require_unprivileged()?;
    for new in [NewObject::File, NewObject::Directory, NewObject::Symlink(b"text")] {
        fails(fs.create(dir, "given", new, owner(Some(0), None)), Error::NotPermitted)?;
        same("entries after a failed create", fs.list(dir, 0)?.len(), 0)?;
    }
    Ok(())
}

fn mode_is_applied_after_the_owner(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let root = fs.by(ROOT)?;
    let changes = Changes { mode: Some(0o6755), ..owner(Some(BOB.uid), Some(TEAM)) };
    let changed = root.file(dir, "changed", 0o644)?;
    root.set(&changed, changes)?;
    for id in [changed, root.create(dir, "created", NewObject::File, changes)?.id] {
        let stat = root.stat(&id)?;
        same("owner and group", (stat.uid, stat.gid), (BOB.uid, TEAM))?;
        same_mode("with a new owner", stat.mode, 0o6755)?;
    }
    Ok(())
}

fn new_owner_clears_set_id_bits_of_files(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let changes = [(fs.by(ROOT)?, owner(Some(BOB.uid), None)), (*fs, owner(None, Some(TEAM)))];
    for (user, change) in changes {
        let (file, sub) = (fs.file(dir, "f", 0o755)?, fs.mkdir(dir, "d", 0o755)?);
        for (name, id, wanted) in [("f", file, 0o755), ("d", sub, 0o6755)] {
            fs.chmod(&id, 0o6755)?;
            user.set(&id, change)?;
            same_mode("after a new owner or group", fs.stat(&id)?.mode, wanted)?;
            fs.remove(dir, name)?;
        }
    }
    Ok(())
}

fn check_set_id_after_writing(
    fs: &Probe<'_>,
    writer: &Probe<'_>,
    file: &ObjectId,
    wanted: u32,
) -> Checked {
    fs.chmod(file, 0o6777)?;
    writer.write(file, 0, b"code")?;
    same_mode("after a write", fs.stat(file)?.mode, wanted)?;
    fs.chmod(file, 0o6777)?;
    writer.set_size(file, 1)?;
    same_mode("after a cut", fs.stat(file)?.mode, wanted)
}

fn writing_clears_set_id_bits(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    fs.require_unprivileged()?;
    let file = fs.file(dir, "f", 0o777)?;
    check_set_id_after_writing(fs, fs, &file, 0o777)?;
    check_set_id_after_writing(fs, &fs.by(CAROL).unwrap_or(*fs), &file, 0o777)?;
    fs.chmod(&file, 0o2666)?;
    fs.write(&file, 0, b"data")?;
    same_mode("set-gid without group execute, after a member's write", fs.stat(&file)?.mode, 0o2666)
}

fn writing_as_root_keeps_set_id_bits(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    check_set_id_after_writing(fs, &fs.by(ROOT)?, &fs.file(dir, "f", 0o777)?, 0o6777)
}

fn set_gid_bit_needs_membership(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let foreign = owner(Some(ALICE.uid), Some(CAROL.gid));
    let file = fs.by(ROOT)?.create(dir, "f", NewObject::File, foreign)?.id;
    fs.chmod(&file, 0o6755)?;
    same_mode("set by an owner outside the group", fs.stat(&file)?.mode, 0o4755)
}

fn set_gid_directory_passes_on_its_group(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let shared = fs.by(ALICE)?.mkdir(dir, "shared", 0o777)?;
    fs.set(&shared, Changes { mode: Some(0o2777), ..owner(None, Some(TEAM)) })?;
    let made = [
        ("a member's file", BOB, NewObject::File, 0o2755, 0o2755),
        ("a stranger's file", CAROL, NewObject::File, 0o2755, 0o755),
        ("a member's directory", BOB, NewObject::Directory, 0o775, 0o2775),
        ("a stranger's directory", CAROL, NewObject::Directory, 0o775, 0o2775),
    ];
    for (name, caller, new, bits, wanted) in made {
        let stat = fs.stat(&fs.by(caller)?.create(&shared, name, new, mode(bits))?.id)?;
        same(&format!("the group of {name}"), stat.gid, TEAM)?;
        same_mode(name, stat.mode, wanted)?;
    }
    Ok(())
}
