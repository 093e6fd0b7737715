//! Finding a server's other addresses, using them, and doing without some.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::fixture::*;
use super::mock::Mock;
use super::relay::{Mode, Relay};
use crate::client::bench::{self, Settings, Workload};
use crate::client::error::Cause;
use crate::client::*;
use crate::proto::{ClientId, OpCode};
use crate::{IpNet, Server};

fn holder(site: &Site, options: &Options) -> (Client, File) {
    let mut client = Client::connect(&site.target("/vol"), options).unwrap();
    put_file(&mut client, "file", b"data");
    let file = hold(&mut client);
    (client, file)
}

#[test]
pub fn listed_addresses_become_one_client_and_share_the_calls() {
    let site = Site::start(&[1, 2, 3], volume());
    let (mut client, file) = holder(&site, &patient());
    let before: Vec<_> = site.relays.iter().map(Relay::calls).collect();
    for _ in 0..30 {
        assert_eq!(content(&mut client, &file), b"data");
    }
    assert!(site.relays.iter().zip(before).all(|(relay, before)| relay.calls() == before + 10));
    let clients = site.server.clients();
    assert_eq!((clients.len(), clients[0].server_addresses.len()), (1, 3));
}

#[test]
fn a_bare_entry_is_tried_on_the_port_that_gave_it() {
    let first = Server::builder(volume()).listen((loopback(201), 0).into());
    let server = first.start().unwrap();
    let port = server.addresses()[0].port();
    let both = Server::builder(volume()).listen((loopback(201), 0).into());
    server.reload(both.listen((loopback(202), port).into())).unwrap();
    let target = format!("{}:/vol", server.addresses()[0]).parse().unwrap();
    let client = Client::connect(&target, &patient()).unwrap();
    assert_eq!(in_use(&client), [loopback(201), loopback(202)]);
}

#[test]
fn a_host_name_in_an_entry_is_resolved() {
    let any = (loopback(1), 0).into();
    let server = Server::builder(volume()).listen(any).start().unwrap();
    let port = server.addresses()[0].port();
    let both = Server::builder(volume()).listen(any).listen((loopback(203), port).into());
    server.reload(both.advertise(loopback(1), "localhost")).unwrap();
    let target = format!("{}:{port}:/vol", loopback(203)).parse().unwrap();
    let trusted = vec![IpNet::from(loopback(1))];
    let client = Client::connect(&target, &Options { trusted, ..patient() }).unwrap();
    assert_eq!(in_use(&client), [loopback(203), loopback(1)]);
}

#[test]
fn a_server_with_the_same_clientid_and_handles_is_not_taken_for_a_trunk() {
    let [first, twin] = ["127.0.0.1", "127.0.0.2"].map(|ip| Mock::start_on(ip, |_| None));
    first.store().locations = vec![first.entry(), twin.entry()];
    let client = Client::connect(&first.target(), &patient()).unwrap();
    assert_eq!(in_use(&client), [loopback(1)]);
    // Its own verifier, and then the first server's.
    assert_eq!(twin.count(OpCode::SetClientIdConfirm), 2);
}

#[test]
fn the_scan_ends_at_the_first_replica_and_confirms_nothing_there() {
    let mocks = ["127.0.0.1", "127.0.0.2", "127.0.0.3"].map(|ip| Mock::start_on(ip, |_| None));
    mocks[0].store().locations = mocks.iter().map(Mock::entry).collect();
    mocks[1].store().client = ClientId(2);
    Client::connect(&mocks[0].target(), &patient()).unwrap();
    let codes = [OpCode::SetClientId, OpCode::SetClientIdConfirm];
    assert_eq!(codes.map(|code| mocks[1].count(code)), [1, 0]);
    assert_eq!(mocks[2].count(OpCode::PutRootFh), 0);
}

#[test]
fn a_silent_address_costs_a_bounded_wait() {
    let (silent, brief) = (Relay::start(loopback(2)), Duration::from_millis(50));
    let target = format!("{}:/", silent.address).parse().unwrap();
    let error = Client::connect(&target, &Options { connect_timeout: brief, ..patient() });
    assert!(error.unwrap_err().to_string().contains("timed out"));

    let site = Site::start(&[1, 2], volume());
    site.relays[1].set(Mode::Silent);
    let options = Options { trunks: false, ..patient() };
    let mut client = Client::connect(&site.target("/vol"), &options).unwrap();
    client.mounts.cx.options = Options { connect_timeout: brief, ..client.mounts.cx.options };
    client.mounts.cx.options.trunks = true;
    client.discover();
    assert_eq!(in_use(&client), [loopback(1)]);
}

