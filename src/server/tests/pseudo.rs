//! The pseudo file system (§7).

use std::collections::HashSet;
use std::fs;

use super::fixture::*;
use crate::{Builder, Export};

fn named(names: &[&str]) -> Builder {
    site(names.iter().map(|name| Export::memory().at(*name)))
}

fn rig() -> Rig {
    Rig::built(named(&["/vol", "/data/a", "/data/b"]))
}

#[test]
fn it_leads_to_each_export_and_each_has_an_fsid_of_its_own() {
    let rig = rig();
    let peer = &mut rig.peer();
    assert_eq!(peer.call(&walk("", list(&[]))).names(), ["data", "vol"]);
    assert_eq!(peer.call(&walk("data", list(&[]))).names(), ["a", "b"]);
    assert_eq!(peer.call(&[Op::PutRootFh, Op::Lookup(b"a")]).status, Status::NoEnt);
    let [root, data, a, b, vol] = ["", "data", "data/a", "data/b", "vol"].map(|path| {
        let handle = peer.call(&walk(path, Op::GetFh)).handle();
        peer.attributes(&handle)
    });
    assert_eq!(root.fsid, data.fsid);
    assert_ne!(root.file_id, data.file_id);
    assert_eq!(HashSet::from([root, a, b, vol].map(|it| it.fsid.unwrap().major)).len(), 4);
    assert_eq!(data.fh_expire_type, Some(FH_PERSISTENT));
}

/// §5.8.2.19
#[test]
fn the_top_of_an_export_is_mounted_on_a_fileid_of_its_parent() {
    let rig = rig();
    let peer = &mut rig.peer();
    let listed = peer.call(&walk("data", list(&[Attr::MountedOnFileId, Attr::Fsid])));
    let mut file_ids = HashSet::new();
    for (path, name) in [("data/a", "a"), ("data/b", "b")] {
        let top = peer.find(path);
        let (own, entry) = (peer.attributes(&top), listed.entry(name));
        assert_eq!((entry.mounted_on_file_id, entry.fsid), (own.mounted_on_file_id, own.fsid));
        assert_ne!(own.mounted_on_file_id, own.file_id);
        assert!(file_ids.insert(own.mounted_on_file_id));
        let below = peer.handle_after(&top, mkdir(b"dir"));
        let below = peer.attributes(&below);
        assert_eq!(below.mounted_on_file_id, below.file_id);
    }
}

#[test]
fn lookupp_climbs_out_of_an_export_and_stops_at_the_root() {
    let rig = rig();
    let peer = &mut rig.peer();
    let top = peer.find("data/a");
    let mut current = peer.handle_after(&top, mkdir(b"dir"));
    for parent in [top, peer.find("data"), peer.root()] {
        current = peer.handle_after(&current, Op::LookupParent);
        assert_eq!(current, parent);
    }
    assert_eq!(peer.on(&current, Op::LookupParent).status, Status::NoEnt);
}

#[test]
fn it_is_read_only_and_nothing_crosses_between_exports() {
    let rig = rig();
    let peer = &mut rig.peer();
    let (root, other, mut owner) = (&peer.root(), &peer.find("data/a"), peer.owner());
    let Locked { dir, file, .. } = &peer.lock_new("vol", "file");
    let create = Op::Open(owner.create(b"new", CreateHow::Guarded(NO_ATTRIBUTES)));
    peer.expect(&[
        (root, mkdir(b"new"), Status::RoFs),
        (root, create, Status::RoFs),
        (root, Op::Open(owner.open(b"vol", share::READ, share::NONE)), Status::IsDir),
        (root, Op::Remove(b"vol"), Status::RoFs),
        (root, set_attr(fattr!(mode: 0o777)), Status::RoFs),
    ]);
    let granted = peer.on(root, Op::Access(0x3f)).last::<AccessOk>().granted;
    assert_eq!(granted, access::READ | access::LOOKUP);
    assert_eq!(peer.on_pair(root, root, rename(b"vol", b"new")).status, Status::RoFs);
    assert_eq!(peer.on_pair(root, dir, rename(b"data", b"new")).status, Status::XDev);
    assert_eq!(peer.on_pair(dir, other, rename(b"file", b"new")).status, Status::XDev);
    assert_eq!(peer.on_pair(file, other, Op::Link(b"new")).status, Status::XDev);
}

#[test]
fn a_listing_goes_on_from_any_cookie_after_a_reload() {
    let rig = Rig::built(named(&["/a", "/b", "/c", "/d/x", "/e"]));
    let peer = &mut rig.peer();
    let (root, gone) = (peer.root(), peer.find("d"));
    let (before, change) = (peer.on(&root, list(&[])), peer.change(&root));
    rig.server().reload(named(&["/new", "/e", "/c", "/a"])).unwrap();
    assert!(peer.change(&root) > change);
    assert_eq!(peer.call(&[put(&gone)]).status, Status::Stale);
    let Listing { entries, verifier, .. } = before.listing();
    for (index, entry) in entries.iter().enumerate() {
        let rest = peer.on(&root, read_dir(entry.cookie, verifier, 8192, &[]));
        let rest = rest.listing().entries.into_iter().map(|it| it.name).filter(|it| it != b"new");
        let stayed = entries[index + 1..].iter().map(|it| it.name);
        assert!(rest.eq(stayed.filter(|it| !matches!(*it, b"b" | b"d"))), "after entry {index}");
    }
}

#[test]
fn a_short_reply_holds_whole_entries_and_loses_none() {
    let rig = Rig::built(named(&["/a", "/b", "/c"]));
    let (peer, mut cookie, mut names) = (&mut rig.peer(), 0, Vec::new());
    assert_eq!(peer.call(&walk("", read_dir(0, [0; 8], 20, &[]))).status, Status::TooSmall);
    for is_last in [false, false, true] {
        let answer = peer.call(&walk("", read_dir(cookie, [0; 8], 60, &[])));
        assert_eq!(answer.listing().eof, is_last);
        cookie = answer.listing().entries[0].cookie;
        names.extend(answer.names());
    }
    names.sort();
    assert_eq!(names, ["a", "b", "c"]);
}

#[test]
fn handles_cookies_and_fsids_outlive_a_restart_with_the_exports_in_another_order() {
    let home = Rig::stopped(Store::Unprivileged);
    let seen_with = |names: [&str; 2]| {
        let exports = names.map(|name| {
            fs::create_dir_all(home.path(name)).unwrap();
            Export::directory(home.path(name)).unwrap().at(format!("/data/{name}"))
        });
        let rig = Rig::built(site(exports).state_dir(home.state_dir()));
        let (peer, wanted) =
            (&mut rig.peer(), [Attr::Fsid, Attr::FileHandle, Attr::MountedOnFileId]);
        (peer.root(), ["", "data"].map(|path| peer.call(&walk(path, list(&wanted)))))
    };
    assert_eq!(seen_with(["a", "b"]), seen_with(["b", "a"]));
}
