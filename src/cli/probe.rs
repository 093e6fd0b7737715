//! `trunkline probe`.

use std::time::Duration;

use serde::Serialize;
use trunkline::client::probe::{self, Path};
use trunkline::client::{Options, Target};
use trunkline::{IpNet, Transport, parse};

use super::table::{Table, joined};
use super::{Result, print_json, print_line, values};

const JSON_VERSION: u32 = 1;

#[derive(clap::Args)]
#[command(after_help = "\
A trunk is another address of the same server, and a replica is another server that has the same \
file system. A server that sends clients elsewhere is shown as moved. \
The addresses come from DNS and from the server's fs_locations attribute. No file is \
changed. The command fails only if the directory cannot be reached at all.")]
pub struct Args {
    /// A directory on the server; an IPv6 address goes in brackets
    #[arg(value_name = "HOST[:PORT]:/PATH")]
    target: Target,
    /// The only minor version of NFSv4 to try [default: the lowest that each server takes]
    #[arg(long, value_name = "N", value_parser = values::minor_version)]
    minor_version: Option<u32>,
    #[command(flatten)]
    trust: Trust,
    /// The port for RDMA on every address [default: the target's, or 20049]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    rdma_port: Option<u16>,
    /// How long to wait for an address that stays silent
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = values::duration)]
    timeout: Duration,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Trust {
    /// A network in which to follow the server's locations; repeatable [default: the /24 or /64 of
    /// the first address]
    #[arg(long = "trust", value_name = "CIDR", value_parser = values::network)]
    pub networks: Vec<IpNet>,
}

impl Trust {
    pub fn warn(&self) {
        values::warn(self.networks.iter().copied().filter_map(parse::network_warning));
    }
}

pub fn run(args: Args) -> Result {
    args.trust.warn();
    let mut options = Options::default();
    options.trusted = args.trust.networks;
    options.minor_version = args.minor_version.unwrap_or(0);
    options.rdma_port = args.rdma_port;
    (options.connect_timeout, options.timeout) = (args.timeout, args.timeout);
    options.retry_for = args.timeout;
    let run = if args.minor_version.is_some() { probe::run } else { probe::run_with_any_version };
    let report = run(&args.target, &options)?;
    if args.json {
        return print_json(&Document {
            version: JSON_VERSION,
            target: args.target.to_string(),
            trusted: report.trusted.iter().map(IpNet::to_string).collect(),
            paths: report.paths.iter().map(Entry::new).collect(),
        });
    }
    let headings = ["ADDRESS", "NAME", "PATH", "ROLE", "TRANSPORTS", ">RTT µs"];
    print_line(Table::new(headings, report.paths.iter().map(row)))?;
    let remark = |path: &Path| {
        let other = path.minor_version.filter(|&minor| minor != options.minor_version);
        let version = other.map(|minor| format!("it was reached with NFSv4.{minor}"));
        path.reason.clone().or(version)
    };
    let reasons = report.paths.iter().filter_map(|it| Some((&it.address, remark(it)?)));
    for (index, (address, reason)) in reasons.enumerate() {
        print_line(format!("{}{address}: {reason}", if index == 0 { "\n" } else { "" }))?;
    }
    Ok(())
}

fn micros(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1000.0
}

fn row(path: &Path) -> [String; 6] {
    let connections = || path.connections.iter();
    [
        path.address.clone(),
        path.name.clone().unwrap_or_default(),
        path.path.clone(),
        path.role.name().into(),
        joined(connections().map(|it| format!("{}:{}", it.transport, it.address.port()))),
        joined(connections().map(|it| format!("{:.0}", micros(it.round_trip)))),
    ]
}

#[derive(Serialize)]
struct Document<'a> {
    version: u32,
    target: String,
    trusted: Vec<String>,
    paths: Vec<Entry<'a>>,
}

#[derive(Serialize)]
struct Entry<'a> {
    address: &'a str,
    name: Option<&'a str>,
    path: &'a str,
    role: &'static str,
    transports: Vec<Transport>,
    /// The least among its connections.
    round_trip_micros: Option<f64>,
    connections: Vec<Connection>,
    reason: Option<&'a str>,
    minor_version: Option<u32>,
}

#[derive(Serialize)]
struct Connection {
    transport: Transport,
    port: u16,
    round_trip_micros: f64,
}

impl<'a> Entry<'a> {
    fn new(path: &'a Path) -> Self {
        let connections = || path.connections.iter();
        let connection = |it: &probe::Connection| Connection {
            transport: it.transport,
            port: it.address.port(),
            round_trip_micros: micros(it.round_trip),
        };
        Self {
            address: &path.address,
            name: path.name.as_deref(),
            path: &path.path,
            role: path.role.name(),
            transports: connections().map(|it| it.transport).collect(),
            round_trip_micros: connections().map(|it| it.round_trip).min().map(micros),
            connections: connections().map(connection).collect(),
            reason: path.reason.as_deref(),
            minor_version: path.minor_version,
        }
    }
}
