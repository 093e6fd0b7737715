//! Tests of NFSv4.0 again, in sessions.

use super::fixture::*;
use crate::Server;
use crate::client::{Client, Options, Status};

macro_rules! again {
    ($($module:ident::$name:ident,)*) => {$(
        #[test]
        fn $name() {
            MINOR_VERSION.set(1);
            super::$module::$name();
        }
    )*};
}

again! {
    trunks::listed_addresses_become_one_client_and_share_the_calls,
    trunks::a_call_whose_reply_is_lost_runs_once,
    trunks::a_lost_reply_is_found_at_an_address_that_was_not_in_use,
    trunks::cutting_a_trunk_under_load_fails_no_request_and_loses_no_lock,
    trunks::draining_a_trunk_under_load_fails_no_request_and_loses_no_lock,
    trunks::bench_loads_every_trunk_and_outlasts_a_cut_and_a_drain,
    replicas::a_replica_is_the_last_resort_and_gets_the_opens_and_locks_anew,
    replicas::a_restarted_server_gets_the_locks_reclaimed_and_the_unstable_data_again,
    replicas::locks_that_the_server_took_away_are_not_taken_back,
    referrals::a_lookup_crosses_a_referral_and_the_client_works_on_both_servers,
    probe::trunks_a_replica_and_a_dead_address_get_their_roles,
    ganesha::seqids_stay_in_step_through_refused_opens_and_locks,
    ganesha::every_workload_runs_within_the_limits_and_leaves_nothing,
}

#[test]
fn the_version_that_is_asked_for_is_used_or_else_the_error_says_so() {
    let site = Site::behind(relays(&[1]), Server::builder(volume()).minor_versions([2]));
    let connect = |minor_version| {
        Client::connect(&site.target("/vol"), &Options { minor_version, ..patient() })
    };
    assert_eq!(
        [0, 1].map(|version| connect(version).unwrap_err().status()),
        [Some(Status::MinorVersMismatch); 2]
    );
    assert!(connect(3).unwrap_err().to_string().contains("give 0, 1 or 2"));
    put_file(&mut connect(2).unwrap(), "file", b"data");
    assert_eq!(site.server.clients()[0].minor_version, 2);
}
