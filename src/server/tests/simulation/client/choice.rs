//! What a client does next: first what the protocol asks of it, then what its programs ask for.

use super::super::Dice;
use super::super::belief::{Grant, Standing};
use super::delegation::LocalState;
use super::intent::{Action, Intent, LockReason, Via};
use super::{Client, OWNER, USERS};
use crate::proto::{Stability, share};

#[derive(Clone, Copy)]
enum Task {
    Open,
    Close,
    Lock,
    Write,
    Sync,
    Stat,
    Chmod,
    SetTime,
    Link,
    GiveBack,
    Read,
}

/// Each task with its usual weight.
const TASKS: [(Task, u64); 11] = [
    (Task::Open, 6),
    (Task::Close, 3),
    (Task::Lock, 6),
    (Task::Write, 6),
    (Task::Sync, 4),
    (Task::Stat, 4),
    (Task::Chmod, 1),
    (Task::SetTime, 2),
    (Task::Link, 1),
    (Task::GiveBack, 1),
    (Task::Read, 6),
];

/// If all clients did everything, no file would stay delegated.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Role {
    #[default]
    Writer,
    /// It opens files only to read, and locks them.
    Reader,
    /// It only asks for attributes.
    Observer,
}

#[derive(Default)]
pub struct Habits {
    role: Role,
    /// Each as often as it is likely.
    tasks: Vec<Task>,
}

impl Habits {
    pub fn draw(role: Role, dice: &mut Dice) -> Self {
        let often = |(task, weight): (Task, u64)| {
            let factor = match (task, role) {
                (Task::Stat | Task::Read, _) => 1,
                (_, Role::Observer) | (Task::Chmod | Task::SetTime | Task::Link, Role::Reader) => 0,
                (Task::Chmod, _) => 3 * dice.below(3),
                (Task::Link | Task::GiveBack, _) => dice.below(2),
                _ => 1 + dice.below(2),
            };
            std::iter::repeat_n(task, (weight * factor) as usize)
        };
        Self { role, tasks: TASKS.into_iter().flat_map(often).collect() }
    }
}

impl Client {
    /// `None` if what it does takes no call.
    pub(super) fn choose(&mut self, dice: &mut Dice, now: u64) -> Option<Intent> {
        if self.writer.is_some_and(|user| self.access_of(user) & share::WRITE == 0) {
            self.writer = None;
            self.count("write lost with its open");
        }
        self.recover().or_else(|| self.give_back()).or_else(|| self.serve_program(dice, now))
    }

    /// Reclaims, and checks what it has held since before it last said who it is.
    fn recover(&mut self) -> Option<Intent> {
        let is_lapsed = self.delegation.as_ref().is_some_and(|held| held.id.is_none());
        for (index, user) in self.users.iter().enumerate() {
            let access = self.access_of(index);
            if user.open_id.is_none() && (user.open.is_some() || (is_lapsed && access != 0)) {
                let open = Grant::Open { access, deny: user.share().1 };
                return Some(Action::Reclaim(open).by(index));
            }
        }
        // It is reclaimed only with an open.
        self.delegation.take_if(|_| is_lapsed);
        for (index, user) in self.users.iter().enumerate() {
            if let (Some(lock), None) = (user.lock, user.lock_id) {
                return Some(Action::Lock(lock.grant, LockReason::Reclaim).by(index));
            }
            if user.open.is_some_and(|open| open.standing != Standing::Checked) {
                return Some(Action::Prove(Via::Open).by(index));
            }
        }
        if self.delegation.as_ref().is_some_and(|held| held.belief.standing != Standing::Checked) {
            return Some(Action::Prove(Via::Delegation).by(OWNER));
        }
        let is_held_up = std::mem::take(&mut self.has_met_grace);
        (is_held_up && self.is_reclaiming[self.server]).then_some(Action::EndReclaims.by(OWNER))
    }

    /// RFC 7530 §10.4.4: its writes, opens and locks go to the server ahead of the delegation.
    fn give_back(&mut self) -> Option<Intent> {
        let held = self.delegation.as_ref().filter(|held| held.is_returning)?;
        if held.writes() && self.writer.is_some() {
            return self.flush(Stability::Unstable);
        }
        for (user, &LocalState { access, lock, .. }) in held.users.iter().enumerate() {
            if access != 0 {
                return Some(Action::Claim(Grant::Open { access, deny: share::NONE }).by(user));
            } else if let Some(lock) = lock {
                return Some(Action::Lock(lock, LockReason::Claim).by(user));
            }
        }
        Some(Action::GiveBack(self.delegation.take()?.id?).by(OWNER))
    }

    fn start_to_give_back(&mut self) -> Option<Intent> {
        self.delegation.as_mut()?.is_returning = true;
        self.give_back()
    }

