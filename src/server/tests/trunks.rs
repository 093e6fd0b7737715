//! One server at several addresses (RFC 8587 §5 and RFC 7931 §5).

use std::net::{Ipv4Addr, Ipv6Addr};

use super::fixture::*;
use crate::{Export, Server};

/// RFC 7931 §5.8, for a client that knows `lead` and comes upon `other`.
fn are_trunked(lead: &mut Peer, other: &mut Peer) -> bool {
    let name = unique_name();
    let (known, met) = (lead.register(&name, 1), other.register(&name, 1));
    let update: ClientTicket = lead.call(&[set_client_id(&name, 1)]).last();
    let status = other.call(&[Op::SetClientIdConfirm(update)]).status;
    assert_eq!(status, if known == met { Status::Ok } else { Status::StaleClientId });
    // Nor does the verifier fit a clientid that is the same by chance.
    let mixed = ClientTicket { client: met, ..update };
    assert_eq!(other.call(&[Op::SetClientIdConfirm(mixed)]).status, status);
    status == Status::Ok
}

#[test]
fn detection_says_yes_for_two_addresses_and_no_for_a_twin_server() {
    let settings = trunked(Export::memory());
    let (rig, twin) = (Rig::built(settings.clone()), Rig::built(settings));
    assert!(!are_trunked(&mut peer_on(&rig, 0), &mut peer_on(&twin, 0)));
    assert!(are_trunked(&mut peer_on(&rig, 0), &mut peer_on(&rig, 1)));
}

#[test]
fn handles_stateids_and_seqids_are_the_same_on_every_address() {
    let rig = Rig::built(trunked(Export::memory()));
    let (first, second) = (&mut peer_on(&rig, 0), &mut peer_on(&rig, 1));
    let mut held = first.lock_new("vol", "file");
    assert_eq!(second.find("vol/file"), held.file);
    held.assert_held(second);
    second.call(&[Op::Renew(held.client)]).ok();
    second.on(&held.file, held.locker.unlock(held.lock, FIRST_TEN)).ok();
    first.on(&held.file, held.opener.close(held.open)).ok();
}

/// RFC 7931 §5.5, §5.6 and §8.4.5.1
#[test]
fn a_client_is_known_by_its_name_whatever_the_addresses() {
    let rig = Rig::built(trunked(Export::memory()));
    let peer = &mut rig.peer();
    let (top, client) = (peer.find("vol"), peer.register(b"uniform", 1));
    let open = peer.create(&mut Owner::new(client, "opener"), &top, "file", 0o666);
    let wire = &mut Wire::connect_from(host(9), rig.server().addresses()[1]);
    for (name, is_same) in [(&b"uniform"[..], true), (b"uniform/127.0.0.2", false)] {
        let ticket: ClientTicket = wire.call(&[set_client_id(name, 1)]).last();
        assert_eq!(ticket.client == client, is_same);
        wire.call(&[Op::SetClientIdConfirm(ticket)]).ok();
        wire.call(&[put(&open.file), read(open.stateid, 0, 1)]).ok();
    }
    let rebooted: ClientTicket = wire.call(&[set_client_id(b"uniform", 2)]).last();
    assert_ne!(rebooted.client, client);
}

#[test]
fn a_call_sent_again_over_another_trunk_from_another_address_runs_once() {
    let rig = Rig::built(trunked(Export::memory()));
    let mut trunks = [(8, 0), (9, 1)].map(|(source, endpoint)| {
        let mut wire = Wire::connect_from(host(source), rig.server().addresses()[endpoint]);
        let ticket = wire.call(&[set_client_id(b"client", 1)]).last();
        wire.call(&[Op::SetClientIdConfirm(ticket)]).ok();
        wire
    });
    for name in [b"one", b"two"] {
        let call = compound_call(&walk("vol", mkdir(name)));
        let first = trunks[0].exchange(&call).unwrap();
        results_of(&first).ok();
        assert_eq!(trunks[1].exchange(&call), Some(first));
        trunks.reverse();
    }
}

/// RFC 8587 §5.2.6 and §7
#[test]
fn fs_locations_has_the_address_in_use_then_the_other_trunks_then_the_replicas() {
    let export = (Export::memory().replica("nas2.example.com:/copy".parse().unwrap()))
        .replica("[2001:db8::7]:/vol".parse().unwrap());
    let settings = trunked(export).listen((host(3), 0).into()).advertise(ip(3), "Nas1.example.com");
    let rig = Rig::built(settings);
    let (peer, addresses) = (&mut peer_on(&rig, 1), rig.server().addresses());
    let top = peer.find("vol");
    peer.on(&top, mkdir(b"dir")).ok();
    // Two hosts may get the same port by chance.
    let shares_port = addresses[0].port() == addresses[1].port();
    let other = if shares_port { ip(1).to_string() } else { universal(addresses[0]) };
    let expected = [
        "/vol",
        "127.0.0.2:/vol",
        &format!("{other}:/vol"),
        "nas1.example.com:/vol",
        "nas2.example.com:/copy",
        "2001:db8::7:/vol",
    ];
    assert_eq!(peer.locations("vol"), expected);
    assert_eq!(peer.locations("vol/dir"), expected);
}

#[test]
fn a_wildcard_endpoint_is_given_as_the_address_that_was_reached() {
    let settings = Server::builder(Export::memory()).listen((Ipv4Addr::UNSPECIFIED, 0).into());
    let rig = Rig::built(settings);
    let mut peer = Peer::connect((host(5), rig.address().port()).into(), ALICE);
    assert_eq!(peer.locations(""), ["/", "127.0.0.5:/"]);
}

#[test]
fn an_ipv6_endpoint_is_given_without_brackets() {
    let settings = Server::builder(Export::memory()).listen((Ipv6Addr::LOCALHOST, 0).into());
    if std::net::TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
        return skip::cannot_run("this machine has no IPv6 loopback address");
    }
    assert_eq!(Rig::built(settings).peer().locations(""), ["/", "::1:/"]);
}
