//! How long leases, owners and stateids last, and the bound on them.

use super::*;

/// Enough sweeps to visit every client's owners.
fn sweep_all(fx: &Fixture, now: u64) {
    (0..16).for_each(|_| fx.table.sweep(Millis(now), drop));
}

#[test]
fn a_silent_client_keeps_its_state_until_somebody_conflicts() {
    let fx = Fixture::new();
    let a = fx.client(0, "a", 1);
    let open = fx.open(0, owner(a, "o"), "f", alone()).unwrap();
    sweep_all(&fx, 100 * LEASE);
    assert_eq!(fx.write(100 * LEASE, "f", open), Ok(Grant::Opener));

    let b = fx.client(100 * LEASE, "b", 1);
    assert_eq!(fx.open(101 * LEASE, owner(b, "o"), "f", both()), Err(Status::ShareDenied));
    assert_eq!(fx.write(101 * LEASE, "f", StateId::ANONYMOUS), Err(Status::Locked));
    let now = 101 * LEASE + 1;
    assert!(fx.open(now, owner(b, "o"), "f", both()).is_ok());
    assert_eq!(fx.write(now, "f", open), Err(Status::Expired));
    assert_eq!(fx.table.renew(at(now), a), Err(Status::Expired));

    sweep_all(&fx, now + 5 * LEASE);
    assert_eq!(fx.write(now + 5 * LEASE, "f", open), Err(Status::BadStateId));
    assert_eq!(fx.table.renew(at(now + 5 * LEASE), a), Err(Status::Expired));
    assert_ne!(fx.client(now + 5 * LEASE, "a", 1), a);
    fx.assert_drains();
}

#[test]
fn an_owner_goes_when_it_has_held_nothing_for_two_leases() {
    let fx = Fixture::new();
    let client = fx.client(0, "a", 1);
    let kept = fx.open(0, owner(client, "busy"), "f", both()).unwrap();
    let closed = fx.open(0, owner(client, "idle"), "f", both()).unwrap();
    fx.first_lock(0, closed, "locker", exclusive(0, 1)).map_err(status_of).unwrap();
    fx.close(0, closed).unwrap();
    let owners = || fx.table.clients.values()[0].owners.read(|owners| owners.all().count());
    sweep_all(&fx, 2 * LEASE);
    assert_eq!(owners(), Some(3));
    sweep_all(&fx, 2 * LEASE + 1);
    assert_eq!(owners(), Some(1));
    assert_eq!(fx.write(2 * LEASE + 1, "f", kept), Ok(Grant::Opener));
}

#[test]
fn an_open_that_is_never_confirmed_is_dropped() {
    let fx = Fixture::new();
    let client = fx.client(0, "a", 1);
    let mut claim =
        ready(fx.table.claim_owner(OwnerKind::Open, owner(client, "o"), Millis(0))).unwrap();
    let reservation = fx.table.reserve(at(0), &mut claim, fx.file("f"), alone(), false).unwrap();
    let open = fx.table.finish_open(at(0), reservation, UID).stateid;
    drop(claim);
    assert_eq!(fx.write(0, "f", open), Err(Status::BadStateId));
    sweep_all(&fx, 3 * LEASE);
    assert_eq!(fx.volume.files.len(), 0);
}

#[test]
fn opens_of_a_removed_file_go_a_lease_later_once_it_is_unlocked() {
    let fx = Fixture::new();
    let client = fx.client(0, "a", 1);
    let [forgotten, closed] =
        ["x", "y"].map(|name| fx.open(0, owner(client, name), "f", both()).unwrap());
    let locked = fx.open(0, owner(client, "x"), "g", both()).unwrap();
    let lock = fx.first_lock(0, locked, "l", exclusive(0, 1)).map_err(status_of).unwrap();
    ["f", "g"].into_iter().for_each(|file| fx.table.note_removed(fx.file(file), Millis(0)));
    fx.table.sweep(Millis(LEASE), drop);
    assert!(fx.close(LEASE, closed).is_ok());
    fx.table.sweep(Millis(LEASE + 1), drop);
    assert_eq!(fx.close(LEASE + 1, forgotten), Err(Status::BadStateId));
    assert_eq!(fx.volume.files.len(), 1);
    assert!(fx.unlock(LEASE + 1, lock, Range::ALL).is_ok());
    fx.table.sweep(Millis(LEASE + 2), drop);
    assert_eq!(fx.volume.files.len(), 0);
    fx.assert_drains();
}

