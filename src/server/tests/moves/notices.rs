//! How clients hear of a move at the source (§6.1.3).

use super::*;

fn renew(worker: &mut Worker) -> Status {
    let op = Op::Renew(worker.id());
    worker.peer.call(&[op]).status
}

#[test]
fn whatever_renews_a_lease_gets_lease_moved_until_the_client_has_asked_the_way() {
    let (a, b) = Site::pair();
    let (mut worker, mut bystander) =
        (Worker::new(&a, "worker"), Worker::on(&a, "other", "two", "file"));
    let (two, mut opener, mut locker) =
        (bystander.top.clone(), worker.opener.sibling("o"), worker.opener.sibling("l"));
    let Opened { file, stateid: open } = worker.peer.create(&mut opener, &two, "own", 0o666);
    let lock = worker.peer.on(&file, locker.first_lock(&mut opener, open, SPAN)).last();
    a.move_to(&b);
    assert!(a.vol().note.unwrap().contains("yet: 1"));
    let client = worker.id();
    let cases = [
        (&two, Op::Open(opener.open(b"own", share::READ, share::NONE))),
        (&file, opener.downgrade(open, share::BOTH, share::NONE)),
        (&file, opener.close(open)),
        (&file, locker.lock(lock, SPAN)),
        (&file, locker.unlock(lock, SPAN)),
        (&file, locker.test(SPAN)),
        (&file, read(open, 0, 1)),
        (&file, write(lock, 0, b"x")),
        (&file, truncate(open, 0)),
        (&file, Op::ReleaseLockOwner(locker.name)),
        (&file, Op::DelegPurge(client)),
        (&file, Op::Renew(client)),
    ];
    worker.peer.expect(&cases.map(|(current, op)| (&current[..], op, Status::LeaseMoved)));
    bystander.assert_intact(&a);

    // Behind a guard, or without a RENEW, it is no acknowledgement.
    let locations = get_attr(&[Attr::FsLocations]);
    let guarded = [put(&worker.top), Op::GetFh, locations, Op::Renew(client)];
    assert_eq!(status_of(&mut a.peer(), &guarded), Status::Moved);
    a.peer().on(&worker.top, locations).ok();
    let blind = [put(&worker.top), get_attr(&[Attr::RdattrError]), Op::Renew(client)];
    assert_eq!(status_of(&mut a.peer(), &blind), Status::LeaseMoved);
    assert_eq!(renew(&mut worker), Status::LeaseMoved);
    worker.ask_the_way();
    assert_eq!((renew(&mut worker), a.vol().note), (Status::Ok, None));
    // Each refusal has taken its seqid.
    worker.peer.call(&[put(&file), locker.unlock(lock, SPAN), opener.close(open)]).ok();
}

#[test]
fn each_export_that_has_moved_takes_its_own_acknowledgement() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    let two = worker.peer.find("two");
    worker.peer.create(&mut worker.opener, &two, "file", 0o666);
    for export in ["/vol", "/two"] {
        a.try_move(export, &b).unwrap();
    }
    worker.ask_the_way();
    assert_eq!(renew(&mut worker), Status::LeaseMoved);
    worker.top = two;
    worker.ask_the_way();
    assert_eq!(renew(&mut worker), Status::Ok);
}

#[test]
fn a_client_that_holds_nothing_there_any_more_gets_no_lease_moved() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    worker.peer.on(&worker.file, worker.opener.close(worker.open)).ok();
    a.move_to(&b);
    assert_eq!(renew(&mut worker), Status::Ok);
}

#[test]
fn moved_and_lease_moved_outlive_a_restart_of_the_source_and_so_does_an_acknowledgement() {
    let (mut a, b) = Site::pair();
    let (mut idle, mut aware) = (Worker::new(&a, "idle"), Worker::on(&a, "aware", "vol", "other"));
    a.move_to(&b);
    let locations = aware.ask_the_way();
    a.start();
    (idle.peer, aware.peer) = (a.peer(), a.peer());
    assert_eq!([(); 3].map(|()| renew(&mut idle)), [Status::LeaseMoved; 3]);
    assert_eq!((renew(&mut aware), idle.write()), (Status::StaleClientId, Status::Moved));
    assert_eq!(idle.ask_the_way(), locations);
    assert_eq!(renew(&mut idle), Status::StaleClientId);
    idle.go_to(&b);
    idle.assert_intact(&b);
}

#[test]
fn a_client_that_never_asks_still_hears_of_a_restart_within_the_grace_period() {
    let (mut a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    let two = worker.peer.find("two");
    worker.peer.create(&mut worker.opener, &two, "file", 0o666);
    a.move_to(&b);
    a.start();
    worker.peer = a.peer();
    assert_eq!([(); 2].map(|()| renew(&mut worker)), [Status::LeaseMoved, Status::StaleClientId]);
}

#[test]
fn a_renewal_that_gets_lease_moved_renews() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    a.move_to(&b);
    let silence =
        || a.server().shared.table.client_views(crate::server::service::now())[0].silent_millis;
    std::thread::sleep(std::time::Duration::from_secs(1));
    let (before, began) = (silence(), std::time::Instant::now());
    assert_eq!(renew(&mut worker), Status::LeaseMoved);
    assert!(u128::from(silence()) < began.elapsed().as_millis() + u128::from(before / 2));
}
