//! A client that caches as Linux does, and follows restarts and moves. It has two users, one call
//! under way, and one file in use at a time.

mod calls;
mod choice;
mod delegation;
mod errors;
mod identity;
mod intent;
mod results;
mod user;

use std::collections::BTreeMap;

use self::choice::Habits;
pub use self::choice::Role;
use self::delegation::Delegated;
use self::identity::Identity;
use self::intent::{Action, Intent};
use self::user::User;
use super::belief::{Belief, Grant, Standing};
use super::{Census, Dice, LEASE_MILLIS};
use crate::offline::encode_call;
use crate::proto::*;
use crate::rpc::Reply;
use crate::xdr::Decoder;

const RESEND_MILLIS: u64 = 500;
const SEQUENCE_RESULT_BYTES: usize = 36;
/// The user who owns the files, and may always read and write them.
const OWNER: usize = 0;
const USERS: usize = 2;

#[derive(Clone)]
pub struct Call {
    pub server: usize,
    pub bytes: Vec<u8>,
    /// The file whose data it writes.
    pub writes: Option<usize>,
}

#[derive(Default)]
pub struct Client {
    index: usize,
    has_sessions: bool,
    habits: Habits,
    root: Vec<u8>,
    files: [Vec<u8>; 2],
    server: usize,
    identity: Identity,
    /// With sessions, for each server: whether it has a new clientid there, and no state under it.
    is_new: [bool; 2],
    /// Whether it has had a new clientid there since its last RECLAIM_COMPLETE.
    is_reclaiming: [bool; 2],
    /// It sends RECLAIM_COMPLETE only once it has been held up.
    has_met_grace: bool,
    /// With sessions: its opens are reclaimed ones, whose record goes if RECLAIM_COMPLETE is late.
    may_lack_record: bool,
    xid: u32,
    /// With when it was first sent, and last.
    call: Option<(Call, u64, u64)>,
    intent: Option<Intent>,
    pub file: usize,
    /// Which names it knows to be those of the file.
    known_names: [bool; 2],
    users: [User; USERS],
    delegation: Option<Delegated>,
    /// From when each delegation that was recalled, and not returned, may be revoked.
    revocable: BTreeMap<[u8; 12], u64>,
    /// What it writes, which rises with each write.
    number: u64,
    /// The user whose write it has accepted, and does not know to be stable.
    writer: Option<usize>,
    /// For each file, the last number that it wrote and was told is stable.
    pub stable_numbers: [u64; 2],
    pub census: Census,
}

impl Client {
    pub fn new(
        index: usize,
        role: Role,
        root: Vec<u8>,
        files: [Vec<u8>; 2],
        dice: &mut Dice,
    ) -> Self {
        let (has_sessions, habits) = (dice.one_in(2), Habits::draw(role, dice));
        let users = std::array::from_fn(|user| User::new(index, user));
        Self { index, has_sessions, habits, root, files, users, ..Self::default() }
    }

    /// What servers have granted it.
    pub fn beliefs(&mut self) -> impl Iterator<Item = &mut Belief> {
        let delegation = self.delegation.iter_mut().map(|held| &mut held.belief);
        self.users.iter_mut().flat_map(User::beliefs).chain(delegation)
    }

    /// All that it may rely on, with what it has granted to itself.
    pub fn sound_beliefs(&mut self, now: u64) -> Vec<Belief> {
        let mut all: Vec<_> = self.delegation.iter().flat_map(Delegated::local_beliefs).collect();
        all.extend(self.beliefs().map(|belief| *belief));
        all.retain(|belief| belief.until > now);
        all
    }

    fn count(&mut self, what: &'static str) {
        *self.census.entry(what).or_default() += 1;
    }

    /// What a user has the file open for, whether or not a server knows.
    fn access_of(&self, user: usize) -> u32 {
        let local = self.delegation.as_ref().map_or(0, |held| held.users[user].access);
        self.users[user].share().0 | local
    }

