//! What NFSv4.2 adds (RFC 7862 and RFC 8276).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::super::fixture::*;
use crate::Export;
use crate::backend::Error;
use crate::xdr::List;

fn extent(offset: u64, length: u64) -> ExtentArgs {
    ExtentArgs { stateid: ANONYMOUS, offset, length }
}

fn seek(offset: u64, content: u32) -> Op<'static> {
    Op::Seek(SeekArgs { stateid: ANONYMOUS, offset, content })
}

fn transfer(from_offset: u64, to_offset: u64, length: u64) -> Transfer {
    Transfer { from_stateid: ANONYMOUS, to_stateid: ANONYMOUS, from_offset, to_offset, length }
}

fn copy(transfer: Transfer) -> Op<'static> {
    Op::Copy(CopyArgs {
        transfer,
        is_consecutive: true,
        is_synchronous: false,
        servers: List::EMPTY,
    })
}

fn set_xattr<'a>(mode: XattrMode, name: &'a [u8], value: &'a [u8]) -> Op<'a> {
    Op::SetXattr(SetXattrArgs { mode, name, value })
}

fn changes() -> [Op<'static>; 6] {
    let (whole, set) = (transfer(0, 0, 0), set_xattr(XattrMode::Either, b"name", b""));
    [
        Op::Allocate(extent(0, 99)),
        Op::Deallocate(extent(0, 99)),
        copy(whole),
        Op::Clone(whole),
        set,
        Op::RemoveXattr(b"name"),
    ]
}

#[test]
fn space_is_reserved_and_freed_and_holes_are_found() {
    serving(DIRECTORIES, |rig, peer| {
        let (mut client, file, size) = (Seated::new(rig), &peer.file("file", 0o666), MIB as u64);
        client
            .call(&[put(file), Op::Allocate(extent(0, size)), write(ANONYMOUS, 0, &vec![1; MIB])])
            .ok();
        for offset in [0, size / 4 * 3] {
            client.on(file, Op::Deallocate(extent(offset, size / 4 + offset))).ok();
        }
        assert!(
            peer.content(file) == [vec![0; MIB / 4], vec![1; MIB / 2], vec![0; MIB / 4]].concat()
        );
        for (op, eof, offset) in [
            (seek(0, content::DATA), false, size / 4),
            (seek(size / 2, content::HOLE), false, size / 4 * 3),
            (seek(size - 1, content::DATA), true, size),
        ] {
            assert_eq!(client.on(file, op).last::<SeekOk>(), SeekOk { eof, offset });
        }
        for (op, status) in [
            (seek(size + 1, content::HOLE), Status::NxIo),
            (seek(u64::MAX, content::DATA), Status::NxIo),
            (seek(0, 2), Status::UnionNotSupp),
            (Op::Allocate(extent(0, 0)), Status::Inval),
            (Op::Allocate(extent(u64::MAX, 1)), Status::Inval),
            (Op::Allocate(extent(1 << 63, 1)), Status::FBig),
        ] {
            assert_eq!(client.on(file, op).status, status, "{op:?}");
        }
    });
}

#[test]
fn a_copy_takes_a_range_that_exists_to_another_file() {
    serving(DIRECTORIES, |rig, peer| {
        let (mut client, [from, to]) =
            (Seated::new(rig), ["from", "to"].map(|name| peer.file(name, 0o666)));
        let mut run =
            |to: &[u8], transfer| client.call(&[put(&from), Op::SaveFh, put(to), copy(transfer)]);
        assert_eq!(run(&to, transfer(7, 8, 0)).last::<CopyOk>().length, 3);
        assert_eq!(run(&to, transfer(4, 0, 2)).last::<CopyOk>().length, 2);
        for (to, transfer) in
            [(&to, transfer(11, 0, 0)), (&to, transfer(5, 0, 6)), (&from, transfer(0, 20, 1))]
        {
            assert_eq!(run(to, transfer).status, Status::Inval);
        }
        assert_eq!(peer.content(&to), b"45234567789");
    });
}

