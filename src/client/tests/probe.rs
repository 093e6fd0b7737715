//! What a probe says of each address.

use super::fixture::*;
use super::mock::Mock;
use super::relay::Mode;
use crate::client::probe::{Role, run};
use crate::{Export, Server};

fn roles(site: &Site, path: &str) -> Vec<(String, Role)> {
    let paths = run(&site.target(path), &patient()).unwrap().paths;
    let has_reason = |role| matches!(role, Role::Unreachable | Role::Moved);
    assert!(paths.iter().all(|path| path.reason.is_some() == has_reason(path.role)));
    paths.into_iter().map(|path| (format!("{}:{}", path.address, path.path), path.role)).collect()
}

#[test]
pub fn trunks_a_replica_and_a_dead_address_get_their_roles() {
    let replica = Site::start(&[4], volume());
    let site = Site::start(&[1, 2, 3], volume().replica(replica.location("/vol")));
    site.relays[1].set(Mode::Cut);
    let mut client = site.client("/vol");
    client.mkdir(&client.root(), "dir", 0o700).unwrap();
    let expected = [Role::Trunk, Role::Unreachable, Role::Trunk, Role::Replica];
    let expected = (1..).map(|host| format!("127.0.0.{host}:/vol")).zip(expected);
    assert_eq!(roles(&site, "/vol/dir"), expected.collect::<Vec<_>>());
}

#[test]
fn an_address_that_refers_elsewhere_is_shown_with_where_it_leads() {
    let home = Site::start(&[2, 3], volume());
    let export = Export::referral(home.location("/vol")).at("/away");
    let front = Site::behind(relays(&[1]), Server::builder(export));
    let trunk = |host| (format!("127.0.0.{host}:/vol"), Role::Trunk);
    let referrer = ("127.0.0.1:/away".into(), Role::Moved);
    assert_eq!(roles(&front, "/away"), [referrer, trunk(2), trunk(3)]);

    home.server.drain(loopback(2), true).unwrap();
    assert_eq!(roles(&home, "/vol"), [("127.0.0.2:/vol".into(), Role::Moved), trunk(3)]);
}

#[test]
fn what_a_server_lists_is_escaped_and_bounded() {
    let mock = Mock::start(|_| None);
    mock.store().locations = (0..1000).map(|index| format!("\x1b[{index}m")).collect();
    let paths = run(&mock.target(), &patient()).unwrap().paths;
    assert_eq!((paths.len(), &*paths[1].address), (33, r"\u{1b}[0m"));
    assert!(!paths[1].reason.as_ref().unwrap().contains('\x1b'));
}
