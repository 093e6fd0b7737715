//! Taking an export in.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::source::counted;
use super::talk::{Message, Note, Talk, describe};
use super::{OWN_CALL, Outcome, Placement, Transit, wait_until};
use crate::migration::channel::MAX_MESSAGE_BYTES;
use crate::migration::snapshot::{Fingerprint, Seal, Snapshot, Terms};
use crate::migration::{Phase, Role};
use crate::namespace::{Location, Security, Store, Visitor, empty_store};
use crate::proto::Status;
use crate::server::estate::{Estate, Slot, Standing};
use crate::server::report::{self, escape};
use crate::server::service::now;
use crate::server::{lock, random};
use crate::state::{Arrival, ArrivalError, ClientRecord, Millis, RecordChange, ReplyLog};

const NFS_PORT: u16 = 2049;
/// How long the source has to let go of delegated files, before they are watched here regardless.
const FAREWELL: Duration = Duration::from_secs(5);

/// One export on its way in. Whoever has it has the turn.
struct Reception<'e> {
    estate: &'e Estate,
    turn: &'e mut ReplyLog,
    slot: Slot,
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

impl Estate {
    /// The slot that an export can come into.
    fn vacancy_for(&self, terms: &Terms<'_>) -> Outcome<Slot> {
        let slot = self.movable(&String::from_utf8_lossy(terms.name.0))?;
        let (name, known) = (&slot.name, slot.placement.as_ref().filter(|it| it.is_binding()));
        if !matches!(slot.standing, Standing::Absent) {
            let state = slot.state();
            return Err(format!(
                "its own {name} is {state}. It takes an export only as a standby, or back"
            ));
        }
        if known.is_some_and(|known| known.identity() != terms.identity()) {
            return Err(format!(
                "another export has left from its {name}. Give this one a directory of its own there"
            ));
        }
        if known.is_some_and(|known| known.epoch >= terms.epoch) {
            return Err("the export has moved since this snapshot was made. Make a new one".into());
        }
        if self
            .slot(|other| other.key != slot.key && other.store.identity.id.0 == terms.id)
            .is_some()
        {
            return Err("it has this export under another name. Remove that one, and reload".into());
        }
        // RFC 7931 §6.1.4.
        if terms.has_state && self.lease_seconds < terms.lease_seconds {
            let (own, theirs) = (self.lease_seconds, terms.lease_seconds);
            return Err(format!(
                "its lease of {own} seconds is shorter than the source's. Restart it with lease_seconds = {theirs}"
            ));
        }
        Ok(slot)
    }

    /// Ends an arrival that has not happened. After an error it may look as if it had, to a restart.
    pub(super) fn turn_away(&self, slot: &Slot) -> Outcome<Option<String>> {
        let Some(mut placement) = slot.placement.clone() else { return Ok(None) };
        let Some(Transit::Arriving { peer, .. }) = placement.transit.take() else {
            return Ok(None);
        };
        let aborted = self.run_hook(slot, (Phase::Abort, Role::Destination), peer);
        self.record(slot, &placement)?;
        self.edit(slot.key, |slot| slot.placement = Some(placement));
        self.shared.registrar.ring();
        Ok(aborted.err())
    }

