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

#[test]
fn state_answers_only_to_the_minor_version_of_its_client() {
    let rig = Rig::memory();
    let (mut client, mut old) = (Seated::new(&rig), rig.peer());
    let file = old.file("file", 0o666);
    let (open, delegation) = client.open(&file, share::BOTH);
    let delegation = delegation.expect("a delegation");
    for stateid in [open, delegation] {
        let chmod = Op::SetAttr(SetAttrArgs { stateid, attributes: fattr!(mode: 0o777) });
        for op in [Op::DelegReturn(stateid), read(stateid, 0, 1), write(stateid, 0, b"x"), chmod] {
            assert_eq!(old.on(&file, op).status, Status::BadStateId, "{op:?}");
        }
    }
    let as_4_1 = call_in(1, &[client.place(1, 1, false)]);
    let answer = results_of(&client.wire.exchange(&as_4_1).expect("a reply"));
    assert_eq!(answer.status, Status::MinorVersMismatch);
    client.on(&file, Op::DelegReturn(delegation)).ok();
}

#[test]
fn one_id_tells_nothing_of_the_next() {
    let rig = Rig::memory();
    let file = rig.peer().file("file", 0o666);
    let ids = [(); 16].map(|()| {
        let mut client = Seated::new(&rig);
        let stateid = client.open(&file, share::READ | want::NOTHING).0;
        [client.owner.name.client.0, u64::from_be_bytes(*stateid.other.last_chunk().unwrap())]
    });
    // Two random numbers differ in fewer than 8 bits with a chance of 4 in 10^11.
    for pair in ids.windows(2) {
        let distances = [0, 1].map(|kind| (pair[0][kind] ^ pair[1][kind]).count_ones());
        assert!(distances.iter().all(|&bits| bits >= 8), "{pair:x?}");
    }
}

/// §9.10
#[test]
fn an_owners_open_does_not_wait_for_its_other_opens() {
    let gate = Gate::default();
    let rig = Rig::of(gate.export().sync(true));
    let (mut client, file) = (Seated::new(&rig), rig.peer().file("file", 0o666));
    rig.peer().file("emptied", 0o666);
    client.open(&file, share::READ);
    gate.shut();
    let slow = [(1, &b"new"[..]), (2, b"emptied")].map(|(slot, name)| {
        let open = Op::Open(client.owner.create(name, CreateHow::Unchecked(fattr!(size: 0))));
        let mut wire = Wire::connect(rig.address());
        wire.send(&record(&[&call_in(2, &[client.place(slot, 1, false), Op::PutRootFh, open])]));
        wire
    });
    gate.wait_until_holding(2);
    let (open, _) = client.open(&file, share::BOTH);
    let close = client.owner.close(open);
    client.on(&file, close).ok();
    gate.open();
    for mut wire in slow {
        results_of(&wire.receive().expect("a reply")[4..]).ok();
    }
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
