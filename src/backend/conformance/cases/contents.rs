//! What only NFSv4.2 asks for. A back end may lack any of it.

use super::prelude::*;
use crate::backend::{Context, Extent, Result, XattrChange};

cases![
    deallocated_range_reads_as_zeros_and_the_size_stays,
    allocation_extends_and_keeps_the_data,
    seek_passes_no_data,
    copy_and_clone_give_the_same_bytes,
    xattrs_are_kept_listed_and_removed,
];

const BYTES: usize = 256 << 10;

/// Makes a call that changes `file`, if the back end has it.
fn change<T>(
    fs: &Probe<'_>,
    what: &str,
    file: &ObjectId,
    call: impl FnMut(&Context<'_>) -> Result<T>,
) -> Checked<T> {
    let before = fs.stat(file)?.change;
    let outcome = unless(fs.call(format_args!("{what}"), &[file], call), &[Error::Unsupported])?;
    let Some(outcome) = outcome else { return not_applicable("the back end lacks it") };
    ensure(
        fs.stat(file)?.change > before,
        format_args!("{what} did not raise the change attribute"),
    )
    .map(|()| outcome)
}

fn filled(fs: &Probe<'_>, dir: &ObjectId) -> Checked<(ObjectId, Vec<u8>)> {
    let (file, data) =
        (fs.file(dir, "f", 0o644)?, (0..BYTES).map(|at| (at % 251) as u8 + 1).collect::<Vec<_>>());
    fs.write(&file, 0, &data)?;
    Ok((file, data))
}

fn deallocated_range_reads_as_zeros_and_the_size_stays(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (file, mut data) = filled(fs, dir)?;
    for (offset, len) in [(5, 70_000), (BYTES - 9, 99)] {
        change(fs, "deallocate", &file, |cx| {
            fs.backend.deallocate(cx, &file, offset as u64, len as u64)
        })?;
        data[offset..BYTES.min(offset + len)].fill(0);
    }
    same_bytes("a file with holes", &fs.read(&file, 0, 2 * BYTES)?.0, &data)
}

fn allocation_extends_and_keeps_the_data(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (file, mut data) = filled(fs, dir)?;
    change(fs, "allocate", &file, |cx| fs.backend.allocate(cx, &file, 7, BYTES as u64))?;
    data.resize(BYTES + 7, 0);
    same_bytes("an allocated file", &fs.read(&file, 0, 2 * BYTES)?.0, &data)
}

fn seek_passes_no_data(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (file, at) = (fs.file(dir, "f", 0o644)?, BYTES as u64);
    fs.write(&file, at, b"data")?;
    let seek = |offset, sought| {
        fs.call(format_args!("seek"), &[], |cx| fs.backend.seek(cx, &file, offset, sought))
    };
    let Some(data) = unless(seek(0, Extent::Data), &[Error::Unsupported])? else {
        return not_applicable("the back end lacks it");
    };
    ensure(data.is_some_and(|data| data <= at), format_args!("data at {data:?}, not by {at}"))?;
    same("the hole at the end", seek(at, Extent::Hole)?, Some(at + 4))?;
    same("data past the end", seek(at + 4, Extent::Data)?, None)
}

fn copy_and_clone_give_the_same_bytes(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let ((from, data), len) = (filled(fs, dir)?, BYTES as u64);
    if fs.backend.properties().clone_block_bytes.is_some() {
        let to = fs.file(dir, "clone", 0o644)?;
        change(fs, "clone_range", &to, |cx| fs.backend.clone_range(cx, (&from, 0), (&to, 0), len))?;
        same_bytes("a clone", &fs.read(&to, 0, 2 * BYTES)?.0, &data)?;
    }
    let to = fs.file(dir, "copy", 0o644)?;
    let copied = change(fs, "copy", &to, |cx| fs.backend.copy(cx, (&from, 3), (&to, 1), len - 3))?;
    ensure((1..=len - 3).contains(&copied), format_args!("{copied} bytes were copied"))?;
    same_bytes(
        "a copy",
        &fs.read(&to, 0, 2 * BYTES)?.0,
        &[&[0], &data[3..][..copied as usize]].concat(),
    )
}

fn xattrs_are_kept_listed_and_removed(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    if !fs.backend.properties().has_xattrs {
        return not_applicable("the back end lacks them");
    }
    let file = fs.file(dir, "f", 0o644)?;
    let set = |how| {
        fs.call(format_args!("change_xattr"), &[&file], |cx| {
            fs.backend.change_xattr(cx, &file, b"name", how)
        })
    };
    let get = || fs.call(format_args!("xattr"), &[], |cx| fs.backend.xattr(cx, &file, b"name"));
    fails(set(XattrChange::Replace(b"")), Error::NotFound)?;
    change(fs, "change_xattr", &file, |cx| {
        fs.backend.change_xattr(cx, &file, b"name", XattrChange::Create(b"\0\xff"))
    })?;
    fails(set(XattrChange::Create(b"")), Error::Exists)?;
    same("a value", get()?, b"\0\xff")?;
    same(
        "the names",
        fs.call(format_args!("xattr_names"), &[], |cx| fs.backend.xattr_names(cx, &file))?,
        [b"name"],
    )?;
    set(XattrChange::Remove)?;
    fails(get(), Error::NotFound)
}
