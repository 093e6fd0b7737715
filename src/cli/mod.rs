//! The command line. Results go to standard output; a failure is one message on standard error.

mod bench;
mod serve;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// What a shell reports for a process that SIGPIPE has ended.
const EXIT_BROKEN_PIPE: u8 = 128 + libc::SIGPIPE as u8;

/// An error's message is all that the user sees, so it gives the cause and the remedy.
type Result<T = (), E = Box<dyn std::error::Error>> = std::result::Result<T, E>;

/// A userspace NFSv4 server, and tools for any NFSv4 server.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a directory, or memory, to NFSv4.0 clients
    Serve(serve::Args),
    /// Measure the request rate and latency of any NFSv4.0 server
    Bench(bench::Args),
}

pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Serve(args) => serve::run(args),
        Command::Bench(args) => bench::run(args),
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
