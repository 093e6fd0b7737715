//! Who gets a delegation, and what it allows (§10.2.1 and §10.4).

use std::fs;

use super::fixture::*;

#[test]
fn none_is_granted_until_cb_null_is_answered() {
    serving(ALL_STORES, |rig, _| {
        let mut holder = Holder::unproven(rig, CallbackService::new());
        holder.confirm_owner();
        assert!(holder.open_new("early", share::READ).is_none());
        // The first probe may have timed out by now; a new address gets another.
        holder.service = CallbackService::new();
        holder.register(1);
        holder.answer_probe();
        for (name, access) in [("read", share::READ), ("both", share::BOTH)] {
            let held = holder.delegated(name, access);
            assert_ne!(held.stateid.other, held.open.other);
        }
    });
}

#[test]
fn an_unconfirmed_owner_gets_none() {
    let rig = Rig::memory();
    let mut holder = Holder::new(&rig);
    holder.owner = holder.owner.sibling("new");
    assert!(holder.open_new("early", share::READ).is_none());
    holder.confirm_owner();
    holder.delegated("late", share::READ);
}

#[test]
fn with_delegations_off_there_is_no_grant_and_no_callback() {
    let rig = Rig::new(Store::Memory, |export| export.delegations(false));
    let mut holder = Holder::unproven(&rig, CallbackService::new());
    holder.confirm_owner();
    assert!(holder.open_new("file", share::READ).is_none());
    assert!(holder.service.is_untouched());
}

#[test]
fn a_back_end_that_cannot_watch_gets_none() {
    let rig = Rig::of(Spy::export(|_, _| Ok(())));
    let mut holder = Holder::new(&rig);
    assert!(holder.open_new("read", share::READ).is_none());
    assert!(holder.open_new("write", share::BOTH).is_none());
}

#[test]
fn none_is_granted_against_another_clients_open() {
    serving(ALL_STORES, |rig, peer| {
        let (mut holder, mut owner, root) = (Holder::new(rig), peer.owner(), peer.root());
        for (name, theirs, ours, granted) in [
            ("a", share::READ, share::READ, true),
            ("b", share::READ, share::BOTH, false),
            ("c", share::WRITE, share::READ, false),
            ("d", share::WRITE, share::BOTH, false),
        ] {
            peer.file(name, 0o666);
            let open = |owner: &mut Owner| owner.open(name.as_bytes(), theirs, share::NONE);
            peer.open_with(&mut owner, &root, open).unwrap();
            assert_eq!(holder.open(name, ours).is_some(), granted, "{name}");
        }
    });
}

#[test]
fn an_open_that_only_writes_gets_none_and_rules_out_a_read_delegation_for_its_own_client() {
    serving(ALL_STORES, |rig, _| {
        let mut holder = Holder::new(rig);
        assert!(holder.open_new("file", share::WRITE).is_none());
        assert!(holder.open("file", share::READ).is_none());
    });
}

#[test]
fn none_is_granted_against_a_local_programs_open() {
    serving(DIRECTORIES, |rig, peer| {
        let mut holder = Holder::new(rig);
        peer.file("written", 0o666);
        let _writer = fs::File::options().write(true).open(rig.path("written")).unwrap();
        assert!(holder.open("written", share::READ).is_none());
        peer.file("read", 0o666);
        let _reader = fs::File::open(rig.path("read")).unwrap();
        assert!(holder.open("read", share::BOTH).is_none());
    });
}

#[test]
fn a_file_that_was_just_recalled_is_not_delegated_again() {
    let rig = Rig::memory();
    let mut holder = Holder::new(&rig);
    let [calm, wanted] = ["calm", "wanted"].map(|name| holder.delegated(name, share::READ));
    holder.give_back(&calm);
    assert!(holder.open("calm", share::READ).is_some());
    let mut writer = rig.peer().starting(&[put(&wanted.file), write(ANONYMOUS, 0, b"x")]);
    holder.accept_recall(&wanted);
    holder.give_back(&wanted);
    writer.receive();
    assert!(holder.open("wanted", share::READ).is_none());
}

#[test]
fn its_stateid_serves_for_io_of_its_kind_on_its_file_until_it_is_returned() {
    serving(ALL_STORES, |rig, peer| {
        let mut holder = Holder::new(rig);
        let (reads, writes) =
            (holder.delegated("r", share::READ), holder.delegated("w", share::BOTH));
        holder.close(&reads);
        holder.close(&writes);
        holder.peer.expect(&[
            (&reads.file, read(reads.stateid, 0, 1), Status::Ok),
            (&reads.file, write(reads.stateid, 0, b"x"), Status::OpenMode),
            (&reads.file, truncate(reads.stateid, 0), Status::OpenMode),
            (&reads.file, write(writes.stateid, 0, b"x"), Status::BadStateId),
            (&reads.file, Op::DelegReturn(writes.stateid), Status::BadStateId),
            (&writes.file, read(writes.stateid, 0, 1), Status::Ok),
            (&writes.file, write(writes.stateid, 0, b"ab"), Status::Ok),
            (&writes.file, truncate(writes.stateid, 3), Status::Ok),
            (&writes.file, { holder.owner }.close(writes.stateid), Status::BadStateId),
            (&writes.file, Op::DelegReturn(writes.stateid), Status::Ok),
            (&writes.file, Op::DelegReturn(writes.stateid), Status::BadStateId),
            (&writes.file, write(writes.stateid, 0, b"x"), Status::BadStateId),
        ]);
        assert_eq!(peer.content(&reads.file), CONTENT);
        assert_eq!(peer.content(&writes.file), b"ab2");
    });
}

