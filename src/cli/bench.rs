//! `trunkline bench`.

use std::net::SocketAddr;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::Serialize;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;
use trunkline::Transport;
use trunkline::client::Target;
use trunkline::client::bench::{self, Report, Settings, Workload};

use super::probe::Trust;
use super::table::joined;
use super::{Result, print_line};

const JSON_VERSION: u32 = 1;
const MIB_BYTES: f64 = (1 << 20) as f64;
const HEADINGS: [&str; 9] =
    ["workload", "depth", "bytes", "ops/s", "MiB/s", "p50 µs", "p90 µs", "p99 µs", "p99.9 µs"];

#[derive(clap::Args)]
#[command(after_help = "\
Each workload makes a directory under the target, with up to 64 MiB of files (1 MiB a connection \
beyond 64), and removes it. An op is one COMPOUND request. A first Ctrl-C cleans up; a second \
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
    #[command(flatten)]
    trust: Trust,
    /// What to measure; repeatable [default: all]
    #[arg(short, long = "workload", value_name = "NAME", value_parser = workload_parser())]
    workloads: Vec<Workload>,
    /// Connections that carry load
    #[arg(short, long, value_name = "N", default_value_t = Settings::default().connections)]
    connections: usize,
    /// Requests in flight on each connection [default: 16, or 2 for 1 MiB transfers]
    #[arg(short, long, value_name = "N")]
    depth: Option<usize>,
    /// Threads that share the connections
    #[arg(short, long, value_name = "N", default_value_t = Settings::default().threads)]
    threads: usize,
    /// How long to measure each workload
    #[arg(short, long, default_value = "5", value_parser = parse_seconds)]
    seconds: Duration,
    /// How long to run each workload before measuring
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = parse_seconds)]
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
    let all = || Workload::ALL.iter().copied();
    PossibleValuesParser::new(all().map(Workload::name))
        .try_map(move |name| all().find(|workload| workload.name() == name).ok_or("unknown"))
}

pub fn parse_seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    (text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()))
        .ok_or("give a number of seconds, such as 5 or 0.5")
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
        settings.duration = self.seconds;
        settings.warm_up = self.warm_up;
        let client = &mut settings.client;
        if self.uid.or(self.gid).is_some() {
            client.groups.clear();
        }
        client.transports = vec![self.transport()];
        client.trunks = self.trunks;
        client.trusted = self.trust.networks.clone();
        client.uid = self.uid.unwrap_or(client.uid);
        client.gid = self.gid.unwrap_or(client.gid);
        settings
    }
}

pub fn run(args: Args) -> Result {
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
        let figures = Figures::new(workload, &bench::run(&target, workload, &settings)?);
        if !args.json {
            if results.is_empty() {
                print_line(format!("{target} over {}", transport.to_string().to_uppercase()))?;
                if args.trunks {
                    print_line(format!("Trunks: {}", joined(&figures.trunks)))?;
                }
                print_line(table_line(HEADINGS.map(String::from)))?;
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
    seconds: f64,
    warm_up_seconds: f64,
    results: Vec<Figures>,
}

#[derive(Serialize)]
struct Figures {
    workload: &'static str,
    depth: usize,
    transfer_bytes: usize,
    ops: u64,
    short: u64,
    deferred: u64,
    trunks: Vec<SocketAddr>,
    failovers: u64,
    ops_per_second: f64,
    mib_per_second: f64,
    latency_micros: Latencies,
}

#[derive(Serialize)]
struct Latencies {
    p50: f64,
    p90: f64,
    p99: f64,
    p99_9: f64,
}

impl Figures {
    fn new(workload: Workload, report: &Report) -> Self {
        let [p50, p90, p99, p99_9] = [50.0, 90.0, 99.0, 99.9]
            .map(|percentile| report.latency(percentile).as_nanos() as f64 / 1000.0);
        Self {
            workload: workload.name(),
            depth: report.depth,
            transfer_bytes: report.transfer_bytes,
            ops: report.requests,
            short: report.short,
            deferred: report.deferred,
            trunks: report.trunks.iter().map(|(address, _)| *address).collect(),
            failovers: report.failovers,
            ops_per_second: report.requests_per_second(),
            mib_per_second: report.bytes_per_second() / MIB_BYTES,
            latency_micros: Latencies { p50, p90, p99, p99_9 },
        }
    }

    fn row(&self) -> String {
        let Latencies { p50, p90, p99, p99_9 } = self.latency_micros;
        let of_data = |cell| if self.transfer_bytes == 0 { "-".into() } else { cell };
        let line = table_line([
            self.workload.into(),
            self.depth.to_string(),
            of_data(self.transfer_bytes.to_string()),
            format!("{:.0}", self.ops_per_second),
            of_data(format!("{:.1}", self.mib_per_second)),
            format!("{p50:.1}"),
            format!("{p90:.1}"),
            format!("{p99:.1}"),
            format!("{p99_9:.1}"),
        ]);
        let line = match self.failovers {
            0 => line,
            failovers => format!("{line}  failovers: {failovers}"),
        };
        match (self.short, self.deferred) {
            (0, 0) => line,
            (short, deferred) => format!("{line}  not counted: {short} short, {deferred} deferred"),
        }
    }
}

fn table_line([name, depth, rest @ ..]: [String; HEADINGS.len()]) -> String {
    rest.iter().fold(format!("{name:<10} {depth:>5}"), |line, cell| format!("{line} {cell:>9}"))
}
