//! What this thread has just seen, which spares system calls and can never be out of date.
//!
//! A *glance* at an object serves the rest of the request that took it, unless that waits. A *hint*
//! only says that looking a name up will not wait, and which open object it will probably lead to.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use foldhash::quality::FixedState;

use super::Local;
use super::locate::now_seconds;
use super::node::Node;
use super::stat::Stat;
use crate::backend::{Context, Result};

const HINTS: usize = 1024;
/// A name that was used this recently is still in the kernel's cache.
const HINT_SECONDS: u64 = 1;

pub(super) struct Glance {
    /// For the change attribute, from before the `stat`.
    pub moment: u64,
    pub stat: Stat,
}

struct Kept {
    node: u64,
    step: u64,
    glance: Glance,
}

#[derive(Clone, Default)]
struct Hint {
    key: u64,
    until_seconds: u64,
    node: Weak<Node>,
}

thread_local! {
    /// Of a directory, and of anything else.
    static GLANCES: RefCell<[Option<Kept>; 2]> = const { RefCell::new([None, None]) };
    static NAMES: RefCell<Vec<Hint>> = const { RefCell::new(Vec::new()) };
}

fn place_of(node: &Node) -> usize {
    usize::from(node.kind != crate::backend::Kind::Directory)
}

/// Looks at the glance at `node` that was taken at step `since` or later.
fn recall<T>(node: &Node, since: u64, look: impl FnOnce(&Glance) -> T) -> Option<T> {
    GLANCES.with_borrow(|kept| {
        let kept = kept[place_of(node)].as_ref()?;
        (kept.node == node.serial && kept.step >= since).then(|| look(&kept.glance))
    })
}

fn keep(cx: &Context<'_>, node: &Node, glance: Glance) {
    if let Some((step, _)) = cx.steps {
        GLANCES.with_borrow_mut(|kept| {
            kept[place_of(node)] = Some(Kept { node: node.serial, step, glance })
        });
    }
}

fn with_hint<T>(dir: &Node, name: &[u8], visit: impl FnOnce(&mut Hint, u64) -> T) -> T {
    let key = FixedState::default().hash_one((dir.serial, name));
    NAMES.with_borrow_mut(|hints| {
        hints.resize(HINTS, Hint::default());
        visit(&mut hints[key as usize % HINTS], key)
    })
}

pub(super) fn note_lookup(dir: &Node, name: &[u8], node: &Arc<Node>) {
    let (until_seconds, node) = (now_seconds() + HINT_SECONDS, Arc::downgrade(node));
    with_hint(dir, name, |hint, key| *hint = Hint { key, until_seconds, node });
}

impl Local {
    /// The size that a live file has had at some time since the request arrived, if that is known.
    pub(super) fn size_since_arrival(&self, cx: &Context<'_>, node: &Node) -> Option<u64> {
        let size = |glance: &Glance| glance.stat.size;
        recall(node, cx.steps?.1, size)
            .or_else(|| self.view(cx)?.glance(&node.id).as_ref().map(size))
    }

    pub(super) fn glance(
        &self,
        may_block: bool,
        stat: impl Fn() -> Result<Stat>,
    ) -> Result<Glance> {
        Ok(Glance { moment: self.changes.moment(), stat: self.loans.unaffected(may_block, stat)? })
    }

    /// Fails if the object is stale.
    pub(super) fn with_glance<T>(
        &self,
        cx: &Context<'_>,
        node: &Node,
        look: impl Fn(&Glance) -> T,
    ) -> Result<T> {
        if let Some(seen) = cx.steps.and_then(|(since, _)| recall(node, since, &look)) {
            return Ok(seen);
        }
        if let Some(glance) = self.view(cx).and_then(|view| view.glance(&node.id)) {
            let seen = look(&glance);
            keep(cx, node, glance);
            return Ok(seen);
        }
        self.with_new_glance(cx, node, look)
    }

    pub(super) fn with_new_glance<T>(
        &self,
        cx: &Context<'_>,
        node: &Node,
        look: impl Fn(&Glance) -> T,
    ) -> Result<T> {
        let view = self.view(cx);
        let ticket = view.as_ref().and_then(|view| view.ticket(&node.id));
        let glance = self.glance(cx.may_block, || node.stat())?;
        view.zip(ticket).inspect(|(view, ticket)| view.record(*ticket, &glance.stat, None));
        let seen = look(&glance);
        keep(cx, node, glance);
        Ok(seen)
    }

    /// What `name` leads to, in one system call, if it is what it was a moment ago.
    pub(super) fn look_up_again(
        &self,
        cx: &Context<'_>,
        dir: &Node,
        name: &[u8],
    ) -> Option<Arc<Node>> {
        with_hint(dir, name, |hint, key| {
            let now = now_seconds();
            let node =
                (hint.key == key && now <= hint.until_seconds).then(|| hint.node.upgrade())??;
            // While the node is open, no other object can have its inode number.
            let glance = self.glance(cx.may_block, || Stat::at(dir.fd(), name)).ok();
            let is_same =
                |Glance { stat, .. }: &Glance| stat.inode() == node.inode && self.mount.holds(stat);
            let Some(glance) = glance.filter(is_same).filter(|_| !node.is_gone()) else {
                *hint = Hint::default();
                return None;
            };
            hint.until_seconds = now + HINT_SECONDS;
            node.since_use.reset();
            self.view(cx).inspect(|view| view.compare(&node.id, &glance.stat));
            keep(cx, &node, glance);
            Some(node)
        })
    }
}
