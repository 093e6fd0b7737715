//! What the targets in `.fuzz/` do with their bytes. Each panics on a fault. They are no part of the API.

mod samples;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use samples::samples;

use crate::backend::{Kind, Memory, ObjectId};
use crate::client::Records;
use crate::migration::snapshot::Snapshot;
use crate::namespace::{FileHandle, Presence, Store};
use crate::offline::{IDENTITY, Offline, new_table};
use crate::proto::CompoundReplyHeader;
use crate::rpc::gss::GssCall;
use crate::rpc::{Call, Reply};
use crate::runtime::BufferPool;
use crate::state::{Arrival, Millis, Volume};
use crate::transport::tcp::Reassembler;
use crate::xdr::{Decoder, Encoder};

const LEASE_MILLIS: u64 = 4000;

/// A byte stream, in packets of the size that its first byte gives. The server and the client must
/// find the same records.
pub fn records(bytes: &[u8]) {
    let Some((&packet_bytes, stream)) = bytes.split_first() else { return };
    let (mut server, mut client) =
        (Reassembler::new(BufferPool::default(), 1 << 16), Records::default());
    for mut packet in stream.chunks(1 + usize::from(packet_bytes)) {
        client.spare()[..packet.len()].copy_from_slice(packet);
        client.filled(packet.len());
        while !packet.is_empty() {
            let may_grow = server.is_held_up();
            let Ok(record) = server.feed_if(may_grow, &mut packet) else { return };
            if let Some(record) = record {
                assert!(
                    client.advance().is_ok_and(|is_whole| is_whole) && *client.current() == *record
                );
            }
        }
    }
}

/// The header of a call or of a reply. What is read must read the same once it is written.
pub fn rpc(bytes: &[u8]) {
    let mut out = Encoder::default();
    if let Ok(call) = Call::decode(&mut Decoder::new(bytes)) {
        call.encode(&mut out);
        assert_eq!(Call::decode(&mut Decoder::new(out.as_bytes())), Ok(call));
    } else if let Ok(reply) = Decoder::new(bytes).get::<Reply>() {
        out.put(&reply);
        assert_eq!(Decoder::new(out.as_bytes()).get(), Ok(reply));
    }
    if let Ok(call) = GssCall::decode(bytes) {
        assert!(call.signed.len() + call.body.len() < bytes.len());
    }
}

fn new_server() -> (Offline, Arc<Volume>) {
    let (server, volume) = (Offline::new(new_table(1, LEASE_MILLIS)), Arc::<Volume>::default());
    let backend = Arc::new(Memory::with_capacity(4 << 20));
    server.publish(Store::new(IDENTITY, backend, volume.clone(), 0), Presence::Present);
    (server, volume)
}

/// Calls, each behind its length, to a new server with a second between two. Each must get a proper
/// reply, and nothing may be left once all leases have ended.
pub fn compound(bytes: &[u8]) {
    let ((server, volume), mut input) = (new_server(), Decoder::new(bytes));
    for (second, call) in (1..).zip(std::iter::from_fn(|| input.get::<&[u8]>().ok())) {
        if let Some(reply) = server.answer(1, Millis(1000 * second), call.into()) {
            let mut reply = Decoder::new(&reply);
            let header: Reply = reply.get().expect("an RPC reply");
            assert_eq!(header.xid.to_be_bytes(), call[..4]);
            assert!(
                header.outcome.is_err()
                    || reply.rest().is_empty()
                    || reply.get::<CompoundReplyHeader<'_>>().is_ok()
            );
        }
        server.shared().table.sweep(Millis(1000 * second), drop);
    }
    server.shared().table.assert_drains(&volume, || {});
}

/// A filehandle, which passes only as it was issued; and the same bytes as a back end's id.
pub fn handle(bytes: &[u8]) {
    let (issued, object) = samples::issued_handle();
    FileHandle::export_of(bytes).ok();
    assert_eq!(
        FileHandle::verify(&IDENTITY, bytes).ok(),
        (bytes == issued.as_bytes()).then_some(object)
    );
    if let Some(id) = ObjectId::new(bytes) {
        let signed = FileHandle::sign(&IDENTITY, Kind::File, &id);
        assert_eq!(
            FileHandle::verify(&IDENTITY, signed.as_bytes()).map(|object| object.id),
            Ok(id)
        );
    }
}

/// A snapshot without its checksum, which is taken in twice, as in two rounds. Whether or not that
/// works, it must leave nothing behind.
pub fn snapshot(bytes: &[u8]) {
    Snapshot::parse(bytes).ok();
    let whole = [bytes, &xxhash_rust::xxh3::xxh3_128(bytes).to_be_bytes()].concat();
    let Ok(snapshot) = Snapshot::parse(&whole) else { return };
    snapshot.replies.iter().for_each(|reply| drop(reply.restore(IDENTITY.id)));
    let Some(image) = snapshot.state else { return };
    let (table, volume, now) = (new_table(2, LEASE_MILLIS), Arc::<Volume>::default(), Millis(1000));
    let mut arrival = Arrival::new(&table, volume.clone(), true);
    if (0..2).all(|_| arrival.take_in(&image, now, now).is_ok()) && arrival.commit(now).is_ok() {
        volume.holding_views(now);
    } else {
        assert!(table.clear_volume(&volume, snapshot.terms.id));
    }
    table.assert_drains(&volume, || {});
}
