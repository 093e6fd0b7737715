//! One client's cached GETATTRs, at a fixed rate, while another keeps the same core's disk busy.

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::fs::{Advice, fadvise};
use trunkline::client::bench::{self, Settings, Workload};
use trunkline::client::{Client, Options};

use crate::Result;
use crate::process::Process;

const ROUNDS: usize = 15;
const RATE: f64 = 1000.0;
const FILE_BYTES: usize = 256 << 20;
const STEP_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Activity {
    Idle,
    ColdReads,
    /// With no part for the server, which shows what the machine itself adds.
    LocalColdReads,
    Syncs,
}

const ACTIVITIES: [(Activity, &str); 4] = [
    (Activity::Idle, "is idle"),
    (Activity::ColdReads, "reads cold data"),
    (Activity::LocalColdReads, "reads it locally"),
    (Activity::Syncs, "writes and syncs"),
];

struct Round {
    mib_per_second: f64,
    p50_micros: f64,
    p99_micros: f64,
    /// A hypervisor has stolen less than one tick.
    is_calm: bool,
}

fn stolen_ticks() -> Result<u64> {
    let totals = std::fs::read_to_string("/proc/stat")?;
    Ok(totals.split_whitespace().nth(8).ok_or("/proc/stat has no stolen time")?.parse()?)
}

/// Lets this thread run only when no other wants its core, so that the timed client never waits for it.
fn give_way() -> Result {
    let (thread, priority) = (rustix::thread::gettid().as_raw_nonzero().to_string(), "0");
    let status =
        std::process::Command::new("chrt").args(["--idle", "--pid", priority, &thread]).status()?;
    Ok(status.success().then_some(()).ok_or("chrt has failed")?)
}

/// Waking a halted processor can take a virtual machine milliseconds, which would hide all else.
fn keep_awake(core: usize, is_over: &AtomicBool) -> Result {
    core_affinity::set_for_current(core_affinity::CoreId { id: core });
    give_way()?;
    while !is_over.load(Relaxed) {
        std::thread::yield_now();
    }
    Ok(())
}

pub fn run() -> Result {
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let idlers = [0, 1].map(|core| scope.spawn(move || keep_awake(core, is_over)));
        let measured = scope.spawn(measure).join();
        is_over.store(true, Relaxed);
        let idled = idlers.map(|idler| idler.join());
        [measured].into_iter().chain(idled).try_for_each(|outcome| outcome.expect("no panic"))
    })
}

fn measure() -> Result {
    let server = Process::start(&std::env::temp_dir(), &[])?;
    core_affinity::set_for_current(core_affinity::CoreId { id: 1 });
    let (target, mut data) = (server.target()?, vec![1; STEP_BYTES]);
    let mut client = Client::connect(&target, &Options::default())?;
    let mut file = client.create(&client.root(), "busy", 0o600)?;
    let offsets = || (0..FILE_BYTES as u64).step_by(STEP_BYTES);
    offsets().try_for_each(|offset| client.write(&mut file, offset, &data))?;
    client.commit(&mut file)?;
    let local = std::fs::File::open(server.path("busy"))?;
    let mut settings = Settings::default();
    (settings.connections, settings.rate) = (1, Some(RATE));
    (settings.warm_up, settings.duration) = (Duration::from_millis(100), Duration::from_secs(1));

    let mut round = |activity| -> Result<Round> {
        let is_over = AtomicBool::new(activity == Activity::Idle);
        let disturb = || -> Result<f64> {
            // The others wait for the server at each step, and would starve behind `keep_awake`.
            if activity == Activity::LocalColdReads {
                give_way()?;
            }
            let (began, mut bytes) = (Instant::now(), 0);
            for offset in offsets().cycle().take_while(|_| !is_over.load(Relaxed)) {
                if offset == 0 && activity != Activity::Syncs {
                    fadvise(&local, 0, None, Advice::DontNeed)?;
                }
                match activity {
                    Activity::Syncs => {
                        client.write(&mut file, offset, &data)?;
                        client.commit(&mut file)?;
                    }
                    Activity::LocalColdReads => local.read_exact_at(&mut data, offset)?,
                    _ => drop(client.read(&file, offset, &mut data)?),
                }
                bytes += STEP_BYTES;
            }
            Ok((bytes >> 20) as f64 / began.elapsed().as_secs_f64())
        };
        let stolen_before = stolen_ticks()?;
        let (report, mib_per_second) = std::thread::scope(|scope| {
            let other = scope.spawn(disturb);
            let report = bench::run(&target, Workload::GetAttr, &settings);
            is_over.store(true, Relaxed);
            (report, other.join().expect("no panic"))
        });
        let (report, is_calm) = (report?, stolen_ticks()? == stolen_before);
        let [p50_micros, p99_micros] =
            [50.0, 99.0].map(|at| report.latency(at).as_secs_f64() * 1e6);
        Ok(Round { mib_per_second: mib_per_second?, p50_micros, p99_micros, is_calm })
    };
    let mut results = ACTIVITIES.map(|_| Vec::new());
    for _ in 0..ROUNDS {
        for ((activity, _), rounds) in ACTIVITIES.iter().zip(&mut results) {
            rounds.push(round(*activity)?);
        }
    }
    print(&results);
    Ok(())
}

fn print(results: &[Vec<Round>]) {
    println!("The median of {ROUNDS} rounds, in µs. In a calm one, no tick was stolen.");
    println!(
        "The other client   its MiB/s     p50     p99   worst p99   calm rounds   their worst"
    );
    for ((_, name), rounds) in ACTIVITIES.iter().zip(results) {
        let median = |figure: fn(&Round) -> f64| crate::median(rounds.iter().map(figure));
        let (rate, p50) = (median(|it| it.mib_per_second), median(|it| it.p50_micros));
        let (p99, calm) = (median(|it| it.p99_micros), rounds.iter().filter(|it| it.is_calm));
        let worst = rounds.iter().map(|it| it.p99_micros).fold(f64::NAN, f64::max);
        let (count, of_calm) =
            (calm.clone().count(), calm.map(|it| it.p99_micros).fold(f64::NAN, f64::max));
        println!(
            "{name:<18}{rate:>10.0}{p50:>8.0}{p99:>8.0}{worst:>12.0}{count:>14}{of_calm:>14.0}"
        );
    }
}
