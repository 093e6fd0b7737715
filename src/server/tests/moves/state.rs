//! What moves with an export, and what goes on meanwhile (§6.1.1 and §7.2).

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;

use super::*;
use crate::migration::Phase;

fn rows(site: &Site) -> Vec<report::Lock> {
    site.server().locks()
}

#[test]
fn opens_and_locks_stay_the_same_as_an_export_moves_on_and_back() {
    let (a, b) = Site::pair();
    let mut c = Site::stopped(a.storage.clone(), true);
    c.start();
    let mut worker = Worker::new(&a, "worker");
    let mut denier = worker.opener.sibling("denier");
    let how = CreateHow::Guarded(fattr!(mode: 0o666));
    let denying =
        |owner: &mut Owner| OpenArgs { deny: share::WRITE, ..owner.create(b"denied", how) };
    let denied = worker.peer.open_with(&mut denier, &worker.top, denying).unwrap();
    let fsid = worker.peer.attributes(&worker.file).fsid;
    for (from, to) in [(&a, &b), (&b, &a), (&a, &b), (&b, &c), (&c, &a)] {
        let before = rows(from);
        let moved = from.move_to(to);
        assert_eq!((moved.clients, moved.opens, moved.locks), (1, 2, before.len() - 2));
        assert_eq!((rows(to), rows(from)), (before, Vec::new()));
        assert_eq!(
            (from.vol().state, to.vol().state, to.vol().grace_seconds),
            ("moved".into(), "serving".into(), None)
        );
        assert_eq!(worker.write(), Status::Moved);
        let [high, low] = to.nfs.port().to_be_bytes();
        assert_eq!(worker.ask_the_way(), [format!("{}.{high}.{low} vol", to.nfs.ip())]);
        worker.go_to(to);
        worker.assert_intact(to);
        assert_eq!(worker.peer.attributes(&worker.file).fsid, fsid);
        assert_eq!(to.peer().on(&denied.file, write(ANONYMOUS, 0, b"x")).status, Status::Locked);
    }
    let closed = worker.peer.on(&worker.file, worker.opener.close(worker.open)).last();
    worker.peer.on(&denied.file, denier.close(denied.stateid)).ok();
    assert_eq!(worker.peer.on(&worker.file, read(closed, 0, 1)).status, Status::BadStateId);
    assert_eq!(worker.write(), Status::BadStateId, "not stale: no server has restarted");
}

#[test]
fn a_request_whose_reply_was_lost_gets_it_from_the_destination() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    let (mut closer, mut opener) =
        (worker.opener.sibling("closer"), worker.opener.sibling("second"));
    let closed = worker.peer.create(&mut closer, &worker.top, "closed", 0o666);
    worker.peer.create(&mut opener, &worker.top, "first", 0o666);
    let calls = [
        vec![put(&closed.file), closer.close(closed.stateid)],
        vec![
            put(&worker.top),
            Op::Open(opener.create(b"new", CreateHow::Guarded(NO_ATTRIBUTES))),
            Op::GetFh,
        ],
        vec![put(&worker.file), worker.locker.unlock(worker.lock, SPAN)],
        vec![put(&worker.top), Op::Remove(b"closed")],
    ];
    let ask = |site: &Site| {
        let calls = calls.iter().zip(7..);
        let with = |xid| CallOptions { xid: Some(xid), ..CallOptions::default() };
        calls.map(|(ops, xid)| site.peer().call_with(&with(xid), ops)).collect::<Vec<_>>()
    };
    let first = ask(&a);
    first.iter().for_each(Answer::ok);
    a.move_to(&b);
    assert_eq!(ask(&b), first);
}

