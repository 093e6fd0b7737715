//! The program that a server calls on its clients (RFC 7530 §17 and §18).

use super::{Bitmap, Handle, Label, StateId};
use crate::xdr::{xdr_struct, xdr_union};

pub(crate) const CALLBACK_VERSION: u32 = 1;

const GETATTR: u32 = 3;
const RECALL: u32 = 4;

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
    }
}
