//! Races in the table's own code, under every interleaving that loom finds with two preemptions.

use super::sync::{Gate, SlotId, Slotted, map};
use super::*;

fn model(test: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = builder.preemption_bound.or(Some(2));
    builder.max_branches = 100_000;
    builder.check(test);
}

/// Runs `a` and `b` side by side.
fn race<S: Send + Sync + 'static, A: Send + 'static, B>(
    shared: &Arc<S>,
    a: impl FnOnce(&S) -> A + Send + 'static,
    b: impl FnOnce(&S) -> B,
) -> (A, B) {
    let theirs = shared.clone();
    let thread =
        loom::thread::Builder::new().stack_size(1 << 17).spawn(move || a(&theirs)).unwrap();
    let ours = b(shared);
    (thread.join().unwrap(), ours)
}

struct Value(SlotId);

impl Slotted for Value {
    fn id(&self) -> SlotId {
        self.0
    }
}

#[test]
fn a_gate_lets_one_in_at_a_time_and_wakes_the_other() {
    model(|| {
        let gate = Arc::new(Gate::new((), 0));
        let enter = |gate: &Arc<Gate<(), u32>>| (0..2).for_each(|_| *ready(gate.claim()) += 1);
        race(&gate, enter, enter);
        assert_eq!(*gate.try_claim().unwrap(), 4);
    });
}

#[test]
fn no_slot_is_given_out_twice() {
    model(|| {
        let slots = Arc::new(Slots::new(1));
        let take = |slots: &Slots<Value>| slots.insert(0, Value).unwrap();
        let freed = [take(&slots), take(&slots)];
        assert!(freed.iter().all(|value| slots.remove(value)));
        let (a, (b, c)) = race(&slots, take, |slots| {
            // The list's first slot comes back, but the one behind it does not.
            let (first, second) = (take(slots), take(slots));
            assert!(slots.remove(&first));
            (second, take(slots))
        });
        for value in [a, b, c, take(&slots)] {
            assert!(Arc::ptr_eq(&slots.get(value.0).unwrap(), &value));
        }
        assert!(freed.iter().all(|value| slots.get(value.0).is_none()));
    });
}

/// Its one bucket is full.
fn full_map() -> Arc<map::Map<u8, u8>> {
    let map = map::Map::default();
    assert!(map.insert_new(0, 0) && map.insert_new(1, 1));
    Arc::new(map)
}

#[test]
fn of_two_inserts_that_split_a_bucket_for_one_key_one_wins() {
    model(|| {
        let map = full_map();
        let (a, b) = race(&map, |map| map.insert_new(2, 8), |map| map.insert_new(2, 9));
        assert_ne!(a, b);
        let values = [0, 1, 2].map(|key| map.with(&key, |_, value| *value));
        assert_eq!(values, [0, 1, if a { 8 } else { 9 }].map(Some));
    });
}

#[test]
fn a_split_neither_hides_an_entry_nor_brings_one_back() {
    model(|| {
        let map = full_map();
        let read_and_remove =
            |map: &map::Map<_, _>| (map.with(&1, |_, value| *value), map.remove_if(&0, |_| true));
        let outcome = race(&map, |map| map.insert_new(2, 2), read_and_remove);
        assert_eq!(outcome, (true, (Some(1), true)));
        let mut values = map.values();
        values.sort();
        assert_eq!((values, map.len()), (vec![1, 2], 2));
    });
}

#[test]
fn of_two_conflicting_opens_one_wins() {
    model(|| {
        let fx = Arc::new(Fixture::new());
        let (a, b) = (fx.client(0, "a", 1), fx.client(0, "b", 1));
        let open = |client| move |fx: &Fixture| fx.open(0, owner(client, "o"), "f", alone());
        let (first, second) = race(&fx, open(a), open(b));
        assert_eq!(first.err().xor(second.err()), Some(Status::ShareDenied));
        fx.assert_drains();
    });
}

#[test]
fn an_open_is_not_lost_with_the_entry_that_the_last_close_removes() {
    model(|| {
        let fx = Arc::new(Fixture::new());
        let client = fx.client(0, "a", 1);
        let first = fx.open(0, owner(client, "x"), "f", both()).unwrap();
        let denying = Share::new(share::READ, share::WRITE).unwrap();
        let (closed, opened) = race(
            &fx,
            move |fx| fx.close(0, first),
            |fx| fx.open(0, owner(client, "y"), "f", denying),
        );
        assert!(closed.is_ok());
        let expected = if opened.is_ok() { Err(Status::Locked) } else { Ok(Grant::Special) };
        assert_eq!(fx.write(0, "f", StateId::ANONYMOUS), expected);
        fx.assert_drains();
    });
}

#[test]
fn two_requests_of_a_new_owner_share_one_stateid() {
    model(|| {
        let fx = Arc::new(Fixture::new());
        let client = fx.client(0, "a", 1);
        let open = move |fx: &Fixture| fx.open(0, owner(client, "o"), "f", both()).unwrap();
        let (a, b) = race(&fx, open, open);
        assert_eq!((a.other, a.seqid + b.seqid), (b.other, 1 + 2));
        fx.assert_drains();
    });
}

