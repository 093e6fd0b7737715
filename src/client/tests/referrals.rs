//! Following referrals, as far as they can be trusted.

use super::fixture::*;
use super::mock::Mock;
use super::relay::{Mode, Relay};
use crate::client::error::Cause;
use crate::client::*;
use crate::{Export, IpNet, Location, Server};

fn referral(to: Location) -> Export {
    Export::referral(to).at("/away")
}

#[test]
fn a_referral_in_the_target_is_followed_with_the_rest_of_the_path() {
    let home = Site::start(&[3, 4], volume());
    let mut maker = home.client("/vol");
    let dir = maker.mkdir(&maker.root(), "dir", 0o700).unwrap();
    let middle = Site::start(&[2], referral(home.location("/vol")));
    let front = Site::start(&[1], referral(middle.location("/away")));
    let client = front.client("/away/dir");
    assert_eq!((client.root(), in_use(&client)), (dir, vec![loopback(3), loopback(4)]));
}

#[test]
pub fn a_lookup_crosses_a_referral_and_the_client_works_on_both_servers() {
    let far = Site::start(&[2], volume());
    let builder = Server::builder(volume()).export(referral(far.location("/vol")));
    let near = Site::behind(relays(&[1]), builder);
    let mut client = near.client("/");
    let [here, there] = ["vol", "away"].map(|name| client.lookup(&client.root(), name).unwrap());
    assert_eq!(client.lookup(&client.root(), "away").unwrap(), there);
    for (dir, start) in [(&here, 1), (&there, 2)] {
        let mut file = client.create(dir, "file", 0o600).unwrap();
        client.lock(&mut file, start.., LockKind::Shared).unwrap();
    }
    assert_eq!((near.locks(), far.locks()), (vec![(1, None)], vec![(2, None)]));
    assert_eq!(near.server.clients()[0].name, far.server.clients()[0].name);
    let error = client.rename(&here, "file", &there, "moved").unwrap_err();
    assert_eq!(error.status(), Some(Status::XDev));

    // A server that is gone does not cost the lease on the other.
    near.relays[0].set(Mode::Cut);
    let before = far.relays[0].calls();
    assert!(client.renew().is_err());
    assert!(far.relays[0].calls() > before);
}

#[test]
fn a_dead_location_gives_way_to_the_next() {
    let (dead, home) = (Relay::start(loopback(2)), Site::start(&[3], volume()));
    dead.set(Mode::Cut);
    let export = referral(location(dead.address, "/vol")).replica(home.location("/vol"));
    assert_eq!(in_use(&Site::start(&[1], export).client("/away")), [loopback(3)]);
}

#[test]
fn a_loop_of_referrals_is_an_error() {
    let [first, second] = [1, 2].map(|host| relays(&[host]));
    let to = |relays: &[Relay]| Server::builder(referral(location(relays[0].address, "/away")));
    let (to_first, to_second) = (to(&first), to(&second));
    let sites = [Site::behind(first, to_second), Site::behind(second, to_first)];
    let error = Client::connect(&sites[0].target("/away"), &patient()).unwrap_err();
    assert!(matches!(error.cause(), Cause::ReferralLoop(_)), "{error}");
}

#[test]
fn referrals_to_an_ever_longer_path_come_to_an_end() {
    let relays = relays(&[1]);
    let builder = Server::builder(referral(location(relays[0].address, "/away/on")));
    let site = Site::behind(relays, builder);
    let mut client = site.client("/");
    let error = client.lookup(&client.root(), "away").unwrap_err();
    assert!(matches!(error.cause(), Cause::ReferralLoop(_)), "{error}");
}

#[test]
fn nothing_is_sent_outside_the_trusted_networks() {
    let outside = Site::start(&[3], volume());
    let export = volume().replica(outside.location("/vol"));
    let builder = Server::builder(export).export(referral(outside.location("/vol")));
    let site = Site::behind(relays(&[1, 2]), builder);
    let options = Options { trusted: vec![IpNet::from(loopback(1))], ..patient() };

    let error = Client::connect(&site.target("/away"), &options).unwrap_err();
    assert!(error.to_string().contains("127.0.0.3, which is outside the trusted"), "{error}");
    probe::run(&site.target("/vol"), &options).unwrap();
    let mut client = Client::connect(&site.target("/vol"), &options).unwrap();
    site.relays[0].set(Mode::Cut);
    client.renew().unwrap_err();
    assert!(!site.relays[1].has_been_dialled() && !outside.relays[0].has_been_dialled());
}

#[test]
fn a_referral_to_nowhere_or_to_no_host_is_named() {
    for (locations, fault) in
        [(vec![], "names no location"), (vec!["a\x1b[2J".into()], r#""a\u{1b}[2J" as a location"#)]
    {
        let mock = Mock::start(|_| None);
        mock.store().is_absent = true;
        mock.store().locations = locations;
        let error = Client::connect(&mock.target(), &patient()).unwrap_err();
        assert!(error.to_string().contains(fault), "{error}");
    }
}
