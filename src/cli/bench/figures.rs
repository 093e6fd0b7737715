//! One workload's results, as a row and as JSON.

use std::net::SocketAddr;
use std::time::Duration;

use serde::Serialize;
use trunkline::client::bench::{Report, Workload};

const MIB_BYTES: f64 = (1 << 20) as f64;
const HEADINGS: [&str; 9] =
    ["workload", "depth", "bytes", "ops/s", "MiB/s", "p50 µs", "p90 µs", "p99 µs", "p99.9 µs"];

#[derive(Serialize)]
pub struct Figures {
    workload: &'static str,
    depth: usize,
    transfer_bytes: usize,
    ops: u64,
    short: u64,
    deferred: u64,
    unsent: u64,
    pub trunks: Vec<SocketAddr>,
    failovers: u64,
    ops_per_second: f64,
    mib_per_second: f64,
    entries_per_second: f64,
    latency_micros: Latencies,
    server_cpu_micros: Option<f64>,
}

#[derive(Serialize)]
struct Latencies {
    p50: f64,
    p90: f64,
    p99: f64,
    p99_9: f64,
}

impl Figures {
    pub fn new(workload: Workload, report: &Report, server_cpu: Option<Duration>) -> Self {
        let [p50, p90, p99, p99_9] = [50.0, 90.0, 99.0, 99.9]
            .map(|percentile| report.latency(percentile).as_nanos() as f64 / 1000.0);
        Self {
            workload: workload.name(),
            depth: report.depth,
            transfer_bytes: report.transfer_bytes,
            ops: report.requests,
            short: report.short,
            deferred: report.deferred,
            unsent: report.unsent,
            server_cpu_micros: server_cpu
                .map(|cpu| cpu.as_secs_f64() * 1e6 / report.requests as f64),
            trunks: report.trunks.iter().map(|(address, _)| *address).collect(),
            failovers: report.failovers,
            ops_per_second: report.requests_per_second(),
            mib_per_second: report.bytes_per_second() / MIB_BYTES,
            entries_per_second: report.entries as f64 / report.duration.as_secs_f64(),
            latency_micros: Latencies { p50, p90, p99, p99_9 },
        }
    }

    pub fn row(&self) -> String {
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
        let cpu = self.server_cpu_micros.map(|micros| format!("  server CPU: {micros:.2} µs"));
        let counts = [
            (self.entries_per_second as u64, "entries a second"),
            (self.failovers, "failovers"),
            (self.short, "short, not counted"),
            (self.deferred, "deferred, not counted"),
            (self.unsent, "due, never sent"),
        ];
        let notes = counts.into_iter().filter(|(count, _)| *count > 0);
        notes.fold(line + &cpu.unwrap_or_default(), |line, (count, what)| {
            format!("{line}  {what}: {count}")
        })
    }
}

pub fn headings() -> String {
    table_line(HEADINGS.map(String::from))
}

fn table_line([name, depth, rest @ ..]: [String; HEADINGS.len()]) -> String {
    rest.iter().fold(format!("{name:<12} {depth:>5}"), |line, cell| format!("{line} {cell:>9}"))
}
