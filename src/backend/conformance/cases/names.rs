//! Lookup, links, removal, renames, and the life of ids.

use std::collections::HashSet;

use super::prelude::*;
use crate::backend::Durability;

cases![
    missing_name_is_not_found,
    taken_name_is_refused_and_keeps_its_object,
    names_are_any_bytes_up_to_the_limit,
    hard_links_share_one_object,
    only_an_empty_directory_can_be_removed,
    removed_file_is_stale_in_every_call,
    removed_directory_is_stale_in_every_call,
    ids_are_not_reused,
    ids_survive_renames,
    rename_replaces_its_target,
    rename_between_names_of_one_object_does_nothing,
    rename_refuses_a_target_that_does_not_fit,
    rename_refuses_a_move_into_the_own_subtree,
];

const NOT_EMPTY: &[Error] = &[Error::NotEmpty, Error::Exists];

fn missing_name_is_not_found(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    fs.file(dir, "present", 0o644)?;
    fails(fs.lookup(dir, "missing"), Error::NotFound)?;
    fails(fs.remove(dir, "missing"), Error::NotFound)?;
    fails(fs.rename(dir, "missing", dir, "present"), Error::NotFound)?;
    fails(fs.rename(dir, "missing", dir, "missing"), Error::NotFound)?;
    same("the other name", fs.lookup(dir, "present")?.kind, Kind::File)
}

fn taken_name_is_refused_and_keeps_its_object(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (file, other) = (fs.file(dir, "f", 0o644)?, fs.file(dir, "other", 0o644)?);
    fs.write(&file, 0, b"kept")?;
    for (name, id) in [("f", file), ("d", fs.mkdir(dir, "d", 0o755)?)] {
        let before = fs.stat(&id)?;
        for new in [NewObject::File, NewObject::Directory, NewObject::Symlink(b"text")] {
            fails(fs.create(dir, name, new, mode(0o700)), Error::Exists)?;
        }
        fails(fs.link(&other, dir, name), Error::Exists)?;
        same("the name's object", fs.lookup(dir, name)?.id, id)?;
        same("its attributes", fs.stat(&id)?, before)?;
    }
    same("links after a refused link", fs.stat(&other)?.links, 1)
}

fn names_are_any_bytes_up_to_the_limit(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let longest = vec![b'n'; fs.backend.properties().max_name_bytes.min(4096) as usize];
    let mut names: [&[u8]; 9] =
        [b"a", b"A", b"...", b".a", b" ", b"\xff\xfe", b"a\n\\:*", "é".as_bytes(), &longest];
    for name in names {
        let id = fs.create(dir, name, NewObject::File, mode(0o644))?.id;
        same("lookup", fs.lookup(dir, name)?.id, id)?;
    }
    let mut listed: Vec<_> = fs.list(dir, 0)?.into_iter().map(|entry| entry.name).collect();
    listed.sort();
    names.sort();
    same("the listing", listed, names)
}

fn hard_links_share_one_object(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (file, sub) = (fs.file(dir, "first", 0o644)?, fs.mkdir(dir, "sub", 0o755)?);
    fs.write(&file, 0, b"shared")?;
    fs.link(&file, dir, "second")?;
    fs.link(&file, &sub, "third")?;
    // The id has to outlive the name that it was issued under, and each that was used since.
    for (links, at, name) in [(3, dir, "first"), (2, &sub, "third"), (1, dir, "second")] {
        same("links", fs.stat(&file)?.links, links)?;
        same_bytes("data", &fs.read(&file, 0, 16)?.0, b"shared")?;
        same("the id under each name", fs.lookup(at, name)?.id, file)?;
        fs.remove(at, name)?;
        fails(fs.lookup(at, name), Error::NotFound)?;
    }
    fails(fs.stat(&file), Error::Stale)
}

