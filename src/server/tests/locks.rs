//! LOCK, LOCKT, LOCKU and RELEASE_LOCKOWNER.

use super::fixture::*;
use crate::proto::LockType::{Read, ReadBlocking, Write, WriteBlocking};

/// A client of its own that has the root's `file` open.
struct Party {
    peer: Peer,
    open: Opened,
    opener: Owner,
    locker: Owner,
}

impl Party {
    fn pair(rig: &Rig) -> [Self; 2] {
        rig.peer().file("file", 0o666);
        [rig.peer(), rig.peer()].map(|mut peer| {
            let mut opener = peer.owner();
            let open = peer.open(&mut opener, share::BOTH, share::NONE).unwrap();
            Self { peer, open, opener, locker: opener.sibling("locker") }
        })
    }

    #[track_caller]
    fn run(&mut self, op: impl FnOnce(&mut Owner) -> Op<'static>) -> Answer {
        self.peer.on(&self.open.file, op(&mut self.locker))
    }

    fn first_lock(&mut self, span: Span) -> Op<'static> {
        self.locker.first_lock(&mut self.opener, self.open.stateid, span)
    }

    fn lock(&mut self, span: Span) -> StateId {
        let op = self.first_lock(span);
        self.run(|_| op).last()
    }

    /// The lock that stands in the way of `span`.
    fn obstacle(&mut self, span: Span) -> Option<Span> {
        let answer = self.run(|locker| locker.test(span));
        (answer.status != Status::Ok).then(|| {
            assert_eq!(answer.status, Status::Denied);
            let LockDenied { lock_type, offset, length, .. } = answer.body(1);
            (lock_type, offset, length)
        })
    }
}

#[test]
fn locks_conflict_where_they_overlap_and_one_is_for_writing() {
    let rig = Rig::memory();
    let [mut holder, mut rival] = Party::pair(&rig);
    let (shared, sole, tail) = ((Read, 10, 10), (Write, 30, 10), (Write, 1 << 40, LOCK_TO_END));
    let mut stateid = holder.lock(shared);
    for span in [sole, tail] {
        stateid = holder.run(|locker| locker.lock(stateid, span)).last();
    }
    for (span, obstacle) in [
        ((Write, 0, 10), None),
        ((Write, 0, 11), Some(shared)),
        ((WriteBlocking, 19, 1), Some(shared)),
        ((Read, 0, 30), None),
        ((Write, 20, 10), None),
        ((ReadBlocking, 0, 31), Some(sole)),
        ((Read, u64::MAX - 1, 1), Some(tail)),
    ] {
        assert_eq!(rival.obstacle(span), obstacle, "{span:?}");
        assert_eq!(holder.obstacle(span), None, "{span:?}");
    }
    // They are advisory.
    rival.run(|_| write(ANONYMOUS, 30, b"x")).ok();
}

#[test]
fn locks_of_one_owner_split_merge_and_change_type() {
    let rig = Rig::memory();
    let [mut holder, mut rival] = Party::pair(&rig);
    let stateid = holder.lock((Write, 0, 100));
    let stateid = holder.run(|locker| locker.unlock(stateid, (Write, 40, 20))).last();
    let stateid = holder.run(|locker| locker.lock(stateid, (Read, 90, 20))).last();
    assert_eq!(
        [0, 40, 60, 90].map(|offset| rival.obstacle((Write, offset, 1))),
        [Some((Write, 0, 40)), None, Some((Write, 60, 30)), Some((Read, 90, 20))]
    );
    holder.run(|locker| locker.lock(stateid, (Write, 40, 20))).ok();
    assert_eq!(rival.obstacle((Read, 50, 1)), Some((Write, 0, 90)));
}

