//! Moves between this server and the released one, which `TRUNKLINE_RELEASED` names.

#[path = "../support/skip.rs"]
mod skip;

use trunkline::client::Access;

use super::*;

#[test]
fn opens_and_locks_move_to_and_from_the_released_server_whichever_granted_them() {
    let Some(released) = std::env::var_os("TRUNKLINE_RELEASED") else {
        return skip::cannot_run("TRUNKLINE_RELEASED names no binary; run `scripts/test compat`");
    };
    let (released, current) = (Path::new(&released), Path::new(daemon::PROGRAM));
    for programs in [[released, current], [current, released]] {
        let pair = Pair::of_programs(programs, "");
        let (mut client, first) = pair.holder();
        let mut files = vec![first];
        for (round, (from, to)) in [(0, 1), (1, 0), (0, 1)].into_iter().enumerate() {
            let moved = pair.servers[from].json(&["migrate", "/vol", "--to", &pair.peers[to]]);
            assert_eq!([&moved["opens"], &moved["locks"]], [files.len(); 2], "{programs:?}");
            for file in &mut files {
                client.write(file, round as u64, b"x").and_then(|()| client.commit(file)).unwrap();
                client.check(file).unwrap();
                assert_eq!(client.trunks(file.handle())[0].0.to_string(), pair.servers[to].address);
            }
            let mut rival = pair.servers[to].client("/vol").unwrap();
            let mut contended = rival.open(&rival.root(), "file", Access::ReadWrite).unwrap();
            let refusal = rival.lock(&mut contended, .., LockKind::Shared).unwrap_err();
            assert!(refusal.to_string().contains("Denied"), "{refusal}");
            rival.close(contended).unwrap();

            // So the next move has stateids that each of the two has made.
            let mut file = client.create(&client.root(), format!("new-{round}"), 0o666).unwrap();
            client.lock(&mut file, .., LockKind::Exclusive).unwrap();
            files.push(file);
            let status = pair.servers[to].json(&["status"]);
            assert_eq!([&status["opens"], &status["locks"]], [files.len(); 2], "{programs:?}");
        }
        for mut file in files {
            client.unlock(&mut file, ..).and_then(|()| client.close(file)).unwrap();
        }
        assert_eq!(pair.servers[1].json(&["status"])["opens"], 0);
        assert_eq!(fs::read(pair.path("vol/file")).unwrap(), b"xxx");
    }
}
