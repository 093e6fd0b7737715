//! Reclaims and the grace period (§9.6.2, §9.6.3.4 and §10.2.1).

use std::time::Duration;

use super::fixture::*;

const SPAN: Span = (LockType::Write, 0, 10);
/// A directory that any user can serve.
const STORE: Store = Store::Unprivileged;

/// A client with a connection of its own, that works on the root's `file`.
struct Party {
    peer: Peer,
    owner: Owner,
}

impl Party {
    fn new(rig: &Rig, name: &str) -> Self {
        let mut peer = rig.peer();
        Self { owner: Owner::new(peer.register(name.as_bytes(), 1), "opener"), peer }
    }

    fn open(&mut self) -> Result<Opened, Status> {
        self.peer.open(&mut self.owner, share::BOTH, share::NONE)
    }

    fn reclaim(&mut self, file: &[u8], deny: u32) -> Result<Opened, Status> {
        let claim = OpenClaim::Previous(DelegationType::None);
        let args = |owner: &mut Owner| OpenArgs { deny, ..owner.claim(claim, share::BOTH) };
        self.peer.open_with(&mut self.owner, file, args)
    }

    fn lock(&mut self, open: &Opened, reclaim: bool) -> Result<StateId, Status> {
        let mut locker = self.owner.sibling(unique_text());
        let lock = locker.first_lock(&mut self.owner, open.stateid, SPAN);
        let answer = self.peer.on(&open.file, if reclaim { reclaiming(lock) } else { lock });
        answer.outcome().map(|answer| answer.last())
    }

    /// Opens and locks the file as soon as that is allowed.
    fn take_lock(&mut self) {
        let open = eventually(&[Status::Grace], || self.open());
        eventually(&[Status::Denied, Status::Delay], || self.lock(&open, false));
    }
}

#[test]
fn opens_and_locks_are_reclaimed_after_a_stop_or_a_crash_while_others_get_grace() {
    for_each(DIRECTORIES, |store| {
        let mut rig = Rig::lasting(store);
        let (file, root) = (&rig.peer().file("file", 0o666), &rig.peer().root());
        Party::new(&rig, "a").take_lock();
        for restart in [|rig: &mut Rig| rig.restart(|_| {}), Rig::crash, Rig::crash] {
            restart(&mut rig);
            let (mut a, mut b) = (Party::new(&rig, "a"), Party::new(&rig, "b"));
            let create = b.owner.create(b"new", CreateHow::Guarded(NO_ATTRIBUTES));
            b.peer.expect(&[
                (root, Op::Open(create), Status::Grace),
                (root, Op::Lookup(b"new"), Status::NoEnt),
                (file, read(ANONYMOUS, 0, 1), Status::Grace),
                (file, write(ANONYMOUS, 0, b"x"), Status::Grace),
                (file, truncate(ANONYMOUS, 0), Status::Grace),
                (file, set_attr(fattr!(mode: 0o666)), Status::Grace),
                (file, b.owner.test(SPAN), Status::Grace),
                (root, Op::Remove(b"file"), Status::Grace),
                (file, get_attr(&[Attr::Size]), Status::Ok),
            ]);
            assert_eq!(b.peer.on_pair(file, root, Op::Link(b"new")).status, Status::Delay);
            assert_eq!(b.open().err(), Some(Status::Grace));
            assert_eq!(b.reclaim(file, share::NONE).err(), Some(Status::ReclaimBad));
            assert_eq!(a.open().err(), Some(Status::Grace));
            let open = a.reclaim(file, share::NONE).unwrap();
            assert_eq!(a.lock(&open, false), Err(Status::Grace));
            a.lock(&open, true).unwrap();
        }
    });
}

#[test]
fn a_reclaimed_lock_holds_after_the_grace_period_and_a_late_reclaim_gets_no_grace() {
    let mut rig = Rig::with_lease(STORE, 1);
    let file = &rig.peer().file("file", 0o666);
    Party::new(&rig, "a").take_lock();
    rig.lease_seconds = 2;
    rig.crash();
    let mut a = Party::new(&rig, "a");
    let open = a.reclaim(file, share::NONE).unwrap();
    let (lock, mut b) = (a.lock(&open, true).unwrap(), Party::new(&rig, "b"));
    let theirs = eventually(&[Status::Grace], || {
        a.peer.call(&[Op::Renew(a.owner.name.client)]).ok();
        b.open()
    });
    assert_eq!(b.lock(&theirs, false), Err(Status::Denied));
    a.peer.on(file, write(lock, 0, b"x")).ok();
    assert_eq!(a.lock(&open, true), Err(Status::NoGrace));
    assert_eq!(a.reclaim(file, share::NONE).err(), Some(Status::NoGrace));
}

#[test]
fn a_reclaim_of_what_another_has_reclaimed_is_a_conflict() {
    let mut rig = Rig::lasting(STORE);
    let file = &rig.peer().file("file", 0o666);
    for name in ["a", "b"] {
        Party::new(&rig, name).open().unwrap();
    }
    rig.crash();
    let (mut a, mut b) = (Party::new(&rig, "a"), Party::new(&rig, "b"));
    let open = a.reclaim(file, share::NONE).unwrap();
    a.lock(&open, true).unwrap();
    assert_eq!(b.reclaim(file, share::WRITE).err(), Some(Status::ReclaimConflict));
    let open = b.reclaim(file, share::NONE).unwrap();
    assert_eq!(b.lock(&open, true), Err(Status::ReclaimConflict));
}

