//! The real operations and state under virtual time, with all that can go wrong drawn from a seed.
//!
//!     SIMULATION_SEEDS=0..10000 cargo test --lib simulation
//!
//! Each client believes in what it was granted for as long as the protocol says that it may. Then no
//! two beliefs may conflict, and none may be denied by a server, whatever becomes of the file's mode.
//! That includes the opens and locks that a client grants to itself under a delegation. The disk must
//! have each write that was acknowledged as stable, and a time that was set until the next write.

mod belief;
mod checks;
mod client;
mod disk;
mod node;
mod world;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use self::world::World;
use crate::state::planted::Fault;

const LEASE_MILLIS: u64 = 5000;
/// Two files, each with two names.
const NAMES: [[&[u8]; 2]; 2] = [[b"a", b"a2"], [b"b", b"b2"]];
/// The users of each client. The first owns the files.
const UIDS: [u32; 2] = [1000, 2000];
/// The mtime that clients set.
const SET_SECONDS: i64 = 1_000_000_000;

/// A fault that is put into the servers, to show that it is found.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Plant {
    ShortLease,
    RestartForgetsRecords,
    MoveForgetsLastChanges,
    SyncDoesNothing,
    Rule(Fault),
}

/// SplitMix64.
struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) % bound
    }

    fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}

/// How often each thing has happened.
type Census = BTreeMap<&'static str, u64>;

#[test]
fn nothing_conflicts_nothing_stable_is_lost_and_nothing_is_left() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or("0..100".into());
    let (first, end) = seeds.split_once("..").expect("SIMULATION_SEEDS is a range, such as 7..8");
    let (seeds, mut total) = (first.parse::<u64>().unwrap()..end.parse().unwrap(), Census::new());
    for seed in seeds.clone() {
        let census = catch_unwind(|| World::run(seed, None));
        let census = census
            .unwrap_or_else(|_| panic!("replay it with SIMULATION_SEEDS={seed}..{}", seed + 1));
        census.into_iter().for_each(|(what, count)| *total.entry(what).or_default() += count);
    }
    println!("{total:?}");
    for what in [
        "open",
        "share denied",
        "lock",
        "lock denied",
        "access denied",
        "mode change",
        "time set",
        "link",
        "read delegation",
        "write delegation",
        "local open",
        "local lock",
        "claimed open",
        "claimed lock",
        "CB_GETATTR",
        "reclaimed delegation",
        "recall",
        "stable write",
        "reclaimed open",
        "reclaimed lock",
        "lost state",
        "lost session",
        "restart",
        "move",
        "storage error",
    ] {
        assert!(total.contains_key(what) || seeds.end - seeds.start < 100, "no {what}");
    }
}

#[test]
fn a_seed_replays_its_run() {
    assert!((0..5).all(|seed| World::run(seed, None) == World::run(seed, None)));
}

#[test]
fn a_planted_fault_is_found() {
    use Plant::*;
    for plant in [ShortLease, RestartForgetsRecords, MoveForgetsLastChanges, SyncDoesNothing] {
        assert!(
            (0..200).any(|seed| catch_unwind(|| World::run(seed, Some(plant))).is_err()),
            "{plant:?}"
        );
    }
}

/// Each must show as what it does to a client, within the seeds that are run by default.
#[test]
fn a_missing_rule_for_delegations_is_found() {
    for (fault, symptom) in [
        (Fault::ReadDelegationBesideOwnWrite, "grants conflict"),
        (Fault::ModeChangeEndsOpens, "got Access"),
        (Fault::HolderStaysModified, "lost the time that was set"),
    ] {
        let run = |seed| catch_unwind(|| World::run(seed, Some(Plant::Rule(fault)))).err();
        let failure = (0..100).find_map(|seed| Some((seed, run(seed)?.downcast::<String>())));
        let (seed, message) = failure.unwrap_or_else(|| panic!("{fault:?} is not found"));
        assert!(message.unwrap().contains(symptom), "{fault:?} shows otherwise with seed {seed}");
        println!("{fault:?} is found with seed {seed}");
    }
}
