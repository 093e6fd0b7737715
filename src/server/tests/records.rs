//! The file of recovery records.

use std::fs;
use std::path::{Path, PathBuf};

use redb::{Database, ReadableDatabase, TableDefinition};

use super::fixture::*;
use crate::Error;
use crate::rpc::Credential;

type Value = (&'static [u8], u64, bool);
const META: TableDefinition<'_, &str, u32> = TableDefinition::new("meta");
const CLIENTS: TableDefinition<'_, (u64, &[u8]), Value> = TableDefinition::new("clients");
const NAME: &[u8] = b"a client that is on record";

fn records_of(rig: &Rig) -> PathBuf {
    rig.state_dir().join("recovery.redb")
}

fn store(path: &Path, format: u32, records: &[((u64, &[u8]), Value)]) {
    fs::remove_file(path).unwrap();
    let database = Database::create(path).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction.open_table(META).unwrap().insert("format", format).unwrap();
    let mut clients = transaction.open_table(CLIENTS).unwrap();
    for (key, value) in records {
        clients.insert(key, value).unwrap();
    }
    drop(clients);
    transaction.commit().unwrap();
}

/// A server on which the client [`NAME`] has a file open, with that file and the export's id.
fn in_use() -> (Rig, Vec<u8>, u64) {
    let rig = Rig::lasting(Store::Unprivileged);
    let mut peer = rig.peer();
    let (root, mut owner) = (peer.root(), Owner::new(peer.register(NAME, 1), "opener"));
    let file = peer.create(&mut owner, &root, "file", 0o666).file;
    (rig, file, peer.attributes(&root).fsid.unwrap().major)
}

fn reclaim(mut peer: Peer, name: &[u8], file: &[u8], kind: DelegationType) -> Status {
    let mut owner = Owner::new(peer.register(name, 1), "opener");
    peer.on(file, Op::Open(owner.claim(OpenClaim::Previous(kind), share::READ))).status
}

#[test]
fn a_damaged_file_is_refused_by_name_and_nothing_is_touched() {
    let (mut rig, file, _) = in_use();
    let path = records_of(&rig);
    let crashed = rig.state_now().remove(&path).unwrap();
    rig.stop();
    for (end, sound) in [("stop", fs::read(&path).unwrap()), ("crash", crashed)] {
        let mut flipped = sound.clone();
        for (at, _) in sound.windows(NAME.len()).enumerate().filter(|(_, bytes)| *bytes == NAME) {
            flipped[at] ^= 1;
        }
        let mut headless = sound.clone();
        headless[4096..].fill(0);
        for (damage, bytes) in [
            ("empty", Vec::new()),
            ("cut in the header", sound[..100].to_vec()),
            ("cut after a page", sound[..4096].to_vec()),
            ("cut in half", sound[..sound.len() / 2].to_vec()),
            ("zeroed", vec![0; sound.len()]),
            ("zeroed after a page", headless),
            ("flipped in a record", flipped),
            ("text", b"no database".repeat(1000)),
        ] {
            fs::write(&path, bytes).unwrap();
            let before = contents(&rig.state_dir());
            let error = rig.try_restart(|_| {}).err();
            let error = error.unwrap_or_else(|| panic!("{damage} after a {end} is accepted"));
            assert!(matches!(error, Error::StateDamaged { .. }), "{damage}: {error}");
            assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
            assert!(contents(&rig.state_dir()) == before, "{damage} after a {end}");
        }
        rig.restart(|_| fs::write(&path, sound).unwrap());
        assert_eq!(reclaim(rig.peer(), NAME, &file, DelegationType::None), Status::Ok);
        rig.stop();
    }
}

#[test]
fn a_newer_format_is_refused_by_name_and_nothing_is_touched() {
    let (mut rig, ..) = in_use();
    let path = records_of(&rig);
    rig.stop();
    store(&path, 2, &[]);
    let before = contents(&rig.state_dir());
    let error = rig.try_restart(|_| {}).unwrap_err();
    assert!(matches!(error, Error::StateFormat { format: 2, .. }), "{error}");
    assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
    assert!(contents(&rig.state_dir()) == before);
}

#[test]
fn a_state_directory_without_the_file_keeps_its_handles_and_allows_no_reclaim() {
    let (mut rig, file, _) = in_use();
    rig.restart(|rig| {
        fs::remove_file(records_of(rig)).unwrap();
        fs::write(rig.state_dir().join("recovery.new"), "left by a crash").unwrap();
    });
    assert_eq!(reclaim(rig.peer(), NAME, &file, DelegationType::None), Status::NoGrace);
    assert_eq!(rig.peer().content(&file), b"");
    assert!(records_of(&rig).exists());
}

#[test]
fn format_1_is_written_and_read_as_it_is_described() {
    let (mut rig, file, export) = in_use();
    let (path, lease_millis) = (records_of(&rig), u64::from(LONG_LEASE_SECONDS) * 1000);
    let [alice, bob]: [&[u8]; 2] = [ALICE, BOB].map(|uid| &*bytes_of(&[1, uid]).leak());
    rig.stop();
    {
        let database = Database::open(&path).unwrap();
        let snapshot = database.begin_read().unwrap();
        assert_eq!(snapshot.open_table(META).unwrap().get("format").unwrap().unwrap().value(), 1);
        let record = snapshot.open_table(CLIENTS).unwrap().get((export, NAME)).unwrap().unwrap();
        assert_eq!(record.value(), (alice, lease_millis, false));
    }
    store(
        &path,
        1,
        &[
            ((export, b"plain"), (alice, 90_000, false)),
            ((export, b"revoked"), (alice, 90_000, true)),
            ((export, b"anonymous"), (&[0; 4], 90_000, false)),
            ((export, b"of bob"), (bob, 90_000, false)),
            ((export ^ 1, b"of another export"), (alice, 90_000, false)),
        ],
    );
    rig.restart(|_| {});
    for (name, kind, status) in [
        ("plain", DelegationType::Read, Status::Ok),
        ("revoked", DelegationType::Read, Status::ReclaimBad),
        ("revoked", DelegationType::None, Status::Ok),
        ("of bob", DelegationType::None, Status::ReclaimBad),
        ("of another export", DelegationType::None, Status::ReclaimBad),
    ] {
        assert_eq!(reclaim(rig.peer(), name.as_bytes(), &file, kind), status, "{name}");
    }
    let mut anonymous = rig.peer();
    anonymous.0.credential = Credential::None;
    assert_eq!(reclaim(anonymous, b"anonymous", &file, DelegationType::None), Status::Ok);
}
