//! The program that a server calls on its clients (RFC 7530 §17 and §18, RFC 5661 §20).

use super::{Bitmap, Handle, Label, OwnerName, SequenceArgs, StateId};
use crate::xdr::{xdr_struct, xdr_union};

pub(crate) const CALLBACK_VERSION: u32 = 1;

const GETATTR: u32 = 3;
const RECALL: u32 = 4;
const SEQUENCE: u32 = 11;
const NOTIFY_LOCK: u32 = 13;

xdr_struct! {
    /// `count` of [`CallbackOp`] follow. The reply is laid out like COMPOUND's.
    struct CallbackHeader<'a> {
        tag: Label<'a>,
        minor_version: u32,
        ident: u32,
        count: u32,
    }

    struct CallbackGetAttrArgs<'a> {
        handle: Handle<'a>,
        wanted: Bitmap,
    }

    struct CallbackSequenceArgs {
        place: SequenceArgs,
        /// The count of lists of referring calls, which is always 0.
        referrals: u32,
    }

    struct NotifyLockArgs<'a> {
        handle: Handle<'a>,
        owner: OwnerName<'a>,
    }

    struct RecallArgs<'a> {
        stateid: StateId,
        truncate: bool,
        handle: Handle<'a>,
    }
}

xdr_union! {
    enum CallbackOp<'a> {
        GETATTR => GetAttr(args: CallbackGetAttrArgs<'a>),
        RECALL => Recall(args: RecallArgs<'a>),
        SEQUENCE => Sequence(args: CallbackSequenceArgs),
        NOTIFY_LOCK => NotifyLock(args: NotifyLockArgs<'a>),
    }
}
