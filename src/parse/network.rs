//! Networks, and the ways in which one can mean something else than was intended.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::Invalid;
use crate::namespace::canonical;

/// An address, or a network with a prefix length or a netmask. Its host bits are kept.
pub fn network(text: &str) -> Result<IpNet, Invalid> {
    let with_netmask = || {
        let (address, mask) = text.split_once('/')?;
        let [address, mask] = [address, mask].map(|it| it.parse::<Ipv4Addr>().ok());
        IpNet::with_netmask(address?.into(), mask?.into()).ok()
    };
    let address = || text.parse::<IpAddr>().ok().map(IpNet::from);
    let network = text.parse().ok().or_else(address).or_else(with_netmask).ok_or_else(|| {
        Invalid::new(
            "is no network. Give one such as 192.0.2.0/24 or 2001:db8::7, not a host name; \
             0.0.0.0/0 and ::/0 are everyone",
        )
    })?;
    check_network(network).map_err(|ambiguous| Invalid::new(ambiguous.to_string()))?;
    Ok(network)
}

/// A network that names an address, and whose prefix length covers all addresses.
#[derive(Debug, thiserror::Error)]
#[error(
    "names an address, but its prefix length takes in everyone. For everyone write {everyone}; \
     for that network or machine alone write one such as {narrow}"
)]
pub(crate) struct AmbiguousNetwork {
    pub everyone: IpNet,
    pub narrow: IpNet,
}

pub(crate) fn check_network(network: IpNet) -> Result<(), AmbiguousNetwork> {
    let everyone = canonical(network);
    if everyone.prefix_len() > 0 || network.addr() == network.network() {
        return Ok(());
    }
    let address = network.addr().to_canonical();
    let usual = IpNet::new_assert(address, if address.is_ipv4() { 24 } else { 64 });
    let narrow = if usual == usual.trunc() { usual } else { address.into() };
    Err(AmbiguousNetwork { everyone, narrow })
}

/// A sentence about a network that is valid, but may not be what was meant.
pub fn network_warning(network: IpNet) -> Option<String> {
    let (meant, address) = (canonical(network), network.addr().to_canonical());
    // No machine is in 0.0.0.0/8, but ::1 is in every wider network around `::`.
    let is_empty =
        address.is_unspecified() && meant.prefix_len() >= if address.is_ipv4() { 8 } else { 128 };
    if is_empty {
        let everyone = IpNet::new_assert(address, 0);
        return Some(format!(
            "{address} is no machine's address, so {meant} matches nobody. For everyone write {everyone}"
        ));
    }
    (network.addr() != network.network()).then(|| {
        format!(
            "{network} stands for the whole network {meant}. Write {meant} for that, or {address} for one machine"
        )
    })
}
