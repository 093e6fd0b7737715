//! One thread's loop. It pays for a system call and a clock reading by the batch, not by the
//! request.

use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};

use super::report::Tally;
use super::script::{Job, Slot};
use crate::client::batch::Batch;
use crate::client::connection::{CallOptions, Connection};
use crate::client::dial::Endpoint;
use crate::client::error::{Cause, Error, Result};
use crate::client::{Status, transport};

/// How often an idle thread looks at the clock.
const TICK: Duration = Duration::from_millis(100);

pub(super) struct Schedule<'a> {
    /// Replies that arrive in this time count. The load ends with it.
    pub window: Range<Instant>,
    /// Any of these ends the load early.
    pub halts: [&'a AtomicBool; 2],
}

impl Schedule<'_> {
    fn is_over(&self, now: Instant) -> bool {
        now >= self.window.end || self.halts.iter().any(|halt| halt.load(Ordering::Relaxed))
    }
}

/// A connection and its requests.
pub(super) struct Lane<'a> {
    connection: Connection,
    /// The trunks that it has not used yet.
    spares: std::vec::IntoIter<Endpoint>,
    batch: Batch<'a>,
    job: Job<'a>,
    /// Each with the time of its last request.
    slots: Vec<(Slot<'a>, Instant)>,
    idle: Vec<usize>,
    requests: u64,
    /// What the last poll said.
    ready: PollFlags,
}

impl<'a> Lane<'a> {
    /// Connects to the first of `trunks` that answers.
    pub fn new(trunks: Vec<Endpoint>, job: Job<'a>, slots: Vec<Slot<'a>>) -> Result<Self> {
        let (now, mut spares) = (Instant::now(), trunks.into_iter());
        let first = spares.next().ok_or(Cause::Broken)?.connect();
        Ok(Self {
            connection: first.or_else(|error| next_trunk(&mut spares, error))?,
            spares,
            batch: Batch::default(),
            job,
            idle: (0..slots.len()).collect(),
            slots: slots.into_iter().map(|slot| (slot, now)).collect(),
            requests: 0,
            ready: PollFlags::empty(),
        })
    }

    /// After `error` on one trunk, sends what is unanswered on the next. A read or write may run
    /// twice, with the same data; an owner's seqid keeps an OPEN or CLOSE from doing so.
    fn fail_over(&mut self, mut error: Error, tally: &mut Tally) -> Result<()> {
        while error.is_path_down() || error.status() == Some(Status::Moved) {
            let unanswered: Vec<_> = self.connection.tokens().collect();
            self.connection = next_trunk(&mut self.spares, error)?;
            self.batch = Batch::default();
            tally.failovers += 1;
            for index in unanswered {
                let (slot, sent_at) = &mut self.slots[index];
                self.job.request(slot, slot.number, |ops| {
                    self.connection.queue(&mut self.batch, &CallOptions::default(), ops, index);
                });
                *sent_at = Instant::now();
            }
            match self.send(Instant::now(), false) {
                Ok(()) => return Ok(()),
                Err(next) => error = next,
            }
        }
        Err(error)
    }

    /// Sends a request for each idle slot; when `winding_down`, only those that close files.
    fn send(&mut self, now: Instant, winding_down: bool) -> Result<()> {
        self.connection.try_send(&mut self.batch)?;
        // A batch gives up its memory only when all of it is sent, so it must get there.
        if !self.batch.is_empty() {
            return Ok(());
        }
        for index in self.idle.drain(..) {
            let (slot, sent_at) = &mut self.slots[index];
            if winding_down && slot.may_rest() {
                continue;
            }
            self.job.request(slot, self.requests, |ops| {
                self.connection.queue(&mut self.batch, &CallOptions::default(), ops, index);
            });
            *sent_at = now;
            self.requests += 1;
        }
        self.connection.try_send(&mut self.batch)
    }

    /// Judges the replies that have arrived, and returns the time of their arrival.
    fn receive(&mut self, schedule: &Schedule<'_>, tally: &mut Tally) -> Result<Instant> {
        self.connection.try_fill()?;
        let now = Instant::now();
        let counts = schedule.window.contains(&now);
        while let Some(mut reply) = self.connection.try_receive()? {
            let (slot, sent_at) = &mut self.slots[reply.token];
            self.idle.push(reply.token);
            let outcome = self.job.judge(slot, &mut reply)?;
            if counts {
                tally.record(outcome, now - *sent_at);
            }
        }
        Ok(now)
    }

    fn interest(&self) -> PollFlags {
        if self.batch.is_empty() { PollFlags::IN } else { PollFlags::IN | PollFlags::OUT }
    }

    /// Fails if a request has waited too long.
    fn check_time(&self, now: Instant) -> Result<()> {
        let oldest = self.connection.oldest_token().map(|index| self.slots[index].1);
        let timeout = self.connection.timeout;
        if oldest.is_some_and(|since| now - since > timeout) {
            return Err(Cause::TimedOut(timeout).into());
        }
        Ok(())
    }
}

/// A connection to the next trunk that answers, or else `error`.
fn next_trunk(spares: &mut impl Iterator<Item = Endpoint>, error: Error) -> Result<Connection> {
    spares.find_map(|spare| spare.connect().ok()).ok_or(error)
}

/// Keeps the lanes loaded until the schedule ends, then waits for what is in flight.
pub(super) fn drive(mut lanes: Vec<Lane<'_>>, schedule: &Schedule<'_>) -> Result<Tally> {
    let (mut tally, mut over_since) = (Tally::new(), None);
    for lane in &mut lanes {
        lane.send(Instant::now(), false).or_else(|error| lane.fail_over(error, &mut tally))?;
    }
    while let Some(timeout) = lanes.first().map(|lane| lane.connection.timeout) {
        poll(&mut lanes)?;
        let mut now = None;
        for lane in lanes.iter_mut().filter(|lane| !lane.ready.is_empty()) {
            let turn = lane.receive(schedule, &mut tally).and_then(|arrival| {
                now = Some(arrival);
                if over_since.is_none() && schedule.is_over(arrival) {
                    over_since = Some(arrival);
                }
                lane.send(arrival, over_since.is_some())
            });
            turn.or_else(|error| lane.fail_over(error, &mut tally))?;
        }
        let now = now.unwrap_or_else(Instant::now);
        lanes.retain(|lane| lane.connection.oldest_token().is_some());
        for lane in &mut lanes {
            lane.check_time(now).or_else(|error| lane.fail_over(error, &mut tally))?;
        }
        // Twice, so that a lane on a silent trunk has the time to finish on another.
        if !lanes.is_empty()
            && over_since.is_some_and(|since| now - since > timeout.saturating_mul(2))
        {
            return Err(Cause::TimedOut(timeout).into());
        }
    }
    Ok(tally)
}

fn poll(lanes: &mut [Lane<'_>]) -> Result<()> {
    let mut fds: Vec<_> = (lanes.iter())
        .map(|lane| PollFd::from_borrowed_fd(lane.connection.as_fd(), lane.interest()))
        .collect();
    transport::wait(&mut fds, TICK)?;
    let events: Vec<_> = fds.into_iter().map(|fd| fd.revents()).collect();
    lanes.iter_mut().zip(events).for_each(|(lane, events)| lane.ready = events);
    Ok(())
}
