//! The fuzz targets on their samples, changed at random from a fixed seed.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

fn holds_for_changed_samples(name: &str, target: fn(&[u8]), cases: u32) {
    let byte = prop_oneof![select(&[0, 1, 2, 3, 4, 0x80, 0xff][..]), any::<u8>()];
    let changes = (
        select(super::samples(name)),
        vec((any::<Index>(), byte), 0..5),
        proptest::option::weighted(0.1, any::<Index>()),
    );
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&changes, |(mut bytes, edits, cut)| {
        for (at, byte) in edits {
            *at.get_mut(&mut bytes) = byte;
        }
        target(&bytes[..cut.map_or(bytes.len(), |cut| cut.index(bytes.len()))]);
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn the_server_and_the_client_find_the_same_records_in_any_stream() {
    holds_for_changed_samples("records", super::records, 500);
}

#[test]
fn any_rpc_header_is_refused_or_written_as_it_was_read() {
    holds_for_changed_samples("rpc", super::rpc, 2000);
}

#[test]
fn any_calls_get_proper_replies_and_leave_nothing_behind() {
    holds_for_changed_samples("compound", super::compound, 300);
}

#[test]
fn only_the_handle_that_was_issued_passes() {
    holds_for_changed_samples("handle", super::handle, 2000);
}

#[test]
fn any_snapshot_is_refused_or_taken_in_and_leaves_nothing_behind() {
    holds_for_changed_samples("snapshot", super::snapshot, 1000);
}
