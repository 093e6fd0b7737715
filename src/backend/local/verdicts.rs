//! The kernel's answers on who may do what to one object, kept until the object changes.

use std::collections::VecDeque;
use std::sync::RwLock;

use super::locks::{read_if, write};
use super::stat::Stat;
use crate::backend::{Caller, Rights};

const MAX_CALLERS: usize = 32;

#[derive(Default)]
pub(super) struct Verdicts(RwLock<Known>);

#[derive(Default)]
struct Known {
    basis: Basis,
    verdicts: VecDeque<Verdict>,
}

/// The ctime, which a new ACL changes too, then mode, owner and group.
type Basis = (u64, u32, u32, u32);

struct Verdict {
    uid: u32,
    gid: u32,
    groups: Box<[u32]>,
    rights: Rights,
}

fn basis(stat: &Stat) -> Basis {
    (stat.ctime_nanos(), stat.mode(), stat.uid, stat.gid)
}

impl Verdicts {
    /// Never waits.
    pub fn get(&self, stat: &Stat, caller: &Caller<'_>) -> Option<Rights> {
        let known = read_if(&self.0, false).ok().filter(|known| known.basis == basis(stat))?;
        let verdict =
            known.verdicts.iter().find(|v| Caller::new(v.uid, v.gid, &v.groups) == *caller);
        verdict.map(|verdict| verdict.rights)
    }

    /// The ctime in `stat` must have been settled before the kernel was asked.
    pub fn put(&self, stat: &Stat, caller: &Caller<'_>, rights: Rights) {
        let verdict =
            Verdict { uid: caller.uid, gid: caller.gid, groups: caller.groups.into(), rights };
        let mut known = write(&self.0);
        if known.basis != basis(stat) {
            known.basis = basis(stat);
            known.verdicts.clear();
        }
        known.verdicts.truncate(MAX_CALLERS - 1);
        known.verdicts.push_front(verdict);
    }
}
