//! A move by way of a file.

use super::*;

fn snapshot_of(a: &Site) -> Vec<u8> {
    let (mut bytes, location) = (Vec::new(), "nas2.example.com:/vol".parse().unwrap());
    let report =
        a.server().export_snapshot("/vol", &[location], Default::default(), &mut bytes).unwrap();
    assert_eq!((report.opens, report.locks, report.frozen_millis), (1, 1, None));
    bytes
}

#[test]
fn the_source_waits_frozen_even_over_a_restart_until_it_is_told_of_the_import() {
    let (mut a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    let snapshot = snapshot_of(&a);
    assert_eq!(worker.write(), Status::Delay);
    a.start();
    worker.peer = a.peer();
    a.await_state("in-doubt");
    assert!(a.vol().note.unwrap().contains("--resolve moved"));
    assert_eq!(worker.write(), Status::Delay);
    worker.peer.call(&[Op::Renew(worker.opener.name.client)]).ok();
    assert_eq!(b.server().import_snapshot("/vol", &snapshot[..]).unwrap().locks, 1);
    a.server().resolve_move("/vol", true).unwrap();
    assert_eq!(worker.ask_the_way(), ["nas2.example.com vol"]);
    worker.go_to(&b);
    worker.assert_intact(&b);

    b.move_to(&a);
    let again = b.server().import_snapshot("/vol", &snapshot[..]).unwrap_err().to_string();
    assert!(again.contains("has moved since"), "{again}");
    assert!(
        a.server().resolve_move("/vol", true).unwrap_err().to_string().contains("not in doubt")
    );
}

#[test]
fn a_damaged_or_newer_snapshot_is_refused_and_the_source_takes_the_export_back() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    let snapshot = snapshot_of(&a);
    let refusal = |bytes: &[u8]| b.server().import_snapshot("/vol", bytes).unwrap_err().to_string();
    for at in 0..snapshot.len() {
        let mut damaged = snapshot.clone();
        damaged[at] ^= 2;
        let why = match at {
            0..16 => "no snapshot",
            16..20 => "which this version does not know",
            _ => "damaged",
        };
        assert!(refusal(&damaged).contains(why), "{at}");
        assert!(refusal(&snapshot[..at]).contains("Copy it anew"), "{at}");
    }
    let elsewhere = b.server().import_snapshot("/two", &snapshot[..]).unwrap_err().to_string();
    assert!(elsewhere.contains("the snapshot is of /vol"), "{elsewhere}");
    assert_eq!(b.vol().state, "standby");
    a.server().resolve_move("/vol", false).unwrap();
    worker.assert_intact(&a);
}

#[test]
fn a_snapshot_that_cannot_be_written_leaves_the_source_serving() {
    let (a, _) = Site::pair();
    let (mut worker, location) = (Worker::new(&a, "worker"), "nas2:/vol".parse().unwrap());
    let full =
        a.server().export_snapshot("/vol", &[location], Default::default(), &mut [0u8; 9][..]);
    assert!(full.unwrap_err().to_string().contains("cannot be written"));
    worker.assert_intact(&a);
}

#[test]
fn a_snapshot_is_good_for_one_import_and_for_none_once_the_source_serves_again() {
    for is_imported in [false, true] {
        let (mut a, b) = Site::pair();
        let mut c = Site::stopped(a.storage.clone(), true);
        c.start();
        let worker = Worker::new(&a, "worker");
        let snapshot = snapshot_of(&a);
        // For the clock of the file system to move on.
        std::thread::sleep(std::time::Duration::from_millis(20));
        if is_imported {
            b.server().import_snapshot("/vol", &snapshot[..]).unwrap();
        } else {
            a.start();
            a.server().resolve_move("/vol", false).unwrap();
            assert_eq!(a.peer().call(&[Op::Renew(worker.id())]).status, Status::StaleClientId);
        }
        let refusal = c.server().import_snapshot("/vol", &snapshot[..]).unwrap_err().to_string();
        assert!(refusal.contains("has been served since"), "{refusal}");
    }
}
