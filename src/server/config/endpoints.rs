//! `[[endpoint]]`.

use std::net::{IpAddr, SocketAddr};

use super::table::{Result, Value};
use crate::namespace::Host;
use crate::server::Error;
use crate::server::listeners::{Endpoint, overlap};
use crate::transport::Transport;

const KEYS: &[&str] = &["address", "port", "rdma_port", "transports", "advertise"];
const NFS_PORT: u16 = 2049;
const RDMA_PORT: u16 = 20049;

fn port(value: &Value<'_>) -> Result<u16> {
    value.number(0..=u16::MAX.into()).map(|port| port as u16)
}

fn transport(value: &Value<'_>) -> Result<Transport> {
    match value.choice(&[("tcp", Transport::Tcp), ("rdma", Transport::Rdma)])? {
        Transport::Rdma if cfg!(not(feature = "rdma")) => Err(value.fault(Error::RdmaNotBuilt)),
        transport => Ok(transport),
    }
}

pub(super) fn add_endpoint(endpoints: &mut Vec<Endpoint>, section: &Value<'_>) -> Result<()> {
    let table = section.table(&[KEYS])?;
    let given = table.require("address", "\"192.0.2.1\"")?;
    let (mut address, has_port) = given.parsed(|text| {
        let bare = text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>();
        (text.parse().map(|address| (address, true)))
            .or_else(|_| bare.map(|ip| (SocketAddr::new(ip, NFS_PORT), false)))
            .map_err(
                |_| "is no IP address. Give one of this machine's; \"0.0.0.0\" and \"::\" are all",
            )
    })?;
    // IPv6 sockets take no IPv4 here, and `drain` knows an address in this form alone.
    address.set_ip(address.ip().to_canonical());
    if address.ip().is_multicast() {
        return Err(given.fault("it is a multicast address. Give one of this machine's"));
    }
    if let Some(value) = table.get("port") {
        if has_port {
            return Err(value.fault("the address has a port already. Keep one of the two"));
        }
        address.set_port(port(&value)?);
    }
    let (mut transports, mut rdma_port, mut advertised) = (vec![Transport::Tcp], RDMA_PORT, None);
    table.update("transports", &mut transports, |value| value.some(transport))?;
    table.update("rdma_port", &mut rdma_port, port)?;
    table.update("advertise", &mut advertised, |value| {
        value.parsed(|text| {
            let host = text.parse::<Host>().map(Some);
            host.map_err(|reason| {
                format!("cannot be advertised: {reason}. Give one such as \"nas1.example.com\"")
            })
        })
    })?;

    let mut wanted = Vec::new();
    if transports.contains(&Transport::Tcp) {
        wanted.push(Endpoint::new(Transport::Tcp, address));
    }
    if transports.contains(&Transport::Rdma) {
        let mut usual = address;
        usual.set_port(rdma_port);
        wanted.push(Endpoint::new(Transport::Rdma, usual));
        // After a migration Linux dials the TCP port, whatever the transport. iWARP cannot have both.
        if ![rdma_port, 0].contains(&address.port()) {
            wanted.push(Endpoint { is_optional: true, ..Endpoint::new(Transport::Rdma, address) });
        }
    }
    for endpoint in wanted {
        if let Some(other) = endpoints.iter().find(|other| overlap(other, &endpoint)) {
            let (address, transport) = (other.address, other.transport);
            return Err(given.fault(format_args!(
                "{address} ({transport}) covers it already. Keep one of the two"
            )));
        }
        endpoints.push(Endpoint { advertised: advertised.clone(), ..endpoint });
    }
    Ok(())
}
