//! Taking a client's state away (RFC 7530 §9.8).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::admin::Refusal;
use super::service::now;
use super::{Server, report};
use crate::proto::ClientId;

const RECORD_PATIENCE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(2);

impl Server {
    /// Ends a client's lease and takes its opens, locks and delegations away, for good: it cannot
    /// reclaim them after a restart. Its stateids get NFS4ERR_ADMIN_REVOKED. It may start afresh.
    ///
    /// `client` is its id, its name or its address, as [`Self::clients`] gives them. Returns the
    /// client as it was.
    pub fn revoke(&self, client: &str) -> Result<report::Client, Refusal> {
        let (mut clients, id) = (self.clients(), client.trim_start_matches("0x"));
        let address = client.parse().ok().map(|address: IpAddr| address.to_canonical());
        // A client chooses its name, and must not be able to hide another behind it.
        let tests: [&dyn Fn(&report::Client) -> bool; 3] = [
            &|known| known.id.eq_ignore_ascii_case(id),
            &|known| address.is_some_and(|address| known.addresses.contains(&address)),
            &|known| known.name == client,
        ];
        let test = tests.into_iter().find(|test| clients.iter().any(test));
        clients.retain(|known| test.is_some_and(|test| test(known)));
        let unknown = || Refusal::UnknownClient { client: client.into() };
        if clients.len() > 1 {
            return Err(Refusal::AmbiguousClient { client: client.into(), clients });
        }
        let found = clients.pop().ok_or_else(unknown)?;
        let id = ClientId(u64::from_str_radix(&found.id, 16).map_err(|_| unknown())?);
        let (table, namespace) = (&self.shared.table, self.shared.namespace.get());
        let volumes = namespace.exports().iter().map(|export| &*export.volume);
        table.revoke(id, volumes, now()).then_some(()).ok_or_else(unknown)?;
        tracing::warn!("revoked client {} ({})", found.id, found.name);
        let began = Instant::now();
        while table.is_on_record(id) {
            if began.elapsed() > RECORD_PATIENCE {
                return Err(Refusal::StillOnRecord);
            }
            self.shared.registrar.ring();
            std::thread::sleep(PAUSE);
        }
        Ok(found)
    }
}
