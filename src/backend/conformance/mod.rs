//! A suite that checks a [`Backend`] against what the trait promises.
//!
//! ```
//! use trunkline::backend::Memory;
//! use trunkline::backend::conformance::{self, Options};
//!
//! let report = conformance::run(&Memory::new(), Options::each_caller().only("rename"));
//! assert!(report.passed(), "{report}");
//! ```
//!
//! An asynchronous back end is checked through [`Blocking`](super::asynchronous::Blocking).
//!
//! Each case works in a new subdirectory of the root, and removes it afterwards. The suite needs
//! about 10 MiB, hard and symbolic links, and sparse files (it writes just past 4 GiB). It cannot
//! see whether a sync reaches the disk, what outlasts a restart, or whether an inline call waits.
//! Later versions may add cases.

mod cases;
mod check;
mod probe;
mod report;
mod scratch;

use std::panic::{AssertUnwindSafe, catch_unwind};

pub use self::report::{Case, Outcome, Report};
use super::Backend;

/// How to run the suite.
#[derive(Clone, Debug)]
pub struct Options {
    /// The uid and gid, for a back end that has only one user.
    one_user: Option<(u32, u32)>,
    filter: String,
}

impl Options {
    /// For a back end that acts as each caller, root included.
    pub fn each_caller() -> Self {
        Self { one_user: None, filter: String::new() }
    }

    /// For a back end that acts as this user, whoever calls. The cases that need several users
    /// are reported as not applicable.
    pub fn one_user(uid: u32, gid: u32) -> Self {
        Self { one_user: Some((uid, gid)), filter: String::new() }
    }

    /// Runs only the cases whose names contain `text`.
    #[must_use]
    pub fn only(self, text: &str) -> Self {
        Self { filter: text.to_owned(), ..self }
    }
}

/// Runs each case twice: with calls that may block, and with every call tried inline first.
///
/// A panic in the back end fails its case, and the others still run.
pub fn run(backend: &dyn Backend, options: Options) -> Report {
    let mut cases = Vec::new();
    for (name, body) in cases::all().filter(|(name, _)| name.contains(&options.filter)) {
        for inline_first in [false, true] {
            let attempt = || scratch::run_case(backend, options.one_user, inline_first, body);
            let outcome = match catch_unwind(AssertUnwindSafe(attempt)) {
                Ok(Ok(())) => Outcome::Passed,
                Ok(Err(stop)) => stop.0,
                Err(panic) => {
                    let text = panic.downcast_ref::<String>().map(String::as_str);
                    let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
                    Outcome::Failed(format!("panicked: {}", text.unwrap_or("no message")))
                }
            };
            cases.push(Case { name, inline_first, outcome });
        }
    }
    Report { cases }
}
