//! `trunkline serve --config` as a process of its own, on loopback.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use trunkline::client::{self, Client, Options};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_trunkline");
/// Only keeps a failure from hanging.
const PATIENCE: Duration = Duration::from_secs(60);
const DIRECTORIES: [&str; 6] = ["vol", "one", "two", "other", "never", "hidden"];

/// The section for one of [`DIRECTORIES`].
pub fn export(name: &str) -> String {
    format!(
        "[[export]]\nname = '/{name}'\npath = '{name}'\nclients = '127.0.0.0/8'\n\
         root_squash = false\nprivileged_ports = false\nsync = false\n"
    )
}

#[track_caller]
pub fn wait_until(holds: impl Fn() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "waited in vain");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// The command fails with one line, which has all of `parts`.
#[track_caller]
pub fn assert_fails(mut command: Command, parts: &[&str]) {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(1), 1), "{message}");
    assert!(output.stdout.is_empty());
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

pub struct Daemon {
    pub home: TempDir,
    /// Too long for a socket's address.
    pub state_dir: PathBuf,
    program: PathBuf,
    process: Option<Child>,
    endpoint: String,
    pub address: String,
}

impl Daemon {
    pub fn start(config: &str) -> Self {
        Self::start_at("127.0.0.1:0", config)
    }

    pub fn start_at(endpoint: &str, config: &str) -> Self {
        Self::start_program(Path::new(PROGRAM), endpoint, config)
    }

    pub fn start_program(program: &Path, endpoint: &str, config: &str) -> Self {
        let home = TempDir::new().unwrap();
        DIRECTORIES.iter().for_each(|name| fs::create_dir(home.path().join(name)).unwrap());
        let state_dir = home.path().join("long".repeat(40)).join("state");
        let mut daemon = Self {
            home,
            state_dir,
            program: program.into(),
            process: None,
            endpoint: endpoint.into(),
            address: String::new(),
        };
        daemon.configure(config);
        daemon.restart();
        daemon
    }

    /// Writes `config` from the second line on, and its endpoint after it.
    pub fn configure(&self, config: &str) {
        let (state_dir, endpoint) = (self.state_dir.display(), &self.endpoint);
        let text =
            format!("state_dir = '{state_dir}'\n{config}[[endpoint]]\naddress = '{endpoint}'\n");
        fs::write(self.home.path().join("config.toml"), text).unwrap();
    }

    pub fn restart(&mut self) {
        let mut command = Command::new(&self.program);
        command.args(["serve", "--config"]).arg(self.home.path().join("config.toml"));
        command.stdout(Stdio::piped()).stderr(File::create(self.home.path().join("log")).unwrap());
        let output = self.process.insert(command.spawn().unwrap()).stdout.as_mut().unwrap();
        let mut line = String::new();
        BufReader::new(output).read_line(&mut line).unwrap();
        assert!(line.contains("mount"), "{}", self.log());
        let status = self.json(&["status"]);
        let last = status["endpoints"].as_array().unwrap().last().unwrap();
        self.address = last["address"].as_str().unwrap().into();
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(self.process.as_ref().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).unwrap();
        }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap()
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command.args(args).arg("--state-dir").arg(&self.state_dir);
        command
    }

    #[track_caller]
    pub fn text(&self, args: &[&str]) -> String {
        let output = self.command(args).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.text(&[args, &["--json"]].concat())).unwrap()
    }

    /// A request that gets DELAY or GRACE fails.
    pub fn client(&self, path: &str) -> client::Result<Client> {
        let mut options = Options::default();
        (options.timeout, options.retry_for) = (PATIENCE, Duration::ZERO);
        Client::connect(&format!("{}:{path}", self.address).parse()?, &options)
    }

    /// Sets and confirms a client id under any name, which [`Client`] would not.
    pub fn register(&self, name: &[u8]) {
        const SETCLIENTID: u32 = 35;
        const SETCLIENTID_CONFIRM: u32 = 36;
        let mut arguments = [&[0; 8], &(name.len() as u32).to_be_bytes()[..], name].concat();
        // The padding, and a callback of zeroes.
        arguments.resize(arguments.len().next_multiple_of(4) + 16, 0);
        self.call(SETCLIENTID_CONFIRM, &self.call(SETCLIENTID, &arguments));
    }

    /// The result of a COMPOUND of one operation, from root under AUTH_SYS.
    fn call(&self, operation: u32, arguments: &[u8]) -> Vec<u8> {
        const LAST_FRAGMENT: u32 = 1 << 31;
        let (program, credential) = ([operation, 0, 2, 100_003, 4, 1], [1, 20, 0, 0, 0, 0, 0]);
        let head = [&program[..], &credential, &[0, 0, 0, 0, 1, operation]].concat();
        let head: Vec<_> = head.into_iter().flat_map(u32::to_be_bytes).collect();
        let call = [&head, arguments].concat();
        let (mut stream, mut mark) = (TcpStream::connect(&self.address).unwrap(), [0; 4]);
        stream
            .write_all(&[&(LAST_FRAGMENT | call.len() as u32).to_be_bytes(), &call[..]].concat())
            .unwrap();
        stream.read_exact(&mut mark).unwrap();
        let mut reply = vec![0; (u32::from_be_bytes(mark) - LAST_FRAGMENT) as usize];
        stream.read_exact(&mut reply).unwrap();
        assert_eq!(reply[40..44], [0; 4], "the operation's status");
        reply.split_off(44)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
    }
}
