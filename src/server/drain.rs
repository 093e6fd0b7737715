//! Taking one of the server's addresses out of use (RFC 8587 §5.2.6).

use std::net::IpAddr;

use super::admin::Refusal;
use super::inspection::client_report;
use super::service::now;
use super::{Server, lock, report};
use crate::namespace::{Namespace, Trunks};
use crate::state::ClientView;

/// Whether `client` has come to `address`, and may be using no other that stays open.
fn depends_on(client: &ClientView, address: IpAddr, trunks: &Trunks) -> bool {
    let routes = || client.routes.iter();
    // Linux does its I/O on one address, and that need not be the one that it has renewed on.
    let has_another = !client.is_linux()
        && routes().any(|route| route.renews && !trunks.is_drained(route.reached));
    !has_another && routes().any(|route| route.reached == address)
}

impl Server {
    /// Takes `address` out of `fs_locations`, and answers NFS4ERR_MOVED there for every export. All
    /// state stays valid on the other addresses. It lasts until [`Self::undrain`] or a restart.
    ///
    /// It may hurt a client that renews its lease on no other address, and any Linux client there.
    /// Unless `force` is set, such clients make this fail. Returns those clients.
    pub fn drain(&self, address: IpAddr, force: bool) -> Result<Vec<report::Client>, Refusal> {
        let (address, _running) = (address.to_canonical(), lock(&self.running));
        let mut trunks = self.shared.namespace.get().trunks.clone();
        if address.is_unspecified() || !trunks.covers(address) {
            return Err(Refusal::UnknownAddress { address });
        }
        if !trunks.is_drained(address) {
            trunks.drained.push(address);
        }
        if !trunks.has_open_address() {
            return Err(Refusal::LastAddress { address });
        }
        let lease_millis = u64::from(self.fixed.lease_seconds) * 1000;
        let is_stranded = |client: &&ClientView| {
            client.silent_millis <= lease_millis && depends_on(client, address, &trunks)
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
