//! The two ends of a move on its source, and the thread that finds out which one is due.

use std::collections::HashSet;
use std::net::SocketAddr;

use super::talk::{Note, describe};
use super::{Outcome, Placement, Transit, release_files, touch_top};
use crate::backend::Timestamp;
use crate::migration::{Phase, Role};
use crate::proto::ClientId;
use crate::server::estate::{Estate, Slot, Standing, stand_in};
use crate::server::lock;
use crate::server::service::now;

fn ways_out(slot: &Slot) -> String {
    let name = &slot.name;
    format!(
        "run `trunkline migrate {name} --resolve moved` if the destination serves it, or \
         `--resolve here` if it does not and never will"
    )
}

impl Estate {
    fn set_trouble(&self, slot: &Slot, trouble: &str) {
        let mut running = lock(&self.running);
        for slot in running.slots.iter_mut().filter(|other| other.key == slot.key) {
            if slot.trouble.replace(trouble.into()).as_deref() != Some(trouble) {
                tracing::warn!("{}: {trouble}", slot.name);
            }
        }
    }

    /// What the destination of a move says of it.
    pub(super) fn ask(&self, placement: &Placement) -> Outcome<Note> {
        let Some(Transit::Leaving { peer: Some(peer) }) = placement.transit else {
            return Err("it has no destination".into());
        };
        let (export, epoch) = (placement.identity().id.0, placement.epoch + 1);
        let mut talk = self.call(peer.address)?;
        let answer =
            talk.say(&Note::Ask { site: peer.site, export, epoch }).and_then(|()| talk.hear());
        answer.map_err(|error| describe(&error))
    }

    /// Returns the advice that it leaves for `status`.
    pub(super) fn note_doubt(
        &self,
        slot: &Slot,
        peer: SocketAddr,
        answer: Outcome<Note>,
    ) -> String {
        let why = match answer {
            Ok(Note::Unsure { reason }) | Err(reason) => reason,
            Ok(_) => "it is out of step".into(),
        };
        let advice = format!(
            "only {peer} knows whether it has moved ({why}). It is frozen, and settles by itself when \
             that server answers. If it is lost for good, {}",
            ways_out(slot)
        );
        self.set_trouble(slot, &advice);
        advice
    }

    pub(super) fn note_waiting(&self, slot: &Slot) {
        self.set_trouble(
            slot,
            &format!("it is frozen for a snapshot. After the import, {}", ways_out(slot)),
        );
    }

    /// For an export that has left, or after a restart for one that may have.
    pub fn post_notices(&self, slot: &Slot) {
        let Some(placement) = &slot.placement else { return };
        let clients: Vec<_> = placement.unaware.iter().copied().map(ClientId).collect();
        let (table, export) = (&self.shared.table, placement.identity().id.0);
        if placement.is_here {
            table.post_pending_notices(export, &clients);
        } else {
            table.post_notices(export, &clients, now());
        }
    }

    /// The destination has the export: from now on it is absent here. Returns the record to write.
    pub(super) fn send_clients_on(&self, slot: &Slot, placement: &Placement) -> Placement {
        let mut placement = placement.clone();
        (placement.is_here, placement.transit) = (false, None);
        placement.epoch += 1;
        self.edit(slot.key, |slot| {
            slot.store = stand_in(slot.store.identity, slot.store.root);
            (slot.standing, slot.placement, slot.trouble) =
                (Standing::Absent, Some(placement.clone()), None);
            (slot.has_storage, slot.has_volume) = (false, false);
            self.post_notices(slot);
        });
        placement
    }

    /// What follows that. `slot` is as it was before.
    pub(super) fn let_go(&self, slot: &Slot, mut placement: Placement) {
        release_files(&self.shared.table, &slot.store);
        if slot.has_volume {
            // The list is from just before the freeze, which a look at every file would have drawn out.
            let (export, table) = (slot.store.identity.id.0, &self.shared.table);
            let (listed, holders) =
                (std::mem::take(&mut placement.unaware), slot.store.volume.holders());
            let (listed, held): (HashSet<_>, HashSet<_>) =
                (listed.into_iter().map(ClientId).collect(), holders.iter().copied().collect());
            table.withdraw_notices(|notice| {
                notice.export == export && !held.contains(&notice.client)
            });
            table.post_notices(
                export,
                &held.difference(&listed).copied().collect::<Vec<_>>(),
                now(),
            );
            placement.unaware = holders.iter().map(|client| client.0).collect();
            self.edit(slot.key, |slot| slot.placement = Some(placement.clone()));
        }
        tracing::info!("{} has moved to {}", slot.name, placement.locations.join(", "));
        // Without the record the next start asks the destination again, and hears the same.
        self.record(slot, &placement).unwrap_or_else(|error| tracing::error!("{error}"));
        let gone = Slot { placement: Some(placement), ..slot.clone() };
        self.discard_records(&gone, &mut lock(&self.running).found);
        self.shared.registrar.ring();
    }

