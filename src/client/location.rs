//! Where a file system is said to be, and which of that to believe (RFC 8587 §5.1 and §7).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use ipnet::IpNet;

use super::error::{Cause, Result, printable};
use super::options::Options;
use crate::Transport;
use crate::proto::{FsLocations, PathName};

/// The most locations that are kept of one file system, and the most addresses dialled at once.
pub(super) const MAX_LOCATIONS: usize = 32;
const MAX_PATH_NAMES: usize = 256;
const MAX_HOST_BYTES: usize = 253;
const TCP_PORT: u16 = 2049;
const RDMA_PORT: u16 = 20049;

pub(super) type Path = Vec<Box<[u8]>>;

pub(super) fn standard_port(transport: Transport) -> u16 {
    match transport {
        Transport::Tcp => TCP_PORT,
        Transport::Rdma => RDMA_PORT,
    }
}

/// The ports to try for each connection type, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Ports {
    tcp: Vec<u16>,
    rdma: Vec<u16>,
}

impl Ports {
    /// Beside an unusual port the standard ones are left alone: they may be another server's.
    pub fn given(port: Option<u16>, options: &Options) -> Self {
        let rdma = match (options.rdma_port, port) {
            (Some(port), _) => vec![port],
            (None, None) => vec![RDMA_PORT],
            (None, Some(TCP_PORT)) => vec![TCP_PORT, RDMA_PORT],
            (None, Some(port)) => vec![port],
        };
        Self { tcp: vec![port.unwrap_or(TCP_PORT)], rdma }
    }

    /// For an entry without a port, which came over a connection to `port`.
    fn beside(port: u16, options: &Options) -> Self {
        let mut ports = Self::given(None, options);
        if ![TCP_PORT, RDMA_PORT].contains(&port) {
            ports.tcp.insert(0, port);
        }
        if options.rdma_port.is_none() && port != RDMA_PORT {
            ports.rdma.insert(0, port);
        }
        ports
    }

