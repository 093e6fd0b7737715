//! Rules that a test can switch off on its own thread, to show that the simulation notices.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// A client may hold a read delegation while it has the file open to write.
    ReadDelegationBesideOwnWrite,
    /// A holder's change of mode counts against the opens that its users have made already.
    ModeChangeEndsOpens,
    /// Once a holder has reported changes, each GETATTR gives the file a new mtime.
    HolderStaysModified,
}

thread_local! {
    static PLANTED: Cell<Option<Fault>> = const { Cell::new(None) };
}

impl Fault {
    pub fn plant(fault: Option<Self>) {
        PLANTED.set(fault);
    }

    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }
}
