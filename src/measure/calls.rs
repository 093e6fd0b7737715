//! Calls that pass no socket.

use std::hint::black_box;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Waker};

use super::{Crowd, own_credential};
use crate::ops::Nfs;
use crate::proto::{
    self, Attr, Bitmap, CompoundHeader, CompoundReplyHeader, Op, Operations, ReadArgs, StateId,
    Status,
};
use crate::rpc::{Call, Reply};
use crate::runtime::Core;
use crate::state::Millis;
use crate::transport::{Outgoing, Peer};
use crate::xdr::{Bounded, Decoder, Encoder};
use crate::{Server, Transport};

const STAT: Op<'_> = {
    use Attr::*;
    Op::GetAttr(Bitmap::of(&[Type, Change, Size, FileId, Mode, Owner, OwnerGroup, TimeModify]))
};
const READ: Op<'_> = Op::Read(ReadArgs { stateid: StateId::READ_BYPASS, offset: 0, count: 4096 });

fn encode(out: &mut Encoder, ops: &[Op<'_>]) {
    let (program, version, procedure) = (proto::PROGRAM, proto::VERSION, proto::PROC_COMPOUND);
    out.truncate(0);
    Call { xid: 1, program, version, procedure, credential: *CREDENTIAL }.encode(out);
    out.put(&CompoundHeader { tag: Bounded(b""), minor_version: 0, count: ops.len() as u32 });
    ops.iter().for_each(|op| op.encode(out));
}

static CREDENTIAL: std::sync::LazyLock<crate::rpc::Credential> =
    std::sync::LazyLock::new(own_credential);

/// A call of PUTFH, READ and GETATTR.
#[derive(Default)]
pub struct Codec(Encoder);

impl Codec {
    pub fn encode(&mut self) -> usize {
        encode(&mut self.0, black_box(&[Op::PutFh(Bounded(&[7; 47])), READ, STAT]));
        self.0.len()
    }

    /// What was last encoded. Returns the count of its operations.
    pub fn decode(&self) -> usize {
        let mut input = Decoder::new(black_box(self.0.as_bytes()));
        assert!(black_box(Call::decode(&mut input)).is_ok());
        let header: CompoundHeader<'_> = input.get().expect("it was encoded here");
        Operations { input, left: header.count }.map(black_box).count()
    }
}

/// A server's NFS program on this thread, with one call that it answers again and again.
pub struct Program {
    nfs: Nfs,
    core: Rc<Core>,
    peer: Peer,
    call: Encoder,
    reply: Outgoing,
}

impl Program {
    /// For GETATTR of the file `name` in the server's root, or if it `reads` for READ of 4 KiB.
    pub fn new(server: &Server, name: &str, reads: bool) -> Self {
        let (address, mut call) = (server.addresses()[0], Encoder::default());
        let handle = Crowd::connect(address).look_up(name);
        encode(&mut call, &[Op::PutFh(Bounded(&handle)), if reads { READ } else { STAT }]);
        let core = Core::new(&[]).expect("a ring");
        let (nfs, peer) = (
            Nfs::new(server.shared().clone(), core.clone(), 0),
            Peer::new(Transport::Tcp, address, address),
        );
        Self { nfs, core, peer, call, reply: Outgoing::default() }
    }

    /// Returns whether that took no helper thread. The first time, it may.
    pub fn answer(&mut self) -> bool {
        self.core.next_step();
        self.reply.truncate(0);
        let is_done =
            pin!(self.nfs.answer(&self.peer, Millis(0), self.call.as_bytes(), &mut self.reply))
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_ready();
        let mut input = Decoder::new(self.reply.head.as_bytes());
        let header = input.get::<Reply>().and_then(|_| input.get::<CompoundReplyHeader<'_>>());
        assert_eq!(header.map(|header| header.status), Ok(Status::Ok));
        is_done
    }
}
