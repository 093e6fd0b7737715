//! The directory that a case works in.

use std::hash::{BuildHasher, RandomState};

use super::cases::Body;
use super::check::{Answer, Checked, not_applicable};
use super::probe::{ALICE, Probe, ROOT, mode};
use crate::backend::{Backend, Caller, Kind, NewObject, ObjectId};

/// Deeper than any case goes. It ends the clearing of a tree that has a loop.
const MAX_DEPTH: usize = 16;

pub(super) fn run_case(
    backend: &dyn Backend,
    one_user: Option<(u32, u32)>,
    inline_first: bool,
    body: Body,
) -> Checked {
    if inline_first && !backend.properties().answers_inline {
        return not_applicable("the back end does not answer inline");
    }
    let only = one_user.map(|(uid, gid)| Caller::new(uid, gid, &[]));
    let keeper = Probe {
        backend,
        caller: only.unwrap_or(ROOT),
        each_caller: only.is_none(),
        inline_first: false,
        alone: true,
    };
    let (root, name) =
        (backend.root(), format!("conformance-{:x}", RandomState::new().hash_one(0)));
    let dir = keeper.create(&root, &name, NewObject::Directory, mode(0o777))?.id;
    // Drops a set-gid bit that came from the root.
    keeper.chmod(&dir, 0o777)?;

    let outcome = body(&Probe { caller: only.unwrap_or(ALICE), inline_first, ..keeper }, &dir);
    let cleared = empty(&keeper, &dir, MAX_DEPTH).and_then(|()| keeper.remove(&root, &name));
    outcome?;
    cleared?;
    Ok(())
}

fn empty(keeper: &Probe<'_>, dir: &ObjectId, depth: usize) -> Answer<()> {
    keeper.chmod(dir, 0o700)?;
    for entry in keeper.list(dir, 0)? {
        let object = keeper.lookup(dir, &entry.name)?;
        if object.kind == Kind::Directory && depth > 0 {
            empty(keeper, &object.id, depth - 1)?;
        }
        keeper.remove(dir, &entry.name)?;
    }
    Ok(())
}
