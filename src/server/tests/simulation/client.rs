//! A client that has one call under way and one file open at a time, and follows restarts and moves.

use super::belief::{Belief, Grant};
use super::identity::Identity;
use super::{Dice, FILES, LEASE_MILLIS};
use crate::offline::encode_call;
use crate::proto::*;
use crate::rpc::Reply;
use crate::xdr::{Bounded, Decoder};

const RESEND_MILLIS: u64 = 500;
const SEQUENCE_RESULT_BYTES: usize = 36;

/// What it sets out to do. It keeps at it until the outcome is final.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Intent {
    Open(Grant),
    Confirm(Grant),
    Lock(Grant),
    Unlock,
    /// A READ, to prove the open and renew the lease.
    Prove,
    Write(Stability),
    Commit(Verifier),
    GiveBack(StateId),
    Close,
    ReclaimOpen(Grant),
    ReclaimLock(Grant),
    EndReclaims,
}

/// An owner's name is its number, which changes when the owner is given up.
#[derive(Default)]
struct Owner {
    name: [u8; 4],
    seqid: u32,
}

impl Owner {
    fn renew(&mut self) {
        *self = Self { name: (u32::from_be_bytes(self.name) + 1).to_be_bytes(), seqid: 0 };
    }
}

pub struct Client {
    index: usize,
    has_sessions: bool,
    root: Vec<u8>,
    files: [Vec<u8>; 2],
    server: usize,
    identity: Identity,
    /// With sessions, for each server: whether it has had a new clientid there since its last reclaim.
    is_new: [bool; 2],
    /// The same since its last RECLAIM_COMPLETE.
    is_reclaiming: [bool; 2],
    /// With sessions: its open is a reclaimed one, whose record goes if RECLAIM_COMPLETE is late.
    may_lack_record: bool,
    xid: u32,
    /// With when it was first sent, and last.
    call: Option<(Vec<u8>, u64, u64)>,
    intent: Option<Intent>,
    pub file: usize,
    opener: Owner,
    locker: Owner,
    open_id: Option<StateId>,
    lock_id: Option<StateId>,
    delegation_id: Option<StateId>,
    open: Option<Belief>,
    lock: Option<Belief>,
    delegation: Option<Belief>,
    /// From when a delegation may be revoked, and whether the client knows of its recall.
    revocable: u64,
    is_recalled: bool,
    number: u64,
    /// For each file, the last number that it wrote and was told is stable.
    pub stable_numbers: [u64; 2],
}

impl Client {
    pub fn new(index: usize, root: Vec<u8>, files: [Vec<u8>; 2]) -> Self {
        let (server, xid, call, intent, file, opener, locker) = Default::default();
        let (open_id, lock_id, delegation_id, open, lock, delegation) = Default::default();
        let (identity, (revocable, is_recalled, number, stable_numbers)) =
            (Identity::None, Default::default());
        Self {
            index,
            has_sessions: index % 2 == 1,
            root,
            files,
            server,
            identity,
            is_new: [false; 2],
            is_reclaiming: [false; 2],
            may_lack_record: false,
            xid,
            call,
            intent,
            file,
            opener,
            locker,
            open_id,
            lock_id,
            delegation_id,
            open,
            lock,
            delegation,
            revocable,
            is_recalled,
            number,
            stable_numbers,
        }
    }

    pub fn beliefs(&mut self) -> impl Iterator<Item = &mut Belief> {
        self.open.iter_mut().chain(&mut self.lock).chain(&mut self.delegation)
    }

    /// The server's clock runs whether or not the recall arrives.
    pub fn note_recall(&mut self, now: u64, arrives: bool) {
        self.revocable = self.revocable.min(now + LEASE_MILLIS);
        self.is_recalled |= arrives;
        self.delegation.iter_mut().for_each(|held| held.until = held.until.min(self.revocable));
    }

    /// It stops believing in a thing before it lets go of it.
    fn choose(&mut self, dice: &mut Dice) -> Intent {
        let Some(Belief { grant: Grant::Open { access, .. }, .. }) = self.open else {
            (self.file, self.revocable, self.is_recalled) =
                (dice.below(2) as usize, u64::MAX, false);
            let deny = if dice.one_in(6) { dice.below(4) as u32 } else { share::NONE };
            return Intent::Open(Grant::Open {
                access: [share::READ, share::BOTH, share::BOTH][dice.below(3) as usize],
                deny,
            });
        };
        let (writes, choice) = (access == share::BOTH, dice.below(12));
        if let Some(delegation) = self.delegation_id.take_if(|_| self.is_recalled || choice == 0) {
            self.delegation = None;
            return Intent::GiveBack(delegation);
        }
        match choice {
            0 => {
                (self.open, self.lock) = (None, None);
                Intent::Close
            }
            1 if self.lock.take().is_some() => Intent::Unlock,
            1..5 if self.lock.is_none() => Intent::Lock(Grant::Lock {
                offset: dice.below(4),
                length: 1 + dice.below(4),
                exclusive: writes && choice > 1,
            }),
            5..8 if writes => {
                self.number += 1;
                Intent::Write(if choice == 5 { Stability::FileSync } else { Stability::Unstable })
            }
            _ => Intent::Prove,
        }
    }

