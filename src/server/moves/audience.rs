//! Which of an export's clients a move would hurt.

use std::net::IpAddr;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::Outcome;
use crate::namespace::{Rule, Rules, Security};
use crate::proto::ClientId;
use crate::server::estate::{Estate, Slot};
use crate::server::report::escape;
use crate::server::service::now;
use crate::state::ClientView;

const MAX_NAMED: usize = 100;

/// A destination's rules for an export, as it tells them to the source.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Admission(Vec<(String, Rule)>);

impl Admission {
    pub fn of(rules: &Rules) -> Self {
        Self(
            rules.all().iter().map(|(clients, rule)| (clients.to_string(), rule.clone())).collect(),
        )
    }

    fn into_rules(self) -> Rules {
        Rules::new(
            self.0.into_iter().filter_map(|(clients, rule)| Some((clients.parse().ok()?, rule))),
        )
    }
}

/// Why `client` could not go on under the rules `there`, if those are known. It may be a user of an export with the
/// rules `here`, and surely is if it `holds` something on it.
fn obstacle(
    client: &ClientView,
    holds: bool,
    here: &Rules,
    there: Option<&Rules>,
) -> Option<String> {
    let routes = || client.routes.iter().filter(|route| here.of(route.from).is_some());
    let (name, from) = (escape(&client.name), routes().next()?.from);
    // Linux follows whether or not it was built to say so.
    if holds && client.charter.is_some_and(|charter| !charter.follows_moves) && !client.is_linux() {
        return Some(format!(
            "the client \"{name}\" has not said that it can follow a move. Have it unmount the export"
        ));
    }
    let there = there?;
    if holds && routes().all(|route| there.of(route.from).is_none()) {
        return Some(format!(
            "the destination does not admit {from}, where the client \"{name}\" is. Add it to \
             the export's clients there, and reload"
        ));
    }
    // `nfs4_update_server` makes a transport that reserves no port.
    let needs_port =
        |from| there.of(from).is_some_and(|rule| rule.needs_privileged_port(Security::Sys));
    (client.is_linux() && routes().any(|route| !route.over_rdma && needs_port(route.from))).then(|| {
        format!(
            "Linux follows a move from a source port above 1023, so the destination would refuse \
             \"{name}\". Set privileged_ports = false for the export there, and reload"
        )
    })
}

impl Estate {
    /// Fails if a live client of the export could not follow it.
    pub(super) fn check_audience(&self, slot: &Slot, admission: Option<Admission>) -> Outcome {
        let (there, lease_millis) =
            (admission.map(Admission::into_rules), u64::from(self.lease_seconds) * 1000);
        let holders: HashSet<_> = slot.store.volume.holders().into_iter().collect();
        let views = self.shared.table.client_views(now());
        let live = views.iter().filter(|view| view.silent_millis <= lease_millis);
        let mut obstacles = live.filter_map(|view| {
            obstacle(view, holders.contains(&view.id), &slot.rules, there.as_ref())
        });
        let named: Vec<_> = obstacles.by_ref().take(MAX_NAMED).collect();
        match obstacles.count() {
            _ if named.is_empty() => Ok(()),
            0 => Err(format!("{}. Or give --force", named.join("; "))),
            more => Err(format!("{}; and {more} more. Or give --force", named.join("; "))),
        }
    }

    /// The names of those `clients` that have this server's address in them (RFC 7931 §5.5).
    pub(super) fn non_uniform(&self, clients: &[ClientId]) -> Vec<String> {
        let clients: HashSet<_> = clients.iter().collect();
        let views = self.shared.table.client_views(now()).into_iter();
        let named = views.filter(|view| clients.contains(&view.id)).filter_map(|view| {
            let name = escape(&view.name);
            let words = || name.split(['/', ' ']);
            let has_address = |reached: IpAddr| words().any(|word| word.parse() == Ok(reached));
            view.routes
                .iter()
                .any(|route| route.reached != route.from && has_address(route.reached))
                .then_some(name)
        });
        named.collect()
    }
}
