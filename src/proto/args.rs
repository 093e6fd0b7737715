//! The arguments of the operations (RFC 7530 §16).

use super::{
    Bitmap, ClientId, Fattr, FileType, Label, NetAddress, OwnerName, SpecData, StateId, Verifier,
};
use crate::xdr::{xdr_enum, xdr_struct, xdr_union};

/// The bits of ACCESS.
pub(crate) mod access {
    pub const READ: u32 = 0x01;
    pub const LOOKUP: u32 = 0x02;
    pub const MODIFY: u32 = 0x04;
    pub const EXTEND: u32 = 0x08;
    pub const DELETE: u32 = 0x10;
    pub const EXECUTE: u32 = 0x20;
    pub const XATTR_READ: u32 = 0x40;
    pub const XATTR_WRITE: u32 = 0x80;
    pub const XATTR_LIST: u32 = 0x100;
}

/// The bits of `share_access` and `share_deny`.
pub(crate) mod share {
    pub const NONE: u32 = 0;
    pub const READ: u32 = 1;
    pub const WRITE: u32 = 2;
    pub const BOTH: u32 = READ | WRITE;
}

/// What `share_access` says of delegations from NFSv4.1 on (RFC 5661 §18.16.3).
pub(crate) mod want {
    pub const MASK: u32 = 0xff00;
    pub const WRITE: u32 = 0x200;
    pub const ANY: u32 = 0x300;
    pub const NOTHING: u32 = 0x400;
    pub const CANCEL: u32 = 0x500;
    /// To be told of one that can be had later.
    pub const LATER: u32 = 0x3_0000;
}

/// The length of a lock that reaches to the end of any file.
pub(crate) const LOCK_TO_END: u64 = u64::MAX;

xdr_enum! {
    pub(crate) enum LockType {
        Read = 1,
        Write = 2,
        ReadBlocking = 3,
        WriteBlocking = 4,
    }

    pub(crate) enum Stability {
        Unstable = 0,
        DataSync = 1,
        FileSync = 2,
    }

    pub(crate) enum DelegationType {
        None = 0,
        Read = 1,
        Write = 2,
    }
}

xdr_union! {
    enum CreateType<'a> {
        FileType::Regular => Regular,
        FileType::Directory => Directory,
        FileType::Block => Block(device: SpecData),
        FileType::Character => Character(device: SpecData),
        FileType::Link => Link(text: &'a [u8]),
        FileType::Socket => Socket,
        FileType::Fifo => Fifo,
        FileType::AttrDirectory => AttrDirectory,
        FileType::NamedAttr => NamedAttr,
    }

    enum CreateHow<'a> {
        0 => Unchecked(attributes: Fattr<'a>),
        1 => Guarded(attributes: Fattr<'a>),
        2 => Exclusive(verifier: Verifier),
        3 => ExclusiveWith(both: VerifiedAttributes<'a>),
    }

    enum OpenClaim<'a> {
        0 => Null(name: &'a [u8]),
        1 => Previous(delegation: DelegationType),
        2 => DelegateCurrent(claim: DelegatedName<'a>),
        3 => DelegatePrevious(name: &'a [u8]),
        4 => Handle,
        5 => DelegateCurrentHandle(delegation: StateId),
        6 => DelegatePreviousHandle,
    }

    enum Locker<'a> {
        0 => Existing(locker: ExistingLocker),
        1 => New(locker: NewLocker<'a>),
    }
}

xdr_struct! {
    struct CloseArgs {
        seqid: u32,
        stateid: StateId,
    }

    struct CommitArgs {
        offset: u64,
        count: u32,
    }

    struct CreateArgs<'a> {
        object: CreateType<'a>,
        name: &'a [u8],
        attributes: Fattr<'a>,
    }

    struct NewLocker<'a> {
        open_seqid: u32,
        open_stateid: StateId,
        lock_seqid: u32,
        owner: OwnerName<'a>,
    }

    struct ExistingLocker {
        stateid: StateId,
        seqid: u32,
    }

    struct LockArgs<'a> {
        lock_type: LockType,
        reclaim: bool,
        offset: u64,
        length: u64,
        locker: Locker<'a>,
    }

    struct LockTestArgs<'a> {
        lock_type: LockType,
        offset: u64,
        length: u64,
        owner: OwnerName<'a>,
    }

    struct UnlockArgs {
        lock_type: LockType,
        seqid: u32,
        stateid: StateId,
        offset: u64,
        length: u64,
    }

    struct DelegatedName<'a> {
        stateid: StateId,
        name: &'a [u8],
    }

    struct VerifiedAttributes<'a> {
        verifier: Verifier,
        attributes: Fattr<'a>,
    }

    struct OpenArgs<'a> {
        seqid: u32,
        access: u32,
        deny: u32,
        owner: OwnerName<'a>,
        create: Option<CreateHow<'a>>,
        claim: OpenClaim<'a>,
    }

    struct OpenConfirmArgs {
        stateid: StateId,
        seqid: u32,
    }

    struct OpenDowngradeArgs {
        stateid: StateId,
        seqid: u32,
        access: u32,
        deny: u32,
    }

    struct ReadArgs {
        stateid: StateId,
        offset: u64,
        count: u32,
    }

    struct ReadDirArgs {
        cookie: u64,
        verifier: Verifier,
        dir_count: u32,
        max_count: u32,
        attributes: Bitmap,
    }

    struct RenameArgs<'a> {
        from: &'a [u8],
        to: &'a [u8],
    }

    struct SetAttrArgs<'a> {
        stateid: StateId,
        attributes: Fattr<'a>,
    }

    struct SetClientIdArgs<'a> {
        verifier: Verifier,
        name: Label<'a>,
        callback_program: u32,
        callback_address: NetAddress<'a>,
        callback_ident: u32,
    }

    /// The result of SETCLIENTID, and the arguments of SETCLIENTID_CONFIRM.
    struct ClientTicket {
        client: ClientId,
        confirm: Verifier,
    }

    struct WriteArgs<'a> {
        stateid: StateId,
        offset: u64,
        stability: Stability,
        data: &'a [u8],
    }
}
