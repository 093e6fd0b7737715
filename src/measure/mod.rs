//! Handles on the crate's insides, for its own benchmarks. They may change in any release, and they
//! panic where a call fails.

mod calls;
mod crowd;
mod table;

pub use calls::{Codec, Program};
pub use crowd::Crowd;
pub use table::{StateTable, Worker};

use crate::proto::{NetAddress, SetClientIdArgs};
use crate::rpc::{AuthSys, Credential};
use crate::xdr::Bounded;

fn own_credential() -> Credential {
    let (uid, gid) = (rustix::process::geteuid(), rustix::process::getegid());
    Credential::Sys(AuthSys::new(uid.as_raw(), gid.as_raw(), []))
}

/// It names no address to call back.
fn introduction(name: &str) -> SetClientIdArgs<'_> {
    SetClientIdArgs {
        verifier: [1; 8],
        name: Bounded(name.as_bytes()),
        callback_program: 0,
        callback_address: NetAddress { netid: Bounded(b"tcp"), address: Bounded(b"") },
        callback_ident: 0,
    }
}
