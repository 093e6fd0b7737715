//! Taking an export in, from a peer or from a file.

use std::io::Read;
use std::net::SocketAddr;

use super::reception::Reception;
use super::talk::{Note, Talk};
use super::trip::counted;
use super::{Outcome, Transit};
use crate::migration::channel::MAX_MESSAGE_BYTES;
use crate::migration::snapshot::{Snapshot, Terms};
use crate::migration::{Phase, Role};
use crate::server::estate::{Estate, Slot, Standing};
use crate::server::lock;
use crate::server::report::{self, escape};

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
        let advice = |error| format!("{error}. Check that this server has let go of the storage");
        let trouble = aborted.as_ref().err().map(advice);
        self.edit(slot.key, |slot| (slot.placement, slot.trouble) = (Some(placement), trouble));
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
                    self.hold_files(&store, reception.slot.spec.delegations, seal.frozen_at.into());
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
