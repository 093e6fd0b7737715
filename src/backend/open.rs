//! How the server tells a back end that a client has a file open.

/// What a client has opened a file for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenAccess {
    /// To read it.
    Read,
    /// To write it.
    Write,
}

/// Tells the back end of the close when it is dropped. That may be on a core, so it must not wait.
#[must_use]
pub struct OpenGuard {
    pub(crate) guard: Box<dyn Send + Sync>,
}

impl OpenGuard {
    /// An open that drops `guard` when it ends.
    pub fn new(guard: impl Send + Sync + 'static) -> Self {
        Self { guard: Box::new(guard) }
    }
}