fn only_an_empty_directory_can_be_removed(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let sub = fs.mkdir(dir, "sub", 0o755)?;
    fs.file(&sub, "f", 0o644)?;
    fails_with_any(fs.remove(dir, "sub"), NOT_EMPTY)?;
    fs.remove(&sub, "f")?;
    fs.remove(dir, "sub")?;
    fails(fs.lookup(dir, "sub"), Error::NotFound)
}

fn check_stale(fs: &Probe<'_>, id: &ObjectId) -> Checked {
    fails(fs.stat(id), Error::Stale)?;
    fails(fs.chmod(id, 0o700), Error::Stale)?;
    fails(fs.access(id, Rights::READ), Error::Stale)?;
    fails(fs.sync(id, Durability::Full), Error::Stale)
}

fn removed_file_is_stale_in_every_call(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o644)?;
    let link = fs.create(dir, "l", NewObject::Symlink(b"text"), Changes::default())?.id;
    fs.write(&file, 0, b"data")?;
    fs.read(&file, 0, 4)?;
    fs.read_link(&link)?;
    fs.remove(dir, "f")?;
    fs.remove(dir, "l")?;
    fs.file(dir, "f", 0o644)?;
    fails(fs.read(&file, 0, 4), Error::Stale)?;
    fails(fs.write(&file, 0, b"more"), Error::Stale)?;
    fails(fs.set_size(&file, 0), Error::Stale)?;
    fails(fs.link(&file, dir, "back"), Error::Stale)?;
    fails(fs.read_link(&link), Error::Stale)?;
    check_stale(fs, &file)
}

fn removed_directory_is_stale_in_every_call(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (gone, file) = (fs.mkdir(dir, "d", 0o755)?, fs.file(dir, "f", 0o644)?);
    fs.list(&gone, 0)?;
    fs.remove(dir, "d")?;
    fs.file(&fs.mkdir(dir, "d", 0o755)?, "x", 0o644)?;
    fails(fs.lookup(&gone, "x"), Error::Stale)?;
    fails(fs.parent(&gone), Error::Stale)?;
    fails(fs.list(&gone, 0), Error::Stale)?;
    fails(fs.file(&gone, "y", 0o644), Error::Stale)?;
    fails(fs.link(&file, &gone, "y"), Error::Stale)?;
    fails(fs.remove(&gone, "x"), Error::Stale)?;
    fails(fs.rename(&gone, "x", dir, "y"), Error::Stale)?;
    fails(fs.rename(dir, "f", &gone, "y"), Error::Stale)?;
    check_stale(fs, &gone)
}

fn ids_are_not_reused(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (mut issued, mut last) = (HashSet::new(), None);
    for round in 0..100 {
        let new = if round % 4 == 3 { NewObject::Directory } else { NewObject::File };
        let id = fs.create(dir, "same", new, mode(0o700))?.id;
        ensure(issued.insert(id), format_args!("{id:?} passed to another object"))?;
        if let Some(last) = last.replace(id) {
            fails(fs.stat(&last), Error::Stale)?;
        }
        fs.remove(dir, "same")?;
    }
    Ok(())
}

fn ids_survive_renames(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (a, b) = (fs.mkdir(dir, "a", 0o755)?, fs.mkdir(dir, "b", 0o755)?);
    let sub = fs.mkdir(&a, "sub", 0o755)?;
    let file = fs.file(&sub, "f", 0o644)?;
    let file_id = fs.stat(&file)?.file_id;
    fs.write(&file, 0, b"data")?;
    same("the parent before", fs.parent(&sub)?, a)?;

    fs.rename(&sub, "f", &sub, "g")?;
    fs.rename(&a, "sub", &b, "moved")?;
    fs.rename(dir, "b", dir, "c")?;
    same_bytes("data", &fs.read(&file, 0, 16)?.0, b"data")?;
    same("the parent after", fs.parent(&sub)?, b)?;
    same("the moved directory", fs.lookup(&b, "moved")?.id, sub)?;
    fails(fs.lookup(&a, "sub"), Error::NotFound)?;
    fails(fs.lookup(&sub, "f"), Error::NotFound)?;

    fs.rename(&sub, "g", &a, "h")?;
    same("file_id", fs.stat(&file)?.file_id, file_id)?;
    same("the moved file", fs.lookup(&a, "h")?.id, file)
}

