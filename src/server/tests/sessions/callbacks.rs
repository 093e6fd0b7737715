//! The back channel.

use super::super::fixture::*;

/// A client with a delegation of a new file, which another has begun to write to.
fn recalled(rig: &Rig) -> (Seated, Vec<u8>, StateId, Called) {
    let (mut holder, file) = (Seated::new(rig), rig.peer().file("file", 0o666));
    let delegation = holder.open(&file, share::READ).1.expect("a delegation");
    rig.peer().starting(&[put(&file), write(ANONYMOUS, 0, b"x")]);
    let called = holder.callback();
    let stateid = StateId { seqid: 0, ..delegation };
    let recall = RecallArgs { stateid, truncate: false, handle: Bounded(&file) };
    assert_eq!(called.parts().1, Some(CallbackOp::Recall(recall)));
    (holder, file, delegation, called)
}

#[test]
fn a_recall_that_dies_with_its_connection_comes_again_on_the_next_that_is_bound() {
    let rig = Rig::memory();
    let (mut holder, file, delegation, lost) = recalled(&rig);
    holder.wire = Wire::connect(rig.address());
    let is_down = |holder: &mut Seated| holder.status_flags() == sequence_flag::CALLBACK_PATH_DOWN;
    eventually(&[Status::Delay], || is_down(&mut holder).then_some(()).ok_or(Status::Delay));

    let mut back = Wire::connect(rig.address());
    let binding =
        Binding { session: holder.session, direction: Direction::Back, steps_up_to_rdma: false };
    assert_eq!(back.bare(&[Op::BindConnToSession(binding)]).last::<Binding>(), binding);
    assert!(!is_down(&mut holder));
    std::mem::swap(&mut holder.wire, &mut back);
    // The client may have seen the first, so its sequence id is used up without an operation.
    let empty = holder.callback();
    assert_eq!(empty.parts(), (lost.parts().0, None));
    holder.answer(&empty, Status::RetryUncachedRep);
    let again = holder.callback();
    assert_eq!((again.parts().0.sequence, again.parts().1), (2, lost.parts().1));
    holder.answer(&again, Status::Ok);
    holder.on(&file, Op::DelegReturn(delegation)).ok();
    rig.peer().on(&file, write(ANONYMOUS, 0, b"x")).ok();
}

#[test]
fn a_revoked_delegation_is_flagged_until_its_stateid_is_freed() {
    let rig = Rig::with_lease(Store::Memory, 3);
    let (mut holder, file, delegation, called) = recalled(&rig);
    holder.answer(&called, Status::Ok);
    eventually(&[Status::Delay], || {
        (holder.status_flags() == sequence_flag::DELEGATION_REVOKED)
            .then_some(())
            .ok_or(Status::Delay)
    });
    assert_eq!(holder.on(&file, read(delegation, 0, 1)).status, Status::DelegRevoked);
    holder.call(&[Op::FreeStateId(delegation)]).ok();
    assert_eq!(
        (holder.on(&file, read(delegation, 0, 1)).status, holder.flags),
        (Status::BadStateId, 0)
    );
}

#[test]
fn a_revoked_delegation_that_is_never_freed_is_not_flagged_for_good() {
    let rig = Rig::with_lease(Store::Memory, 2);
    let (mut holder, _, _, called) = recalled(&rig);
    holder.answer(&called, Status::Ok);
    for flags in [sequence_flag::DELEGATION_REVOKED, 0] {
        eventually(&[Status::Delay], || {
            (holder.status_flags() == flags).then_some(()).ok_or(Status::Delay)
        });
    }
}

#[test]
fn a_holder_keeps_its_delegation_when_it_renames_or_links_the_file() {
    serving(ALL_STORES, |rig, peer| {
        let (mut holder, file) = (Seated::new(rig), peer.file("file", 0o666));
        holder.open(&file, share::BOTH).1.expect("a delegation");
        holder.call(&[Op::PutRootFh, Op::SaveFh, rename(b"file", b"moved")]).ok();
        holder.call(&[put(&file), Op::SaveFh, Op::PutRootFh, Op::Link(b"link")]).ok();
        // A recall would come in place of a reply, or ahead of the one that this provokes.
        let other = peer.file("other", 0o666);
        holder.open(&other, share::READ).1.expect("a delegation");
        rig.peer().starting(&[put(&other), write(ANONYMOUS, 0, b"x")]);
        let called = holder.callback();
        let Some(CallbackOp::Recall(recall)) = called.parts().1 else { panic!("no recall") };
        assert_eq!(recall.handle.0, other);
    });
}

#[test]
fn a_holder_is_not_recalled_for_its_own_requests_on_any_connection() {
    let rig = Rig::memory();
    let (mut holder, file) = (Seated::new(&rig), rig.peer().file("file", 0o666));
    assert_eq!(holder.open(&file, share::BOTH | want::NOTHING).1, None);
    holder.open(&file, share::BOTH).1.expect("a delegation");
    let _back = std::mem::replace(&mut holder.wire, Wire::connect(rig.address()));
    holder
        .call(&[
            put(&file),
            get_attr(&[Attr::Size]),
            write(ANONYMOUS, 0, b"x"),
            set_attr(fattr!(mode: 0o766)),
        ])
        .ok();
}

#[test]
fn a_waiter_is_told_when_its_own_range_is_free() {
    let rig = Rig::memory();
    let (mut holder, mut waiter, file) =
        (Seated::new(&rig), Seated::new(&rig), rig.peer().file("file", 0o666));
    let [held, wanted] =
        [&mut holder, &mut waiter].map(|client| client.open(&file, share::BOTH | want::NOTHING).0);
    let (lock, wait) = (
        holder.first_lock(held, (LockType::Write, 0, 20)),
        waiter.first_lock(wanted, (LockType::WriteBlocking, 0, 10)),
    );
    let lock = holder.on(&file, lock).last();
    assert_eq!(waiter.on(&file, wait).status, Status::Denied);
    let (unlock, close) =
        (holder.owner.unlock(lock, (LockType::Write, 10, 10)), holder.owner.close(held));
    holder.on(&file, unlock).ok();
    // A callback would come in place of this reply.
    waiter.status_flags();
    holder.on(&file, close).ok();
    let (called, owner) = (waiter.callback(), waiter.owner.sibling("locker").name);
    assert_eq!(
        called.parts().1,
        Some(CallbackOp::NotifyLock(NotifyLockArgs { handle: Bounded(&file), owner }))
    );
    waiter.answer(&called, Status::Ok);
    waiter.on(&file, wait).ok();
}

#[test]
fn naming_the_holder_in_a_later_operation_spares_no_recall() {
    let rig = Rig::memory();
    let (mut holder, mut other) = (Seated::new(&rig), Seated::new(&rig));
    let file = rig.peer().file("file", 0o666);
    holder.open(&file, share::READ).1.expect("a delegation");
    let disguise = Op::Open(holder.owner.claim(OpenClaim::Handle, share::READ));
    let answer = other.call(&[put(&file), write(ANONYMOUS, 0, b"x"), disguise]);
    assert_eq!((answer.status, answer.results.len()), (Status::Delay, 2));
}
