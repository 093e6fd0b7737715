//! The change attribute and the times that go with it.

use super::prelude::*;
use crate::backend::DirChange;

cases![
    change_rises_on_each_of_many_quick_writes,
    change_rises_with_every_kind_of_change,
    change_stays_while_nothing_changes,
    dir_change_matches_the_attributes_of_the_directory,
    dir_change_of_a_move_gives_source_then_target,
    modification_time_follows_data_and_entries,
];

/// Enough for several changes to fall within one tick of a coarse clock.
const ROUNDS: usize = 20;

type Step<'a, T> = &'a dyn Fn() -> Answer<T>;

#[track_caller]
fn rose(what: &str, before: u64, after: u64) -> Checked {
    ensure(after > before, format_args!("change went from {before} to {after} over {what}"))
}

fn change_rises_on_each_of_many_quick_writes(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o644)?;
    let mut before = fs.stat(&file)?.change;
    for round in 0..1000_u32 {
        fs.write(&file, 0, &round.to_be_bytes())?;
        let after = fs.stat(&file)?.change;
        rose("a write", before, after)?;
        before = after;
    }
    Ok(())
}

fn change_rises_with_every_kind_of_change(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o644)?;
    let steps: [(&str, Step<'_, ()>); 10] = [
        ("an extension", &|| fs.set_size(&file, 100)),
        ("a cut", &|| fs.set_size(&file, 1)),
        ("a new mode", &|| fs.chmod(&file, 0o600)),
        ("a return to the old mode", &|| fs.chmod(&file, 0o644)),
        ("times set back", &|| fs.set(&file, times(SetTime::To(LONG_AGO)))),
        ("times set to now", &|| fs.set(&file, times(SetTime::Now))),
        ("a link", &|| fs.link(&file, dir, "g").map(drop)),
        ("the removal of a link", &|| fs.remove(dir, "g").map(drop)),
        ("a link", &|| fs.link(&file, dir, "g").map(drop)),
        ("a rename over a link", &|| {
            fs.file(dir, "h", 0o644)?;
            fs.rename(dir, "h", dir, "g")?;
            fs.remove(dir, "g").map(drop)
        }),
    ];
    for (what, step) in steps.iter().cycle().take(ROUNDS * steps.len()) {
        let before = fs.stat(&file)?.change;
        step()?;
        rose(what, before, fs.stat(&file)?.change)?;
    }
    Ok(())
}

fn change_stays_while_nothing_changes(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o644)?;
    fs.write(&file, 0, b"data")?;
    let before = (fs.stat(dir)?.change, fs.stat(&file)?.change);
    fs.read(&file, 0, 4)?;
    fs.access(&file, Rights::all())?;
    fs.lookup(dir, "f")?;
    fs.page(dir, 0, true, 10)?;
    same("change after reading", (fs.stat(dir)?.change, fs.stat(&file)?.change), before)
}

#[track_caller]
fn check_dir_change(what: &str, given: DirChange, before: u64, after: u64) -> Checked {
    same(&format!("the DirChange of {what}"), (given.before, given.after), (before, after))?;
    rose(what, before, after)
}

fn dir_change_matches_the_attributes_of_the_directory(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let create = |name, new| fs.create(dir, name, new, mode(0o755)).map(|made| vec![made.dir]);
    let steps: [(&str, Step<'_, Vec<DirChange>>); 9] = [
        ("a new file", &|| create("f", NewObject::File)),
        ("a new directory", &|| create("d", NewObject::Directory)),
        ("a new symbolic link", &|| create("l", NewObject::Symlink(b"text"))),
        ("a link", &|| Ok(vec![fs.link(&fs.lookup(dir, "f")?.id, dir, "g")?])),
        ("a rename", &|| fs.rename(dir, "g", dir, "h").map(|(from, to)| vec![from, to])),
        ("a replacement", &|| fs.rename(dir, "l", dir, "h").map(|(from, to)| vec![from, to])),
        ("the removal of a file", &|| Ok(vec![fs.remove(dir, "f")?])),
        ("the removal of a directory", &|| Ok(vec![fs.remove(dir, "d")?])),
        ("the removal of a symbolic link", &|| Ok(vec![fs.remove(dir, "h")?])),
    ];
    for (what, step) in steps.iter().cycle().take(ROUNDS * steps.len()) {
        let before = fs.stat(dir)?.change;
        for given in step()? {
            check_dir_change(what, given, before, fs.stat(dir)?.change)?;
        }
    }
    Ok(())
}

fn dir_change_of_a_move_gives_source_then_target(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (mut from, mut to) = (fs.mkdir(dir, "a", 0o755)?, fs.mkdir(dir, "b", 0o755)?);
    fs.file(&from, "f", 0o644)?;
    for _ in 0..ROUNDS {
        let before = (fs.stat(&from)?.change, fs.stat(&to)?.change);
        let given = fs.rename(&from, "f", &to, "f")?;
        check_dir_change("a move out", given.0, before.0, fs.stat(&from)?.change)?;
        check_dir_change("a move in", given.1, before.1, fs.stat(&to)?.change)?;
        (from, to) = (to, from);
    }
    Ok(())
}

fn modification_time_follows_data_and_entries(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (file, sub) = (fs.file(dir, "f", 0o644)?, fs.mkdir(dir, "sub", 0o755)?);
    let steps: [(&str, &ObjectId, Step<'_, ()>); 7] = [
        ("a write", &file, &|| fs.write(&file, 0, b"data")),
        ("a cut", &file, &|| fs.set_size(&file, 1)),
        ("a new entry", &sub, &|| fs.file(&sub, "a", 0o644).map(drop)),
        ("a link", &sub, &|| fs.link(&file, &sub, "b").map(drop)),
        ("a move out", &sub, &|| fs.rename(&sub, "a", dir, "a").map(drop)),
        ("a move in", &sub, &|| fs.rename(dir, "a", &sub, "a").map(drop)),
        ("a removal", &sub, &|| fs.remove(&sub, "b").map(drop)),
    ];
    for (what, id, step) in steps {
        fs.set(id, times(SetTime::To(LONG_AGO)))?;
        step()?;
        ensure(fs.stat(id)?.modified > LONG_AGO, format_args!("the time stayed over {what}"))?;
    }
    Ok(())
}