    pub fn of(&self, transport: Transport) -> &[u16] {
        match transport {
            Transport::Tcp => &self.tcp,
            Transport::Rdma => &self.rdma,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Host {
    Name(String),
    /// Its port means nothing. An `IpAddr` would lose an IPv6 scope.
    Address(SocketAddr),
    /// What the server sent, escaped.
    Malformed(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Location {
    pub host: Host,
    pub ports: Ports,
    pub path: Path,
    /// The user named it or the client has used it, so it need not be in a trusted network.
    pub is_vouched_for: bool,
}

/// One address of a location.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Place {
    /// Its port is 0.
    pub address: SocketAddr,
    pub ports: Ports,
}

impl Place {
    pub fn with_path(&self, path: &Path) -> Location {
        let (host, ports) = (Host::Address(self.address), self.ports.clone());
        Location { host, ports, path: path.clone(), is_vouched_for: true }
    }

    /// Whether dialling either would begin at the same socket.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.address, self.ports.tcp[0]) == (other.address, other.ports.tcp[0])
    }
}

impl Location {
    /// Asks the resolver, if the host is a name.
    pub fn places(&self) -> Result<Vec<Place>> {
        let addresses = match &self.host {
            Host::Address(address) => vec![*address],
            Host::Malformed(text) => return Err(Cause::NoHost(text.clone()).into()),
            Host::Name(name) => (name.as_str(), 0)
                .to_socket_addrs()
                .map_err(|error| Cause::Resolve(printable(name.as_bytes()), error))?
                .take(MAX_LOCATIONS)
                .collect(),
        };
        let place = |mut address: SocketAddr| {
            address.set_ip(address.ip().to_canonical());
            Place { address, ports: self.ports.clone() }
        };
        Ok(addresses.into_iter().map(place).collect())
    }

    /// Nothing may be sent to one of its places unless this allows it.
    pub fn check_trust(&self, place: &Place, options: &Options) -> Result<()> {
        let ip = place.address.ip();
        if self.is_vouched_for {
            Ok(())
        } else if ip.is_unspecified() || ip.is_multicast() {
            Err(Cause::NoHost(ip.to_string()).into())
        } else if options.trusted.iter().any(|network| network.contains(&ip)) {
            Ok(())
        } else {
            Err(Cause::Untrusted(ip).into())
        }
    }
}

/// What is trusted by default, when `first` is the first address that answered.
pub(super) fn networks_around(first: IpAddr) -> Vec<IpNet> {
    let around = |ip: IpAddr, prefix| IpNet::new_assert(ip, prefix).trunc();
    match first {
        _ if first.is_loopback() => {
            vec![around(Ipv4Addr::LOCALHOST.into(), 8), around(Ipv6Addr::LOCALHOST.into(), 128)]
        }
        IpAddr::V4(_) => vec![around(first, 24)],
        IpAddr::V6(_) => vec![around(first, 64)],
    }
}

/// What an `fs_locations` attribute is the answer to.
pub(super) struct Question<'a> {
    /// The path of the directory that is wanted, on the server that was asked.
    pub path: &'a [Box<[u8]>],
    /// How many of its names lead to the object that was asked about.
    pub depth: usize,
    pub is_present: bool,
    pub place: &'a Place,
    pub port: u16,
    pub transport: Transport,
}

impl Question<'_> {
    /// The locations of the directory that is wanted, in the server's order.
    pub fn locations(&self, answer: FsLocations<'_>, options: &Options) -> Vec<Location> {
        let top = path_of(answer.fs_root).filter(|top| self.path.starts_with(top));
        let rest = &self.path[top.map_or(self.depth, |top| top.len())..];
        let mut locations = Vec::new();
        for entry in answer.locations.iter() {
            let Some(mut path) = path_of(entry.root_path) else { continue };
            path.extend_from_slice(rest);
            for server in entry.servers.iter() {
                if locations.len() == MAX_LOCATIONS {
                    return locations;
                }
                let may_be_trunk = self.is_present && path == self.path;
                let (host, port) = parse_host(server.0, self.place.address);
                let is_asked = host == Host::Address(self.place.address);
                let ports = match port {
                    None if may_be_trunk && is_asked && locations.is_empty() => {
                        self.place.ports.clone()
                    }
                    None => Ports::beside(self.port, options),
                    Some(port) => {
                        let mut ports = Ports::given(Some(port), options);
                        // The entry's port is for TCP. A trunk is likely to have RDMA where this has.
                        if may_be_trunk && self.transport == Transport::Rdma {
                            ports.rdma = vec![self.port];
                        }
                        ports
                    }
                };
                locations.push(Location { host, ports, path: path.clone(), is_vouched_for: false });
            }
        }
        locations
    }
}

/// `None` if it is too long. Some servers write the root as one empty name.
fn path_of(path: PathName<'_>) -> Option<Path> {
    let names = path.iter().filter(|name| !name.0.is_empty()).map(|name| name.0.into());
    Some(names.take(MAX_PATH_NAMES + 1).collect::<Path>())
        .filter(|path| path.len() <= MAX_PATH_NAMES)
}

/// A name, an address or a universal address (RFC 5665 §5.2.3). An empty entry stands for the
/// address that was asked (RFC 7530 §8.8).
fn parse_host(bytes: &[u8], asked: SocketAddr) -> (Host, Option<u16>) {
    let text = std::str::from_utf8(bytes).unwrap_or("?");
    let address = |text: &str| Some(Host::Address((text.parse::<IpAddr>().ok()?, 0).into()));
    let universal = || {
        let (rest, low) = text.rsplit_once('.')?;
        let (ip, high) = rest.rsplit_once('.')?;
        let port = u16::from_be_bytes([high.parse().ok()?, low.parse().ok()?]);
        (port != 0).then_some((address(ip)?, Some(port)))
    };
    let is_name = text.len() <= MAX_HOST_BYTES
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
        && text.bytes().any(|byte| byte.is_ascii_alphabetic());
    address(text).map(|host| (host, None)).or_else(universal).unwrap_or_else(|| match text {
        "" => (Host::Address(asked), None),
        _ if is_name => (Host::Name(text.into()), None),
        _ => (Host::Malformed(printable(&bytes[..bytes.len().min(MAX_HOST_BYTES)])), None),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(ip: &str) -> SocketAddr {
        (ip.parse::<IpAddr>().unwrap(), 0).into()
    }

    #[test]
    fn an_entry_is_a_name_an_address_or_a_universal_address() {
        let at = |ip| Host::Address(address(ip));
        for (text, host, port) in [
            ("nas.example.com", Host::Name("nas.example.com".into()), None),
            ("192.0.2.7", at("192.0.2.7"), None),
            ("192.0.2.7.47.17", at("192.0.2.7"), Some(12049)),
            ("2001:db8::7", at("2001:db8::7"), None),
            ("2001:db8::7.47.17", at("2001:db8::7"), Some(12049)),
            ("", at("192.0.2.1"), None),
            ("192.0.2.7.0.0", Host::Malformed("192.0.2.7.0.0".into()), None),
            ("192.0.2.7.256.1", Host::Malformed("192.0.2.7.256.1".into()), None),
            ("a\x1b[2J", Host::Malformed("a\\u{1b}[2J".into()), None),
        ] {
            assert_eq!(parse_host(text.as_bytes(), address("192.0.2.1")), (host, port), "{text}");
        }
    }

    #[test]
    fn a_bare_entry_gets_the_port_that_it_came_on_and_then_the_standard_one() {
        let ports = |port, rdma_port| {
            let ports = Ports::beside(port, &Options { rdma_port, ..Options::default() });
            (ports.tcp, ports.rdma)
        };
        assert_eq!(ports(7, None), (vec![7, 2049], vec![7, 20049]));
        assert_eq!(ports(7, Some(9)), (vec![7, 2049], vec![9]));
        assert_eq!(ports(2049, None), (vec![2049], vec![2049, 20049]));
        assert_eq!(ports(20049, None), (vec![2049], vec![20049]));
    }

    #[test]
    fn by_default_only_the_network_of_the_first_address_is_trusted() {
        for (first, other, is_trusted) in [
            ("192.0.2.1", "192.0.2.200", true),
            ("192.0.2.1", "::ffff:192.0.2.9", true),
            ("192.0.2.1", "198.51.100.1", false),
            ("192.0.2.1", "127.0.0.1", false),
            ("2001:db8::1", "2001:db8::2", true),
            ("2001:db8::1", "2001:db8:1::1", false),
            ("127.0.0.1", "127.9.9.9", true),
            ("127.0.0.1", "::1", true),
            ("127.0.0.1", "::ffff:192.0.2.1", false),
            ("0.0.0.1", "0.0.0.0", false),
        ] {
            let trusted = networks_around(first.parse().unwrap());
            let options = Options { trusted, ..Options::default() };
            let (host, ports) = (Host::Address(address(other)), Ports::given(None, &options));
            let location = Location { host, ports, path: Path::new(), is_vouched_for: false };
            let verdict = location.check_trust(&location.places().unwrap()[0], &options);
            assert_eq!(verdict.is_ok(), is_trusted, "{other} after {first}");
        }
    }
}
