//! Grants, recalls and revocations in virtual time (RFC 7530 §10.2.1 and §10.4).

use super::super::volume::CONTENDED_MILLIS;
use super::recovery::Boot;
use super::*;

fn reading() -> Share {
    Share::new(share::READ, share::NONE).unwrap()
}

impl Fixture {
    /// A client with a write delegation of "f".
    fn writer(&self, name: &str) -> (ClientId, Arc<Holding>, StateId) {
        let client = self.reachable_client(0, name);
        self.open(0, owner(client, "o"), "f", both()).unwrap();
        let (held, stateid) = self.delegate(0, client, "f", Access::Write).unwrap();
        (client, held, stateid)
    }

    /// How many recalls a REMOVE sends, and whether it may go on.
    fn remove(&self, now: u64) -> (usize, Result<(), Status>) {
        let mut sent = 0;
        let remover = Intruder::against_all(Actor { connection: 1, ..at(now) });
        let outcome = self.table.clear_way(self.file("f"), remover, Millis(now), |_| sent += 1);
        (sent, outcome)
    }

    /// Sweeps for a client that is alive but sends no RENEW. Returns how many recalls are sent.
    fn sweep_with(&self, now: u64, client: ClientId) -> usize {
        let mut sent = 0;
        self.table.check_client(client, Millis(now)).unwrap();
        self.table.sweep(Millis(now), |_| sent += 1);
        sent
    }
}

#[test]
fn a_delegation_is_granted_only_beside_what_goes_with_it() {
    let denying = Share::new(share::READ, share::READ).unwrap();
    let writing = Share::new(share::WRITE, share::NONE).unwrap();
    let cases = [
        (reading(), reading(), Access::Read, true),
        (writing, reading(), Access::Read, false),
        (reading(), writing, Access::Write, false),
        (denying, writing, Access::Read, false),
    ];
    for (theirs, ours, access, granted) in cases {
        let fx = Fixture::new();
        let (a, b) = (fx.reachable_client(0, "a"), fx.client(0, "b", 1));
        fx.open(0, owner(b, "o"), "f", theirs).unwrap();
        fx.open(0, owner(a, "o"), "f", ours).unwrap();
        assert_eq!(fx.delegate(0, a, "f", access).is_some(), granted, "{theirs:?} {access:?}");
        assert!(fx.delegate(0, a, "f", access).is_none(), "one for a client and file");
        assert!(fx.delegate(0, b, "f", Access::Read).is_none(), "its path is untested");
        fx.assert_drains();
    }
}

#[test]
fn the_number_of_delegations_is_bounded_for_each_client_and_for_all() {
    let fx = Fixture::new();
    let counts = ["a", "b", "c", "d", "e"].map(|name| {
        let client = fx.reachable_client(0, name);
        let files = (0..9)
            .map(|n| n.to_string())
            .inspect(|file| assert!(fx.open(0, owner(client, "o"), file, reading()).is_ok()));
        files.filter(|file| fx.delegate(0, client, file, Access::Read).is_some()).count()
    });
    assert_eq!(counts, [4, 4, 4, 4, 0]);
    fx.assert_drains();
}

#[test]
fn a_recalled_file_is_not_delegated_again_for_a_while() {
    let fx = Fixture::new();
    let (client, _, stateid) = fx.writer("a");
    assert_eq!([fx.remove(5), fx.remove(5)], [(1, Err(Status::Delay)), (0, Err(Status::Delay))]);
    ready(fx.table.return_delegation(None, fx.file("f"), stateid, Millis(5))).unwrap();
    assert_eq!(fx.remove(5), (0, Ok(())));
    assert!(fx.delegate(4 + CONTENDED_MILLIS, client, "f", Access::Write).is_none());
    let intrusion = fx.volume.intrude(b"f");
    assert!(fx.delegate(5 + CONTENDED_MILLIS, client, "f", Access::Write).is_none());
    drop(intrusion);
    assert!(fx.delegate(5 + CONTENDED_MILLIS, client, "f", Access::Write).is_some());
    fx.assert_drains();
}

/// §10.4.5.
#[test]
fn a_recall_is_repeated_until_it_is_taken_and_revoked_after_a_lease_that_stays() {
    let fx = Fixture::new();
    let (client, held, stateid) = fx.writer("a");
    assert_eq!(fx.remove(10), (1, Err(Status::Delay)));
    assert_eq!(fx.sweep_with(1000, client), 0, "the first is still on its way");
    held.note_recall_outcome(RecallOutcome::Failed);
    assert_eq!(fx.sweep_with(2000, client), 1);
    held.note_recall_outcome(RecallOutcome::Acknowledged);
    assert_eq!(fx.sweep_with(10 + LEASE, client), 0);
    assert_eq!(fx.write(10 + LEASE, "f", stateid), Ok(Grant::Opener));
    fx.sweep_with(11 + LEASE, client);
    assert_eq!(fx.write(11 + LEASE, "f", stateid), Err(Status::BadStateId));
    assert_eq!(fx.table.renew(at(11 + LEASE), client), Ok(()));
    assert!(fx.delegate(2 * LEASE, client, "f", Access::Write).is_none(), "it failed a recall");
    fx.assert_drains();
}