#[test]
fn a_trunk_that_falls_silent_is_left_for_another() {
    let site = Site::start(&[1, 2], volume());
    let (mut client, file) = holder(&site, &patient());
    client.mounts.parts(0).2.trunks[0].connection.timeout = Duration::from_millis(50);
    site.relays[0].set(Mode::Silent);
    for _ in 0..2 {
        assert_eq!(content(&mut client, &file), b"data");
    }
    assert_eq!(in_use(&client), [loopback(2)]);
}

#[test]
pub fn a_call_whose_reply_is_lost_runs_once() {
    type Call = fn(&mut Client, &mut File) -> Result<()>;
    let calls: [Call; 6] = [
        |client, _| client.mkdir(&client.root(), "dir", 0o700).map(drop),
        |client, _| client.rename(&client.root(), "dir", &client.root(), "moved"),
        |client, _| client.remove(&client.root(), "moved"),
        |client, _| client.create(&client.root(), "new", 0o600).map(drop),
        |client, file| client.lock(file, 20..30, LockKind::Exclusive),
        |client, file| client.unlock(file, 0..5),
    ];
    for hosts in [[1, 2], [2, 1]] {
        let site = Site::start(&hosts, volume());
        let (mut client, mut file) = holder(&site, &patient());
        for call in calls {
            let server = client.mounts.parts(0).2;
            let next = 1 - server.pick(&[]).unwrap();
            let ip = server.trunks[next].ip();
            let relay = site.relays.iter().find(|relay| relay.address.ip() == ip).unwrap();
            relay.set(Mode::LosesReply);
            call(&mut client, &mut file).unwrap();
            assert_eq!(relay.mode(), Mode::Cut);
            relay.set(Mode::Open);
            client.discover();
            assert_eq!(in_use(&client).len(), 2);
        }
        assert_eq!(
            (site.locks(), site.server.status().opens),
            (vec![(5, Some(5)), (20, Some(10))], 2)
        );
    }
}

#[test]
pub fn a_lost_reply_is_found_at_an_address_that_was_not_in_use() {
    let site = Site::start(&[1, 2], volume());
    let (mut client, _file) = holder(&site, &Options { trunks: false, ..patient() });
    site.relays[0].set(Mode::LosesReply);
    client.mkdir(&client.root(), "dir", 0o700).unwrap();
    assert_eq!((in_use(&client), site.locks()), (vec![loopback(2)], vec![(0, Some(10))]));
}

#[test]
fn a_lock_that_is_never_answered_leaves_its_file_in_doubt() {
    let site = Site::start(&[1], volume());
    let (mut client, mut file) = holder(&site, &patient());
    site.relays[0].set(Mode::LosesReply);
    assert!(client.lock(&mut file, 20.., LockKind::Shared).unwrap_err().is_path_down());
    site.relays[0].set(Mode::Open);
    client.renew().unwrap();
    assert!(matches!(client.write(&mut file, 0, b"x").unwrap_err().cause(), Cause::InDoubt));
}

/// Makes and removes files under a lock, while another thread runs `fault` at some point.
fn work_through(site: &Site, fault: impl FnOnce() + Send) -> Client {
    let (mut client, mut file) = holder(site, &patient());
    std::thread::scope(|scope| {
        let before = site.relays[0].calls();
        let fault = scope.spawn(move || {
            wait_until(|| site.relays[0].calls() > before + 50);
            fault();
        });
        let mut rounds_after = 0;
        while rounds_after < 5 {
            rounds_after += usize::from(fault.is_finished());
            put_file(&mut client, "other", b"more");
            client.remove(&client.root(), "other").unwrap();
            client.lock(&mut file, 20.., LockKind::Shared).unwrap();
            client.unlock(&mut file, 20..).unwrap();
        }
    });
    assert_eq!((site.locks(), site.server.status().opens), (vec![(0, Some(10))], 1));
    client
}

