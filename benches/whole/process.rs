//! `trunkline serve` on core 0, with its default settings and a limit on its descriptors.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;
use trunkline::client::Target;

use crate::Result;

pub const MAX_DESCRIPTORS: usize = 20_000;

pub struct Process {
    child: Child,
    pub address: SocketAddr,
    home: TempDir,
}

impl Process {
    /// It serves a new directory below `parent`.
    pub fn start(parent: &Path, flags: &[&str]) -> Result<Self> {
        let home = TempDir::new_in(parent)?;
        std::fs::create_dir(home.path().join("export"))?;
        let mut child = Command::new("prlimit")
            .args([&format!("--nofile={MAX_DESCRIPTORS}"), env!("CARGO_BIN_EXE_trunkline")])
            .args([
                "serve",
                "export",
                "--listen",
                "127.0.0.1:0",
                "--cores",
                "0",
                "--state-dir",
                "state",
            ])
            .args(["--no-root-squash", "--log-level", "warn"])
            .args(flags)
            .current_dir(home.path())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut mount_command = String::new();
        BufReader::new(child.stdout.as_mut().ok_or("no output")?).read_line(&mut mount_command)?;
        let port = mount_command
            .split([' ', ','])
            .find_map(|word| word.strip_prefix("port=")?.parse().ok());
        Ok(Self {
            child,
            address: ([127, 0, 0, 1], port.ok_or("the server did not start")?).into(),
            home,
        })
    }

    pub fn target(&self) -> Result<Target> {
        Ok(format!("{}:/", self.address).parse()?)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join("export").join(name)
    }

    pub fn resident_bytes(&self) -> Result<usize> {
        let statm = std::fs::read_to_string(format!("/proc/{}/statm", self.child.id()))?;
        Ok(statm.split(' ').nth(1).ok_or("no size")?.parse::<usize>()? * rustix::param::page_size())
    }

    pub fn descriptors(&self) -> Result<usize> {
        Ok(std::fs::read_dir(format!("/proc/{}/fd", self.child.id()))?.count())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}