#[test]
fn a_delegation_that_its_client_disowns_for_a_lease_goes_without_a_revocation() {
    let fx = Fixture::new();
    let (client, held, stateid) = fx.writer("a");
    assert_eq!(fx.remove(0), (1, Err(Status::Delay)));
    for (now, outcome) in [(LEASE, Ok(Grant::Opener)), (LEASE + 1, Err(Status::BadStateId))] {
        held.note_recall_outcome(RecallOutcome::Disowned);
        fx.sweep_with(now, client);
        assert_eq!(fx.write(now, "f", stateid), outcome);
    }
    assert_eq!(fx.table.recall_counts(), (1, 0));
    assert!(held.callback().unwrap().allows_delegation());
    fx.assert_drains();
}

/// §10.4.6.
#[test]
fn with_the_path_down_a_client_has_a_lease_from_the_first_renew_that_tells_it() {
    for renewals in [&[][..], &[LEASE / 2], &[LEASE / 2, LEASE]] {
        let fx = Fixture::new();
        let (client, held, stateid) = fx.writer("a");
        assert_eq!(fx.remove(10), (1, Err(Status::Delay)));
        held.callback().unwrap().note_outcome(false);
        held.note_recall_outcome(RecallOutcome::Failed);
        for &now in renewals {
            assert_eq!(fx.table.renew(at(now), client), Err(Status::CbPathDown));
        }
        let deadline = renewals.first().unwrap_or(&10) + LEASE;
        fx.sweep_with(deadline, client);
        assert!(fx.write(deadline, "f", stateid).is_ok());
        fx.sweep_with(deadline + 1, client);
        assert_eq!(fx.write(deadline + 1, "f", stateid), Err(Status::BadStateId));
        assert_eq!(fx.table.renew(at(deadline + 1), client), Ok(()));
    }
}

#[test]
fn a_silent_clients_delegation_gives_way_without_a_recall() {
    let fx = Fixture::new();
    let (_, _, stateid) = fx.writer("a");
    assert_eq!(fx.remove(LEASE + 1), (0, Ok(())));
    assert_eq!(fx.write(LEASE + 1, "f", stateid), Err(Status::Expired));
    fx.assert_drains();
}

#[test]
fn the_delegation_of_a_removed_file_goes_once_its_recall_is_taken() {
    let fx = Fixture::new();
    let (client, held, stateid) = fx.writer("a");
    assert_eq!(fx.remove(0), (1, Err(Status::Delay)));
    fx.table.note_removed(fx.file("f"), Millis(0));
    fx.sweep_with(1, client);
    assert!(fx.write(1, "f", stateid).is_ok());
    held.note_recall_outcome(RecallOutcome::Acknowledged);
    fx.sweep_with(2, client);
    assert_eq!(fx.write(2, "f", stateid), Err(Status::BadStateId));
    assert!(held.callback().unwrap().allows_delegation());
}

/// §10.2.1.
#[test]
fn a_rebooted_clients_delegations_wait_for_it_a_lease_from_its_last_reclaim_or_until_the_purge() {
    for (reclaim_at, purge) in [(None, false), (Some(LEASE), false), (None, true)] {
        let fx = Fixture::new();
        fx.writer("a");
        let heir = fx.client(10, "a", 2);
        let reclaim = |now, file| {
            fx.table.check_bequest(fx.opener(now, heir).gate(), fx.file(file), Millis(now))
        };
        assert_eq!(reclaim(10, "g"), Err(Status::ReclaimBad));
        reclaim_at.inspect(|&now| assert_eq!(reclaim(now, "f"), Ok(Access::Write)));
        let mut deadline = reclaim_at.unwrap_or(10) + LEASE;
        fx.sweep_with(deadline, heir);
        assert_eq!(fx.remove(deadline), (0, Err(Status::Delay)));
        match purge {
            true => fx.table.purge_delegations(heir, Millis(deadline)).unwrap(),
            false => deadline += 1,
        }
        assert_eq!(reclaim(deadline, "f"), Err(Status::Inval));
        assert_eq!(fx.remove(deadline), (0, Ok(())));
        fx.assert_drains();
    }
}

