//! Random opens, locks and lapses on the table and on a plain model: a list of opens, each with a
//! mode for every byte of every lock-owner.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::proto::{LOCK_TO_END, LockType};

const CLIENTS: usize = 3;
const NAMES: [&str; 2] = ["x", "y"];
/// The last one stands for all bytes from there on.
const BYTES: usize = 12;

/// A client, one of its open-owners, and a file.
type OpenKey = (usize, &'static str, &'static str);

struct Open {
    stateid: StateId,
    /// The access and deny of each OPEN in force.
    shares: Vec<(u32, u32)>,
    lockers: BTreeMap<&'static str, (StateId, [Option<LockMode>; BYTES])>,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Open(u32, u32),
    Downgrade(u32, u32),
    Close,
    Lock(&'static str, (usize, usize), Option<LockMode>),
    Release(&'static str),
    /// The client falls silent for more than a lease, and the others do not.
    Lapse,
    Reboot,
}

fn steps() -> impl Strategy<Value = Vec<(OpenKey, Step)>> {
    let name = || prop::sample::select(&NAMES[..]);
    let share = || (prop_oneof![1..=3u32, Just(3)], prop_oneof![1 => 1..=3u32, 6 => Just(0)]);
    let span = (0..BYTES, 0..BYTES).prop_map(|(a, b)| (a.min(b), a.max(b)));
    let short = (0..BYTES - 1, 0..2usize).prop_map(|(first, more)| (first, first + more));
    let mode = prop::sample::select(&[None, Some(LockMode::Shared), Some(LockMode::Exclusive)][..]);
    let step = prop_oneof![
        12 => share().prop_map(|(access, deny)| Step::Open(access, deny)),
        3 => share().prop_map(|(access, deny)| Step::Downgrade(access, deny)),
        3 => Just(Step::Close),
        50 => (name(), prop_oneof![span, short], mode).prop_map(|(name, span, mode)| Step::Lock(name, span, mode)),
        2 => name().prop_map(Step::Release),
        1 => Just(Step::Lapse),
        1 => Just(Step::Reboot),
    ];
    prop::collection::vec(((0..CLIENTS, name(), name()), step), 1..200)
}

fn range((first, last): (usize, usize)) -> Range {
    let length = if last == BYTES - 1 { LOCK_TO_END } else { (last - first + 1) as u64 };
    Range::new(first as u64, length).unwrap()
}

fn union(shares: &[(u32, u32)]) -> (u32, u32) {
    shares.iter().fold((0, 0), |total, share| (total.0 | share.0, total.1 | share.1))
}

struct World {
    fx: Fixture,
    now: u64,
    boots: [u8; CLIENTS],
    ids: [ClientId; CLIENTS],
    lapsed: [bool; CLIENTS],
    opens: BTreeMap<OpenKey, Open>,
}

impl World {
    fn new() -> Self {
        let fx = Fixture::with(Settings { max_bytes: 1 << 30, ..Fixture::SETTINGS });
        let ids = std::array::from_fn(|client| fx.client(0, &client.to_string(), 0));
        Self {
            fx,
            now: 0,
            boots: [0; CLIENTS],
            ids,
            lapsed: [false; CLIENTS],
            opens: BTreeMap::new(),
        }
    }

    fn reboot(&mut self, client: usize) {
        self.boots[client] += 1;
        self.ids[client] = self.fx.client(self.now, &client.to_string(), self.boots[client]);
        self.lapsed[client] = false;
        self.opens.retain(|key, _| key.0 != client);
        // Keeps the table from filling up with ended clients.
        self.fx.table.sweep(Millis(self.now), drop);
    }

    /// Checks a verdict against the clients that were in the way. Only those may have lost their
    /// lease, and only if it had lapsed; all of them must have, if the request was granted.
    fn judge(&mut self, granted: bool, rivals: &[usize]) {
        assert_eq!(granted, rivals.iter().all(|&rival| self.lapsed[rival]), "rivals: {rivals:?}");
        for client in 0..CLIENTS {
            let ended = |_: &ClientId, record: &Arc<Client>| record.lease.ended_at().is_some();
            if self.fx.table.clients.with(&self.ids[client], ended).unwrap() {
                assert!(self.lapsed[client] && rivals.contains(&client));
                self.reboot(client);
            } else {
                assert!(!(granted && rivals.contains(&client)));
            }
        }
    }

    fn apply(&mut self, key: OpenKey, step: Step) {
        let (client, now) = (key.0, self.now);
        self.fx.table.renew(at(now), self.ids[client]).unwrap();
        self.lapsed[client] = false;
        match step {
            Step::Open(access, deny) => self.open(key, access, deny),
            Step::Downgrade(access, deny) => self.downgrade(key, (access, deny)),
            Step::Lock(locker, span, Some(mode)) => self.lock(key, locker, span, mode),
            Step::Lock(locker, span, None) => self.unlock(key, locker, span),
            Step::Release(locker) => self.release(client, locker),
            Step::Reboot => self.reboot(client),
            Step::Close => {
                let Some(open) = self.opens.remove(&key) else { return };
                self.fx.close(now, open.stateid).unwrap();
                for (stateid, _) in open.lockers.into_values() {
                    assert_eq!(self.fx.write(now, key.2, stateid), Err(Status::BadStateId));
                }
            }
            Step::Lapse => {
                self.now += LEASE + 1;
                // One that stays silent through a second lapse might be swept as idle.
                self.lapsed = std::array::from_fn(|other| other == client);
                for other in (0..CLIENTS).filter(|&other| other != client) {
                    self.fx.table.renew(at(self.now), self.ids[other]).unwrap();
                }
            }
        }
    }

    fn open(&mut self, key: OpenKey, access: u32, deny: u32) {
        let clashes =
            |open: &Open| open.shares.iter().any(|held| held.0 & deny != 0 || held.1 & access != 0);
        let rivals: Vec<_> = self
            .opens
            .iter()
            .filter(|(other, open)| other.2 == key.2 && clashes(open))
            .map(|(other, _)| other.0)
            .collect();
        let outcome = self.fx.open(
            self.now,
            owner(self.ids[key.0], key.1),
            key.2,
            Share::new(access, deny).unwrap(),
        );
        self.judge(outcome.is_ok(), &rivals);
        let Ok(stateid) = outcome else { return assert_eq!(outcome, Err(Status::ShareDenied)) };
        let before = StateId { seqid: 0, ..stateid };
        let open = self.opens.entry(key).or_insert(Open {
            stateid: before,
            shares: vec![],
            lockers: BTreeMap::new(),
        });
        assert_eq!(stateid, StateId { seqid: open.stateid.seqid + 1, ..open.stateid });
        open.stateid = stateid;
        open.shares.push((access, deny));
    }

    fn downgrade(&mut self, key: OpenKey, target: (u32, u32)) {
        let Some(open) = self.opens.get_mut(&key) else { return };
        let mut kept = open.shares.clone();
        kept.retain(|&share| union(&[share, target]) == target);
        let (holding, mut claim) = self.fx.claim(self.now, OwnerKind::Open, open.stateid).unwrap();
        let outcome =
            self.fx.table.downgrade(&mut claim, &holding, Share::new(target.0, target.1).unwrap());
        if union(&kept) == target {
            (open.stateid, open.shares) = (outcome.unwrap(), kept);
        } else {
            assert_eq!(outcome, Err(Status::Inval));
        }
    }

    /// The runs of equal mode that other lock-owners have, and that clash with this request.
    fn in_the_way(
        &self,
        key: OpenKey,
        locker: &str,
        span: (usize, usize),
        mode: LockMode,
    ) -> Vec<(usize, &str, Range, LockMode)> {
        let mut found = Vec::new();
        for (other, open) in self.opens.iter().filter(|(other, _)| other.2 == key.2) {
            for (&name, (_, bytes)) in
                open.lockers.iter().filter(|(name, _)| (other.0, **name) != (key.0, locker))
            {
                let mut first = 0;
                for run in bytes.chunk_by(PartialEq::eq) {
                    let last = first + run.len() - 1;
                    if let Some(held) =
                        run[0].filter(|&held| [held, mode].contains(&LockMode::Exclusive))
                        && first <= span.1
                        && last >= span.0
                    {
                        found.push((other.0, name, range((first, last)), held));
                    }
                    first = last + 1;
                }
            }
        }
        found
    }

    fn lock(&mut self, key: OpenKey, locker: &'static str, span: (usize, usize), mode: LockMode) {
        let Some(open) = self.opens.get(&key) else { return };
        let request = LockRequest { range: range(span), mode };
        let outcome = match open.lockers.get(locker) {
            None => self.fx.first_lock(self.now, open.stateid, locker, request),
            Some(&(stateid, _)) => self.fx.lock(self.now, stateid, request),
        };
        let needed = if mode == LockMode::Shared { share::READ } else { share::WRITE };
        if union(&open.shares).0 & needed == 0 {
            return assert_eq!(outcome.map_err(status_of), Err(Status::OpenMode));
        }
        let in_the_way = self.in_the_way(key, locker, span, mode);
        match &outcome {
            Ok(_) => {}
            Err(LockError::Failed(status)) => panic!("{status}"),
            // The reported lock is a whole run, so locks were split and merged as they should be.
            Err(LockError::Denied(conflict)) => {
                let denial = conflict.denial();
                assert!(in_the_way.iter().any(|&(client, name, range, mode)| {
                    denial.owner == owner(self.ids[client], name)
                        && (denial.offset, denial.length) == (range.offset(), range.length())
                        && (denial.lock_type == LockType::Write) == (mode == LockMode::Exclusive)
                }));
            }
        }
        let rivals: Vec<_> = in_the_way.iter().map(|lock| lock.0).collect();
        self.judge(outcome.is_ok(), &rivals);
        let asker = owner(self.ids[key.0], locker);
        let tested = self.fx.table.test_lock(self.fx.file(key.2), asker, request, Millis(self.now));
        assert_eq!(tested.is_ok(), outcome.is_ok());
        let Ok(stateid) = outcome else { return };
        let held = self
            .opens
            .get_mut(&key)
            .unwrap()
            .lockers
            .entry(locker)
            .or_insert((stateid, [None; BYTES]));
        held.0 = stateid;
        held.1[span.0..=span.1].fill(Some(mode));
    }

    fn unlock(&mut self, key: OpenKey, locker: &str, span: (usize, usize)) {
        let Some(held) = self.opens.get_mut(&key).and_then(|open| open.lockers.get_mut(locker))
        else {
            return;
        };
        held.0 = self.fx.unlock(self.now, held.0, range(span)).unwrap();
        held.1[span.0..=span.1].fill(None);
    }

    fn release(&mut self, client: usize, locker: &str) {
        let outcome = ready(
            self.fx.table.release_lock_owner(owner(self.ids[client], locker), Millis(self.now)),
        );
        let mut opens: Vec<_> = self
            .opens
            .iter_mut()
            .filter(|(key, _)| key.0 == client)
            .map(|(_, open)| open)
            .collect();
        if opens
            .iter()
            .filter_map(|open| open.lockers.get(locker))
            .any(|held| held.1 != [None; BYTES])
        {
            return assert_eq!(outcome, Err(Status::LocksHeld));
        }
        assert_eq!(outcome, Ok(()));
        opens.iter_mut().for_each(|open| open.lockers.retain(|name, _| *name != locker));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn shares_and_locks_follow_the_plain_model(steps in steps()) {
        let mut world = World::new();
        steps.into_iter().for_each(|(key, step)| world.apply(key, step));
        world.fx.assert_drains();
    }
}

#[test]
fn a_range_may_not_be_empty_or_run_over_the_top() {
    assert_eq!(Range::new(5, 0), Err(Status::Inval));
    assert_eq!(Range::new(2, u64::MAX - 1), Err(Status::Inval));
    assert_eq!(Range::new(1, u64::MAX - 1).map(Range::length), Ok(u64::MAX - 1));
    assert_eq!(Range::new(u64::MAX, LOCK_TO_END).map(Range::offset), Ok(u64::MAX));
}
