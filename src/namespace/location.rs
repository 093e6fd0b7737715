//! Where a file system can be reached: what goes into `fs_locations` (RFC 8587 §5).

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use super::{Name, Visitor};

const NFS_PORT: u16 = 2049;
const MAX_HOST_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

/// A file system on another server: `HOST:/PATH`, with an IPv6 address in brackets.
///
/// An address, but not a name, may have a port: `192.0.2.7:12049:/vol`. NFSv4.0 defines no way to
/// give one, and the Linux client does not use it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub(crate) host: Host,
    pub(crate) path: Name,
}

/// Why a text is no [`Location`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LocationError(&'static str);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Host {
    /// In lower case. It is never resolved here (RFC 8587 §7).
    Name(String),
    Address(IpAddr),
    Socket(SocketAddr),
}

impl Host {
    /// As an entry of `fs_location4` has it. One with a port is a universal address (RFC 5665).
    pub fn on_the_wire(&self) -> String {
        match self {
            Self::Name(name) => name.clone(),
            Self::Address(address) => address.to_string(),
            Self::Socket(socket) => {
                let [high, low] = socket.port().to_be_bytes();
                format!("{}.{high}.{low}", socket.ip())
            }
        }
    }
}

impl FromStr for Host {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(socket) =
            text.parse().or_else(|_| bare.parse().map(|ip| SocketAddr::new(ip, NFS_PORT)))
        {
            return match (socket.ip().to_canonical(), socket.port()) {
                (ip, _) if ip.is_unspecified() || ip.is_multicast() => {
                    Err("its address is no host's")
                }
                (_, 0) => Err("its port is 0"),
                (ip, NFS_PORT) => Ok(Self::Address(ip)),
                (ip, port) => Ok(Self::Socket((ip, port).into())),
            };
        }
        if text.contains(':') {
            return Err("its host is no IPv6 address, and a host name cannot have a port");
        }
        let name = text.strip_suffix('.').unwrap_or(text);
        let is_label = |label: &str| {
            (1..=MAX_LABEL_BYTES).contains(&label.len())
                && !label.starts_with('-')
                && !label.ends_with('-')
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let is_number = |label: &str| label.bytes().all(|byte| byte.is_ascii_digit());
        let is_name = name.len() <= MAX_HOST_BYTES
            && name.split('.').all(is_label)
            && !name.rsplit('.').take(1).all(is_number);
        is_name
            .then(|| Self::Name(text.to_ascii_lowercase()))
            .ok_or("its host is neither a host name nor an IP address")
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Address(IpAddr::V4(address)) => address.fmt(f),
            Self::Address(IpAddr::V6(address)) => write!(f, "[{address}]"),
            Self::Socket(socket) => socket.fmt(f),
        }
    }
}

impl FromStr for Location {
    type Err = LocationError;

    fn from_str(text: &str) -> Result<Self, LocationError> {
        let parse = || {
            let (host, path) = text.split_at(text.find(":/").ok_or("it has no :/ in it")?);
            if path.starts_with("://") {
                return Err("it is a URL");
            }
            Ok(Self { host: host.parse()?, path: path[1..].parse()? })
        };
        parse().map_err(LocationError)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.path)
    }
}

/// One of the server's own addresses.
#[derive(Clone, Debug)]
pub(crate) struct Trunk {
    pub ip: IpAddr,
    pub tcp_port: Option<u16>,
    /// What to give out in its place.
    pub advertised: Option<Host>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Trunks {
    pub endpoints: Vec<Trunk>,
    /// Those on which the exports are absent.
    pub drained: Vec<IpAddr>,
}

/// Whether a client could get anywhere with `ip`. A link-local address is nothing without its link.
fn is_of_use(ip: IpAddr, client_is_local: bool) -> bool {
    let is_link_local = matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
    !ip.is_unspecified() && !is_link_local && (client_is_local || !ip.is_loopback())
}

impl Trunks {
    pub fn lists(&self, address: IpAddr) -> bool {
        self.endpoints.iter().any(|trunk| trunk.ip == address)
    }

    pub fn is_drained(&self, address: IpAddr) -> bool {
        self.drained.contains(&address)
    }

    /// Whether an endpoint takes connections to `address`.
    pub fn covers(&self, address: IpAddr) -> bool {
        let is_wildcard = |ip: IpAddr| ip.is_unspecified() && ip.is_ipv4() == address.is_ipv4();
        self.lists(address) || self.endpoints.iter().any(|trunk| is_wildcard(trunk.ip))
    }