fn rename_replaces_its_target(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let sub = fs.mkdir(dir, "sub", 0o755)?;
    for (new, to_dir) in
        [NewObject::File, NewObject::Directory].map(|n| [(n, dir), (n, &sub)]).concat()
    {
        let source = fs.create(dir, "from", new, mode(0o755))?.id;
        let target = fs.create(to_dir, "to", new, mode(0o755))?.id;
        fs.rename(dir, "from", to_dir, "to")?;
        same("the target name", fs.lookup(to_dir, "to")?.id, source)?;
        fails(fs.lookup(dir, "from"), Error::NotFound)?;
        fails(fs.stat(&target), Error::Stale)?;
        fs.remove(to_dir, "to")?;
    }
    let target = fs.file(dir, "to", 0o644)?;
    fs.link(&target, &sub, "other")?;
    fs.create(dir, "from", NewObject::Symlink(b"text"), Changes::default())?;
    fs.rename(dir, "from", dir, "to")?;
    same("the kind under the target name", fs.lookup(dir, "to")?.kind, Kind::Symlink)?;
    same("links of a replaced file with a second name", fs.stat(&target)?.links, 1)
}

fn rename_between_names_of_one_object_does_nothing(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (file, sub) = (fs.file(dir, "a", 0o644)?, fs.mkdir(dir, "sub", 0o755)?);
    fs.link(&file, dir, "b")?;
    fs.link(&file, &sub, "c")?;
    fs.rename(dir, "a", dir, "a")?;
    fs.rename(dir, "a", dir, "b")?;
    fs.rename(dir, "a", &sub, "c")?;
    fs.rename(dir, "sub", dir, "sub")?;
    for (at, name, id) in [(dir, "a", file), (dir, "b", file), (&sub, "c", file), (dir, "sub", sub)]
    {
        same(name, fs.lookup(at, name)?.id, id)?;
    }
    same("links", fs.stat(&file)?.links, 3)
}

fn rename_refuses_a_target_that_does_not_fit(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "file", 0o644)?;
    let (empty, full) = (fs.mkdir(dir, "empty", 0o755)?, fs.mkdir(dir, "full", 0o755)?);
    fs.mkdir(&full, "inner", 0o755)?;
    fails(fs.rename(dir, "file", dir, "empty"), Error::IsDirectory)?;
    fails(fs.rename(dir, "empty", dir, "file"), Error::NotDirectory)?;
    fails_with_any(fs.rename(dir, "empty", dir, "full"), NOT_EMPTY)?;
    fails_with_any(fs.rename(&full, "inner", dir, "full"), NOT_EMPTY)?;
    for (name, id) in [("file", file), ("empty", empty), ("full", full)] {
        same(name, fs.lookup(dir, name)?.id, id)?;
    }
    Ok(())
}

fn rename_refuses_a_move_into_the_own_subtree(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let top = fs.mkdir(dir, "top", 0o755)?;
    let middle = fs.mkdir(&top, "middle", 0o755)?;
    let bottom = fs.mkdir(&middle, "bottom", 0o755)?;
    for below in [top, middle, bottom] {
        fails(fs.rename(dir, "top", &below, "new"), Error::Invalid)?;
    }
    fails(fs.rename(dir, "top", &middle, "bottom"), Error::Invalid)?;
    fs.rename(&middle, "bottom", dir, "bottom")?;
    fs.rename(dir, "top", &bottom, "top")?;
    same("the parent after a move into a former descendant", fs.parent(&top)?, bottom)
}
