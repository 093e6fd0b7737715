//! Changing a running server's settings.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;

use super::fixture::*;
use crate::{Error, Export};

fn wait_until(holds: impl Fn() -> bool) {
    eventually(&[Status::Delay], || holds().then_some(()).ok_or(Status::Delay));
}

fn descriptors_within(dir: &Path) -> usize {
    let links = fs::read_dir("/proc/self/fd").unwrap().flatten();
    links.filter(|link| fs::read_link(link.path()).is_ok_and(|to| to.starts_with(dir))).count()
}

/// One that was free a moment ago, on a host that no other test uses.
fn free_address(last: u8) -> SocketAddr {
    TcpListener::bind((host(last), 0)).unwrap().local_addr().unwrap()
}

#[test]
fn a_directory_keeps_its_handles_and_locks_under_new_rules_and_a_new_name() {
    for_each(DIRECTORIES, |store| {
        let home = Rig::stopped(store);
        let export = |name| Export::directory(home.path("")).unwrap().at(name);
        let rig = Rig::built(site([export("/old")]));
        let peer = &mut rig.peer();
        let held = peer.lock_new("old", "file");
        let verifier: Verifier = peer.on(&held.file, COMMIT).last();
        rig.server()
            .reload(site([Export::memory().at("/old"), export("/new").sync(false)]))
            .unwrap();
        assert_eq!(peer.find("new/file"), held.file);
        assert_eq!(peer.on(&held.file, COMMIT).last::<Verifier>(), verifier);
        held.assert_held(peer);
    });
}

#[test]
fn a_removed_export_frees_its_state_and_descriptors_and_can_come_back() {
    for_each(DIRECTORIES, |store| {
        let (home, other) = (Rig::stopped(store), Export::memory().at("/kept"));
        let settings = |has_vol: bool| {
            let vol = has_vol.then(|| Export::directory(home.path("")).unwrap().at("/vol"));
            site(vol.into_iter().chain([other.clone()])).state_dir(home.state_dir())
        };
        let rig = Rig::built(settings(true));
        let (server, peer) = (rig.server(), &mut rig.peer());
        let (lost, kept) = (peer.lock_new("vol", "file"), peer.lock_new("kept", "file"));
        lost.assert_held(peer);
        let dir = home.path("").canonicalize().unwrap();
        assert!(descriptors_within(&dir) > 0);
        server.reload(settings(false)).unwrap();
        assert_eq!(peer.call(&[put(&lost.file)]).status, Status::Stale);
        wait_until(|| matches!(server.status(), status if (status.opens, status.locks) == (1, 1)));
        wait_until(|| descriptors_within(&dir) == 0);
        kept.assert_held(peer);

        server.reload(settings(true)).unwrap();
        let mut rival = peer.owner();
        peer.on(&lost.file, rival.test(FIRST_TEN)).ok();
        assert_eq!(peer.on(&lost.file, read(lost.lock, 0, 1)).status, Status::BadStateId);
        peer.create(&mut rival, &lost.dir, "new", 0o666);
    });
}

/// RFC 8587 §5.2.6, cases 1 and 2
#[test]
fn endpoints_come_and_go_and_their_connections_stay_without_moved() {
    let (export, address) = (Export::memory(), free_address(201));
    let one = || site([export.clone()]).advertise(ip(1), "first");
    let rig = Rig::built(one());
    let (server, first) = (rig.server(), &mut rig.peer());
    let held = first.lock_new("", "file");
    for _ in 0..3 {
        server.reload(one().listen(address).advertise(address.ip(), "second")).unwrap();
        assert_eq!(first.locations(""), ["/", "first:/", "second:/"]);
        let second = &mut Peer::connect(address, ALICE);
        held.assert_held(second);
        server.reload(one()).unwrap();
        assert_eq!(second.locations(""), ["/", "first:/"]);
        held.assert_held(second);
        wait_until(|| TcpStream::connect(address).is_err());
    }
}

#[test]
fn a_reload_that_fails_at_any_step_changes_nothing() {
    let (export, address) = (Export::memory().at("/vol"), free_address(202));
    let rig = Rig::built(site([export.clone()]));
    let (server, peer) = (rig.server(), &mut rig.peer());
    let (held, before) = (peer.lock_new("vol", "file"), server.status());
    let taken = TcpListener::bind((host(1), 0)).unwrap();
    let taken = taken.local_addr().unwrap();
    let changed =
        || site([export.clone().read_only(true), Export::memory().at("/new")]).listen(address);
    for (faulty, part) in [
        (changed().listen(taken), "in use"),
        (changed().metrics(taken), "in use"),
        (changed().export(Export::memory().at("/vol/below")), "nested"),
        (changed().lease_seconds(5).cores([0]), "needs a restart: cores, lease_seconds"),
        (changed().call_back_anywhere(true), "needs a restart: call_back_anywhere"),
        (changed().state_dir(rig.state_dir()), "needs a restart: state_dir"),
    ] {
        let error: Error = server.reload(faulty).unwrap_err();
        assert!(error.to_string().contains(part), "{error}");
        let after = server.status();
        assert_eq!((&after.endpoints, &after.exports), (&before.endpoints, &before.exports));
        held.assert_held(peer);
        // A process that another test starts has the socket for a moment.
        wait_until(|| TcpStream::connect(address).is_err());
    }
    server.reload(changed()).unwrap();
    assert_eq!(peer.on(&held.dir, mkdir(b"dir")).status, Status::RoFs);
}

#[test]
fn a_request_that_is_running_ends_well_though_its_export_is_removed() {
    let (gate, kept) = (Gate::default(), Export::memory().at("/kept"));
    let rig = Rig::built(site([gate.export().at("/vol"), kept.clone()]));
    gate.shut();
    let mut peer = rig.peer().starting(&walk("vol", mkdir(b"dir")));
    gate.wait_until_holding(1);
    rig.server().reload(site([kept])).unwrap();
    gate.open();
    peer.receive().1.ok();
}
