//! What servers have granted to one user of a client. As on Linux, a user has one open-owner.

use super::super::belief::{Belief, Grant};
use super::intent::Action;
use crate::proto::{StateId, Status};

/// Its name is its client, its user, and a number that changes when the owner is given up.
#[derive(Default)]
pub struct Owner {
    pub name: [u8; 4],
    pub seqid: u32,
}

impl Owner {
    pub fn renew(&mut self) {
        *self = Self { name: (u32::from_be_bytes(self.name) + 1).to_be_bytes(), seqid: 0 };
    }
}

/// A belief without its stateid has yet to be reclaimed.
#[derive(Default)]
pub struct User {
    pub opener: Owner,
    pub locker: Owner,
    pub open_id: Option<StateId>,
    pub lock_id: Option<StateId>,
    pub open: Option<Belief>,
    pub lock: Option<Belief>,
}

impl User {
    pub fn new(client: usize, user: usize) -> Self {
        let owner = || Owner { name: [client as u8, user as u8, 0, 0], seqid: 0 };
        Self { opener: owner(), locker: owner(), ..Self::default() }
    }

    pub fn beliefs(&mut self) -> impl Iterator<Item = &mut Belief> {
        self.open.iter_mut().chain(&mut self.lock)
    }

    /// The access and deny bits of its open.
    pub fn share(&self) -> (u32, u32) {
        match self.open {
            Some(Belief { grant: Grant::Open { access, deny }, .. }) => (access, deny),
            _ => (0, 0),
        }
    }

    pub fn count_seqids(&mut self, action: Action, status: Status) {
        use Action::*;
        match action {
            _ if !status.advances_seqid() => {}
            Lock(..) if self.lock_id.is_none() => {
                self.opener.seqid += 1;
                if status == Status::Ok { self.locker.seqid += 1 } else { self.locker.renew() }
            }
            Lock(..) | Unlock => self.locker.seqid += 1,
            Open(..) | Claim(_) | Reclaim(_) | Confirm(_) | Close => self.opener.seqid += 1,
            _ => {}
        }
    }

    pub fn forget_ids(&mut self) {
        (self.open_id, self.lock_id) = (None, None);
        self.opener.renew();
        self.locker.renew();
    }
}
