//! The metrics, summed up from the cores' counters. No label holds anything that a client chooses.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use crate::namespace::Presence;
use crate::ops::{LATENCY_MICROS, Shared, Tally};
use crate::server::cores::Stations;
use crate::server::service::now;
use crate::state::ClientView;

const NANOS: f64 = 1e9;

type Labels = Vec<(&'static str, String)>;

fn labelled(labels: Labels) -> Metric {
    let pair = |(name, value): (&str, String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value);
        pair
    };
    Metric::from_label(labels.into_iter().map(pair).collect())
}

#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    fn add(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) {
        if !metrics.is_empty() {
            let mut family = MetricFamily::default();
            family.set_name(format!("trunkline_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family.set_metric(metrics);
            self.0.push(family);
        }
    }

    /// Counters if `name` ends as theirs do, or else gauges.
    fn values(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, f64)>) {
        let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
        let metric = |(labels, value)| {
            let (mut metric, mut counter, mut gauge) =
                (labelled(labels), Counter::default(), Gauge::default());
            counter.set_value(value);
            gauge.set_value(value);
            if kind == MetricType::COUNTER {
                metric.set_counter(counter)
            } else {
                metric.set_gauge(gauge)
            }
            metric
        };
        self.add(name, help, kind, values.into_iter().map(metric).collect());
    }

    fn value(&mut self, name: &str, help: &str, value: u64) {
        self.values(name, help, [(Labels::new(), value as f64)]);
    }
}

#[derive(Default)]
struct Latencies {
    buckets: [u64; LATENCY_MICROS.len() + 1],
    nanos: u64,
}

impl Latencies {
    fn histogram(&self) -> Histogram {
        let bucket = |(index, &micros): (usize, &u64)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(micros as f64 / 1e6);
            bucket.set_cumulative_count(self.buckets[..=index].iter().sum());
            bucket
        };
        let mut histogram = Histogram::default();
        histogram.set_bucket(LATENCY_MICROS.iter().enumerate().map(bucket).collect());
        histogram.set_sample_count(self.buckets.iter().sum());
        histogram.set_sample_sum(self.nanos as f64 / NANOS);
        histogram
    }
}

pub(in crate::server) struct Scraper {
    shared: Arc<Shared>,
    stations: Arc<Stations>,
}

impl Scraper {
    pub fn new(shared: &Arc<Shared>, stations: &Arc<Stations>) -> Self {
        Self { shared: shared.clone(), stations: stations.clone() }
    }

    pub fn scrape(&self) -> String {
        self.shared.is_timed.store(true, Ordering::Relaxed);
        let mut families = Families::default();
        let version = vec![("version", env!("CARGO_PKG_VERSION").into())];
        families.values("build_info", "The server's version.", [(version, 1.0)]);
        self.add_operations(&mut families);
        self.add_cores(&mut families);
        self.add_state(&mut families);
        TextEncoder::new()
            .encode_to_string(&families.0)
            .expect("each family has a name and a metric")
    }

    fn add_operations(&self, families: &mut Families) {
        let (mut counts, mut errors) =
            (BTreeMap::<Labels, f64>::new(), BTreeMap::<Labels, f64>::new());
        let mut latencies = BTreeMap::<Labels, Latencies>::new();
        for tally in &self.shared.tallies {
            for (code, operation) in tally.operations() {
                let labels = vec![("operation", code.name())];
                *counts.entry(labels.clone()).or_default() += operation.count.get() as f64;
                let sum = latencies.entry(labels).or_default();
                sum.nanos += operation.latency_nanos.get();
                let buckets = sum.buckets.iter_mut().zip(&operation.latency_buckets);
                buckets.for_each(|(sum, count)| *sum += count.get());
            }
            for (code, status, count) in tally.errors() {
                let labels = vec![("operation", code.name()), ("status", status.name())];
                *errors.entry(labels).or_default() += count as f64;
            }
        }
        families.values("operations_total", "Operations, failed ones included.", counts);
        families.values("errors_total", "Operations that failed.", errors);
        let timed =
            latencies.into_iter().filter(|(_, sum)| sum.buckets.iter().any(|&count| count > 0));
        let histograms = timed.map(|(labels, sum)| {
            let mut metric = labelled(labels);
            metric.set_histogram(sum.histogram());
            metric
        });
        let help = "The time that a request ran, by its main operation.";
        families.add("request_duration_seconds", help, MetricType::HISTOGRAM, histograms.collect());

        let sum = |count: fn(&Tally) -> u64| self.shared.tallies.iter().map(count).sum();
        families.value("read_bytes_total", "File data read.", sum(|it| it.read_bytes.get()));
        families.value(
            "written_bytes_total",
            "File data written.",
            sum(|it| it.written_bytes.get()),
        );
        let help = "Requests that were sent again, and answered from the cache.";
        families.value("replays_total", help, sum(|it| it.replays.get()));
        let help = "Connections and requests that the exports' rules refused.";
        families.value("refusals_total", help, sum(|it| it.refusals.get()));
    }

    fn add_cores(&self, families: &mut Families) {
        let by_core = |value: fn(&Tally) -> f64| {
            let cores = self.stations.cpus.iter().zip(&self.shared.tallies);
            cores.map(move |(cpu, tally)| (vec![("core", cpu.to_string())], value(tally)))
        };
        families.values("requests_total", "RPC calls.", by_core(|it| it.requests.get() as f64));
        let help = "The processor time of a core's thread.";
        families.values("cpu_seconds_total", help, by_core(|it| it.cpu_nanos.get() as f64 / NANOS));
        let counts = (0..self.stations.cpus.len()).map(|index| self.stations.connections(index));
        let (tcp, rdma) = counts.fold((0, 0), |sum, (tcp, rdma)| (sum.0 + tcp, sum.1 + rdma));
        let connections = [("tcp", tcp), ("rdma", rdma)]
            .map(|(transport, count)| (vec![("transport", transport.into())], count as f64));
        families.values("connections", "Open connections.", connections);
    }

    fn add_state(&self, families: &mut Families) {
        let clients = self.shared.table.client_views(now());
        let sum = |count: fn(&ClientView) -> usize| clients.iter().map(count).sum::<usize>() as u64;
        families.value("clients", "Clients that have a lease.", sum(|_| 1));
        families.value("opens", "Their opens.", sum(|it| it.opens));
        families.value("locks", "Their byte-range locks.", sum(|it| it.locks));
        families.value("delegations", "Their delegations.", sum(|it| it.delegations));
        let (recalls, revocations) = self.shared.table.recall_counts();
        families.value("recalls_total", "Delegations that were recalled.", recalls);
        let help = "Recalled delegations that were not returned in time.";
        families.value("delegation_revocations_total", help, revocations);
        let namespace = self.shared.namespace.get();
        let present = namespace
            .exports()
            .iter()
            .filter(|it| matches!(it.presence, Presence::Present | Presence::Frozen));
        let in_grace = present.map(|export| {
            let is_in_grace = export.volume.check_grace_is_over().is_err();
            (vec![("export", export.name.to_string())], f64::from(u8::from(is_in_grace)))
        });
        families.values("export_in_grace", "1 during an export's grace period.", in_grace);
    }
}