    /// The destination does not have the export: it is served here again, with whatever state is left.
    /// An error says why that has to wait. Nobody has watched its delegations `since` then.
    pub(super) fn bring_back(&self, slot: Slot, since: Option<Timestamp>) -> Outcome {
        let mut placement = slot.placement.clone().ok_or("it has no record")?;
        let peer = match placement.transit {
            Some(Transit::Leaving { peer } | Transit::Returning { peer }) => Some(peer),
            _ => None,
        };
        let abort = || match peer {
            Some(peer) => {
                self.run_hook(&slot, (Phase::Abort, Role::Source), peer.map(|it| it.address.ip()))
            }
            None => Ok(()),
        };
        let mut reopened = None;
        if !slot.has_storage {
            let aborted = abort();
            match self.reopen(&slot) {
                Ok(opened) => reopened = Some(opened),
                Err(trouble) => {
                    placement.transit = peer.map(|peer| Transit::Returning { peer });
                    if slot.placement.as_ref() != Some(&placement) {
                        self.record(&slot, &placement).ok();
                        self.edit(slot.key, |slot| slot.placement = Some(placement));
                    }
                    let trouble = aborted
                        .err()
                        .map_or(trouble.clone(), |error| format!("{error}; {trouble}"));
                    self.set_trouble(&slot, &trouble);
                    return Err(trouble);
                }
            }
        }
        (placement.transit, placement.locations, placement.unaware) = Default::default();
        let mut found = std::mem::take(&mut lock(&self.running).found);
        let mut store = slot.store.clone();
        // No snapshot that is left over matches from now on.
        touch_top(reopened.as_ref().map_or(&*store.backend, |opened| &*opened.backend));
        self.edit(slot.key, |own| {
            own.store.volume.set_frozen(false);
            (own.standing, own.placement, own.trouble) =
                (Standing::Serving, Some(placement.clone()), None);
            if let Some(opened) = reopened {
                self.serve(own, opened, &mut found);
            }
            store = own.store.clone();
        });
        lock(&self.running).found = found;
        self.shared.table.withdraw_notices(|notice| notice.export == store.identity.id.0);
        if slot.has_storage {
            // The log has its failure, and the storage was never given up.
            abort().ok();
        } else {
            self.hold_files(&store, slot.spec.delegations, since.unwrap_or_default());
        }
        tracing::info!("{} is served here again", slot.name);
        // Without the record the next start finds the export in doubt, which is safe.
        self.record(&slot, &placement).unwrap_or_else(|error| tracing::error!("{error}"));
        Ok(())
    }

    pub(super) fn resolve(&self, name: &str, has_moved: bool) -> Outcome {
        let _turn = self.moves.take_turn()?;
        let slot = self.movable(name)?;
        let is_leaving =
            |placement: &Placement| matches!(placement.transit, Some(Transit::Leaving { .. }));
        let Some(placement) = slot.placement.clone().filter(is_leaving) else {
            return Err(format!(
                "{name} is not in doubt, but {}. There is nothing to resolve",
                slot.state()
            ));
        };
        if has_moved {
            self.let_go(&slot, self.send_clients_on(&slot, &placement));
            return Ok(());
        }
        self.bring_back(slot, None)
            .map_err(|trouble| format!("{name} stays here, but is frozen: {trouble}"))
    }

    /// Meant to run about once a second.
    pub fn settle(&self, stopping: bool) {
        let has_record = |slot: &&Slot| slot.placement.is_some();
        let keys: Vec<_> =
            lock(&self.running).slots.iter().filter(has_record).map(|slot| slot.key).collect();
        for key in keys {
            let current = || {
                self.slot(|slot| slot.key == key)
                    .and_then(|slot| Some((slot.placement.clone()?, slot)))
            };
            // The peer may take long, so it is asked without the turn.
            let Some((asked, _)) = self.moves.turn_now().and_then(|_turn| current()) else {
                continue;
            };
            let verdict =
                matches!(asked.transit, Some(Transit::Leaving { peer: Some(_) }) if !stopping)
                    .then(|| self.ask(&asked));
            let Some(_turn) = self.moves.turn_now() else { continue };
            let Some((placement, slot)) = current().filter(|(placement, _)| *placement == asked)
            else {
                continue;
            };
            match (placement.transit, verdict) {
                (None, _) if !placement.is_here => self.record_acknowledgements(&slot, placement),
                _ if stopping => {}
                (_, Some(Ok(Note::Taken))) => {
                    self.let_go(&slot, self.send_clients_on(&slot, &placement))
                }
                (_, Some(Ok(Note::Refused { .. }))) => drop(self.bring_back(slot, None)),
                (Some(Transit::Leaving { peer: Some(peer) }), Some(answer)) => {
                    self.note_doubt(&slot, peer.address, answer);
                }
                (Some(Transit::Leaving { .. }), _) => self.note_waiting(&slot),
                (Some(Transit::Arriving { .. }), _) => drop(self.turn_away(&slot)),
                _ if matches!(slot.standing, Standing::Frozen(_)) => {
                    drop(self.bring_back(slot, None))
                }
                _ => {}
            }
        }
    }

    fn record_acknowledgements(&self, slot: &Slot, mut placement: Placement) {
        let notices = self.shared.table.notices();
        let own = notices.iter().filter(|notice| notice.export == slot.store.identity.id.0);
        let unaware: Vec<_> = own.map(|notice| notice.client.0).collect();
        if std::mem::replace(&mut placement.unaware, unaware).len() != placement.unaware.len()
            && self.record(slot, &placement).is_ok()
        {
            self.edit(slot.key, |slot| slot.placement = Some(placement));
        }
    }
}
