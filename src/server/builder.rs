//! A server's settings.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::listeners::Endpoint;
use super::{ConfigError, Error, Export, Server};
use crate::namespace::Host;
use crate::parse::{AmbiguousNetwork, MAX_SCOPE_BYTES, check_network, network_warning};
use crate::transport::Transport;
use crate::{kerberos, migration};

const DEFAULT_ADDRESS: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 2049);
const DEFAULT_LEASE_SECONDS: u32 = 90;
pub(super) const LEASE_SECONDS: RangeInclusive<u32> = 1..=3600;
pub(super) const MINOR_VERSIONS: RangeInclusive<u32> = 0..=crate::proto::LAST_MINOR_VERSION;

/// The settings that a reload cannot change.
#[derive(Clone)]
pub(super) struct Fixed {
    pub cores: Vec<usize>,
    pub state_dir: Option<PathBuf>,
    pub lease_seconds: u32,
    pub server_scope: Option<Vec<u8>>,
    pub call_back_anywhere: bool,
    pub kerberos: kerberos::Settings,
}

/// The settings of a [`Server`], for [`Self::start`] or [`Server::reload`].
#[derive(Clone)]
#[must_use]
pub struct Builder {
    pub(super) exports: Vec<Export>,
    pub(super) endpoints: Vec<Endpoint>,
    pub(super) advertised: Vec<(IpAddr, String)>,
    pub(super) metrics: Option<SocketAddr>,
    pub(super) minor_versions: Vec<u32>,
    pub(super) migration: migration::Settings,
    pub(super) fixed: Fixed,
    /// The lines of its config file that are valid, but may not be what was meant.
    pub(super) config_warnings: Vec<ConfigError>,
}

impl Default for Builder {
    /// One with no export yet.
    fn default() -> Self {
        Self {
            exports: Vec::new(),
            endpoints: Vec::new(),
            advertised: Vec::new(),
            metrics: None,
            minor_versions: MINOR_VERSIONS.collect(),
            migration: migration::Settings::default(),
            config_warnings: Vec::new(),
            fixed: Fixed {
                cores: Vec::new(),
                state_dir: None,
                lease_seconds: DEFAULT_LEASE_SECONDS,
                server_scope: None,
                call_back_anywhere: false,
                kerberos: kerberos::Settings::default(),
            },
        }
    }
}

impl Builder {
    /// Adds an export or a referral.
    pub fn export(mut self, export: Export) -> Self {
        self.exports.push(export);
        self
    }

