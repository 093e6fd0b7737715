//! COMPOUND and the list of its operations (RFC 7530 §15.2).

use super::args::*;
use super::contents::*;
use super::sessions::*;
use super::{Bitmap, ClientId, Fattr, Handle, Label, OwnerName, StateId, Status};
use crate::xdr::{Decoder, Encoder, List, Malformed, xdr_enum, xdr_struct};

xdr_struct! {
    /// `count` operations follow, each an [`OpCode`] and its arguments.
    struct CompoundHeader<'a> {
        tag: Label<'a>,
        minor_version: u32,
        count: u32,
    }

    /// `count` results follow, each an [`OpCode`], a [`Status`] and what goes with the two.
    struct CompoundReplyHeader<'a> {
        status: Status,
        tag: Label<'a>,
        count: u32,
    }
}

macro_rules! operations {
    ($($code:literal => $name:ident $(($args:ident: $type:ty))?,)*) => {
        xdr_enum! {
            pub(crate) enum OpCode {
                $($name = $code,)*
            }
        }

        /// An operation with its arguments.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Op<'a> {
            $($name $(($type))?,)*
        }

        impl<'a> Op<'a> {
            pub fn code(&self) -> OpCode {
                match self {
                    $(Self::$name { .. } => OpCode::$name,)*
                }
            }

            /// Decodes the arguments that follow `code`.
            #[inline]
            pub fn decode(code: OpCode, input: &mut Decoder<'a>) -> Result<Self, Malformed> {
                Ok(match code {
                    $(OpCode::$name => Self::$name $((input.get::<$type>()?))?,)*
                })
            }

            /// Encodes the code and the arguments.
            pub fn encode(&self, out: &mut Encoder) {
                out.put(&self.code());
                match self {
                    $(Self::$name $(($args))? => { $(out.put($args);)? })*
                }
            }
        }
    };
}

