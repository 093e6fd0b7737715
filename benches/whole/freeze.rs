//! How long a migration freezes an export, by the amount of its state.
//!
//! Two servers in this process pass one directory back and forth over loopback. Each open has one
//! lock, and one more client locks and unlocks throughout.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use trunkline::client::{self, Access, Client, File, LockKind, Options, Target};
use trunkline::migration::{Key, Settings};
use trunkline::{Export, Rule, Server};

use crate::Result;

const SIZES: [usize; 3] = [1_000, 10_000, 100_000];
const FILES_PER_CLIENT: usize = 1_000;
const MOVES: usize = 5;
const LEASE_SECONDS: u32 = 3600;

fn start(home: &Path, side: u8) -> Result<Server> {
    let address = (Ipv4Addr::new(127, 0, 0, 1 + side), 0).into();
    let mut rule = Rule::default();
    rule.root_squash = false;
    let export = Export::directory(home.join("vol"))?.at("/vol").rule(rule);
    let server = Server::builder(export.sync(false).standby(side == 1))
        .listen(address)
        .state_dir(home.join(format!("state-{side}")))
        .lease_seconds(LEASE_SECONDS)
        .migration(Settings::new(Key::new(b"the secret of this benchmark")?).listen(address));
    Ok(server.start()?)
}

/// A client with `count` opens, each with a lock. They are of files of its own, or of the `shared` one.
fn holder(
    target: &Target,
    number: usize,
    count: usize,
    shared: bool,
) -> client::Result<(Client, Vec<File>)> {
    let mut client = Client::connect(target, &Options::default())?;
    let dir = client.mkdir(&client.root(), number.to_string(), 0o755)?;
    let hold = |index: usize| {
        let mut file = match shared {
            true => client.open(&client.root(), "shared", Access::ReadWrite)?,
            false => client.create(&dir, index.to_string(), 0o644)?,
        };
        let byte = (1 + number * FILES_PER_CLIENT + index) as u64;
        client.lock(&mut file, byte..=byte, LockKind::Exclusive).map(|()| file)
    };
    let files = (0..count).map(hold).collect::<client::Result<_>>()?;
    Ok((client, files))
}

/// For each move, in milliseconds: all of it, the freeze, and the busy client's longest wait.
fn measure(size: usize, shared: bool) -> Result<Vec<[f64; 3]>> {
    let home = tempfile::tempdir()?;
    std::fs::create_dir(home.path().join("vol"))?;
    std::fs::write(home.path().join("vol/shared"), "")?;
    let servers = [start(home.path(), 0)?, start(home.path(), 1)?];
    let target = format!("{}:/vol", servers[0].addresses()[0]).parse()?;
    let holders = (0..size / FILES_PER_CLIENT)
        .map(|number| holder(&target, number, FILES_PER_CLIENT, shared))
        .collect::<client::Result<Vec<_>>>()?;
    let (mut client, mut files) = holder(&target, size, 1, shared)?;
    let (is_over, longest_micros) = (AtomicBool::new(false), AtomicU64::new(0));
    let one_move = |round: usize| -> Result<[f64; 3]> {
        let peer = servers[1 - round % 2].status().migration.ok_or("it does not listen")?;
        longest_micros.store(0, SeqCst);
        let began = Instant::now();
        let moved = servers[round % 2].migrate("/vol", peer, Default::default(), |_| {})?;
        let whole = began.elapsed().as_secs_f64() * 1000.0;
        assert!(moved.opens == size + 1 && moved.locks > size, "{moved:?}");
        // For the client to follow, and the source to free what has left.
        std::thread::sleep(Duration::from_secs(1));
        let frozen = moved.frozen_millis.ok_or("it was not frozen")?;
        Ok([whole, frozen, longest_micros.load(SeqCst) as f64 / 1000.0])
    };
    let times = std::thread::scope(|scope| {
        let busy = scope.spawn(|| -> client::Result<()> {
            while !is_over.load(SeqCst) {
                let began = Instant::now();
                client.lock(&mut files[0], 0..1, LockKind::Exclusive)?;
                client.unlock(&mut files[0], 0..1)?;
                longest_micros.fetch_max(began.elapsed().as_micros() as u64, SeqCst);
                std::thread::sleep(Duration::from_millis(1));
            }
            Ok(())
        });
        let times = (0..MOVES).map(one_move).collect();
        is_over.store(true, SeqCst);
        busy.join().map_err(|_| "the busy client panicked")??;
        times
    });
    drop(holders);
    times
}

pub fn run() -> Result<()> {
    println!("Milliseconds: the median of {MOVES} moves, and the worst.");
    println!(
        "{:>15}{:>8}{:>18}{:>18}{:>18}",
        "opens and locks", "files", "whole move", "frozen", "client's wait"
    );
    for (size, shared) in
        [false, true].into_iter().flat_map(|shared| SIZES.map(|size| (size, shared)))
    {
        let mut times = measure(size, shared)?;
        print!("{size:>15}{:>8}", if shared { 1 } else { size });
        for column in 0..3 {
            times.sort_by(|a, b| a[column].total_cmp(&b[column]));
            print!("{:>10.1}{:>8.1}", times[MOVES / 2][column], times[MOVES - 1][column]);
        }
        println!();
    }
    Ok(())
}
