//! The change attribute, made from ctime with nothing stored on disk.
//!
//! Where every change that follows a `stat` gets a new ctime (ext4 from Linux 6.13), the value is
//! `ctime + WINDOW`.
//!
//! Elsewhere ctime moves in ticks, and the value is `min(now, ctime + WINDOW)`. No value lies in
//! the future, and the window is longer than a tick, so after any change the value exceeds all
//! before it. But it keeps rising until the window ends, which costs clients their caches. So a
//! change made here pins the value of that moment, which then stands for as long as the object
//! looks the same. A pin that is lost, to another object or to a restart, only raises the value.

use std::hash::BuildHasher;
use std::os::fd::BorrowedFd;
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::quality::RandomState;
use rustix::fs::{self, Mode};
use rustix::time::{ClockId, clock_gettime};

use super::locks::{read_if, write};
use super::stat::Stat;
use super::sys;
use crate::backend::Result;

/// Five of the longest ticks. Clients remember values, so this must never shrink.
const WINDOW_NANOS: u64 = 50_000_000;
/// How much slower the values rise while a tick is overdue. Half a window then lasts 6 seconds.
const OVERDUE_SLOWDOWN: u64 = 256;
/// The longest step of a file system that stores whole seconds.
const LONG_STEP_NANOS: u64 = 2_000_000_000;
pub(super) const PINS: usize = 65_536;
/// Objects share a set of this many pins, of which the oldest gives way.
const SET_PINS: usize = 4;

pub(super) trait Clock {
    fn now_nanos(&self) -> u64;
    /// The start of the current tick, with which the kernel stamps files.
    fn tick_nanos(&self) -> u64;
}

pub(super) struct SystemClock;

impl Clock for SystemClock {
    fn now_nanos(&self) -> u64 {
        let time = clock_gettime(ClockId::Realtime);
        sys::nanos(time.tv_sec, time.tv_nsec as u64)
    }

    fn tick_nanos(&self) -> u64 {
        let time = clock_gettime(ClockId::RealtimeCoarse);
        sys::nanos(time.tv_sec, time.tv_nsec as u64)
    }
}

/// How far a file system may have rounded a time down.
fn rounding_nanos(stamp_nanos: u64) -> u64 {
    if stamp_nanos.is_multiple_of(1_000_000_000) { LONG_STEP_NANOS } else { 0 }
}

/// Whether everything from the given tick on gets a later stamp.
pub(super) fn is_settled(stamp_nanos: u64, tick_nanos: u64) -> bool {
    stamp_nanos.saturating_add(rounding_nanos(stamp_nanos)) < tick_nanos
}

/// Whether the value of an object with this ctime has stopped rising by the given tick.
pub(super) fn is_final(ctime_nanos: u64, tick_nanos: u64) -> bool {
    Sample { ctime_nanos, ..Sample::default() }.ceiling() < tick_nanos
}

/// Tries out, on a file without a name, whether changes within one tick get different ctimes.
pub(super) fn has_fine_ctime(dir: BorrowedFd<'_>) -> bool {
    const NEEDED: usize = 16;
    let Some(file) = sys::unnamed_file(dir) else { return false };
    let change = || {
        fs::fchmod(&file, Mode::empty()).ok()?;
        Stat::of(&file).ok().map(|stat| stat.ctime_nanos())
    };
    let within_one_tick = (0..8 * NEEDED).filter_map(|_| {
        let tick = SystemClock.tick_nanos();
        let differ = change().zip(change()).is_some_and(|(first, second)| first < second);
        (SystemClock.tick_nanos() == tick).then_some(differ)
    });
    within_one_tick.take(NEEDED).take_while(|&differ| differ).count() == NEEDED
}

/// What the value of an object is made from.
#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    inode: u64,
    ctime_nanos: u64,
    /// A digest of the attributes that give away a local change within a tick.
    looks: u64,
}

impl Sample {
    fn ceiling(&self) -> u64 {
        self.ctime_nanos.saturating_add(rounding_nanos(self.ctime_nanos) + WINDOW_NANOS)
    }
}

#[derive(Default)]
struct Pin {
    sample: Sample,
    value: u64,
    holds: AtomicBool,
}

