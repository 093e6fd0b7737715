//! What a server says of itself. As JSON, these are what the commands print.
//!
//! Text that clients choose is escaped: a backslash is doubled, and what is not printable is written
//! as `\n`, `\u{202e}` or, if it is no UTF-8, `\xff`.

#![expect(missing_docs, reason = "most names say it all")]

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::{Rule, Transport};

/// The settings and the load.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub version: String,
    pub uptime_seconds: u64,
    pub state_dir: Option<String>,
    pub lease_seconds: u32,
    pub metrics: Option<SocketAddr>,
    /// Where it takes exports from peers.
    pub migration: Option<SocketAddr>,
    pub endpoints: Vec<Endpoint>,
    pub exports: Vec<Export>,
    pub cores: Vec<Core>,
    pub clients: usize,
    pub opens: usize,
    pub locks: usize,
    pub delegations: usize,
    /// As text, or as `0x` and hexadecimal digits. A config takes either.
    #[serde(default)]
    pub server_scope: Option<String>,
    /// About settings that may not be what was meant, and other servers that have the same files.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// What settings mean, before a server runs with them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    pub state_dir: Option<String>,
    pub lease_seconds: u32,
    /// Empty: all that the process may use.
    pub cores: Vec<usize>,
    pub call_back_anywhere: bool,
    pub metrics: Option<SocketAddr>,
    /// Where it takes exports from peers.
    pub migration: Option<SocketAddr>,
    pub endpoints: Vec<Endpoint>,
    pub exports: Vec<Export>,
    /// `None`: the server's own, which its state directory keeps.
    #[serde(default)]
    pub server_scope: Option<String>,
    /// About settings that are valid, but may not be what was meant.
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Endpoint {
    pub address: SocketAddr,
    pub transport: Transport,
    pub advertise: Option<String>,
    pub drained: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Export {
    pub name: String,
    /// `directory`, `memory`, `custom` or `referral`.
    pub kind: String,
    /// `serving`, `standby`, `leaving`, `frozen`, `in-doubt`, `arriving`, `moved`, or for a referral
    /// `absent`. In place of `serving`, a directory that is not at its path is `missing`, `replaced`,
    /// `unreadable` or `unresponsive`. Any export with overdue storage calls is `unresponsive` too.
    pub state: String,
    /// What an administrator should know or do about that.
    pub note: Option<String>,
    pub path: Option<String>,
    /// In hexadecimal. Known once it is served.
    pub fsid: Option<String>,
    /// What is left of its grace period, while that runs.
    pub grace_seconds: Option<u64>,
    pub sync: bool,
    pub delegations: bool,
    /// The narrowest network first.
    pub rules: Vec<NetworkRule>,
    /// Its replicas, or where a referral leads.
    pub locations: Vec<String>,
    #[serde(default)]
    pub direct_io: bool,
    /// The storage calls that have outlasted their deadline, and have not ended.
    #[serde(default)]
    pub overdue_calls: usize,
    /// For a directory that is being served.
    #[serde(default)]
    pub metadata_cache: Option<MetadataCache>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MetadataCache {
    /// Why each request asks the kernel instead. `None` if the cache is in use.
    pub off_because: Option<String>,
    pub used_bytes: usize,
    pub max_bytes: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NetworkRule {
    pub clients: String,
    #[serde(flatten)]
    pub rule: Rule,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Core {
    pub cpu: usize,
    pub tcp_connections: usize,
    pub rdma_connections: usize,
    /// Since the start.
    pub requests: u64,
    /// Over the last second.
    pub requests_per_second: u64,
    /// Over the last second, of the core's own thread.
    pub cpu_percent: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Client {
    /// Its clientid: 16 hexadecimal digits.
    pub id: String,
    /// What it calls itself.
    pub name: String,
    /// Of NFSv4.
    pub minor_version: u32,
    /// The user who set it up; `None` under AUTH_NONE and Kerberos.
    pub uid: Option<u32>,
    /// Where it has confirmed or renewed its id from.
    pub addresses: Vec<IpAddr>,
    /// The server's addresses that it has done so on.
    pub server_addresses: Vec<IpAddr>,
    pub transports: Vec<Transport>,
    /// Since its lease was last renewed.
    pub silent_seconds: u64,
    /// Its lease has run out, and its state stays only until it is in another's way.
    pub lapsed: bool,
    /// Whether it answers callbacks.
    pub callback: bool,
    pub opens: usize,
    pub locks: usize,
    pub delegations: usize,
}

/// A lock, an open or a delegation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lock {
    pub export: String,
    /// As clients see it, the export's name included; `None` where the back end does not know it.
    pub path: Option<String>,
    /// `None` if the file is gone.
    pub file_id: Option<u64>,
    /// `lock`, `open` or `delegation`.
    pub kind: String,
    /// `read` or `write`; for an open also `read-write`.
    pub mode: String,
    /// What an open denies to others, in the same words.
    pub deny: Option<String>,
    /// For a lock.
    pub offset: Option<u64>,
    /// For a lock that does not reach to the end of the file.
    pub length: Option<u64>,
    /// [`Client::id`].
    pub client: String,
    pub client_name: String,
    /// The client's name for the holder, such as a process. A delegation has none.
    pub owner: String,
    /// The same bytes in hexadecimal.
    #[serde(default)]
    pub owner_hex: String,
}

/// What a migration has moved.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Move {
    pub export: String,
    /// Where clients are sent.
    pub locations: Vec<String>,
    /// If not, clients reclaim theirs in a grace period, and the counts are zero.
    pub with_state: bool,
    pub clients: usize,
    pub opens: usize,
    pub locks: usize,
    pub delegations: usize,
    /// From when requests were first held until they were sent on; `None` if the export still is
    /// frozen, or was so on another server.
    pub frozen_millis: Option<f64>,
    /// The names of the clients whose id holds this server's address. They call themselves something
    /// else at the destination, and so do not renew the lease that their state is under.
    pub non_uniform_clients: Vec<String>,
}

/// Any bytes as one line of printable text. No two give the same.
pub(super) fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\'' => text.push(character),
                _ => text.extend(character.escape_debug()),
            }
        }
        for byte in chunk.invalid() {
            write!(text, "\\x{byte:02x}").expect("a string takes anything");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_printable_text_stays_as_it_is() {
        let raw = ["größe \"日本\"\\\n\t\0\x1b[2J\u{9b}\u{202e}".as_bytes(), b"\xff"].concat();
        assert_eq!(super::escape(&raw), r#"größe "日本"\\\n\t\0\u{1b}[2J\u{9b}\u{202e}\xff"#);
    }
}