    fn encode(&self, client: ClientId, seat: Option<(SessionId, u32)>, intent: Intent) -> Vec<u8> {
        // A request whose session is lost may run again, so it asks for whatever seqid is the latest.
        let latest =
            |stateid| if self.has_sessions { StateId { seqid: 0, ..stateid } } else { stateid };
        let (stateid, seqid) = (self.open_id.map_or(StateId::ANONYMOUS, latest), self.opener.seqid);
        let (number, mut current) = (self.number.to_be_bytes(), &self.files[self.file]);
        let op = match intent {
            Intent::Open(Grant::Open { access, deny })
            | Intent::ReclaimOpen(Grant::Open { access, deny }) => {
                let mut claim = OpenClaim::Previous(DelegationType::None);
                if matches!(intent, Intent::Open(_)) {
                    (current, claim) = (&self.root, OpenClaim::Null(FILES[self.file]));
                }
                let owner = OwnerName { client, name: Bounded(&self.opener.name) };
                Op::Open(OpenArgs { seqid, access, deny, owner, create: None, claim })
            }
            Intent::Confirm(_) => Op::OpenConfirm(OpenConfirmArgs { stateid, seqid }),
            Intent::Lock(Grant::Lock { offset, length, exclusive })
            | Intent::ReclaimLock(Grant::Lock { offset, length, exclusive }) => {
                let (owner, lock_seqid) =
                    (OwnerName { client, name: Bounded(&self.locker.name) }, self.locker.seqid);
                let locker = match self.lock_id.map(latest) {
                    None => Locker::New(NewLocker {
                        open_seqid: seqid,
                        open_stateid: stateid,
                        lock_seqid,
                        owner,
                    }),
                    Some(stateid) => {
                        Locker::Existing(ExistingLocker { stateid, seqid: lock_seqid })
                    }
                };
                let lock_type = if exclusive { LockType::Write } else { LockType::Read };
                Op::Lock(LockArgs {
                    lock_type,
                    reclaim: !matches!(intent, Intent::Lock(_)),
                    offset,
                    length,
                    locker,
                })
            }
            Intent::Unlock => {
                let (stateid, seqid) = (latest(self.lock_id.unwrap()), self.locker.seqid);
                Op::Unlock(UnlockArgs {
                    lock_type: LockType::Read,
                    seqid,
                    stateid,
                    offset: 0,
                    length: LOCK_TO_END,
                })
            }
            Intent::Prove => Op::Read(ReadArgs { stateid, offset: 0, count: 0 }),
            Intent::Write(stability) => Op::Write(WriteArgs {
                stateid,
                offset: 8 * self.index as u64,
                stability,
                data: &number,
            }),
            Intent::Commit(_) => Op::Commit(CommitArgs { offset: 0, count: 0 }),
            Intent::GiveBack(delegation) => Op::DelegReturn(delegation),
            Intent::Close => Op::Close(CloseArgs { seqid, stateid }),
            Intent::EndReclaims => Op::ReclaimComplete(false),
            _ => unreachable!("{intent:?}"),
        };
        let place = seat.map(|(session, sequence)| {
            Op::Sequence(SequenceArgs {
                session,
                sequence,
                slot: 0,
                highest_slot: 0,
                is_cached: true,
            })
        });
        encode_call(self.xid, &[place.as_slice(), &[Op::PutFh(Bounded(current)), op]].concat())
    }

