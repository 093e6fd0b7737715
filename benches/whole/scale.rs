//! Memory and time, by the amount of state.

use std::path::Path;
use std::time::Instant;

use trunkline::client::{Client, Options};
use trunkline::measure::Crowd;

use crate::Result;
use crate::process::{MAX_DESCRIPTORS, Process};

const CLIENTS: usize = 10_000;
const OPENS_PER_CLIENT: usize = 100;
const SIZES: [usize; 2] = [10_000, 100_000];
const ROUNDS: usize = 7;
const ROWS: [&str; 4] =
    ["locks, rising", "locks, scattered", "creates in a directory", "entries listed"];

/// Each open is of a file of its own, on tmpfs. The clients' own records are counted in.
pub fn memory() -> Result {
    let server = Process::start(Path::new("/dev/shm"), &["--lease", "3600"])?;
    for number in 0..CLIENTS * OPENS_PER_CLIENT {
        std::fs::File::create(server.path(&number.to_string()))?;
    }
    let (mut crowd, before) = (Crowd::connect(server.address), server.resident_bytes()?);
    for first in (0..CLIENTS).map(|client| client * OPENS_PER_CLIENT) {
        crowd.open(first..first + OPENS_PER_CLIENT);
    }
    let (opens, grown) = (CLIENTS * OPENS_PER_CLIENT, server.resident_bytes()? - before);
    println!("{CLIENTS} clients hold {opens} opens in {} bytes each,", grown / opens);
    println!("with {} of {MAX_DESCRIPTORS} descriptors.", server.descriptors()?);
    Ok(())
}

/// Microseconds for each of `size` things, for each of the [`ROWS`].
fn costs(size: usize) -> Result<[f64; ROWS.len()]> {
    let server = Process::start(&std::env::temp_dir(), &["--no-sync"])?;
    let mut crowd = Crowd::connect(server.address);
    let mut client = Client::connect(&server.target()?, &Options::default())?;
    let mut lap = Instant::now();
    let mut cost =
        || std::mem::replace(&mut lap, Instant::now()).elapsed().as_secs_f64() * 1e6 / size as f64;
    crowd.lock("rising", size as u32, 1);
    let rising = cost();
    crowd.lock("scattered", size as u32, 2_654_435_761);
    let scattered = cost();
    crowd.open(0..size);
    let made = cost();
    assert_eq!(client.list(&client.root())?.len(), size + 2);
    Ok([rising, scattered, made, cost()])
}

pub fn growth() -> Result {
    let rounds: Vec<_> =
        (0..ROUNDS).map(|_| Ok([costs(SIZES[0])?, costs(SIZES[1])?])).collect::<Result<_>>()?;
    println!("µs each, the median of {ROUNDS} {:>10}{:>10}{:>10}", SIZES[0], SIZES[1], "growth");
    for (row, name) in ROWS.iter().enumerate() {
        let [small, large] =
            [0, 1].map(|size| crate::median(rounds.iter().map(|round| round[size][row])));
        println!("{name:<25}{small:>10.2}{large:>10.2}{:>9.0}%", (large / small - 1.0) * 100.0);
    }
    Ok(())
}
