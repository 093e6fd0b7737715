//! The cases, a file to a subject. A function's name is its case's name.

/// Lists the cases of a file in `CASES`.
macro_rules! cases {
    ($($name:ident),* $(,)?) => {
        pub(super) const CASES: &[(&str, super::Body)] = &[$((stringify!($name), $name)),*];
    };
}

mod attributes;
mod change;
mod concurrency;
mod contents;
mod data;
mod listing;
mod names;
mod open;
mod ownership;
mod permission;
mod watch;

use super::check::Checked;
use super::probe::Probe;
use crate::backend::ObjectId;

/// A case gets an ordinary user (or the only one), and an empty directory with mode 0777.
pub(super) type Body = fn(&Probe<'_>, &ObjectId) -> Checked;

pub(super) fn all() -> impl Iterator<Item = (&'static str, Body)> {
    let subjects = [
        attributes::CASES,
        names::CASES,
        data::CASES,
        contents::CASES,
        listing::CASES,
        change::CASES,
        permission::CASES,
        ownership::CASES,
        open::CASES,
        watch::CASES,
        concurrency::CASES,
    ];
    subjects.into_iter().flatten().copied()
}

/// What the cases use.
mod prelude {
    pub(super) use super::super::check::*;
    pub(super) use super::super::probe::*;
    pub(super) use crate::backend::{
        Changes, Error, Kind, NewObject, Object, ObjectId, Rights, SetTime, Timestamp,
    };

    /// A time in 2001 that any storage can hold.
    pub(super) const LONG_AGO: Timestamp = Timestamp { seconds: 1_000_000_000, nanos: 0 };
}
