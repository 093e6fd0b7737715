//! SETCLIENTID, SETCLIENTID_CONFIRM and RENEW (§16.33.5, §16.34.5 and RFC 7931 §8.4).

use std::time::{Duration, Instant};

use super::fixture::*;
use crate::Export;

#[test]
fn a_client_id_works_only_once_it_is_confirmed_with_its_verifier() {
    serving(&[Store::Memory], |rig, peer| {
        let root = &peer.tree().root;
        let ticket: ClientTicket = peer.call(&[set_client_id(b"client", 1)]).last();
        let open = Op::Open(Owner::new(ticket.client, "opener").open(b"file", share::READ, 0));
        let wrong = ClientTicket { confirm: ticket.confirm.map(|byte| !byte), ..ticket };
        rig.user(BOB).expect(&[(root, Op::SetClientIdConfirm(ticket), Status::ClidInUse)]);
        peer.expect(&[
            (root, open, Status::StaleClientId),
            (root, Op::SetClientIdConfirm(wrong), Status::StaleClientId),
            (root, Op::SetClientIdConfirm(ticket), Status::Ok),
            (root, Op::SetClientIdConfirm(ticket), Status::Ok),
            (root, Op::Renew(ticket.client), Status::Ok),
            (root, open, Status::Ok),
        ]);
    });
}

#[test]
fn state_lasts_until_its_client_confirms_a_new_boot() {
    serving(&[Store::Memory], |rig, peer| {
        let (file, client) = (&peer.file("file", 0o666), peer.register(b"client", 1));
        let open = peer.open(&mut Owner::new(client, "opener"), share::BOTH, share::BOTH).unwrap();
        assert_eq!(peer.register(b"client", 1), client);
        assert_eq!(rig.user(BOB).call(&[set_client_id(b"client", 2)]).status, Status::ClidInUse);
        let ticket: ClientTicket = peer.call(&[set_client_id(b"client", 2)]).last();
        assert_ne!(ticket.client, client);
        peer.expect(&[
            (file, read(open.stateid, 0, 1), Status::Ok),
            (file, read(ANONYMOUS, 0, 1), Status::Locked),
            (file, Op::SetClientIdConfirm(ticket), Status::Ok),
            (file, read(ANONYMOUS, 0, 1), Status::Ok),
        ]);
        let lost = peer.on(file, read(open.stateid, 0, 1)).status;
        assert!([Status::Expired, Status::BadStateId].contains(&lost), "{lost}");
    });
}

/// §9.6.3
#[test]
fn a_silent_client_loses_its_state_only_to_a_conflict() {
    let server = on_loopback(Export::memory()).lease_seconds(1).start().unwrap();
    let mut peer = Peer::connect(server.addresses()[0], ALICE);
    let (root, mut unopposed) = (peer.root(), peer.owner());
    let kept = peer.create(&mut unopposed, &root, "kept", 0o666);
    let (file, mut silent) = (peer.file("file", 0o666), peer.owner());
    let lost = peer.open(&mut silent, share::BOTH, share::BOTH).unwrap();
    let (mut rival, started) = (peer.owner(), Instant::now());
    while let Err(status) = peer.open(&mut rival, share::READ, share::NONE) {
        assert_eq!(status, Status::ShareDenied);
        assert!(started.elapsed() < PATIENCE, "the lease never ends");
        std::thread::sleep(Duration::from_millis(50));
    }
    peer.expect(&[
        (&file, read(lost.stateid, 0, 1), Status::Expired),
        (&kept.file, read(kept.stateid, 0, 1), Status::Ok),
    ]);
}
