//! How a back end tells the server that a delegated file is wanted elsewhere.

use std::sync::Arc;

/// What a client has been promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// That nobody else writes the file.
    Read,
    /// That nobody else reads or writes it.
    Write,
}

/// Has the server take the file back from its client.
#[derive(Clone)]
pub struct Alarm(Arc<dyn Fn() + Send + Sync>);

impl Alarm {
    /// An alarm that calls `action`, which must not wait.
    pub fn new(action: impl Fn() + Send + Sync + 'static) -> Self {
        Self(Arc::new(action))
    }

    /// Any thread may call this. It does not wait.
    pub fn raise(&self) {
        (self.0)();
    }
}

/// Ends the watching when it is dropped. That may be on a core, so it must not wait.
#[must_use]
pub struct Watch {
    _guard: Box<dyn Send + Sync>,
}

impl Watch {
    /// A watch that drops `guard` when it ends.
    pub fn new(guard: impl Send + Sync + 'static) -> Self {
        Self { _guard: Box::new(guard) }
    }
}
