//! Following a file system to another server, with its state and without.

use super::fixture::{hold, loopback, patient};
use super::mock::*;
use super::relay::{Mode, Relay};
use crate::client::error::Cause;
use crate::client::*;
use crate::proto::{ClientId, LockArgs, Op, OpCode, OpenArgs, OpenClaim};

fn plain() -> Mock {
    Mock::start(|_| None)
}

fn holder(source: &Mock) -> (Client, File) {
    let mut client = Client::connect(&source.target(), &patient()).unwrap();
    let file = hold(&mut client);
    (client, file)
}

fn hand_over(source: &Mock, to: &[&Mock]) {
    let entries = to.iter().map(|mock| mock.entry()).collect();
    let mut store = source.store();
    (store.is_absent, store.has_lease_moved, store.locations) = (true, true, entries);
}

/// The id string and boot verifier of its first SETCLIENTID.
fn identity(mock: &Mock) -> String {
    let call = &mock.calls_with(&["SetClientId("])[0].1;
    call[..call.find("callback").unwrap()].into()
}

#[test]
fn state_that_moved_is_used_as_it_is_under_either_clientid() {
    for id in [ClientId(1), ClientId(7)] {
        let (source, destination) = (plain(), plain());
        destination.store().client = id;
        let (mut client, mut file) = holder(&source);
        hand_over(&source, &[&destination]);
        client.lock(&mut file, 20.., LockKind::Shared).unwrap();
        client.close(file).unwrap();

        assert_eq!(source.calls_with(&["Locations Renew"]).len(), 1);
        assert_eq!(identity(&source), identity(&destination));
        // MOVED has used up no seqid, but its xid.
        let (refused, granted) =
            (source.calls_with(&["Existing"]), destination.calls_with(&["Existing"]));
        assert!(refused[0].1 == granted[0].1 && refused[0].0 != granted[0].0);
        assert_eq!(destination.seqids(), [(OpCode::Close, 3)]);
        assert_eq!(destination.calls_with(&["ReleaseLockOwner", &format!("{id:?}")]).len(), 1);
    }
}

#[test]
fn an_idle_holder_learns_of_the_move_from_its_renewal() {
    let (source, destination) = (plain(), plain());
    let (mut client, file) = holder(&source);
    client.discover();
    assert_eq!(source.calls_with(&["Locations"]), source.calls_with(&["GetFh Locations"]));
    hand_over(&source, &[&destination]);
    client.renew().unwrap();
    assert!(!source.store().has_lease_moved);
    assert_eq!(client.trunks(file.handle())[0].0, destination.address);
    assert_eq!(destination.count(OpCode::Open), 0);
    client.check(&file).unwrap();
}

#[test]
fn delay_and_lease_moved_each_use_up_a_seqid() {
    let mut answers = [Status::Delay, Status::LeaseMoved].into_iter();
    let source =
        Mock::start(move |op| matches!(op, Op::Close(_)).then(|| answers.next().map(Err))?);
    let (mut client, file) = holder(&source);
    client.close(file).unwrap();
    assert_eq!(source.seqids()[1..], [3, 4, 5].map(|seqid| (OpCode::Close, seqid)));
}

/// It knows no stateid that it has not issued, and answers reclaims and other locks as given.
fn stateless(reclaim: Option<Status>, lock: Option<Status>) -> Mock {
    Mock::start(move |op| match op {
        Op::Read(_) => Some(Err(Status::StaleStateId)),
        Op::Open(OpenArgs { claim: OpenClaim::Previous(_), .. })
        | Op::Lock(LockArgs { reclaim: true, .. }) => reclaim.map(Err),
        Op::Lock(_) => lock.map(Err),
        _ => None,
    })
}

#[test]
fn state_that_did_not_move_is_reclaimed_for_every_file() {
    let (source, destination) = (plain(), stateless(None, Some(Status::Grace)));
    let (mut client, file) = holder(&source);
    let other = hold(&mut client);
    hand_over(&source, &[&destination]);
    client.renew().unwrap();
    let counts = ["Previous", "reclaim: true"].map(|part| destination.calls_with(&[part]).len());
    assert_eq!(counts, [2, 2]);
    client.close(file).and(client.close(other)).unwrap();
}

#[test]
fn without_a_grace_period_locks_are_taken_anew_or_reported_as_lost() {
    for refusal in [None, Some(Status::Denied)] {
        let (source, destination) = (plain(), stateless(Some(Status::NoGrace), refusal));
        let (mut client, mut file) = holder(&source);
        hand_over(&source, &[&destination]);
        let outcome = client.write(&mut file, 0, b"x");
        assert_eq!(outcome.is_err_and(|error| error.is_state_lost()), refusal.is_some());
        assert_eq!(destination.calls_with(&["reclaim: false"]).len(), 1);
        assert_eq!(destination.count(OpCode::Write), usize::from(refusal.is_none()));
    }
}

#[test]
fn a_destination_that_is_not_ready_is_waited_for_ahead_of_a_replica() {
    let mut refusals = 0..3;
    let destination = Mock::start(move |op| {
        matches!(op, Op::GetFh).then(|| refusals.next().map(|_| Err(Status::Moved)))?
    });
    let (source, replica) = (plain(), plain());
    let (mut client, file) = holder(&source);
    hand_over(&source, &[&destination, &replica]);
    client.close(file).unwrap();
    assert_eq!((destination.count(OpCode::Close), replica.store().calls.len()), (1, 0));
}

#[test]
fn a_file_system_is_followed_on_and_back() {
    let mocks = [plain(), plain(), plain()];
    let (mut client, mut file) = holder(&mocks[0]);
    // The client misses the middle of the first two moves.
    for moves in [&[(0, 1), (1, 2)][..], &[(2, 0)], &[(0, 1)]] {
        for &(from, to) in moves {
            hand_over(&mocks[from], &[&mocks[to]]);
            let mut store = mocks[to].store();
            (store.is_absent, store.locations) = (false, vec![]);
        }
        client.write(&mut file, 0, b"x").unwrap();
        assert_eq!(client.trunks(file.handle())[0].0, mocks[moves.last().unwrap().1].address);
    }
    assert_eq!(mocks.map(|mock| mock.count(OpCode::Open)), [1, 0, 0]);
}

#[test]
fn a_source_that_died_after_the_move_is_passed_by_way_of_the_known_locations() {
    let (source, destination, relay) = (plain(), plain(), Relay::start(loopback(2)));
    relay.lead_to(source.address);
    source.store().locations = vec![destination.entry()];
    let target = format!("{}:/", relay.address).parse().unwrap();
    let mut client = Client::connect(&target, &patient()).unwrap();
    let file = hold(&mut client);
    relay.set(Mode::Cut);
    client.close(file).unwrap();
    assert_eq!(destination.seqids(), [(OpCode::Close, 3)]);
}

#[test]
fn a_move_out_of_the_trusted_networks_is_not_followed() {
    let (source, destination) = (plain(), Mock::start_on("127.0.0.2", |_| None));
    let options = Options { trusted: vec![loopback(1).into()], ..patient() };
    let mut client = Client::connect(&source.target(), &options).unwrap();
    hand_over(&source, &[&destination]);
    let error = client.list(&client.root()).unwrap_err();
    assert!(matches!(error.cause(), Cause::Untrusted(_)), "{error}");
    assert!(destination.store().calls.is_empty());
}