    /// A call for a server, new or once more.
    pub fn speak(&mut self, dice: &mut Dice, now: u64) -> Option<(usize, Vec<u8>)> {
        if let Some((call, _, last_sent)) = &mut self.call {
            let is_due = now >= *last_sent + RESEND_MILLIS;
            *last_sent = if is_due { now } else { *last_sent };
            return is_due.then(|| (self.server, call.clone()));
        }
        self.xid += 1;
        let call = match self.identity {
            Identity::Confirmed(client, seat) => {
                let intent = self.intent.unwrap_or_else(|| self.choose(dice));
                // After another restart it may have something to reclaim first.
                let is_early = intent == Intent::EndReclaims
                    && self.is_new[self.server]
                    && self.open.is_some();
                let intent = if is_early { Intent::Prove } else { intent };
                self.intent = Some(intent);
                self.encode(client, seat, intent)
            }
            early => {
                let (name, address) = ([self.index as u8], format!("192.0.2.{}.3.4", self.index));
                encode_call(self.xid, &[early.step(&name, &address, self.has_sessions)])
            }
        };
        self.call = Some((call.clone(), now, now));
        Some((self.server, call))
    }

    /// Returns what has happened, for the census.
    pub fn hear(&mut self, reply: &[u8], now: u64) -> Option<&'static str> {
        let mut input = Decoder::new(reply);
        let header: Reply = input.get().unwrap();
        let (_, sent, _) = self.call.take_if(|_| header.xid == self.xid)?;
        let CompoundReplyHeader { status, count, .. } = input.get().unwrap();
        let results = &input.rest()[8 * count as usize..];
        let result = match &mut self.identity {
            Identity::Confirmed(_, None) => results,
            Identity::Confirmed(_, Some((_, sequence))) if count > 1 => {
                *sequence += 1;
                &results[SEQUENCE_RESULT_BYTES..]
            }
            Identity::Confirmed(..) => {
                assert_eq!(status, Status::BadSession);
                self.identity = Identity::None;
                return Some("lost session");
            }
            early => {
                let has_sessions = self.has_sessions;
                if let (Identity::None, Status::Ok, true) = (*early, status, has_sessions) {
                    let is_new = Decoder::new(results).get::<ExchangeIdOk<'_>>().unwrap().flags
                        & exchange_flag::CONFIRMED
                        == 0;
                    self.is_new[self.server] |= is_new;
                    self.is_reclaiming[self.server] |= is_new;
                }
                *early = if status == Status::Ok {
                    early.next(Decoder::new(results), has_sessions)
                } else {
                    Identity::None
                };
                return None;
            }
        };
        self.go_on(status, Decoder::new(result), (sent + LEASE_MILLIS, now))
    }

    fn count_seqids(&mut self, intent: Intent, status: Status) {
        use Intent::*;
        match intent {
            _ if !status.advances_seqid() => {}
            Lock(_) | ReclaimLock(_) if self.lock_id.is_none() => {
                self.opener.seqid += 1;
                if status == Status::Ok { self.locker.seqid += 1 } else { self.locker.renew() }
            }
            Lock(_) | Unlock => self.locker.seqid += 1,
            Open(_) | Confirm(_) | Close | ReclaimOpen(_) => self.opener.seqid += 1,
            _ => {}
        }
    }

    fn go_on(
        &mut self,
        status: Status,
        result: Decoder<'_>,
        (until, now): (u64, u64),
    ) -> Option<&'static str> {
        let intent = self.intent.unwrap();
        self.count_seqids(intent, status);
        // With sessions, only a new clientid tells of a restart.
        let is_stale = status == Status::BadStateId && self.is_new[self.server];
        self.is_new[self.server] &= !is_stale;
        let status = if is_stale { Status::StaleStateId } else { status };
        match (status, intent) {
            (Status::Ok, _) => return self.succeed(intent, result, until),
            (Status::Moved, _) => {
                // The other server cannot know that its reclaims were not complete.
                self.lock
                    .take_if(|_| matches!(intent, Intent::ReclaimOpen(_) | Intent::ReclaimLock(_)));
                (self.server, self.identity) = (1 - self.server, Identity::None)
            }
            (Status::Io, Intent::Commit(_)) => {
                self.intent = Some(Intent::Write(Stability::Unstable))
            }
            (Status::Grace, Intent::Open(_) | Intent::Lock(_))
                if self.is_reclaiming[self.server] =>
            {
                self.intent = Some(Intent::EndReclaims)
            }
            (Status::CompleteAlready, _) => return self.succeed(intent, result, until),
            (Status::Delay | Status::Grace | Status::Io, _) => {}
            (Status::ShareDenied, Intent::Open(_)) | (Status::Denied, Intent::Lock(_)) => {
                self.intent = None;
                return Some(if status == Status::Denied { "lock denied" } else { "share denied" });
            }
            // It was revoked, or returned by the same call before.
            (Status::BadStateId | Status::DelegRevoked, Intent::GiveBack(_)) => self.intent = None,
            // The server may have restarted while the export was away, and have its state back.
            (Status::StaleClientId, Intent::Lock(_)) => {
                (self.identity, self.intent) = (Identity::None, Some(Intent::Prove));
            }
            (Status::StaleClientId | Status::StaleStateId, _) => {
                // The server cannot know that its reclaims after the last restart were not complete.
                self.lock
                    .take_if(|_| matches!(intent, Intent::ReclaimOpen(_) | Intent::ReclaimLock(_)));
                self.forget_ids();
                self.intent = self.open.map(|open| Intent::ReclaimOpen(open.grant));
            }
            (Status::BadSeqid, Intent::Confirm(_) | Intent::Open(_))
            | (
                Status::Expired
                | Status::BadStateId
                | Status::NoGrace
                | Status::ReclaimBad
                | Status::ReclaimConflict,
                _,
            ) => {
                // A lock that is being reclaimed can be late, though the open was in time.
                self.open.take_if(|_| matches!(intent, Intent::ReclaimLock(_)));
                if status == Status::NoGrace && self.may_lack_record {
                    (self.open, self.lock) = (None, None);
                }
                let (index, lost) = (self.index, self.beliefs().map(|it| *it).collect::<Vec<_>>());
                assert!(
                    lost.iter().all(|it| it.until <= now),
                    "{index} got {status} for {intent:?} at {now}: {lost:?}"
                );
                (self.open, self.lock, self.intent) = Default::default();
                self.forget_ids();
                return Some("lost state");
            }
            _ => panic!("{} got {status} for {intent:?}", self.index),
        }
        None
    }

    fn forget_ids(&mut self) {
        (self.open_id, self.lock_id, self.delegation_id, self.delegation) = Default::default();
        self.identity = Identity::None;
        self.opener.renew();
        self.locker.renew();
    }

    fn succeed(
        &mut self,
        intent: Intent,
        mut result: Decoder<'_>,
        until: u64,
    ) -> Option<&'static str> {
        self.intent = None;
        match intent {
            Intent::Open(grant) => {
                let opened: OpenOk<'_> = result.get().unwrap();
                self.may_lack_record = false;
                (self.open_id, self.is_new[self.server]) = (Some(opened.stateid), false);
                if opened.flags & open_flag::CONFIRM != 0 {
                    self.intent = Some(Intent::Confirm(grant));
                    return None;
                }
                self.open = Some(Belief::new(grant, until));
                let (stateid, writes) = match opened.delegation {
                    Delegation::None | Delegation::Refused(_) => return Some("open"),
                    Delegation::Read(given) => (given.stateid, false),
                    Delegation::Write(given) => (given.stateid, true),
                };
                let belief = Belief::new(Grant::Delegation { writes }, until.min(self.revocable));
                (self.delegation_id, self.delegation) = (Some(stateid), Some(belief));
                return Some("delegation");
            }
            Intent::Confirm(grant) => {
                (self.open_id, self.open) = (result.get().ok(), Some(Belief::new(grant, until)))
            }
            Intent::Lock(grant) => {
                (self.lock_id, self.lock) = (result.get().ok(), Some(Belief::new(grant, until)));
                return Some("lock");
            }
            Intent::Unlock => self.lock_id = result.get().ok(),
            Intent::Prove => {
                self.beliefs().for_each(|belief| belief.until = until);
                self.delegation.iter_mut().for_each(|held| held.until = until.min(self.revocable));
            }
            Intent::Write(Stability::Unstable) => {
                self.intent = Some(Intent::Commit(result.get::<WriteOk>().unwrap().verifier));
            }
            Intent::Commit(verifier) if result.get() != Ok(verifier) => {
                self.intent = Some(Intent::Write(Stability::Unstable))
            }
            Intent::Write(_) | Intent::Commit(_) => {
                self.stable_numbers[self.file] = self.number;
                return Some("stable write");
            }
            Intent::GiveBack(_) => {}
            Intent::EndReclaims => self.is_reclaiming[self.server] = false,
            Intent::Close => {
                (self.open_id, self.lock_id) = (None, None);
                self.locker.renew();
            }
            Intent::ReclaimOpen(_) => {
                self.may_lack_record = self.has_sessions;
                self.is_new[self.server] = false;
                self.open_id = result.get().ok();
                self.open.iter_mut().for_each(|open| open.until = until);
                self.intent = self.lock.map(|lock| Intent::ReclaimLock(lock.grant));
                return Some("reclaimed open");
            }
            Intent::ReclaimLock(_) => {
                self.lock_id = result.get().ok();
                self.lock.iter_mut().for_each(|lock| lock.until = until);
                return Some("reclaimed lock");
            }
        }
        None
    }
}
