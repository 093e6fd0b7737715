//! `trunkline serve`.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::level_filters::LevelFilter;
use trunkline::backend::LocalOptions;
use trunkline::{Builder, Config, Export, IpNet, Rule, Security, Server, Transport, parse};

use super::table::joined;
use super::{Result, advice, daemon, default_state_dir, print_line, values};

const NFS_PORT: u16 = 2049;
const RDMA_PORT: u16 = 20049;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("storage").required(true))]
pub struct Args {
    /// The directory that clients mount as HOST:/
    #[arg(group = "storage", value_parser = values::path())]
    dir: Option<PathBuf>,
    /// Serve an empty file system from memory; it is lost at exit
    #[arg(long, group = "storage")]
    memory: bool,
    /// Take the exports and all other settings from this TOML file; SIGHUP reloads it
    #[arg(long, value_name = "FILE", group = "storage", value_parser = values::path(), conflicts_with_all = [
        "listen", "rdma", "allow", "lease", "read_only", "no_root_squash", "no_sync",
        "no_delegations", "call_back_anywhere", "security", "keytab", "minor_versions",
        "privileged_ports", "server_scope", "direct_io", "metadata_cache", "storage_deadline",
    ])]
    config: Option<PathBuf>,
    /// Where to listen for TCP; repeatable
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:2049", value_parser = |text: &str| parse_address(text, NFS_PORT))]
    listen: Vec<SocketAddr>,
    /// Where to listen for RPC-over-RDMA, as a rule on port 20049; repeatable
    #[arg(long, value_name = "ADDR:PORT", value_parser = |text: &str| parse_address(text, RDMA_PORT))]
    rdma: Vec<SocketAddr>,
    /// A network or an address whose clients may mount; repeatable [default: loopback only]
    #[arg(long, value_name = "CIDR", value_parser = values::network)]
    allow: Vec<IpNet>,
    /// How long a silent client's opens and locks hold against others
    #[arg(long, value_name = "SECONDS", default_value_t = 90, value_parser = |text: &str| parse::whole_seconds(text).map_err(values::explain))]
    lease: u32,
    /// The minor versions of NFSv4 to serve
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "0,1,2", value_parser = values::minor_version)]
    minor_versions: Vec<u32>,
    /// The flavors to take, the preferred one first: sys, none, krb5, krb5i or krb5p
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "sys,none", value_parser = parse_security)]
    security: Vec<Security>,
    /// Take TCP clients only from source ports below 1024, which need root on their machine
    #[arg(long)]
    privileged_ports: bool,
    /// The NFSv4.1 server scope, for servers that pass an export to each other [default: its own]
    #[arg(long, value_name = "NAME", value_parser = |text: &str| parse::server_scope(text).map(Scope).map_err(values::explain))]
    server_scope: Option<Scope>,
    /// Where the Kerberos key of nfs/HOST is [default: /etc/krb5.keytab]
    #[arg(long, value_name = "FILE", value_parser = values::path())]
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
    /// Read from the disk straight into the buffer that is sent, past the page cache
    #[arg(long, conflicts_with = "memory")]
    direct_io: bool,
    /// The most memory for attributes, names and listings; 0 turns the cache off [default: 512MiB, or a 16th of RAM if that is less]
    #[arg(long, value_name = "BYTES", conflicts_with = "memory", value_parser = |text: &str| parse::bytes(text).map_err(values::explain))]
    metadata_cache: Option<usize>,
    /// How long a request waits for the storage before its client is told to try again
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = parse_deadline)]
    storage_deadline: u32,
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
    #[arg(long, value_name = "DIR", value_parser = values::path())]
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
        if let Some(CoreList { cores, .. }) = self.cores.clone() {
            builder = builder.cores(cores);
        }
        if self.state_dir.is_some() || builder.plan()?.state_dir.is_none() {
            builder = builder.state_dir(self.state_dir.clone().map_or_else(default_state_dir, Ok)?);
        }
        Ok(Settings { builder, log_level: self.log_level.unwrap_or(log_level) })
    }
}

#[derive(Clone)]
struct CoreList {
    cores: Vec<usize>,
    /// It is one number, which may have been meant as a count.
    may_be_count: bool,
}

fn parse_cores(text: &str) -> Result<CoreList, String> {
    let may_be_count = text.trim().parse().is_ok_and(|count: usize| count > 0);
    Ok(CoreList { cores: parse::cores(text).map_err(values::explain)?, may_be_count })
}

