//! Reading an export's state out, for another server (RFC 7931 §7.2).
//!
//! Most of it is read while the export still serves. A [`Journal`] then says what has changed, so
//! the last image, which is taken with the export frozen, is as small as the recent activity.

use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::clients::Client;
use super::file::FileState;
use super::holding::Other;
use super::image::*;
use super::journal::Journal;
use super::owner::{Owner, OwnerId, claim_waiting};
use super::sweep::owners_of;
use super::sync::atomic::Ordering::SeqCst;
use super::sync::atomic::fence;
use super::sync::{Map, Slotted};
use super::{Access, Holding, LockMode, Millis, OwnerClaim, OwnerKind, Table, Volume};
use crate::proto::{ClientId, Status};
use crate::xdr::{Bounded, Encoder, ListBuilder};

/// How much state there is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    pub opens: usize,
    pub locks: usize,
    pub delegations: usize,
}

/// The journal runs until this is dropped.
pub(crate) struct Departure<'t> {
    table: &'t Table,
    export: u64,
    journal: Arc<Journal>,
    is_first: bool,
    /// Those that the other server has been told of.
    clients: HashMap<ClientId, Arc<Client>>,
    owners: HashSet<OwnerId>,
    /// Those that the image under way has to have.
    due: Vec<Arc<Owner>>,
    lists: Lists,
}

#[derive(Default)]
struct Lists {
    issuers: ListBuilder,
    clients: ListBuilder,
    owners: ListBuilder,
    files: ListBuilder,
    opens: ListBuilder,
    open: Encoder,
    inner: ListBuilder,
    innermost: ListBuilder,
}

fn take_all<
    K: Clone + Eq + std::hash::Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
>(
    notes: &Map<K, V>,
    key: impl Fn(&V) -> K,
) -> Vec<V> {
    let all = notes.values();
    for note in &all {
        notes.remove_if(&key(note), |_| true);
    }
    // Either a change finds its note gone, or the reading that follows sees the change.
    fence(SeqCst);
    all
}

fn is_live(holding: &Holding) -> bool {
    holding.owner.client.lease.ended_at().is_none() && !holding.is_closed()
}

impl<'t> Departure<'t> {
    pub fn begin(table: &'t Table, volume: Arc<Volume>, export: u64) -> Self {
        let journal = Arc::new(Journal { volume, files: Map::default(), owners: Map::default() });
        table.set_journal(Some(journal.clone()));
        let (clients, owners, due, lists) = Default::default();
        Self { table, export, journal, is_first: true, clients, owners, due, lists }
    }

    /// How many files have changed since the last image.
    pub fn backlog(&self) -> usize {
        self.journal.files.len()
    }