#[test]
fn a_silent_clients_lock_on_a_removed_file_goes_with_its_open() {
    let fx = Fixture::new();
    let open = fx.open(0, owner(fx.client(0, "a", 1), "x"), "f", both()).unwrap();
    fx.first_lock(0, open, "l", exclusive(0, 1)).map_err(status_of).unwrap();
    fx.table.note_removed(fx.file("f"), Millis(0));
    fx.table.sweep(Millis(LEASE + 1), drop);
    assert_eq!(fx.volume.files.len(), 0);
    fx.assert_drains();
}

#[test]
fn more_locks_than_one_step_removes_all_go_with_an_unlock_or_a_close() {
    let fx = Fixture::with(Settings { max_bytes: 1 << 30, ..Fixture::SETTINGS });
    let client = fx.client(0, "a", 1);
    let open = fx.open(0, owner(client, "o"), "f", both()).unwrap();
    let _keeps_the_file = fx.open(0, owner(client, "p"), "f", both()).unwrap();
    let count = 5 * file::STEP_REMOVALS as u64;
    let first = |name: &str, offset| {
        fx.first_lock(0, open, name, exclusive(offset, 2)).map_err(status_of).unwrap()
    };
    let next = |stateid, n| fx.lock(0, stateid, exclusive(3 * n, 2)).map_err(status_of).unwrap();
    let stateid = (1..2 * count).fold(first("l", 0), next);
    let lock_count = || fx.volume.files.read(b"f", |file| file.locks.len() as u64).unwrap();

    // Cuts into the first and the last lock that it touches.
    fx.unlock(0, stateid, Range::new(1, 3 * count).unwrap()).unwrap();
    assert_eq!(lock_count(), count + 1);
    let others: Vec<_> = (0..count).map(|n| first(&n.to_string(), 10_000 + 2 * n)).collect();
    fx.close(0, open).unwrap();
    assert_eq!(lock_count(), 0);
    assert!(others.iter().all(|&stateid| fx.write(0, "f", stateid) == Err(Status::BadStateId)));
    fx.assert_drains();
}

#[test]
fn a_cancelled_open_leaves_what_was_there() {
    let fx = Fixture::new();
    let client = fx.client(0, "a", 1);
    let open =
        fx.open(0, owner(client, "o"), "f", Share::new(share::READ, share::NONE).unwrap()).unwrap();
    let mut claim =
        ready(fx.table.claim_owner(OwnerKind::Open, owner(client, "o"), Millis(0))).unwrap();
    for file in ["f", "g"] {
        let share = Share::new(share::WRITE, share::WRITE).unwrap();
        let reservation = fx.table.reserve(at(0), &mut claim, fx.file(file), share, false).unwrap();
        let opened = fx.table.finish_open(at(0), reservation, UID);
        assert_eq!(fx.write(0, file, StateId::ANONYMOUS), Err(Status::Locked));
        fx.table.cancel_open(&mut claim, opened);
        assert_eq!(fx.write(0, file, StateId::ANONYMOUS), Ok(Grant::Special));
    }
    drop(claim);
    assert_eq!(fx.write(0, "f", open), Err(Status::OpenMode));
    fx.assert_drains();
}

