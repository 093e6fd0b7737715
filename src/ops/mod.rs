//! The NFS program: COMPOUND and its operations, a file to a family.
//!
//! An operation returns its result, or a status. The few whose errors carry a body, and those that
//! encode as they go, write to the reply themselves.

mod attributes;
mod clients;
mod compound;
mod context;
mod delegations;
mod handles;
mod io;
mod lock;
mod names;
mod open;
mod program;
mod read_dir;
mod sequence;
mod set_attributes;
mod storage;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use crate::callback::Post;
use crate::namespace::Namespace;
use crate::runtime::Core;
use crate::state::{ReplyCache, ReplyLog, Table};

/// `maxread` and `maxwrite`.
const MAX_IO_BYTES: usize = 1 << 20;
/// The bound on a call, and on a reply before its last operation.
pub(crate) const MAX_MESSAGE_BYTES: usize = MAX_IO_BYTES + (64 << 10);

/// What all cores share.
pub(crate) struct Shared {
    pub namespace: Namespace,
    pub table: Arc<Table>,
    pub replies: ReplyCache,
    pub post: Arc<Post>,
    pub registrar: Bell,
}

/// Wakes the thread that writes recovery records, if there is one.
#[derive(Default)]
pub(crate) struct Bell(OnceLock<Thread>);

impl Bell {
    pub fn attach(&self, thread: Thread) {
        self.0.get_or_init(|| thread);
    }

    fn ring(&self) {
        self.0.get().inspect(|thread| thread.unpark());
    }
}

/// The program as one core runs it.
pub(crate) struct Nfs {
    pub shared: Arc<Shared>,
    core: Rc<Core>,
    shard: usize,
    reply_log: RefCell<ReplyLog>,
}

impl Nfs {
    pub fn new(shared: Arc<Shared>, core: Rc<Core>, shard: usize) -> Self {
        Self { shared, core, shard, reply_log: RefCell::default() }
    }
}
