//! What a move has stored in format 1 goes on working.

use super::*;
use crate::backend::ObjectId;
use crate::migration::snapshot::Snapshot;

/// Of a [`Spy`] at /vol, on which the client "worker" has a file open and [`SPAN`] locked.
const SNAPSHOT: &str = "\
    5452554e4b4c494e452053544154450a00000001000000042f766f6ce848d2018903de38e28f80c0fe0e9384\
    723748f30c1dfa9300000004726f6f7400000000000000010000025800000001000000010000000000000001\
    000000006b275bc815c27431000000006b275bc815b15c57000000006b275bc815d350340000000100000001\
    3fd279d9000000013fd279d90000000000000006776f726b65720000010101010101010100000001000003e8\
    0000000000000000000000000000ffff7f000001000000000000000000000000000000000000000200000000\
    000000003fd279d90000000000000000000000066f70656e657200000000000100000001000000033c19dcc5\
    5ddf5b8ae848d2018903de38000000000000000000000010000000013fd279d9000000010000000100000000\
    0000000000000000000000013fd279d90000000000000001000000066c6f636b657200000000000100000001\
    000000013c19dcc55ddf5b8ae848d2018903de38000000000000000000000010000000013fd279d900000001\
    0000000100000000000000000000000100000014b5404bf0b12a05eb00000000000000020000000100000001\
    00000058000000023fd279d90000000000000001000000000000000000000008000003e8000003e800000001\
    000000013fd279d9000000010000000100000000000000010000000100000000000000000000000000000009\
    00000001000000000000000044ecb33002c19d4bf7e3a2fda749781d";
const FILE: &str = "b5404bf0b12a05eb000000000000000200000001";
const TOP: &str = "0101e848d2018903de38726f6f7436033814ece03f11b87ea1f48b345c60";
const CLIENT: ClientId = ClientId(0x3fd2_79d9_0000_0000);
const LOCK: StateId = StateId { seqid: 1, other: *b"\x3f\xd2\x79\xd9\0\0\0\x01\0\0\0\x01" };
const RECORD_NAME: &str = "site-5cbb22379d40e608a6911d489809c162.json";
const RECORD: &str = r#"{
  "format": 1, "name": "/vol", "site": 1114076942350135060,
  "id": "e848d2018903de38", "key": "e28f80c0fe0e9384723748f30c1dfa93", "root": "726f6f74",
  "locations": ["nas2.example.com:/vol"], "unaware": [4598872142413561856],
"#;

fn start(export: Export, state: &TempDir) -> Server {
    on_loopback(export.at("/vol")).state_dir(state.path()).lease_seconds(600).start().unwrap()
}

#[test]
fn a_snapshot_in_format_1_gives_the_same_handles_stateids_and_locks() {
    let (export, states) = (Spy::export(|_, _| Ok(())), [(); 2].map(|()| TempDir::new().unwrap()));
    // Only a snapshot of this very storage has a seal that fits it.
    let (mut fresh, location) = (Vec::new(), "nas2:/vol".parse().unwrap());
    start(export.clone(), &states[0])
        .export_snapshot("/vol", &[location], Default::default(), &mut fresh)
        .unwrap();
    let stored = hex::decode(SNAPSHOT).unwrap();
    let seal = Snapshot::parse(&fresh).unwrap().seal;
    let sealed = Snapshot { seal, ..Snapshot::parse(&stored).unwrap() }.to_bytes();

    let server = start(export.standby(true), &states[1]);
    server.import_snapshot("/vol", sealed.as_bytes()).unwrap();
    let mut peer = Peer::connect(server.addresses()[0], ALICE);
    assert_eq!((hex::encode(peer.find("vol")), peer.register(b"worker", 1)), (TOP.into(), CLIENT));
    let lock = server.locks().remove(0);
    assert_eq!((&*lock.owner, lock.offset, lock.length), ("locker", Some(0), Some(10)));
    let (namespace, object) =
        (server.shared.namespace.get(), ObjectId::new(&hex::decode(FILE).unwrap()));
    let file = crate::state::FileRef {
        volume: &namespace.exports()[0].volume,
        object: object.as_ref().unwrap().as_bytes(),
    };
    let now = crate::server::service::now();
    assert!(
        server
            .shared
            .table
            .check_io(None, file, LOCK, crate::state::Access::Write, ALICE, now)
            .is_ok()
    );
}

#[test]
fn a_record_in_format_1_says_where_the_export_is() {
    let peer = r#"{ "address": "127.0.0.1:9", "site": 7 }"#;
    let transit = |direction, peer| format!(r#"{{ "direction": "{direction}", "peer": {peer} }}"#);
    for (is_here, transit, renewal, access) in [
        (false, "null".into(), Status::LeaseMoved, Status::Moved),
        (true, transit("leaving", "null"), Status::Ok, Status::Delay),
        (true, transit("leaving", peer), Status::Ok, Status::Delay),
        (true, transit("returning", peer), Status::StaleClientId, Status::Ok),
    ] {
        let state = TempDir::new().unwrap();
        let text = format!(r#"{RECORD} "epoch": 1, "is_here": {is_here}, "transit": {transit} }}"#);
        fs::write(state.path().join(RECORD_NAME), text).unwrap();
        let server = start(Spy::export(|_, _| Ok(())), &state);
        let (mut peer, top) =
            (Peer::connect(server.addresses()[0], ALICE), hex::decode(TOP).unwrap());
        eventually(&[Status::Ok, Status::Delay], || {
            let got = (
                status_of(&mut peer, &[put(&top), Op::GetFh]),
                status_of(&mut peer, &[Op::Renew(CLIENT)]),
            );
            (got == (access, renewal)).then_some(()).ok_or(got.0)
        });
    }
}
