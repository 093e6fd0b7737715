//! Sound inputs, for a fuzzer to start from.

use super::new_server;
use crate::backend::{Kind, Object, ObjectId};
use crate::migration::snapshot::{Snapshot, Terms};
use crate::namespace::FileHandle;
use crate::offline::{IDENTITY, Offline, encode_call};
use crate::proto::*;
use crate::rpc::Reply;
use crate::state::{Departure, Millis, Volume};
use crate::xdr::{Bounded, Decoder, Encoder, ListBuilder, Xdr};

pub(super) fn issued_handle() -> (FileHandle, Object) {
    let object = Object { id: ObjectId::new(b"object").expect("it is short"), kind: Kind::File };
    (FileHandle::sign(&IDENTITY, object.kind, &object.id), object)
}

/// Calls that all succeed, as [`super::compound`] takes them.
struct Recording<'s>(&'s Offline, Encoder);

impl Recording<'_> {
    /// The result of the last operation. The others must have none.
    fn call<T: for<'a> Xdr<'a>>(&mut self, ops: &[Op<'_>]) -> T {
        let call = encode_call(self.1.len() as u32, ops);
        self.1.opaque(&call);
        let reply = self.0.answer(1, Millis(1000), call).expect("a reply");
        let mut input = Decoder::new(&reply);
        let header = input.get::<Reply>().and_then(|_| input.get::<CompoundReplyHeader<'_>>());
        assert_eq!(header.map(|header| header.status), Ok(Status::Ok), "{ops:?}");
        Decoder::new(&input.rest()[8 * ops.len()..]).get().expect("a result")
    }
}

/// Calls that leave a file open and locked, then calls of the other kinds, and a snapshot from between.
fn story() -> (Vec<u8>, Vec<u8>) {
    let (server, volume) = new_server();
    let mut calls = Recording(&server, Encoder::default());
    let callback_address =
        NetAddress { netid: Bounded(b"tcp"), address: Bounded(b"192.0.2.1.3.4") };
    let (verifier, name) = ([1; 8], Bounded(&b"client"[..]));
    let hello = SetClientIdArgs {
        verifier,
        name,
        callback_program: 1,
        callback_address,
        callback_ident: 1,
    };
    let ticket: ClientTicket = calls.call(&[Op::SetClientId(hello)]);
    calls.call::<()>(&[Op::SetClientIdConfirm(ticket)]);
    let (owner, root, find) =
        (OwnerName { client: ticket.client, name }, Op::PutRootFh, Op::Lookup(b"file"));
    let attributes = Fattr { mask: Bitmap::of(&[Attr::Mode]), values: &[0, 0, 1, 0xb6] };
    let (create, claim) = (Some(CreateHow::Unchecked(attributes)), OpenClaim::Null(b"file"));
    let open = OpenArgs { seqid: 1, access: share::BOTH, deny: share::NONE, owner, create, claim };
    let stateid = calls.call(&[root, Op::Open(open)]);
    let opened = calls.call(&[root, find, Op::OpenConfirm(OpenConfirmArgs { stateid, seqid: 2 })]);
    let locker =
        Locker::New(NewLocker { open_seqid: 3, open_stateid: opened, lock_seqid: 0, owner });
    let (lock_type, offset, length) = (LockType::Write, 2, 9);
    let stateid = calls.call(&[
        root,
        find,
        Op::Lock(LockArgs { lock_type, reclaim: false, offset, length, locker }),
    ]);
    let snapshot = snapshot_of(&server, volume);

    let (all, (access, deny)) = (
        Bitmap::KNOWN - Bitmap::of(&[Attr::TimeAccessSet, Attr::TimeModifySet]),
        (share::BOTH, share::NONE),
    );
    let listing = ReadDirArgs {
        cookie: 0,
        verifier: [0; 8],
        dir_count: 999,
        max_count: 999,
        attributes: all,
    };
    calls.call::<()>(&[
        root,
        find,
        Op::Write(WriteArgs { stateid, offset, stability: Stability::Unstable, data: b"data" }),
        Op::Commit(CommitArgs { offset, count: 0 }),
        Op::Read(ReadArgs { stateid, offset, count: 9 }),
        Op::SetAttr(SetAttrArgs { stateid, attributes }),
        Op::Verify(attributes),
        Op::Access(63),
        Op::GetAttr(all),
        Op::LockTest(LockTestArgs { lock_type, offset, length, owner }),
        Op::Unlock(UnlockArgs { lock_type, seqid: 1, stateid, offset, length }),
        Op::ReleaseLockOwner(owner),
        Op::OpenDowngrade(OpenDowngradeArgs { stateid: opened, seqid: 4, access, deny }),
        Op::Close(CloseArgs { seqid: 5, stateid: StateId { seqid: opened.seqid + 1, ..opened } }),
    ]);
    let make = |object, name| Op::Create(CreateArgs { object, name, attributes });
    calls.call::<()>(&[
        root,
        find,
        Op::SaveFh,
        root,
        make(CreateType::Directory, b"dir"),
        Op::Link(b"name"),
        Op::SaveFh,
        Op::LookupParent,
        Op::Rename(RenameArgs { from: b"name", to: b"other" }),
        Op::SecInfo(b"other"),
        Op::ReadDir(listing),
        Op::Remove(b"file"),
        Op::RestoreFh,
        make(CreateType::Link(b"text"), b"link"),
        Op::ReadLink,
        Op::GetFh,
        Op::Renew(ticket.client),
        Op::DelegPurge(ticket.client),
    ]);
    (calls.1.as_bytes().into(), snapshot)
}

fn snapshot_of(server: &Offline, volume: std::sync::Arc<Volume>) -> Vec<u8> {
    let mut departure = Departure::begin(&server.shared().table, volume, IDENTITY.id.0);
    let (name, root, state) =
        (Bounded(&b"/"[..]), Bounded(&b"root"[..]), departure.image(true, Millis(1000)));
    let terms = Terms {
        name,
        id: IDENTITY.id.0,
        key: IDENTITY.key,
        root,
        epoch: 1,
        lease_seconds: 4,
        has_state: true,
    };
    let bytes =
        Snapshot { terms, seal: None, state, replies: ListBuilder::default().list() }.to_bytes();
    bytes.as_bytes()[..bytes.len() - size_of::<u128>()].into()
}

/// For the target with this name.
pub fn samples(target: &str) -> Vec<Vec<u8>> {
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect();
    match target {
        "records" => vec![b"\x02\0\0\0\x02ab\x80\0\0\x01c\x80\0\0\0".into()],
        "rpc" => vec![
            encode_call(1, &[]),
            words(&[1, 0, 2, PROGRAM, VERSION, 1, 6, 24, 1, 0, 5, 2, 4, 9, 6, 4, 9, 0]),
            words(&[1, 1, 0, 0, 0, 2, 4, 4]),
        ],
        "compound" => vec![story().0],
        "handle" => vec![issued_handle().0.as_bytes().into()],
        "snapshot" => vec![story().1],
        _ => Vec::new(),
    }
}
