//! A program that serves storage of its own: a small file system in memory.
//!
//!     cargo run --example ramdisk -- 127.0.0.1:2049 /tmp/ramdisk-state
//!     cargo run -- status --state-dir /tmp/ramdisk-state

mod backend;
mod permission;
mod tree;

use std::error::Error;
use std::process::ExitCode;
use std::sync::Arc;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use trunkline::{Export, Server, admin};

use crate::backend::RamDisk;

const USAGE: &str = "give ADDR:PORT and a state directory, and any networks that may mount";

fn serve(arguments: &[String]) -> Result<(), Box<dyn Error>> {
    let [address, state_dir, networks @ ..] = arguments else { return Err(USAGE.into()) };
    let faulty = |word| format!("cannot use {word:?}: {USAGE}");
    let address = address.parse().map_err(|_| faulty(address))?;
    let mut export = Export::new(RamDisk::new());
    for network in networks {
        export = export.allow(network.parse().map_err(|_| faulty(network))?);
    }

    // Logging and signals are the program's business. The library touches neither.
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let mut signals = Signals::new([SIGINT, SIGTERM])?;

    let server = Arc::new(Server::builder(export).listen(address).state_dir(state_dir).start()?);
    let no_reload = |_: &Server| Err("this program has no config file. Restart it".into());
    let _socket = admin::Socket::open(server.clone(), no_reload)?;
    println!("Serving on {}", server.addresses()[0]);

    signals.forever().next();
    // Dropping the socket and the server stops them.
    Ok(())
}

fn main() -> ExitCode {
    let Err(error) = serve(&Vec::from_iter(std::env::args().skip(1))) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("ramdisk: {error}");
    ExitCode::FAILURE
}

#[cfg(test)]
mod tests {
    use trunkline::backend::conformance::{self, Options};
    use trunkline::backend::{Backend, Caller, Context};

    use super::RamDisk;

    #[test]
    fn it_passes_the_conformance_suite_and_gets_its_space_back() {
        let (disk, cx) = (RamDisk::new(), Context::blocking(Caller::new(0, 0, &[])));
        let before = disk.usage(&cx);
        let report = conformance::run(&disk, Options::each_caller());
        assert!(report.passed(), "{report}");
        assert_eq!(disk.usage(&cx), before);
    }
}
