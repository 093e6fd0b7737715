//! When a connection's requests are due, at a fixed rate.

use std::time::{Duration, Instant};

/// The connections take turns, so that all requests are evenly spaced.
pub(super) struct Pace {
    start: Instant,
    rate: f64,
    /// Among the requests of all connections.
    next: u64,
    connections: u64,
}

impl Pace {
    pub fn new(start: Instant, rate: f64, index: usize, connections: usize) -> Self {
        Self { start, rate, next: index as u64, connections: connections as u64 }
    }

    pub fn next_due(&self) -> Instant {
        self.start + Duration::from_secs_f64(self.next as f64 / self.rate)
    }

    /// When the next request was due, if it is.
    pub fn take(&mut self, now: Instant) -> Option<Instant> {
        Some(self.next_due()).filter(|&due| due <= now).inspect(|_| self.next += self.connections)
    }

    /// How many were due by then, and have not been taken.
    pub fn overdue(&self, at: Instant) -> u64 {
        let due = (at.saturating_duration_since(self.start).as_secs_f64() * self.rate) as u64;
        due.saturating_sub(self.next).div_ceil(self.connections)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_is_sent_late_keeps_the_time_at_which_it_was_due() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let mut pace = Pace::new(start, 8.0, 1, 2);
        assert_eq!((pace.take(at(124)), pace.overdue(at(1000))), (None, 4));
        let taken: Vec<_> = std::iter::from_fn(|| pace.take(at(700))).collect();
        assert_eq!(taken, [125, 375, 625].map(at));
        assert_eq!(pace.overdue(at(1000)), 1);
    }
}
