//! What the exports' rules say of a peer that names no export, as in the operations on clients.

use std::net::IpAddr;

use ipnet::IpNet;

use super::rules::covers;
use super::{Export, Rule, Security, Visitor};
use crate::rpc::Flavor;

/// The services of Kerberos count as one flavor, since whoever has a context can use them all.
const FLAVORS: [Flavor; 3] = [Flavor::None, Flavor::Sys, Flavor::Gss];

/// How far a peer gets, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Admission {
    WrongNetwork,
    WrongPort,
    /// It would be served under another flavor. Clients may keep their lease under such a one.
    WrongFlavor,
    Served,
}

impl Security {
    pub(crate) fn flavor(self) -> Flavor {
        match self {
            Self::None => Flavor::None,
            Self::Sys => Flavor::Sys,
            Self::Krb5 | Self::Krb5i | Self::Krb5p => Flavor::Gss,
        }
    }
}

impl Rule {
    fn admission(&self, flavor: Flavor, has_privileged_port: bool) -> Admission {
        let takes = |flavor| {
            self.security.iter().any(|security| security.flavor() == flavor)
                && (flavor == Flavor::Gss || has_privileged_port || !self.privileged_ports)
        };
        if takes(flavor) {
            Admission::Served
        } else if FLAVORS.into_iter().any(takes) {
            Admission::WrongFlavor
        } else {
            Admission::WrongPort
        }
    }
}

impl Export {
    pub fn admission(&self, from: IpAddr, flavor: Flavor, has_privileged_port: bool) -> Admission {
        let rule = self.rules.of(from);
        rule.map_or(Admission::WrongNetwork, |rule| rule.admission(flavor, has_privileged_port))
    }
}

/// For each network that a rule names, the narrowest first: the most that any export grants, by
/// flavor and by whether the port is privileged. It is worked out ahead, since every SEQUENCE asks.
pub(crate) struct Admissions(Vec<(IpNet, [[Admission; 2]; FLAVORS.len()])>);

impl Admissions {
    pub fn new(exports: &[Export]) -> Self {
        let mut networks: Vec<_> = exports.iter().flat_map(|it| it.rules.networks()).collect();
        networks.sort_by_key(|network| (std::cmp::Reverse(network.prefix_len()), *network));
        networks.dedup();
        let judge = |network: IpNet| {
            let rules: Vec<_> = (exports.iter())
                .filter_map(|it| it.rules.all().iter().find(|(own, _)| own.contains(&network)))
                .collect();
            let best = |flavor, port| {
                let each = rules.iter().map(|(_, rule)| rule.admission(flavor, port));
                each.max().unwrap_or(Admission::WrongNetwork)
            };
            (network, FLAVORS.map(|flavor| [false, true].map(|port| best(flavor, port))))
        };
        Self(networks.into_iter().map(judge).collect())
    }

    #[inline]
    pub fn of(&self, visitor: &Visitor) -> Admission {
        let found = self.0.iter().find(|(network, _)| covers(network, visitor.address));
        found.map_or(Admission::WrongNetwork, |(_, [none, sys, gss])| {
            let by_port = match visitor.security.flavor() {
                Flavor::None => none,
                Flavor::Sys => sys,
                Flavor::Gss => gss,
            };
            by_port[usize::from(visitor.has_privileged_port)]
        })
    }
}