    /// Whether the clients of each drained endpoint hear of an address that they can go to.
    pub fn has_open_address(&self) -> bool {
        let can_replace = |drained: IpAddr, ip: IpAddr| {
            !self.is_drained(ip) && is_of_use(ip, drained.is_loopback())
        };
        (self.drained.iter().filter(|&&drained| self.covers(drained)))
            .all(|&drained| self.endpoints.iter().any(|trunk| can_replace(drained, trunk.ip)))
    }

    /// Those that are of use to `visitor`, the one that it has reached first.
    pub fn for_visitor(&self, visitor: &Visitor) -> Vec<Host> {
        let reached = visitor.reached;
        let mut usable: Vec<_> = (self.endpoints.iter())
            .filter_map(|trunk| {
                // Of a wildcard's addresses, only this one is known to lead anywhere.
                let ip = match trunk.ip {
                    any if any.is_unspecified() && any.is_ipv4() == reached.is_ipv4() => {
                        reached.ip()
                    }
                    ip => ip,
                };
                let is_in_reach =
                    ip == reached.ip() || is_of_use(ip, visitor.address.is_loopback());
                // A client that is given no port takes the usual one, or the one that it has.
                let host = match trunk
                    .tcp_port
                    .filter(|port| ![NFS_PORT, reached.port()].contains(port))
                {
                    Some(port) => Host::Socket((ip, port).into()),
                    None => Host::Address(ip),
                };
                (is_in_reach && !self.is_drained(ip))
                    .then(|| (ip != reached.ip(), trunk.advertised.clone().unwrap_or(host)))
            })
            .collect();
        usable.sort_by_key(|(is_other, _)| *is_other);
        let mut hosts = Vec::new();
        for (_, host) in usable {
            if !hosts.contains(&host) {
                hosts.push(host);
            }
        }
        hosts
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::namespace::Security;

    fn trunk(ip: &str) -> Trunk {
        Trunk { ip: ip.parse().unwrap(), tcp_port: Some(2049), advertised: None }
    }

    #[test]
    fn a_location_is_a_host_and_an_absolute_path() {
        for (text, host, shown) in [
            ("NAS2.Example.com:/a//b/", "nas2.example.com", "nas2.example.com:/a/b"),
            ("192.0.2.7:/", "192.0.2.7", "192.0.2.7:/"),
            ("192.0.2.7:2049:/v", "192.0.2.7", "192.0.2.7:/v"),
            ("192.0.2.7:12049:/v", "192.0.2.7.47.17", "192.0.2.7:12049:/v"),
            ("[2001:DB8::7]:/v:/w", "2001:db8::7", "[2001:db8::7]:/v:/w"),
        ] {
            let location: Location = text.parse().unwrap();
            assert_eq!((&*location.host.on_the_wire(), &*location.to_string()), (host, shown));
        }
        for faulty in [
            "",
            "nas",
            "nas:",
            "nas:vol",
            ":/v",
            "nas:2049:/v",
            "0.0.0.0:/v",
            "[::]:/v",
            "a b:/v",
            "192.0.2.256:/v",
            "-a:/v",
            "a..b:/v",
            "nas:/a/../b",
            "nfs://nas/v",
            "192.0.2.7:0:/v",
        ] {
            assert!(faulty.parse::<Location>().is_err(), "{faulty}");
        }
    }

    #[test]
    fn only_an_address_that_its_clients_can_reach_stands_in_for_a_drained_one() {
        for (other, is_open) in [
            ("192.0.2.2", true),
            ("2001:db8::1", true),
            ("127.0.0.1", false),
            ("fe80::1", false),
            ("::", false),
        ] {
            let endpoints = ["192.0.2.1", other].map(trunk).to_vec();
            let trunks = Trunks { drained: vec![endpoints[0].ip], endpoints };
            assert_eq!(trunks.has_open_address(), is_open, "{other}");
        }
    }

    #[test]
    fn a_visitor_hears_of_no_address_that_it_cannot_use() {
        let endpoints =
            ["2001:db8::1", "0.0.0.0", "::", "127.0.0.1", "fe80::1"].map(trunk).to_vec();
        let visitor = Visitor {
            address: "192.0.2.9".parse().unwrap(),
            reached: "192.0.2.1:2049".parse().unwrap(),
            has_privileged_port: true,
            security: Security::Sys,
        };
        let hosts = Trunks { endpoints, ..Trunks::default() }.for_visitor(&visitor);
        assert_eq!(
            hosts.iter().map(Host::on_the_wire).collect::<Vec<_>>(),
            ["192.0.2.1", "2001:db8::1"]
        );
    }
}
