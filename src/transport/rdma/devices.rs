//! What this machine's RDMA devices can do.

use std::io;

use trunkline_rdma::verbs::{Device, Limits};

/// Why no device can carry RPC-over-RDMA.
#[derive(Debug)]
pub(crate) enum Unusable {
    NoDevice,
    /// With the names of the devices.
    NoReliableConnections(Vec<String>),
}

/// Whether any device can.
pub(crate) fn check_devices() -> Result<(), Unusable> {
    let devices = Device::all().unwrap_or_default();
    let has_only_datagrams =
        |device| limits_of(device).is_ok_and(|limits| !limits.has_reliable_connections);
    if devices.is_empty() {
        Err(Unusable::NoDevice)
    } else if devices.iter().all(has_only_datagrams) {
        Err(Unusable::NoReliableConnections(devices.iter().map(Device::name).collect()))
    } else {
        Ok(())
    }
}

pub(super) fn limits_of(device: &Device) -> io::Result<Limits> {
    let limits = device.limits();
    #[cfg(test)]
    let limits = limits.map(super::pretence::adjusted);
    limits
}
