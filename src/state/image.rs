//! An export's state as it travels between servers, in XDR. It is part of the snapshot's format.
//!
//! An image may be the first of a move, and have everything. A later one has every client again,
//! and the owners and files that have changed, each whole.

use super::{Charter, OwnerKind, Principal};
use crate::proto::{ClientId, Handle, Label, StateId, Status, Verifier};
use crate::xdr::{Bounded, Decoder, Encoder, List, Malformed, Xdr, xdr_struct};

pub(super) const MAX_BODY_BYTES: usize = 4096;

/// A back end's id of a file.
type Object<'a> = Bounded<'a, 96>;

xdr_struct! {
    struct StateImage<'a> {
        /// Of all stateids that the clients may hold.
        issuers: List<'a, u32>,
        clients: List<'a, ClientImage<'a>>,
        owners: List<'a, OwnerImage<'a>>,
        files: List<'a, FileImage<'a>>,
    }

    struct ClientImage<'a> {
        id: ClientId,
        name: Label<'a>,
        verifier: Verifier,
        principal: Principal,
        /// The others who may renew its lease.
        users: List<'a, Principal>,
        /// The address that it first came from, as IPv6.
        home: [u8; 16],
        silent_millis: u64,
        lost_delegation: bool,
        /// `None` in NFSv4.0. Its sessions stay behind.
        charter: Option<Charter>,
    }

    struct OwnerImage<'a> {
        /// Stands for it in this move's images.
        number: u64,
        client: ClientId,
        kind: OwnerKind,
        name: Label<'a>,
        confirmed: bool,
        /// The owner of delegations makes no requests. Each of its answers has NFS4ERR_DELEG_REVOKED,
        /// and as its body the `other` fields of revoked stateids that the client has yet to free.
        answered: List<'a, AnswerImage<'a>>,
        last_closed: Option<ClosedImage<'a>>,
    }

    struct AnswerImage<'a> {
        seqid: u32,
        digest: u64,
        export: u64,
        /// The owner goes on elsewhere, so the next seqid may be any greater one.
        is_loose: bool,
        status: Status,
        body: Bounded<'a, MAX_BODY_BYTES>,
        handle: Handle<'a>,
    }

    struct ClosedImage<'a> {
        stateid: StateId,
        object: Object<'a>,
    }

    /// With no opens and no delegations, nothing is held on the file any more.
    struct FileImage<'a> {
        object: Object<'a>,
        /// Each an [`OpenImage`], as opaque data, so that one that is as before can be passed over.
        opens: List<'a, &'a [u8]>,
        delegations: List<'a, DelegationImage<'a>>,
    }

    /// What opens and delegations have in common.
    struct GrantImage {
        stateid: StateId,
        owner: u64,
        /// Bit `access | deny << 2` is set for each OPEN that it is made of.
        shares: u32,
        /// Whose permission was checked.
        reader: u32,
        writer: u32,
    }

    struct OpenImage<'a> {
        grant: GrantImage,
        lock_states: List<'a, LockStateImage<'a>>,
    }

    struct LockStateImage<'a> {
        stateid: StateId,
        owner: u64,
        locks: List<'a, LockImage>,
    }

    struct LockImage {
        first: u64,
        last: u64,
        exclusive: bool,
    }

    struct DelegationImage<'a> {
        grant: GrantImage,
        writes: bool,
        handle: Handle<'a>,
        base_change: u64,
        /// Always false, and ignored: the holder is asked each time.
        modified: bool,
        recalled: bool,
    }
}

impl Principal {
    pub(crate) fn uid(self) -> Option<u32> {
        if let Self::Uid(uid) = self { Some(uid) } else { None }
    }
}

impl Xdr<'_> for Principal {
    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        match input.get()? {
            0u32 => Ok(Self::Anonymous),
            1 => input.get().map(Self::Uid),
            2 => input.get().map(Self::Kerberos),
            _ => Err(Malformed),
        }
    }

    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Anonymous => out.put(&0u32),
            Self::Uid(uid) => [1, *uid].iter().for_each(|word| out.put(word)),
            Self::Kerberos(hash) => {
                out.put(&2u32);
                out.put(hash);
            }
        }
    }
}
