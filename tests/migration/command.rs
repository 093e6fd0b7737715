//! `trunkline migrate`, and the project's client following it.

use serde_json::json;

use super::daemon::assert_fails;
use super::*;

#[test]
fn a_client_keeps_its_lock_and_unstable_data_as_the_export_moves_on_and_back() {
    let pair = Pair::start("");
    let (mut client, mut file) = pair.holder();
    for (round, (from, to)) in [(0, 1), (1, 0), (0, 1)].into_iter().enumerate() {
        client.write(&mut file, round as u64, b"x").unwrap();
        let output =
            pair.servers[from].command(&["migrate", "/vol", "--to", &pair.peers[to]]).output();
        let output = output.unwrap();
        let [text, progress] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        assert!(progress.starts_with("Offering the export...\n"), "{progress}");
        assert!(text.contains("Clients 1, opens 1, locks 1, delegations 0\nFrozen for "), "{text}");
        client.commit(&mut file).unwrap();
        assert_eq!(client.trunks(file.handle())[0].0.to_string(), pair.servers[to].address);
        assert_eq!([pair.vol(from, "state"), pair.vol(from, "note")], ["moved", ""]);
    }
    client.unlock(&mut file, ..).and(client.close(file)).unwrap();
    assert_eq!(pair.servers[1].json(&["status"])["opens"], 0);
    assert_eq!(fs::read(pair.path("vol/file")).unwrap(), b"xxx");
}

#[test]
fn a_client_reclaims_its_lock_after_a_move_without_state() {
    let pair = Pair::start("");
    let (mut client, mut file) = pair.holder();
    let moved =
        pair.servers[0].json(&["migrate", "/vol", "--to", &pair.peers[1], "--without-state"]);
    assert_eq!((&moved["with_state"], &moved["locks"]), (&json!(false), &json!(0)));
    client.write(&mut file, 0, b"x").unwrap();
    assert_eq!(pair.servers[1].json(&["status"])["locks"], 1);
}

#[test]
fn an_export_moves_by_way_of_a_file_that_only_its_owner_can_read() {
    use std::os::unix::fs::MetadataExt;

    let pair = Pair::start("");
    let ([a, b], (mut client, mut file)) = (&pair.servers, pair.holder());
    let (snapshot, location) = (pair.path("snapshot"), format!("{}:/vol", b.address));
    let snapshot = snapshot.to_str().unwrap();
    let export = ["migrate", "/vol", "--to-file", snapshot, "--location", &location];
    assert!(a.text(&export).contains("--resolve moved"));
    assert_eq!(fs::metadata(snapshot).unwrap().mode() & 0o077, 0);
    let sound = fs::read(snapshot).unwrap();
    assert_fails(a.command(&export), &[]);
    assert_eq!(fs::read(snapshot).unwrap(), sound);

    let import = ["migrate", "/vol", "--from-file", snapshot];
    fs::write(snapshot, &sound[..sound.len() - 1]).unwrap();
    assert_fails(b.command(&import), &["damaged or cut short", "Copy it anew"]);
    fs::write(snapshot, sound).unwrap();
    assert_eq!(b.json(&import)["locks"], 1);
    assert_eq!(a.text(&["migrate", "/vol", "--resolve", "moved"]), "/vol has moved.\n");
    client.write(&mut file, 0, b"x").unwrap();
    assert_eq!(client.trunks(file.handle())[0].0.to_string(), b.address);
}

#[test]
fn a_peer_that_is_down_is_named_and_the_export_stays() {
    let mut pair = Pair::start("");
    let (mut client, mut file) = pair.holder();
    pair.servers[1].kill();
    let attempt = pair.servers[0].command(&["migrate", "/vol", "--to", &pair.peers[1]]);
    assert_fails(attempt, &["/vol stays here", &pair.peers[1], "Check that it runs"]);
    client.write(&mut file, 0, b"x").unwrap();
}
