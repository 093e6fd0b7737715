//! Taking one of the server's addresses out of use (RFC 8587 §5.2.6).

use std::net::IpAddr;

use super::admin::Refusal;
use super::inspection::client_report;
use super::service::now;
use super::{Server, lock, report};
use crate::namespace::{Namespace, Trunk, Trunks};
use crate::state::ClientView;

impl Server {
    /// Takes `address` out of `fs_locations`, and answers NFS4ERR_MOVED there for every export. All
    /// state stays valid on the other addresses. It lasts until [`Self::undrain`] or a restart.
    ///
    /// A client that renews its lease on no other address may be unable to follow, as Linux is.
    /// Unless `force` is set, such clients make this fail. Returns those clients.
    pub fn drain(&self, address: IpAddr, force: bool) -> Result<Vec<report::Client>, Refusal> {
        let (address, _running) = (address.to_canonical(), lock(&self.running));
        let mut trunks = self.shared.namespace.get().trunks.clone();
        let covers = |trunk: &Trunk| {
            trunk.ip == address
                || (trunk.ip.is_unspecified() && trunk.ip.is_ipv4() == address.is_ipv4())
        };
        if address.is_unspecified() || !trunks.endpoints.iter().any(covers) {
            return Err(Refusal::UnknownAddress { address });
        }
        if !trunks.is_drained(address) {
            trunks.drained.push(address);
        }
        let can_replace = |ip: IpAddr| {
            !ip.is_unspecified()
                && !trunks.is_drained(ip)
                && (address.is_loopback() || !ip.is_loopback())
        };
        if !trunks.endpoints.iter().any(|trunk| can_replace(trunk.ip)) {
            return Err(Refusal::LastAddress { address });
        }
        let lease_millis = u64::from(self.fixed.lease_seconds) * 1000;
        let is_stranded = |client: &&ClientView| {
            client.silent_millis <= lease_millis
                && client.routes.iter().any(|route| route.reached == address)
                && !client
                    .routes
                    .iter()
                    .any(|route| route.renews && !trunks.is_drained(route.reached))
        };
        let views = self.shared.table.client_views(now());
        let report = |view| client_report(view, lease_millis);
        let clients: Vec<_> = views.iter().filter(is_stranded).map(report).collect();
        if !clients.is_empty() && !force {
            return Err(Refusal::WouldStrand { address, clients });
        }
        self.publish_trunks(trunks);
        tracing::info!("{address} is drained");
        Ok(clients)
    }

    /// Puts a drained address back into use.
    pub fn undrain(&self, address: IpAddr) -> Result<(), Refusal> {
        let (address, _running) = (address.to_canonical(), lock(&self.running));
        let mut trunks = self.shared.namespace.get().trunks.clone();
        if !trunks.is_drained(address) {
            return Err(Refusal::NotDrained { address });
        }
        trunks.drained.retain(|drained| *drained != address);
        self.publish_trunks(trunks);
        tracing::info!("{address} is in use again");
        Ok(())
    }

    fn publish_trunks(&self, trunks: Trunks) {
        self.publish(Namespace::new(self.shared.namespace.get().exports().to_vec(), trunks));
    }
}
