//! What the `trunkline` command says when an administrator makes a mistake.

#![cfg(feature = "cli")]

mod advice;
#[path = "../support/daemon.rs"]
#[expect(dead_code, reason = "other tests use the rest")]
mod daemon;
mod exposure;
mod reports;
mod second_server;
#[path = "../support/skip.rs"]
mod skip;
#[path = "../support/system.rs"]
mod system;
mod values;

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use daemon::{Daemon, export};
use serde_json::{Value, json};
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_trunkline");

/// A home directory with a directory `vol`, in which commands run.
struct Home(TempDir);

/// What a command has printed.
struct Printed {
    succeeded: bool,
    output: String,
    errors: String,
}

impl Printed {
    fn by(mut command: Command) -> Self {
        let done = command.output().unwrap();
        let [output, errors] = [done.stdout, done.stderr].map(|it| String::from_utf8(it).unwrap());
        Self { succeeded: done.status.success(), output, errors }
    }

    #[track_caller]
    fn json(&self) -> Value {
        assert!(self.succeeded, "{}", self.errors);
        serde_json::from_str(&self.output).unwrap()
    }

    #[track_caller]
    fn refusal(self) -> String {
        assert!(!self.succeeded, "{}", self.output);
        self.errors
    }
}

impl Home {
    fn new() -> Self {
        let home = Self(TempDir::new().unwrap());
        fs::create_dir(home.path("vol")).unwrap();
        home
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    /// `line` is split at its spaces.
    fn command_of(&self, program: impl AsRef<Path>, line: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        command.args(line.split(' ')).current_dir(self.0.path());
        command.env("HOME", self.path("")).env_remove("XDG_STATE_HOME");
        command
    }

    fn run(&self, line: &str) -> Printed {
        Printed::by(self.command_of(PROGRAM, line))
    }

    fn check(&self, config: &str) -> Printed {
        fs::write(self.path("config.toml"), config).unwrap();
        self.run("check config.toml --json")
    }

    /// The flags name what to serve. The server listens on loopback, and on any `--listen`.
    fn serve(&self, flags: &str) -> Serving {
        Serving::start(self.command_of(PROGRAM, &format!("serve --listen 127.0.0.1:0 {flags}")))
    }
}

/// A server that has its settings from flags. It is killed when this is dropped.
struct Serving {
    process: Child,
    log: tempfile::NamedTempFile,
}

impl Serving {
    fn start(mut command: Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        command.stdout(Stdio::piped()).stderr(File::create(log.path()).unwrap());
        let (mut server, mut line) =
            (Self { process: command.spawn().unwrap(), log }, String::new());
        BufReader::new(server.process.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(line.contains("mount"), "{}", fs::read_to_string(server.log.path()).unwrap());
        server
    }

    fn warnings(&self) -> String {
        warnings_in(&fs::read_to_string(self.log.path()).unwrap())
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}

fn warnings_in(log: &str) -> String {
    log.split_inclusive('\n').filter(|line| line.contains(" WARN ")).collect()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} are not all in: {text}");
}
