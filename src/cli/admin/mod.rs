//! The commands that talk to a running server.

mod migrate;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use serde_json::json;
use trunkline::admin::Remote;
use trunkline::parse::text_or_hex;
use trunkline::report::{Client, Lock, Status};

use super::table::{Table, joined};
use super::{Result, default_state_dir, print_json, print_line, settings, values};

/// That of the packaged service.
const SYSTEM_STATE_DIR: &str = "/var/lib/trunkline";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a running server's endpoints, exports and load
    Status(Common),
    /// List the clients that have a lease
    Clients(Common),
    /// List who holds which lock, open and delegation
    Locks(Common),
    /// Apply the config file anew: all of it, or none
    Reload(Common),
    /// Take a client's opens, locks and delegations away
    Revoke {
        /// Its id, name or address, as `trunkline clients` shows them
        client: String,
        #[command(flatten)]
        common: Common,
    },
    /// Move a live export to another server, with its opens, locks and delegations
    Migrate(migrate::Args),
    /// Send the clients of one of the server's addresses to its others
    Drain {
        /// An endpoint's IP address
        #[arg(value_parser = parse_ip)]
        address: IpAddr,
        /// Go on even if clients may be hurt
        #[arg(long, conflicts_with = "undo")]
        force: bool,
        /// Put the address back into use
        #[arg(long)]
        undo: bool,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
pub struct Common {
    /// The server's state directory [default: ~/.local/state/trunkline, or else /var/lib/trunkline]
    #[arg(long, value_name = "DIR", value_parser = values::path())]
    state_dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_ip(text: &str) -> Result<IpAddr, &'static str> {
    let ip = text.parse().or_else(|_| text.parse().map(|address: SocketAddr| address.ip()));
    ip.map_err(|_| "give an IP address, such as 192.0.2.1")
}

impl Common {
    fn remote(&self) -> Result<Remote> {
        if let Some(dir) = &self.state_dir {
            return Ok(Remote::new(dir));
        }
        let own = default_state_dir().map(Remote::new);
        let is_running = own.as_ref().is_ok_and(|own| own.status().is_ok());
        if is_running || !Path::new(SYSTEM_STATE_DIR).exists() {
            own
        } else {
            Ok(Remote::new(SYSTEM_STATE_DIR))
        }
    }

    fn print(&self, json: serde_json::Value, text: impl FnOnce() -> Result) -> Result {
        if self.json { print_json(&json) } else { text() }
    }
}

pub fn run(command: Command) -> Result {
    match command {
        Command::Status(common) => {
            let status = common.remote()?.status()?;
            values::warn(&status.warnings);
            if common.json { print_json(&status) } else { print_status(&status) }
        }
        Command::Clients(common) => {
            let clients = common.remote()?.clients()?;
            common.print(json!({ "clients": clients }), || print_clients(&clients))
        }
        Command::Locks(common) => {
            let locks = common.remote()?.locks()?;
            common.print(json!({ "locks": locks }), || print_locks(&locks))
        }
        Command::Migrate(args) => migrate::run(args),
        Command::Reload(common) => {
            let remote = common.remote()?;
            remote.reload()?;
            // The config is in force even if the server has stopped answering since.
            let warnings = remote.status().map(|status| status.warnings).unwrap_or_default();
            values::warn(&warnings);
            let mut outcome = json!({ "reloaded": true });
            if !warnings.is_empty() {
                outcome["warnings"] = warnings.into();
            }
            common.print(outcome, || print_line("The config is reloaded."))
        }
        Command::Revoke { client, common } => {
            let client = common.remote()?.revoke(&client)?;
            let text = || {
                print_line("Revoked, with all that it held:")
                    .and_then(|()| print_clients([&client]))
            };
            common.print(json!({ "revoked": client }), text)
        }
        Command::Drain { address, undo: true, common, .. } => {
            common.remote()?.undrain(address)?;
            let text = || print_line(format_args!("{address} is in use again."));
            common.print(json!({ "address": address, "drained": false, "stranded": [] }), text)
        }
        Command::Drain { address, force, common, .. } => {
            let stranded = common.remote()?.drain(address, force)?;
            common.print(
                json!({ "address": address, "drained": true, "stranded": stranded }),
                || {
                    print_line(format_args!("{address} is drained."))?;
                    if stranded.is_empty() {
                        return Ok(());
                    }
                    print_line("These clients may be hurt:").and_then(|()| print_clients(&stranded))
                },
            )
        }
    }
}

fn print_status(status: &Status) -> Result {
    let Status {
        version,
        uptime_seconds: up,
        lease_seconds,
        clients,
        opens,
        locks,
        delegations,
        ..
    } = status;
    let (days, hours, minutes, seconds) = (up / 86_400, up / 3600 % 24, up / 60 % 60, up % 60);
    print_line(format_args!(
        "Trunkline {version}, up {days}d {hours:02}:{minutes:02}:{seconds:02}, lease {lease_seconds} s\n\
         Clients {clients}, opens {opens}, locks {locks}, delegations {delegations}"
    ))?;
    if let Some(address) = status.metrics {
        print_line(format_args!("Metrics at http://{address}/metrics"))?;
    }
    if let Some(address) = status.migration {
        print_line(format_args!("Migrations at {address}"))?;
    }
    if let Some(scope) = &status.server_scope {
        print_line(format_args!("Server scope {scope}"))?;
    }
    settings::print(&status.endpoints, &status.exports)?;
    for (export, note) in status.exports.iter().filter_map(|it| Some((it, it.note.as_ref()?))) {
        print_line(format_args!(
            "\n{} is {}: {note}.",
            export.name,
            export.state.replace('-', " ")
        ))?;
    }
    for export in &status.exports {
        if let Some(why) = export.metadata_cache.as_ref().and_then(|it| it.off_because.as_ref()) {
            print_line(format_args!("\n{} has no metadata cache: {why}.", export.name))?;
        }
    }
    let rows = status.cores.iter().map(|core| {
        [
            core.cpu.to_string(),
            core.tcp_connections.to_string(),
            core.rdma_connections.to_string(),
            core.requests.to_string(),
            core.requests_per_second.to_string(),
            format!("{:.1}%", core.cpu_percent),
        ]
    });
    let headings = [">CORE", ">TCP", ">RDMA", ">REQUESTS", ">PER SECOND", ">CPU"];
    print_line(format_args!("\n{}", Table::new(headings, rows)))
}

fn print_clients<'a>(clients: impl IntoIterator<Item = &'a Client>) -> Result {
    let rows = clients.into_iter().map(|client| {
        [
            client.id.clone(),
            joined(&client.addresses),
            joined(&client.server_addresses),
            joined(&client.transports),
            format!("4.{}", client.minor_version),
            format!("{}{} s", if client.lapsed { "lapsed, " } else { "" }, client.silent_seconds),
            if client.callback { "up" } else { "down" }.into(),
            client.opens.to_string(),
            client.locks.to_string(),
            client.delegations.to_string(),
            client.name.clone(),
        ]
    });
    let headings = [
        "ID",
        "FROM",
        "TO",
        "OVER",
        "VERSION",
        ">SILENT",
        "CALLBACK",
        ">OPENS",
        ">LOCKS",
        ">DELEGATIONS",
        "NAME",
    ];
    print_line(Table::new(headings, rows))
}

