//! The RDMA transport on a real device, against a requester that can break the rules.
//!
//! `TRUNKLINE_RDMA_ADDRESS` names this machine's address on the device. The tests count what the
//! whole process uses, so they run one at a time.

mod callbacks;
mod chunks;
mod devices;
mod endpoints;
mod faults;
mod requester;

use std::net::{IpAddr, SocketAddr};

use trunkline_rdma::{Chunk, Chunks, Fault, Form, Header, ReadSegment, Segment, Settings, VERSION};

use self::requester::Requester;
use super::fixture::*;
use crate::{Export, Server};

const LINUX: Settings =
    Settings { remote_invalidation: false, send_bytes: 4096, receive_bytes: 4096 };

fn device_address() -> Option<IpAddr> {
    let Ok(address) = std::env::var("TRUNKLINE_RDMA_ADDRESS") else {
        skip::cannot_run("TRUNKLINE_RDMA_ADDRESS names no address on an RDMA device");
        return None;
    };
    Some(address.parse().unwrap())
}

/// A server on one core, so that all connections share a completion queue and a region.
struct Bench {
    server: Server,
    /// Over TCP, from the same address.
    peer: Peer,
    file: Vec<u8>,
}

impl Bench {
    fn start(export: Export) -> Option<Self> {
        let ip = device_address()?;
        let core = core_affinity::get_core_ids().unwrap()[0].id;
        let builder = Server::builder(export.allow(ip.into())).cores([core]);
        let server = builder.listen((ip, 0).into()).listen_rdma((ip, 0).into()).start().unwrap();
        let mut peer = Peer::connect(server.addresses()[0], ALICE);
        Some(Self { file: peer.file("file", 0o666), server, peer })
    }

    fn address(&self) -> SocketAddr {
        self.server.rdma_addresses()[0]
    }

    fn connect(&self) -> Requester {
        Requester::connect(self.address(), LINUX).unwrap()
    }

    fn read_call(&self, count: usize) -> Vec<u8> {
        compound_call(&[put(&self.file), read(ANONYMOUS, 0, count as u32)])
    }
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

fn header(call: &[u8], form: Form, chunks: Chunks) -> Header {
    Header {
        xid: u32::from_be_bytes(*call.first_chunk().unwrap()),
        version: VERSION,
        credits: 128,
        form,
        chunks,
    }
}

fn offering(writes: impl IntoIterator<Item = Chunk>, reply: Option<Chunk>) -> Chunks {
    Chunks { reads: Vec::new(), writes: writes.into_iter().collect(), reply }
}

fn fetching(chunks: &[(usize, &Chunk)]) -> Chunks {
    let reads = chunks.iter().flat_map(|&(position, chunk)| {
        chunk.0.iter().map(move |&segment| ReadSegment { position: position as u32, segment })
    });
    Chunks { reads: reads.collect(), ..Chunks::default() }
}

/// A WRITE with a GETFH behind it, without its data, and the position of that.
fn reduced_write(file: &[u8], data: &[u8]) -> (Vec<u8>, usize) {
    let mut call = compound_call(&[put(file), write(ANONYMOUS, 0, data), Op::GetFh]);
    let end = call.len() - 4;
    let position = end - data.len().next_multiple_of(4);
    call.drain(position..end);
    (call, position)
}