    /// Serves a peer that has sent `offer`.
    pub(super) fn take_from_peer(
        &self,
        talk: &mut Talk,
        offer: &[u8],
        ends: (SocketAddr, SocketAddr),
        socket: socket2::Socket,
    ) {
        let begin = || -> Outcome<_> {
            let terms = Snapshot::parse(offer).map_err(|error| error.to_string())?.terms;
            let turn = self.moves.take_turn()?;
            Ok((terms, turn, self.vacancy_for(&terms)?))
        };
        let (terms, mut turn, slot) = match begin() {
            Ok(begun) => begun,
            Err(reason) => return drop(talk.say(&Note::Refused { reason })),
        };
        *lock(&self.moves.arriving) = Some(socket);
        let key = slot.key;
        let outcome = Reception::begin(self, &mut turn, slot, &terms, Some(ends.0.ip()))
            .and_then(|reception| reception.converse(talk, &terms, ends));
        if let Err(reason) = outcome {
            tracing::warn!(
                "{} has not arrived from {}: {reason}",
                escape(terms.name.0),
                ends.0.ip()
            );
            self.hook_time().map(|time| talk.ask_for_time(time));
            let undone =
                self.slot(|slot| slot.key == key).map_or(Ok(None), |slot| self.turn_away(&slot));
            let note = match undone {
                Ok(None) => Note::Refused { reason },
                Ok(Some(more)) => Note::Refused { reason: format!("{reason}; then {more}") },
                Err(more) => Note::Unsure { reason: format!("{reason}; then {more}") },
            };
            // A source that does not hear this asks.
            talk.say(&note).ok();
        }
        lock(&self.moves.arriving).take();
    }

    pub(super) fn take_from_file(&self, name: &str, file: &mut dyn Read) -> Outcome<report::Move> {
        let mut bytes = Vec::new();
        let mut import = || {
            let read = file.take(MAX_MESSAGE_BYTES).read_to_end(&mut bytes);
            read.map_err(|error| format!("the snapshot cannot be read: {error}"))?;
            let snapshot =
                Snapshot::parse(&bytes).map_err(|error| format!("{error}. Copy it anew"))?;
            let (mut turn, slot) = (self.moves.take_turn()?, self.vacancy_for(&snapshot.terms)?);
            if name.parse() != Ok(slot.name.clone()) {
                return Err(format!("the snapshot is of {}. Name that export", slot.name));
            }
            let key = slot.key;
            let taken = Reception::begin(self, &mut turn, slot, &snapshot.terms, None).and_then(
                |mut reception| {
                    let seal = snapshot.seal.ok_or("the snapshot is not complete")?;
                    reception.hook(Phase::Prepare)?;
                    let store = reception.commit(&snapshot, seal)?;
                    self.watch_delegations(
                        &store,
                        reception.slot.spec.delegations,
                        seal.frozen_at.into(),
                    );
                    let (summary, clients) = store.volume.summary();
                    let export = reception.slot.name.to_string();
                    Ok(report::Move {
                        export,
                        ..counted(snapshot.terms.has_state, summary, &clients)
                    })
                },
            );
            taken.map_err(|cause| match self.slot(|slot| slot.key == key).map(|slot| self.turn_away(&slot)) {
                Some(Err(more)) => format!("{cause}; then {more}. Do not serve it elsewhere until `trunkline status` shows that settled"),
                _ => cause,
            })
        };
        import().map_err(|cause| format!("{name} was not imported: {cause}"))
    }
}

impl<'e> Reception<'e> {
    fn begin(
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

    fn hook(&self, phase: Phase) -> Outcome {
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

    fn converse(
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
        let mut answer =
            Note::Accepted { site: self.placement.site, locations: self.locations(ends)? };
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
            talk.say(&Note::Taken).and_then(|()| talk.receive_within(FAREWELL)).ok();
            self.estate.watch_delegations(
                &store,
                self.slot.spec.delegations,
                seal.frozen_at.into(),
            );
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
        staged.1.take_in(image, now()).map_err(explain)?;
        for reply in snapshot.replies.iter() {
            let (key, kept) =
                reply.restore(terms.identity().id).ok_or_else(|| explain(ArrivalError::Damaged))?;
            shared.replies.adopt(
                self.turn,
                key,
                Millis(now().0.saturating_sub(reply.age_millis)),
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
    fn commit(&mut self, snapshot: &Snapshot<'_>, seal: Seal) -> Outcome<Store> {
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
                "its {} is not the source's file system, or a local program has just changed the top \
                 directory. A copy will not do: both need the same storage",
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
