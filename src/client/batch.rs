//! Calls that wait to be sent.

use crate::proto::{CompoundHeader, Op};
use crate::rpc::{Call, Fragment, MARK_BYTES};
use crate::xdr::{Encoder, Message};

/// Encoded calls for one connection, each behind a record mark that gives its length. WRITE data
/// is borrowed for `'d`, not copied. The memory is used again once all has been sent.
#[derive(Debug, Default)]
pub(crate) struct Batch<'d> {
    message: Message<&'d [u8]>,
    sent_bytes: usize,
}

impl<'d> Batch<'d> {
    /// An empty batch in the memory that [`Self::into_storage`] gave.
    pub(super) fn with_storage(mut storage: Encoder) -> Self {
        storage.truncate(0);
        let mut batch = Self::default();
        batch.message.head = storage;
        batch
    }

    pub(super) fn into_storage(self) -> Encoder {
        self.message.head
    }

    pub fn is_empty(&self) -> bool {
        self.message.len() == 0
    }

    pub(super) fn push(&mut self, call: &Call, header: &CompoundHeader<'_>, ops: &[Op<'d>]) {
        let message = &mut self.message;
        let start = message.len() + MARK_BYTES;
        let mark = message.head.placeholder();
        call.encode(&mut message.head);
        message.head.put(header);
        for op in ops {
            if let Op::Write(args) = op {
                message.head.put(&op.code());
                message.head.put(&args.stateid);
                message.head.put(&args.offset);
                message.head.put(&args.stability);
                message.put_payload(args.data);
            } else {
                op.encode(&mut message.head);
            }
        }
        message.head.patch(mark, Fragment::whole(message.len() - start));
    }

    /// What is still to be sent, as slices that are not empty.
    pub(super) fn unsent(&self) -> impl Iterator<Item = &[u8]> {
        let mut skip = self.sent_bytes;
        self.message.segments().filter_map(move |segment| {
            let skipped = skip.min(segment.len());
            skip -= skipped;
            (skipped < segment.len()).then(|| &segment[skipped..])
        })
    }

    pub(super) fn mark_sent(&mut self, bytes: usize) {
        self.sent_bytes += bytes;
        if self.sent_bytes == self.message.len() {
            self.message.truncate(0);
            self.sent_bytes = 0;
        }
    }
}
