//! `trunkline bench`.

mod figures;
mod watch;

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::Serialize;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;
use trunkline::client::Target;
use trunkline::client::bench::{self, Settings, Workload};
use trunkline::{Transport, parse};

use self::figures::{Figures, headings};
use super::probe::Trust;
use super::table::joined;
use super::{Result, print_line, values};

const JSON_VERSION: u32 = 1;

#[derive(clap::Args)]
#[command(after_help = "\
Each workload makes a directory under the target, with up to 64 MiB of files (1 MiB a file \
beyond 64), and removes it. The tree-* workloads make --files files of 4 KiB there, unless they are \
given --existing, which cold-read needs. An op is one COMPOUND request. A first Ctrl-C cleans up; a second \
ends the command at once.")]
pub struct Args {
    /// A writable directory on the server; an IPv6 address goes in brackets
    #[arg(value_name = "HOST[:PORT]:/PATH")]
    target: Target,
    /// Use RPC-over-RDMA, on port 20049 unless the target names one
    #[arg(long)]
    rdma: bool,
    /// Deal the connections out over all of the server's addresses
    #[arg(long)]
    trunks: bool,
    /// The minor version of NFSv4
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::minor_version)]
    minor_version: u32,
    #[command(flatten)]
    trust: Trust,
    /// What to measure; repeatable [default: all but tree-*, cold-read and write-sync]
    #[arg(short, long = "workload", value_name = "NAME", value_parser = workload_parser())]
    workloads: Vec<Workload>,
    /// Connections that carry load
    #[arg(short, long, value_name = "N", default_value_t = Settings::default().connections)]
    connections: usize,
    /// Requests in flight on each connection [default: 16; 8 for cold-read, 2 for 1 MiB, 1 for tree-readdir]
    #[arg(short, long, value_name = "N")]
    depth: Option<usize>,
    /// Threads that share the connections
    #[arg(short, long, value_name = "N", default_value_t = Settings::default().threads)]
    threads: usize,
    /// The bytes of each READ or WRITE, such as 65536, 64k or 64KiB, up to 1MiB [default: the workload's]
    #[arg(long, value_name = "BYTES", value_parser = |text: &str| parse::bytes(text).map_err(values::explain))]
    size: Option<usize>,
    /// Use one file on all connections
    #[arg(long)]
    one_file: bool,
    /// The files of the tree
    #[arg(long, value_name = "N", default_value_t = Settings::default().files)]
    files: usize,
    /// Take what the target holds as the tree, and only read it
    #[arg(long)]
    existing: bool,
    /// Send this many requests a second, and count a latency from when its request was due
    #[arg(short, long, value_name = "N")]
    rate: Option<f64>,
    /// Report the CPU time that this local process takes for a request; repeatable
    #[arg(long, value_name = "PID")]
    server_pid: Vec<u32>,
    /// Do not compare the data that is read, as for a server that keeps none
    #[arg(long)]
    no_data_check: bool,
    /// How long to measure each workload
    #[arg(short, long, default_value = "5", value_parser = values::duration)]
    seconds: Duration,
    /// How long to run each workload before measuring
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = values::duration)]
    warm_up: Duration,
    /// The user id to claim, without supplementary groups [default: this process's]
    #[arg(long)]
    uid: Option<u32>,
    /// The group id to claim, without supplementary groups [default: this process's]
    #[arg(long)]
    gid: Option<u32>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

fn workload_parser() -> impl TypedValueParser<Value = Workload> {
    let all = || Workload::SITE.iter().chain(Workload::ALL).copied();
    PossibleValuesParser::new(all().map(Workload::name))
        .try_map(move |name| all().find(|workload| workload.name() == name).ok_or("unknown"))
}

impl Args {
    fn transport(&self) -> Transport {
        if self.rdma { Transport::Rdma } else { Transport::Tcp }
    }

    fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.connections = self.connections;
        settings.depth = self.depth;
        settings.threads = self.threads;
        settings.transfer_bytes = self.size;
        settings.rate = self.rate;
        settings.shares_file = self.one_file;
        settings.files = self.files;
        settings.uses_existing_tree = self.existing;
        settings.checks_data = !self.no_data_check;
        settings.duration = self.seconds;
        settings.warm_up = self.warm_up;
        let client = &mut settings.client;
        if self.uid.or(self.gid).is_some() {
            client.groups.clear();
        }
        client.transports = vec![self.transport()];
        client.minor_version = self.minor_version;
        client.trunks = self.trunks;
        client.trusted = self.trust.networks.clone();
        client.uid = self.uid.unwrap_or(client.uid);
        client.gid = self.gid.unwrap_or(client.gid);
        settings
    }
}

pub fn run(args: Args) -> Result {
    args.trust.warn();
    let settings = args.settings();
    let transport = args.transport();
    let target = args.target.with_port_for(transport);
    // The order matters: the first handler acts only once the second has run before.
    flag::register_conditional_default(SIGINT, settings.stop.clone())?;
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        flag::register(signal, settings.stop.clone())?;
    }

    let workloads = if args.workloads.is_empty() { Workload::ALL } else { &args.workloads };
    let mut results = Vec::new();
    for &workload in workloads {
        let run = || bench::run(&target, workload, &settings);
        let (report, cpu) = watch::during(workload, &settings.progress, &args.server_pid, run)?;
        let figures = Figures::new(workload, &report?, cpu);
        if !args.json {
            if results.is_empty() {
                print_line(format!("{target} over {}", transport.to_string().to_uppercase()))?;
                if args.trunks {
                    print_line(format!("Trunks: {}", joined(&figures.trunks)))?;
                }
                print_line(headings())?;
            }
            print_line(figures.row())?;
        }
        results.push(figures);
    }
    if args.json {
        print_line(serde_json::to_string_pretty(&Document {
            version: JSON_VERSION,
            target: target.to_string(),
            transport,
            connections: args.connections,
            threads: args.threads,
            rate: args.rate,
            seconds: args.seconds.as_secs_f64(),
            warm_up_seconds: args.warm_up.as_secs_f64(),
            results,
        })?)?;
    }
    Ok(())
}

#[derive(Serialize)]
struct Document {
    version: u32,
    target: String,
    transport: Transport,
    connections: usize,
    threads: usize,
    rate: Option<f64>,
    seconds: f64,
    warm_up_seconds: f64,
    results: Vec<Figures>,
}
