//! The lock-free parts that the table is built from. All of its `unsafe` is here.
//!
//! With `--cfg crossbeam_loom` they run on loom's atomics; see `tests/loom`.

mod gate;
mod index;
mod limbo;
#[cfg_attr(crossbeam_loom, path = "map_model.rs")]
mod map;
mod rcu;
mod slots;

#[cfg(not(crossbeam_loom))]
pub(super) use std::sync::atomic;

pub(crate) use gate::{Claim, Gate};
pub(super) use index::{Index, Vacancy};
#[cfg(crossbeam_loom)]
pub(super) use loom::sync::atomic;
pub(super) use map::Map;
pub(super) use rcu::Rcu;
pub(crate) use rcu::pinned;
pub(super) use slots::{SlotId, Slots, Slotted};
