//! What a run found.

use std::fmt;

/// The outcome of a run. It prints as the cases that did not pass, and the totals.
#[derive(Clone, Debug)]
#[must_use]
pub struct Report {
    pub(super) cases: Vec<Case>,
}

/// One case, run one way.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Case {
    /// The behaviour that it checks.
    pub name: &'static str,
    /// Whether each call was first tried with `may_block` false.
    pub inline_first: bool,
    /// How it ended.
    pub outcome: Outcome,
}

/// How a case ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The back end did all that the case asks.
    Passed,
    /// What went wrong, and the line of the suite that saw it.
    Failed(String),
    /// Why the case says nothing about this back end.
    NotApplicable(&'static str),
}

impl Report {
    /// Whether at least one case passed and none failed.
    pub fn passed(&self) -> bool {
        self.failures().next().is_none() && self.passes() > 0
    }

    /// Every case, in the order of the run.
    pub fn cases(&self) -> &[Case] {
        &self.cases
    }

    /// The cases that failed.
    pub fn failures(&self) -> impl Iterator<Item = &Case> {
        self.cases.iter().filter(|case| matches!(case.outcome, Outcome::Failed(_)))
    }

    fn passes(&self) -> usize {
        self.cases.iter().filter(|case| case.outcome == Outcome::Passed).count()
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, way) = (self.name, if self.inline_first { "inline first" } else { "blocking" });
        match &self.outcome {
            Outcome::Passed => write!(f, "ok     {name} ({way})"),
            Outcome::Failed(why) => write!(f, "FAILED {name} ({way}): {why}"),
            Outcome::NotApplicable(why) => write!(f, "n/a    {name} ({way}): {why}"),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let skipped = self.cases.iter().filter(|c| matches!(c.outcome, Outcome::NotApplicable(_)));
        for case in skipped.chain(self.failures()) {
            writeln!(f, "{case}")?;
        }
        let (passed, failed) = (self.passes(), self.failures().count());
        let skipped = self.cases.len() - passed - failed;
        write!(f, "{passed} passed, {failed} failed, {skipped} not applicable")
    }
}
