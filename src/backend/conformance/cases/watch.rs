//! Watches. A back end may refuse any of them.

use super::prelude::*;
use crate::backend::{Durability, Interest};

cases![watch_is_refused_or_hinders_no_call, removed_file_cannot_be_watched];

fn watch_is_refused_or_hinders_no_call(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    for interest in [Interest::Read, Interest::Write] {
        for bits in [0o644, 0o444] {
            let file = fs.file(dir, "f", bits)?;
            fs.write(&file, 0, b"before")?;
            let watch = fs.watch(&file, interest)?;
            same_bytes("a watched file", &fs.read(&file, 0, 16)?.0, b"before")?;
            fs.sync(&file, Durability::Data)?;
            fs.write(&file, 0, b"during")?;
            fs.set_size(&file, 3)?;
            fs.chmod(&file, 0o400)?;
            fs.set(&file, times(SetTime::To(LONG_AGO)))?;
            fs.sync(&file, Durability::Full)?;
            same("the mtime of a watched file", fs.stat(&file)?.modified, LONG_AGO)?;
            fs.rename(dir, "f", dir, "g")?;
            drop(watch);
            fs.write(&file, 3, b"able")?;
            same_bytes("a file that was watched", &fs.read(&file, 0, 16)?.0, b"durable")?;
            let _again = fs.watch(&file, interest)?;
            fs.remove(dir, "g")?;
        }
    }
    Ok(())
}

fn removed_file_cannot_be_watched(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    let file = fs.file(dir, "f", 0o644)?;
    fs.remove(dir, "f")?;
    ensure(fs.watch(&file, Interest::Read)?.is_none(), "a removed file got a watch")
}
