//! RPC-over-RDMA version 1 (RFC 8166), in two halves.
//!
//! Headers, chunks and connection settings are pure code that needs no RDMA library. The `verbs`
//! module, behind the feature of that name, owns the objects of libibverbs and librdmacm.

mod call;
mod header;
mod reply;
mod settings;
#[cfg(feature = "verbs")]
pub mod verbs;

pub use call::CallLayout;
pub use header::{Chunk, Chunks, Fault, Form, Header, ReadSegment, Segment, Unreadable, VERSION};
pub use reply::ReplyPlan;
pub use settings::Settings;
