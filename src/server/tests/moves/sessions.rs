//! Clients of NFSv4.1 (RFC 5661 §11.7.7).

use super::*;

/// A client with a lock on /vol/file, and that file.
fn holder(site: &Site, name: &[u8], flags: u32) -> (Seated, Vec<u8>, StateId) {
    fs::write(site.path("vol/file"), CONTENT).unwrap();
    let (file, first) =
        (site.peer().find("vol/file"), ExchangeIdArgs { flags, ..exchange_id(name, 1) });
    let mut client = Seated::introduced(site.nfs, first, LIMITS);
    client.call(&[Op::ReclaimComplete(false)]).ok();
    let (open, _) = client.open(&file, share::READ | want::NOTHING);
    let lock = client.first_lock(open, (LockType::Read, 0, 10));
    let lock = client.on(&file, lock).last();
    (client, file, lock)
}

#[test]
fn the_source_flags_the_move_and_a_new_session_at_the_destination_finds_the_state() {
    let (a, b) = Site::pair();
    let (mut client, file, lock) = holder(&a, b"name", exchange_flag::FOLLOWS_MOVES);
    a.move_to(&b);
    assert_eq!(client.on(&file, read(lock, 0, 1)).status, Status::Moved);
    assert_eq!(client.status_flags(), sequence_flag::LEASE_MOVED);
    client.on(&file, get_attr(&[Attr::FsLocations])).ok();
    assert_eq!((client.flags, client.status_flags()), (0, 0));

    let mut moved = Seated::named(b.nfs, b"name", LIMITS);
    assert_eq!(moved.owner.name.client, client.owner.name.client);
    assert_eq!(b.peer().on(&file, b.peer().owner().test(SPAN)).status, Status::Denied);
    assert_eq!(moved.on(&file, read(lock, 0, 99)).last::<ReadOk<'_>>().data, CONTENT);
    let unlock = moved.owner.unlock(lock, SPAN);
    moved.on(&file, unlock).ok();
    assert_eq!(moved.open(&file, share::READ).0.seqid, 2);
}

#[test]
fn a_revoked_delegation_is_flagged_at_the_destination_too() {
    let short = |site: &mut Site| site.lease_seconds = 3;
    let (a, b) = Site::pair_with(short, |_| {});
    fs::write(a.path("vol/file"), CONTENT).unwrap();
    let (file, mut client) = (a.peer().find("vol/file"), Seated::named(a.nfs, b"name", LIMITS));
    client.call(&[Op::ReclaimComplete(false)]).ok();
    let (open, delegation) = eventually(&[Status::Delay], || {
        let (open, delegation) = client.open(&file, share::READ);
        Ok((open, delegation.ok_or(Status::Delay)?))
    });
    let close = client.owner.close(open);
    client.on(&file, close).ok();
    fs::set_permissions(a.path("vol/file"), fs::Permissions::from_mode(0o666)).unwrap();
    let called = client.callback();
    client.answer(&called, Status::Ok);
    let is_flagged =
        |client: &mut Seated| client.status_flags() & sequence_flag::DELEGATION_REVOKED != 0;
    eventually(&[Status::Delay], || is_flagged(&mut client).then_some(()).ok_or(Status::Delay));

    a.move_to(&b);
    let mut moved = Seated::named(b.nfs, b"name", LIMITS);
    assert!(is_flagged(&mut moved));
    assert_eq!(moved.on(&file, read(delegation, 0, 1)).status, Status::DelegRevoked);
    moved.call(&[Op::FreeStateId(delegation)]).ok();
    assert!(!is_flagged(&mut moved));
}

#[test]
fn clients_that_cannot_follow_are_named_and_stop_a_move_unless_it_is_forced() {
    let (a, b) = Site::pair();
    let _clients = [&b"one"[..], b"two", b"Linux NFSv4.2 host"].map(|name| holder(&a, name, 0));
    let to_file = a.server().export_snapshot(
        "/vol",
        &["nas2:/vol".parse().unwrap()],
        Options::default(),
        Vec::new(),
    );
    for message in [a.try_move("/vol", &b), to_file].map(|refused| refused.unwrap_err().to_string())
    {
        assert_eq!(
            ["\"one\"", "\"two\"", "Linux", "--force"].map(|part| message.contains(part)),
            [true, true, false, true],
            "{message}"
        );
    }
    let forced =
        a.server().migrate("/vol", b.peers, Options { with_state: true, force: true }, |_| {});
    assert_eq!(forced.unwrap().locks, 3);
}

#[test]
fn the_projects_client_follows_with_its_lock_with_or_without_the_state() {
    use crate::client::{Client, LockKind};
    for with_state in [true, false] {
        let (a, b) = Site::pair();
        let options = crate::client::Options { minor_version: 1, ..Default::default() };
        // The destination is named by its address alone, which stands for the source's port.
        let (mut b, port) = (b, a.nfs.port());
        b.nfs.set_port(port);
        b.start();
        let mut client =
            Client::connect(&format!("{}:/vol", a.nfs).parse().unwrap(), &options).unwrap();
        let mut file = client.create(&client.root(), "file", 0o666).unwrap();
        client.lock(&mut file, 0..10, LockKind::Exclusive).unwrap();
        a.server().migrate("/vol", b.peers, Options { with_state, force: false }, |_| {}).unwrap();
        client.renew().unwrap();
        assert_eq!(b.server().status().locks, 1);
        // This would wait for a grace period of ten minutes.
        let other = client.create(&client.root(), "other", 0o666).unwrap();
        client.close(file).and_then(|()| client.close(other)).unwrap();
    }
}
