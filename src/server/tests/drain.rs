//! Taking an address out of use (RFC 8587 §5.2.6 and §6).

use super::fixture::*;
use crate::admin::Refusal;
use crate::{Builder, Error, Export};

/// Its addresses go by names, which have no ports.
fn settings(export: &Export) -> Builder {
    trunked(export.clone()).advertise(ip(1), "first").advertise(ip(2), "second")
}

#[test]
fn a_drained_address_alone_answers_moved_and_all_state_stays() {
    let rig = Rig::built(settings(&Export::memory().replica("copy:/vol".parse().unwrap())));
    let (first, second) = (&mut peer_on(&rig, 0), &mut peer_on(&rig, 1));
    let mut held = first.lock_new("vol", "file");
    rig.server().drain(ip(1), true).unwrap();
    // MOVED uses up no seqid (§9.1.7).
    let (unlock, close) = (held.locker.unlock(held.lock, FIRST_TEN), held.opener.close(held.open));
    for op in [read(held.lock, 0, 1), get_attr(&[Attr::Size]), Op::GetFh, unlock, close] {
        assert_eq!(first.on(&held.file, op).status, Status::Moved, "{op:?}");
    }
    let remaining = ["/vol", "second:/vol", "copy:/vol"];
    let ask = [put(&held.file), get_attr(&[Attr::Fsid, Attr::FsLocations]), Op::Renew(held.client)];
    assert_eq!(locations_in(first.call(&ask).attributes(1)), remaining);
    assert_eq!(second.locations("vol"), remaining);
    held.assert_held(second);
    second.call(&[put(&held.file), unlock, close]).ok();
}

#[test]
fn a_newcomer_to_a_drained_address_is_referred_until_the_drain_is_undone() {
    let rig = Rig::built(settings(&Export::memory()));
    assert_eq!(rig.server().drain(ip(1), false), Ok(Vec::new()));
    let drained =
        || rig.server().status().endpoints.iter().map(|it| it.drained).collect::<Vec<_>>();
    assert_eq!(drained(), [true, false]);
    let peer = &mut rig.peer();
    let listed = peer.call(&walk("", list(&[Attr::RdattrError])));
    assert_eq!(listed.entry("vol").rdattr_error, Some(Status::Moved));
    assert_eq!(peer.locations("vol"), ["/vol", "second:/vol"]);
    rig.server().undrain(ip(1)).unwrap();
    assert_eq!(drained(), [false, false]);
    assert_eq!(peer.locations("vol"), ["/vol", "first:/vol", "second:/vol"]);
    peer.lock_new("vol", "file").assert_held(peer);
}

#[test]
fn the_last_address_stays_whether_by_drain_or_by_reload() {
    let export = Export::memory();
    let rig = Rig::built(settings(&export));
    let server = rig.server();
    assert_eq!(server.drain(ip(3), true), Err(Refusal::UnknownAddress { address: ip(3) }));
    assert_eq!(server.undrain(ip(1)), Err(Refusal::NotDrained { address: ip(1) }));
    server.drain(ip(1), false).unwrap();
    assert_eq!(server.drain(ip(2), true), Err(Refusal::LastAddress { address: ip(2) }));
    assert!(matches!(server.reload(site([export.clone().at("/vol")])), Err(Error::AllDrained)));
    server.reload(settings(&export)).unwrap();
    assert_eq!(peer_on(&rig, 0).call(&walk("vol", Op::GetFh)).status, Status::Moved);
    peer_on(&rig, 1).call(&walk("vol", Op::GetFh)).ok();
}

#[test]
fn it_takes_force_to_strand_a_client_that_renews_on_no_other_address() {
    let rig = Rig::built(settings(&Export::memory()));
    let (first, second) = (&mut peer_on(&rig, 0), &mut peer_on(&rig, 1));
    let (both, detector) = (first.register(b"both", 1), first.register(b"detector", 1));
    first.register(b"single", 1);
    second.register(b"elsewhere", 1);
    first.call(&[Op::Renew(both), Op::Renew(detector)]).ok();
    second.call(&[Op::Renew(both)]).ok();
    // To have found that an address is a trunk is not to use it.
    second.register(b"detector", 1);
    let names = |clients: Vec<crate::report::Client>| {
        clients.into_iter().map(|client| client.name).collect::<Vec<_>>()
    };
    let Err(Refusal::WouldStrand { clients, .. }) = rig.server().drain(ip(1), false) else {
        panic!("it was drained");
    };
    assert_eq!(names(clients), ["detector", "single"]);
    first.call(&walk("vol", Op::GetFh)).ok();
    assert_eq!(names(rig.server().drain(ip(1), true).unwrap()), ["detector", "single"]);
}

#[test]
fn linux_is_taken_to_depend_on_every_address_that_it_has_come_to() {
    let rig = Rig::built(settings(&Export::memory()));
    let (first, second) = (&mut peer_on(&rig, 0), &mut peer_on(&rig, 1));
    let client = first.register(b"Linux NFSv4.0 host", 1);
    first.call(&[Op::Renew(client)]).ok();
    assert_eq!(rig.server().drain(ip(2), false), Ok(Vec::new()));
    rig.server().undrain(ip(2)).unwrap();
    second.register(b"Linux NFSv4.0 host", 1);
    assert!(matches!(rig.server().drain(ip(2), false), Err(Refusal::WouldStrand { .. })));
}
