//! State that goes from one table to another (RFC 7931 §6).

use super::*;

const EXPORT: u64 = 5;

fn other_server() -> Fixture {
    Fixture::with(Settings { issuer: Issuer(8), ..Fixture::SETTINGS })
}

fn hand_over(from: &Fixture, to: &Fixture, now: u64) -> Result<(), ArrivalError> {
    let mut departure = Departure::begin(&from.table, from.volume.clone(), EXPORT);
    let image = departure.image(true, Millis(now)).unwrap();
    let mut arrival = Arrival::new(&to.table, to.volume.clone(), true);
    arrival.take_in(&image, Millis(now), Millis(now))?;
    arrival.commit(Millis(now)).map(drop)
}

#[test]
fn lease_moved_ends_by_itself_after_two_leases() {
    let fx = Fixture::new();
    let client = fx.client(0, "a", 1);
    fx.table.post_notices(EXPORT, &[client], Millis(10));
    fx.table.sweep(Millis(10 + 2 * LEASE), drop);
    assert_eq!(fx.table.check_not_moved(client), Err(Status::LeaseMoved));
    fx.table.sweep(Millis(11 + 2 * LEASE), drop);
    assert_eq!(fx.table.check_not_moved(client), Ok(()));
}

#[test]
fn a_lease_that_has_moved_stands_still_for_ten_leases_unless_the_source_is_heard_from() {
    for is_merged in [false, true] {
        let (a, b) = (Fixture::new(), other_server());
        let first_id = a.client(0, "a", 1);
        let open = a.open(0, owner(first_id, "o"), "f", alone()).unwrap();
        a.first_lock(0, open, "l", exclusive(0, 1)).map_err(status_of).unwrap();
        is_merged.then(|| b.client(0, "a", 1));
        hand_over(&a, &b, LEASE).unwrap();
        assert_eq!(b.table.callback_of(first_id).is_none(), is_merged);
        let last = 12 * LEASE;
        let rival = owner(b.client(last, "b", 1), "o");
        b.table.sweep(Millis(last), drop);
        assert_eq!(b.open(last, rival, "f", both()), Err(Status::ShareDenied));
        assert!(b.open(last + 1, rival, "f", both()).is_ok());
        assert_eq!(b.write(last + 1, "f", open), Err(Status::Expired));
        b.assert_drains();
    }
}

#[test]
fn neither_an_old_image_nor_a_move_makes_a_clients_earlier_boot_look_like_its_latest() {
    let (a, b) = (Fixture::new(), other_server());
    a.open(0, owner(a.client(0, "a", 1), "o"), "f", both()).unwrap();
    let mut departure = Departure::begin(&a.table, a.volume.clone(), EXPORT);
    let image = departure.image(true, Millis(10)).unwrap();
    let rebooted = b.client(20, "a", 2);
    let mut arrival = Arrival::new(&b.table, b.volume.clone(), true);
    arrival.take_in(&image, Millis(10), Millis(1000)).unwrap();
    assert_eq!((b.table.renew(at(20), rebooted), b.volume.files.len()), (Ok(()), 0));

    let c = Fixture::with(Settings { issuer: Issuer(9), ..Fixture::SETTINGS });
    let open = b.open(30, owner(rebooted, "o"), "g", both()).unwrap();
    hand_over(&a, &c, 2000).and(hand_over(&b, &c, 3000)).unwrap();
    assert_eq!(c.write(3000, "g", open), Ok(Grant::Opener));
}