pub(super) struct ChangeValues<C = SystemClock> {
    clock: C,
    /// Empty where ctime is fine.
    sets: Box<[RwLock<[Pin; SET_PINS]>]>,
    hasher: RandomState,
}

impl<C: Clock> ChangeValues<C> {
    pub fn new(clock: C, pins: usize) -> Self {
        let sets = (0..pins.div_ceil(SET_PINS)).map(|_| RwLock::default()).collect();
        Self { clock, sets, hasher: RandomState::default() }
    }

    pub fn is_coarse(&self) -> bool {
        !self.sets.is_empty()
    }

    pub fn sample(&self, stat: &Stat) -> Sample {
        let mtime = (stat.modified().seconds, stat.modified().nanos);
        let looks =
            (stat.size, stat.kind() as u8, stat.mode(), stat.links, stat.uid, stat.gid, mtime);
        let looks = if self.is_coarse() { self.hasher.hash_one(looks) } else { 0 };
        Sample { inode: stat.inode(), ctime_nanos: stat.ctime_nanos(), looks }
    }

    /// The time to pass to [`Self::value`]. It must be taken before the sample, so that old
    /// attributes never get a value above that of a later pin.
    pub fn moment(&self) -> u64 {
        if self.is_coarse() { self.now_nanos() } else { u64::MAX }
    }

    /// The present time, held back while a tick is overdue, as in a virtual machine whose host is
    /// busy. Files still get the old stamp then, so its window must not run out.
    fn now_nanos(&self) -> u64 {
        let due = self.clock.tick_nanos().saturating_add(WINDOW_NANOS / 2);
        let now = self.clock.now_nanos();
        now.min(due) + now.saturating_sub(due) / OVERDUE_SLOWDOWN
    }

    pub fn value(&self, moment: u64, sample: Sample, may_block: bool) -> Result<u64> {
        if self.is_coarse() {
            let set = read_if(self.set(sample.inode), may_block)?;
            if let Some(pin) = set.iter().find(|pin| pin.sample.inode == sample.inode)
                && pin.sample.ctime_nanos == sample.ctime_nanos
            {
                if pin.sample.looks != sample.looks {
                    // The old looks may return; the old value must not.
                    pin.holds.store(false, Ordering::SeqCst);
                } else if pin.holds.load(Ordering::SeqCst) {
                    return Ok(pin.value);
                }
            }
        }
        Ok(moment.min(sample.ceiling()))
    }

    /// Raises and pins the value after a change. False if the window has passed, as after a slow
    /// change or a late tick: then the value may not have risen, and ctime needs touching.
    #[must_use]
    pub fn pin(&self, sample: Sample) -> bool {
        let mut set = write(self.set(sample.inode));
        let own_or_oldest =
            set.iter_mut().min_by_key(|pin| (pin.sample.inode != sample.inode, pin.value));
        let pin = own_or_oldest.expect("a set is not empty");
        // Read under the lock, the time is later than the moment of every value given out.
        let now = self.now_nanos();
        *pin = Pin { sample, value: now.min(sample.ceiling()), holds: AtomicBool::new(true) };
        now < sample.ceiling()
    }