    /// Linux prefers the delegation's stateid, whichever user does the I/O.
    fn via(&self, access: u32) -> Via {
        let is_covered = self.delegation.as_ref().is_some_and(|held| held.covers(access));
        if is_covered { Via::Delegation } else { Via::Open }
    }

    pub(super) fn flush(&self, stability: Stability) -> Option<Intent> {
        Some(Action::Write(self.via(share::WRITE), stability).by(self.writer?))
    }

    fn serve_program(&mut self, dice: &mut Dice, now: u64) -> Option<Intent> {
        if self.beliefs().next().is_none() {
            (self.file, self.known_names) = (dice.below(2) as usize, [false; 2]);
        }
        let user = dice.below(USERS as u64) as usize;
        let access = self.access_of(user);
        match dice.pick(&self.habits.tasks) {
            Task::Open => self.open(user, dice),
            Task::Close if self.writer == Some(user) => self.flush(Stability::Unstable),
            Task::Close => self.close(user),
            Task::Lock if self.lock_of(user).is_some() => self.unlock(user),
            Task::Lock if access != 0 => self.lock(user, dice, now),
            Task::Write if access & share::WRITE != 0 => {
                (self.number, self.writer) = (self.number + 1, Some(user));
                None
            }
            Task::Sync => self.flush(dice.pick(&[Stability::Unstable, Stability::FileSync])),
            Task::Stat => Some(Action::Stat(dice.below(2) as usize).by(user)),
            Task::Chmod => self.change(Action::SetMode(dice.pick(&[0o666, 0o666, 0o644, 0o600]))),
            Task::Link => self.change(dice.pick(&[Action::Link, Action::Unlink])),
            Task::SetTime => self.flush(Stability::Unstable).or(Some(Action::SetTime.by(OWNER))),
            Task::GiveBack => self.start_to_give_back(),
            // Each stateid is used now and then, since nothing else here renews the lease.
            _ if self.users[user].open.is_some() && dice.one_in(2) => {
                Some(Action::Prove(Via::Open).by(user))
            }
            _ if access != 0 => Some(Action::Prove(self.via(access)).by(user)),
            _ => self.delegation.as_ref().map(|_| Action::Prove(Via::Delegation).by(OWNER)),
        }
    }

    fn open(&mut self, user: usize, dice: &mut Dice) -> Option<Intent> {
        let access = dice.pick(&[share::READ, share::READ, share::WRITE, share::BOTH, share::BOTH]);
        let access = if self.habits.role == Role::Reader { share::READ } else { access };
        let name = dice.below(2) as usize;
        if self.users.iter().any(|user| user.share().1 != share::NONE) {
            return None;
        }
        // Linux learns which file a new name stands for only from the reply to its OPEN.
        match self.delegation.as_ref().filter(|_| self.known_names[name]) {
            Some(held) if held.covers(access) => Some(Action::CheckAccess(access).by(user)),
            Some(_) => self.start_to_give_back(),
            None => {
                let denies = self.beliefs().next().is_none() && dice.one_in(6);
                let deny = if denies { dice.below(4) as u32 } else { share::NONE };
                Some(Action::Open(Grant::Open { access, deny }, name).by(user))
            }
        }
    }

    /// It stops believing in a thing before it lets go of it.
    fn close(&mut self, user: usize) -> Option<Intent> {
        self.delegation.iter_mut().for_each(|held| held.users[user] = LocalState::default());
        self.users[user].lock = None;
        self.users[user].open.take().map(|_| Action::Close.by(user))
    }

    fn unlock(&mut self, user: usize) -> Option<Intent> {
        self.delegation.iter_mut().for_each(|held| held.users[user].lock = None);
        self.users[user].lock.take().map(|_| Action::Unlock.by(user))
    }

    fn lock(&mut self, user: usize, dice: &mut Dice, now: u64) -> Option<Intent> {
        let access = self.access_of(user);
        let exclusive = access == share::WRITE || (access == share::BOTH && !dice.one_in(4));
        let lock = Grant::Lock { offset: dice.below(4), length: 1 + dice.below(4), exclusive };
        if (0..USERS).filter_map(|other| self.lock_of(other)).any(|it| it.conflicts_with(lock)) {
            return None;
        }
        match self.delegation.as_mut().filter(|held| held.users[user].is_delegated) {
            Some(held) if held.belief.until <= now => {
                Some(Action::Prove(Via::Delegation).by(OWNER))
            }
            Some(held) => {
                held.users[user].lock = Some(lock);
                self.count("local lock");
                None
            }
            None => Some(Action::Lock(lock, LockReason::New).by(user)),
        }
    }

    /// Ahead of a change of mode or names, Linux keeps only a write delegation in a session.
    fn change(&mut self, action: Action) -> Option<Intent> {
        match &self.delegation {
            Some(held) if !(held.writes() && self.has_sessions) => self.start_to_give_back(),
            _ => Some(action.by(OWNER)),
        }
    }
}
