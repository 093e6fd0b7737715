//! The steps of a move on its destination.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::audience::Admission;
use super::talk::{Message, Note, Talk, describe};
use super::{OWN_CALL, Outcome, Placement, Transit, touch_top, wait_until, wall_clock};
use crate::migration::snapshot::{Fingerprint, Seal, Snapshot, Terms};
use crate::migration::{Phase, Role};
use crate::namespace::{Location, Security, Store, Visitor, empty_store};
use crate::proto::Status;
use crate::server::estate::{Estate, Slot, Standing};
use crate::server::report::escape;
use crate::server::service::now;
use crate::server::{lock, random};
use crate::state::{Arrival, ArrivalError, ClientRecord, Millis, RecordChange, ReplyLog};

const NFS_PORT: u16 = 2049;
/// How long the source has to let go of delegated files, before they are watched here regardless.
const FAREWELL: Duration = Duration::from_secs(5);

/// One export on its way in. Whoever has it has the turn.
pub(super) struct Reception<'e> {
    estate: &'e Estate,
    turn: &'e mut ReplyLog,
    pub slot: Slot,
    placement: Placement,
    peer: Option<IpAddr>,
    /// From the first state on.
    staged: Option<(Store, Arrival<'e>)>,
}

fn explain(error: ArrivalError) -> String {
    match error {
        ArrivalError::Damaged => "the snapshot contradicts itself".into(),
        ArrivalError::Full => "it has no room for so many clients or so much state".into(),
        ArrivalError::NameInUse(name) => format!(
            "another user's client is called \"{}\" there. Revoke one of the two, or give it another name",
            escape(&name)
        ),
        ArrivalError::StateIdConflict(name) => format!(
            "a stateid of \"{}\" is in use there. Restart the destination, or move without state",
            escape(&name)
        ),
        ArrivalError::Overtaken(name) => {
            format!("the client \"{}\" changed during the move. Try again", escape(&name))
        }
    }
}

impl<'e> Reception<'e> {
    pub fn begin(
        estate: &'e Estate,
        turn: &'e mut ReplyLog,
        slot: Slot,
        terms: &Terms<'_>,
        peer: Option<IpAddr>,
    ) -> Outcome<Self> {
        estate.turn_away(&slot)?;
        let mut placement = slot.placement_or_new()?;
        (placement.is_here, placement.transit) =
            (false, Some(Transit::Arriving { export: terms.id, peer }));
        estate.edit(slot.key, |slot| slot.placement = Some(placement.clone()));
        estate.record(&slot, &placement)?;
        estate.open_records().map_err(|error| error.to_string())?;
        wait_until("clearing out its last stay", || {
            estate.shared.registrar.ring();
            !lock(&estate.books).has(terms.identity().id)
        })?;
        Ok(Self { estate, turn, slot, placement, peer, staged: None })
    }

    pub fn hook(&self, phase: Phase) -> Outcome {
        self.estate.run_hook(&self.slot, (phase, Role::Destination), self.peer)
    }

    /// Where clients find this server. `ends` are the source's and this one's of their connection.
    fn locations(&self, (source, own): (SocketAddr, SocketAddr)) -> Outcome<Vec<String>> {
        let (address, reached) =
            (source.ip().to_canonical(), (own.ip().to_canonical(), NFS_PORT).into());
        let visitor =
            Visitor { address, reached, has_privileged_port: true, security: Security::Sys };
        let hosts = self.estate.shared.namespace.get().trunks.for_visitor(&visitor);
        if hosts.is_empty() {
            return Err(
                "it has no endpoint that clients could be sent to. Add one, and reload".into()
            );
        }
        Ok(hosts
            .into_iter()
            .map(|host| Location { host, path: self.slot.name.clone() }.to_string())
            .collect())
    }

    pub fn converse(
        mut self,
        talk: &mut Talk,
        terms: &Terms<'_>,
        ends: (SocketAddr, SocketAddr),
    ) -> Outcome {
        let lost = |error| format!("the source was lost: {}", describe(&error));
        let hook_time = self.estate.hook_time();
        let ask_for_time = |talk: &mut Talk| {
            hook_time.map_or(Ok(()), |time| talk.ask_for_time(time)).map_err(lost)
        };
        let mut answer = Note::Accepted {
            site: self.placement.site,
            locations: self.locations(ends)?,
            admission: Admission::of(&self.slot.rules),
        };
        ask_for_time(talk)?;
        self.hook(Phase::Prepare)?;
        loop {
            talk.say(&answer).map_err(lost)?;
            let Message::Snapshot(bytes) = talk.receive().map_err(lost)? else {
                return Err("the source is out of step".into());
            };
            let snapshot = Snapshot::parse(&bytes).map_err(|error| error.to_string())?;
            if snapshot.terms != *terms {
                return Err("the source has changed its terms".into());
            }
            let Some(seal) = snapshot.seal else {
                self.stage(&snapshot)?;
                answer = Note::Staged;
                continue;
            };
            ask_for_time(talk)?;
            let store = self.commit(&snapshot, seal)?;
            // The export is here, whether or not the source hears it.
            if talk.say(&Note::Taken).and_then(|()| talk.receive_within(FAREWELL)).is_ok() {
                store.volume.expect_clients(now());
            }
            self.estate.hold_files(&store, self.slot.spec.delegations, seal.frozen_at.into());
            return Ok(());
        }
    }

