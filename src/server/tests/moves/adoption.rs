//! Clients and owners at the destination (§6.1.1.1 and §6.1.1.2), with the scenarios of
//! draft-dnoveck-nfsv4-migration-issues-00 §3.1.

use super::*;

fn leases_called(site: &Site, name: &str) -> usize {
    site.server().clients().iter().filter(|client| client.name == name).count()
}

#[test]
fn a_client_that_is_new_there_is_confirmed_under_its_id_and_the_source_is_no_trunk() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    a.move_to(&b);
    worker.peer = b.peer();
    worker.assert_intact(&b);
    let ticket: ClientTicket = worker.peer.call(&[set_client_id(b"worker", 1)]).last();
    assert_eq!(ticket.client, worker.id());
    assert_eq!(a.peer().call(&[Op::SetClientIdConfirm(ticket)]).status, Status::StaleClientId);
    let impostor = Peer::connect(b.nfs, BOB).call(&[set_client_id(b"worker", 1)]);
    assert_eq!(impostor.status, Status::ClidInUse);
}

#[test]
fn leases_with_one_name_and_verifier_merge_under_the_destinations_id() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    let mut opener = worker.opener.sibling("second");
    let how = CreateHow::Guarded(NO_ATTRIBUTES);
    worker.peer.create(&mut opener, &worker.top, "first", 0o666);
    let mut lost = opener.create(b"new", how);
    let reply = worker.peer.on(&worker.top, Op::Open(lost));
    let resident = b.peer().register(b"worker", 1);
    a.move_to(&b);
    assert_eq!(b.peer().call(&[Op::Renew(worker.id())]).status, Status::StaleClientId);
    worker.follow(&b);
    assert_eq!((worker.id(), leases_called(&b, "worker")), (resident, 1));
    worker.assert_intact(&b);
    lost.owner.client = resident;
    assert_eq!(worker.peer.on(&worker.top, Op::Open(lost)), reply);
}

#[test]
fn of_two_verifiers_the_one_that_was_renewed_later_prevails() {
    for source_is_later in [false, true] {
        let (a, b) = Site::pair();
        let mut worker = Worker::new(&a, "worker");
        let resident = b.peer().register(b"worker", 2);
        // The time that a snapshot takes on its way counts for the source.
        std::thread::sleep(std::time::Duration::from_secs(2));
        let (site, id) = if source_is_later { (&a, worker.id()) } else { (&b, resident) };
        site.peer().call(&[Op::Renew(id)]).ok();
        a.move_to(&b);
        worker.peer = b.peer();
        let outcome = (worker.write(), b.peer().call(&[Op::Renew(resident)]).status);
        let expected = if source_is_later {
            (Status::Ok, Status::Expired)
        } else {
            (Status::BadStateId, Status::Ok)
        };
        assert_eq!((outcome, leases_called(&b, "worker")), (expected, 1));
    }
}

#[test]
fn a_clientid_that_is_in_use_there_is_replaced() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    let first_id = worker.id();
    a.move_to(&b);
    // The source keeps the revoked lease's id for a while, to answer it.
    a.server().revoke("worker").unwrap();
    b.move_to(&a);
    worker.go_to(&a);
    assert_ne!(worker.id(), first_id);
    worker.assert_intact(&a);
}

#[test]
fn another_users_live_client_of_the_same_name_stops_the_move() {
    let (a, b) = Site::pair();
    a.try_move("/two", &b).unwrap();
    let (mut worker, mut bob) = (Worker::new(&a, "worker"), Peer::connect(b.nfs, BOB));
    let (mut owner, top) = (Owner::new(bob.register(b"worker", 1), "opener"), bob.find("two"));
    let theirs = bob.create(&mut owner, &top, "file", 0o666);
    let refusal = a.try_move("/vol", &b).unwrap_err().to_string();
    assert!(refusal.contains("another user's client is called \"worker\""), "{refusal}");
    worker.assert_intact(&a);
    bob.on(&theirs.file, write(theirs.stateid, 0, b"x")).ok();
}

#[test]
fn an_owner_that_spans_exports_goes_on_at_both_servers_and_is_merged_when_they_meet() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    let two = worker.peer.find("two");
    let mut other = worker.peer.create(&mut worker.opener, &two, "file", 0o666);
    a.move_to(&b);
    worker.ask_the_way();
    let mut source = std::mem::replace(&mut worker.peer, b.peer());
    let mut step = |source: &mut Peer, owner: &mut Owner| {
        let op = owner.downgrade(other.stateid, share::BOTH, share::NONE);
        let answer = source.on(&other.file, op);
        other.stateid = answer.last();
        (op, answer)
    };
    // The client has gone on at the source, and comes with a seqid that is ahead.
    step(&mut source, &mut worker.opener);
    worker.assert_intact(&b);
    let mut at_source = Owner { seqid: worker.opener.seqid - 1, ..worker.opener };
    let here = worker.opener.downgrade(worker.open, share::BOTH, share::NONE);
    let here_answer = worker.peer.on(&worker.file, here);
    (0..4).for_each(|_| drop(step(&mut source, &mut at_source)));
    let (there, there_answer) = step(&mut source, &mut at_source);

    a.try_move("/two", &b).unwrap();
    // Both last requests can be sent again, and the greater seqid counts.
    assert_eq!(worker.peer.on(&worker.file, here), here_answer);
    assert_eq!(worker.peer.on(&other.file, there), there_answer);
    assert_eq!(status_of(&mut source, &[put(&other.file), there]), Status::Moved);
    (worker.opener, worker.open) = (at_source, here_answer.last());
    worker.assert_intact(&b);
    assert_eq!(worker.peer.on(&other.file, there), there_answer, "it was on the other export");
    assert_eq!(worker.peer.on(&worker.file, here).status, Status::BadSeqid);
}

