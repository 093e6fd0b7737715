//! `trunkline serve`.

use std::env;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag::register_conditional_default;
use signal_hook::iterator::Signals;
use tracing::level_filters::LevelFilter;
use trunkline::{Builder, Export, IpNet, Server};

use super::{Result, print_line};

const STOP_SIGNALS: [i32; 2] = [SIGINT, SIGTERM];
const NFS_PORT: u16 = 2049;
const RDMA_PORT: u16 = 20049;
/// More than any kernel's processor numbers; keeps a mistyped range from filling memory.
const MAX_CORE: usize = 8191;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("storage").required(true))]
pub struct Args {
    /// The directory that clients mount as HOST:/
    #[arg(group = "storage")]
    dir: Option<PathBuf>,
    /// Serve an empty file system from memory; it is lost at exit
    #[arg(long, group = "storage")]
    memory: bool,
    /// Where to listen for TCP; repeatable
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:2049", value_parser = |text: &str| parse_address(text, NFS_PORT))]
    listen: Vec<SocketAddr>,
    /// Where to listen for RPC-over-RDMA, as a rule on port 20049; repeatable
    #[arg(long, value_name = "ADDR:PORT", value_parser = |text: &str| parse_address(text, RDMA_PORT))]
    rdma: Vec<SocketAddr>,
    /// A network or an address whose clients may mount; repeatable [default: loopback only]
    #[arg(long, value_name = "CIDR", value_parser = parse_network)]
    allow: Vec<IpNet>,
    /// The processors to use, such as 0,2-5 [default: all that this process may use]
    #[arg(long, value_name = "LIST", value_parser = parse_cores)]
    cores: Option<CoreList>,
    /// Where to keep what makes filehandles and locks outlive a restart [default: ~/.local/state/trunkline]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// How long a silent client's opens and locks hold against others
    #[arg(long, value_name = "SECONDS", default_value_t = 90)]
    lease: u32,
    /// Refuse all changes
    #[arg(long)]
    read_only: bool,
    /// Let a client's root act as root, not as user 65534
    #[arg(long)]
    no_root_squash: bool,
    /// Do not sync changes to names and attributes; COMMIT and stable writes still reach the disk
    #[arg(long)]
    no_sync: bool,
    /// Let no client cache a file as its own
    #[arg(long)]
    no_delegations: bool,
    /// Call clients back at any address that they name, not only at the one that they connect from
    #[arg(long)]
    call_back_anywhere: bool,
    /// The least that is logged to standard error: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

#[derive(Clone, Debug, PartialEq)]
struct CoreList(Vec<usize>);

fn parse_cores(text: &str) -> Result<CoreList, &'static str> {
    let number = |text: &str| text.trim().parse().ok().filter(|&core| core <= MAX_CORE);
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())
    };
    let ranges: Option<Vec<_>> = text.split(',').map(range).collect();
    let ranges = ranges.ok_or("give core numbers and rising ranges, such as 0,2-5")?;
    Ok(CoreList(ranges.into_iter().flatten().collect()))
}

fn parse_address(text: &str, usual_port: u16) -> Result<SocketAddr, &'static str> {
    text.parse()
        .or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, usual_port)))
        .map_err(|_| "give an IP address and a port, such as 0.0.0.0:2049 or [::1]:2049")
}

fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "give a network or an IP address, such as 192.0.2.0/24 or 2001:db8::7")
}

fn default_state_dir() -> Result<PathBuf> {
    let configured =
        env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let folder = configured.or_else(|| Some(env::home_dir()?.join(".local/state")));
    Ok(folder
        .ok_or("this user has no home directory to keep state in. Give --state-dir")?
        .join("trunkline"))
}

fn mount_command(protocol: &str, address: SocketAddr, read_only: bool) -> String {
    let host = match address.ip() {
        ip if ip.is_unspecified() => {
            rustix::system::uname().nodename().to_string_lossy().into_owned()
        }
        IpAddr::V4(ip) => ip.to_string(),
        IpAddr::V6(ip) => format!("[{ip}]"),
    };
    let mut options = String::from("vers=4.0");
    let is_usual = protocol == "tcp";
    if address.is_ipv6() || !is_usual {
        options += &format!(",proto={protocol}{}", if address.is_ipv6() { "6" } else { "" });
    }
    if address.port() != NFS_PORT || !is_usual {
        options += &format!(",port={}", address.port());
    }
    if read_only {
        options += ",ro";
    }
    format!("sudo mount -t nfs -o {options} {host}:/ /mnt")
}

pub fn run(args: Args) -> Result {
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(args.log_level)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    for resource in [Resource::Nofile, Resource::Memlock] {
        // Failing that, the server keeps within the limit as it is, or says that it cannot.
        let maximum = getrlimit(resource).maximum;
        let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    }
    let mut signals = Signals::new(STOP_SIGNALS)?;

    let export = args.dir.as_ref().map_or_else(|| Ok(Export::memory()), Export::directory)?;
    let export = (args.allow.iter().copied().fold(export, Export::allow))
        .read_only(args.read_only)
        .root_squash(!args.no_root_squash)
        .delegations(!args.no_delegations)
        .sync(!args.no_sync);
    let builder = Server::builder(export)
        .cores(args.cores.map_or_else(Vec::new, |list| list.0))
        .state_dir(args.state_dir.map_or_else(default_state_dir, Ok)?)
        .call_back_anywhere(args.call_back_anywhere)
        .lease_seconds(args.lease);
    let builder = args.listen.into_iter().fold(builder, Builder::listen);
    let server = args.rdma.into_iter().fold(builder, Builder::listen_rdma).start()?;

    let endpoints = [("tcp", server.addresses()), ("rdma", server.rdma_addresses())];
    let mut addresses = endpoints.iter().flat_map(|(_, addresses)| *addresses);
    if args.allow.is_empty() && addresses.any(|address| !address.ip().is_loopback()) {
        tracing::warn!("only loopback clients are admitted; name the others with --allow");
    }
    for (protocol, addresses) in endpoints {
        for &address in addresses {
            tracing::info!("listening on {address} ({protocol})");
            print_line(mount_command(protocol, address, args.read_only))?;
        }
    }
    signals.forever().next();
    tracing::info!("stopping after the requests in progress; signal again to stop at once");
    for signal in STOP_SIGNALS {
        register_conditional_default(signal, Arc::new(true.into()))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_core_list_has_numbers_and_rising_ranges() {
        assert_eq!(parse_cores("0,2-5"), Ok(CoreList(vec![0, 2, 3, 4, 5])));
        for faulty in ["", "1,", "3-1", "-1", "a", "1-2-3", "0-99999999999"] {
            assert!(parse_cores(faulty).is_err(), "{faulty}");
        }
    }

    #[test]
    fn the_mount_command_fits_the_address() {
        let command =
            |address: &str, read_only| mount_command("tcp", address.parse().unwrap(), read_only);
        assert_eq!(
            command("192.0.2.1:2049", false),
            "sudo mount -t nfs -o vers=4.0 192.0.2.1:/ /mnt"
        );
        assert_eq!(
            mount_command("rdma", "192.0.2.1:20049".parse().unwrap(), false),
            "sudo mount -t nfs -o vers=4.0,proto=rdma,port=20049 192.0.2.1:/ /mnt"
        );
        assert_eq!(
            command("[::1]:7", true),
            "sudo mount -t nfs -o vers=4.0,proto=tcp6,port=7,ro [::1]:/ /mnt"
        );
    }
}
