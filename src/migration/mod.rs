//! Moving a live export to another server, with its opens, locks and delegations (RFC 7931).
//!
//! Give both servers [`Settings`] with the same [`Key`], and the destination the export as a
//! [standby](crate::Export::standby). Then call [`Server::migrate`](crate::Server::migrate) on the
//! source. The files are on storage that both reach, or that a [`Hook`] moves.

pub(crate) mod channel;
mod hook;
pub(crate) mod snapshot;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use self::channel::{Key, KeyError};
pub use self::hook::{Event, Hook, Phase, Program, Role};

const DEFAULT_HOOK_TIMEOUT: Duration = Duration::from_secs(60);

/// How one move is made. Start from the default.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Options {
    /// Whether opens, locks and delegations go along. If not, clients reclaim theirs in a grace period,
    /// which Linux does not. Default: true.
    pub with_state: bool,
    /// Whether to go on though some clients could not follow. Default: false.
    pub force: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { with_state: true, force: false }
    }
}

/// How a server takes part in migrations. It needs a state directory for that.
#[derive(Clone)]
#[must_use]
pub struct Settings {
    pub(crate) key: Option<Key>,
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) hook: Option<Arc<dyn Hook>>,
    pub(crate) hook_timeout: Duration,
}

impl Default for Settings {
    /// With no key, which is enough for moves by way of a snapshot file.
    fn default() -> Self {
        Self { key: None, listen: None, hook: None, hook_timeout: DEFAULT_HOOK_TIMEOUT }
    }
}

impl Settings {
    /// For a server that trusts every peer which has `key`, with the files and state of its exports.
    pub fn new(key: Key) -> Self {
        Self { key: Some(key), ..Self::default() }
    }

    /// Where to take exports from peers, as a rule on port 2050.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.listen = Some(address);
        self
    }

    /// What moves the storage.
    pub fn hook(mut self, hook: impl Hook) -> Self {
        self.hook = Some(Arc::new(hook));
        self
    }

    /// How long the hook may take for one phase; by default a minute.
    pub fn hook_timeout(mut self, timeout: Duration) -> Self {
        self.hook_timeout = timeout;
        self
    }
}
