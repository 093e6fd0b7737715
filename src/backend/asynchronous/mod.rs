//! Back ends whose calls are futures, so that they can wait for a disk or a network without a thread.
//!
//! An [`AsyncBackend`] makes one [`Instance`] for each of the server's cores. An instance lives on its
//! core's thread, so it needs no locks, and can use that core's ring through [`Core`]. Serve it with
//! [`Export::asynchronous`](crate::Export::asynchronous). `examples/remote` is a whole one.
//!
//! The server makes all of its clients' calls this way. A synchronous [`Backend`] gets an instance
//! that passes them to helper threads.

mod adapter;
mod arguments;
mod blocking;
mod call;
mod core;
mod instance;
mod results;

use std::rc::Rc;
use std::sync::Arc;

pub use bytes::{Bytes, BytesMut};

pub(crate) use self::adapter::{Adapter, DataPath, Errand};
pub use self::blocking::Blocking;
pub use self::call::Call;
pub use self::core::Core;
pub use self::instance::Instance;
pub use self::results::{Listing, ReadBuffer, ReadData, WithAttributes, Written};
use super::{Backend, Memory, ObjectId, Properties};

/// What the instances of a back end share.
pub trait AsyncBackend: Send + Sync + 'static {
    /// See [`Backend::root`].
    fn root(&self) -> ObjectId;

    /// See [`Backend::properties`].
    fn properties(&self) -> Properties;

    /// Makes the instance for `core`, on that core's thread, so it must not block. One more instance
    /// serves the admin commands and migration. An instance is dropped when its export or the server
    /// ends, and must then end the tasks that it has spawned.
    fn instance(self: Arc<Self>, core: Core) -> Rc<dyn Instance>;

    /// See [`Backend::write_losses`].
    fn write_losses(&self) -> u64 {
        0
    }
}

/// The instance of any back end.
pub(crate) fn instance_of(backend: &Arc<dyn Backend>, core: Core) -> Rc<dyn Instance> {
    match backend.clone().asynchronous() {
        Some(native) => native.instance(core),
        None => Adapter::new(backend.clone(), &core),
    }
}

impl DataPath for Memory {
    type PerCore = ();
}

/// It answers on the core, unless another thread holds an object's lock.
impl AsyncBackend for Memory {
    fn root(&self) -> ObjectId {
        Backend::root(self)
    }

    fn properties(&self) -> Properties {
        Backend::properties(self)
    }

    fn instance(self: Arc<Self>, core: Core) -> Rc<dyn Instance> {
        Adapter::new(self, &core)
    }
}