// The arguments of one that is never supported are left out, since its COMPOUND ends there.
operations! {
    3 => Access(wanted: u32),
    4 => Close(args: CloseArgs),
    5 => Commit(args: CommitArgs),
    6 => Create(args: CreateArgs<'a>),
    7 => DelegPurge(client: ClientId),
    8 => DelegReturn(stateid: StateId),
    9 => GetAttr(wanted: Bitmap),
    10 => GetFh,
    11 => Link(name: &'a [u8]),
    12 => Lock(args: LockArgs<'a>),
    13 => LockTest(args: LockTestArgs<'a>),
    14 => Unlock(args: UnlockArgs),
    15 => Lookup(name: &'a [u8]),
    16 => LookupParent,
    17 => NVerify(attributes: Fattr<'a>),
    18 => Open(args: OpenArgs<'a>),
    19 => OpenAttr(create: bool),
    20 => OpenConfirm(args: OpenConfirmArgs),
    21 => OpenDowngrade(args: OpenDowngradeArgs),
    22 => PutFh(handle: Handle<'a>),
    23 => PutPubFh,
    24 => PutRootFh,
    25 => Read(args: ReadArgs),
    26 => ReadDir(args: ReadDirArgs),
    27 => ReadLink,
    28 => Remove(name: &'a [u8]),
    29 => Rename(args: RenameArgs<'a>),
    30 => Renew(client: ClientId),
    31 => RestoreFh,
    32 => SaveFh,
    33 => SecInfo(name: &'a [u8]),
    34 => SetAttr(args: SetAttrArgs<'a>),
    35 => SetClientId(args: SetClientIdArgs<'a>),
    36 => SetClientIdConfirm(ticket: ClientTicket),
    37 => Verify(attributes: Fattr<'a>),
    38 => Write(args: WriteArgs<'a>),
    39 => ReleaseLockOwner(owner: OwnerName<'a>),
    40 => BackChannelCtl(terms: CallbackTerms<'a>),
    41 => BindConnToSession(binding: Binding),
    42 => ExchangeId(args: ExchangeIdArgs<'a>),
    43 => CreateSession(args: CreateSessionArgs<'a>),
    44 => DestroySession(session: SessionId),
    45 => FreeStateId(stateid: StateId),
    46 => GetDirDelegation,
    47 => GetDeviceInfo,
    48 => GetDeviceList,
    49 => LayoutCommit,
    50 => LayoutGet,
    51 => LayoutReturn,
    52 => SecInfoNoName(style: SecInfoStyle),
    53 => Sequence(args: SequenceArgs),
    54 => SetSsv,
    55 => TestStateId(stateids: List<'a, StateId>),
    56 => WantDelegation,
    57 => DestroyClientId(client: ClientId),
    58 => ReclaimComplete(one_file_system: bool),
    59 => Allocate(args: ExtentArgs),
    60 => Copy(args: CopyArgs<'a>),
    61 => CopyNotify,
    62 => Deallocate(args: ExtentArgs),
    63 => IoAdvise,
    64 => LayoutError,
    65 => LayoutStats,
    66 => OffloadCancel,
    67 => OffloadStatus,
    68 => ReadPlus,
    69 => Seek(args: SeekArgs),
    70 => WriteSame,
    71 => Clone(args: Transfer),
    72 => GetXattr(name: &'a [u8]),
    73 => SetXattr(args: SetXattrArgs<'a>),
    74 => ListXattrs(args: ListXattrsArgs),
    75 => RemoveXattr(name: &'a [u8]),
    10044 => Illegal,
}

/// A COMPOUND's operations, up to the first that is malformed.
#[derive(Clone)]
pub(crate) struct Operations<'a> {
    pub input: Decoder<'a>,
    pub left: u32,
}

impl Operations<'_> {
    /// Their codes. It decodes arguments only to find the next code, so the last ones may be malformed.
    #[inline]
    pub fn codes(mut self) -> impl Iterator<Item = OpCode> {
        std::iter::from_fn(move || {
            self.left = self.left.checked_sub(1)?;
            let code = OpCode::next(&mut self.input).ok()?;
            if self.left > 0 {
                Op::decode(code, &mut self.input).ok()?;
            }
            Some(code)
        })
    }
}

impl<'a> Iterator for Operations<'a> {
    type Item = Op<'a>;

    #[inline]
    fn next(&mut self) -> Option<Op<'a>> {
        self.left = self.left.checked_sub(1)?;
        Op::decode(OpCode::next(&mut self.input).ok()?, &mut self.input).ok()
    }
}

impl OpCode {
    /// The RFC's, in lower case.
    pub fn name(self) -> String {
        match self {
            Self::LockTest => "lockt".into(),
            Self::Unlock => "locku".into(),
            Self::LookupParent => "lookupp".into(),
            Self::OpenConfirm => "open_confirm".into(),
            Self::OpenDowngrade => "open_downgrade".into(),
            Self::SetClientIdConfirm => "setclientid_confirm".into(),
            Self::ReleaseLockOwner => "release_lockowner".into(),
            Self::BackChannelCtl => "backchannel_ctl".into(),
            Self::BindConnToSession => "bind_conn_to_session".into(),
            Self::ExchangeId => "exchange_id".into(),
            Self::CreateSession => "create_session".into(),
            Self::DestroySession => "destroy_session".into(),
            Self::FreeStateId => "free_stateid".into(),
            Self::GetDirDelegation => "get_dir_delegation".into(),
            Self::SecInfoNoName => "secinfo_no_name".into(),
            Self::SetSsv => "set_ssv".into(),
            Self::TestStateId => "test_stateid".into(),
            Self::WantDelegation => "want_delegation".into(),
            Self::DestroyClientId => "destroy_clientid".into(),
            Self::ReclaimComplete => "reclaim_complete".into(),
            Self::CopyNotify => "copy_notify".into(),
            Self::IoAdvise => "io_advise".into(),
            Self::OffloadCancel => "offload_cancel".into(),
            Self::OffloadStatus => "offload_status".into(),
            Self::ReadPlus => "read_plus".into(),
            Self::WriteSame => "write_same".into(),
            _ => format!("{self:?}").to_lowercase(),
        }
    }

    /// The minor version that has brought it.
    #[inline]
    pub fn since(self) -> u32 {
        match self as u32 {
            40..=58 => 1,
            59..=75 => 2,
            _ => 0,
        }
    }

    /// RFC 5661 §17: sessions have taken its place.
    pub fn is_of_4_0_alone(self) -> bool {
        use OpCode::*;
        matches!(self, OpenConfirm | Renew | SetClientId | SetClientIdConfirm | ReleaseLockOwner)
    }

    /// Whether it may change something, and so must not run twice.
    pub fn changes(self) -> bool {
        use OpCode::*;
        matches!(
            self,
            Close
                | Create
                | DelegPurge
                | DelegReturn
                | Link
                | Lock
                | Unlock
                | Open
                | OpenDowngrade
                | Remove
                | Rename
                | SetAttr
                | Write
                | ExchangeId
                | CreateSession
                | DestroySession
                | FreeStateId
                | DestroyClientId
                | ReclaimComplete
                | Allocate
                | Copy
                | Deallocate
                | Clone
                | SetXattr
                | RemoveXattr
        )
    }

    /// The next operation's code. One that is not defined counts as ILLEGAL (§15.2.4).
    #[inline]
    pub fn next(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        Ok(Self::from_wire(input.get()?).unwrap_or(Self::Illegal))
    }
}