    /// Adds a TCP endpoint. With no endpoint at all, the server listens on 127.0.0.1:2049.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.endpoints.push(Endpoint::new(Transport::Tcp, address));
        self
    }

    /// Adds an RPC-over-RDMA endpoint, as a rule on port 20049. It takes the cargo feature `rdma`.
    pub fn listen_rdma(mut self, address: SocketAddr) -> Self {
        self.endpoints.push(Endpoint::new(Transport::Rdma, address));
        self
    }

    /// Has `fs_locations` give a host name, or another address, for the endpoints on `address`.
    pub fn advertise(mut self, address: IpAddr, host: impl Into<String>) -> Self {
        self.advertised.push((address, host.into()));
        self
    }

    /// Serves Prometheus metrics at `http://ADDRESS/metrics`, to anyone who can connect.
    pub fn metrics(mut self, address: SocketAddr) -> Self {
        self.metrics = Some(address);
        self
    }

    /// Lets exports move between this server and its peers.
    pub fn migration(mut self, settings: migration::Settings) -> Self {
        self.migration = settings;
        self
    }

    /// The processors to run on, one pinned thread each. With none, all that the process may use.
    pub fn cores(mut self, cores: impl IntoIterator<Item = usize>) -> Self {
        self.fixed.cores = cores.into_iter().collect();
        self.fixed.cores.sort_unstable();
        self.fixed.cores.dedup();
        self.config_warnings.retain(|warning| warning.key.as_deref() != Some("cores"));
        self
    }

    /// Where the server keeps what must outlive it; made if it is missing. Without one, the
    /// filehandles, opens and locks that clients hold are lost at a restart.
    pub fn state_dir(mut self, path: impl Into<PathBuf>) -> Self {
        self.fixed.state_dir = Some(path.into());
        self
    }

    /// How long a silent client's opens and locks hold against others: 1 to 3600, by default 90.
    pub fn lease_seconds(mut self, seconds: u32) -> Self {
        self.fixed.lease_seconds = seconds;
        self
    }

    /// The server scope of NFSv4.1 (RFC 5661 §2.10.4), of 1 to 1024 bytes. A client reclaims its
    /// opens and locks only within one scope, so give the same to all servers that pass exports to
    /// each other. By default each server has a random one, which its state directory keeps.
    pub fn server_scope(mut self, scope: impl Into<Vec<u8>>) -> Self {
        self.fixed.server_scope = Some(scope.into());
        self
    }

    /// Whether callbacks go to any address that a client names. By default they go only to the one
    /// that it connects from, and a client that names another gets no delegations.
    pub fn call_back_anywhere(mut self, anywhere: bool) -> Self {
        self.fixed.call_back_anywhere = anywhere;
        self
    }

    /// The minor versions of NFSv4 to serve; by default 0, 1 and 2.
    pub fn minor_versions(mut self, versions: impl IntoIterator<Item = u32>) -> Self {
        self.minor_versions = versions.into_iter().collect();
        self
    }

    /// Where the key of `nfs/HOST` is, for exports that take Kerberos; by default where MIT Kerberos looks.
    /// They take the cargo feature `kerberos`.
    pub fn keytab(mut self, path: impl Into<PathBuf>) -> Self {
        self.fixed.kerberos.keytab = Some(path.into());
        self
    }

    /// What follows the `@` in owners' names under Kerberos; by default the realm in lower case.
    pub fn owner_domain(mut self, domain: impl Into<String>) -> Self {
        self.fixed.kerberos.domain = Some(domain.into());
        self
    }

    /// `None` if no export takes Kerberos.
    pub(super) fn open_kerberos(&self) -> Result<Option<kerberos::Kerberos>, Error> {
        let takes_it = |export: &Export| {
            let rules = export.rules(&self.exports);
            rules.all().iter().flat_map(|(_, rule)| &rule.security).any(|it| it.service().is_some())
        };
        let opened = self
            .exports
            .iter()
            .any(takes_it)
            .then(|| kerberos::Kerberos::new(&self.fixed.kerberos));
        opened.transpose().map_err(|reason| Error::Kerberos { reason })
    }

    /// Returns once every core is serving.
    pub fn start(self) -> Result<Server, Error> {
        Server::start(self)
    }

    /// A sentence for each setting that is valid, but may not be what was meant.
    pub(super) fn warnings(&self) -> Vec<String> {
        let is_new =
            |message: &String| self.config_warnings.iter().all(|it| it.message != *message);
        let of_networks =
            self.exports.iter().flat_map(Export::networks).filter_map(network_warning);
        let of_config = self.config_warnings.iter().map(ToString::to_string);
        of_config.chain(of_networks.filter(is_new)).collect()
    }

    /// Checks what can be checked without starting, and fills in the default endpoint.
    pub(super) fn checked(mut self) -> Result<Self, Error> {
        if !LEASE_SECONDS.contains(&self.fixed.lease_seconds) {
            return Err(Error::Lease { seconds: self.fixed.lease_seconds });
        }
        if self.minor_versions.is_empty()
            || !self.minor_versions.iter().all(|it| MINOR_VERSIONS.contains(it))
        {
            return Err(Error::MinorVersions);
        }
        let scope_bytes = self.fixed.server_scope.as_ref().map(Vec::len);
        if let Some(bytes) = scope_bytes.filter(|bytes| !(1..=MAX_SCOPE_BYTES).contains(bytes)) {
            return Err(Error::ServerScope { bytes });
        }
        for (index, export) in self.exports.iter().enumerate() {
            export.name()?;
            for network in export.networks() {
                check_network(network).map_err(|AmbiguousNetwork { everyone, narrow }| {
                    Error::AmbiguousNetwork { network, everyone, narrow }
                })?;
            }
            self.exports[..index].iter().try_for_each(|other| export.check_against(other))?;
            if let Some(state_dir) = &self.fixed.state_dir {
                super::state_dir::check_outside(state_dir, export.path())?;
            }
        }
        if self.migration.listen.is_some() && self.migration.key.is_none() {
            return Err(Error::NoKey);
        }
        if self.endpoints.is_empty() {
            self = self.listen(DEFAULT_ADDRESS.into());
        }
        for (address, host) in &self.advertised {
            let parsed: Host =
                host.parse().map_err(|reason| Error::Advertised { host: host.clone(), reason })?;
            let on_it = self.endpoints.iter_mut().filter(|it| it.address.ip() == *address);
            on_it.for_each(|endpoint| endpoint.advertised = Some(parsed.clone()));
        }
        Ok(self)
    }
}
