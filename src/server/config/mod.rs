//! The config file. docs/configuration.md has its keys.

mod advice;
mod endpoints;
mod exports;
mod migration;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use toml::de::DeTable;
use tracing::level_filters::LevelFilter;

use self::table::{Fault, Table, Value, Warnings};
use self::text::{NoText, line_at};
use super::Builder;
use super::builder::{LEASE_SECONDS, MINOR_VERSIONS};
use super::state_dir::check_outside;
use crate::parse;

const MAX_BYTES: u64 = 4 << 20;
const KEYS: &[&str] = &[
    "state_dir",
    "lease_seconds",
    "cores",
    "call_back_anywhere",
    "log_level",
    "minor_versions",
    "server_scope",
    "kerberos",
    "metrics",
    "migration",
    "endpoint",
    "export",
    "referral",
];
const LOG_LEVELS: &[(&str, LevelFilter)] = &[
    ("off", LevelFilter::OFF),
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
];

/// What a config file says.
#[non_exhaustive]
pub struct Config {
    /// The server's settings, all of which have been checked.
    pub builder: Builder,
    /// For the program's `tracing` subscriber.
    pub log_level: LevelFilter,
}

/// What is wrong with a config file. Its message has the place, the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct ConfigError {
    /// The file, as it was named.
    pub file: PathBuf,
    /// From 1; `None` if the fault is the whole file's.
    pub line: Option<usize>,
    /// With the section that it is in, such as `export.path`.
    pub key: Option<String>,
    /// The cause and the remedy.
    pub message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        self.line.iter().try_for_each(|line| write!(f, ":{line}"))?;
        self.key.iter().try_for_each(|key| write!(f, ": {key}"))?;
        write!(f, ": {}", self.message)
    }
}

impl Config {
    /// Reads TOML in UTF-8 or UTF-16. Relative paths in it start from the file's directory.
    ///
    /// [`Builder::plan`] has the warnings about it, and the server logs them.
    pub fn load(file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file = file.as_ref();
        let error = |line, key, message| ConfigError { file: file.into(), line, key, message };
        let (bytes, base) = read(file).map_err(|source| {
            error(
                None,
                None,
                format!("cannot read it: {source}. Name a config file that this user can read"),
            )
        })?;
        let text = text::decode(&bytes).map_err(|NoText(line)| {
            error(Some(line), None, "this is no UTF-8 or UTF-16. Save the file as UTF-8".into())
        })?;
        let document = DeTable::parse(&text).map_err(|fault| {
            let line = fault.span().map(|span| line_at(text.as_bytes(), span.start));
            let written = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
            let (key, value) = written.split_once('=').unzip();
            let key = key.map(|key| key.trim().escape_debug().to_string());
            let remedy = [Some(written), value].into_iter().flatten().find_map(advice::for_options);
            let remedy = remedy.as_deref().unwrap_or(
                "Write it as TOML: key = \"text\", 90, true or [\"a\", \"b\"], each key once in a section",
            );
            error(line, key, format!("{}. {remedy}", fault.message().trim().replace('\n', "; ")))
        })?;
        let placed = |Fault { offset, key, message }| {
            error(Some(line_at(text.as_bytes(), offset)), Some(key), message)
        };
        let warnings = Warnings::default();
        let mut config = interpret(document.get_ref(), &base, &warnings).map_err(placed)?;
        config.builder.config_warnings = warnings.take().into_iter().map(placed).collect();
        Ok(config)
    }
}

/// Its bytes and its directory.
fn read(file: &Path) -> io::Result<(Vec<u8>, PathBuf)> {
    let mut bytes = Vec::new();
    if File::open(file)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("it is over 4 MiB"));
    }
    let mut base = std::path::absolute(file)?;
    base.pop();
    Ok((bytes, base))
}

fn path(value: &Value<'_>, base: &Path) -> table::Result<PathBuf> {
    let text = value.text()?;
    if text.is_empty() {
        return Err(value.fault("it is empty. Give a path"));
    }
    let path = parse::expand_home(Path::new(text), base)
        .map_err(|error| value.fault(format_args!("{text:?} {error}")))?;
    let shown = path.display();
    if text.starts_with('~') && path == base.join(text) {
        value.warn(format_args!(
            "{shown} exists, so it is used in place of a home directory. Give the whole path"
        ));
    } else if text.starts_with('$') {
        value.warn(format_args!(
            "variables are not expanded, so it is {shown}. Give the whole path"
        ));
    }
    Ok(path)
}

