//! ONC RPC version 2 (RFC 5531): calls, replies, credentials and record marking.

mod auth;
mod call;
pub(crate) mod gss;
mod record;
mod reply;

pub(crate) use auth::{AuthSys, Credential, Flavor};
pub(crate) use call::{Call, CallError};
pub(crate) use record::{Fragment, MARK_BYTES};
pub(crate) use reply::{AuthStatus, Refusal, Reply, VersionRange};

const RPC_VERSION: u32 = 2;

crate::xdr::xdr_enum! {
    enum Direction {
        Call = 0,
        Reply = 1,
    }
}
