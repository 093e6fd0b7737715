//! The state directory.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_128;

use super::fixture::*;
use crate::backend::{Backend, Local};
use crate::{Error, Export, Server};

const STORED_SERVER: &str =
    r#"{ "format": 1, "issuer": 305419896, "id": "00112233445566778899aabbccddeeff" }"#;
const STORED_EXPORT: &str = r#"{
  "format": 1,
  "path": null,
  "id": "0102030405060708",
  "key": "000102030405060708090a0b0c0d0e0f"
}"#;
const STORED_FSID: Fsid = Fsid { major: 0x0102_0304_0506_0708, minor: 0 };

/// The parent of two directories to export, and the place of a state directory.
fn home() -> (TempDir, [PathBuf; 3]) {
    let home = TempDir::new().unwrap();
    let paths = ["a", "b", "state"].map(|name| home.path().canonicalize().unwrap().join(name));
    paths[..2].iter().for_each(|path| fs::create_dir(path).unwrap());
    (home, paths)
}

fn start(exported: &Path, state: &Path) -> Result<Server, Error> {
    on_loopback(Export::directory(exported)?).state_dir(state).start()
}

fn root_of(server: &Server) -> (Vec<u8>, Fsid) {
    let mut peer = Peer::connect(server.addresses()[0], ALICE);
    let root = peer.root();
    let fsid = peer.attributes(&root).fsid.unwrap();
    (root, fsid)
}

#[test]
fn a_damaged_or_newer_file_is_refused_by_name_and_nothing_is_touched() {
    let (_home, [exported, _, state]) = home();
    let root = root_of(&start(&exported, &state).unwrap());
    let mut records = contents(&state);
    records.retain(|path, _| path.extension().is_some_and(|extension| extension == "json"));
    assert_eq!(records.len(), 2);
    for (path, sound) in records {
        for (bytes, is_newer) in [
            (&b""[..], false),
            (&sound[..sound.len() / 2], false),
            (&[0; 64], false),
            (b"{}", false),
            (br#"{"format": 1}"#, false),
            (br#"{"format": 1, "issuer": -1, "id": "01", "key": "02"}"#, false),
            (br#"{"format": 2, "unheard of": []}"#, true),
        ] {
            fs::write(&path, bytes).unwrap();
            let before = contents(&state);
            let error = start(&exported, &state).err().expect("a refusal");
            match error {
                Error::StateFormat { format: 2, .. } if is_newer => {}
                Error::StateDamaged { .. } if !is_newer => {}
                _ => panic!("{error}"),
            }
            assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
            assert_eq!(contents(&state), before);
        }
        fs::write(&path, sound).unwrap();
    }
    assert_eq!(root_of(&start(&exported, &state).unwrap()), root);
}

#[test]
fn two_servers_cannot_share_one_at_the_same_time() {
    let (_home, [a, b, state]) = home();
    let first = start(&a, &state).unwrap();
    let (root, before) = (root_of(&first), contents(&state));
    for exported in [&a, &b] {
        assert!(matches!(start(exported, &state), Err(Error::StateDirInUse { .. })));
    }
    assert_eq!((root_of(&first), contents(&state)), (root, before));
    drop(first);
    start(&b, &state).unwrap();
}

#[test]
fn one_inside_the_export_is_refused_by_any_path_and_is_not_made() {
    let (home, [exported, ..]) = home();
    symlink(&exported, home.path().join("alias")).unwrap();
    for path in ["a", "a/state", "a/x/y", "b/../a/state", "new/../a/state", "alias/state"] {
        for exported in [&exported, &home.path().join("alias")] {
            let outcome = start(exported, &home.path().join(path));
            assert!(matches!(outcome, Err(Error::StateDirExported { .. })), "{path}");
        }
    }
    assert!(contents(&exported).is_empty());
    start(&exported, &home.path().join("a-state")).unwrap();
}

#[test]
fn its_keys_are_for_its_owner_alone() {
    let (_home, [exported, _, state]) = home();
    drop(start(&exported, &state).unwrap());
    for path in contents(&state).keys().chain([&state]) {
        assert_eq!(fs::metadata(path).unwrap().mode() & 0o077, 0, "{path:?}");
    }
}

#[test]
fn handles_are_honoured_only_for_their_own_directory_and_state() {
    let (home, [a, b, state]) = home();
    fs::create_dir(a.join("inner")).unwrap();
    let first = root_of(&start(&a, &state).unwrap());
    let other_state = home.path().join("other");
    for (exported, state) in [(&b, &state), (&a.join("inner"), &state), (&a, &other_state)] {
        let server = start(exported, state).unwrap();
        let answer = Peer::connect(server.addresses()[0], ALICE).call(&[put(&first.0)]);
        assert_eq!(answer.status, Status::Stale, "{exported:?}");
        assert_ne!(root_of(&server).1, first.1);
    }
    assert_eq!(root_of(&start(&a, &state).unwrap()), first);
}

#[test]
fn one_stored_in_format_1_gives_the_same_fsid_and_handle() {
    let (_home, [exported, _, state]) = home();
    let root_id = Local::open(&exported).unwrap().root();
    let hash = xxh3_128(&[exported.as_os_str().as_bytes(), b"\0", root_id.as_bytes()].concat());
    fs::create_dir(&state).unwrap();
    for (name, text) in [
        ("server.json", STORED_SERVER),
        ("export-99f6022650ba1044ba6d4af2c97f1435.json", STORED_EXPORT),
        (&format!("export-{hash:032x}.json"), STORED_EXPORT),
    ] {
        fs::write(state.join(name), text).unwrap();
    }
    assert_eq!(root_of(&start(&exported, &state).unwrap()).1, STORED_FSID);
    let server = on_loopback(Spy::export(|_, _| Ok(()))).state_dir(&state).start().unwrap();
    let handle = hex::decode("01010102030405060708726f6f742b4b8847877be3601bd7d0ce1af283af");
    assert_eq!(root_of(&server), (handle.unwrap(), STORED_FSID));
}

#[test]
fn a_stopped_server_frees_its_state_directory_though_a_child_process_is_starting() {
    use std::io::{Read, Write};
    use std::os::unix::process::CommandExt;

    let state = tempfile::tempdir().unwrap();
    let start = || on_loopback(Export::memory()).state_dir(state.path()).start();
    let first = start().unwrap();
    let (mut parent, mut child) = std::os::unix::net::UnixStream::pair().unwrap();
    let mut command = std::process::Command::new("true");
    // SAFETY: between fork and exec it only calls write and read.
    unsafe {
        command.pre_exec(move || child.write_all(&[0]).and_then(|()| child.read_exact(&mut [0])))
    };
    let starting = std::thread::spawn(move || command.status());
    parent.read_exact(&mut [0]).unwrap();
    drop(first);
    let second = start();
    parent.write_all(&[0]).unwrap();
    starting.join().unwrap().unwrap();
    second.unwrap();
}
