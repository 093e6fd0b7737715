//! What follows the status in an operation's result (RFC 7530 §16).

use super::{Bitmap, DelegationType, Fattr, LockType, OwnerName, Stability, StateId, Verifier};
use crate::xdr::{xdr_struct, xdr_union};

/// The bits of [`OpenOk::flags`].
pub(crate) mod open_flag {
    pub const CONFIRM: u32 = 2;
    pub const POSIX_LOCKS: u32 = 4;
    pub const MAY_NOTIFY_LOCK: u32 = 0x20;
}

xdr_union! {
    enum Delegation<'a> {
        DelegationType::None => None,
        DelegationType::Read => Read(delegation: ReadDelegation<'a>),
        DelegationType::Write => Write(delegation: WriteDelegation<'a>),
        3 => Refused(why: WhyNoDelegation),
    }

    enum WhyNoDelegation {
        0 => NotWanted,
        1 => Contention(will_push: bool),
        2 => Resource(will_signal: bool),
        3 => FileType,
        4 => FileTypeForWriting,
        5 => Upgrade,
        6 => Downgrade,
        7 => Cancelled,
        8 => IsDirectory,
    }

    enum SpaceLimit {
        1 => Size(bytes: u64),
        2 => Blocks(blocks: BlockLimit),
    }
}

xdr_struct! {
    struct AccessOk {
        supported: u32,
        granted: u32,
    }

    struct ChangeInfo {
        atomic: bool,
        before: u64,
        after: u64,
    }

    struct CreateOk {
        dir: ChangeInfo,
        attributes_set: Bitmap,
    }

    /// Follows NFS4ERR_DENIED.
    struct LockDenied<'a> {
        offset: u64,
        length: u64,
        lock_type: LockType,
        owner: OwnerName<'a>,
    }

    struct Ace<'a> {
        kind: u32,
        flags: u32,
        mask: u32,
        who: &'a [u8],
    }

    struct BlockLimit {
        blocks: u32,
        block_bytes: u32,
    }

    struct ReadDelegation<'a> {
        stateid: StateId,
        recall: bool,
        permissions: Ace<'a>,
    }

    struct WriteDelegation<'a> {
        stateid: StateId,
        recall: bool,
        limit: SpaceLimit,
        permissions: Ace<'a>,
    }

    struct OpenOk<'a> {
        stateid: StateId,
        dir: ChangeInfo,
        flags: u32,
        attributes_set: Bitmap,
        delegation: Delegation<'a>,
    }

    struct ReadOk<'a> {
        eof: bool,
        data: &'a [u8],
    }

    /// READDIR's result is a verifier, `Option<DirEntry>` until it is `None`, and the eof flag.
    struct DirEntry<'a> {
        cookie: u64,
        name: &'a [u8],
        attributes: Fattr<'a>,
    }

    struct RenameOk {
        from_dir: ChangeInfo,
        to_dir: ChangeInfo,
    }

    struct WriteOk {
        count: u32,
        committed: Stability,
        verifier: Verifier,
    }
}
