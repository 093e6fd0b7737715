//! The tables of endpoints and exports, which `check` and `status` share.

use trunkline::report::{Endpoint, Export, NetworkRule};

use super::table::{Table, joined};
use super::{Result, print_line};

fn set<'a>(flags: impl IntoIterator<Item = (bool, &'a str)>) -> String {
    joined(flags.into_iter().filter(|flag| flag.0).map(|flag| flag.1))
}

fn endpoint_row(endpoint: &Endpoint) -> [String; 4] {
    let advertised = endpoint.advertise.clone().unwrap_or_default();
    let state = set([(endpoint.drained, "drained")]);
    [endpoint.address.to_string(), endpoint.transport.to_string(), advertised, state]
}

fn export_row(export: &Export) -> [String; 6] {
    let is_referral = export.kind == "referral";
    let grace = format!("grace:{}s", export.grace_seconds.unwrap_or(0));
    let options = set([
        (export.sync && !is_referral, "sync"),
        (export.delegations && !is_referral, "delegations"),
        (export.direct_io, "direct-io"),
        (
            export.metadata_cache.as_ref().is_some_and(|it| it.off_because.is_none()),
            "metadata-cache",
        ),
        (export.grace_seconds.is_some(), &grace),
    ]);
    let storage = export.path.clone().unwrap_or_else(|| export.kind.clone());
    let fsid = export.fsid.clone().unwrap_or_default();
    [export.name.clone(), export.state.clone(), storage, fsid, options, joined(&export.locations)]
}

fn rule_row(export: &Export, NetworkRule { clients, rule, .. }: &NetworkRule) -> [String; 6] {
    let anonymous = format!("{}:{}", rule.anonymous_uid, rule.anonymous_gid);
    let squash = match (rule.all_squash, rule.root_squash) {
        (true, _) => format!("all to {anonymous}"),
        (false, true) => format!("root to {anonymous}"),
        (false, false) => "none".into(),
    };
    let access = if rule.read_only { "read-only" } else { "read-write" };
    let ports = if rule.privileged_ports { "below 1024" } else { "any" };
    let (name, clients) = (export.name.clone(), clients.clone());
    match export.kind.as_str() {
        "referral" => {
            [name, clients, "referred".into(), String::new(), String::new(), String::new()]
        }
        _ => [name, clients, access.into(), squash, ports.into(), joined(&rule.security)],
    }
}

pub fn print(endpoints: &[Endpoint], exports: &[Export]) -> Result {
    let endpoints = Table::new(
        ["ENDPOINT", "TRANSPORT", "ADVERTISED", "STATE"],
        endpoints.iter().map(endpoint_row),
    );
    let rules =
        exports.iter().flat_map(|export| export.rules.iter().map(|rule| rule_row(export, rule)));
    let rules = Table::new(["EXPORT", "CLIENTS", "ACCESS", "SQUASH", "PORTS", "SECURITY"], rules);
    let exports = Table::new(
        ["EXPORT", "STATE", "STORAGE", "FSID", "OPTIONS", "LOCATIONS"],
        exports.iter().map(export_row),
    );
    print_line(format_args!("\n{endpoints}\n\n{exports}\n\n{rules}"))
}
