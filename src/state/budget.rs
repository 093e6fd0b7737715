//! The bound on the memory that clients can make the table use.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use super::sync::atomic::AtomicUsize;
use super::sync::atomic::Ordering::Relaxed;
use super::sync::{Index, Vacancy};
use crate::proto::Status;

// What each thing is charged: an estimate of its memory, with its entries in all indexes.
pub(super) const OWNER_BYTES: usize = 640;
pub(super) const HOLDING_BYTES: usize = 512;
pub(super) const LOCK_BYTES: usize = 256;
pub(super) const USER_BYTES: usize = 96;

/// The shared total moves in steps of this, so that most charges touch only the client's account.
const STEP_BYTES: usize = 16 << 10;

/// What the clients from one address have together.
#[derive(Clone, Default)]
pub(super) struct Host {
    clients: usize,
    steps: Arc<AtomicUsize>,
}

impl Vacancy for Host {
    fn is_vacant(&self) -> bool {
        self.clients == 0
    }
}

/// One client's charges, and its host's steps. Whatever is refunded was charged before it became
/// visible.
pub(super) struct Account(AtomicUsize, Arc<AtomicUsize>);

fn bytes_of(steps: &AtomicUsize) -> usize {
    steps.load(Relaxed).cast_signed().max(0).cast_unsigned() * STEP_BYTES
}

fn key(host: IpAddr) -> Arc<[u8]> {
    match host {
        IpAddr::V4(host) => host.octets().into(),
        IpAddr::V6(host) => host.octets().into(),
    }
}

impl Account {
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

pub(super) struct Budget {
    max_bytes: usize,
    /// The sum of the whole steps in all accounts. For a moment it may be below zero.
    steps: AtomicUsize,
    hosts: Index<Host>,
}

impl Budget {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, steps: AtomicUsize::new(0), hosts: Index::default() }
    }

    pub fn clients_of(&self, host: IpAddr) -> usize {
        self.hosts.read(&key(host), |host| host.clients).unwrap_or(0)
    }

    pub fn open_account(&self, host: IpAddr) -> Account {
        let Ok(steps) = self.hosts.update::<_, Infallible>(&key(host), |host| {
            host.clients += 1;
            Ok(host.steps.clone())
        });
        Account(AtomicUsize::new(0), steps)
    }

    pub fn close_account(&self, host: IpAddr) {
        let Ok(()) = self.hosts.update::<_, Infallible>(&key(host), |host| {
            host.clients -= 1;
            Ok(())
        });
    }

    fn used_bytes(&self) -> usize {
        bytes_of(&self.steps)
    }

    /// Whether it is time to free what is kept only as a courtesy.
    pub fn is_tight(&self) -> bool {
        self.used_bytes() >= self.max_bytes / 8 * 7
    }

    pub fn is_half_used(&self) -> bool {
        self.used_bytes() >= self.max_bytes / 2
    }

    /// [`Self::is_tight`] for one client, by what those from its address have.
    pub fn is_tight_for(&self, account: &Account) -> bool {
        bytes_of(&account.1) >= self.max_bytes / 16 * 7
    }

    pub fn check_room(&self, account: &Account) -> Result<(), Status> {
        let room = account.bytes() < self.max_bytes / 4
            && bytes_of(&account.1) < self.max_bytes / 2
            && self.used_bytes() < self.max_bytes;
        if room { Ok(()) } else { Err(Status::Resource) }
    }

    pub fn charge(&self, account: &Account, bytes: usize) {
        let before = account.0.fetch_add(bytes, Relaxed);
        self.follow(account, before, before + bytes);
    }

    pub fn refund(&self, account: &Account, bytes: usize) {
        let before = account.0.fetch_sub(bytes, Relaxed);
        self.follow(account, before, before - bytes);
    }

    fn follow(&self, account: &Account, before: usize, after: usize) {
        let steps = (after / STEP_BYTES).wrapping_sub(before / STEP_BYTES);
        if steps != 0 {
            self.steps.fetch_add(steps, Relaxed);
            account.1.fetch_add(steps, Relaxed);
        }
    }
}