    fn lock_of(&self, user: usize) -> Option<Grant> {
        let local = self.delegation.as_ref().and_then(|held| held.users[user].lock);
        local.or(self.users[user].lock.map(|lock| lock.grant))
    }

    /// A call for a server, new or once more.
    pub fn speak(&mut self, dice: &mut Dice, now: u64) -> Option<Call> {
        if let Some((call, _, last_sent)) = &mut self.call {
            let is_due = now >= *last_sent + RESEND_MILLIS;
            *last_sent = if is_due { now } else { *last_sent };
            return is_due.then(|| call.clone());
        }
        self.xid += 1;
        let (bytes, writes) = match self.identity {
            Identity::Confirmed(client, seat) => {
                let intent = self.intent.or_else(|| self.choose(dice, now))?;
                self.intent = Some(intent);
                self.doubt_unchecked(intent);
                let writes = matches!(intent.action, Action::Write(..)).then_some(self.file);
                (self.encode(client, seat, intent), writes)
            }
            early => {
                let (name, address) = ([self.index as u8], format!("192.0.2.{}.3.4", self.index));
                (encode_call(self.xid, &[early.step(&name, &address, self.has_sessions)]), None)
            }
        };
        let call = Call { server: self.server, bytes, writes };
        self.call = Some((call.clone(), now, now));
        Some(call)
    }

    /// An OPEN may put it on record, which the server then takes to vouch for all that it reclaims.
    fn doubt_unchecked(&mut self, Intent { user, action }: Intent) {
        let is_reclaim = matches!(action, Action::Reclaim(_));
        if !is_reclaim && !matches!(action, Action::Open(..)) {
            return;
        }
        let delegation = self.delegation.iter_mut().filter(|_| !is_reclaim);
        let mut others: Vec<_> = delegation.map(|held| &mut held.belief).collect();
        for (index, User { open, lock, .. }) in self.users.iter_mut().enumerate() {
            others.extend(open.iter_mut().filter(|_| !is_reclaim || index != user).chain(lock));
        }
        for belief in others.into_iter().filter(|it| it.standing == Standing::Unchecked) {
            belief.standing = Standing::Doubtful;
        }
    }

    pub fn hear(&mut self, reply: &[u8], now: u64) {
        let mut input = Decoder::new(reply);
        let header: Reply = input.get().unwrap();
        let Some((_, sent, _)) = self.call.take_if(|_| header.xid == self.xid) else { return };
        let _: CompoundReplyHeader<'_> = input.get().unwrap();
        let status = loop {
            match (input.get().unwrap(), input.get().unwrap(), &mut self.identity) {
                (OpCode::PutFh | OpCode::SaveFh, Status::Ok, _) => {}
                (OpCode::Sequence, Status::Ok, Identity::Confirmed(_, Some((_, sequence)))) => {
                    *sequence += 1;
                    input = Decoder::new(&input.rest()[SEQUENCE_RESULT_BYTES..]);
                }
                (OpCode::Sequence, status, _) => {
                    assert_eq!(status, Status::BadSession);
                    self.count("lost session");
                    return self.lose_identity();
                }
                (_, status, _) => break status,
            }
        };
        if !matches!(self.identity, Identity::Confirmed(..)) {
            return self.identify(status, input);
        }
        let intent = self.intent.unwrap();
        self.users[intent.user].count_seqids(intent.action, status);
        match status {
            Status::Ok => self.succeed(intent, input, sent + LEASE_MILLIS, now),
            _ => self.fail(intent, status, input, now),
        }
    }

    fn identify(&mut self, status: Status, result: Decoder<'_>) {
        if let (Identity::None, Status::Ok, true) = (self.identity, status, self.has_sessions) {
            let flags = result.clone().get::<ExchangeIdOk<'_>>().unwrap().flags;
            let is_new = flags & exchange_flag::CONFIRMED == 0;
            self.is_new[self.server] |= is_new;
            self.is_reclaiming[self.server] |= is_new;
        }
        self.identity = match status {
            Status::Ok => self.identity.next(result, self.has_sessions),
            _ => Identity::None,
        };
    }
}
