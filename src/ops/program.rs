//! From an RPC call to a procedure, by way of the duplicate-request cache.

use std::sync::atomic::Ordering;
use std::time::Instant;

use super::Nfs;
use super::compound::MAX_OPERATIONS;
use super::context::{Compound, Request, Sender};
use super::gss::Fault;
use crate::proto::{
    CompoundHeader, OpCode, Operations, PROC_COMPOUND, PROC_NULL, PROGRAM, VERSION,
};
use crate::rpc::{Call, CallError, Credential, Refusal, Reply, VersionRange};
use crate::state::{CacheLane, CachedReply, KeptReply, Millis, ReplyCache};
use crate::transport::{Hangup, Outgoing, Peer};
use crate::xdr::Decoder;

impl Nfs {
    /// Writes the reply to `request` into the empty `reply`. Fails if it is to get none.
    pub async fn answer(
        &self,
        peer: &Peer,
        now: Millis,
        request: &[u8],
        reply: &mut Outgoing,
    ) -> Result<(), Hangup> {
        self.tally().requests.add(1);
        let mut input = Decoder::new(request);
        let (xid, outcome) = match &Call::decode(&mut input) {
            Ok(call) => {
                let sender = Sender { credential: &call.credential, proof: None };
                (call.xid, self.run(peer, now, (call, sender, request.len()), input, reply).await)
            }
            &Err(CallError::Gss { xid }) => {
                match Box::pin(self.answer_gss(peer, now, (xid, request), reply)).await {
                    Ok(()) => return Ok(()),
                    Err(Fault::Refused(refusal)) => (xid, Err(refusal)),
                    Err(Fault::Dropped) => return Err(Hangup),
                }
            }
            Err(CallError::Refused { xid, refusal }) => (*xid, Err(*refusal)),
            Err(CallError::NotACall) => return Err(Hangup),
        };
        if outcome.is_err() {
            reply.truncate(0);
            reply.head.put(&Reply { xid, outcome });
        }
        Ok(())
    }

    pub(super) async fn run(
        &self,
        peer: &Peer,
        now: Millis,
        (call, sender, call_bytes): (&Call, Sender<'_>, usize),
        mut input: Decoder<'_>,
        reply: &mut Outgoing,
    ) -> Result<(), Refusal> {
        reply.head.put(&Reply { xid: call.xid, outcome: Ok(()) });
        match (call.program, call.version, call.procedure) {
            (PROGRAM, VERSION, PROC_COMPOUND) => {}
            (PROGRAM, VERSION, PROC_NULL) => return Ok(()),
            (PROGRAM, VERSION, _) => return Err(Refusal::Procedure),
            (PROGRAM, _, _) => return Err(Refusal::ProgramVersion(VersionRange::only(VERSION))),
            _ => return Err(Refusal::Program),
        }
        let arguments = input.rest();
        let header: CompoundHeader<'_> = input.get().map_err(|_| Refusal::GarbageArguments)?;
        let mut first_run = None;
        let operations = Operations { input, left: header.count.min(MAX_OPERATIONS) };
        let (mut pinned, mut _pass) = (self.pinned(), None);
        if pinned.namespace.has_turnstiles() {
            (pinned, _pass) = Box::pin(self.pass_turnstiles(pinned, operations.clone())).await;
        }
        if header.minor_version == 0
            && let Some(lane) = cache_lane(operations.clone())
        {
            let caller = match (sender.proof, call.credential) {
                (Some(_), _) => 0,
                (None, Credential::None) => u64::MAX,
                (None, Credential::Sys(ids)) => u64::from(ids.uid) << 32 | u64::from(ids.gid),
            };
            let cache = &self.shared.replies;
            let mut key = ReplyCache::key(peer.known_as.get(), call.xid, caller, arguments);
            // The digest can be forged, so a proven call is filed under an address that no peer has.
            key.peer = sender.proof.map_or(key.peer, |proof| proof.pseudonym());
            let claim = cache.claim(key, now).await;
            match claim.reply() {
                CachedReply::None => {
                    (first_run, reply.may_end_in_pipe) = (Some((claim, lane)), false)
                }
                CachedReply::Lost => return Err(Refusal::SystemError),
                CachedReply::Kept(kept) => {
                    self.tally().replays.add(1);
                    reply.restore(&kept.bytes, &kept.payloads, &self.core.buffers);
                    return Ok(());
                }
            }
        }
        let began = self.shared.is_timed.load(Ordering::Relaxed).then(Instant::now);
        let request =
            Request { nfs: self, pinned: &pinned, peer, sender, has_changed: false.into() };
        let mut compound = Compound::new(&request, now, operations, reply);
        compound.call_bytes = call_bytes;
        let main_operation = compound.run(header).await;
        let export = compound.current.map_or(0, |node| node.export.identity.id.0);
        drop(compound);
        if let Some((began, code)) = began.zip(main_operation) {
            self.tally().note_latency(code, began.elapsed());
        }
        if let Some((claim, lane)) = first_run {
            let copy = || KeptReply {
                bytes: reply.to_vec(),
                payloads: reply.payload_places().collect(),
                export,
                lane,
            };
            claim.store(&mut self.reply_log.borrow_mut(), lane, reply.len(), copy);
        }
        Ok(())
    }
}

/// `None` for a COMPOUND that may run again. Operations with an owner's seqid count as such, since
/// the owner stores their reply. A WRITE does not: run late, it could undo a newer one.
fn cache_lane(operations: Operations<'_>) -> Option<CacheLane> {
    operations
        .codes()
        .filter_map(|code| match code {
            OpCode::Write => Some(CacheLane::Writes),
            OpCode::Create
            | OpCode::DelegReturn
            | OpCode::Link
            | OpCode::Remove
            | OpCode::Rename
            | OpCode::SetAttr
            | OpCode::SetClientId
            | OpCode::SetClientIdConfirm
            | OpCode::ReleaseLockOwner => Some(CacheLane::Others),
            _ => None,
        })
        .max()
}