    /// The next image. The `last` one misses nothing if no request runs on the export; it is `None`
    /// if a request elsewhere does not let go of an owner.
    pub fn image(&mut self, last: bool, now: Millis) -> Option<StateImage<'_>> {
        let journal = self.journal.clone();
        for list in [&mut self.lists.owners, &mut self.lists.files] {
            list.clear();
        }
        self.part_with_ended_clients()?;
        let mut changed = take_all(&journal.owners, |owner| owner.id);
        let files = take_all(&journal.files, Clone::clone);
        if std::mem::take(&mut self.is_first) {
            changed = self.table.clients.values().iter().flat_map(|it| owners_of(it)).collect();
            journal.volume.files.for_each(|file| {
                if let Some(any) = file.opens().chain(file.delegations()).next() {
                    self.add_file(&any.object, file);
                }
            });
        } else {
            for object in files {
                let file = journal.volume.files.read(&object, FileState::clone);
                self.add_file(&object, &file.unwrap_or_default());
            }
        }
        if last {
            self.add_owners_of_revoked(now);
        }
        let due = std::mem::take(&mut self.due);
        let mut done = HashSet::default();
        for owner in due.into_iter().chain(changed).filter(|owner| done.insert(owner.id)) {
            // One with nothing here may be held up by another export, and is not waited for.
            let is_needed = last && self.owners.contains(&owner.id);
            let claim = if is_needed { Some(claim_waiting(&owner)?) } else { owner.try_claim() };
            if claim.is_none() {
                journal.owners.insert_new(owner.id, owner.clone());
            }
            let concerns = claim.as_ref().is_some_and(|claim| claim.sequence.concerns(self.export));
            if self.owners.contains(&owner.id)
                || (concerns && owner.client.lease.ended_at().is_none())
            {
                self.add_owner(&owner, claim);
            }
        }
        Some(self.finish(now))
    }

    /// An image with the clients that could reclaim, and nothing that they hold.
    pub fn image_without_state(&mut self, now: Millis) -> StateImage<'_> {
        self.clients = self.journal.volume.members().into_iter().map(|it| (it.id, it)).collect();
        self.finish(now)
    }

    /// What they held is void, so its files count as changed.
    fn part_with_ended_clients(&mut self) -> Option<()> {
        let ended = self.clients.extract_if(|_, client| client.lease.ended_at().is_some());
        for owner in ended.flat_map(|(_, client)| owners_of(&client)) {
            self.owners.remove(&owner.id);
            let claim = claim_waiting(&owner)?;
            let holdings = claim.holdings.iter().filter_map(|&id| self.table.holdings.get(id));
            holdings.for_each(|holding| self.table.note_file_change(holding.file()));
        }
        Some(())
    }

    /// Their clients may still believe in those delegations, and must hear of the loss at the
    /// destination too.
    fn add_owners_of_revoked(&mut self, now: Millis) {
        for client in self.table.clients.values() {
            if client.lease.ended_at().is_none()
                && !client.revoked_on(&self.journal.volume).is_empty()
            {
                // It is retired once it has held nothing for a while.
                self.table.add_owner(&client, OwnerKind::Delegation, b"", now).ok();
                if let Some(owner) = client.owner(OwnerKind::Delegation, b"") {
                    self.owners.insert(owner.id);
                    self.due.push(owner);
                }
            }
        }
    }

    fn number_of(&mut self, holding: &Holding) -> u64 {
        if self.owners.insert(holding.owner.id) {
            self.due.push(holding.owner.clone());
        }
        holding.owner.id.0
    }

    fn grant_of(&mut self, holding: &Holding) -> GrantImage {
        let modes = holding.modes();
        GrantImage {
            stateid: self.table.stateid_of(holding),
            owner: self.number_of(holding),
            shares: modes.shares().0.into(),
            reader: modes.user(Access::Read),
            writer: modes.user(Access::Write),
        }
    }

    fn add_file(&mut self, object: &[u8], file: &FileState) {
        self.lists.opens.clear();
        for open in file.opens().filter(|open| is_live(open)) {
            // It may have been closed since that look.
            let grant = self.grant_of(open);
            if grant.shares == 0 {
                continue;
            }
            self.lists.inner.clear();
            for (&holder, lock_state) in file.lock_states_under(open) {
                let (stateid, owner) =
                    (self.table.stateid_of(lock_state), self.number_of(lock_state));
                let Lists { inner, innermost: locks, .. } = &mut self.lists;
                locks.clear();
                for lock in file.locks.of(holder) {
                    let (first, last) = (lock.range.offset(), lock.range.last());
                    locks.push(&LockImage {
                        first,
                        last,
                        exclusive: lock.mode == LockMode::Exclusive,
                    });
                }
                inner.push(&LockStateImage { stateid, owner, locks: locks.list() });
            }
            let Lists { opens, open, inner, .. } = &mut self.lists;
            open.truncate(0);
            open.put(&OpenImage { grant, lock_states: inner.list() });
            opens.push(&open.as_bytes());
        }
        self.lists.inner.clear();
        for held in file.delegations().filter(|held| is_live(held)) {
            let (Some(delegation), grant) = (held.delegation(), self.grant_of(held)) else {
                continue;
            };
            self.lists.inner.push(&DelegationImage {
                grant,
                writes: delegation.access == Access::Write,
                handle: Bounded(&delegation.handle),
                base_change: delegation.base_change(),
                modified: false,
                recalled: self.table.recalls.with(&held.id(), |_, _| ()).is_some(),
            });
        }
        let Lists { files, opens, inner, .. } = &mut self.lists;
        files.push(&FileImage {
            object: Bounded(object),
            opens: opens.list(),
            delegations: inner.list(),
        });
    }

    /// Without the `claim` its sequence is left for the next image.
    fn add_owner(&mut self, owner: &Owner, claim: Option<OwnerClaim>) {
        self.owners.insert(owner.id);
        if let Entry::Vacant(entry) = self.clients.entry(owner.client.id) {
            entry.insert(owner.client.clone());
        }
        let Lists { owners, inner: answers, .. } = &mut self.lists;
        answers.clear();
        for claim in claim.iter() {
            for answered in claim.sequence.answered() {
                let (request, reply) = (answered.request, answered.reply());
                answers.push(&AnswerImage {
                    seqid: request.seqid,
                    digest: request.digest,
                    export: request.export,
                    is_loose: claim.sequence.spans || answered.is_loose,
                    status: reply.status,
                    body: Bounded(reply.body),
                    handle: Bounded(reply.handle),
                });
            }
        }
        if owner.kind == OwnerKind::Delegation {
            let revoked = owner.client.revoked_on(&self.journal.volume);
            for others in revoked.chunks(MAX_BODY_BYTES / size_of::<Other>()) {
                answers.push(&AnswerImage {
                    seqid: 0,
                    digest: 0,
                    export: self.export,
                    is_loose: false,
                    status: Status::DelegRevoked,
                    body: Bounded(others.as_flattened()),
                    handle: Bounded(&[]),
                });
            }
        }
        let closed = claim.as_ref().and_then(|claim| claim.last_closed.as_ref());
        let closed = closed.filter(|closed| Arc::ptr_eq(&closed.volume, &self.journal.volume));
        owners.push(&OwnerImage {
            number: owner.id.0,
            client: owner.client.id,
            kind: owner.kind,
            name: Bounded(&owner.name),
            confirmed: owner.is_confirmed(),
            answered: answers.list(),
            last_closed: closed.map(|closed| ClosedImage {
                stateid: self.table.stateid_of(closed),
                object: Bounded(&closed.object),
            }),
        });
    }

    fn finish(&mut self, now: Millis) -> StateImage<'_> {
        let Lists { issuers, clients, owners, files, inner: users, .. } = &mut self.lists;
        issuers.clear();
        issuers.push(&self.table.settings.issuer.0);
        self.table.other_issuers.for_each(|issuer| issuers.push(&issuer.0));
        clients.clear();
        for client in self.clients.values() {
            let Some(renewed) = client.lease.renewed_at() else { continue };
            users.clear();
            client.users.read(|all| all.iter().for_each(|user| users.push(user)));
            let home = match client.home {
                IpAddr::V4(home) => home.to_ipv6_mapped(),
                IpAddr::V6(home) => home,
            };
            clients.push(&ClientImage {
                id: client.id,
                name: Bounded(&client.name),
                verifier: client.verifier,
                principal: client.principal,
                users: users.list(),
                home: home.octets(),
                silent_millis: now.since(renewed),
                lost_delegation: self.journal.volume.has_lost_delegation(client),
                charter: client.sessions.as_ref().map(|sessions| sessions.charter),
            });
        }
        StateImage {
            issuers: issuers.list(),
            clients: clients.list(),
            owners: owners.list(),
            files: files.list(),
        }
    }
}

impl Drop for Departure<'_> {
    fn drop(&mut self) {
        self.table.set_journal(None);
    }
}

impl Volume {
    /// What is held on it, and by whom.
    pub fn summary(&self) -> (Summary, Vec<ClientId>) {
        let (mut summary, mut clients) = (Summary::default(), HashSet::default());
        self.files.for_each(|file| {
            for held in file.opens().chain(file.delegations()).filter(|held| is_live(held)) {
                clients.insert(held.client());
                if held.delegation().is_some() {
                    summary.delegations += 1;
                    continue;
                }
                summary.opens += 1;
                let holders = file.lock_states_under(held);
                summary.locks +=
                    holders.map(|(&holder, _)| file.locks.of(holder).count()).sum::<usize>();
            }
        });
        (summary, clients.into_iter().collect())
    }

    /// The clients that hold something on it.
    pub fn holders(&self) -> Vec<ClientId> {
        self.summary().1
    }
}
