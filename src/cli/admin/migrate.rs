//! `trunkline migrate`.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use serde_json::json;
use trunkline::Location;
use trunkline::migration::Options;
use trunkline::report::Move;

use super::Common;
use crate::cli::{Result, print_line, values};

const PORT: u16 = 2050;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Verdict {
    /// The destination serves it
    Moved,
    /// The destination does not, and never will
    Here,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("way").required(true))]
pub struct Args {
    /// The export's name, such as /vol
    export: String,
    /// Where the destination listens for migrations
    #[arg(long, value_name = "ADDR:PORT", group = "way", value_parser = parse_peer)]
    to: Option<SocketAddr>,
    /// Write a snapshot instead; the export stays frozen until --resolve
    #[arg(long, value_name = "FILE", group = "way", requires = "location", value_parser = values::path())]
    to_file: Option<PathBuf>,
    /// With --to-file: where clients will find the export; repeatable
    #[arg(long, value_name = "HOST:/PATH", requires = "to_file")]
    location: Vec<Location>,
    /// On the destination: take the export from a snapshot
    #[arg(long, value_name = "FILE", group = "way", value_parser = values::path())]
    from_file: Option<PathBuf>,
    /// On the source: say what has become of an export that is in doubt
    #[arg(long, value_name = "OUTCOME", group = "way")]
    resolve: Option<Verdict>,
    /// Leave opens and locks behind, for clients to reclaim in a grace period. Linux does not
    #[arg(long, conflicts_with_all = ["from_file", "resolve"])]
    without_state: bool,
    /// Go on though some clients could not follow
    #[arg(long, conflicts_with_all = ["from_file", "resolve"])]
    force: bool,
    #[command(flatten)]
    common: Common,
}

fn parse_peer(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().or_else(|_| (text, PORT).to_socket_addrs());
    let first = found.ok().and_then(|mut addresses| addresses.next());
    first.ok_or("give an address or a known host name, with a port, such as 192.0.2.2:2050")
}

fn what_moved(moved: &Move) -> String {
    let Move { clients, opens, locks, delegations, .. } = moved;
    match moved.with_state {
        true => {
            format!("Clients {clients}, opens {opens}, locks {locks}, delegations {delegations}")
        }
        false => "No state: its clients have a grace period to reclaim theirs".into(),
    }
}

pub fn run(args: Args) -> Result {
    let Args { export, common, .. } = &args;
    let (remote, mut options) = (common.remote()?, Options::default());
    (options.with_state, options.force) = (!args.without_state, args.force);
    if let Some(verdict) = args.resolve {
        let has_moved = verdict == Verdict::Moved;
        remote.resolve_move(export, has_moved)?;
        let outcome = if has_moved { "has moved" } else { "is served here again" };
        let text = || print_line(format_args!("{export} {outcome}."));
        return common.print(json!({ "export": export, "moved": has_moved }), text);
    }
    let (moved, headline) = match (args.to, &args.to_file, &args.from_file) {
        (Some(peer), ..) => {
            let progress = |step: &str| drop(writeln!(io::stderr(), "{step}..."));
            let moved = remote.migrate(export, peer, options, progress)?;
            let headline = format!("{export} has moved to {}.", moved.locations.join(", "));
            (moved, headline)
        }
        (_, Some(file), _) => (
            remote.export_snapshot(export, &args.location, options, file)?,
            format!(
                "{export} is frozen. Import {} with --from-file on the destination, then run \
                 `trunkline migrate {export} --resolve moved` here.",
                file.display()
            ),
        ),
        (.., file) => (
            remote.import_snapshot(export, file.as_deref().ok_or("give --to")?)?,
            format!(
                "{export} is served here. Run `trunkline migrate {export} --resolve moved` on the source."
            ),
        ),
    };
    common.print(json!(moved), || {
        print_line(format_args!("{headline}\n{}", what_moved(&moved)))?;
        if let Some(millis) = moved.frozen_millis {
            print_line(format_args!("Frozen for {millis:.1} ms"))?;
        }
        if !moved.non_uniform_clients.is_empty() {
            print_line(format_args!(
                "These clients have an id for this server alone, and may lose their locks. On Linux, \
                 mount with -o migration:\n  {}",
                moved.non_uniform_clients.join("\n  ")
            ))?;
        }
        Ok(())
    })
}
