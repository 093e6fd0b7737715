//! `trunkline serve`.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use tracing::level_filters::LevelFilter;
use trunkline::{Builder, Config, Export, IpNet, Rule, Security, Server, Transport};

use super::{Result, daemon, default_state_dir, print_line};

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
    /// Take the exports and all other settings from this TOML file; SIGHUP reloads it
    #[arg(long, value_name = "FILE", group = "storage", conflicts_with_all = [
        "listen", "rdma", "allow", "lease", "read_only", "no_root_squash", "no_sync",
        "no_delegations", "call_back_anywhere", "security", "keytab", "minor_versions",
    ])]
    config: Option<PathBuf>,
    /// Where to listen for TCP; repeatable
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:2049", value_parser = |text: &str| parse_address(text, NFS_PORT))]
    listen: Vec<SocketAddr>,
    /// Where to listen for RPC-over-RDMA, as a rule on port 20049; repeatable
    #[arg(long, value_name = "ADDR:PORT", value_parser = |text: &str| parse_address(text, RDMA_PORT))]
    rdma: Vec<SocketAddr>,
    /// A network or an address whose clients may mount; repeatable [default: loopback only]
    #[arg(long, value_name = "CIDR", value_parser = super::parse_network)]
    allow: Vec<IpNet>,
    /// How long a silent client's opens and locks hold against others
    #[arg(long, value_name = "SECONDS", default_value_t = 90)]
    lease: u32,
    /// The minor versions of NFSv4 to serve
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "0,1,2", value_parser = clap::value_parser!(u32).range(0..=2))]
    minor_versions: Vec<u32>,
    /// The flavors to take, the preferred one first: sys, none, krb5, krb5i or krb5p
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "sys,none", value_parser = parse_security)]
    security: Vec<Security>,
    /// Where the Kerberos key of nfs/HOST is [default: /etc/krb5.keytab]
    #[arg(long, value_name = "FILE")]
    keytab: Option<PathBuf>,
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
    #[command(flatten)]
    overrides: Overrides,
}

/// The flags that go with a config file too, and outrank it.
#[derive(clap::Args, Default)]
pub struct Overrides {
    /// The processors to use, such as 0,2-5 [default: all that this process may use]
    #[arg(long, value_name = "LIST", value_parser = parse_cores)]
    cores: Option<CoreList>,
    /// Where to keep what makes filehandles and locks outlive a restart [default: ~/.local/state/trunkline]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The least that is logged to standard error: off, error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<LevelFilter>,
}

pub struct Settings {
    pub builder: Builder,
    pub log_level: LevelFilter,
}

impl Overrides {
    pub fn load(&self, file: &Path) -> Result<Settings> {
        let Config { builder, log_level, .. } = Config::load(file)?;
        self.apply(builder, log_level)
    }

    fn apply(&self, mut builder: Builder, log_level: LevelFilter) -> Result<Settings> {
        if let Some(CoreList(cores)) = self.cores.clone() {
            builder = builder.cores(cores);
        }
        if self.state_dir.is_some() || builder.plan()?.state_dir.is_none() {
            builder = builder.state_dir(self.state_dir.clone().map_or_else(default_state_dir, Ok)?);
        }
        Ok(Settings { builder, log_level: self.log_level.unwrap_or(log_level) })
    }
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

fn parse_security(text: &str) -> Result<Security, &'static str> {
    let found = Security::ALL.iter().find(|flavor| flavor.name().eq_ignore_ascii_case(text.trim()));
    found.copied().ok_or("give sys, none, krb5, krb5i or krb5p")
}

fn parse_address(text: &str, usual_port: u16) -> Result<SocketAddr, &'static str> {
    text.parse()
        .or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, usual_port)))
        .map_err(|_| "give an IP address and a port, such as 0.0.0.0:2049 or [::1]:2049")
}

