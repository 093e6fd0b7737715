//! Listings and their cookies.

use std::collections::BTreeSet;

use super::prelude::*;

cases![
    listing_in_pages_of_any_size_shows_each_entry_once,
    listing_details_match_lookup_and_attributes,
    listing_resumes_from_every_cookie_with_hard_links,
    listing_resumes_from_every_cookie_after_removals,
    listing_resumes_from_every_cookie_after_additions,
    listing_survives_the_removal_of_all_that_it_returned,
];

/// Enough for several blocks of a directory on disk.
const ENTRIES: usize = 150;

type Names = BTreeSet<Vec<u8>>;

fn name(prefix: &str, index: usize) -> String {
    format!("{prefix}{index}-{}", "x".repeat(index % 90))
}

/// Makes `count` files, and returns their names.
pub(super) fn fill(fs: &Probe<'_>, dir: &ObjectId, prefix: &str, count: usize) -> Checked<Names> {
    let names = (0..count).map(|index| name(prefix, index));
    names.map(|name| Ok(fs.file(dir, &name, 0o644).map(|_| name.into_bytes())?)).collect()
}

/// Checks that `entries` holds each of `wanted` once, and beyond them only names that are `free`
/// to appear or not.
#[track_caller]
pub(super) fn check_names(
    what: &str,
    entries: &[Entry],
    wanted: &Names,
    free: impl Fn(&[u8]) -> bool,
) -> Checked {
    let mut missing: BTreeSet<_> = wanted.iter().collect();
    for Entry { name, .. } in entries {
        let expected = missing.remove(name) || free(name);
        ensure(
            expected,
            format_args!("{what}: {} is repeated or out of place", name.escape_ascii()),
        )?;
    }
    match missing.first() {
        Some(name) => Err(failure(format_args!("{what}: {} is lost", name.escape_ascii()))),
        None => Ok(()),
    }
}

/// Lists `dir` in pages of `limit` entries, and shows each page to `between`.
pub(super) fn in_pages(
    fs: &Probe<'_>,
    dir: &ObjectId,
    (details, limit): (bool, usize),
    mut between: impl FnMut(&[Entry]) -> Checked,
) -> Checked<Vec<Entry>> {
    let mut all: Vec<Entry> = Vec::new();
    while all.len() < 100 * ENTRIES {
        let (page, at_end) =
            fs.page(dir, all.last().map_or(0, |last| last.cookie), details, limit)?;
        between(&page)?;
        all.extend(page);
        if at_end {
            return Ok(all);
        }
    }
    Err(failure("a listing in pages does not end"))
}

/// Resumes after each entry of an `earlier` listing.
fn check_resumes(fs: &Probe<'_>, dir: &ObjectId, earlier: &[Entry], removed: &Names) -> Checked {
    let mut rest: Names = earlier.iter().map(|entry| entry.name.clone()).collect();
    rest.retain(|name| !removed.contains(name));
    for entry in earlier {
        rest.remove(&entry.name);
        let what = format!("resumed from cookie {}", entry.cookie);
        check_names(&what, &fs.list(dir, entry.cookie)?, &rest, |name| name.starts_with(b"new"))?;
    }
    Ok(())
}

fn listing_in_pages_of_any_size_shows_each_entry_once(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    same("entries of an empty directory", fs.list(dir, 0)?.len(), 0)?;
    let names = fill(fs, dir, "f", ENTRIES)?;
    for limit in [1, 7, 32, ENTRIES, ENTRIES + 1] {
        for details in [false, true] {
            let entries = in_pages(fs, dir, (details, limit), |_| Ok(()))?;
            check_names(&format!("in pages of {limit}"), &entries, &names, |_| false)?;
        }
    }
    Ok(())
}

fn listing_details_match_lookup_and_attributes(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "file", 0o640)?;
    fs.write(&file, 0, b"data")?;
    fs.link(&file, dir, "again")?;
    fs.file(dir, "closed", 0)?;
    fs.mkdir(dir, "directory", 0o750)?;
    fs.create(dir, "link", NewObject::Symlink(b"file"), Changes::default())?;
    let (entries, _) = fs.page(dir, 0, true, ENTRIES)?;
    same("entries", entries.len(), 5)?;
    for entry in entries {
        let id = fs.lookup(dir, &entry.name)?.id;
        let what = format!("details of {}", entry.name.escape_ascii());
        same(&what, entry.details, Some(Ok((id, fs.stat(&id)?))))?;
    }
    Ok(())
}

fn listing_resumes_from_every_cookie_with_hard_links(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let mut names = fill(fs, dir, "f", 1)?;
    let file = fs.lookup(dir, name("f", 0))?.id;
    for index in 1..ENTRIES.min(fs.backend.properties().max_links as usize) {
        fs.link(&file, dir, &name("f", index))?;
        names.insert(name("f", index).into_bytes());
    }
    let earlier = fs.list(dir, 0)?;
    check_names("the first listing", &earlier, &names, |_| false)?;
    check_resumes(fs, dir, &earlier, &Names::new())
}

fn listing_resumes_from_every_cookie_after_removals(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    fill(fs, dir, "f", ENTRIES)?;
    let (earlier, mut removed) = (fs.list(dir, 0)?, Names::new());
    let rounds: [fn(usize) -> bool; 3] = [|i| i % 3 == 0, |i| !(40..100).contains(&i), |_| true];
    for goes in rounds {
        for (index, entry) in earlier.iter().enumerate() {
            if goes(index) && removed.insert(entry.name.clone()) {
                fs.remove(dir, &entry.name)?;
            }
        }
        check_resumes(fs, dir, &earlier, &removed)?;
    }
    Ok(())
}

fn listing_resumes_from_every_cookie_after_additions(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    fill(fs, dir, "f", 30)?;
    let earlier = fs.list(dir, 0)?;
    let removed: Names = earlier.iter().step_by(4).map(|entry| entry.name.clone()).collect();
    for name in &removed {
        fs.remove(dir, name)?;
    }
    fill(fs, dir, "new", ENTRIES)?;
    check_resumes(fs, dir, &earlier, &removed)
}

/// This is what `rm -r` does.
fn listing_survives_the_removal_of_all_that_it_returned(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let names = fill(fs, dir, "f", ENTRIES)?;
    let entries = in_pages(fs, dir, (true, 11), |page| {
        Ok(page.iter().try_for_each(|entry| fs.remove(dir, &entry.name).map(drop))?)
    })?;
    check_names("while removing", &entries, &names, |_| false)
}