#[test]
fn its_stateid_gives_another_user_no_more_than_the_mode_does() {
    serving(MULTI_USER, |rig, peer| {
        let (mut holder, root) = (Holder::new(rig), peer.root());
        for (name, mode, reading) in
            [("private", 0o600, Status::Access), ("public", 0o644, Status::Ok)]
        {
            peer.file(name, mode);
            let held = holder.open(name, share::BOTH).unwrap();
            let open = |access| Op::Open(holder.owner.sibling("bob").claim(held.claim(), access));
            rig.user(BOB).expect(&[
                (&held.file, read(held.stateid, 0, 1), reading),
                (&held.file, write(held.stateid, 0, b"x"), Status::Access),
                (&held.file, truncate(held.stateid, 0), Status::Access),
                (&root, open(share::READ), reading),
                (&root, open(share::WRITE), Status::Access),
            ]);
        }
    });
}

#[test]
fn opens_and_locks_made_under_it_during_a_recall_outlast_it() {
    serving(ALL_STORES, |rig, peer| {
        let (mut holder, root, stranger) = (Holder::new(rig), peer.root(), peer.owner());
        let (held, span) = (holder.delegated("file", share::BOTH), (LockType::Write, 0, 1));
        holder.close(&held);
        let stolen = Op::Open({ stranger }.claim(held.claim(), share::READ));
        assert_eq!(peer.on(&root, stolen).status, Status::BadStateId);
        let _tester = rig.peer().starting(&[put(&held.file), stranger.test(span)]);
        holder.accept_recall(&held);
        let (mut owner, claim) = (holder.owner.sibling("cached"), held.claim());
        let open =
            holder.peer.open_with(&mut owner, &root, |owner| owner.claim(claim, share::BOTH));
        let Opened { file, stateid } = open.unwrap();
        assert_eq!(file, held.file);
        holder.peer.on(&file, owner.sibling("locker").first_lock(&mut owner, stateid, span)).ok();
        holder.give_back(&held);
        holder.peer.expect(&[
            (&file, write(stateid, 0, b"x"), Status::Ok),
            (&root, Op::Open(owner.claim(claim, share::READ)), Status::BadStateId),
        ]);
        assert_eq!(peer.on(&file, stranger.test(span)).status, Status::Denied);
    });
}

#[test]
fn a_claim_under_it_finds_the_file_that_a_local_program_has_renamed() {
    serving(DIRECTORIES, |rig, peer| {
        let (mut holder, root) = (Holder::new(rig), peer.root());
        let held = holder.delegated("file", share::BOTH);
        fs::rename(rig.path("file"), rig.path("moved")).unwrap();
        fs::write(rig.path("file"), "another").unwrap();
        holder.accept_recall(&held);
        let open = Op::Open(holder.owner.claim(held.claim(), share::BOTH));
        assert_eq!(holder.peer.handle_after(&root, open), held.file);
    });
}

#[test]
fn a_rebooted_client_claims_its_delegations_until_it_purges_them() {
    serving(ALL_STORES, |rig, peer| {
        let (mut holder, root) = (Holder::new(rig), peer.root());
        let [kept, left] = ["kept", "left"].map(|name| holder.delegated(name, share::BOTH));
        peer.file("never", 0o666);
        holder.peer = rig.peer();
        holder.register(2);
        let claim = |holder: &mut Holder, name: &'static str| {
            holder.claim((&root, name), OpenClaim::DelegatePrevious(name.as_bytes()), share::BOTH)
        };
        assert_eq!(peer.on(&kept.file, read(ANONYMOUS, 0, 1)).status, Status::Delay);
        let mut stranger = Holder::new(rig);
        assert_eq!(claim(&mut stranger, "kept").unwrap_err(), Status::ReclaimBad);
        assert_eq!(claim(&mut holder, "never").unwrap_err(), Status::ReclaimBad);
        let again = claim(&mut holder, "kept").unwrap().expect("the delegation");
        assert_eq!((again.kind, &again.file), (DelegationType::Write, &kept.file));
        holder.peer.call(&[Op::DelegPurge(holder.id())]).ok();
        assert_eq!(peer.content(&left.file), CONTENT);
        assert_eq!(claim(&mut holder, "left").unwrap_err(), Status::ReclaimBad);
        holder.peer.on(&kept.file, write(again.stateid, 0, b"ab")).ok();
        holder.give_back(&again);
        assert_eq!(peer.content(&kept.file), b"ab23456789");
    });
}