fn parse_deadline(text: &str) -> Result<u32, String> {
    let seconds = parse::whole_seconds(text).map_err(values::explain)?;
    (1..=3600).contains(&seconds).then_some(seconds).ok_or("give 1 to 3600 seconds".into())
}

#[derive(Clone)]
struct Scope(Vec<u8>);

fn parse_security(text: &str) -> Result<Security, String> {
    let found = Security::ALL.iter().find(|flavor| flavor.name().eq_ignore_ascii_case(text.trim()));
    found.copied().ok_or_else(|| {
        advice::for_options(text).unwrap_or("give sys, none, krb5, krb5i or krb5p".into())
    })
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
        let local = LocalOptions::default().direct_io(self.direct_io);
        let local = self.metadata_cache.into_iter().fold(local, LocalOptions::metadata_cache_bytes);
        let mut rule = Rule::default();
        rule.security.clone_from(&self.security);
        rule.privileged_ports = self.privileged_ports;
        let export = (self.allow.iter().copied().fold(export.rule(rule), Export::allow))
            .read_only(self.read_only)
            .root_squash(!self.no_root_squash)
            .delegations(!self.no_delegations)
            .local_options(local)
            .storage_deadline(Duration::from_secs(self.storage_deadline.into()))
            .sync(!self.no_sync);
        let builder = Server::builder(export)
            .call_back_anywhere(self.call_back_anywhere)
            .lease_seconds(self.lease);
        let builder = self
            .keytab
            .iter()
            .fold(builder, Builder::keytab)
            .minor_versions(self.minor_versions.iter().copied());
        let scope = self.server_scope.iter().map(|Scope(scope)| scope.clone());
        let builder = scope.fold(builder, Builder::server_scope);
        let builder = self.listen.iter().copied().fold(builder, Builder::listen);
        let builder = self.rdma.iter().copied().fold(builder, Builder::listen_rdma);
        self.overrides.apply(builder, LevelFilter::INFO)
    }

    /// A sentence for each flag, or lack of one, that may not be what was meant.
    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if let Some(CoreList { cores, may_be_count: true }) = &self.overrides.cores {
            let core = cores[0];
            warnings.push(format!(
                "--cores {core} means processor {core} alone. Write {core}-{core} for that; for a \
                 count of {core} write 0-{}",
                core - 1
            ));
        }
        let is_remote = |address: &SocketAddr| !address.ip().to_canonical().is_loopback();
        if self.config.is_some() || !self.listen.iter().chain(&self.rdma).any(is_remote) {
            return warnings;
        }
        if self.allow.is_empty() {
            warnings
                .push("only loopback clients are admitted; name the others with --allow".into());
        }
        warnings.extend(self.exposure(self.listen.iter().any(is_remote)));
        warnings
    }

    /// What this server takes from the network and a config's would not. RDMA has no source ports.
    fn exposure(&self, has_remote_tcp: bool) -> Option<String> {
        let takes = |flavor| self.security.contains(&flavor);
        let mut causes = Vec::new();
        if has_remote_tcp && takes(Security::Sys) && !self.privileged_ports {
            let risk = "any source port, so every user of an admitted machine can claim to be \
                        another user";
            causes.push((risk, "--privileged-ports".into()));
        }
        if takes(Security::None) {
            let others = self.security.iter().filter(|&&flavor| flavor != Security::None);
            let others = Some(joined(others)).filter(|list| !list.is_empty());
            let remedy = format!("--security {}", others.as_deref().unwrap_or("sys"));
            causes.push(("AUTH_NONE, so a caller needs no user id at all", remedy));
        }
        let (risks, remedies): (Vec<_>, Vec<String>) = causes.into_iter().unzip();
        (!risks.is_empty()).then(|| {
            format!(
                "this server listens beyond loopback. It takes {}. To refuse that, give {}",
                risks.join(". It also takes "),
                remedies.join(" ")
            )
        })
    }
}

/// Prints a mount command for each endpoint and export.
fn announce(server: &Server, warnings: &[String]) -> Result {
    let status = server.status();
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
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
    let warnings = args.warnings();
    daemon::run(move |is_running| args.load(is_running), |server| announce(server, &warnings))
}

#[cfg(test)]
mod tests {
    use super::*;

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
