//! The parsers of values that several commands take.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{PathBufValueParser, TypedValueParser};
use trunkline::IpNet;
use trunkline::parse::{self, Invalid};

use super::advice;

/// clap has named the value already.
pub fn explain(error: Invalid) -> String {
    format!("it {error}")
}

pub fn network(text: &str) -> Result<IpNet, String> {
    parse::network(text).map_err(|error| advice::for_options(text).unwrap_or(explain(error)))
}

pub fn duration(text: &str) -> Result<Duration, String> {
    parse::duration(text).map_err(explain)
}

pub fn minor_version(text: &str) -> Result<u32, String> {
    parse::minor_version(text).map_err(explain)
}

/// A shell leaves the `~` of `--flag=~/name` as it is, and systemd every `~`.
pub fn path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new()
        .try_map(|path| parse::expand_home(&path, Path::new("")).map_err(explain))
}

/// Prints each on standard error.
pub fn warn(warnings: impl IntoIterator<Item = impl std::fmt::Display>) {
    for warning in warnings {
        writeln!(io::stderr(), "trunkline: warning: {warning}").ok();
    }
}