fn mount_command(
    protocol: Transport,
    address: SocketAddr,
    export: &str,
    read_only: bool,
) -> String {
    let host = match address.ip() {
        ip if ip.is_unspecified() => {
            rustix::system::uname().nodename().to_string_lossy().into_owned()
        }
        IpAddr::V4(ip) => ip.to_string(),
        IpAddr::V6(ip) => format!("[{ip}]"),
    };
    let mut options = String::from("vers=4");
    let is_usual = protocol == Transport::Tcp;
    if address.is_ipv6() || !is_usual {
        options += &format!(",proto={protocol}{}", if address.is_ipv6() { "6" } else { "" });
    }
    if address.port() != NFS_PORT || !is_usual {
        options += &format!(",port={}", address.port());
    }
    if read_only {
        options += ",ro";
    }
    let mut source = format!("{host}:{export}");
    if !export.chars().all(|it| it.is_alphanumeric() || "/._-".contains(it)) {
        source = format!("'{}'", source.replace('\'', r"'\''"));
    }
    format!("sudo mount -t nfs -o {options} {source} /mnt")
}

impl Args {
    fn load(&self, is_running: bool) -> Result<Settings> {
        if let Some(file) = &self.config {
            return self.overrides.load(file);
        }
        if is_running {
            return Err("this server has its settings from flags. Start it with --config".into());
        }
        let export = self.dir.as_ref().map_or_else(|| Ok(Export::memory()), Export::directory)?;
        let mut rule = Rule::default();
        rule.security.clone_from(&self.security);
        let export = (self.allow.iter().copied().fold(export.rule(rule), Export::allow))
            .read_only(self.read_only)
            .root_squash(!self.no_root_squash)
            .delegations(!self.no_delegations)
            .sync(!self.no_sync);
        let builder = Server::builder(export)
            .call_back_anywhere(self.call_back_anywhere)
            .lease_seconds(self.lease);
        let builder = self
            .keytab
            .iter()
            .fold(builder, Builder::keytab)
            .minor_versions(self.minor_versions.iter().copied());
        let builder = self.listen.iter().copied().fold(builder, Builder::listen);
        let builder = self.rdma.iter().copied().fold(builder, Builder::listen_rdma);
        self.overrides.apply(builder, LevelFilter::INFO)
    }
}

/// Prints a mount command for each endpoint and export.
fn announce(server: &Server, admits_loopback_alone: bool) -> Result {
    let status = server.status();
    if admits_loopback_alone && status.endpoints.iter().any(|it| !it.address.ip().is_loopback()) {
        tracing::warn!("only loopback clients are admitted; name the others with --allow");
    }
    for endpoint in &status.endpoints {
        tracing::info!("listening on {} ({})", endpoint.address, endpoint.transport);
        for export in status.exports.iter().filter(|export| export.kind != "referral") {
            let read_only = export.rules.iter().all(|network| network.rule.read_only);
            print_line(mount_command(
                endpoint.transport,
                endpoint.address,
                &export.name,
                read_only,
            ))?;
        }
    }
    Ok(())
}

pub fn run(args: Args) -> Result {
    let admits_loopback_alone = args.config.is_none() && args.allow.is_empty();
    daemon::run(
        move |is_running| args.load(is_running),
        |server| announce(server, admits_loopback_alone),
    )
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
        let command = |address: &str, read_only| {
            mount_command(Transport::Tcp, address.parse().unwrap(), "/", read_only)
        };
        assert_eq!(
            command("192.0.2.1:2049", false),
            "sudo mount -t nfs -o vers=4 192.0.2.1:/ /mnt"
        );
        assert_eq!(
            mount_command(Transport::Rdma, "192.0.2.1:20049".parse().unwrap(), "/bob's", false),
            r"sudo mount -t nfs -o vers=4,proto=rdma,port=20049 '192.0.2.1:/bob'\''s' /mnt"
        );
        assert_eq!(
            command("[::1]:7", true),
            "sudo mount -t nfs -o vers=4,proto=tcp6,port=7,ro [::1]:/ /mnt"
        );
    }
}
