//! Calls from several threads at once. No thread waits for another, so a failure cannot hang.

use std::panic::resume_unwind;
use std::sync::Barrier;
use std::thread;

use super::listing::{check_names, fill, in_pages};
use super::prelude::*;

cases![
    racing_creates_and_removes_have_one_winner,
    concurrent_writes_all_land_and_change_keeps_rising,
    concurrent_links_are_all_counted,
    atomic_dir_changes_never_overlap,
    name_never_vanishes_while_renames_replace_it,
    crossing_renames_never_detach_a_directory,
    listing_keeps_its_entries_while_others_come_and_go,
    concurrent_callers_keep_their_own_identity,
];

const THREADS: usize = 4;
const ROUNDS: usize = 100;

/// Starts the threads together, and gives each its number.
fn together<T: Send>(
    fs: &Probe<'_>,
    work: impl Fn(&Probe<'_>, usize) -> Checked<T> + Sync,
) -> Checked<Vec<T>> {
    let (fs, start) = (Probe { alone: false, ..*fs }, Barrier::new(THREADS));
    let run = |number| {
        start.wait();
        work(&fs, number)
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|number| scope.spawn(move || run(number))).collect();
        let ends = threads.into_iter().map(|thread| thread.join());
        ends.map(|end| end.unwrap_or_else(|panic| resume_unwind(panic))).collect()
    })
}

/// Has every thread try `call` on each of the same names.
fn race<T>(
    fs: &Probe<'_>,
    loss: Error,
    call: impl Fn(&Probe<'_>, &str) -> Answer<T> + Sync,
) -> Checked {
    let wins = together(fs, |fs, _| {
        let won = |round: usize| Ok(unless(call(fs, &round.to_string()), &[loss])?.is_some());
        (0..ROUNDS).map(won).collect::<Checked<Vec<_>>>()
    })?;
    (0..ROUNDS)
        .try_for_each(|round| same("winners", wins.iter().filter(|won| won[round]).count(), 1))
}

fn racing_creates_and_removes_have_one_winner(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    race(fs, Error::Exists, |fs, name| fs.file(dir, name, 0o644))?;
    race(fs, Error::NotFound, |fs, name| fs.remove(dir, name))
}

fn concurrent_writes_all_land_and_change_keeps_rising(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    const PIECE_BYTES: usize = 700;
    let file = fs.file(dir, "f", 0o644)?;
    together(fs, |fs, number| {
        for round in 0..ROUNDS {
            let before = fs.stat(&file)?.change;
            let offset = (round * THREADS + number) * PIECE_BYTES;
            fs.write(&file, offset as u64, &[number as u8 + 1; PIECE_BYTES])?;
            let after = fs.stat(&file)?.change;
            ensure(after > before, format_args!("change went from {before} to {after}"))?;
        }
        Ok(())
    })?;
    let pieces = (0..ROUNDS * THREADS).map(|piece| [(piece % THREADS) as u8 + 1; PIECE_BYTES]);
    let wanted = pieces.collect::<Vec<_>>().concat();
    same_bytes("the file", &fs.read(&file, 0, wanted.len() + 1)?.0, &wanted)
}

fn concurrent_links_are_all_counted(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o644)?;
    together(fs, |fs, number| {
        let own = fs.mkdir(dir, &number.to_string(), 0o755)?;
        for _ in 0..ROUNDS {
            fs.link(&file, &own, "link")?;
            fs.remove(&own, "link")?;
        }
        Ok(fs.link(&file, &own, "link")?)
    })?;
    same("links", fs.stat(&file)?.links as usize, 1 + THREADS)
}

fn atomic_dir_changes_never_overlap(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let changes = together(fs, |fs, number| {
        let (name, mut changes) = (number.to_string(), Vec::new());
        for _ in 0..ROUNDS {
            changes.push(fs.create(dir, &name, NewObject::File, mode(0o644))?.dir);
            changes.push(fs.remove(dir, &name)?);
        }
        Ok(changes)
    })?;
    let (mut changes, last) = (changes.concat(), fs.stat(dir)?.change);
    for change in &changes {
        let rises = change.before < change.after && change.after <= last;
        ensure(rises, format_args!("{change:?} in a directory that ends at {last}"))?;
    }
    changes.retain(|change| change.atomic);
    changes.sort_by_key(|change| change.before);
    changes.windows(2).try_for_each(|pair| {
        ensure(pair[0].after <= pair[1].before, format_args!("these overlap: {pair:?}"))
    })
}

fn name_never_vanishes_while_renames_replace_it(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    fs.file(dir, "target", 0o644)?;
    together(fs, |fs, number| {
        let name = number.to_string();
        for _ in 0..ROUNDS {
            fs.file(dir, &name, 0o644)?;
            fs.rename(dir, &name, dir, "target")?;
            (0..4).try_for_each(|_| fs.lookup(dir, "target").map(drop))?;
        }
        Ok(())
    })?;
    same("entries", fs.list(dir, 0)?.len(), 1)
}

fn crossing_renames_never_detach_a_directory(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (names, mut tops, mut insides) = (["a", "b"], Vec::new(), Vec::new());
    for name in names {
        let top = fs.mkdir(dir, name, 0o755)?;
        insides.push(fs.mkdir(&top, "inside", 0o755)?);
        tops.push(top);
    }
    together(fs, |fs, number| {
        let (name, other) = (names[number % 2], &insides[1 - number % 2]);
        for _ in 0..ROUNDS {
            let moved = fs.rename(dir, name, other, name);
            if unless(moved, &[Error::Invalid, Error::NotFound])?.is_some() {
                let left = fs.lookup(dir, names[1 - number % 2]);
                fs.rename(other, name, dir, name)?;
                left?;
            }
        }
        Ok(())
    })?;
    tops.iter().try_for_each(|top| same("the parent at the end", fs.parent(top)?, *dir))
}

fn listing_keeps_its_entries_while_others_come_and_go(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let names = fill(fs, dir, "stays", 40)?;
    together(fs, |fs, number| {
        for round in 0..ROUNDS / 5 {
            let passing = fill(fs, dir, &format!("passes{number}-"), 5)?;
            let entries = in_pages(fs, dir, (round % 2 == 0, 9), |_| Ok(()))?;
            check_names("amid changes", &entries, &names, |name| name.starts_with(b"passes"))?;
            passing.iter().try_for_each(|name| fs.remove(dir, name).map(drop))?;
        }
        Ok(())
    })
    .map(drop)
}

fn concurrent_callers_keep_their_own_identity(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let private = fs.by(ROOT)?.mkdir(dir, "private", 0o700)?;
    together(fs, |fs, number| {
        let (user, name) = (fs.by([ROOT, ALICE, BOB, CAROL][number % 4])?, number.to_string());
        for _ in 0..ROUNDS {
            let stat = user.stat(&user.file(dir, &name, 0o600)?)?;
            same("owner and group", (stat.uid, stat.gid), (user.caller.uid, user.caller.gid))?;
            user.remove(dir, &name)?;
            let wanted = if user.caller == ROOT { Error::NotFound } else { Error::AccessDenied };
            fails(user.lookup(&private, "missing"), wanted)?;
        }
        Ok(())
    })
    .map(drop)
}