    /// A store with a stand-in for its back end. It has a grace period if there are `records`.
    fn new_store(&self, terms: &Terms<'_>, records: Vec<ClientRecord>) -> Outcome<Store> {
        let write_epoch = u64::from_be_bytes(random().map_err(|error| error.to_string())?);
        let store =
            |volume| Store::new(terms.identity(), empty_store(None).backend, volume, write_epoch);
        Ok(self.estate.take_on(store, Some(records)))
    }

    fn stage(&mut self, snapshot: &Snapshot<'_>) -> Outcome<&mut (Store, Arrival<'e>)> {
        let (shared, terms) = (&self.estate.shared, &snapshot.terms);
        let image = snapshot
            .state
            .as_ref()
            .filter(|_| terms.has_state)
            .ok_or("the snapshot has no state")?;
        let staged = match self.staged.take() {
            Some(staged) => staged,
            None => {
                let store = self.new_store(terms, Vec::new())?;
                // An id from before this server's restart would hide that restart from its client.
                let keeps_ids = !shared.namespace.get().is_in_grace();
                let arrival = Arrival::new(&shared.table, store.volume.clone(), keeps_ids);
                (store, arrival)
            }
        };
        let staged = self.staged.insert(staged);
        // Only a file can be old. A channel does not need the two clocks to agree.
        let age = snapshot.seal.filter(|_| self.peer.is_none()).map_or(0, |seal| {
            wall_clock().seconds.saturating_sub(seal.frozen_at.seconds).max(0).cast_unsigned()
        });
        let made = Millis(now().0.saturating_sub(age.saturating_mul(1000)));
        staged.1.take_in(image, made, now()).map_err(explain)?;
        for reply in snapshot.replies.iter() {
            let (key, kept) =
                reply.restore(terms.identity().id).ok_or_else(|| explain(ArrivalError::Damaged))?;
            shared.replies.adopt(
                self.turn,
                key,
                Millis(made.0.saturating_sub(reply.age_millis)),
                kept,
            );
        }
        let mut enrolled = Ok(());
        wait_until("writing the recovery records", || {
            enrolled = staged.1.enrol();
            enrolled != Err(Status::Delay) || {
                shared.registrar.ring();
                false
            }
        })?;
        enrolled.map_err(unwritable).map(|()| staged)
    }

    /// RFC 7931 §6.1.1: the export gets a grace period of its own.
    fn store_without_state(&self, snapshot: &Snapshot<'_>) -> Outcome<Store> {
        let lease_millis = u64::from(snapshot.terms.lease_seconds) * 1000;
        let records = snapshot.state.map(|image| image.records(lease_millis)).unwrap_or_default();
        let changes: Vec<_> = records.iter().cloned().map(RecordChange::Write).collect();
        let written = (lock(&self.estate.books).store.as_mut())
            .map_or(Ok(()), |records| records.apply(snapshot.terms.identity().id, &changes));
        // Also after a failure, so that whatever has been written is removed.
        let store = self.new_store(&snapshot.terms, records);
        written.map_err(unwritable).and(store)
    }

    /// Takes the last snapshot and the storage, and serves the export.
    pub fn commit(&mut self, snapshot: &Snapshot<'_>, seal: Seal) -> Outcome<Store> {
        let (estate, terms) = (self.estate, &snapshot.terms);
        let staged = terms
            .has_state
            .then(|| self.stage(snapshot).map(|staged| staged.0.clone()))
            .transpose()?;
        self.hook(Phase::Acquire)?;
        let opened = self.slot.spec.open().map_err(|error| error.to_string())?;
        let is_same = |backend: &dyn crate::backend::Backend| {
            backend.root() == terms.root()
                && backend.attributes(&OWN_CALL, &terms.root()).map(Fingerprint::from)
                    == Ok(seal.top)
        };
        let Some((backend, _)) = opened.filter(|(backend, _)| is_same(&**backend)) else {
            return Err(format!(
                "its {} is not the source's file system, has been served since the snapshot, or has \
                 had its top directory changed by a local program. A copy will not do: both need the same storage",
                self.slot.spec.path().map_or("storage".into(), |path| path.display().to_string())
            ));
        };
        let store = staged
            .map_or_else(|| self.store_without_state(snapshot), Ok)?
            .on(backend, terms.root());
        let recalled = self
            .staged
            .as_mut()
            .map(|staged| staged.1.commit(now()))
            .transpose()
            .map_err(explain)?;
        let placement = self.placement.with_export(terms.identity(), &terms.root(), terms.epoch);
        estate.record(&self.slot, &placement)?;
        // So no second server takes the same snapshot.
        touch_top(&*store.backend);

        let (table, post) = (&estate.shared.table, &estate.shared.post);
        snapshot.state.inspect(|image| table.learn_issuers(image));
        estate.edit(self.slot.key, |slot| {
            (slot.store, slot.standing, slot.placement) =
                (store.clone(), Standing::Serving, Some(placement));
            (slot.has_storage, slot.has_volume, slot.trouble) = (true, true, None);
        });
        table.withdraw_notices(|notice| notice.export == terms.id);
        for held in recalled.into_iter().flatten() {
            table.recall(&held, now(), |held| post.recall(held));
        }
        tracing::info!("{} has arrived", self.slot.name);
        Ok(store)
    }
}

fn unwritable(status: Status) -> String {
    format!("its recovery records cannot be written: {status}. Check its state directory")
}