    fn set(&self, inode: u64) -> &RwLock<[Pin; SET_PINS]> {
        &self.sets[self.hasher.hash_one(inode) as usize % self.sets.len()]
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use proptest::prelude::*;

    use super::*;

    const TICK_NANOS: u64 = 10_000_000;
    const START_NANOS: u64 = 1_700_000_000_000_000_007;

    /// Moves by a nanosecond whenever it is read.
    impl Clock for &Cell<u64> {
        fn now_nanos(&self) -> u64 {
            self.replace(self.get() + 1)
        }

        fn tick_nanos(&self) -> u64 {
            self.get() - (self.get() - START_NANOS) % TICK_NANOS
        }
    }

    fn read(values: &ChangeValues<&Cell<u64>>, sample: Sample) -> u64 {
        values.value(values.moment(), sample, false).unwrap()
    }

    #[derive(Clone, Debug)]
    enum Step {
        Wait(u64),
        OwnChange,
        LocalChange { looks: u64 },
        LosePin,
        Restart,
    }

    fn step() -> impl Strategy<Value = Step> {
        prop_oneof![
            (0..TICK_NANOS).prop_map(Step::Wait),
            (0..3_000_000_000u64).prop_map(Step::Wait),
            Just(Step::OwnChange),
            Just(Step::OwnChange),
            (0..2u64).prop_map(|looks| Step::LocalChange { looks }),
            Just(Step::LosePin),
            Just(Step::Restart),
        ]
    }

    proptest! {
        #[test]
        fn value_rises_with_changes_never_falls_and_stays_while_pinned(
            steps in prop::collection::vec(step(), 1..80),
            step_nanos in prop::sample::select(vec![1, 1_000_000_000, LONG_STEP_NANOS]),
        ) {
            let time = Cell::new(START_NANOS);
            let stamp = || (&time).tick_nanos() / step_nanos * step_nanos;
            let mut values = ChangeValues::new(&time, 1);
            let mut file = Sample { inode: 1, ctime_nanos: stamp(), looks: 0 };
            let mut last = read(&values, file);
            let mut pinned = false;
            for step in steps {
                let mut must_rise = false;
                match step {
                    Step::Wait(nanos) => time.set(time.get() + nanos),
                    Step::OwnChange => {
                        file.ctime_nanos = stamp();
                        prop_assert!(values.pin(file));
                        (must_rise, pinned) = (true, true);
                    }
                    Step::LocalChange { looks } => {
                        must_rise = !pinned || (stamp(), looks) != (file.ctime_nanos, file.looks);
                        (file.ctime_nanos, file.looks) = (stamp(), looks);
                        pinned &= !must_rise;
                    }
                    Step::LosePin => {
                        for inode in (2..).take(SET_PINS) {
                            let other = Sample { inode, ctime_nanos: stamp(), looks: 0 };
                            prop_assert!(values.pin(other));
                        }
                        pinned = false;
                    }
                    Step::Restart => (values, pinned) = (ChangeValues::new(&time, 1), false),
                }
                let value = read(&values, file);
                match (must_rise, pinned) {
                    (true, _) => prop_assert!(value > last),
                    (false, true) => prop_assert_eq!(value, last),
                    (false, false) => prop_assert!(value >= last),
                }
                last = value;
            }
        }
    }

    #[test]
    fn an_old_object_has_one_value_whether_ctime_is_fine_or_coarse() {
        let time = Cell::new(START_NANOS + WINDOW_NANOS);
        let file = Sample { inode: 1, ctime_nanos: START_NANOS, looks: 0 };
        for pins in [0, 1, 1] {
            assert_eq!(read(&ChangeValues::new(&time, pins), file), START_NANOS + WINDOW_NANOS);
        }
    }

    #[test]
    fn new_files_do_not_take_the_pin_of_the_directory_that_they_are_made_in() {
        let time = Cell::new(START_NANOS);
        let values = ChangeValues::new(&time, SET_PINS);
        let dir = Sample { inode: 1, ctime_nanos: START_NANOS, looks: 0 };
        for inode in 2..20 {
            assert!(values.pin(dir));
            let pinned = read(&values, dir);
            assert!(values.pin(Sample { inode, ..dir }));
            assert_eq!(read(&values, dir), pinned);
        }
    }

    /// Its tick never ends, and it moves by a tick's length whenever it is read.
    struct Stalled(Cell<u64>);

    impl Clock for Stalled {
        fn now_nanos(&self) -> u64 {
            self.0.replace(self.0.get() + TICK_NANOS)
        }

        fn tick_nanos(&self) -> u64 {
            START_NANOS
        }
    }

    #[test]
    fn local_changes_show_while_a_tick_is_seconds_overdue() {
        let values = ChangeValues::new(Stalled(Cell::new(START_NANOS)), 1);
        let file = Sample { inode: 1, ctime_nanos: START_NANOS, looks: 0 };
        let seen: Vec<_> =
            (0..500).map(|_| values.value(values.moment(), file, false).unwrap()).collect();
        assert!(seen.is_sorted_by(|earlier, later| earlier < later));
    }

    #[test]
    fn a_change_that_outlasts_the_window_asks_for_a_touch() {
        let time = Cell::new(START_NANOS + WINDOW_NANOS);
        let file = Sample { inode: 1, ctime_nanos: START_NANOS, looks: 0 };
        assert!(!ChangeValues::new(&time, 1).pin(file));
    }
}
