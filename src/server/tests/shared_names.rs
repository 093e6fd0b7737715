//! The warning about two machines that use one client name.

use std::io::{Read, Seek};
use std::sync::Arc;

use tracing::Dispatch;
use tracing::subscriber::NoSubscriber;

use super::fixture::*;
use crate::backend::Memory;
use crate::namespace::{Presence, Store};
use crate::offline::{IDENTITY, Offline, encode_call, new_table};
use crate::state::Millis;

const LEASE_SECONDS: u64 = 90;

/// The lines that are logged when clients register, each as (second, host, name, boot).
fn warnings(minor_version: u32, arrivals: &[(u64, u8, &str, u8)]) -> Vec<String> {
    let server = Offline::new(new_table(1, LEASE_SECONDS * 1000));
    let store = Store::new(IDENTITY, Arc::new(Memory::new()), Arc::default(), 0);
    server.publish(store, Presence::Present);
    let file = Arc::new(tempfile::tempfile().unwrap());
    // With one dispatcher alone, `tracing` lets any other thread switch a log line off for good.
    let _second = Dispatch::new(NoSubscriber::new());
    let subscriber = tracing_subscriber::fmt().with_writer(file.clone()).finish();
    tracing::subscriber::with_default(subscriber, || {
        for (xid, &(second, host, name, boot)) in (0..).zip(arrivals) {
            let call = |op| {
                let reply = server.answer(host, Millis(1 + second * 1000), encode_call(xid, &[op]));
                results_of(&reply.unwrap()[4..])
            };
            let confirm = if minor_version == 0 {
                Op::SetClientIdConfirm(call(set_client_id(name.as_bytes(), boot)).last())
            } else {
                let known = call(Op::ExchangeId(exchange_id(name.as_bytes(), boot)));
                Op::CreateSession(create_session(&known.last(), LIMITS))
            };
            call(confirm).ok();
        }
    });
    let mut log = String::new();
    (&*file).rewind().and_then(|()| (&*file).read_to_string(&mut log)).unwrap();
    log.lines().map(Into::into).collect()
}

#[test]
fn machines_that_evict_each_other_get_a_warning_a_minute_with_the_name_addresses_and_remedy() {
    for minor_version in [0, 2] {
        let turn = |second: u64| (second, 7 + second as u8 % 2, "web\n", second as u8 % 2);
        let lines = warnings(minor_version, &(0..100).map(turn).collect::<Vec<_>>());
        assert_eq!(lines.len(), 2, "{lines:?}");
        for part in ["WARN", r#""web\n""#, "192.0.2.7", "192.0.2.8", "host name", "nfs4_unique_id"]
        {
            assert!(lines[0].contains(part), "{part} is not in {}", lines[0]);
        }
    }
}

#[test]
fn machines_behind_one_address_get_the_warning_once_an_evicted_one_returns() {
    for minor_version in [0, 2] {
        let arrivals = [(0, 7, "web", 1), (1, 7, "web", 2), (2, 7, "web", 1)];
        assert_eq!(warnings(minor_version, &arrivals).len(), 1);
    }
}

#[test]
fn reboots_and_further_addresses_get_no_warning() {
    for minor_version in [0, 2] {
        let arrivals = [
            (0, 7, "web", 1),
            (1, 7, "web", 2),
            // A second address of the same boot, and a reboot that shows there first.
            (2, 8, "web", 2),
            (3, 8, "web", 3),
            // Linux drops its own state by way of a verifier of all ones.
            (4, 8, "web", 0xff),
            (5, 8, "web", 3),
            (6, 8, "web", 0xff),
            (7 + LEASE_SECONDS, 9, "web", 4),
        ];
        assert_eq!(warnings(minor_version, &arrivals), [""; 0]);
    }
}

#[test]
fn many_names_do_not_flood_the_log() {
    let pair = |name| [(0, 7, name, 1), (0, 8, name, 2)];
    let arrivals: Vec<_> = (0..50).flat_map(|_| pair(unique_text())).collect();
    assert_eq!(warnings(0, &arrivals).len(), 10);
}