#[test]
fn of_two_overlapping_locks_one_wins() {
    model(|| {
        let fx = Arc::new(Fixture::new());
        let client = fx.client(0, "a", 1);
        let lock = |name: &'static str, offset| {
            let open = fx.open(0, owner(client, name), "f", both()).unwrap();
            move |fx: &Fixture| {
                fx.first_lock(0, open, name, exclusive(offset, 10)).map_err(status_of)
            }
        };
        let (first, second) = race(&fx, lock("x", 0), lock("y", 9));
        assert_eq!(first.err().xor(second.err()), Some(Status::Denied));
        fx.assert_drains();
    });
}

#[test]
fn no_lock_outlives_the_close_that_it_races_with() {
    model(|| {
        let fx = Arc::new(Fixture::new());
        let client = fx.client(0, "a", 1);
        let [open, _other] =
            ["x", "y"].map(|name| fx.open(0, owner(client, name), "f", both()).unwrap());
        let stateid = fx.first_lock(0, open, "l", exclusive(0, 1)).map_err(status_of).unwrap();
        let lock = |fx: &Fixture| fx.lock(0, stateid, exclusive(5, 1)).map_err(status_of);
        let (closed, locked) = race(&fx, move |fx| fx.close(0, open), lock);
        assert!(closed.is_ok() && matches!(locked, Ok(_) | Err(Status::BadStateId)));
        assert!(
            fx.table
                .test_lock(fx.file("f"), owner(client, "m"), exclusive(0, 10), Millis(0))
                .is_ok()
        );
        fx.assert_drains();
    });
}

#[test]
fn a_late_renewal_and_a_conflicting_open_do_not_both_win() {
    model(|| {
        let fx = Arc::new(Fixture::new());
        let (a, b) = (fx.client(0, "a", 1), fx.client(0, "b", 1));
        let held = fx.open(0, owner(a, "o"), "f", alone()).unwrap();
        let (written, opened) = race(
            &fx,
            move |fx| fx.write(2 * LEASE, "f", held),
            |fx| fx.open(2 * LEASE, owner(b, "o"), "f", both()),
        );
        assert!(matches!(
            (written, opened),
            (Ok(_), Err(Status::ShareDenied)) | (Err(Status::Expired), Ok(_))
        ));
        fx.assert_drains();
    });
}

#[test]
fn an_open_that_races_with_the_freeing_of_its_client_leaves_nothing() {
    model(|| {
        let fx = Arc::new(Fixture::new());
        let client = fx.client(0, "a", 1);
        let record = fx.table.clients.values().remove(0);
        let freed = record.clone();
        let (_, opened) = race(
            &fx,
            move |fx| fx.table.free_client(&freed, Millis(0)),
            |fx| fx.open(0, owner(client, "o"), "f", alone()),
        );
        assert!(matches!(opened, Ok(_) | Err(Status::Expired)));
        assert_eq!(fx.write(0, "f", StateId::ANONYMOUS), Ok(Grant::Special));
        fx.assert_drains();
        assert_eq!(record.account.bytes(), 0);
    });
}

#[test]
fn a_name_has_one_live_client_after_a_confirm_races_with_a_reboot() {
    model(|| {
        let fx = Arc::new(Fixture::new());
        let ticket = fx.offer(at(0), "a", 1).unwrap();
        let (_, rebooted) =
            race(&fx, move |fx| fx.table.confirm_client(at(0), ticket), |fx| fx.client(0, "a", 2));
        assert!(fx.table.renew(at(0), ticket.client).is_err());
        assert_eq!(fx.table.renew(at(0), rebooted), Ok(()));
        fx.assert_drains();
    });
}

#[test]
fn a_grant_and_a_conflicting_open_or_remove_do_not_both_go_through() {
    for by_open in [false, true] {
        model(move || {
            let fx = Arc::new(Fixture::new());
            let (a, b) = (fx.reachable_client(0, "a"), fx.client(0, "b", 1));
            fx.open(0, owner(a, "o"), "f", both()).unwrap();
            let volume = fx.volume.clone();
            let (granted, (_intrusion, went_on)) = race(
                &fx,
                move |fx| fx.delegate(0, a, "f", Access::Write).is_some(),
                |fx| match by_open {
                    true => (None, fx.open(0, owner(b, "o"), "f", both()).is_ok()),
                    false => (
                        Some(volume.intrude(b"f")),
                        fx.table.in_the_way(fx.file("f"), Intruder::against_all(at(0))).is_empty(),
                    ),
                },
            );
            assert!(!(granted && went_on));
            fx.assert_drains();
        });
    }
}

#[test]
fn an_open_that_races_with_the_removal_of_an_idle_record_is_not_granted_without_one() {
    model(|| {
        let (volume, mut registrar) = Volume::recovering(vec![], LEASE, Millis(0));
        let fx = Arc::new(Fixture { table: Table::new(Fixture::SETTINGS), volume });
        let client = fx.client(0, "a", 1);
        assert_eq!(fx.volume.enrol(fx.opener(0, client).gate()), Err(Status::Delay));
        registrar.settle(Millis(0), false, |_| Ok(()));
        let remove = move |_: &Fixture| {
            let mut removed = false;
            registrar.settle(Millis(LEASE), false, |changes| {
                removed = matches!(changes, [RecordChange::Remove(_)]);
                Ok(())
            });
            removed
        };
        let (removed, granted) = race(&fx, remove, |fx| {
            let mut claim = fx.opener(LEASE, client);
            let _reservation = fx.table.reserve(at(LEASE), &mut claim, fx.file("f"), both(), false);
            fx.volume.enrol(claim.gate()).is_ok()
        });
        assert!(!(removed && granted));
    });
}
