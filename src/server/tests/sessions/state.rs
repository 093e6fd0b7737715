//! Opens, locks and stateids in a session.

use super::super::fixture::*;

const SPAN: Span = (LockType::Write, 0, 10);

fn tested(client: &mut Seated, stateids: &[StateId]) -> Vec<u8> {
    client.call(&[Op::TestStateId(list_of(stateids))]).results.remove(0).2.split_off(4)
}

#[test]
fn clients_of_all_versions_meet_the_same_locks_and_shares() {
    let rig = Rig::memory();
    let (mut new, mut old) = (Seated::new(&rig), rig.peer());
    let (file, mut owner) = (old.file("file", 0o666), old.owner());
    let (open, _) = new.open(&file, share::BOTH | want::NOTHING);
    let lock = new.first_lock(open, SPAN);
    new.on(&file, lock).ok();
    assert_eq!(old.on(&file, owner.test(SPAN)).status, Status::Denied);
    assert_eq!(old.open(&mut owner, share::READ, share::WRITE).err(), Some(Status::ShareDenied));
    assert_eq!(old.on(&file, new.owner.close(open)).status, Status::BadStateId);
    let close = new.owner.close(open);
    assert_eq!(new.on(&file, close).last::<StateId>(), StateId::INVALID);
    old.open(&mut owner, share::READ, share::WRITE).unwrap();
    let open = Op::Open(new.owner.claim(OpenClaim::Handle, share::WRITE));
    assert_eq!(new.on(&file, open).status, Status::ShareDenied);
}

/// §16.2.3.1.2
#[test]
fn the_current_stateid_follows_results_and_filehandles() {
    let rig = Rig::memory();
    let (mut client, current) = (Seated::new(&rig), StateId::CURRENT);
    let open = Op::Open(client.owner.create(b"file", CreateHow::Unchecked(fattr!(mode: 0o666))));
    let (lock, close) = (client.first_lock(current, SPAN), client.owner.close(current));
    let unlock = client.owner.unlock(current, SPAN);
    let opening = [Op::PutRootFh, open, Op::SaveFh];
    for (then, status) in [
        (
            &[
                lock,
                write(current, 0, b"x"),
                unlock,
                Op::FreeStateId(current),
                Op::RestoreFh,
                close,
            ][..],
            Status::Ok,
        ),
        (&[Op::PutRootFh, Op::Lookup(b"file"), read(current, 0, 1)], Status::BadStateId),
        (&[close, read(current, 0, 1)], Status::BadStateId),
    ] {
        let answer = client.call(&[&opening, then].concat());
        assert_eq!((answer.status, answer.results.len()), (status, 3 + then.len()));
    }
}

#[test]
fn a_stateid_is_its_clients_alone_and_is_freed_only_without_locks() {
    let rig = Rig::memory();
    let (mut client, mut other, file) =
        (Seated::new(&rig), Seated::new(&rig), rig.peer().file("file", 0o666));
    let [old, open] =
        [share::READ, share::WRITE].map(|access| client.open(&file, access | want::NOTHING).0);
    let (any_seqid, foreign) = (StateId { seqid: 0, ..open }, StateId { other: [7; 12], ..open });
    let lock = client.first_lock(any_seqid, SPAN);
    let [first, lock] = [(); 2].map(|()| client.on(&file, lock).last::<StateId>());
    assert_eq!(first.other, lock.other);
    let statuses = [
        Status::Ok,
        Status::Ok,
        Status::Ok,
        Status::OldStateId,
        Status::BadStateId,
        Status::BadStateId,
    ];
    assert_eq!(
        tested(&mut client, &[open, any_seqid, lock, old, foreign, ANONYMOUS]),
        bytes_of(&statuses.map(|it| it as u32))
    );
    assert_eq!(client.on(&file, read(foreign, 0, 1)).status, Status::BadStateId);
    for op in [
        read(open, 0, 1),
        other.owner.close(open),
        other.owner.unlock(lock, SPAN),
        Op::FreeStateId(lock),
    ] {
        assert_eq!(other.on(&file, op).status, Status::BadStateId);
    }
    for held in [open, lock] {
        assert_eq!(client.call(&[Op::FreeStateId(held)]).status, Status::LocksHeld);
    }
    let unlock = client.owner.unlock(lock, SPAN);
    let lock = client.on(&file, unlock).last();
    client.call(&[Op::FreeStateId(lock)]).ok();
    assert_eq!(tested(&mut client, &[lock]), bytes_of(&[Status::BadStateId as u32]));
}

#[test]
fn an_exclusive_create_sets_attributes_and_is_known_again_by_its_verifier() {
    serving(ALL_STORES, |rig, peer| {
        let (mut client, root) = (Seated::new(rig), peer.root());
        let mut attempt = |verifier, attributes| {
            let how = CreateHow::ExclusiveWith(VerifiedAttributes { verifier, attributes });
            let open = Op::Open(OpenArgs {
                access: share::BOTH | want::NOTHING,
                ..client.owner.create(b"file", how)
            });
            client.on(&root, open).status
        };
        let masked = fattr!(mode_umask: ModeUmask { mode: 0o444, umask: 0o026 });
        assert_eq!(attempt([1; 8], fattr!(time_modify_set: SetTime::ServerTime)), Status::Inval);
        assert_eq!(
            attempt([1; 8], fattr!(mode: 0, mode_umask: ModeUmask { mode: 0, umask: 0 })),
            Status::Inval
        );
        assert_eq!(
            [1, 1, 2].map(|byte| attempt([byte; 8], masked)),
            [Status::Ok, Status::Ok, Status::Exist]
        );
        let file = peer.find("file");
        assert_eq!(peer.attributes(&file).mode, Some(0o440));
        assert_eq!(client.on(&file, set_attr(masked)).status, Status::Inval);
        assert_eq!(
            peer.on(
                &root,
                Op::Create(CreateArgs {
                    object: CreateType::Fifo,
                    name: b"new",
                    attributes: masked
                })
            )
            .status,
            Status::AttrNotSupp
        );
    });
}