/// An older server gives the escaped text alone.
fn shown_owner(lock: &Lock) -> String {
    let bytes = hex::decode(&lock.owner_hex).ok().filter(|bytes| !bytes.is_empty());
    bytes.map_or_else(|| lock.owner.clone(), |bytes| text_or_hex(&bytes))
}

fn print_locks(locks: &[Lock]) -> Result {
    let rows = locks.iter().map(|lock| {
        let file = match (&lock.path, lock.file_id) {
            (Some(path), _) => path.clone(),
            (None, Some(file_id)) => format!("{} (fileid {file_id})", lock.export),
            (None, None) => format!("{} (removed)", lock.export),
        };
        let extent = match (lock.offset, lock.length, &lock.deny) {
            (Some(offset), Some(length), _) => format!("{offset}-{}", offset + (length - 1)),
            (Some(offset), None, _) => format!("{offset}-end"),
            (None, _, deny) => deny.iter().map(|deny| format!("denies {deny}")).collect(),
        };
        let Lock { kind, mode, client, client_name, .. } = lock.clone();
        [file, kind, mode, extent, client, client_name, shown_owner(lock)]
    });
    print_line(Table::new(["FILE", "KIND", "MODE", "EXTENT", "CLIENT", "NAME", "OWNER"], rows))
}
