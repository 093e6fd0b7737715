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

fn story_in_session() -> Vec<u8> {
    let (server, _volume) = new_server();
    let (mut calls, name) = (Recording(&server, Encoder::default()), Bounded(&b"client"[..]));
    let hello = ExchangeIdArgs {
        verifier: [1; 8],
        name,
        flags: 0,
        protection: Protection::None,
        implementation: None,
    };
    let client = calls.call(&[Op::ExchangeId(hello)]);
    let (call_bytes, reply_bytes, cached_bytes) = (4096, 4096, 4096);
    let fore = ChannelLimits {
        padding_bytes: 0,
        call_bytes,
        reply_bytes,
        cached_bytes,
        operations: 16,
        slots: 2,
        rdma_reads: None,
    };
    let mut flavors = ListBuilder::default();
    flavors.push(&CallbackSecurity::None);
    let (callbacks, flags) =
        (CallbackTerms { program: 1, security: flavors.list() }, session_flag::BACK_CHANNEL);
    let session = calls.call(&[Op::CreateSession(CreateSessionArgs {
        client,
        sequence: 1,
        flags,
        fore,
        back: fore,
        callbacks,
    })]);
    calls.call::<()>(&[Op::BindConnToSession(Binding {
        session,
        direction: Direction::BackOrBoth,
        steps_up_to_rdma: false,
    })]);

    let place = |sequence| {
        Op::Sequence(SequenceArgs { session, sequence, slot: 0, highest_slot: 0, is_cached: true })
    };
    let (owner, stateid, lock_type, offset, length) =
        (OwnerName { client, name }, StateId::CURRENT, LockType::WriteBlocking, 2, 9);
    let attributes =
        Fattr { mask: Bitmap::of(&[Attr::ModeUmask]), values: &[0, 0, 1, 0xb6, 0, 0, 0, 2] };
    let create =
        Some(CreateHow::ExclusiveWith(VerifiedAttributes { verifier: [1; 8], attributes }));
    let open = OpenArgs {
        seqid: 0,
        access: share::BOTH | want::NOTHING,
        deny: share::NONE,
        owner,
        create,
        claim: OpenClaim::Null(b"file"),
    };
    let locker =
        Locker::New(NewLocker { open_seqid: 0, open_stateid: stateid, lock_seqid: 0, owner });
    let work = [
        place(1),
        Op::ReclaimComplete(false),
        Op::BackChannelCtl(callbacks),
        Op::PutRootFh,
        Op::Open(open),
        Op::SaveFh,
        Op::Lock(LockArgs { lock_type, reclaim: false, offset, length, locker }),
        Op::Read(ReadArgs { stateid, offset, count: 9 }),
        Op::Unlock(UnlockArgs { lock_type, seqid: 0, stateid, offset, length }),
        Op::FreeStateId(stateid),
        Op::RestoreFh,
        Op::Close(CloseArgs { seqid: 0, stateid }),
        Op::Open(OpenArgs { access: share::READ, create: None, claim: OpenClaim::Handle, ..open }),
        Op::TestStateId(crate::xdr::List::EMPTY),
        Op::SecInfoNoName(SecInfoStyle::Current),
    ];
    (0..2).for_each(|_| calls.call::<()>(&work));
    calls.call::<()>(&[place(2), Op::DestroySession(session)]);
    calls.1.as_bytes().into()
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
        "compound" => vec![story().0, story_in_session()],
        "handle" => vec![issued_handle().0.as_bytes().into()],
        "snapshot" => vec![story().1],
        _ => Vec::new(),
    }
}
