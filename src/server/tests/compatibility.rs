//! What the released server has stored opens whole. tests/fixtures/README.md says what that is.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::Value;
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_128;

use super::fixture::*;
use crate::client::CallOptions;
use crate::migration::snapshot::Snapshot;
use crate::server::records;
use crate::state::Principal;
use crate::xdr::Decoder;
use crate::{Export, Server, system};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/58eef29");

/// A copy of the fixtures, with their disk at /mnt for this thread and those that it starts.
struct Stored {
    home: TempDir,
    /// What the released server told its clients.
    replies: Value,
}

impl Stored {
    fn mount() -> Option<Self> {
        let home = TempDir::new().unwrap();
        system::run("cp", &[&"-rT", &FIXTURES, &home.path()]).unwrap();
        for name in ["disk.ext4", "state/recovery.redb"] {
            let (packed, path) = (home.path().join(format!("{name}.gz")), home.path().join(name));
            let mut gzip = Command::new("gzip");
            gzip.arg("-dc").arg(&packed).stdout(File::create(path).unwrap());
            assert!(gzip.status().unwrap().success());
            fs::remove_file(packed).unwrap();
        }
        let disk = home.path().join("disk.ext4");
        let mounted = system::keep_mounts_private()
            .and_then(|()| system::run("mount", &[&"-o", &"loop", &disk, &"/mnt"]));
        if mounted.is_none() {
            skip::cannot_run("it needs root and a loop device");
            return None;
        }
        Some(Self { replies: json(&home.path().join("replies.json")), home })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn start(&self, state_dir: &str, exports: impl IntoIterator<Item = Export>) -> Server {
        let builder = site(exports).state_dir(self.path(state_dir));
        builder.lease_seconds(LONG_LEASE_SECONDS).start().unwrap()
    }

    fn bytes(&self, group: &str, name: &str) -> Vec<u8> {
        hex::decode(self.replies[group][name].as_str().unwrap()).unwrap()
    }

    fn handle(&self, path: &str) -> Vec<u8> {
        self.bytes("handles_1", path)
    }

    fn client(&self, name: &str) -> ClientId {
        Decoder::new(&self.bytes("clients", name)).get().unwrap()
    }

    fn stateid(&self, name: &str) -> StateId {
        Decoder::new(&self.bytes("stateids", name)).get().unwrap()
    }

    /// One of carol's.
    fn owner(&self, name: &'static str) -> Owner {
        let seqid = self.replies["seqids"][name].as_u64().unwrap() as u32;
        Owner { seqid, ..Owner::new(self.client("carol"), name) }
    }

    /// The snapshot as if it had just been made. In an old one, the leases have run out.
    fn snapshot(&self) -> Vec<u8> {
        let mut bytes = fs::read(self.path("snapshot")).unwrap();
        let then = Snapshot::parse(&bytes).unwrap().seal.unwrap().frozen_at;
        let stamp = [&then.seconds.to_be_bytes()[..], &then.nanos.to_be_bytes()].concat();
        let at = bytes.windows(stamp.len()).position(|window| window == stamp).unwrap();
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
        bytes[at..][..8].copy_from_slice(&now.max(then.seconds).to_be_bytes());
        let (summed, sum) = bytes.split_last_chunk_mut().unwrap();
        *sum = xxh3_128(summed).to_be_bytes();
        bytes
    }
}

fn json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn export(name: &str) -> Export {
    Export::movable_directory(format!("/mnt/{name}")).unwrap().at(format!("/{name}"))
}

fn peer(server: &Server) -> Peer {
    Peer::connect(server.addresses()[0], ALICE)
}

#[test]
fn the_state_directory_keeps_the_servers_identity_and_lets_its_clients_reclaim() {
    let Some(stored) = Stored::mount() else { return };
    let file = &stored.handle("vol/dir/file");
    let export_id = u64::from_be_bytes(*file[2..].first_chunk().unwrap());
    let found = records::inspect(&stored.path("state/recovery.redb")).unwrap();
    let of_vol: Vec<_> = (found.iter().filter(|(export, _)| export.0 == export_id))
        .map(|(_, it)| (&*it.name, it.principal, it.lease_millis, it.lost_delegation))
        .collect();
    let record = |name: &'static str, uid| (name.as_bytes(), Principal::Uid(uid), 600_000, false);
    assert_eq!(of_vol, [record("alice", ALICE), record("bob", ALICE)]);

    let before = json(&stored.path("state/server.json"));
    let server = stored.start("state", [export("vol"), export("moved")]);
    let after = json(&stored.path("state/server.json"));
    let issuer = |record: &Value| record["issuer"].as_u64().unwrap() as u32;
    assert!((1..=4096).contains(&issuer(&after).wrapping_sub(issuer(&before))));
    let answer = Wire::connect(server.addresses()[0]).bare(&[Op::ExchangeId(exchange_id(b"x", 1))]);
    let ExchangeIdOk { major_id, scope, .. } = answer.last();
    let told = ["owner", "scope"].map(|name| stored.bytes("server", name));
    assert_eq!([major_id.0, scope.0], told);
    let vol = server.status().exports.remove(0);
    assert_eq!(vol.fsid, Some(format!("{export_id:016x}")));
    assert!(vol.grace_seconds > Some(500));

    let mut peer = peer(&server);
    assert_eq!(peer.call(&[Op::Renew(stored.client("alice"))]).status, Status::StaleClientId);
    let previous = OpenClaim::Previous(DelegationType::None);
    let [(mut alice, reclaimed), (_, refused)] = ["alice", "stranger"].map(|name| {
        let mut owner = Owner::new(peer.register(name.as_bytes(), 1), "opener");
        let opened = peer.open_with(&mut owner, file, |owner| owner.claim(previous, share::BOTH));
        (owner, opened.map(|opened| opened.stateid))
    });
    assert_eq!(refused, Err(Status::ReclaimBad));
    let lock = alice.sibling("locker").first_lock(&mut alice, reclaimed.unwrap(), FIRST_TEN);
    peer.on(file, reclaiming(lock)).ok();
    let mut bob = Seated::named(server.addresses()[0], b"bob", LIMITS);
    let open = Op::Open(bob.owner.claim(previous, share::READ));
    bob.on(file, open).ok();
}

#[test]
fn the_site_file_says_where_an_export_has_gone_and_who_has_yet_to_hear_of_it() {
    let Some(stored) = Stored::mount() else { return };
    let server = stored.start("state", [export("vol"), export("moved")]);
    assert_eq!(server.status().exports[1].state, "moved");
    let (mut peer, top) = (peer(&server), stored.handle("moved"));
    assert_eq!(peer.call(&[Op::Renew(stored.client("carol"))]).status, Status::LeaseMoved);
    let file = stored.handle("moved/locked");
    let ops = [put(&file), Op::GetFh];
    assert_eq!(peer.call_with(&CallOptions::default(), &ops).status, Status::Moved);
    let answer = peer.on(&top, get_attr(&[Attr::FsLocations]));
    assert_eq!(locations_in(answer.attributes(1)), ["/moved", "nas2.example.com:/moved"]);
}

/// Each handle is used before any lookup, and is the one that a lookup gives.
fn assert_handles_open(stored: &Stored, local_id_version: u8) {
    let server = stored.start("state", [export("vol")]);
    let (mut peer, group) = (peer(&server), format!("handles_{local_id_version}"));
    let objects = [
        ("vol/dir/file", FileType::Regular),
        ("vol/link", FileType::Link),
        ("vol/dir", FileType::Directory),
        ("vol", FileType::Directory),
    ];
    for (path, kind) in objects {
        let handle = stored.bytes(&group, path);
        assert_eq!(handle[10], local_id_version);
        let local = fs::symlink_metadata(Path::new("/mnt").join(path)).unwrap();
        let attributes = peer.attributes(&handle);
        let inode = std::os::unix::fs::MetadataExt::ino(&local);
        assert_eq!((attributes.file_type, attributes.file_id), (Some(kind), Some(inode)), "{path}");
        assert_eq!(attributes.size, Some(local.len()), "{path}");
    }
    for (path, _) in objects {
        assert_eq!(peer.find(path), stored.bytes(&group, path), "{path}");
    }
}

#[test]
fn handles_that_hold_a_kernel_handle_open_their_objects() {
    let Some(stored) = Stored::mount() else { return };
    assert_handles_open(&stored, 1);
}

#[test]
fn handles_that_hold_a_time_of_birth_open_their_objects() {
    let Some(stored) = Stored::mount() else { return };
    system::stub_system_call(libc::SYS_name_to_handle_at, libc::EPERM).unwrap();
    assert_handles_open(&stored, 2);
}

#[test]
fn the_snapshot_brings_its_opens_locks_and_delegation() {
    let Some(stored) = Stored::mount() else { return };
    let server = stored.start("other-state", [export("moved").standby(true)]);
    let moved = server.import_snapshot("/moved", &stored.snapshot()[..]).unwrap();
    assert_eq!((moved.clients, moved.opens, moved.locks, moved.delegations), (2, 3, 2, 1));
    let mut rows: Vec<_> = (server.locks().into_iter())
        .map(|it| {
            let (deny, span) = (it.deny.unwrap_or_default(), (it.offset, it.length));
            format!("{} {} {} {} {deny} {span:?}", it.client_name, it.kind, it.owner, it.mode)
        })
        .collect();
    rows.sort();
    let expected = [
        "carol lock locker read  (Some(20), None)",
        "carol lock locker write  (Some(0), Some(10))",
        "carol open opener read write (None, None)",
        "carol open opener read-write  (None, None)",
        "dave delegation  write  (None, None)",
        "dave open opener read-write  (None, None)",
    ];
    assert_eq!(rows, expected);

    let [locked, denied, delegated] =
        &["locked", "denied", "delegated"].map(|name| stored.handle(&format!("moved/{name}")));
    let (mut carol, lock) = (peer(&server), stored.stateid("lock"));
    assert_eq!(carol.register(b"carol", 1), stored.client("carol"));
    assert_eq!(carol.on(locked, read(lock, 0, 99)).last::<ReadOk<'_>>().data, b"moved/locked");
    let (rival, mut opener) = (carol.owner(), stored.owner("opener"));
    carol.expect(&[
        (locked, rival.test((LockType::Read, 9, 1)), Status::Denied),
        (locked, rival.test((LockType::Write, 10, 10)), Status::Ok),
        (locked, rival.test((LockType::Read, 20, 1)), Status::Ok),
        (locked, rival.test((LockType::Write, 1 << 40, 1)), Status::Denied),
        (denied, write(ANONYMOUS, 0, b"x"), Status::Locked),
        (locked, write(stored.stateid("open"), 0, b"x"), Status::Ok),
        (locked, stored.owner("locker").unlock(lock, FIRST_TEN), Status::Ok),
        (locked, rival.test(FIRST_TEN), Status::Ok),
        (denied, opener.close(stored.stateid("denying_open")), Status::Ok),
        (denied, write(ANONYMOUS, 0, b"x"), Status::Ok),
    ]);

    let mut dave = Seated::named(server.addresses()[0], b"dave", LIMITS);
    assert_eq!(dave.owner.name.client, stored.client("dave"));
    let delegation = stored.stateid("delegation");
    dave.on(delegated, write(delegation, 0, b"MOVED")).ok();
    dave.on(delegated, Op::DelegReturn(delegation)).ok();
    let close = dave.owner.close(stored.stateid("delegated_open"));
    dave.on(delegated, close).ok();
    assert_eq!(carol.content(delegated), b"MOVED/delegated");
}
