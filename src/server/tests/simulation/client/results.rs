//! What a client comes to believe when a call succeeds.

use super::super::belief::{Belief, Grant};
use super::Client;
use super::calls::rights_for;
use super::delegation::Delegated;
use super::errors::Loss;
use super::intent::{Action, Intent, LockReason, Via};
use crate::proto::*;
use crate::xdr::Decoder;

impl Client {
    /// What the call proves holds `until` then.
    pub(super) fn succeed(
        &mut self,
        intent: Intent,
        mut result: Decoder<'_>,
        until: u64,
        now: u64,
    ) {
        self.intent = None;
        let user = &mut self.users[intent.user];
        match intent.action {
            Action::Open(grant, name) => {
                (self.may_lack_record, self.known_names[name]) = (false, true);
                self.opened(intent, grant, result, (until, now));
                self.count("open");
            }
            Action::Claim(grant) => {
                self.opened(intent, grant, result, (until, now));
                self.count("claimed open");
            }
            Action::Reclaim(grant) => {
                self.may_lack_record = self.has_sessions;
                self.opened(intent, grant, result, (until, now));
                self.count("reclaimed open");
            }
            Action::Confirm(grant) => {
                user.open_id = result.get().ok();
                self.believe_in_open(intent.user, grant, until);
            }
            Action::CheckAccess(access) => {
                let is_allowed = result.get::<AccessOk>().unwrap().granted == rights_for(access);
                let known = user.share().0;
                let is_usable = |held: &&mut Delegated| is_allowed && held.belief.until > now;
                if let Some(held) = self.delegation.as_mut().filter(is_usable) {
                    held.users[intent.user].access |= access & !known;
                    held.users[intent.user].is_delegated = true;
                    self.count("local open");
                }
            }
            Action::Lock(grant, reason) => {
                user.lock_id = result.get().ok();
                user.lock.get_or_insert(Belief::new(grant, until)).prove(until);
                self.delegation.iter_mut().for_each(|held| held.users[intent.user].lock = None);
                self.count(match reason {
                    LockReason::New => "lock",
                    LockReason::Claim => "claimed lock",
                    LockReason::Reclaim => "reclaimed lock",
                });
            }
            Action::Unlock => user.lock_id = result.get().ok(),
            Action::Close => {
                (user.open_id, user.lock_id) = (None, None);
                user.locker.renew();
            }
            Action::Prove(via) => self.prove(intent.user, via, until),
            Action::Write(via, stability) => {
                self.prove(intent.user, via, until);
                let verifier = result.get::<WriteOk>().unwrap().verifier;
                match stability {
                    Stability::Unstable => {
                        self.intent = Some(Action::Commit(verifier).by(intent.user))
                    }
                    _ => self.note_stable(),
                }
            }
            Action::Commit(verifier) if result.get() == Ok(verifier) => self.note_stable(),
            Action::Commit(_) => self.intent = self.flush(Stability::Unstable),
            Action::GiveBack(stateid) => drop(self.revocable.remove(&stateid.other)),
            Action::SetMode(_) => self.count("mode change"),
            Action::SetTime => self.count("time set"),
            Action::Link => self.count("link"),
            Action::Stat(_) | Action::Unlink => {}
            Action::EndReclaims => self.is_reclaiming[self.server] = false,
        }
        self.heed_recall();
    }

    fn note_stable(&mut self) {
        (self.stable_numbers[self.file], self.writer) = (self.number, None);
        self.count("stable write");
    }

    fn prove(&mut self, user: usize, via: Via, until: u64) {
        self.is_new[self.server] = false;
        match via {
            Via::Open => self.users[user].beliefs().for_each(|belief| belief.prove(until)),
            Via::Delegation => self.delegation.iter_mut().for_each(|held| held.belief.prove(until)),
        }
    }

    /// After an OPEN of any kind.
    fn opened(
        &mut self,
        intent: Intent,
        grant: Grant,
        mut result: Decoder<'_>,
        (until, now): (u64, u64),
    ) {
        let opened: OpenOk<'_> = result.get().unwrap();
        self.is_new[self.server] = false;
        let user = &mut self.users[intent.user];
        if user.open_id.replace(opened.stateid).is_some_and(|id| id.other != opened.stateid.other) {
            self.lose_open(intent.user, Loss::MustBeLate(now, "another stateid"));
        }
        if opened.flags & open_flag::CONFIRM != 0 {
            self.intent = Some(Action::Confirm(grant).by(intent.user));
            return;
        }
        let given = match opened.delegation {
            Delegation::None | Delegation::Refused(_) => None,
            Delegation::Read(given) => Some((given.stateid, false, given.recall)),
            Delegation::Write(given) => Some((given.stateid, true, given.recall)),
        };
        let is_reclaim = matches!(intent.action, Action::Reclaim(_));
        let is_lapsed = self.delegation.as_ref().is_some_and(|held| held.id.is_none());
        if given.is_some() != (is_reclaim && is_lapsed) {
            self.lose_delegation(Loss::MustBeLate(now, "an OPEN without it"));
        }
        if let Some((stateid, writes, is_recalled)) = given {
            assert_eq!((result.get(), result.get()), (Ok(OpCode::GetAttr), Ok(Status::Ok)));
            let change = AttrValues::parse(result.get().unwrap()).unwrap().change.unwrap();
            let belief = Belief::new(Grant::Delegation { writes }, until);
            let (id, is_returning, users) = Default::default();
            let new = Delegated { id, belief, change, is_returning, users };
            let held = self.delegation.get_or_insert(new);
            assert_eq!(held.writes(), writes, "a delegation is reclaimed as another kind");
            held.id = Some(stateid);
            held.belief.prove(until);
            if is_recalled {
                self.note_recall(stateid, until - super::LEASE_MILLIS, true);
            }
            self.count(match (is_reclaim, writes) {
                (true, _) => "reclaimed delegation",
                (false, true) => "write delegation",
                (false, false) => "read delegation",
            });
        }
        self.believe_in_open(intent.user, grant, until);
    }

    fn believe_in_open(&mut self, user: usize, grant: Grant, until: u64) {
        let Grant::Open { access, deny } = grant else { unreachable!("{grant:?}") };
        let (had_access, had_deny) = self.users[user].share();
        let open = self.users[user].open.get_or_insert(Belief::new(grant, until));
        open.grant = Grant::Open { access: access | had_access, deny: deny | had_deny };
        open.prove(until);
        if let Some(held) = &mut self.delegation {
            held.users[user].is_delegated |= held.covers(access);
            held.users[user].access &= !access;
        }
    }
}
