//! What an administrator sees of clients, and takes from them (§9.8).

use super::fixture::*;
use crate::admin::Refusal;
use crate::{Export, Transport};

#[test]
fn after_revoke_another_client_gets_the_lock_and_the_first_admin_revoked() {
    let rig = Rig::memory();
    let peer = &mut rig.peer();
    let (mut held, spared) = (peer.lock_new("", "file"), peer.lock_new("", "other"));
    let mut rival = peer.owner();
    let open = peer.open(&mut rival, share::BOTH, share::NONE).unwrap().stateid;
    let mut take = |peer: &mut Peer, file: &[u8]| {
        peer.on(file, rival.sibling(unique_text()).first_lock(&mut rival, open, FIRST_TEN)).status
    };
    assert_eq!(take(peer, &held.file), Status::Denied);
    let was = rig.server().revoke(&held.id()).unwrap();
    assert_eq!((was.opens, was.locks), (1, 1));
    assert_eq!(take(peer, &held.file), Status::Ok);
    // Two sweeps pass meanwhile.
    std::thread::sleep(std::time::Duration::from_millis(2100));
    peer.expect(&[
        (&held.file, write(held.lock, 0, b"x"), Status::AdminRevoked),
        (&held.file, read(held.open, 0, 1), Status::AdminRevoked),
        (&held.file, held.locker.unlock(held.lock, FIRST_TEN), Status::AdminRevoked),
        (&held.file, Op::Renew(held.client), Status::Expired),
    ]);
    spared.assert_held(peer);
    assert!(rig.server().locks().iter().all(|lock| lock.client != held.id()));
    let mut afresh = Owner::new(peer.register(was.name.as_bytes(), 1), "opener");
    peer.open(&mut afresh, share::READ, share::NONE).unwrap();
}

#[test]
fn a_revoked_client_cannot_reclaim_after_a_crash_and_the_others_can() {
    let mut rig = Rig::lasting(Store::Unprivileged);
    let held = ["revoked", "spared"].map(|name| rig.peer().lock_new("", name));
    let clients = rig.server().clients();
    rig.server().revoke(&held[0].id()).unwrap();
    rig.crash();
    let peer = &mut rig.peer();
    let outcomes = [0, 1].map(|index| {
        let mut owner = Owner::new(peer.register(clients[index].name.as_bytes(), 1), "opener");
        let claim = OpenClaim::Previous(DelegationType::None);
        peer.open_with(&mut owner, &held[index].file, |it| it.claim(claim, share::BOTH)).err()
    });
    assert_eq!(outcomes, [Some(Status::ReclaimBad), None]);
}

#[test]
fn a_delegation_is_revoked_with_no_wait_for_its_holder() {
    let rig = Rig::memory();
    let mut holder = Holder::new(&rig);
    let held = holder.delegated("file", share::BOTH);
    assert!(
        rig.server().locks().iter().any(|it| (&*it.kind, &*it.mode) == ("delegation", "write"))
    );
    rig.server().revoke(&format!("{:016x}", holder.id().0)).unwrap();
    rig.peer().on(&held.file, write(ANONYMOUS, 0, b"x")).ok();
    assert_eq!(holder.peer.on(&held.file, read(held.stateid, 0, 1)).status, Status::AdminRevoked);
}

#[test]
fn a_client_is_found_by_id_address_or_name_and_cannot_pose_as_another() {
    let rig = Rig::memory();
    let (server, peer) = (rig.server(), &mut rig.peer());
    let mut wire = Wire::connect_from(host(9), rig.address());
    let ticket = wire.call(&[set_client_id(b"far", 1)]).last();
    wire.call(&[Op::SetClientIdConfirm(ticket)]).ok();
    let id = format!("{:016X}", peer.register(b"near", 1).0);
    for name in [&id, "127.0.0.9", "named"] {
        peer.register(name.as_bytes(), 1);
    }
    assert!(
        matches!(server.revoke("127.0.0.1"), Err(Refusal::AmbiguousClient { clients, .. }) if clients.len() == 4)
    );
    assert!(matches!(server.revoke("nobody"), Err(Refusal::UnknownClient { .. })));
    for (given, name) in [(&*id, "near"), ("127.0.0.9", "far"), ("named", "named")] {
        assert_eq!(server.revoke(given).unwrap().name, name);
    }
    assert_eq!(server.clients().len(), 2);
}

#[test]
fn clients_and_locks_say_who_holds_what_with_their_strings_escaped() {
    for_each(DIRECTORIES, |store| {
        let rig = Rig::new(store, |export: Export| export.at("/vol"));
        let peer = &mut rig.peer();
        let top = peer.find("vol");
        let dir = peer.handle_after(&top, mkdir(b"a\xff"));
        let mut opener = Owner::new(peer.register(b"evil\n\x1b[2J", 1), "open\ter");
        let open = peer.create(&mut opener, &dir, "b\r", 0o666);
        let span = (LockType::Read, 5, LOCK_TO_END);
        peer.on(&open.file, opener.sibling("lock\0").first_lock(&mut opener, open.stateid, span))
            .ok();
        let [client] = &rig.server().clients()[..] else { panic!("not one client") };
        assert_eq!((&*client.name, client.uid), (r"evil\n\u{1b}[2J", Some(ALICE)));
        assert_eq!(
            (&client.addresses[..], &client.transports[..]),
            (&[ip(1)][..], &[Transport::Tcp][..])
        );
        assert_eq!((client.opens, client.locks, client.lapsed), (1, 1, false));
        let locks = rig.server().locks();
        let shown = locks.iter().map(|it| (&*it.kind, &*it.mode, it.offset, it.length, &*it.owner));
        assert_eq!(
            shown.collect::<Vec<_>>(),
            [
                ("lock", "read", Some(5), None, r"lock\0"),
                ("open", "read-write", None, None, r"open\ter")
            ]
        );
        for lock in &locks {
            assert_eq!(lock.path.as_deref(), Some(r"/vol/a\xff/b\r"));
            assert_eq!((&lock.client, &lock.client_name), (&client.id, &client.name));
        }
    });
}
