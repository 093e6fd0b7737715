//! Client ids and sessions from NFSv4.1 on (RFC 5661 §18.33 to §18.36, §18.46).

use super::{Bitmap, ClientId, Label, Time, Verifier};
use crate::xdr::{Bounded, List, xdr_enum, xdr_struct, xdr_union};

pub(crate) type SessionId = [u8; 16];

/// The bits of [`ExchangeIdArgs::flags`] and [`ExchangeIdOk::flags`].
pub(crate) mod exchange_flag {
    pub const FOLLOWS_REFERRALS: u32 = 0x1;
    pub const FOLLOWS_MOVES: u32 = 0x2;
    pub const WITHOUT_PNFS: u32 = 0x1_0000;
    pub const UPDATE: u32 = 0x4000_0000;
    pub const CONFIRMED: u32 = 0x8000_0000;
    /// All that a client may set in NFSv4.1.
    pub const OF_CLIENT: u32 = UPDATE | 0x7_0103;
    /// RFC 7862 §14.1.
    pub const FENCES: u32 = 0x4;
}

/// The bits of [`CreateSessionArgs::flags`].
pub(crate) mod session_flag {
    pub const BACK_CHANNEL: u32 = 0x2;
    pub const ALL: u32 = 0x7;
}

/// The bits of [`SequenceOk::flags`].
pub(crate) mod sequence_flag {
    pub const CALLBACK_PATH_DOWN: u32 = 0x1;
    pub const DELEGATION_REVOKED: u32 = 0x40;
    pub const LEASE_MOVED: u32 = 0x80;
    pub const BACK_CHANNEL_FAULT: u32 = 0x400;
}

xdr_enum! {
    /// A server's answer is one of the first three, with the third meaning both.
    pub(crate) enum Direction {
        Fore = 1,
        Back = 2,
        ForeOrBoth = 3,
        BackOrBoth = 7,
    }

    pub(crate) enum SecInfoStyle {
        Current = 0,
        Parent = 1,
    }
}

xdr_union! {
    /// A server that is not asked for the last one does not answer with it.
    enum Protection<'a> {
        0 => None,
        1 => Machine(operations: ProtectedOperations),
        2 => Secret(parameters: SecretParameters<'a>),
    }

    enum CallbackSecurity<'a> {
        0 => None,
        1 => Sys(parameters: SysParameters<'a>),
        6 => Gss(handles: GssHandles<'a>),
    }
}

xdr_struct! {
    /// The bits stand for operations.
    struct ProtectedOperations {
        enforced: Bitmap,
        allowed: Bitmap,
    }

    struct SecretParameters<'a> {
        operations: ProtectedOperations,
        hashes: List<'a, &'a [u8]>,
        ciphers: List<'a, &'a [u8]>,
        window: u32,
        handles: u32,
    }

    struct Implementation<'a> {
        domain: &'a [u8],
        name: &'a [u8],
        date: Time,
    }

    struct ExchangeIdArgs<'a> {
        verifier: Verifier,
        name: Label<'a>,
        flags: u32,
        protection: Protection<'a>,
        implementation: Option<Implementation<'a>>,
    }

    struct ExchangeIdOk<'a> {
        client: ClientId,
        sequence: u32,
        flags: u32,
        protection: Protection<'a>,
        minor_id: u64,
        major_id: Label<'a>,
        scope: Label<'a>,
        implementation: Option<Implementation<'a>>,
    }

    struct ChannelLimits {
        padding_bytes: u32,
        call_bytes: u32,
        reply_bytes: u32,
        cached_bytes: u32,
        operations: u32,
        slots: u32,
        rdma_reads: Option<u32>,
    }

    struct SysParameters<'a> {
        stamp: u32,
        machine: Bounded<'a, 255>,
        uid: u32,
        gid: u32,
        groups: List<'a, u32>,
    }

    struct GssHandles<'a> {
        service: u32,
        from_server: &'a [u8],
        from_client: &'a [u8],
    }

    /// The arguments of BACKCHANNEL_CTL.
    struct CallbackTerms<'a> {
        program: u32,
        security: List<'a, CallbackSecurity<'a>>,
    }

    struct CreateSessionArgs<'a> {
        client: ClientId,
        sequence: u32,
        flags: u32,
        fore: ChannelLimits,
        back: ChannelLimits,
        callbacks: CallbackTerms<'a>,
    }

    struct CreateSessionOk {
        session: SessionId,
        sequence: u32,
        flags: u32,
        fore: ChannelLimits,
        back: ChannelLimits,
    }

    /// The arguments and the result of BIND_CONN_TO_SESSION.
    struct Binding {
        session: SessionId,
        direction: Direction,
        steps_up_to_rdma: bool,
    }

    struct SequenceArgs {
        session: SessionId,
        sequence: u32,
        slot: u32,
        highest_slot: u32,
        is_cached: bool,
    }

    struct SequenceOk {
        session: SessionId,
        sequence: u32,
        slot: u32,
        highest_slot: u32,
        target_highest_slot: u32,
        flags: u32,
    }
}
