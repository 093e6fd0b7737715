//! READ, WRITE and COMMIT, and the stateids that they take.

use super::fixture::*;

/// §16.23.4
#[test]
fn read_gives_what_is_there_and_says_when_the_file_ends() {
    serving(ALL_STORES, |_, peer| {
        let file = peer.file("file", 0o666);
        for (offset, count, data, eof) in [
            (0, 0, "", false),
            (1, 3, "123", false),
            (0, 9, "012345678", false),
            (0, 10, "0123456789", true),
            (7, u32::MAX, "789", true),
            (10, 1, "", true),
            (1 << 40, 1, "", true),
            (u64::MAX, 100, "", true),
        ] {
            let answer = peer.call(&[put(&file), read(ANONYMOUS, offset, count), Op::GetFh]);
            assert_eq!(
                answer.get::<ReadOk<'_>>(1),
                ReadOk { eof, data: data.as_bytes() },
                "{offset}"
            );
        }
    });
}

#[test]
fn writes_overlay_and_leave_holes_of_zeros() {
    serving(ALL_STORES, |_, peer| {
        let file = peer.file("file", 0o666);
        for (offset, data) in [(8, "abc"), (13, "z"), (100, "")] {
            let written: WriteOk = peer.on(&file, write(ANONYMOUS, offset, data.as_bytes())).last();
            assert_eq!(written.count as usize, data.len());
        }
        assert_eq!(peer.content(&file), b"01234567abc\0\0z");
        let far = (1 << 32) + 1;
        let answer =
            peer.call(&[put(&file), write(ANONYMOUS, far, b"x"), read(ANONYMOUS, far - 1, 9)]);
        assert_eq!(answer.last::<ReadOk<'_>>(), ReadOk { eof: true, data: b"\0x" });
    });
}

#[test]
fn io_needs_a_regular_file_and_a_range_that_can_exist() {
    serving(ALL_STORES, |_, peer| {
        let Tree { dir, file, link, fifo, .. } = &peer.tree();
        for op in [read(ANONYMOUS, 0, 1), write(ANONYMOUS, 0, b"x"), COMMIT] {
            peer.expect(&[(dir, op, Status::IsDir), (fifo, op, Status::Inval)]);
            assert!([Status::Inval, Status::Symlink].contains(&peer.on(link, op).status));
        }
        let limit = peer.attributes(file).max_file_size.unwrap();
        peer.expect(&[
            (file, write(ANONYMOUS, limit, b"x"), Status::FBig),
            (file, write(ANONYMOUS, u64::MAX, b"xy"), Status::FBig),
        ]);
    });
}

/// §9.1.4.3 and §9.1.4.4
#[test]
fn each_kind_of_stateid_gets_its_verdict() {
    serving(ALL_STORES, |_, peer| {
        let (Tree { root, file, .. }, mut owner) = (&peer.tree(), peer.owner());
        let closed = peer.open(&mut owner, share::BOTH, share::NONE).unwrap().stateid;
        peer.on(file, owner.close(closed)).ok();
        let open = peer.open(&mut owner, share::BOTH, share::NONE).unwrap().stateid;
        let elsewhere = peer.create(&mut owner, root, "other", 0o666).stateid;
        let lock = owner.sibling("locker").first_lock(&mut owner, open, (LockType::Write, 0, 1));
        for (stateid, status) in [
            (open, Status::Ok),
            (peer.on(file, lock).last(), Status::Ok),
            (ANONYMOUS, Status::Ok),
            (StateId::READ_BYPASS, Status::Ok),
            (StateId { seqid: 1, ..ANONYMOUS }, Status::BadStateId),
            (StateId { seqid: 0, ..StateId::READ_BYPASS }, Status::BadStateId),
            (StateId { seqid: open.seqid - 1, ..open }, Status::OldStateId),
            (StateId { seqid: open.seqid + 1, ..open }, Status::BadStateId),
            (elsewhere, Status::BadStateId),
            (closed, Status::BadStateId),
        ] {
            for op in [read(stateid, 0, 1), write(stateid, 0, b"x"), truncate(stateid, 5)] {
                let seen = peer.on(file, op).status;
                // The seqid of a closed open is an earlier one, too.
                let also = stateid == closed && seen == Status::OldStateId;
                assert!(seen == status || also, "{op:?}: {seen}");
            }
        }
        for special in [ANONYMOUS, StateId::READ_BYPASS] {
            let span = (LockType::Read, 0, 1);
            peer.expect(&[
                (file, { owner }.close(special), Status::BadStateId),
                (file, { owner }.confirm(special), Status::BadStateId),
                (file, { owner }.downgrade(special, share::READ, 0), Status::BadStateId),
                (
                    file,
                    owner.sibling("l").first_lock(&mut { owner }, special, span),
                    Status::BadStateId,
                ),
                (file, owner.sibling("locker").unlock(special, span), Status::BadStateId),
            ]);
        }
    });
}

#[test]
fn an_open_for_reading_does_not_write() {
    serving(ALL_STORES, |_, peer| {
        let (file, mut owner) = (&peer.file("file", 0o666), peer.owner());
        let stateid = peer.open(&mut owner, share::READ, share::NONE).unwrap().stateid;
        let lock = owner.sibling("locker").first_lock(&mut owner, stateid, (LockType::Write, 0, 1));
        for op in [write(stateid, 0, b"x"), truncate(stateid, 0), lock] {
            peer.expect(&[(file, op, Status::OpenMode)]);
        }
        assert_eq!(peer.content(file), CONTENT);
    });
}
