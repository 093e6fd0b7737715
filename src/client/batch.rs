//! Calls that wait to be sent.

#[cfg(feature = "rdma")]
use super::rdma::Outline;
use crate::proto::{CompoundHeader, Op, SequenceArgs};
use crate::rpc::{Call, Fragment, MARK_BYTES};
use crate::xdr::{Encoder, Message};

/// Encoded calls for one connection, each behind a record mark that gives its length. WRITE data
/// is borrowed for `'d`, not copied. The memory is used again once all has been sent.
#[derive(Debug, Default)]
pub(crate) struct Batch<'d> {
    message: Message<&'d [u8]>,
    sent_bytes: usize,
    /// Each call that RDMA has not taken yet, with its xid.
    #[cfg(feature = "rdma")]
    outlines: std::collections::VecDeque<(u32, Outline)>,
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

    /// The data of a WRITE is copied unless `lend` gives it for long enough.
    pub(super) fn push<'o>(
        &mut self,
        (call, header, place): (&Call, &CompoundHeader<'_>, Option<SequenceArgs>),
        ops: &[Op<'o>],
        lend: impl Fn(&'o [u8]) -> Option<&'d [u8]>,
    ) {
        let message = &mut self.message;
        let start = message.len() + MARK_BYTES;
        let mark = message.head.placeholder();
        call.encode(&mut message.head);
        message.head.put(header);
        place.inspect(|place| Op::Sequence(*place).encode(&mut message.head));
        let mut longest_data = 0..0;
        for op in ops {
            if let Op::Write(args) = op {
                message.head.put(&op.code());
                message.head.put(&args.stateid);
                message.head.put(&args.offset);
                message.head.put(&args.stability);
                if args.data.len() > longest_data.len() {
                    let at = message.len() + size_of::<u32>() - start;
                    longest_data = at..at + args.data.len();
                }
                match lend(args.data) {
                    Some(data) => message.put_payload(data),
                    None => message.head.opaque(args.data),
                }
            } else {
                op.encode(&mut message.head);
            }
        }
        message.head.patch(mark, Fragment::whole(message.len() - start));
        #[cfg(feature = "rdma")]
        self.outlines.push_back((
            call.xid,
            Outline::new(message.len() - start, longest_data, header.tag.0, ops),
        ));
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
            #[cfg(feature = "rdma")]
            self.outlines.clear();
        }
    }
}

/// For a transport that takes whole calls.
#[cfg(feature = "rdma")]
impl Batch<'_> {
    /// The calls in [`Self::unsent`], each with its xid.
    pub(super) fn outlines(&self) -> impl Iterator<Item = &(u32, Outline)> {
        self.outlines.iter()
    }

    pub(super) fn mark_calls_sent(&mut self, count: usize) {
        let calls = self.outlines.drain(..count);
        let bytes = calls.map(|(_, outline)| MARK_BYTES + outline.call_bytes).sum();
        self.mark_sent(bytes);
    }
}
