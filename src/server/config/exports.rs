//! `[[export]]` and `[[referral]]`.

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;

use super::table::{Result, Table, Value};
use crate::namespace::{Location, Name, Rule, Security, canonical};
use crate::parse;
use crate::server::state_dir::placement_path;
use crate::server::{Error, Export};

const RULE_KEYS: &[&str] = &[
    "clients",
    "read_only",
    "root_squash",
    "all_squash",
    "anonymous_uid",
    "anonymous_gid",
    "privileged_ports",
    "security",
];
const EXPORT_KEYS: &[&str] = &[
    "name",
    "path",
    "sync",
    "delegations",
    "direct_io",
    "metadata_cache_bytes",
    "storage_deadline_seconds",
    "replicas",
    "standby",
    "rule",
];
const REFERRAL_KEYS: &[&str] = &["name", "locations", "clients"];
const CLIENTS_EXAMPLE: &str = "[\"192.0.2.0/24\"]";

fn network(value: &Value<'_>) -> Result<IpNet> {
    let network = value.or_options(value.parsed(parse::network))?;
    parse::network_warning(network).inspect(|warning| value.warn(warning));
    Ok(canonical(network))
}

fn location(value: &Value<'_>) -> Result<Location> {
    value.parsed(|text| {
        text.parse().map_err(|error| {
            format!("is no location: {error}. Give one such as \"nas2.example.com:/vol\"")
        })
    })
}

fn name(table: &Table<'_>) -> Result<String> {
    table.require("name", "\"/vol\"")?.parsed(|text| {
        let name = text.parse::<Name>().map(|name| name.to_string());
        name.map_err(|reason| format!("cannot be a name: {reason}. Give one such as \"/vol\""))
    })
}

/// `rule`, with what `table` says instead.
fn rule(table: &Table<'_>, mut rule: Rule) -> Result<Rule> {
    let id = |value: &Value<'_>| value.number(0..=u32::MAX - 1);
    let flavors: Vec<_> = Security::ALL.iter().map(|&flavor| (flavor.name(), flavor)).collect();
    let security = |value: &Value<'_>| match value.or_options(value.choice(&flavors))? {
        flavor if flavor.service().is_some() && cfg!(not(feature = "kerberos")) => {
            Err(value.fault("this build has no Kerberos. Build it with --features kerberos"))
        }
        flavor => Ok(flavor),
    };
    table.update("read_only", &mut rule.read_only, Value::flag)?;
    table.update("root_squash", &mut rule.root_squash, Value::flag)?;
    table.update("all_squash", &mut rule.all_squash, Value::flag)?;
    table.update("anonymous_uid", &mut rule.anonymous_uid, id)?;
    table.update("anonymous_gid", &mut rule.anonymous_gid, id)?;
    table.update("privileged_ports", &mut rule.privileged_ports, Value::flag)?;
    table.update("security", &mut rule.security, |value| value.some(security))?;
    Ok(rule)
}

/// Adds `export` unless it clashes with an earlier one.
fn add(exports: &mut Vec<Export>, table: &Table<'_>, export: Export) -> Result<()> {
    if let Err(error) = exports.iter().try_for_each(|other| export.check_against(other)) {
        let key = if matches!(error, Error::StorageOverlaps { .. }) { "path" } else { "name" };
        return Err(table.require(key, "")?.fault(error));
    }
    exports.push(export);
    Ok(())
}

/// A relative path starts from `base`.
pub(super) fn add_export(
    exports: &mut Vec<Export>,
    section: &Value<'_>,
    base: &Path,
    state_dir: Option<&Path>,
) -> Result<()> {
    let table = section.table(&[EXPORT_KEYS, RULE_KEYS])?;
    let (name, path) = (name(&table)?, table.require("path", "\"/srv/vol\"")?);
    let clients = table.require("clients", CLIENTS_EXAMPLE)?.some(network)?;
    let usual = Rule { privileged_ports: true, security: vec![Security::Sys], ..Rule::default() };
    let usual = rule(&table, usual)?;
    let (dir, mut standby) = (super::path(&path, base)?, false);
    table.update("standby", &mut standby, Value::flag)?;
    let export =
        Export::movable_directory(&dir).map_err(|error| path.fault(error))?.standby(standby);
    // Its storage may be on another server.
    let has_moved = |dir| placement_path(dir, export.site_key(&Name::default())).exists();
    if !standby && !state_dir.is_some_and(has_moved) {
        Export::directory(&dir).map(drop).map_err(|error| path.fault(error))?;
    }
    let mut export = clients.into_iter().fold(export.at(name).rule(usual.clone()), Export::allow);
    table.update("sync", &mut export.sync, Value::flag)?;
    table.update("delegations", &mut export.delegations, Value::flag)?;
    table.update("direct_io", &mut export.local.direct_io, Value::flag)?;
    table.update("metadata_cache_bytes", &mut export.local.metadata_cache_bytes, |value| {
        value.number_or(0..=u32::MAX, |bytes| bytes as usize, parse::bytes).map(Some)
    })?;
    table.update("storage_deadline_seconds", &mut export.storage_deadline, |value| {
        value.seconds(1..=3600).map(|seconds| Duration::from_secs(seconds.into()))
    })?;
    export.locations = table.items("replicas").iter().map(location).collect::<Result<_>>()?;
    let mut ruled = HashSet::new();
    for section in table.items("rule") {
        let table = section.table(&[RULE_KEYS])?;
        let (rule, clients) =
            (rule(&table, usual.clone())?, table.require("clients", CLIENTS_EXAMPLE)?);
        for network in clients.some(network)? {
            if !ruled.insert(network) {
                return Err(clients
                    .fault(format_args!("{network} has a rule already. Keep one of the two")));
            }
            export = export.allow_with(network, rule.clone());
        }
    }
    add(exports, &table, export)
}

pub(super) fn add_referral(exports: &mut Vec<Export>, section: &Value<'_>) -> Result<()> {
    let table = section.table(&[REFERRAL_KEYS])?;
    let (name, example) = (name(&table)?, "[\"nas3.example.com:/archive\"]");
    let locations = table.require("locations", example)?.some(location)?;
    let mut referral = Export::referral(locations[0].clone()).at(name);
    referral.locations = locations;
    // Otherwise it admits the clients of the exports.
    if table.get("clients").is_some() || exports.iter().all(|export| export.is_referral()) {
        let clients = table.require("clients", CLIENTS_EXAMPLE)?.some(network)?;
        referral = clients.into_iter().fold(referral, Export::allow);
    }
    add(exports, &table, referral)
}
