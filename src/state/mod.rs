//! The table of clients, leases, owners, opens, locks and delegations that all cores share, and the protocol's
//! rules for them. It does no I/O, and the time is an argument.
//!
//! No core waits for another here:
//!
//! - A stateid indexes a slot, and checking it only reads ([`holding`]).
//! - A file's opens, locks and delegations are one immutable value, changed by one compare-and-swap ([`file`]).
//! - An owner is claimed by compare-and-swap; a second request for it parks its task ([`owner`]).
//! - A lease is renewed or ended by one compare-and-swap ([`lease`]). From then on an ended
//!   client's state is void: whoever runs into it takes it off the file, and [`sweep`] frees it.

#[cfg(not(crossbeam_loom))]
mod arrival;
mod budget;
mod callback;
mod census;
mod clients;
mod delegations;
#[cfg(not(crossbeam_loom))]
mod departure;
mod exchange;
mod file;
mod guards;
mod holding;
mod ids;
#[cfg(not(crossbeam_loom))]
mod image;
mod journal;
mod lease;
mod locks;
mod notices;
mod opens;
mod origin;
mod orphans;
mod owner;
#[cfg(test)]
pub(crate) mod planted;
mod ranges;
mod recalls;
mod recovery;
mod removal;
#[cfg(not(crossbeam_loom))]
mod replies;
mod revoked;
mod sequence;
mod sessions;
mod share;
mod slot;
mod stateids;
mod sweep;
mod sync;
#[cfg(test)]
mod tests;
mod volume;
mod waiters;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

#[cfg(not(crossbeam_loom))]
pub(crate) use arrival::{Arrival, ArrivalError};
pub(crate) use callback::{Callback, Caller, Channel, Link};
pub(crate) use census::{ClientView, Held, HoldingView};
pub(crate) use clients::{Principal, SetClientIdError};
pub(crate) use delegations::{Offer, Permissions, Proposal};
#[cfg(not(crossbeam_loom))]
pub(crate) use departure::{Departure, Summary};
pub(crate) use exchange::Charter;
pub(crate) use guards::{Guard, Guards};
pub(crate) use holding::{Grant, Holding};
#[cfg(not(crossbeam_loom))]
pub(crate) use image::StateImage;
pub(crate) use lease::Millis;
pub(crate) use locks::{LockError, LockRequest};
pub(crate) use opens::Opened;
pub(crate) use origin::ClientProfile;
pub(crate) use owner::{Owner, OwnerClaim, OwnerKind, OwnerLabel};
pub(crate) use ranges::{LockMode, Range};
pub(crate) use recalls::{Intruder, RecallOutcome};
pub(crate) use recovery::{ClientRecord, Reclaim, RecordChange, Registrar};
#[cfg(not(crossbeam_loom))]
pub(crate) use replies::{CacheLane, CachedReply, CallKey, KeptReply, ReplyCache, ReplyLog};
pub(crate) use sequence::{Request, StoredReply, Turn};
pub(crate) use sessions::{Founding, Session};
pub(crate) use share::{Access, Share};
pub(crate) use slot::{Measure, SlotClaim};
pub(crate) use sync::{Claim, Gate, pinned};
pub(crate) use volume::{FileRef, Intrusion, Volume};
pub(crate) use waiters::Waiter;

use self::budget::Budget;
use self::clients::{Client, Registration};
use self::holding::Other;
use self::journal::Journal;
use self::notices::Notices;
use self::owner::OwnerId;
use self::removal::Parting;
use self::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use self::sync::{Index, Map, Rcu, SlotId, Slots};
use self::waiters::Waiters;
use crate::proto::{ClientId, SessionId};

/// Stands for one boot of one server. Each clientid and stateid has it ([`ids`]).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Issuer(pub u32);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// Neither all zeros nor all ones.
    pub issuer: Issuer,
    /// Stands for the server over all of its boots.
    pub server: [u8; 16],
    /// Random; makes ids and confirm verifiers unguessable.
    pub secret: [u8; 16],
    pub lease_millis: u64,
    pub shards: usize,
    pub max_clients: usize,
    /// The memory for owners, opens and locks. One client gets a quarter at most.
    pub max_bytes: usize,
    /// One client gets a quarter at most.
    pub max_delegations: usize,
    /// Whether callbacks may go to another address than the client's own.
    pub call_back_anywhere: bool,
}

/// Who makes a change, and when.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Actor {
    /// The shard of the core that runs the request.
    pub shard: usize,
    pub principal: Principal,
    /// Kerberos vouches for the whole call.
    pub is_signed: bool,
    pub peer: SocketAddr,
    /// The server's end of the connection.
    pub reached: IpAddr,
    pub over_rdma: bool,
    /// A number that no other connection has.
    pub connection: u64,
    pub now: Millis,
}

pub(crate) struct Table {
    settings: Settings,
    names: Index<Registration>,
    clients: Map<ClientId, Arc<Client>>,
    sessions: Map<SessionId, slot::Slots>,
    holdings: Slots<Holding>,
    /// By filehandle.
    waiters: Index<Waiters>,
    /// For a moment it may be below zero.
    waiter_count: AtomicUsize,
    /// Where the stateids that came with migrations are.
    adopted: Map<Other, SlotId>,
    has_adopted: AtomicBool,
    /// Those of the servers that exports have come from.
    other_issuers: Map<Issuer, Issuer>,
    /// For an export that is leaving.
    journal: Rcu<Option<Arc<Journal>>>,
    has_journal: AtomicBool,
    /// By clientid.
    notices: Index<Notices>,
    notice_count: AtomicUsize,
    /// Opens of files that no longer exist, each with the time when that came to light.
    orphans: Map<SlotId, (Arc<Holding>, Millis)>,
    /// By owner and export: those that were claimed when the export was cleared.
    partings: Map<(OwnerId, u64), Parting>,
    /// Delegations that are being taken back, each with the time of its first recall.
    recalls: Map<SlotId, (Arc<Holding>, Millis)>,
    /// Write delegations that are not being taken back.
    write_delegations: Map<SlotId, Arc<Holding>>,
    delegation_count: AtomicUsize,
    recall_count: AtomicU64,
    revocation_count: AtomicU64,
    budget: Budget,
    /// How many clientids and session ids were issued.
    client_count: AtomicU64,
    /// How many owners were made.
    owner_count: AtomicU64,
    /// How often [`Table::sweep`] has run.
    sweep_count: AtomicU32,
}

impl Table {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            names: Index::default(),
            clients: Map::default(),
            sessions: Map::default(),
            waiters: Index::default(),
            waiter_count: AtomicUsize::new(0),
            holdings: Slots::new(settings.shards),
            adopted: Map::default(),
            has_adopted: AtomicBool::new(false),
            other_issuers: Map::default(),
            journal: Rcu::new(None),
            has_journal: AtomicBool::new(false),
            notices: Index::default(),
            notice_count: AtomicUsize::new(0),
            orphans: Map::default(),
            partings: Map::default(),
            recalls: Map::default(),
            write_delegations: Map::default(),
            delegation_count: AtomicUsize::new(0),
            recall_count: AtomicU64::new(0),
            revocation_count: AtomicU64::new(0),
            budget: Budget::new(settings.max_bytes),
            client_count: AtomicU64::new(0),
            owner_count: AtomicU64::new(0),
            sweep_count: AtomicU32::new(0),
        }
    }

    pub fn server(&self) -> &[u8; 16] {
        &self.settings.server
    }

    pub fn lease_seconds(&self) -> u32 {
        (self.settings.lease_millis / 1000) as u32
    }
}
