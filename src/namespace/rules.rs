//! Who may use an export, and how.

use std::collections::HashSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::rpc::gss::Service;
use crate::rpc::{AuthSys, Credential};

/// How a caller says who it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Security {
    /// AUTH_SYS: the user and group ids that the client gives are believed.
    Sys,
    /// AUTH_NONE: the caller acts as the anonymous user.
    None,
    /// Kerberos proves who the caller is.
    Krb5,
    /// It also signs each call and reply.
    Krb5i,
    /// It also encrypts them.
    Krb5p,
}

impl Security {
    /// Every flavor.
    pub const ALL: &[Self] = &[Self::Sys, Self::None, Self::Krb5, Self::Krb5i, Self::Krb5p];

    /// As in a config, and in Linux's `sec=`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sys => "sys",
            Self::None => "none",
            Self::Krb5 => "krb5",
            Self::Krb5i => "krb5i",
            Self::Krb5p => "krb5p",
        }
    }

    /// `None` unless it is one of Kerberos.
    pub(crate) fn service(self) -> Option<Service> {
        match self {
            Self::Sys | Self::None => None,
            Self::Krb5 => Some(Service::None),
            Self::Krb5i => Some(Service::Integrity),
            Self::Krb5p => Some(Service::Privacy),
        }
    }
}

impl fmt::Display for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// What the clients of one network may do with an export. Start from the default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// Whether all changes are refused. Default: false.
    pub read_only: bool,
    /// Whether user and group 0 act as the anonymous ones. Default: true.
    pub root_squash: bool,
    /// Whether every user and group does. Default: false.
    pub all_squash: bool,
    /// Default: 65534.
    pub anonymous_uid: u32,
    /// Default: 65534.
    pub anonymous_gid: u32,
    /// Whether TCP clients must use a source port below 1024, which takes root on their machine.
    /// It does not apply under Kerberos. Default: false.
    pub privileged_ports: bool,
    /// The preferred one first. Default: AUTH_SYS and AUTH_NONE.
    pub security: Vec<Security>,
}

impl Default for Rule {
    fn default() -> Self {
        Self {
            read_only: false,
            root_squash: true,
            all_squash: false,
            anonymous_uid: Self::NOBODY,
            anonymous_gid: Self::NOBODY,
            privileged_ports: false,
            security: vec![Security::Sys, Security::None],
        }
    }
}

impl Rule {
    pub(crate) const NOBODY: u32 = 65_534;

    pub(crate) fn needs_privileged_port(&self, security: Security) -> bool {
        // Where only Kerberos will do, the client is told that instead.
        let is_believed = |security: &Security| security.service().is_none();
        self.privileged_ports && is_believed(&security) && self.security.iter().any(is_believed)
    }

    /// The ids that a caller acts with.
    pub(crate) fn ids_of(&self, credential: &Credential) -> AuthSys {
        // To the kernel, an id of -1 means "stay as you are".
        let squashed = |id| id == u32::MAX || (id == 0 && self.root_squash);
        let uid = |id| if squashed(id) { self.anonymous_uid } else { id };
        let gid = |id| if squashed(id) { self.anonymous_gid } else { id };
        match credential {
            Credential::Sys(ids) if !self.all_squash => {
                AuthSys::new(uid(ids.uid), gid(ids.gid), ids.groups().iter().copied().map(gid))
            }
            _ => AuthSys::new(self.anonymous_uid, self.anonymous_gid, []),
        }
    }
}

/// Where a request comes from, as far as the rules care.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Visitor {
    pub address: IpAddr,
    /// The server's end of the connection.
    pub reached: SocketAddr,
    /// True over RDMA too, where Linux reserves no port.
    pub has_privileged_port: bool,
    pub security: Security,
}

/// Why a visitor may not use an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denial {
    #[error("it is in none of the allowed networks")]
    Network,
    #[error("its source port is not below 1024, as privileged_ports demands")]
    Port,
    #[error("its security flavor is not among the export's")]
    Security,
}

/// The rule of each network that is admitted, the narrowest first.
#[derive(Clone, Debug)]
pub(crate) struct Rules(Vec<(IpNet, Rule)>);

impl Rules {
    /// Of two rules for one network, the earlier counts.
    pub fn new(networks: impl IntoIterator<Item = (IpNet, Rule)>) -> Self {
        let canonical = |(network, rule)| (canonical(network), rule);
        let mut networks: Vec<_> = networks.into_iter().map(canonical).collect();
        networks.sort_by_key(|(network, _)| std::cmp::Reverse(network.prefix_len()));
        let mut seen = HashSet::new();
        networks.retain(|(network, _)| seen.insert(*network));
        Self(networks)
    }

    pub fn all(&self) -> &[(IpNet, Rule)] {
        &self.0
    }

    pub fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.0.iter().map(|(network, _)| *network)
    }

    pub fn of(&self, client: IpAddr) -> Option<&Rule> {
        self.0.iter().find(|(network, _)| covers(network, client)).map(|(_, rule)| rule)
    }

    pub fn judge(&self, visitor: &Visitor) -> Result<&Rule, Denial> {
        match self.of(visitor.address).ok_or(Denial::Network)? {
            rule if rule.needs_privileged_port(visitor.security)
                && !visitor.has_privileged_port =>
            {
                Err(Denial::Port)
            }
            rule if !rule.security.contains(&visitor.security) => Err(Denial::Security),
            rule => Ok(rule),
        }
    }
}

/// [`IpNet::contains`] without its masks, since every request asks.
#[inline]
pub(super) fn covers(network: &IpNet, address: IpAddr) -> bool {
    let same_bits = match (network.addr(), address) {
        (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        _ => return false,
    };
    same_bits >= network.prefix_len().into()
}

/// Clients' addresses are never IPv4-mapped, so no network is.
pub(crate) fn canonical(network: IpNet) -> IpNet {
    match (network.addr().to_canonical(), network) {
        (address @ IpAddr::V4(_), IpNet::V6(mapped)) if mapped.prefix_len() >= 96 => {
            IpNet::new_assert(address, mapped.prefix_len() - 96).trunc()
        }
        _ => network.trunc(),
    }
}

pub(crate) fn loopback() -> [IpNet; 2] {
    [IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8), IpAddr::from(Ipv6Addr::LOCALHOST).into()]
}

pub(super) fn everywhere() -> [IpNet; 2] {
    [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]
        .map(|any| IpNet::new_assert(any, 0))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_network_covers_what_ipnet_says_it_contains(
            bits: u128, flipped in 0..=128u32, prefix in 0..=128u8, families: (bool, bool),
        ) {
            let address = |bits: u128, is_v4| match is_v4 {
                true => IpAddr::from(Ipv4Addr::from_bits((bits >> 96) as u32)),
                false => Ipv6Addr::from_bits(bits).into(),
            };
            let prefix = if families.0 { prefix / 4 } else { prefix };
            let network = IpNet::new_assert(address(bits, families.0), prefix);
            let client = address(bits ^ 1u128.unbounded_shl(flipped), families.1);
            prop_assert_eq!(covers(&network, client), network.contains(&client));
        }
    }
}
