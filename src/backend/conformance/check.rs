//! Checks that end a case with a readable message.

use std::fmt::{Debug, Display};
use std::panic::Location;

use super::Outcome;
use crate::backend::Error;

/// Why a case ends early.
pub(super) struct Stop(pub(super) Outcome);

pub(super) type Checked<T = ()> = Result<T, Stop>;

/// A call that did not succeed.
#[derive(Debug)]
pub(super) struct Refusal {
    /// The call, and what came of it.
    pub(super) text: String,
    /// `None` if the back end broke a promise that holds for every call.
    pub(super) error: Option<Error>,
}

pub(super) type Answer<T> = Result<T, Refusal>;

impl From<Refusal> for Stop {
    #[track_caller]
    fn from(refusal: Refusal) -> Self {
        failure(refusal.text)
    }
}

#[track_caller]
pub(super) fn failure(message: impl Display) -> Stop {
    Stop(Outcome::Failed(format!("{message} [{}]", Location::caller())))
}

pub(super) fn not_applicable<T>(why: &'static str) -> Checked<T> {
    Err(Stop(Outcome::NotApplicable(why)))
}

#[track_caller]
pub(super) fn ensure(holds: bool, otherwise: impl Display) -> Checked {
    if holds { Ok(()) } else { Err(failure(otherwise)) }
}

#[track_caller]
pub(super) fn same<T: PartialEq<U> + Debug, U: Debug>(what: &str, got: T, wanted: U) -> Checked {
    ensure(got == wanted, format_args!("{what}: got {got:?}, expected {wanted:?}"))
}

#[track_caller]
pub(super) fn same_mode(what: &str, got: u32, wanted: u32) -> Checked {
    ensure(got == wanted, format_args!("{what}: mode {got:04o}, expected {wanted:04o}"))
}

#[track_caller]
pub(super) fn same_bytes(what: &str, got: &[u8], wanted: &[u8]) -> Checked {
    same(&format!("{what}: length"), got.len(), wanted.len())?;
    match got.iter().zip(wanted).position(|(got, wanted)| got != wanted) {
        Some(at) => same(&format!("{what}: byte {at}"), got[at], wanted[at]),
        None => Ok(()),
    }
}

#[track_caller]
pub(super) fn fails<T: Debug>(answer: Answer<T>, wanted: Error) -> Checked {
    fails_with_any(answer, &[wanted])
}

/// For where POSIX leaves a choice of errors.
#[track_caller]
pub(super) fn fails_with_any<T: Debug>(answer: Answer<T>, wanted: &[Error]) -> Checked {
    match answer {
        Ok(value) => Err(failure(format_args!("a call gave {value:?}, expected {wanted:?}"))),
        Err(Refusal { error: Some(error), .. }) if wanted.contains(&error) => Ok(()),
        Err(Refusal { text, .. }) => Err(failure(format_args!("{text}, expected {wanted:?}"))),
    }
}

/// `None` for a call that lost a race with one of these errors.
pub(super) fn unless<T>(answer: Answer<T>, errors: &[Error]) -> Answer<Option<T>> {
    match answer {
        Err(Refusal { error: Some(error), .. }) if errors.contains(&error) => Ok(None),
        other => other.map(Some),
    }
}
