//! Absent file systems (§8.2, §8.3 and §8.7).

use super::fixture::*;
use crate::Export;
use Attr::{FsLocations, Fsid, MountedOnFileId, RdattrError, Size};

const FAR: [&str; 3] = ["/site/far", "nas3.example.com:/x/y", "2001:db8::7:/"];

fn referral() -> Export {
    Export::referral("NAS3.example.com:/x/y".parse().unwrap())
        .replica("[2001:db8::7]:/".parse().unwrap())
}

fn rig() -> Rig {
    Rig::built(site([Export::memory().at("/site/near"), referral().at("/site/far")]))
}

#[test]
fn a_lookup_enters_a_referral_and_whatever_follows_gets_moved() {
    let rig = rig();
    let peer = &mut rig.peer();
    let mut owner = peer.owner();
    for op in [
        Op::GetFh,
        Op::SaveFh,
        Op::Access(1),
        Op::Lookup(b"name"),
        Op::LookupParent,
        Op::SecInfo(b"name"),
        Op::ReadLink,
        Op::Remove(b"name"),
        Op::Open(owner.open(b"name", share::READ, share::NONE)),
        Op::Verify(fattr!(size: 0)),
        Op::NVerify(fattr!(size: 0)),
        get_attr(&[Fsid]),
        get_attr(&[Fsid, Size, RdattrError]),
        list(&[FsLocations]),
        mkdir(b"name"),
        set_attr(fattr!(mode: 0)),
        read(ANONYMOUS, 0, 1),
        write(ANONYMOUS, 0, b"x"),
        COMMIT,
    ] {
        assert_eq!(peer.call(&walk("site/far", op)).status, Status::Moved, "{op:?}");
    }
}

#[test]
fn with_fs_locations_getattr_gives_the_few_attributes_of_a_referral() {
    let rig = rig();
    let peer = &mut rig.peer();
    let answer =
        peer.call(&walk("site/far", get_attr(&[Size, Fsid, FsLocations, MountedOnFileId])));
    assert_eq!(answer.last::<Fattr<'_>>().mask, Bitmap::of(&[Fsid, FsLocations, MountedOnFileId]));
    let far = answer.attributes(3);
    assert_eq!(locations_in(far), FAR);
    for path in ["site", "site/near"] {
        let other = peer.find(path);
        let other = peer.attributes(&other);
        assert!(other.fsid != far.fsid && other.mounted_on_file_id != far.mounted_on_file_id);
    }
    let (same, locations) = (answer.last(), far.fs_locations.unwrap());
    let with_size = fattr!(size: 0, fs_locations: locations);
    for (op, status) in [
        (Op::Verify(same), Status::Ok),
        (Op::NVerify(same), Status::Same),
        (Op::Verify(with_size), Status::Moved),
    ] {
        assert_eq!(peer.call(&walk("site/far", op)).status, status);
    }
}

#[test]
fn getattr_says_moved_in_rdattr_error_where_a_referral_has_all_that_is_asked_for() {
    let rig = rig();
    let answer = rig.peer().call(&walk("site/far", get_attr(&[RdattrError, Fsid])));
    let far = answer.attributes(3);
    assert_eq!((far.rdattr_error, far.fsid.is_some()), (Some(Status::Moved), true));
}

#[test]
fn a_listing_of_its_parent_goes_by_the_attributes_that_are_asked_for() {
    let rig = rig();
    let peer = &mut rig.peer();
    assert_eq!(peer.call(&walk("site", list(&[Fsid, Size]))).status, Status::Moved);

    let listed = peer.call(&walk("site", list(&[RdattrError, Fsid, Size, MountedOnFileId])));
    let (far, near) = (listed.entry("far"), listed.entry("near"));
    assert_eq!((far.rdattr_error, far.size), (Some(Status::Moved), None));
    assert!(far.fsid.is_some() && far.mounted_on_file_id.is_some());
    assert_eq!((near.rdattr_error, near.size.is_some()), (Some(Status::Ok), true));

    for (wanted, error) in
        [(&[RdattrError, FsLocations][..], Some(Status::Ok)), (&[Size, FsLocations], None)]
    {
        let listed = peer.call(&walk("site", list(wanted)));
        let far = listed.entry("far");
        assert_eq!((far.rdattr_error, far.size), (error, None));
        assert_eq!(locations_in(far), FAR);
    }
}

#[test]
fn a_referral_is_shown_to_the_clients_of_the_exports_or_to_its_own() {
    let rig = Rig::built(site([
        Export::memory().at("/vol").allow(network("127.0.0.1/32")),
        referral().at("/usual"),
        referral().at("/own").allow(network("127.0.0.9/32")),
    ]));
    let names = |last| {
        Wire::connect_from(host(last), rig.address()).call(&walk("", list(&[RdattrError]))).names()
    };
    assert_eq!(names(1), ["usual", "vol"]);
    assert_eq!(names(9), ["own"]);
}
