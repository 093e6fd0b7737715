//! Reads, writes and sizes.

use super::prelude::*;
use crate::backend::{Durability, OpenAccess};

cases![
    read_reports_the_end_exactly,
    large_read_fills_the_buffer,
    writes_and_cuts_match_a_plain_array,
    empty_write_does_not_extend,
    offsets_pass_four_gibibytes,
    sizes_past_the_limit_are_refused,
    file_created_read_only_can_be_written,
    read_and_write_check_no_permission,
    sync_needs_no_permission,
];

/// Bytes that are never zero and do not repeat with a page.
fn pattern(seed: usize, len: usize) -> Vec<u8> {
    (0..len).map(|index| ((seed + index) % 251) as u8 + 1).collect()
}

fn read_reports_the_end_exactly(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o644)?;
    same("a read of an empty file", fs.read(&file, 0, 8)?, (vec![], true))?;
    let data = pattern(0, 10);
    fs.write(&file, 0, &data)?;
    for (offset, len) in [(0, 9), (0, 10), (0, 11), (4, 6), (9, 0), (10, 0), (10, 1), (5000, 1)] {
        let wanted = (data[offset.min(10)..(offset + len).min(10)].to_vec(), offset + len >= 10);
        let what = format!("{len} bytes at {offset} of 10");
        same(&what, fs.read(&file, offset as u64, len)?, wanted)?;
    }
    for offset in [1 << 40, i64::MAX as u64 - 1, u64::MAX] {
        same(&format!("a read at {offset}"), fs.read(&file, offset, 8)?, (vec![], true))?;
    }
    Ok(())
}

fn large_read_fills_the_buffer(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let (file, data) = (fs.file(dir, "f", 0o644)?, pattern(0, (1 << 20) + 100));
    let losses = fs.backend.write_losses();
    fs.write(&file, 0, &data)?;
    fs.sync(&file, Durability::Data)?;
    ensure(fs.backend.write_losses() >= losses, "write_losses fell")?;
    let (read, at_end) = fs.read(&file, 3, 1 << 20)?;
    same_bytes("a read of 1 MiB", &read, &data[3..][..1 << 20])?;
    same("at_end", at_end, false)
}

/// Covers overwrites, holes, and bytes that were cut off and must not come back.
fn writes_and_cuts_match_a_plain_array(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    const SPOTS: [usize; 9] = [0, 1, 511, 4095, 4096, 4097, 8192, 12_345, 20_480];
    let (file, mut model) = (fs.file(dir, "f", 0o644)?, Vec::new());
    let mut state = 1_u32;
    let mut spot = || {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        SPOTS[(state >> 16) as usize % SPOTS.len()]
    };
    for step in 0..120 {
        let at = spot();
        let what = if step % 5 < 3 {
            let data = pattern(step, spot() / 2 + 1);
            fs.write(&file, at as u64, &data)?;
            model.resize(model.len().max(at + data.len()), 0);
            model[at..][..data.len()].copy_from_slice(&data);
            format!("after a write of {} bytes at {at}", data.len())
        } else {
            fs.set_size(&file, at as u64)?;
            model.resize(at, 0);
            format!("after set_size({at})")
        };
        same(&format!("the size {what}"), fs.stat(&file)?.size, model.len() as u64)?;
        for from in [0, spot().min(model.len())] {
            same_bytes(&what, &fs.read(&file, from as u64, 1 << 15)?.0, &model[from..])?;
        }
    }
    Ok(())
}

fn empty_write_does_not_extend(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o644)?;
    fs.write(&file, 100, b"")?;
    same("the size", fs.stat(&file)?.size, 0)
}

fn offsets_pass_four_gibibytes(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    const FAR: u64 = 1 << 32;
    if fs.backend.properties().max_file_bytes < FAR + 3 {
        return not_applicable("files stay below 4 GiB");
    }
    let file = fs.file(dir, "f", 0o644)?;
    fs.write(&file, FAR, b"far")?;
    same("the size", fs.stat(&file)?.size, FAR + 3)?;
    same_bytes("the end", &fs.read(&file, FAR - 2, 16)?.0, b"\0\0far")?;
    same_bytes("the start", &fs.read(&file, 0, 3)?.0, &[0; 3])?;
    fs.set_size(&file, FAR + 1)?;
    same_bytes("the end after a cut", &fs.read(&file, FAR, 16)?.0, b"f")
}

fn sizes_past_the_limit_are_refused(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    const REFUSED: &[Error] = &[Error::TooLarge, Error::Invalid];
    let (file, max) = (fs.file(dir, "f", 0o644)?, fs.backend.properties().max_file_bytes);
    for offset in [max, u64::MAX] {
        fails_with_any(fs.write(&file, offset, b"x"), REFUSED)?;
    }
    if let Some(size) = max.checked_add(1) {
        fails_with_any(fs.set_size(&file, size), REFUSED)?;
    }
    same("the size", fs.stat(&file)?.size, 0)
}

fn file_created_read_only_can_be_written(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o444)?;
    fs.write(&file, 0, b"object")?;
    fs.set_size(&file, 3)?;
    fs.sync(&file, Durability::Full)?;
    same_bytes("data", &fs.read(&file, 0, 16)?.0, b"obj")?;
    same_mode("after the write", fs.stat(&file)?.mode, 0o444)
}

fn read_and_write_check_no_permission(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o666)?;
    let carol = fs.by(CAROL).unwrap_or(*fs);
    // Anyone but the owner has the right from an open.
    let _opens =
        (carol.keep_open(&file, OpenAccess::Read)?, carol.keep_open(&file, OpenAccess::Write)?);
    fs.chmod(&file, 0)?;
    for user in [carol, *fs] {
        user.write(&file, 0, b"secret")?;
        user.set_size(&file, 3)?;
        same_bytes("data", &user.read(&file, 0, 16)?.0, b"sec")?;
        same_mode("afterwards", user.stat(&file)?.mode, 0)?;
    }
    Ok(())
}

fn sync_needs_no_permission(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    for id in [fs.file(dir, "f", 0)?, fs.mkdir(dir, "d", 0)?] {
        for user in [fs.by(CAROL).unwrap_or(*fs), *fs] {
            user.sync(&id, Durability::Data)?;
            user.sync(&id, Durability::Full)?;
        }
        same_mode("afterwards", fs.stat(&id)?.mode, 0)?;
    }
    Ok(())
}