#[test]
fn an_open_that_has_moved_keeps_its_file_alive_at_the_destination() {
    let (a, b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    a.move_to(&b);
    worker.follow(&b);
    // The destination has the turn until its back end knows of the opens.
    eventually(&[Status::Delay], || b.server().reload(b.builder()).map_err(|_| Status::Delay));
    b.peer().on(&worker.top, Op::Remove(b"file")).ok();
    assert_eq!(worker.write(), Status::Ok);
}

#[test]
fn a_delegation_that_has_moved_is_recalled_for_another_client_or_a_local_program() {
    for is_local in [false, true] {
        let (a, b) = Site::pair();
        let (mut worker, mut service) = (Worker::new(&a, "worker"), CallbackService::new());
        let call_back = |peer: &mut Peer, service: &mut CallbackService| {
            let ticket =
                peer.call(&[set_callback(b"worker", 1, service.address(), service.ident)]).last();
            peer.call(&[Op::SetClientIdConfirm(ticket)]).ok();
            let probe = service.expect(Asked::Null);
            probe.answer(Status::Ok);
            probe.wait_until_over();
        };
        call_back(&mut worker.peer, &mut service);
        let stateid = eventually(&[Status::Delay], || {
            let open = Op::Open(worker.opener.open(b"file", share::BOTH, share::NONE));
            match worker.peer.on(&worker.top, open).last::<OpenOk<'_>>().delegation {
                Delegation::Write(given) => Ok(given.stateid),
                _ => Err(Status::Delay),
            }
        });
        assert_eq!(a.move_to(&b).delegations, 1);
        let (mut peer, mut service) = (b.peer(), CallbackService::new());
        // §6.1.1.1: its record there has no callback.
        assert_eq!(peer.call(&[Op::Renew(worker.id())]).status, Status::CbPathDown);
        call_back(&mut peer, &mut service);
        // The destination has the turn until it watches the file.
        eventually(&[Status::Delay], || b.server().reload(b.builder()).map_err(|_| Status::Delay));
        assert_eq!(b.server().shared.table.recall_counts(), (0, 0));
        let path = b.path("vol/file");
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| match is_local {
                true => fs::read(path).unwrap(),
                false => eventually(&[Status::Delay], || {
                    let answer = b.peer().on(&worker.file, read(ANONYMOUS, 0, 9)).outcome()?;
                    Ok(answer.last::<ReadOk<'_>>().data.to_vec())
                }),
            });
            service.expect(Asked::Recall { file: worker.file.clone(), stateid }).answer(Status::Ok);
            peer.call(&[put(&worker.file), write(stateid, 0, b"cached"), Op::DelegReturn(stateid)])
                .ok();
            assert_eq!(reader.join().unwrap(), b"cached");
        });
    }
}

#[test]
fn a_frozen_export_gives_delay_and_takes_no_seqid_while_the_others_serve() {
    let (frozen, is_frozen) = mpsc::sync_channel(0);
    let hook = Stage::new(move |event| {
        (0..2).filter(|_| event.phase == Phase::Release).for_each(|_| frozen.send(()).unwrap());
        Ok(())
    });
    let (a, b) = Site::hooked(&hook);
    let (mut worker, mut other) =
        (Worker::new(&a, "worker"), Worker::on(&a, "other", "two", "file"));
    std::thread::scope(|scope| {
        let (a, b, is_frozen) = (&a, &b, is_frozen);
        scope.spawn(|| a.move_to(b));
        is_frozen.recv().unwrap();
        assert_eq!(a.vol().state, "frozen");
        other.assert_intact(a);
        let release = Op::ReleaseLockOwner(other.locker.name);
        assert_eq!(status_of(&mut other.peer, &[release]), Status::LocksHeld);
        let unlock = { worker.locker }.unlock(worker.lock, SPAN);
        for ops in [
            &[put(&worker.file), unlock][..],
            &[Op::PutRootFh, Op::Lookup(b"vol")],
            &[Op::ReleaseLockOwner(worker.locker.name)],
        ] {
            assert_eq!(status_of(&mut worker.peer, ops), Status::Delay, "{ops:?}");
        }
        worker.peer.call(&[Op::Renew(worker.opener.name.client)]).ok();
        assert!(matches!(a.server().reload(a.builder()), Err(crate::Error::Moving)));
        is_frozen.recv().unwrap();
    });
    assert_eq!(
        hook.calls(),
        ["prepare destination", "prepare source", "release source", "acquire destination"]
    );
    worker.follow(&b);
    worker.assert_intact(&b);
    other.assert_intact(&a);
}

