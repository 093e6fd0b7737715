//! From a list of locations to a connection on which the file system is present, through whatever
//! referrals lie between (RFC 7530 §8.4.3).

use super::dial;
use super::error::{Cause, Error, Result};
use super::location::{Location, MAX_LOCATIONS, Path, Place, networks_around};
use super::options::Context;
use super::trunk::{Step, Trunk, Walk};

/// In one search, over all its branches.
const MAX_REFERRALS: usize = 8;

pub(super) struct Found {
    pub trunk: Trunk,
    pub location: Location,
    /// The server's root, and one for each name of the location's path.
    pub steps: Vec<Step>,
}

impl Found {
    pub fn end(&self) -> &Step {
        self.steps.last().expect("a walk begins with the root")
    }
}

/// It tries no place twice, however many lists it is given.
pub(super) struct Search<'a> {
    /// Turns down what is of no use.
    check: &'a dyn Fn(&Found) -> Result<()>,
    /// Whether to heed only the first entry of each list, which is never a replica.
    pub is_narrow: bool,
    tried: Vec<(Place, Path)>,
    referrals: usize,
    failure: Option<Error>,
}

impl<'a> Search<'a> {
    pub fn new(check: &'a dyn Fn(&Found) -> Result<()>) -> Self {
        Self { check, is_narrow: false, tried: Vec::new(), referrals: 0, failure: None }
    }

    /// The first of `locations` that has the file system.
    pub fn first_of(cx: &mut Context, locations: &[Location]) -> Result<Found> {
        let mut search = Search::new(&|_| Ok(()));
        search.among(cx, locations).ok_or_else(|| search.into_failure())
    }

    /// All are dialled at once, so that silent ones cost one wait between them.
    pub fn among(&mut self, cx: &mut Context, locations: &[Location]) -> Option<Found> {
        let mut races = Vec::new();
        for location in locations.iter().take(if self.is_narrow { 1 } else { MAX_LOCATIONS }) {
            for place in location.places().map_err(|error| self.note(error)).unwrap_or_default() {
                let is_same =
                    |(tried, path): &(Place, Path)| tried.is_like(&place) && *path == location.path;
                if races.len() == MAX_LOCATIONS || self.tried.iter().any(is_same) {
                    continue;
                }
                match location.check_trust(&place, &cx.options) {
                    Ok(()) => {
                        races.push((location, dial::start(cx, &place, cx.options.connect_timeout)));
                        self.tried.push((place, location.path.clone()));
                    }
                    Err(error) => self.note(error),
                }
            }
        }
        // A referral is followed only once the rest of this list has failed, since the list that
        // it brings may end in replicas.
        let mut referred = Vec::new();
        for (location, race) in races {
            let trunk = race.best(cx.options.prefer_for);
            match trunk.and_then(|trunk| self.examine(cx, trunk, location)) {
                Ok(Ok(found)) => return Some(found),
                Ok(Err(further)) => referred.push(further),
                Err(error) => self.note(error),
            }
        }
        referred.iter().find_map(|further| {
            self.referrals += 1;
            (self.referrals <= MAX_REFERRALS).then(|| self.among(cx, further))?
        })
    }

    /// The file system, or where else to look for it.
    fn examine(
        &self,
        cx: &mut Context,
        mut trunk: Trunk,
        location: &Location,
    ) -> Result<Result<Found, Vec<Location>>> {
        if cx.options.trusted.is_empty() {
            cx.options.trusted = networks_around(trunk.ip());
        }
        match trunk.walk(cx, &location.path)? {
            Walk::Present(steps) => {
                let found = Found { trunk, location: location.clone(), steps };
                (self.check)(&found).map(|()| Ok(found))
            }
            Walk::Absent(further) if further.is_empty() => Err(Cause::Nowhere.into()),
            Walk::Absent(further) => Ok(Err(further)),
        }
    }

    /// Keeps the first failure, unless a later one comes from a server that answered.
    fn note(&mut self, error: Error) {
        let is_answer = |error: &Error| {
            error.status().is_some() || matches!(error.cause(), Cause::Refused(_) | Cause::Nowhere)
        };
        if self.failure.as_ref().is_none_or(|first| first.is_path_down() && is_answer(&error)) {
            self.failure = Some(error);
        }
    }

    /// Why nothing was found.
    pub fn into_failure(self) -> Error {
        self.failure.unwrap_or_else(|| match self.referrals {
            0 => Cause::Nowhere.into(),
            _ => Cause::ReferralLoop(MAX_REFERRALS).into(),
        })
    }
}
