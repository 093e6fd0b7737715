//! The status of an operation (RFC 7530 §13).

use std::fmt;

use crate::xdr::{Malformed, xdr_enum};

xdr_enum! {
    /// An `nfsstat4` (RFC 7530 §13, RFC 5661 §15, RFC 7862 §11, RFC 8276 §8.3).
    #[non_exhaustive]
    #[expect(missing_docs, reason = "the RFC defines each")]
    pub enum Status {
        Ok = 0,
        Perm = 1,
        NoEnt = 2,
        Io = 5,
        NxIo = 6,
        Access = 13,
        Exist = 17,
        XDev = 18,
        NotDir = 20,
        IsDir = 21,
        Inval = 22,
        FBig = 27,
        NoSpc = 28,
        RoFs = 30,
        MLink = 31,
        NameTooLong = 63,
        NotEmpty = 66,
        DQuot = 69,
        Stale = 70,
        BadHandle = 10001,
        BadCookie = 10003,
        NotSupp = 10004,
        TooSmall = 10005,
        ServerFault = 10006,
        BadType = 10007,
        Delay = 10008,
        Same = 10009,
        Denied = 10010,
        Expired = 10011,
        Locked = 10012,
        Grace = 10013,
        FhExpired = 10014,
        ShareDenied = 10015,
        WrongSec = 10016,
        ClidInUse = 10017,
        Resource = 10018,
        Moved = 10019,
        NoFileHandle = 10020,
        MinorVersMismatch = 10021,
        StaleClientId = 10022,
        StaleStateId = 10023,
        OldStateId = 10024,
        BadStateId = 10025,
        BadSeqid = 10026,
        NotSame = 10027,
        LockRange = 10028,
        Symlink = 10029,
        RestoreFh = 10030,
        LeaseMoved = 10031,
        AttrNotSupp = 10032,
        NoGrace = 10033,
        ReclaimBad = 10034,
        ReclaimConflict = 10035,
        BadXdr = 10036,
        LocksHeld = 10037,
        OpenMode = 10038,
        BadOwner = 10039,
        BadChar = 10040,
        BadName = 10041,
        BadRange = 10042,
        LockNotSupp = 10043,
        OpIllegal = 10044,
        Deadlock = 10045,
        FileOpen = 10046,
        AdminRevoked = 10047,
        CbPathDown = 10048,
        BadSession = 10052,
        BadSlot = 10053,
        CompleteAlready = 10054,
        ConnNotBoundToSession = 10055,
        BackChanBusy = 10057,
        SeqMisordered = 10063,
        SequencePos = 10064,
        ReqTooBig = 10065,
        RepTooBig = 10066,
        RepTooBigToCache = 10067,
        RetryUncachedRep = 10068,
        UnsafeCompound = 10069,
        TooManyOps = 10070,
        OpNotInSession = 10071,
        ClientIdBusy = 10074,
        SeqFalseRetry = 10076,
        BadHighSlot = 10077,
        DeadSession = 10078,
        EncrAlgUnsupp = 10079,
        NotOnlyOp = 10081,
        WrongCred = 10082,
        WrongType = 10083,
        DelegRevoked = 10087,
        UnionNotSupp = 10090,
        NoXattr = 10095,
        Xattr2Big = 10096,
    }
}

impl Status {
    /// The RFC's, in lower case and without `NFS4ERR_`.
    pub(crate) fn name(self) -> String {
        let name = match self {
            Self::ShareDenied => "share_denied",
            Self::ClidInUse => "clid_inuse",
            Self::MinorVersMismatch => "minor_vers_mismatch",
            Self::StaleClientId => "stale_clientid",
            Self::StaleStateId => "stale_stateid",
            Self::OldStateId => "old_stateid",
            Self::BadStateId => "bad_stateid",
            Self::BadSeqid => "bad_seqid",
            Self::BadCookie => "bad_cookie",
            Self::NotSame => "not_same",
            Self::LockRange => "lock_range",
            Self::LeaseMoved => "lease_moved",
            Self::NoGrace => "no_grace",
            Self::ReclaimBad => "reclaim_bad",
            Self::ReclaimConflict => "reclaim_conflict",
            Self::LocksHeld => "locks_held",
            Self::BadRange => "bad_range",
            Self::LockNotSupp => "lock_notsupp",
            Self::OpIllegal => "op_illegal",
            Self::FileOpen => "file_open",
            Self::AdminRevoked => "admin_revoked",
            Self::CbPathDown => "cb_path_down",
            Self::CompleteAlready => "complete_already",
            Self::ConnNotBoundToSession => "conn_not_bound_to_session",
            Self::BackChanBusy => "back_chan_busy",
            Self::SeqMisordered => "seq_misordered",
            Self::SequencePos => "sequence_pos",
            Self::ReqTooBig => "req_too_big",
            Self::RepTooBig => "rep_too_big",
            Self::RepTooBigToCache => "rep_too_big_to_cache",
            Self::RetryUncachedRep => "retry_uncached_rep",
            Self::UnsafeCompound => "unsafe_compound",
            Self::TooManyOps => "too_many_ops",
            Self::OpNotInSession => "op_not_in_session",
            Self::ClientIdBusy => "clientid_busy",
            Self::SeqFalseRetry => "seq_false_retry",
            Self::BadHighSlot => "bad_high_slot",
            Self::EncrAlgUnsupp => "encr_alg_unsupp",
            Self::NotOnlyOp => "not_only_op",
            Self::WrongCred => "wrong_cred",
            Self::WrongType => "wrong_type",
            Self::DelegRevoked => "deleg_revoked",
            Self::UnionNotSupp => "union_notsupp",
            _ => return format!("{self:?}").to_lowercase(),
        };
        name.into()
    }

    /// Whether an operation that ends so has used up its owner's seqid (RFC 7530 §9.1.7).
    pub(crate) fn advances_seqid(self) -> bool {
        !matches!(
            self,
            Self::StaleClientId
                | Self::StaleStateId
                | Self::BadStateId
                | Self::BadSeqid
                | Self::BadXdr
                | Self::Resource
                | Self::NoFileHandle
                | Self::Moved
        )
    }
}

impl From<Malformed> for Status {
    fn from(_: Malformed) -> Self {
        Self::BadXdr
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?} (NFS status {})", *self as u32)
    }
}
