//! One core's counters. Only that core writes them, so a count is a plain load and store.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::proto::{OpCode, Status};

/// Numbers that no defined operation has share slot 0 with ILLEGAL.
const OPERATIONS: usize = 80;
/// Statuses are below 100, or that far above 10,000.
const STATUS_RUN: usize = 100;
const HIGH_STATUSES: usize = 10_000;

/// The upper ends of the buckets, in microseconds. One more has the rest.
pub(crate) const LATENCY_MICROS: [u64; 11] =
    [10, 30, 100, 300, 1_000, 3_000, 10_000, 30_000, 100_000, 1_000_000, 10_000_000];

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct OperationTally {
    pub count: Counter,
    /// Of the COMPOUNDs whose main operation it is.
    pub latency_buckets: [Counter; LATENCY_MICROS.len() + 1],
    pub latency_nanos: Counter,
}

#[repr(align(128))]
pub(crate) struct Tally {
    pub requests: Counter,
    pub replays: Counter,
    pub refusals: Counter,
    pub read_bytes: Counter,
    pub written_bytes: Counter,
    pub cpu_nanos: Counter,
    /// Over the last second or so.
    pub requests_per_second: Counter,
    pub cpu_permille: Counter,
    operations: Box<[OperationTally]>,
    errors: Box<[Counter]>,
}

fn slot(code: OpCode) -> usize {
    Some(code as usize).filter(|&slot| slot < OPERATIONS).unwrap_or(0)
}

fn code_in(slot: usize) -> Option<OpCode> {
    if slot == 0 { Some(OpCode::Illegal) } else { OpCode::from_wire(slot as u32) }
}

impl Tally {
    pub fn new() -> Self {
        Self {
            requests: Counter::default(),
            replays: Counter::default(),
            refusals: Counter::default(),
            read_bytes: Counter::default(),
            written_bytes: Counter::default(),
            cpu_nanos: Counter::default(),
            requests_per_second: Counter::default(),
            cpu_permille: Counter::default(),
            operations: (0..OPERATIONS).map(|_| OperationTally::default()).collect(),
            errors: (0..OPERATIONS * 2 * STATUS_RUN).map(|_| Counter::default()).collect(),
        }
    }

    pub(super) fn note_operation(&self, code: OpCode) {
        self.operations[slot(code)].count.add(1);
    }

    pub(super) fn note_error(&self, code: OpCode, status: Status) {
        let number = status as usize;
        let column = number.checked_sub(HIGH_STATUSES).map_or(number, |above| STATUS_RUN + above);
        self.errors[slot(code) * 2 * STATUS_RUN + column].add(1);
    }

    pub(super) fn note_latency(&self, code: OpCode, latency: Duration) {
        let (tally, nanos) = (&self.operations[slot(code)], latency.as_nanos() as u64);
        tally.latency_buckets[LATENCY_MICROS.partition_point(|&end| end * 1000 < nanos)].add(1);
        tally.latency_nanos.add(nanos);
    }

    pub fn operations(&self) -> impl Iterator<Item = (OpCode, &OperationTally)> {
        self.operations.iter().enumerate().filter_map(|(slot, tally)| Some((code_in(slot)?, tally)))
    }

    /// Those that have happened.
    pub fn errors(&self) -> impl Iterator<Item = (OpCode, Status, u64)> {
        let happened =
            self.errors.iter().map(Counter::get).enumerate().filter(|(_, count)| *count > 0);
        happened.filter_map(|(index, count)| {
            let (slot, column) = (index / (2 * STATUS_RUN), index % (2 * STATUS_RUN));
            let number =
                column.checked_sub(STATUS_RUN).map_or(column, |above| HIGH_STATUSES + above);
            Some((code_in(slot)?, Status::from_wire(number as u32)?, count))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_operation_and_status_has_a_counter_of_its_own() {
        let codes: Vec<_> = (0..20_000).filter_map(OpCode::from_wire).collect();
        let statuses: Vec<_> = (0..20_000).filter_map(Status::from_wire).collect();
        let tally = Tally::new();
        let pairs =
            || codes.iter().flat_map(|&code| statuses.iter().map(move |&status| (code, status, 1)));
        pairs().for_each(|(code, status, _)| tally.note_error(code, status));
        let mut counted: Vec<_> = tally.errors().collect();
        counted.sort_by_key(|&(code, status, _)| (code as u32, status as u32));
        assert_eq!(counted, pairs().collect::<Vec<_>>());
    }
}
