//! What NFSv4.2 adds: extents and copies (RFC 7862 §15), and extended attributes (RFC 8276 §8.4).

use super::{NetAddress, Stability, StateId, Verifier};
use crate::xdr::{List, xdr_enum, xdr_struct, xdr_union};

xdr_enum! {
    pub(crate) enum XattrMode {
        Either = 0,
        Create = 1,
        Replace = 2,
    }
}

/// The values of [`SeekArgs::content`].
pub(crate) mod content {
    pub const DATA: u32 = 0;
    pub const HOLE: u32 = 1;
}

xdr_union! {
    enum ServerLocation<'a> {
        1 => Name(name: &'a [u8]),
        2 => Url(url: &'a [u8]),
        3 => Address(address: NetAddress<'a>),
    }
}

xdr_struct! {
    /// Of ALLOCATE and DEALLOCATE.
    struct ExtentArgs {
        stateid: StateId,
        offset: u64,
        length: u64,
    }

    /// The arguments of CLONE. A length of 0 reaches to the end of the source.
    struct Transfer {
        from_stateid: StateId,
        to_stateid: StateId,
        from_offset: u64,
        to_offset: u64,
        length: u64,
    }

    struct CopyArgs<'a> {
        transfer: Transfer,
        is_consecutive: bool,
        is_synchronous: bool,
        servers: List<'a, ServerLocation<'a>>,
    }

    struct CopyOk {
        callback: Option<StateId>,
        length: u64,
        committed: Stability,
        verifier: Verifier,
        is_consecutive: bool,
        is_synchronous: bool,
    }

    struct SeekArgs {
        stateid: StateId,
        offset: u64,
        content: u32,
    }

    struct SeekOk {
        eof: bool,
        offset: u64,
    }

    struct SetXattrArgs<'a> {
        mode: XattrMode,
        name: &'a [u8],
        value: &'a [u8],
    }

    struct ListXattrsArgs {
        cookie: u64,
        max_count: u32,
    }

    struct ListXattrsOk<'a> {
        cookie: u64,
        names: List<'a, &'a [u8]>,
        eof: bool,
    }
}