#[test]
fn a_freed_stateid_never_names_the_next_user_of_its_slot() {
    let fx = Fixture::new();
    let client = fx.client(0, "a", 1);
    let mut closed = Vec::new();
    for _ in 0..10 {
        let open = fx.open(0, owner(client, "o"), "f", both()).unwrap();
        assert!(closed.iter().all(|&old| fx.write(0, "f", old) == Err(Status::BadStateId)));
        fx.close(0, open).unwrap();
        closed.push(open);
    }
    let slot = |at: usize| Fixture::SETTINGS.slot_of(&closed[at].other).unwrap().index;
    assert_eq!(slot(0), slot(2), "the slot was used again");
}

#[test]
fn one_client_cannot_take_the_room_of_the_others() {
    let fx = Fixture::new();
    let (greedy, other) = (fx.client(0, "a", 1), fx.client(0, "b", 1));
    let open = fx.open(0, owner(greedy, "o"), "f", both()).unwrap();
    let mut stateid = fx.first_lock(0, open, "l", exclusive(0, 1)).map_err(status_of);
    let refusal = (1..10_000).find_map(|n| {
        stateid = fx.lock(0, stateid.unwrap(), exclusive(2 * n, 1)).map_err(status_of);
        stateid.err()
    });
    assert_eq!(refusal, Some(Status::Resource));
    assert_eq!(fx.open(0, owner(greedy, "o"), "g", both()), Err(Status::Resource));
    assert_eq!(fx.open(0, owner(greedy, "new"), "f", both()), Err(Status::Resource));
    assert!(fx.open(0, owner(other, "o"), "g", both()).is_ok());
    fx.close(0, open).unwrap();
    assert!(fx.open(0, owner(greedy, "o"), "g", both()).is_ok());
    fx.assert_drains();
}

#[test]
fn silent_clients_lose_their_state_when_room_is_short() {
    let fx = Fixture::new();
    for name in ["a", "b", "c", "d", "e"] {
        let client = fx.client(0, name, 1);
        (0..10_000)
            .take_while(|n| fx.open(0, owner(client, "o"), &n.to_string(), both()).is_ok())
            .for_each(drop);
    }
    let late = fx.client(LEASE + 1, "late", 1);
    assert_eq!(fx.open(LEASE + 1, owner(late, "o"), "f", both()), Err(Status::Resource));
    fx.table.sweep(Millis(LEASE + 1), drop);
    assert!(fx.open(LEASE + 1, owner(late, "o"), "f", both()).is_ok());
}

#[test]
fn seqids_go_round_at_the_top() {
    let mut sequence = sequence::Sequence::default();
    let request = |seqid| Request { seqid, digest: 1, export: 0 };
    let reply = StoredReply { status: Status::Ok, body: b"body", handle: b"handle" };
    sequence.record(request(u32::MAX), reply);
    sequence.record(request(1), StoredReply { status: Status::BadStateId, ..reply });
    assert_eq!(sequence.turn(request(u32::MAX)), Turn::Replay(reply));
    assert_eq!(sequence.turn(Request { seqid: u32::MAX, digest: 2, export: 0 }), Turn::OutOfOrder);
    assert_eq!(
        [0, 1, 2].map(|seqid| sequence.turn(request(seqid))),
        [Turn::Next, Turn::Next, Turn::OutOfOrder]
    );
}

#[test]
fn the_clients_of_one_address_leave_half_of_the_room_to_others() {
    let fx = Fixture::new();
    let fill = |host: u8, name: &str| {
        let actor = Actor { peer: ([192, 0, 2, host], 700).into(), ..at(0) };
        let ticket = fx.offer(actor, name, 1).unwrap();
        fx.table.confirm_client(actor, ticket).unwrap();
        (0..)
            .take_while(|n| fx.open(0, owner(ticket.client, "o"), &n.to_string(), both()).is_ok())
            .count()
    };
    let [first, _, _, last] = ["a", "b", "c", "d"].map(|name| fill(1, name));
    assert_eq!((last, fill(2, "other")), (0, first));
    fx.assert_drains();
    assert_eq!(fx.table.budget.clients_of([192, 0, 2, 1].into()), 0);
}
