//! Counting, and the figures that come of it.

use std::net::SocketAddr;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::script::Outcome;
use crate::Transport;
use crate::client::error::{Cause, Result};

const MAX_LATENCY_NANOS: u64 = 3600 * 1_000_000_000;
const SIGNIFICANT_DIGITS: u8 = 3;

#[derive(Clone, Debug)]
pub(super) struct Tally {
    latency_nanos: Histogram<u64>,
    bytes: u64,
    entries: u64,
    short: u64,
    deferred: u64,
    pub failovers: u64,
    pub unsent: u64,
}

impl Tally {
    pub fn new() -> Self {
        let latency_nanos = Histogram::new_with_max(MAX_LATENCY_NANOS, SIGNIFICANT_DIGITS)
            .expect("the bounds are valid");
        Self { latency_nanos, bytes: 0, entries: 0, short: 0, deferred: 0, failovers: 0, unsent: 0 }
    }

    pub fn requests(&self) -> u64 {
        self.latency_nanos.len()
    }

    pub fn record(&mut self, outcome: Outcome, latency: Duration) {
        match outcome {
            Outcome::Work(bytes) => {
                self.latency_nanos.saturating_record(latency.as_nanos() as u64);
                self.bytes += bytes as u64;
            }
            Outcome::Listed(entries) => {
                self.latency_nanos.saturating_record(latency.as_nanos() as u64);
                self.entries += entries as u64;
            }
            Outcome::Chore => {}
            Outcome::Short => self.short += 1,
            Outcome::Deferred => self.deferred += 1,
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.latency_nanos.add(&other.latency_nanos).expect("the bounds are the same");
        self.bytes += other.bytes;
        self.entries += other.entries;
        self.unsent += other.unsent;
        self.short += other.short;
        self.deferred += other.deferred;
        self.failovers += other.failovers;
    }
}

/// The figures of one run, without its warm-up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// What carried the requests at the start.
    pub trunks: Vec<(SocketAddr, Transport)>,
    /// How often a connection changed to another trunk, in the warm-up too.
    pub failovers: u64,
    /// The requests that were in flight on each connection.
    pub depth: usize,
    /// The data that each READ or WRITE moved.
    pub transfer_bytes: usize,
    /// The time measured.
    pub duration: Duration,
    /// The requests that succeeded in full. Rates and latencies are of these alone.
    pub requests: u64,
    /// The reads and writes that moved less than was asked.
    pub short: u64,
    /// The requests that got DELAY or GRACE.
    pub deferred: u64,
    /// At a fixed rate: those that were due, and still not sent at the end. No latency has their wait.
    pub unsent: u64,
    /// The directory entries that were listed.
    pub entries: u64,
    bytes: u64,
    latency_nanos: Histogram<u64>,
}

impl Report {
    pub(super) fn new(
        tally: Tally,
        trunks: Vec<(SocketAddr, Transport)>,
        depth: usize,
        transfer_bytes: usize,
        duration: Duration,
    ) -> Result<Self> {
        let Tally { latency_nanos, bytes, entries, short, deferred, failovers, unsent } = tally;
        let requests = latency_nanos.len();
        if requests == 0 {
            return Err(Cause::NoWork { deferred, short }.into());
        }
        Ok(Self {
            trunks,
            failovers,
            depth,
            transfer_bytes,
            duration,
            requests,
            short,
            deferred,
            unsent,
            entries,
            bytes,
            latency_nanos,
        })
    }

    /// The rate of requests.
    pub fn requests_per_second(&self) -> f64 {
        self.requests as f64 / self.duration.as_secs_f64()
    }

    /// The rate of file data.
    pub fn bytes_per_second(&self) -> f64 {
        self.bytes as f64 / self.duration.as_secs_f64()
    }

    /// The latency that `percentile` (0 to 100) percent of the requests stayed within.
    pub fn latency(&self, percentile: f64) -> Duration {
        Duration::from_nanos(self.latency_nanos.value_at_percentile(percentile))
    }
}
