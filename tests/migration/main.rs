//! Migration between two `trunkline serve` processes.

#![cfg(feature = "cli")]

mod command;
mod crashes;
#[path = "../support/daemon.rs"]
#[expect(dead_code, reason = "other tests use the rest")]
mod daemon;
mod relay;
mod released;

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use daemon::Daemon;
use tempfile::TempDir;
use trunkline::client::{Client, File, LockKind, Options};

const NFS_PORT: u16 = 12049;
const PEER_PORT: u16 = 12050;

/// A loopback address that nobody else uses, so that a server finds its ports free after a restart.
fn own_address() -> Ipv4Addr {
    static COUNT: AtomicU32 = AtomicU32::new(1);
    let number = (std::process::id() << 10) | COUNT.fetch_add(1, Ordering::Relaxed);
    Ipv4Addr::from_bits(0x7f80_0000 | (number & 0x3f_ffff))
}

/// A source and a standby for the one directory /vol.
struct Pair {
    servers: [Daemon; 2],
    /// Where each listens for migrations.
    peers: [String; 2],
    shared: TempDir,
}

impl Pair {
    /// `more` goes into the section `[migration]`.
    fn start(more: &str) -> Self {
        Self::of_programs([Path::new(daemon::PROGRAM); 2], more)
    }

    fn of_programs(programs: [&Path; 2], more: &str) -> Self {
        let shared = TempDir::new().unwrap();
        let (vol, key) = (shared.path().join("vol"), shared.path().join("key"));
        fs::create_dir(&vol).and(fs::write(&key, "the secret of these two")).unwrap();
        let addresses = [own_address(), own_address()];
        let peers = addresses.map(|address| format!("{address}:{PEER_PORT}"));
        let servers = [0, 1].map(|side| {
            let config = format!(
                "cores = [0]\n{}standby = {}\n[migration]\nlisten = '{}'\nkey_file = {key:?}\n{more}\n",
                daemon::export("vol").replace("'vol'", &format!("{vol:?}")),
                side == 1,
                peers[side],
            );
            Daemon::start_program(programs[side], &format!("{}:{NFS_PORT}", addresses[side]), &config)
        });
        Self { servers, peers, shared }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.shared.path().join(name)
    }

    /// What the status of one side says of /vol.
    fn vol(&self, side: usize, key: &str) -> String {
        self.servers[side].json(&["status"])["exports"][0][key].as_str().unwrap_or_default().into()
    }

    /// A client of the source with a lock on all of a new file. It waits out DELAY.
    fn holder(&self) -> (Client, File) {
        let target = format!("{}:/vol", self.servers[0].address).parse().unwrap();
        let mut client = Client::connect(&target, &Options::default()).unwrap();
        let mut file = client.create(&client.root(), "file", 0o666).unwrap();
        client.lock(&mut file, .., LockKind::Exclusive).unwrap();
        (client, file)
    }
}
