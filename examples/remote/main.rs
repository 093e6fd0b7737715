//! A program that serves storage from across a socket, with an asynchronous back end. However many
//! calls are in flight, no thread waits for any of them.
//!
//!     cargo run --example remote -- storage /tmp/storage.sock 5
//!     cargo run --example remote -- serve /tmp/storage.sock 127.0.0.1:2049
//!     cargo run -- bench 127.0.0.1:/ --workload getattr --connections 32 --depth 32

mod backend;
mod link;
mod storage;
mod wire;

use std::error::Error;
use std::os::unix::net::UnixListener;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use trunkline::{Export, Server};

use crate::backend::Remote;
use crate::storage::Storage;

const USAGE: &str = "give `storage SOCKET LATENCY_MILLISECONDS` or `serve SOCKET ADDR:PORT`";

fn run(arguments: &[String]) -> Result<(), Box<dyn Error>> {
    let [role, socket, setting] = arguments else { return Err(USAGE.into()) };
    let unusable = |error| format!("cannot use the socket {socket}: {error}");
    let faulty = || format!("cannot use {setting:?}: {USAGE}");
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    match role.as_str() {
        "storage" => {
            let storage = Arc::new(Storage::default());
            storage.latency_millis.store(setting.parse().map_err(|_| faulty())?, Ordering::Relaxed);
            storage.serve(&UnixListener::bind(socket).map_err(unusable)?);
        }
        "serve" => {
            let mut signals = Signals::new([SIGINT, SIGTERM])?;
            let export = Export::asynchronous(Remote::open(socket.as_ref()).map_err(unusable)?);
            let server =
                Server::builder(export).listen(setting.parse().map_err(|_| faulty())?).start()?;
            println!("Serving on {}", server.addresses()[0]);
            signals.forever().next();
        }
        _ => return Err(USAGE.into()),
    }
    Ok(())
}

fn main() -> ExitCode {
    let Err(error) = run(&Vec::from_iter(std::env::args().skip(1))) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("remote: {error}");
    ExitCode::FAILURE
}

#[cfg(test)]
mod tests;