fn cores(value: &Value<'_>) -> table::Result<Vec<usize>> {
    let range = 0..=parse::MAX_CORE as u32;
    let read =
        |it: &Value<'_>| it.number_or(range.clone(), |core| vec![core as usize], parse::cores);
    let cores = value.some(read)?.concat();
    if let ([core], false) = (&cores[..], value.is_list()) {
        let several = match core {
            0 => "for all processors, leave the key out".into(),
            1 => "the number is not a count".into(),
            _ => format!("for {core} processors write \"0-{}\"", core - 1),
        };
        value.warn(format_args!(
            "{core} means processor {core} alone. Write [{core}] for that; {several}"
        ));
    }
    Ok(cores)
}

fn minor_version(value: &Value<'_>) -> table::Result<u32> {
    value.number_or(MINOR_VERSIONS, |minor| minor, parse::minor_version)
}

fn interpret<'t>(
    document: &'t DeTable<'t>,
    base: &Path,
    warnings: &'t Warnings,
) -> table::Result<Config> {
    let table = Table::new(String::new(), 0, document, &[KEYS], warnings)?;
    let (mut builder, mut log_level) = (Builder::default(), LevelFilter::INFO);
    let fixed = &mut builder.fixed;
    table.update("state_dir", &mut fixed.state_dir, |value| path(value, base).map(Some))?;
    table
        .update("lease_seconds", &mut fixed.lease_seconds, |value| value.seconds(LEASE_SECONDS))?;
    table.update("server_scope", &mut fixed.server_scope, |value| {
        value.parsed(parse::server_scope).map(Some)
    })?;
    table.update("call_back_anywhere", &mut fixed.call_back_anywhere, Value::flag)?;
    table.update("log_level", &mut log_level, |value| value.choice(LOG_LEVELS))?;
    if let Some(section) = table.get("kerberos") {
        let (table, settings) = (section.table(&[&["keytab", "domain"]])?, &mut fixed.kerberos);
        table.update("keytab", &mut settings.keytab, |value| path(value, base).map(Some))?;
        table.update("domain", &mut settings.domain, |value| {
            value.parsed(|text| match text.is_empty() || text.contains(['@', ' ']) {
                true => Err("is no domain. Give one such as \"example.com\""),
                false => Ok(Some(text.to_lowercase())),
            })
        })?;
    }
    if let Some(value) = table.get("cores") {
        builder = builder.cores(cores(&value)?);
    }
    table.update("minor_versions", &mut builder.minor_versions, |list| list.some(minor_version))?;
    table.update("metrics", &mut builder.metrics, |section| {
        let listen = section.table(&[&["listen"]])?.require("listen", "\"127.0.0.1:9449\"")?;
        let remedy = "is no IP address with a port. Give one such as \"127.0.0.1:9449\"";
        listen.parsed(|text| text.parse().map(Some).map_err(|_| remedy))
    })?;
    table.update("migration", &mut builder.migration, |section| migration::read(section, base))?;
    for section in table.items("endpoint") {
        endpoints::add_endpoint(&mut builder.endpoints, &section)?;
    }
    for section in table.items("export") {
        exports::add_export(
            &mut builder.exports,
            &section,
            base,
            builder.fixed.state_dir.as_deref(),
        )?;
    }
    for section in table.items("referral") {
        exports::add_referral(&mut builder.exports, &section)?;
    }
    if builder.exports.is_empty() {
        let message = "there is none. Add an [[export]] with a name, a path and clients".into();
        return Err(Fault { offset: 0, key: "export".into(), message });
    }
    if let Some((value, dir)) = table.get("state_dir").zip(builder.fixed.state_dir.as_ref()) {
        let outside =
            builder.exports.iter().try_for_each(|export| check_outside(dir, export.path()));
        outside.map_err(|error| value.fault(error))?;
    }
    Ok(Config { builder, log_level })
}
