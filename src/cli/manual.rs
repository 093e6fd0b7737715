//! Man pages and shell completions, from the definition of the command line.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Result, print_line};

pub fn print_completions(shell: Shell) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "trunkline", &mut script);
    print_line(String::from_utf8(script)?.trim_end())
}

pub fn write_pages(dir: &Path) -> Result {
    clap_mangen::generate_to(Cli::command(), dir).map_err(|error| {
        format!("cannot write to {}: {error}. Name a directory that exists", dir.display()).into()
    })
}