#[test]
fn an_owner_of_one_export_keeps_its_exact_seqid_and_ceases_to_exist_at_the_source() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    a.move_to(&b);
    worker.ask_the_way();
    let mut ahead = Owner { seqid: worker.opener.seqid + 1, ..worker.opener };
    assert_eq!(b.peer().on(&worker.file, ahead.close(worker.open)).status, Status::BadSeqid);
    let two = worker.peer.find("two");
    let flags = eventually(&[Status::BadSeqid], || {
        let open = Owner { seqid: 77, ..worker.opener }
            .create(b"file", CreateHow::Unchecked(NO_ATTRIBUTES));
        Ok(worker.peer.on(&two, Op::Open(open)).outcome()?.last::<OpenOk<'_>>().flags)
    });
    assert_ne!(flags & open_flag::CONFIRM, 0);
}

/// The draft's §3.1.1.
#[test]
fn a_clients_reboot_frees_its_migrated_state() {
    let (a, b) = Site::pair();
    let worker = Worker::new(&a, "worker");
    a.move_to(&b);
    let (mut rival, mut rebooted) = (b.peer(), b.peer());
    let tester = rival.owner();
    assert_eq!(rival.on(&worker.file, tester.test(SPAN)).status, Status::Denied);
    rebooted.register(b"worker", 2);
    eventually(&[Status::Delay], || rival.on(&worker.file, tester.test(SPAN)).outcome());
    assert_eq!((b.server().locks(), leases_called(&b, "worker")), (Vec::new(), 1));
}

/// The draft's §3.1.2.
#[test]
fn a_restart_of_the_source_between_two_moves_leaves_one_lease() {
    let (mut a, b) = Site::pair();
    let mut first = Worker::new(&a, "worker");
    a.move_to(&b);
    a.start();
    let mut second = Worker::on(&a, "worker", "two", "file");
    assert_ne!(first.id(), second.id());
    a.try_move("/two", &b).unwrap();
    assert_eq!(leases_called(&b, "worker"), 1);
    for worker in [&mut first, &mut second] {
        worker.go_to(&b);
        worker.assert_intact(&b);
    }
    assert_eq!(first.id(), second.id());
}

/// The draft's §3.1.3.
#[test]
fn however_exports_are_shuffled_a_client_has_one_clientid_for_each_server() {
    let (a, b) = Site::pair();
    let mut c = Site::stopped(a.storage.clone(), true);
    c.start();
    let mut workers =
        [("/vol", Worker::new(&a, "worker")), ("/two", Worker::on(&a, "same", "two", "file"))];
    // The first has an owner of its own on the second export too.
    let (top, mut owner) = (workers[1].1.top.clone(), workers[0].1.opener.sibling("elsewhere"));
    let opened = workers[0].1.peer.create(&mut owner, &top, "more", 0o666);
    for (index, from, to) in
        [(0, &a, &b), (1, &a, &c), (0, &b, &c), (1, &c, &b), (0, &c, &a), (1, &b, &a)]
    {
        let (export, worker) = &mut workers[index];
        from.try_move(export, to).unwrap();
        worker.follow(to);
        assert!([&a, &b, &c].iter().all(|site| leases_called(site, "worker") <= 1));
    }
    workers[0].1.assert_intact(&a);
    a.peer().on(&opened.file, owner.close(opened.stateid)).ok();
}

#[test]
fn names_are_bytes_and_owners_of_two_kinds_may_share_one() {
    let (a, b) = Site::pair();
    let (mut peer, name) = (a.peer(), b"\xff\xfe");
    let (top, mut opener) = (peer.find("vol"), Owner::new(peer.register(name, 1), "same"));
    let Opened { file, stateid: open } = peer.create(&mut opener, &top, "file", 0o666);
    let mut locker = Owner { seqid: 40, ..opener };
    let lock = peer.on(&file, locker.first_lock(&mut opener, open, SPAN)).last();
    a.move_to(&b);
    let mut peer = b.peer();
    assert_eq!(peer.register(name, 1), opener.name.client);
    peer.call(&[put(&file), locker.unlock(lock, SPAN), opener.close(open)]).ok();
}

#[test]
fn an_open_that_has_moved_gives_no_more_than_the_destinations_rules() {
    let (a, b) = Site::pair();
    let mut builder = b.builder();
    builder.exports[0] = builder.exports[0].clone().read_only(true);
    b.server().reload(builder).unwrap();
    let mut worker = Worker::new(&a, "worker");
    a.move_to(&b);
    worker.follow(&b);
    assert_eq!(worker.write(), Status::RoFs);
}

#[test]
fn the_lease_of_a_client_that_never_follows_runs_out_at_the_destination() {
    let brief = |site: &mut Site| site.lease_seconds = 3;
    let (a, b) = Site::pair_with(brief, brief);
    let mut worker = Worker::new(&a, "worker");
    a.move_to(&b);
    let (mut rival, began) = (b.peer(), std::time::Instant::now());
    let tester = rival.owner();
    eventually(&[Status::Denied, Status::Delay], || {
        rival.on(&worker.file, tester.test(SPAN)).outcome()
    });
    assert!(began.elapsed().as_secs() < 29, "it has stood still as if the source were in doubt");
    let renew = Op::Renew(worker.id());
    eventually(&[Status::LeaseMoved], || worker.peer.call(&[renew]).outcome());
    assert_eq!(worker.write(), Status::Moved);
}
