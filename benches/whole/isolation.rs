//! One client's cached GETATTRs, at a fixed rate, while another keeps the same core's disk busy.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::fs::{Advice, fadvise};
use trunkline::client::bench::{self, Settings, Workload};
use trunkline::client::{Client, Options};

use crate::Result;
use crate::process::Process;

const RATE: f64 = 1000.0;
const FILE_BYTES: usize = 256 << 20;
const STEP_BYTES: usize = 128 << 10;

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
    let mut settings = Settings::default();
    (settings.connections, settings.rate, settings.duration) =
        (1, Some(RATE), Duration::from_secs(5));

    println!("The other client      its MiB/s    p50 µs    p99 µs");
    for activity in ["is idle", "reads cold data", "writes and syncs"] {
        let is_over = AtomicBool::new(activity == "is idle");
        let disturb = || -> Result<usize> {
            give_way()?;
            let mut steps = 0;
            for offset in offsets().cycle().take_while(|_| !is_over.load(Relaxed)) {
                if activity == "writes and syncs" {
                    client
                        .write(&mut file, offset, &data)
                        .and_then(|()| client.commit(&mut file))?;
                } else {
                    if offset == 0 {
                        fadvise(
                            std::fs::File::open(server.path("busy"))?,
                            0,
                            None,
                            Advice::DontNeed,
                        )?;
                    }
                    client.read(&file, offset, &mut data)?;
                }
                steps += 1;
            }
            Ok(steps)
        };
        let (report, steps) = std::thread::scope(|scope| {
            let other = scope.spawn(disturb);
            let report = bench::run(&target, Workload::GetAttr, &settings);
            is_over.store(true, Relaxed);
            (report, other.join().expect("no panic"))
        });
        let (report, mib) = (report?, (steps? * STEP_BYTES) >> 20);
        let [p50, p99] = [50.0, 99.0].map(|percentile| report.latency(percentile).as_micros());
        let seconds = (settings.warm_up + settings.duration).as_secs() as usize;
        println!("{activity:<20}{:>11}{p50:>10}{p99:>10}", mib / seconds);
    }
    Ok(())
}
