//! One thread's loop. It pays for a system call and a clock reading by the batch, not by the
//! request.

use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};

use super::Progress;
use super::pace::Pace;
use super::report::Tally;
use super::script::{Job, Outbox, Slot};
use crate::client::batch::Batch;
use crate::client::connection::Connection;
use crate::client::dial::Endpoint;
use crate::client::error::{Cause, Error, Result};
use crate::client::slots::Session;
use crate::client::{Status, transport};

/// How often an idle thread looks at the clock.
const TICK: Duration = Duration::from_millis(100);
/// How long a thread looks for replies before it sleeps.
const SPIN: Duration = Duration::from_micros(200);
const TIMER_SLACK: Duration = Duration::from_micros(200);

pub(super) struct Schedule<'a> {
    /// Replies that arrive in this time count. The load ends with it.
    pub window: Range<Instant>,
    /// Any of these ends the load early.
    pub halts: [&'a AtomicBool; 2],
    pub progress: &'a Progress,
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
    /// Each with the times at which its last request was due, and sent.
    slots: Vec<(Slot<'a>, Instant, Instant)>,
    pub pace: Option<Pace>,
    idle: Vec<usize>,
    requests: u64,
    /// What the last poll said.
    ready: PollFlags,
}

impl<'a> Lane<'a> {
    /// Connects to the first of `trunks` that answers.
    pub fn new(
        trunks: Vec<Endpoint>,
        session: Option<Arc<Session>>,
        job: Job<'a>,
        slots: Vec<Slot<'a>>,
    ) -> Result<Self> {
        let (now, mut spares) = (Instant::now(), trunks.into_iter());
        let first = spares.next().ok_or(Cause::Broken)?.connect();
        let mut connection = first.or_else(|error| next_trunk(&mut spares, error))?;
        connection.session = session;
        Ok(Self {
            connection,
            spares,
            batch: Batch::default(),
            job,
            idle: (0..slots.len()).collect(),
            slots: slots.into_iter().map(|slot| (slot, now, now)).collect(),
            pace: None,
            requests: 0,
            ready: PollFlags::empty(),
        })
    }

    /// After `error` on one trunk, sends what is unanswered on the next. A read or write may run
    /// twice, with the same data; an owner's seqid keeps an OPEN or CLOSE from doing so.
    fn fail_over(&mut self, mut error: Error, tally: &mut Tally) -> Result<()> {
        while error.is_path_down() || error.status() == Some(Status::Moved) {
            let unanswered: Vec<_> = self.connection.tokens().collect();
            let session = self.connection.session.clone();
            self.connection = next_trunk(&mut self.spares, error)?;
            self.connection.session = session;
            self.batch = Batch::default();
            tally.failovers += 1;
            for index in unanswered {
                let (slot, _, sent_at) = &mut self.slots[index];
                slot.is_resent = true;
                self.job.request(slot, Outbox(&mut self.connection, &mut self.batch, index));
                *sent_at = Instant::now();
            }
            match self.connection.try_send(&mut self.batch) {
                Ok(()) => return Ok(()),
                Err(next) => error = next,
            }
        }
        Err(error)
    }

    /// Sends a request for each idle slot, as far as they are due; when `winding_down`, only those that close files.
    fn send(&mut self, now: Instant, winding_down: bool) -> Result<()> {
        self.connection.try_send(&mut self.batch)?;
        // A batch gives up its memory only when all of it is sent, so it must get there.
        if !self.batch.is_empty() {
            return Ok(());
        }
        while let Some(&index) = self.idle.last() {
            let (slot, due_at, sent_at) = &mut self.slots[index];
            let Some(due) = self.pace.as_mut().map_or(Some(now), |pace| pace.take(now)) else {
                break;
            };
            self.idle.pop();
            if winding_down && slot.may_rest() {
                continue;
            }
            (*due_at, *sent_at) = (due, now);
            slot.begin(&self.job, self.requests, winding_down);
            self.job.request(slot, Outbox(&mut self.connection, &mut self.batch, index));
            self.requests += 1;
        }
        self.connection.try_send(&mut self.batch)
    }

    /// Judges the replies that have arrived, and returns the time of their arrival.
    fn receive(&mut self, schedule: &Schedule<'_>, tally: &mut Tally) -> Result<Instant> {
        self.connection.try_fill()?;
        let now = Instant::now();
        let (counts, before) = (schedule.window.contains(&now), tally.requests());
        while let Some(mut reply) = self.connection.try_receive()? {
            let (slot, due_at, _) = &mut self.slots[reply.token];
            self.idle.push(reply.token);
            // That may be its slot's cached reply, from the trunk that was left.
            if slot.is_resent
                && reply.session_flags.is_some()
                && reply.header.status == Status::Moved
            {
                continue;
            }
            let outcome = self.job.judge(slot, &mut reply)?;
            if counts {
                tally.record(outcome, now - *due_at);
            }
        }
        schedule.progress.add(tally.requests() - before);
        Ok(now)
    }

    /// When it could send again without having heard anything.
    fn next_due(&self) -> Option<Instant> {
        self.pace
            .as_ref()
            .filter(|_| !self.idle.is_empty() && self.batch.is_empty())
            .map(Pace::next_due)
    }

    fn interest(&self) -> PollFlags {
        if self.batch.is_empty() { PollFlags::IN } else { PollFlags::IN | PollFlags::OUT }
    }

    /// Fails if a request has waited too long.
    fn check_time(&self, now: Instant) -> Result<()> {
        let oldest = self.connection.oldest_token().map(|index| self.slots[index].2);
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
        let mut now = Instant::now();
        for lane in &mut lanes {
            if !lane.ready.is_empty() {
                let arrival = lane.receive(schedule, &mut tally);
                now = arrival.or_else(|error| lane.fail_over(error, &mut tally).map(|()| now))?;
            }
            if over_since.is_none() && schedule.is_over(now) {
                over_since = Some(now);
            }
            if let Some(pace) = lane.pace.take_if(|_| over_since.is_some()) {
                tally.unsent += pace.overdue(schedule.window.end.min(now));
            }
            lane.send(now, over_since.is_some())
                .or_else(|error| lane.fail_over(error, &mut tally))?;
        }
        lanes.retain(|lane| lane.connection.oldest_token().is_some() || !lane.idle.is_empty());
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
    let due = lanes.iter().filter_map(Lane::next_due).min();
    // A sleep can end this much late, which would count against the server.
    let pause = due.map(|due| due.saturating_duration_since(Instant::now() + TIMER_SLACK));
    let (pause, began) = (pause.unwrap_or(TICK).min(TICK), Instant::now());
    // On loopback, waking a client that sleeps is work for the server.
    loop {
        let spun = began.elapsed();
        let spins = spun < SPIN.min(pause);
        transport::wait(&mut fds, if spins { Duration::ZERO } else { pause.saturating_sub(spun) })?;
        if !spins || fds.iter().any(|fd| !fd.revents().is_empty()) {
            break;
        }
    }
    let events: Vec<_> = fds.into_iter().map(|fd| fd.revents()).collect();
    lanes.iter_mut().zip(events).for_each(|(lane, events)| lane.ready = events);
    Ok(())
}