/// Each of its requests changes state, so every move has changes after its first copy.
fn churn(mut worker: Worker, sites: [&Site; 2], is_over: &AtomicBool) -> Worker {
    let mut at = 0;
    let mut call =
        |worker: &mut Worker, make: &dyn Fn(&mut Worker) -> Op<'static>, on_top: bool| loop {
            let (before, op) = ((worker.opener, worker.locker), make(worker));
            let current = if on_top { &worker.top } else { &worker.file };
            let answer = worker.peer.call_with(&CallOptions::default(), &[put(current), op]);
            if answer.status == Status::Ok {
                break answer;
            }
            if answer.status == Status::LeaseMoved {
                worker.ask_the_way();
                continue;
            }
            assert!(
                [Status::Moved, Status::Delay].contains(&answer.status),
                "{op:?}: {}",
                answer.status
            );
            (worker.opener, worker.locker) = before;
            if answer.status == Status::Moved {
                at = 1 - at;
                worker.go_to(sites[at]);
            }
        };
    while !is_over.load(Ordering::Relaxed) {
        worker.lock =
            call(&mut worker, &|it| it.locker.lock(it.lock, (LockType::Read, 5, 20)), false).last();
        worker.lock =
            call(&mut worker, &|it| it.locker.unlock(it.lock, (LockType::Read, 8, 2)), false)
                .last();
        call(&mut worker, &|it| it.opener.close(it.open), false);
        let open = |it: &mut Worker| {
            Op::Open(it.opener.open(it.name.as_bytes(), share::BOTH, share::NONE))
        };
        worker.open = call(&mut worker, &open, true).last::<OpenOk<'_>>().stateid;
        worker.lock =
            call(&mut worker, &|it| it.locker.first_lock(&mut it.opener, it.open, SPAN), false)
                .last();
    }
    worker
}

#[test]
fn what_clients_do_during_a_move_arrives_too() {
    let ((a, b), is_over) = (Site::pair(), AtomicBool::new(false));
    let workers = ["one", "two", "three"].map(|name| Worker::on(&a, name, "vol", name));
    let workers = std::thread::scope(|scope| {
        let threads = workers.map(|worker| scope.spawn(|| churn(worker, [&a, &b], &is_over)));
        let moved = (0..6).try_for_each(|_| {
            a.try_move("/vol", &b).and_then(|_| b.try_move("/vol", &a)).map(drop)
        });
        is_over.store(true, Ordering::Relaxed);
        moved.unwrap();
        threads.map(|thread| thread.join().unwrap())
    });
    assert_eq!(rows(&a).len(), 2 * workers.len());
    for mut worker in workers {
        worker.go_to(&a);
        worker.assert_intact(&a);
    }
}

#[test]
fn what_has_arrived_is_reclaimed_after_a_restart_of_the_destination_and_not_of_the_source() {
    let (mut a, mut b) = Site::pair();
    let mut worker = Worker::new(&a, "worker");
    a.move_to(&b);
    a.start();
    b.start();
    assert_eq!((a.vol().state, a.vol().grace_seconds), ("moved".into(), None));
    worker.go_to(&b);
    assert_eq!(worker.write(), Status::StaleStateId);
    let reclaim = worker.opener.claim(OpenClaim::Previous(DelegationType::None), share::BOTH);
    worker.peer.on(&worker.file, Op::Open(reclaim)).ok();
    let refusal = b.try_move("/vol", &a).unwrap_err().to_string();
    assert!(refusal.contains("still reclaiming"), "{refusal}");
}

/// §6.1.1 and §6.1.4.
#[test]
fn a_move_without_state_gives_that_export_alone_a_grace_period_of_the_sources_lease() {
    let (a, b) = Site::pair_with(|_| {}, |b| b.lease_seconds = 30);
    let mut worker = Worker::new(&a, "worker");
    a.server()
        .migrate("/two", b.peers, Options { with_state: false, force: false }, |_| {})
        .unwrap();
    let moved = a
        .server()
        .migrate("/vol", b.peers, Options { with_state: false, force: false }, |_| {})
        .unwrap();
    assert_eq!((moved.with_state, moved.opens), (false, 0));
    assert!(b.vol().grace_seconds > Some(LONG_LEASE_SECONDS as u64 / 2));
    assert_eq!(worker.peer.call(&[Op::Renew(worker.id())]).status, Status::LeaseMoved);
    assert_eq!(b.peer().call(&[Op::Renew(worker.id())]).status, Status::StaleClientId);
    worker.follow(&b);
    assert_eq!(worker.write(), Status::BadStateId);

    let mut other = Worker::on(&b, "other", "two", "file");
    let open = Op::Open(other.opener.open(b"file", share::READ, share::NONE));
    assert_eq!(other.peer.on(&worker.top, open).status, Status::Grace);
    let reclaim = worker.opener.claim(OpenClaim::Previous(DelegationType::None), share::BOTH);
    let open = worker.peer.on(&worker.file, Op::Open(reclaim)).last::<OpenOk<'_>>().stateid;
    worker
        .peer
        .on(&worker.file, reclaiming(worker.locker.first_lock(&mut worker.opener, open, SPAN)))
        .ok();
}
