//! Work on the state table, on two cores against one.
//!
//! A machine's speed drifts, and its cores may slow each other down. So the cases take short turns, and
//! one of them gives each core a table of its own, which leaves them only the epoch to share.

use std::sync::Barrier;
use std::time::{Duration, Instant};

use core_affinity::CoreId;
use trunkline::measure::{StateTable, Worker};

use crate::Result;

const ROUNDS: usize = 51;
const WARM_UP: Duration = Duration::from_millis(10);
const TURN: Duration = Duration::from_millis(25);
const USES_PER_CLOCK: u64 = 32;

struct Load {
    name: &'static str,
    /// A core's next file, by how many it has used.
    file: fn(u64, u64) -> u64,
    reads: usize,
    /// Other files that are open in a table.
    held: u64,
}

const PLAIN: Load =
    Load { name: "no file twice", file: |core, count| count * 2 + core, reads: 0, held: 0 };

const LOADS: [Load; 5] = [
    PLAIN,
    Load { name: "with 100 reads each", reads: 100, ..PLAIN },
    Load { name: "beside 200,000 opens", held: 200_000, ..PLAIN },
    Load { name: "the same, one a core", file: |core, _| core, held: 200_000, ..PLAIN },
    Load { name: "one file for both", file: |_, _| 0, ..PLAIN },
];

/// One core's files a second in each turn of a round.
struct Round {
    alone: f64,
    together: f64,
    apart: f64,
}

fn take_turns(core: usize, shared: &StateTable, barrier: &Barrier, load: &Load) -> Vec<Round> {
    assert!(core_affinity::set_for_current(CoreId { id: core }), "this needs cores 0 and 1");
    let (own, mut count) = (StateTable::new(2), 0);
    let mut rate = |worker: &Worker<'_>, time: Duration| {
        let (began, first) = (Instant::now(), count);
        while began.elapsed() < time {
            for _ in 0..USES_PER_CLOCK {
                worker.use_file(&(load.file)(core as u64, count).to_be_bytes(), load.reads);
                count += 1;
            }
        }
        (count - first) as f64 / began.elapsed().as_secs_f64()
    };
    let mut turn = |worker: Option<&Worker<'_>>| {
        barrier.wait();
        worker.map_or(0.0, |worker| [WARM_UP, TURN].map(|time| rate(worker, time))[1])
    };
    let (shared, own) = (shared.worker(core), own.worker(core));
    for (worker, held) in [(&shared, load.held / 2), (&own, load.held)] {
        (0..held).for_each(|number| worker.hold(format!("{core}: {number:08}").as_bytes()));
    }
    let round = |_| Round {
        alone: turn((core == 0).then_some(&shared)) + turn((core == 1).then_some(&shared)),
        together: turn(Some(&shared)),
        apart: turn(Some(&own)),
    };
    (0..ROUNDS).map(round).collect()
}

pub fn run() -> Result {
    println!("The median of {ROUNDS}      µs on one core   two cores   with a table each");
    for load in &LOADS {
        let (table, barrier) = (&StateTable::new(2), &Barrier::new(2));
        let [first, second] = std::thread::scope(|scope| {
            [0, 1]
                .map(|core| scope.spawn(move || take_turns(core, table, barrier, load)))
                .map(|thread| thread.join().expect("no panic"))
        });
        let median = |figure: fn(&Round) -> f64| {
            let ratio =
                |(a, b): (&Round, &Round)| (figure(a) + figure(b)) / ((a.alone + b.alone) / 2.0);
            crate::median(first.iter().zip(&second).map(ratio))
        };
        let micros = median(|_| 0.5e6);
        let (together, apart) = (median(|round| round.together), median(|round| round.apart));
        println!("{:<22}{micros:>14.2}{together:>12.2}{apart:>20.2}", load.name);
    }
    Ok(())
}