/// §9.1.7
#[test]
fn a_replayed_lock_or_unlock_gets_the_stored_reply_and_so_does_a_denied_one() {
    let rig = Rig::memory();
    let [mut holder, mut rival] = Party::pair(&rig);
    let twice = |party: &mut Party, op: Op<'static>| {
        let first = party.run(|_| op);
        assert_eq!(rig.peer().on(&party.open.file, op), first, "{op:?}");
        first
    };
    let op = holder.first_lock((Write, 0, 10));
    let first: StateId = twice(&mut holder, op).last();
    let op = holder.locker.lock(first, (Write, 20, 10));
    let mut held: StateId = twice(&mut holder, op).last();
    assert_eq!((first.seqid, held), (1, StateId { seqid: 2, ..first }));

    let mut own = None;
    for span @ (lock_type, offset, length) in [(Write, 0, 10), (Write, 20, 10)] {
        let attempt = |rival: &mut Party| match own {
            None => rival.first_lock(span),
            Some(stateid) => rival.locker.lock(stateid, span),
        };
        let refused = attempt(&mut rival);
        let denial = twice(&mut rival, refused);
        assert_eq!(denial.status, Status::Denied);
        let owner = holder.locker.name;
        assert_eq!(
            denial.body::<LockDenied<'_>>(1),
            LockDenied { offset, length, lock_type, owner }
        );
        let op = holder.locker.unlock(held, span);
        held = twice(&mut holder, op).last();
        assert_eq!(rival.run(|_| refused), denial, "though the range is free now");
        let op = attempt(&mut rival);
        own = Some(rival.run(|_| op).last());
    }
}

#[test]
fn faulty_lock_requests_give_their_errors() {
    let rig = Rig::memory();
    let [mut party, _] = Party::pair(&rig);
    let (span, stateid) = ((Write, 0, 1), party.lock((Write, 5, 1)));
    let Party { peer, open: Opened { file, stateid: open }, opener, locker } = &mut party;
    // §16.10.4
    for range in [(Write, 0, 0), (Write, 2, u64::MAX - 1)] {
        for op in [locker.lock(stateid, range), locker.unlock(stateid, range), locker.test(range)] {
            peer.expect(&[(file, op, Status::Inval)]);
        }
    }
    let Op::Lock(args) = locker.lock(stateid, span) else { unreachable!() };
    let (root, mut skipping) = (&peer.root(), Owner { seqid: locker.seqid + 1, ..*locker });
    peer.expect(&[
        (file, Op::Lock(LockArgs { reclaim: true, ..args }), Status::NoGrace),
        (file, skipping.lock(stateid, span), Status::BadSeqid),
        (file, { *locker }.lock(*open, span), Status::BadStateId),
        (file, { *locker }.unlock(*open, span), Status::BadStateId),
        (file, { *opener }.close(stateid), Status::BadStateId),
        (root, locker.test(span), Status::IsDir),
        (file, locker.lock(stateid, span), Status::Ok),
        (file, locker.unlock(stateid, span), Status::OldStateId),
    ]);
}

/// §16.37.4
#[test]
fn a_lock_owner_is_released_only_when_it_holds_no_lock() {
    let rig = Rig::memory();
    let [mut party, _] = Party::pair(&rig);
    let (span, release) = ((Read, 0, 1), Op::ReleaseLockOwner(party.locker.name));
    let stateid = party.lock(span);
    assert_eq!(party.run(|_| release).status, Status::LocksHeld);
    let stateid = party.run(|locker| locker.unlock(stateid, span)).last();
    party.run(|_| read(stateid, 0, 1)).ok();
    party.run(|_| release).ok();
    assert_eq!(party.run(|_| read(stateid, 0, 1)).status, Status::BadStateId);
}

/// §16.2.4
#[test]
fn no_lock_outlives_a_close() {
    let rig = Rig::memory();
    let [mut holder, mut rival] = Party::pair(&rig);
    let span = (Write, 0, 1);
    holder.lock(span);
    let close = holder.opener.close(holder.open.stateid);
    match holder.run(|_| close).status {
        Status::Ok => assert_eq!(rival.obstacle(span), None),
        status => assert_eq!((status, rival.obstacle(span)), (Status::LocksHeld, Some(span))),
    }
}
