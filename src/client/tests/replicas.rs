//! State that has to be established again: on a replica, or after a restart.

use super::fixture::*;
use super::relay::Mode;
use crate::client::error::Cause;
use crate::client::*;
use crate::{Export, Server};

/// A server with two addresses, and its replica under another name. Each has a "file".
fn pair() -> (Site, Site) {
    let replica = Site::start(&[3], volume().at("/copy"));
    let origin = Site::start(&[1, 2], volume().replica(replica.location("/copy")));
    put_file(&mut origin.client("/vol"), "file", b"origin");
    put_file(&mut replica.client("/copy"), "file", b"replica");
    (origin, replica)
}

fn cut(site: &Site) {
    site.relays.iter().for_each(|relay| relay.set(Mode::Cut));
}

#[test]
pub fn a_replica_is_the_last_resort_and_gets_the_opens_and_locks_anew() {
    let (origin, replica) = pair();
    let mut client = origin.client("/vol");
    let mut file = hold(&mut client);
    client.unlock(&mut file, 4..6).unwrap();
    origin.relays[0].set(Mode::Cut);
    for _ in 0..2 {
        assert_eq!(content(&mut client, &file), b"origin");
    }
    cut(&origin);
    assert_eq!(content(&mut client, &file), b"replica");
    assert_eq!(replica.locks(), [(0, Some(4)), (6, Some(4))]);
    assert_eq!(client.attributes(file.handle()).unwrap().size, 7);
    assert_eq!(client.list(&client.root()).unwrap().len(), 1);
    client.close(file).unwrap();
    assert_eq!(replica.server.status().opens, 0);
}

#[test]
fn no_replica_is_used_unless_that_is_allowed() {
    let (origin, _replica) = pair();
    let options = Options { replicas: false, ..patient() };
    let mut client = Client::connect(&origin.target("/vol"), &options).unwrap();
    cut(&origin);
    assert!(client.renew().unwrap_err().is_path_down());
}

#[test]
fn a_lock_that_the_replica_denies_is_reported_as_lost() {
    let (origin, replica) = pair();
    let (mut client, mut rival) = (origin.client("/vol"), replica.client("/copy"));
    let (mut file, _rival_s) = (hold(&mut client), hold(&mut rival));
    let unlocked = client.open(&client.root(), "file", Access::Read).unwrap();
    cut(&origin);
    client.renew().unwrap();
    assert!(matches!(client.check(&file).unwrap_err().cause(), Cause::LocksLost));
    assert!(client.write(&mut file, 0, b"x").unwrap_err().is_state_lost());
    assert!(client.close(file).unwrap_err().is_state_lost());
    assert_eq!(content(&mut client, &unlocked), b"replica");
    assert_eq!(replica.server.status().opens, 2);
}

#[test]
fn a_file_that_was_renamed_or_is_missing_is_not_mistaken_on_the_replica() {
    let (origin, _replica) = pair();
    let mut client = origin.client("/vol");
    let root = client.root();
    let files = [hold(&mut client), client.create(&root, "new", 0o600).unwrap()];
    client.rename(&root, "file", &root, "old").unwrap();
    cut(&origin);
    for file in files {
        let error = client.read(&file, 0, &mut [0]).unwrap_err();
        assert!(matches!(error.cause(), Cause::FileLost(_)), "{error}");
        assert!(client.close(file).unwrap_err().is_state_lost());
    }
}

fn restart(site: Site, builder: impl FnOnce() -> crate::Builder) -> Site {
    cut(&site);
    let Site { server, relays } = site;
    drop(server);
    Site::behind(relays, builder())
}

#[test]
pub fn a_restarted_server_gets_the_locks_reclaimed_and_the_unstable_data_again() {
    let [data, state] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let builder = || {
        let export = Export::directory(data.path()).unwrap().root_squash(false);
        Server::builder(export).state_dir(state.path())
    };
    let site = Site::behind(relays(&[1, 2]), builder());
    let mut client = site.client("/");
    put_file(&mut client, "file", b"");
    let mut file = hold(&mut client);
    client.write(&mut file, 0, b"unstable").unwrap();

    let site = restart(site, builder);
    std::fs::write(data.path().join("file"), "").unwrap();
    client.renew().unwrap();
    assert_eq!((site.locks(), in_use(&client).len()), (vec![(0, Some(10))], 2));
    client.close(file).unwrap();
    assert_eq!(std::fs::read(data.path().join("file")).unwrap(), b"unstable");
}

#[test]
fn a_server_that_has_forgotten_its_handles_is_not_taken_for_a_replica() {
    let site = Site::start(&[1], volume());
    let mut client = site.client("/vol");
    let _site = restart(site, || Server::builder(volume()));
    let error = client.list(&client.root()).unwrap_err();
    assert!(matches!(error.cause(), Cause::Forgotten), "{error}");
}

#[test]
pub fn locks_that_the_server_took_away_are_not_taken_back() {
    let site = Site::start(&[1], volume());
    let mut client = site.client("/vol");
    put_file(&mut client, "file", b"data");
    let file = hold(&mut client);
    site.server.revoke(&site.server.clients()[0].id).unwrap();
    assert!(client.read(&file, 0, &mut [0]).is_err());
    client.renew().unwrap();
    assert!(matches!(client.check(&file).unwrap_err().cause(), Cause::LocksLost));
    assert_eq!(site.locks(), []);
}