#[test]
fn another_user_cannot_reclaim_under_a_clients_name() {
    let mut rig = Rig::lasting(STORE);
    let file = &rig.peer().file("file", 0o666);
    Party::new(&rig, "a").take_lock();
    rig.crash();
    let mut peer = rig.user(BOB);
    let mut impostor = Party { owner: Owner::new(peer.register(b"a", 1), "opener"), peer };
    assert_eq!(impostor.reclaim(file, share::NONE).err(), Some(Status::ReclaimBad));
}

#[test]
fn a_clean_stop_with_nothing_held_brings_no_grace_period() {
    let mut rig = Rig::lasting(STORE);
    let file = &rig.peer().file("file", 0o666);
    let mut a = Party::new(&rig, "a");
    let open = a.open().unwrap();
    a.peer.on(file, a.owner.close(open.stateid)).ok();
    rig.restart(|_| {});
    Party::new(&rig, "b").open().unwrap();
    assert_eq!(Party::new(&rig, "a").reclaim(file, share::NONE).err(), Some(Status::NoGrace));
}

#[test]
fn a_client_is_on_record_when_its_first_open_is_answered() {
    let mut rig = Rig::lasting(STORE);
    let file = &rig.peer().file("file", 0o666);
    let mut a = Party::new(&rig, "a");
    a.peer.call(&[Op::PutRootFh, Op::Open(a.owner.open(b"file", share::BOTH, share::NONE))]).ok();
    rig.crash();
    Party::new(&rig, "a").reclaim(file, share::NONE).unwrap();
}

#[test]
fn a_stop_or_a_crash_in_the_grace_period_costs_nobody_their_reclaim() {
    let mut rig = Rig::lasting(STORE);
    let file = &rig.peer().file("file", 0o666);
    Party::new(&rig, "a").take_lock();
    rig.crash();
    rig.restart(|_| {});
    rig.crash();
    Party::new(&rig, "a").reclaim(file, share::NONE).unwrap();
}

/// §9.6.3.4.1, and with a restart in the middle §9.6.3.4.2.
#[test]
fn a_client_whose_lock_has_gone_to_another_cannot_reclaim_it() {
    for misses_a_grace_period in [false, true] {
        let mut rig = Rig::with_lease(STORE, 1);
        let file = &rig.peer().file("file", 0o666);
        Party::new(&rig, "a").take_lock();
        if misses_a_grace_period {
            rig.crash();
        }
        Party::new(&rig, "b").take_lock();
        rig.lease_seconds = LONG_LEASE_SECONDS;
        rig.crash();
        let refusal = Party::new(&rig, "a").reclaim(file, share::NONE).err();
        assert_eq!(refusal, Some(Status::ReclaimBad), "{misses_a_grace_period}");
        Party::new(&rig, "b").reclaim(file, share::NONE).unwrap();
    }
}

#[test]
fn a_reclaimed_delegation_is_granted_as_recalled_and_takes_claims_in_the_grace_period() {
    for_each(DIRECTORIES, |store| {
        let mut rig = Rig::lasting(store);
        let (mut holder, root) = (Holder::new(&rig), rig.peer().root());
        let cases = [("read", share::READ), ("write", share::BOTH)]
            .map(|(name, access)| (holder.delegated(name, access), access));
        rig.crash();
        // It leaves CB_NULL unanswered: a reclaim does not depend on callbacks.
        holder.come_back(&rig);
        for (old, access) in cases {
            assert_eq!(
                holder.peer.on(&old.file, read(old.stateid, 0, 1)).status,
                Status::StaleStateId
            );
            let claimed =
                holder.claim((&old.file, old.name), OpenClaim::Previous(old.kind), access);
            let held = claimed.unwrap().expect("the delegation");
            assert_eq!((held.kind, held.recalled), (old.kind, true));
            let open = Op::Open(holder.owner.sibling(old.name).claim(held.claim(), access));
            assert_eq!(holder.peer.handle_after(&root, open), old.file);
            if held.kind == DelegationType::Write {
                holder.peer.on(&held.file, write(held.stateid, 0, b"x")).ok();
            }
            holder.give_back(&held);
        }
    });
}

#[test]
fn a_revoked_delegation_stays_revoked_through_crashes_and_the_open_does_not_go_with_it() {
    let mut rig = Rig::with_lease(STORE, 1);
    let mut holder = Holder::new(&rig);
    let held = holder.delegated("file", share::BOTH);
    std::thread::scope(|scope| {
        let other = scope.spawn(|| {
            let mut other = Party::new(&rig, "other");
            eventually(&[Status::Delay], || other.open());
        });
        holder.accept_recall(&held);
        while !other.is_finished() {
            holder.peer.call(&[Op::Renew(holder.id())]).ok();
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    let refusal = holder.peer.on(&held.file, write(held.stateid, 0, b"x")).status;
    assert!(matches!(refusal, Status::BadStateId | Status::AdminRevoked), "{refusal}");
    holder.peer.on(&held.file, write(held.open, 0, b"x")).ok();
    rig.lease_seconds = LONG_LEASE_SECONDS;
    for _ in 0..2 {
        rig.crash();
        holder.come_back(&rig);
        let mut reclaim =
            |kind| holder.claim((&held.file, "file"), OpenClaim::Previous(kind), share::BOTH);
        assert_eq!(reclaim(DelegationType::Write).unwrap_err(), Status::ReclaimBad);
        assert!(reclaim(DelegationType::None).unwrap().is_none());
    }
}
