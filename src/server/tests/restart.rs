//! What a restart keeps, and what it must not mistake for its own.

use std::fs;

use super::fixture::*;

#[test]
fn a_handle_works_after_a_restart_and_renames_before_during_and_after_it() {
    for_each(DIRECTORIES, |store| {
        let mut rig = Rig::lasting(store);
        let mut peer = rig.peer();
        let Tree { root, dir, file, link, fifo } = &peer.tree();
        let identity = |peer: &mut Peer| {
            let seen = [root, dir, file, link, fifo].map(|object| peer.attributes(object));
            seen.map(|seen| (seen.fsid.unwrap(), seen.file_id.unwrap(), seen.file_type.unwrap()))
        };
        let before = identity(&mut peer);
        peer.on_pair(root, dir, rename(b"file", b"first")).ok();
        rig.restart(|rig| {
            fs::create_dir_all(rig.path("a/b")).unwrap();
            for (from, to) in [("dir/first", "dir/second"), ("dir", "a/b/c"), ("link", "a/link")] {
                fs::rename(rig.path(from), rig.path(to)).unwrap();
            }
        });
        let mut peer = rig.peer();
        assert_eq!(peer.content(file), CONTENT);
        assert_eq!(identity(&mut peer), before);
        assert_eq!(peer.handle_after(dir, Op::LookupParent), peer.find("a/b"));
        assert_eq!(peer.on(link, Op::ReadLink).last::<&[u8]>(), b"file");
        peer.on_pair(dir, root, rename(b"second", b"third")).ok();
        peer.on(file, write(ANONYMOUS, 0, b"ab")).ok();
        assert_eq!(fs::read(rig.path("third")).unwrap(), b"ab23456789");
        assert_eq!(&peer.find("third"), file);
    });
}

#[test]
fn change_never_falls_and_the_write_verifier_never_stays() {
    for_each(DIRECTORIES, |store| {
        let mut rig = Rig::lasting(store);
        let file = rig.peer().file("file", 0o666);
        let burst = [vec![put(&file)], vec![write(ANONYMOUS, 0, b"x"); 100]].concat();
        let (mut last, mut verifiers) = (0, Vec::new());
        for _ in 0..3 {
            let mut peer = rig.peer();
            let at_start = peer.change(&file);
            let verifier = peer.call(&burst).last::<WriteOk>().verifier;
            assert!(last <= at_start && !verifiers.contains(&verifier));
            last = peer.change(&file);
            assert!(last > at_start);
            verifiers.push(verifier);
            rig.restart(|_| {});
        }
    });
}

#[test]
fn ids_from_before_a_restart_are_stale_though_others_have_taken_their_places() {
    for_each(ALL_STORES, |store| {
        let mut rig = Rig::lasting(store);
        let span = (LockType::Read, 0, 1);
        let set_up = |peer: &mut Peer, name| {
            let (root, mut owner) =
                (peer.root(), Owner::new(peer.register(b"client", 1), "opener"));
            let (open, mut locker) =
                (peer.create(&mut owner, &root, name, 0o666), owner.sibling("l"));
            let lock =
                peer.on(&open.file, locker.first_lock(&mut owner, open.stateid, span)).last();
            let ticket: ClientTicket = peer.call(&[set_client_id(b"pending", 1)]).last();
            (owner, open, locker, lock, ticket)
        };
        let (mut owner, open, mut locker, lock, ticket) = set_up(&mut rig.peer(), "before");
        for name in ["after one", "after two"] {
            // Without records there is no grace period to wait for.
            rig.restart(|rig| drop(fs::remove_file(rig.state_dir().join("recovery.redb"))));
            let mut peer = rig.peer();
            let (successor, Opened { file, .. }, ..) = &set_up(&mut peer, name);
            assert_ne!(successor.name.client, owner.name.client);
            let root = &peer.root();
            let reopen = Op::Open(owner.open(name.as_bytes(), share::READ, share::NONE));
            peer.expect(&[
                (root, Op::Renew(owner.name.client), Status::StaleClientId),
                (root, Op::SetClientIdConfirm(ticket), Status::StaleClientId),
                (root, Op::ReleaseLockOwner(locker.name), Status::StaleClientId),
                (root, reopen, Status::StaleClientId),
                (file, locker.test(span), Status::StaleClientId),
                (file, read(open.stateid, 0, 1), Status::StaleStateId),
                (file, write(lock, 0, b"x"), Status::StaleStateId),
                (file, truncate(open.stateid, 0), Status::StaleStateId),
                (file, locker.unlock(lock, span), Status::StaleStateId),
                (file, owner.close(open.stateid), Status::StaleStateId),
                (root, Op::Renew(successor.name.client), Status::Ok),
            ]);
        }
    });
}

#[test]
fn there_is_no_grace_period_when_nobody_could_reclaim() {
    for_each(ALL_STORES, |store| {
        let mut rig = Rig::lasting(store);
        rig.restart(|_| {});
        let mut peer = rig.peer();
        let (file, mut owner) = (peer.file("file", 0o666), peer.owner());
        let open = peer.open(&mut owner, share::BOTH, share::NONE).unwrap();
        let lock =
            owner.sibling("locker").first_lock(&mut owner, open.stateid, (LockType::Write, 0, 1));
        let claim = OpenClaim::Previous(DelegationType::None);
        let reclaim = OpenArgs { claim, ..owner.open(b"", share::READ, share::NONE) };
        peer.expect(&[
            (&file, lock, Status::Ok),
            (&file, read(ANONYMOUS, 0, 1), Status::Ok),
            (&file, Op::Open(reclaim), Status::NoGrace),
        ]);
    });
}

#[test]
fn handles_into_memory_are_stale_after_a_restart() {
    let mut rig = Rig::lasting(Store::Memory);
    let old = rig.peer().file("file", 0o666);
    rig.restart(|_| {});
    rig.peer().file("file", 0o666);
    assert_eq!(rig.peer().call(&[put(&old)]).status, Status::Stale);
}

#[test]
fn a_starting_server_waits_for_a_port_that_its_predecessor_still_has() {
    let predecessor = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = predecessor.local_addr().unwrap();
    let starting = std::thread::spawn(move || {
        crate::server::Server::builder(crate::server::Export::memory()).listen(address).start()
    });
    std::thread::sleep(std::time::Duration::from_millis(200));
    drop(predecessor);
    let _server = starting.join().unwrap().unwrap();
    std::net::TcpStream::connect(address).unwrap();
}