#[test]
fn xattrs_are_set_listed_in_parts_and_removed() {
    serving(DIRECTORIES, |rig, peer| {
        let (mut client, file) = (Seated::new(rig), &peer.file("file", 0o666));
        for name in [b"a", b"b", b"c"] {
            let change: ChangeInfo =
                client.on(file, set_xattr(XattrMode::Create, name, name)).last();
            assert!(change.after > change.before);
        }
        let (mut cookie, mut names) = (0, Vec::new());
        for is_last in [false, false, true] {
            let answer = client.on(file, Op::ListXattrs(ListXattrsArgs { cookie, max_count: 24 }));
            let listed: ListXattrsOk<'_> = answer.last();
            let name = listed.names.iter().next().unwrap();
            assert_eq!((client.on(file, Op::GetXattr(name)).last(), listed.eof), (name, is_last));
            client.on(file, Op::RemoveXattr(name)).ok();
            cookie = listed.cookie;
            names.push(name[0]);
        }
        names.sort_unstable();
        assert_eq!(names, b"abc");
        for (op, status) in [
            (Op::GetXattr(b"a"), Status::NoXattr),
            (Op::RemoveXattr(b"a"), Status::NoXattr),
            (set_xattr(XattrMode::Replace, b"a", b""), Status::NoXattr),
            (set_xattr(XattrMode::Either, b"a", b""), Status::Ok),
            (set_xattr(XattrMode::Create, b"a", b""), Status::Exist),
            (set_xattr(XattrMode::Either, b"a", &[0; 65_537]), Status::Xattr2Big),
            (Op::GetXattr(b"a\0"), Status::Inval),
            (Op::GetXattr(&[b'a'; 251]), Status::NameTooLong),
            (Op::ListXattrs(ListXattrsArgs { cookie: 0, max_count: 23 }), Status::TooSmall),
        ] {
            assert_eq!(client.on(file, op).status, status, "{:?}", op.code());
        }
    });
}

#[test]
fn none_of_them_gets_around_the_mode_or_a_read_only_export() {
    serving(&[Store::Privileged], |rig, peer| {
        let (mut client, own, secret) =
            (Seated::new(rig), peer.file("own", 0o600), rig.user(BOB).file("secret", 0o600));
        let reads = [
            seek(0, content::DATA),
            Op::GetXattr(b"name"),
            Op::ListXattrs(ListXattrsArgs { cookie: 0, max_count: 99 }),
        ];
        let onto_secret = changes().into_iter().chain(reads).map(|op| (&own, &secret, op));
        for (from, to, op) in
            onto_secret.chain(changes()[2..4].iter().map(|&op| (&secret, &own, op)))
        {
            assert_eq!(
                client.call(&[put(from), Op::SaveFh, put(to), op]).status,
                Status::Access,
                "{op:?}"
            );
        }
        let frozen = Rig::of(Export::directory(rig.path("")).unwrap().read_only(true));
        let (mut client, own) = (Seated::new(&frozen), frozen.peer().find("own"));
        for op in changes() {
            assert_eq!(client.call(&[put(&own), Op::SaveFh, op]).status, Status::RoFs, "{op:?}");
        }
    });
}

#[test]
fn a_back_end_that_lacks_them_offers_none() {
    let rig = Rig::memory();
    let (mut client, [from, to]) =
        (Seated::new(&rig), ["from", "to"].map(|name| rig.peer().file(name, 0o666)));
    for op in changes().into_iter().chain([seek(0, content::DATA), Op::GetXattr(b"name")]) {
        assert_eq!(
            client.call(&[put(&from), Op::SaveFh, put(&to), op]).status,
            Status::NotSupp,
            "{op:?}"
        );
    }
    assert_eq!(
        client.on(&to, get_attr(&[Attr::XattrSupport])).attributes(1).xattr_support,
        Some(false)
    );
}

#[test]
fn a_stable_change_is_sent_again_if_another_sync_may_have_been_given_its_error() {
    let (gate, fails) = (Gate::default(), Arc::new(AtomicBool::new(false)));
    let (own_gate, own_fails) = (gate.clone(), fails.clone());
    let rig = Rig::of(Spy::export(move |cx, event| match event {
        Event::Sync(..) if own_fails.load(SeqCst) => Err(Error::Io),
        event => own_gate.pass(cx, event),
    }));
    let (mut client, mut other) = (Seated::new(&rig), rig.peer());
    let file = other.file("file", 0o666);
    let stable =
        WriteArgs { stateid: ANONYMOUS, offset: 0, stability: Stability::FileSync, data: b"x" };
    for (slot, op) in [(1, Op::Deallocate(extent(0, 1))), (2, Op::Write(stable))] {
        let call = call_in(2, &[client.place(slot, 1, false), put(&file), op]);
        gate.shut();
        client.wire.send(&record(&[&call]));
        gate.wait_until_holding(slot as usize);
        fails.store(true, SeqCst);
        let commit = other.on(&file, Op::Commit(CommitArgs { offset: 0, count: 0 })).status;
        fails.store(false, SeqCst);
        gate.open();
        let status = results_of(&client.wire.reply_to(&call).unwrap()).status;
        assert_eq!((commit, status), (Status::Io, Status::Delay), "{op:?}");
    }
}
