//! Callbacks on a session's back channel (RFC 5661 §20.9). They may be dropped at any point.

use std::any::Any;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

use super::line::next_xid;
use crate::proto::{
    CALLBACK_VERSION, CallbackHeader, CallbackOp, CallbackSequenceArgs, CompoundReplyHeader,
    PROC_COMPOUND, SequenceArgs, Status,
};
use crate::rpc::{Call, Reply};
use crate::runtime::Core;
use crate::state::{Channel, Link};
use crate::transport::BackChannel;
use crate::xdr::{Bounded, Decoder, Encoder};

/// How often to look whether another session is done with the connection.
const PAUSE: Duration = Duration::from_millis(1);
/// CB_SEQUENCE's result after its status, and the next operation's number and status.
const PREAMBLE_BYTES: usize = 32 + 8;

impl Link for BackChannel {
    fn is_open(&self) -> bool {
        !self.is_closed()
    }
}

fn encode(channel: &Channel, sequence: u32, op: Option<CallbackOp<'_>>) -> Option<Encoder> {
    let (mut call, limits) = (Encoder::default(), channel.slot.limits);
    let target = [channel.caller.program, CALLBACK_VERSION, PROC_COMPOUND];
    Call::encode_as(next_xid(), target, channel.caller.credential.as_ref()?, &mut call);
    let count = 1 + u32::from(op.is_some());
    call.put(&CallbackHeader {
        tag: Bounded(b""),
        minor_version: channel.slot.minor_version,
        ident: 0,
        count,
    });
    let place = SequenceArgs {
        session: channel.session,
        sequence,
        slot: 0,
        highest_slot: 0,
        is_cached: false,
    };
    call.put(&CallbackOp::Sequence(CallbackSequenceArgs { place, referrals: 0 }));
    op.inspect(|op| call.put(op));
    (call.len() <= limits.call_bytes as usize && count <= limits.operations && limits.slots > 0)
        .then_some(call)
}

/// The status of CB_SEQUENCE and of the whole, and the bytes of the second result.
fn decode(reply: &[u8]) -> Option<(Status, Status, Vec<u8>)> {
    let mut input = Decoder::new(reply);
    input.get::<Reply>().ok()?.outcome.ok()?;
    let CompoundReplyHeader { status, .. } = input.get().ok()?;
    let first = input.get::<u32>().and_then(|_| input.get()).ok()?;
    Some((first, status, input.rest().get(PREAMBLE_BYTES..).unwrap_or_default().into()))
}

/// The status of `op` and the bytes of its result. `None` if there was no proper answer.
pub(super) async fn call(
    core: &Core,
    channel: &Channel,
    op: CallbackOp<'_>,
) -> Option<(Status, Vec<u8>)> {
    let link: &BackChannel = (&*channel.link as &dyn Any).downcast_ref()?;
    let mut slot = channel.slot.sequence.claim().await;
    let mut turn = loop {
        match link.take_turn() {
            Some(turn) => break turn,
            None => core.sleep(PAUSE).await,
        }
    };
    loop {
        // After a call with no answer, its sequence id is first used up by a call that does nothing.
        let (last, is_in_doubt) = *slot;
        let sequence = last.wrapping_add(1);
        let Some(call) = encode(channel, sequence, Some(op).filter(|_| !is_in_doubt)) else {
            return Some((Status::ReqTooBig, Vec::new()));
        };
        slot.1 = true;
        match decode(&turn.exchange(call.as_bytes()).await?)? {
            (Status::Ok | Status::RetryUncachedRep | Status::SeqFalseRetry, ..) if is_in_doubt => {
                *slot = (sequence, false)
            }
            (Status::Ok, status, result) => {
                *slot = (sequence, false);
                return Some((status, result));
            }
            (Status::Delay, ..) => {
                slot.1 = is_in_doubt;
                return Some((Status::Delay, Vec::new()));
            }
            (status, ..) => {
                let is_lost = matches!(
                    status,
                    Status::SeqMisordered | Status::RetryUncachedRep | Status::SeqFalseRetry
                );
                channel.slot.is_faulty.fetch_or(is_lost, Release);
                return None;
            }
        }
    }
}
