//! Opens. A back end may ignore them, so a removed file is either kept whole or stale.

use super::prelude::*;
use crate::backend::{Durability, OpenAccess};

cases![open_hinders_no_call, removed_open_file_works_until_it_is_closed_or_is_stale];

fn open_hinders_no_call(fs: &Probe<'_>, dir: &ObjectId) -> Checked {
    for bits in [0o644, 0o444] {
        let file = fs.file(dir, "f", bits)?;
        let reader = fs.keep_open(&file, OpenAccess::Read)?;
        let writer = fs.keep_open(&file, OpenAccess::Write)?;
        fs.write(&file, 0, b"during")?;
        fs.chmod(&file, 0)?;
        fs.set_size(&file, 3)?;
        fs.rename(dir, "f", dir, "g")?;
        fs.write(&file, 3, b"able")?;
        drop(writer);
        fs.sync(&file, Durability::Full)?;
        same_bytes("an open file", &fs.read(&file, 0, 16)?.0, b"durable")?;
        drop(reader);
        same("the size of a closed file", fs.stat(&file)?.size, 7)?;
        fs.remove(dir, "g")?;
    }
    Ok(())
}

fn removed_open_file_works_until_it_is_closed_or_is_stale(
    fs: &Probe<'_>,
    dir: &ObjectId,
) -> Checked {
    for is_replaced in [false, true] {
        let file = fs.file(dir, "f", 0o644)?;
        let reader = fs.keep_open(&file, OpenAccess::Read)?;
        let writer = fs.keep_open(&file, OpenAccess::Write)?;
        fs.write(&file, 0, b"old")?;
        if is_replaced {
            fs.file(dir, "g", 0o644)?;
            fs.rename(dir, "g", dir, "f")?;
        }
        fs.remove(dir, "f")?;
        let Some(before) = unless(fs.stat(&file), &[Error::Stale])? else {
            fails(fs.read(&file, 0, 16), Error::Stale)?;
            continue;
        };
        same("the links of a removed file", before.links, 0)?;
        fs.write(&file, 3, b"er and more")?;
        fs.set_size(&file, 5)?;
        fs.sync(&file, Durability::Full)?;
        ensure(fs.stat(&file)?.change > before.change, "change stayed over a write")?;
        fails_with_any(fs.link(&file, dir, "back"), &[Error::NotFound, Error::Stale])?;
        drop(writer);
        same_bytes("a removed file", &fs.read(&file, 0, 16)?.0, b"older")?;
        drop(reader);
        fails(fs.stat(&file), Error::Stale)?;
    }
    Ok(())
}