fn wait_until(condition: impl Fn() -> bool) {
    for _ in 0..120_000 {
        if condition() {
            return;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    panic!("the load has stopped");
}

#[test]
pub fn cutting_a_trunk_under_load_fails_no_request_and_loses_no_lock() {
    let site = Site::start(&[1, 2], volume());
    let client = work_through(&site, || site.relays[0].set(Mode::Cut));
    assert_eq!(in_use(&client), [loopback(2)]);
}

#[test]
pub fn draining_a_trunk_under_load_fails_no_request_and_loses_no_lock() {
    let site = Site::start(&[1, 2], volume());
    let drain = || assert_eq!(site.server.drain(loopback(1), false).unwrap(), []);
    let mut client = work_through(&site, drain);
    client.discover();
    assert_eq!(in_use(&client), [loopback(2)]);

    site.server.undrain(loopback(1)).unwrap();
    client.discover();
    assert_eq!(in_use(&client).len(), 2);
}

#[test]
fn moved_on_the_only_known_address_leads_to_another_of_the_same_server() {
    let site = Site::start(&[1, 2], volume());
    let options = Options { trunks: false, ..patient() };
    let (mut client, mut file) = holder(&site, &options);
    let stateid = client.opens.get(file.key).unwrap().state.stateid;
    site.server.drain(loopback(1), true).unwrap();
    client.unlock(&mut file, 0..5).unwrap();
    assert_eq!(client.opens.get(file.key).unwrap().state.stateid, stateid);
    assert_eq!((in_use(&client), site.locks()), (vec![loopback(2)], vec![(5, Some(5))]));

    let late = Client::connect(&site.target("/vol"), &options).unwrap();
    assert_eq!(in_use(&late), [loopback(2)]);
}

#[test]
fn the_trunks_serve_each_file_system_of_their_server() {
    let builder = Server::builder(volume()).export(volume().at("/more"));
    let site = Site::behind(relays(&[1, 2]), builder);
    let mut client = site.client("/");
    let tops = ["vol", "more"].map(|name| client.lookup(&client.root(), name).unwrap());
    site.server.drain(loopback(1), false).unwrap();
    for top in &tops {
        for name in ["a", "b"] {
            client.mkdir(top, name, 0o700).unwrap();
        }
    }
    assert_eq!(tops.map(|top| client.trunks(&top).len()), [1, 1]);
    assert_eq!((in_use(&client).len(), site.server.clients().len()), (2, 1));
}

#[test]
fn an_address_that_is_no_longer_listed_is_not_dialled_again() {
    let (first, other) = (Mock::start(|_| None), Relay::start(loopback(2)));
    let front = Relay::start(loopback(1));
    for relay in [&front, &other] {
        relay.lead_to(first.address);
    }
    let entry = |relay: &Relay| location(relay.address, "/").host.on_the_wire();
    first.store().locations = vec![entry(&front), entry(&other)];
    let target = format!("{}:/", front.address).parse().unwrap();
    let mut client = Client::connect(&target, &patient()).unwrap();
    first.store().locations.pop();
    client.discover();
    assert_eq!(in_use(&client).len(), 2);

    other.set(Mode::Cut);
    for _ in 0..2 {
        client.lookup(&client.root(), "name").unwrap();
    }
    other.set(Mode::Open);
    client.discover();
    front.set(Mode::Cut);
    assert!(client.renew().unwrap_err().is_path_down());
    assert!(!other.has_been_dialled());
}

#[test]
pub fn bench_loads_every_trunk_and_outlasts_a_cut_and_a_drain() {
    for workload in [Workload::OpenClose, Workload::Write4K] {
        let site = Site::start(&[1, 2, 3], volume());
        let settings = Settings {
            client: patient(),
            connections: 3,
            working_set_bytes: 1 << 20,
            duration: Duration::from_secs(600),
            ..Settings::default()
        };
        let outcome = std::thread::scope(|scope| {
            let run = scope.spawn(|| bench::run(&site.target("/vol"), workload, &settings));
            let go_on = |relay: &Relay| {
                let before = relay.calls();
                wait_until(|| relay.calls() > before + 300 || run.is_finished());
            };
            site.relays.iter().for_each(go_on);
            site.relays[0].set(Mode::Cut);
            go_on(&site.relays[1]);
            site.server.drain(loopback(2), false).unwrap();
            go_on(&site.relays[2]);
            settings.stop.store(true, Ordering::Relaxed);
            run.join().unwrap()
        });
        assert_eq!(outcome.unwrap_err().to_string(), "stopped before the end");
        assert_eq!(site.server.status().opens, 0);
    }
}