#[test]
fn a_lock_owner_that_is_released_and_made_anew_during_a_move_has_its_new_seqid() {
    let (a, b) = (Fixture::new(), other_server());
    let client = a.client(0, "a", 1);
    let open = a.open(0, owner(client, "o"), "f", both()).unwrap();
    let claim = |fx: &Fixture| {
        ready(fx.table.claim_owner(OwnerKind::Lock, owner(client, "l"), Millis(0))).unwrap()
    };
    let request = |seqid| Request { seqid, digest: 0, export: EXPORT };
    let mut departure = Departure::begin(&a.table, a.volume.clone(), EXPORT);
    let mut arrival = Arrival::new(&b.table, b.volume.clone(), true);
    for seqid in [50, 0] {
        ready(a.table.release_lock_owner(owner(client, "l"), Millis(0))).unwrap();
        let lock = a.first_lock(0, open, "l", exclusive(0, 1)).map_err(status_of).unwrap();
        a.unlock(0, lock, Range::ALL).unwrap();
        let mut locker = claim(&a);
        locker
            .sequence
            .record(request(seqid), StoredReply { status: Status::Ok, body: &[], handle: &[] });
        a.table.note_request(locker.gate(), a.file("f"));
        drop(locker);
        arrival.take_in(&departure.image(true, Millis(0)).unwrap(), Millis(0), Millis(0)).unwrap();
    }
    arrival.commit(Millis(0)).unwrap();
    let locker = claim(&b);
    assert_eq!(
        [1, 51].map(|seqid| locker.sequence.turn(request(seqid))),
        [Turn::Next, Turn::OutOfOrder]
    );
}

#[test]
fn the_last_image_waits_for_no_owner_of_another_export_and_leaves_it_out() {
    let (a, b) = (Fixture::new(), other_server());
    let client = a.client(0, "a", 1);
    a.open(0, owner(client, "holder"), "f", both()).unwrap();
    let _busy_elsewhere = a.opener(0, client);
    hand_over(&a, &b, 0).unwrap();
    assert_eq!(b.table.clients.values()[0].owners.read(|owners| owners.all().count()), Some(1));
}

#[test]
fn a_merger_keeps_both_last_replies_and_goes_on_from_the_greater_seqid() {
    for (resident, incoming) in [(3, 7), (7, 3), (7, 7)] {
        let requests = [(resident, 1), (incoming, 2)].map(|(seqid, export)| Request {
            seqid,
            digest: 0,
            export,
        });
        let reply = |body| StoredReply { status: Status::Ok, body, handle: &[] };
        let mut sequence = sequence::Sequence::default();
        sequence.record(requests[0], reply(b"here"));
        sequence.merge(sequence::Answered::new(requests[1], reply(b"there"), Vec::new()));
        let replays = [b"here", &b"there"[..]].map(|body| Turn::Replay(reply(body)));
        assert_eq!(requests.map(|request| sequence.turn(request)), replays);
        sequence.forget_others();
        let turns = [4, 8].map(|seqid| sequence.turn(Request { seqid, digest: 1, export: 1 }));
        assert_eq!(turns, [Turn::OutOfOrder, Turn::Next]);
    }
}

#[test]
fn a_stateid_that_the_destination_has_issued_or_may_issue_stops_the_move() {
    for has_issued in [false, true] {
        let (a, b) = (Fixture::new(), Fixture::new());
        a.open(0, owner(a.client(0, "a", 1), "o"), "f", both()).unwrap();
        let resident = owner(b.client(0, "b", 1), "o");
        let own = has_issued.then(|| b.open(0, resident, "g", both()).unwrap());
        assert_eq!(hand_over(&a, &b, 0), Err(ArrivalError::StateIdConflict(b"a"[..].into())));
        own.inspect(|&own| assert_eq!(b.write(0, "g", own), Ok(Grant::Opener)));
    }
}

#[test]
fn an_owner_that_is_claimed_while_its_export_is_cleared_goes_at_the_next_sweep() {
    let fixture = Fixture::new();
    let clients = [("leaves", 5), ("stays", 6)].map(|(name, export)| {
        let client = fixture.client(0, name, 1);
        let mut claim = fixture.opener(0, client);
        let reply = StoredReply { status: Status::Ok, body: &[], handle: &[] };
        claim.sequence.record(Request { seqid: 1, digest: 0, export }, reply);
        (client, claim)
    });
    assert!(fixture.table.clear_volume(&fixture.volume, 5));
    let clients = clients.map(|(client, _)| client);
    fixture.table.sweep(Millis(1), drop);
    let remembers = |client| fixture.opener(1, client).sequence.answered().count();
    assert_eq!((clients.map(remembers), fixture.table.partings.len()), ([0, 1], 0));
}
