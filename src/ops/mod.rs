//! The NFS program: COMPOUND and its operations, a file to a family.
//!
//! An operation returns its result, or a status. The few whose errors carry a body, and those that
//! encode as they go, write to the reply themselves.

mod admission;
mod attributes;
mod clients;
mod compound;
mod context;
mod deadline;
mod delegations;
mod extents;
mod freeze;
mod gss;
mod handles;
mod io;
mod lock;
mod names;
mod open;
mod owners;
mod permissions;
mod pinned;
mod program;
mod read_dir;
mod security;
mod sequence;
mod sessions;
mod set_attributes;
mod shared_names;
mod slot;
mod stateids;
mod storage;
mod tally;
mod xattrs;

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::Thread;

use arc_swap::ArcSwap;

pub(crate) use permissions::permissions_of;
pub(crate) use storage::open_guard;
pub(crate) use tally::{LATENCY_MICROS, Tally};

use self::pinned::Pinned;
use crate::callback::Post;
use crate::kerberos::Kerberos;
use crate::namespace::{Export, Namespace, Trunks};
use crate::proto::LAST_MINOR_VERSION;
use crate::runtime::Core;
use crate::state::{Millis, ReplyCache, ReplyLog, Table};

/// The least time between a core's log lines about refused clients.
const REFUSAL_LOG_MILLIS: u64 = 1000;
/// `maxread` and `maxwrite`.
const MAX_IO_BYTES: usize = 1 << 20;
/// The bound on a call, and on a reply before its last operation.
pub(crate) const MAX_MESSAGE_BYTES: usize = MAX_IO_BYTES + (64 << 10);

/// What all cores share.
pub(crate) struct Shared {
    pub namespace: Published,
    pub table: Arc<Table>,
    pub replies: ReplyCache,
    pub post: Arc<Post>,
    pub registrar: Bell,
    /// One for each core.
    pub tallies: Box<[Tally]>,
    /// Whether requests are timed.
    pub is_timed: AtomicBool,
    /// A bit for each minor version that is served.
    pub minor_versions: AtomicU32,
    /// From when an export first takes it.
    pub kerberos: OnceLock<Kerberos>,
    /// Set at the start, if the scope is not the server's own id.
    pub server_scope: OnceLock<Vec<u8>>,
    name_warnings: shared_names::WarningLimit,
}

impl Shared {
    /// With no export yet.
    pub fn new(table: Table, cores: usize) -> Arc<Self> {
        Arc::new(Self {
            namespace: Published::new(Namespace::new(Vec::new(), Trunks::default())),
            table: table.into(),
            replies: ReplyCache::default(),
            post: Post::new(cores),
            registrar: Bell::default(),
            tallies: (0..cores).map(|_| Tally::new()).collect(),
            is_timed: false.into(),
            minor_versions: ((2 << LAST_MINOR_VERSION) - 1).into(),
            kerberos: OnceLock::new(),
            server_scope: OnceLock::new(),
            name_warnings: shared_names::WarningLimit::default(),
        })
    }

    /// RFC 5661 §2.10.4.
    pub fn server_scope(&self) -> &[u8] {
        self.server_scope.get().map_or(self.table.server(), |scope| scope)
    }
}

/// The namespace for requests that begin now.
pub(crate) struct Published {
    current: ArcSwap<Namespace>,
    generation: AtomicU64,
    /// Kept until no request has them, so that no core has to close a back end.
    earlier: Mutex<Vec<Arc<Namespace>>>,
}

impl Published {
    pub fn new(namespace: Namespace) -> Self {
        Self {
            current: ArcSwap::from_pointee(namespace),
            generation: AtomicU64::new(0),
            earlier: Mutex::default(),
        }
    }

    pub fn get(&self) -> Arc<Namespace> {
        self.current.load_full()
    }

    pub fn replace(&self, namespace: Namespace) {
        let before = self.current.swap(Arc::new(namespace));
        self.generation.fetch_add(1, Ordering::Release);
        self.earlier.lock().unwrap_or_else(PoisonError::into_inner).push(before);
    }

    /// Drops the earlier ones that are out of use. Returns whether that was all of them.
    pub fn reap(&self) -> bool {
        let mut earlier = self.earlier.lock().unwrap_or_else(PoisonError::into_inner);
        let current = self.current.load();
        // Its overdue call would be the last to have the back end.
        let is_left_to_call = |export: &Export| {
            export.overdue.running() > 0
                && !current.exports().iter().any(|it| Arc::ptr_eq(&it.backend, &export.backend))
        };
        earlier.retain(|it| Arc::strong_count(it) > 1 || it.exports().iter().any(is_left_to_call));
        earlier.is_empty()
    }
}

/// Wakes the thread that writes recovery records, if there is one.
#[derive(Default)]
pub(crate) struct Bell(OnceLock<Thread>);

impl Bell {
    pub fn attach(&self, thread: Thread) {
        self.0.get_or_init(|| thread);
    }

    pub fn ring(&self) {
        self.0.get().inspect(|thread| thread.unpark());
    }
}

/// The program as one core runs it.
pub(crate) struct Nfs {
    pub shared: Arc<Shared>,
    core: Rc<Core>,
    shard: usize,
    reply_log: RefCell<ReplyLog>,
    /// With its generation. Requests count their use of it here, where no other core looks.
    namespace: RefCell<(u64, Rc<Pinned>)>,
    refusal_logged: Cell<Option<Millis>>,
    /// Whether a request may wait for others before it gets NFS4ERR_DELAY. Not under virtual time.
    pub is_patient: bool,
}

impl Nfs {
    pub fn new(shared: Arc<Shared>, core: Rc<Core>, shard: usize) -> Self {
        let namespace = RefCell::new((0, Pinned::new(shared.namespace.get(), None)));
        let (reply_log, refusal_logged) = Default::default();
        Self { shared, core, shard, reply_log, namespace, refusal_logged, is_patient: true }
    }

    pub fn tally(&self) -> &Tally {
        &self.shared.tallies[self.shard]
    }

    /// The latest, which also lets go of any before it.
    pub fn pinned(&self) -> Rc<Pinned> {
        let published = &self.shared.namespace;
        let generation = published.generation.load(Ordering::Acquire);
        let mut cached = self.namespace.borrow_mut();
        if cached.0 != generation {
            *cached = (generation, Pinned::new(published.get(), Some(&cached.1)));
        }
        cached.1.clone()
    }

    pub fn note_refusal(&self, client: IpAddr, reason: impl Display, now: Millis) {
        self.tally().refusals.add(1);
        if self.refusal_logged.get().is_none_or(|last| now.since(last) >= REFUSAL_LOG_MILLIS) {
            self.refusal_logged.set(Some(now));
            tracing::warn!("refused {client}{reason}");
        }
    }
}
