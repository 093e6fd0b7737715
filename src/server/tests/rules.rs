//! Who may use an export, and as whom.

use super::fixture::*;
use crate::client::{CallOptions, Connection, SourcePort};
use crate::rpc::{AuthSys, Credential};
use crate::{Export, Rule, Security};

fn open_export() -> Export {
    Export::memory().at("/open")
}

#[test]
fn an_export_is_hidden_from_other_networks_along_with_the_way_to_it() {
    let secret = Export::memory().at("/deep/secret").allow(network("127.0.0.9/32"));
    let rig = Rig::built(site([open_export(), secret]));
    let (insider, peer) = (&mut Wire::connect_from(host(9), rig.address()), &mut rig.peer());
    assert_eq!(insider.call(&walk("", list(&[]))).names(), ["deep", "open"]);
    assert_eq!(peer.call(&walk("", list(&[Attr::RdattrError]))).names(), ["open"]);
    let (root, mut owner) = (&peer.root(), peer.owner());
    peer.expect(&[
        (root, Op::Lookup(b"deep"), Status::NoEnt),
        (root, Op::SecInfo(b"deep"), Status::NoEnt),
        (root, Op::Open(owner.open(b"deep", share::READ, share::NONE)), Status::NoEnt),
    ]);
    for path in ["deep", "deep/secret"] {
        let handle = insider.call(&walk(path, Op::GetFh)).handle();
        assert_eq!(peer.call(&[put(&handle)]).status, Status::Stale, "{path}");
    }
}

#[test]
fn after_a_reload_hides_an_export_its_handles_are_refused_on_every_connection() {
    let vol = Export::memory().at("/vol");
    let rig = Rig::built(site([open_export(), vol.clone()]));
    let mut peers = rig.peers_on_all_cores();
    let held = peers[0].lock_new("vol", "file");
    peers.iter_mut().for_each(|peer| held.assert_held(peer));
    let hidden = vol.clone().allow(network("127.0.0.9/32"));
    rig.server().reload(site([open_export(), hidden])).unwrap();
    for peer in &mut peers {
        for handle in [&held.dir, &held.file] {
            assert_eq!(peer.call(&[put(handle)]).status, Status::Stale);
        }
        assert_eq!(peer.call(&walk("", list(&[]))).names(), ["open"]);
    }
    rig.server().reload(site([open_export(), vol])).unwrap();
    held.assert_held(&mut peers[0]);
}

#[test]
fn a_client_that_no_export_admits_any_more_cannot_keep_its_lease() {
    let vol = Export::memory();
    let rig = Rig::built(site([vol.clone()]));
    let peer = &mut rig.peer();
    let client = peer.lock_new("", "file").client;
    rig.server().reload(site([vol.allow(network("127.0.0.9/32"))])).unwrap();
    for op in [Op::Renew(client), Op::PutRootFh] {
        assert_eq!(peer.call(&[op]).status, Status::Access);
    }
}

#[test]
fn the_rule_of_the_narrowest_network_counts() {
    let read_only = Rule { read_only: true, ..Rule::default() };
    let export = (Export::memory().allow(network("127.0.0.0/8")))
        .allow_with(network("127.0.0.9/32"), Rule::default())
        .allow_with(network("127.0.0.8/29"), read_only);
    let rig = Rig::of(export);
    for (last, status) in [(7, Status::Ok), (8, Status::RoFs), (9, Status::Ok), (15, Status::RoFs)]
    {
        let mut wire = Wire::connect_from(host(last), rig.address());
        assert_eq!(wire.call(&walk("", mkdir(&unique_name()))).status, status, "{last}");
    }
}

#[test]
fn each_export_squashes_to_its_own_anonymous_ids() {
    let usual = Rule { anonymous_uid: 70, anonymous_gid: 80, ..Rule::default() };
    let rig = Rig::built(site([
        Export::memory().at("/root").rule(usual.clone()),
        Export::memory().at("/none").rule(Rule { root_squash: false, ..usual.clone() }),
        Export::memory().at("/all").rule(Rule { all_squash: true, ..usual }),
    ]));
    let peer = &mut rig.peer();
    for (path, credential, ids) in [
        ("root", user(0), ["70", "80"]),
        ("root", user(ALICE), ["1000", "1000"]),
        ("root", Credential::Sys(AuthSys::new(ALICE, 0, [])), ["1000", "80"]),
        ("none", user(0), ["0", "0"]),
        ("none", user(u32::MAX), ["70", "80"]),
        ("none", Credential::None, ["70", "80"]),
        ("all", user(ALICE), ["70", "80"]),
    ] {
        let top = peer.find(path);
        peer.0.credential = credential;
        let made = peer.handle_after(&top, mkdir(&unique_name()));
        let made = peer.attributes(&made);
        assert_eq!([made.owner, made.owner_group], ids.map(|id| Some(id.as_bytes())), "{path}");
    }
}

#[test]
fn privileged_ports_keeps_other_source_ports_from_names_and_handles() {
    if !skip::have_root() {
        return;
    }
    let strict = Rule { privileged_ports: true, ..Rule::default() };
    let rig = Rig::built(site([open_export(), Export::memory().at("/vol").rule(strict)]));
    let low = Connection::connect(rig.address(), SourcePort::Privileged, user(ALICE), PATIENCE);
    let (top, high) = (Peer(low.unwrap()).find("vol"), &mut rig.peer());
    assert_eq!(high.call(&[put(&top)]).status, Status::Access);
    assert_eq!(high.call(&[Op::PutRootFh, Op::Lookup(b"vol")]).status, Status::Access);
    high.call(&walk("open", Op::GetFh)).ok();
}

/// §3.3 and §7.8
#[test]
fn another_flavor_sees_the_same_names_gets_wrongsec_and_learns_the_right_one() {
    let taking = |name: &str, security: &[Security]| {
        Export::memory().at(name).rule(Rule { security: security.to_vec(), ..Rule::default() })
    };
    let exports =
        [taking("/sys", &[Security::Sys]), taking("/any", &[Security::None, Security::Sys])];
    let rig = Rig::built(site(exports));
    let peer = &mut rig.peer();
    let (root, top) = (&peer.root(), peer.find("sys"));
    let mounted_on = peer.attributes(&top).mounted_on_file_id;
    peer.0.credential = Credential::None;
    assert_eq!(peer.on(root, Op::Lookup(b"sys")).status, Status::WrongSec);
    assert_eq!(peer.call(&[put(&top)]).status, Status::WrongSec);
    assert_eq!(peer.on(root, Op::SecInfo(b"sys")).results[1].2, bytes_of(&[1, 1]));
    assert_eq!(peer.on(root, Op::SecInfo(b"any")).results[1].2, bytes_of(&[2, 0, 1]));
    for wanted in [&[][..], &[Attr::Size]] {
        assert_eq!(peer.on(root, list(wanted)).names(), ["any", "sys"]);
    }
    let listed = peer.on(root, list(&[Attr::Size, Attr::RdattrError, Attr::MountedOnFileId]));
    let AttrValues { size, rdattr_error, mounted_on_file_id, .. } = listed.entry("sys");
    assert_eq!(
        (size, rdattr_error, mounted_on_file_id),
        (None, Some(Status::WrongSec), mounted_on)
    );
    let options = CallOptions { credential: Some(user(ALICE)), ..CallOptions::default() };
    peer.call_with(&options, &[put(&top)]).ok();
}
