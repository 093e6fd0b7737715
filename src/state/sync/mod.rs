//! The lock-free parts that the table is built from. All of its `unsafe` is here.
//!
//! With `--cfg crossbeam_loom` they run on loom's atomics; see `tests/loom`.

mod gate;
mod index;
mod limbo;
mod link;
pub(super) mod map;
#[cfg(crossbeam_loom)]
mod map_model;
mod rcu;
mod slots;

#[cfg(not(crossbeam_loom))]
pub(super) use std::sync::atomic;

pub(crate) use gate::{Claim, Gate};
pub(super) use index::{Index, Vacancy};
#[cfg(crossbeam_loom)]
pub(super) use loom::sync::atomic;
#[cfg(not(crossbeam_loom))]
pub(super) use map::Map;
#[cfg(crossbeam_loom)]
pub(super) use map_model::Map;
pub(super) use rcu::Rcu;
pub(crate) use rcu::pinned;
pub(super) use slots::{SlotId, Slots, Slotted};