#[test]
fn a_delegation_is_revoked_only_once_that_would_outlive_a_crash() {
    let mut boot = Boot::new(vec![], LEASE);
    let (client, _) = boot.holder(0, "a", both());
    boot.fx.table.callback_of(client).unwrap().note_outcome(true);
    let (_, stateid) = boot.fx.delegate(0, client, "f", Access::Write).unwrap();
    assert_eq!(boot.fx.remove(0), (1, Err(Status::Delay)));
    let now = LEASE + 1;
    assert_eq!([(); 2].map(|()| boot.fx.sweep_with(now, client)), [0; 2]);
    assert!(boot.fx.write(now, "f", stateid).is_ok());
    assert_eq!(boot.crash().may_reclaim(0, "a", true), Ok(()));
    boot.settle(now);
    boot.fx.sweep_with(now, client);
    assert_eq!(boot.fx.write(now, "f", stateid), Err(Status::BadStateId));

    let mut second = boot.crash();
    second.holder(0, "a", both());
    for boot in [&second.crash(), &second] {
        assert_eq!(
            [true, false].map(|delegation| boot.may_reclaim(0, "a", delegation)),
            [Err(Status::ReclaimBad), Ok(())]
        );
    }
    second.settle(LEASE + 1);
    assert_eq!(second.crash().may_reclaim(0, "a", true), Ok(()), "it has had its grace period");

    assert_eq!(boot.fx.reachable_client(now, "a"), client, "a new callback");
    boot.fx.open(now, owner(client, "o"), "g", both()).unwrap();
    let later = now + CONTENDED_MILLIS;
    assert!(boot.fx.delegate(later, client, "g", Access::Write).is_none(), "none to reclaim");
}

#[test]
fn a_reclaimed_delegation_lasts_a_lease_beyond_the_grace_period() {
    let mut first = Boot::new(vec![], LEASE);
    first.holder(0, "a", both());
    let mut boot = first.crash();
    let (client, _) = boot.holder(0, "a", both());
    boot.fx.table.callback_of(client).unwrap().note_outcome(true);
    let (held, stateid) = boot.fx.delegate(0, client, "f", Access::Write).unwrap();
    boot.fx.table.recall_with_grant(&held, Millis(0));
    let ended = LEASE + 500;
    for (now, outcome) in [
        (ended, Ok(Grant::Opener)),
        (ended + LEASE, Ok(Grant::Opener)),
        (ended + LEASE + 1, Err(Status::BadStateId)),
    ] {
        boot.fx.sweep_with(now, client);
        boot.settle(now);
        boot.fx.sweep_with(now, client);
        assert_eq!(boot.fx.write(now, "f", stateid), outcome, "{now}");
    }
}

#[test]
fn a_bequest_outlasts_a_second_reboot_and_a_plain_open_and_does_not_hold_up_its_heir() {
    let fx = Fixture::new();
    fx.writer("a");
    fx.client(10, "a", 2);
    let (actor, ticket) = (Actor { connection: 5, ..at(20) }, fx.offer(at(20), "a", 3).unwrap());
    fx.table.confirm_client(actor, ticket).unwrap();
    let heir = ticket.client;
    for own in [Intruder::against_all(actor), Intruder::without_open(actor, None, Access::Write)] {
        assert!(fx.table.in_the_way(fx.file("f"), own).is_empty());
    }
    fx.table.callback_of(heir).unwrap().note_outcome(true);
    fx.open(20, owner(heir, "o"), "f", both()).unwrap();
    let settle = |now| {
        fx.table.settle_bequest(fx.opener(now, heir).gate(), fx.file("f"), false, Millis(now));
        fx.delegate(now, heir, "f", Access::Write).is_some()
    };
    assert!(!settle(20));
    let claimed = fx.table.check_bequest(fx.opener(20, heir).gate(), fx.file("f"), Millis(20));
    assert_eq!(claimed, Ok(Access::Write));
    assert!(settle(21 + LEASE));
    fx.assert_drains();
}

#[test]
fn a_recall_gets_a_whole_lease_after_a_freeze() {
    let fx = Fixture::new();
    let (client, _, stateid) = fx.writer("a");
    assert_eq!(fx.remove(0), (1, Err(Status::Delay)));
    fx.volume.set_frozen(true);
    fx.sweep_with(2 * LEASE, client);
    fx.volume.set_frozen(false);
    fx.sweep_with(3 * LEASE, client);
    assert!(fx.write(3 * LEASE, "f", stateid).is_ok());
    fx.sweep_with(3 * LEASE + 1, client);
    assert_eq!(fx.write(3 * LEASE + 1, "f", stateid), Err(Status::BadStateId));
}
