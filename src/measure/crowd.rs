//! Many clients on one connection, each with one owner as Linux has for a user. A COMPOUND has many
//! operations, so that the time is the server's.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use super::{introduction, own_credential};
use crate::client::{Connection, SourcePort};
use crate::proto::{
    Bitmap, ClientId, CreateHow, ExistingLocker, Fattr, Handle, LockArgs, LockType, Locker,
    NewLocker, Op, OpenArgs, OpenClaim, OpenConfirmArgs, OpenOk, OwnerName, StateId, Status, share,
};
use crate::xdr::{Bounded, Xdr};

const PER_COMPOUND: usize = 50;
/// As long as Linux's.
const OWNER: &[u8; 24] = b"open id:0123456789abcdef";

pub struct Crowd(Connection);

fn owner(client: ClientId) -> OwnerName<'static> {
    OwnerName { client, name: Bounded(OWNER) }
}

fn create(client: ClientId, seqid: u32, name: &str) -> Op<'_> {
    let create = Some(CreateHow::Unchecked(Fattr { mask: Bitmap::EMPTY, values: &[] }));
    let (access, deny, claim) = (share::BOTH, share::NONE, OpenClaim::Null(name.as_bytes()));
    Op::Open(OpenArgs { seqid, access, deny, owner: owner(client), create, claim })
}

impl Crowd {
    pub fn connect(server: SocketAddr) -> Self {
        let connection =
            Connection::connect(server, SourcePort::Any, own_credential(), Duration::from_secs(60));
        Self(connection.expect("a connection"))
    }

    fn run(&mut self, ops: &[Op<'_>]) {
        assert_eq!(self.0.compound(ops).expect("a reply").header.status, Status::Ok);
    }

    /// That of the last operation. The others must have none.
    fn result<'a, T: Xdr<'a>>(&'a mut self, ops: &[Op<'_>]) -> T {
        let (mut reply, (last, before)) =
            (self.0.compound(ops).expect("a reply"), ops.split_last().expect("one"));
        before.iter().for_each(|op| reply.take::<()>(op.code()).expect("success"));
        reply.take(last.code()).expect("success")
    }

    pub(super) fn look_up(&mut self, name: &str) -> Vec<u8> {
        self.result::<Handle<'_>>(&[Op::PutRootFh, Op::Lookup(name.as_bytes()), Op::GetFh]).0.into()
    }

    /// A new client that has the file `name` open. Its owner's next seqid is 3.
    fn opener(&mut self, name: &str) -> (ClientId, Vec<u8>, StateId) {
        let ticket =
            self.result(&[Op::SetClientId(introduction(&format!("Linux NFSv4.0 {name}")))]);
        self.run(&[Op::SetClientIdConfirm(ticket)]);
        let stateid =
            self.result::<OpenOk<'_>>(&[Op::PutRootFh, create(ticket.client, 1, name)]).stateid;
        let file = self.look_up(name);
        let confirm = Op::OpenConfirm(OpenConfirmArgs { stateid, seqid: 2 });
        let stateid = self.result(&[Op::PutFh(Bounded(&file)), confirm]);
        (ticket.client, file, stateid)
    }

    /// A new client opens the files in the root that have these numbers as names, or makes them.
    pub fn open(&mut self, numbers: Range<usize>) {
        let names: Vec<_> = numbers.map(|number| number.to_string()).collect();
        let ((client, ..), mut seqids) = (self.opener(&names[0]), 3..);
        for names in names[1..].chunks(PER_COMPOUND) {
            let opens =
                names.iter().zip(&mut seqids).map(|(name, seqid)| create(client, seqid, name));
            self.run(&opens.flat_map(|open| [Op::PutRootFh, open]).collect::<Vec<_>>());
        }
    }

    /// A new client takes `count` locks on a new file, none touching. They are at the multiples of
    /// `stride`, which is odd, modulo 2^32.
    pub fn lock(&mut self, name: &str, count: u32, stride: u32) {
        let (client, file, open_stateid) = self.opener(name);
        let (put, lock_type) = (Op::PutFh(Bounded(&file)), LockType::Write);
        let lock = |number: u32, locker| {
            let offset = 2 * u64::from(number.wrapping_mul(stride));
            Op::Lock(LockArgs { lock_type, reclaim: false, offset, length: 1, locker })
        };
        let first = NewLocker { open_seqid: 3, open_stateid, lock_seqid: 0, owner: owner(client) };
        let granted: StateId = self.result(&[put, lock(0, Locker::New(first))]);
        let next = |seqid| {
            let stateid = StateId { seqid: granted.seqid + seqid - 1, ..granted };
            lock(seqid, Locker::Existing(ExistingLocker { stateid, seqid }))
        };
        for from in (1..count).step_by(PER_COMPOUND) {
            let locks = (from..count).take(PER_COMPOUND).map(next);
            self.run(&[put].into_iter().chain(locks).collect::<Vec<_>>());
        }
    }
}
