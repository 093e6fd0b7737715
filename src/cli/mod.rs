//! The command line. Results go to standard output; a failure is one message on standard error.

mod admin;
mod advice;
mod bench;
mod check;
mod daemon;
mod manual;
mod probe;
mod serve;
mod settings;
mod table;
mod values;

use std::env;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// What a shell reports for a process that SIGPIPE has ended.
const EXIT_BROKEN_PIPE: u8 = 128 + libc::SIGPIPE as u8;

/// An error's message is all that the user sees, so it gives the cause and the remedy.
type Result<T = (), E = Box<dyn std::error::Error>> = std::result::Result<T, E>;

/// A userspace NFSv4 server, and tools for any NFSv4 server.
#[derive(Parser)]
#[command(name = "trunkline", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a directory, memory or the exports of a config file to NFSv4 clients
    Serve(serve::Args),
    /// Validate a config file, and print what it means
    Check(check::Args),
    #[command(flatten)]
    Admin(admin::Command),
    /// Show the addresses and connection types by which any NFSv4 server can be reached
    Probe(probe::Args),
    /// Measure the request rate and latency of any NFSv4 server
    Bench(bench::Args),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    #[command(hide = true)]
    Man { dir: PathBuf },
}

pub fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| advice::correct(error).exit());
    let outcome = match cli.command {
        Command::Serve(args) => serve::run(args),
        Command::Check(args) => check::run(args),
        Command::Admin(command) => admin::run(command),
        Command::Probe(args) => probe::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Man { dir } => manual::write_pages(&dir),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.downcast_ref().is_some_and(OutputError::is_closed) {
        return ExitCode::from(EXIT_BROKEN_PIPE);
    }
    writeln!(io::stderr(), "trunkline: {error}").ok();
    ExitCode::FAILURE
}

#[derive(Debug, thiserror::Error)]
#[error("cannot write to standard output: {0}; check where it is redirected")]
struct OutputError(io::Error);

impl OutputError {
    fn is_closed(&self) -> bool {
        self.0.kind() == io::ErrorKind::BrokenPipe
    }
}

/// Prints a line of results. Unlike `println!`, does not panic if nobody reads it.
fn print_line(line: impl std::fmt::Display) -> Result {
    Ok(writeln!(io::stdout(), "{line}").map_err(OutputError)?)
}

fn print_json(value: &impl serde::Serialize) -> Result {
    print_line(serde_json::to_string_pretty(value)?)
}

fn default_state_dir() -> Result<PathBuf> {
    let configured =
        env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let folder = configured.or_else(|| Some(env::home_dir()?.join(".local/state")));
    Ok(folder
        .ok_or("this user has no home directory to keep state in. Give --state-dir")?
        .join("trunkline"))
}
