//! Ten minutes of mixed load, with clients that come and go.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use trunkline::client::bench::{self, Settings, Workload};
use trunkline::client::{Access, Client, LockKind, Options, Target};

use crate::Result;
use crate::process::Process;

const MINUTES: u32 = 10;
const LEASE_SECONDS: &str = "5";
/// Enough that a name comes again only after a lease.
const NAMES: usize = 1500;

/// One client's life. Every third leaves its open and its lock behind, which the server keeps until
/// the next visitor of that file wants the lock.
fn visit(target: &Target, number: usize) -> Result {
    let mut client = Client::connect(target, &Options::default())?;
    let (root, name) = (client.root(), (number % NAMES).to_string());
    let vanishes = number.is_multiple_of(3);
    let mut file = match vanishes && number >= NAMES {
        true => client.open(&root, &name, Access::ReadWrite)?,
        false => client.create(&root, &name, 0o644)?,
    };
    client.write(&mut file, 0, &vec![1; 1 << (number % 21)])?;
    client.lock(&mut file, 0..10, LockKind::Exclusive)?;
    client.commit(&mut file)?;
    client.list(&root)?;
    if !vanishes {
        client.close(file)?;
        client.remove(&root, &name)?;
    }
    Ok(())
}

pub fn run() -> Result {
    let server = Process::start(&std::env::temp_dir(), &["--no-sync", "--lease", LEASE_SECONDS])?;
    let (target, is_over) = (server.target()?, AtomicBool::new(false));
    let mut settings = Settings::default();
    (settings.rate, settings.warm_up, settings.duration) =
        (Some(5000.0), Duration::ZERO, Duration::from_secs(15));
    std::thread::scope(|scope| {
        let visitors = scope.spawn(|| -> Result<usize> {
            let mut count = 0;
            while !is_over.load(Relaxed) {
                visit(&target, count)?;
                count += 1;
                std::thread::sleep(Duration::from_millis(10));
            }
            Ok(count)
        });
        println!("minute   MiB   descriptors");
        let load = (1..=MINUTES).try_for_each(|minute| -> Result {
            (0..4).try_for_each(|_| bench::run(&target, Workload::Mix, &settings).map(drop))?;
            println!(
                "{minute:>6}{:>6}{:>14}",
                server.resident_bytes()? >> 20,
                server.descriptors()?
            );
            Ok(())
        });
        is_over.store(true, Relaxed);
        println!("{} clients came and went.", visitors.join().expect("no panic")?);
        load
    })
}
