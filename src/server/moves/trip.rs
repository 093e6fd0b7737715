//! The steps of a move on its source.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashSet;

use super::placement::Peer;
use super::talk::{Note, Talk, describe};
use super::{
    OWN_CALL, Outcome, Placement, Transit, release_files, touch_top, wait_until, wall_clock,
};
use crate::backend::Timestamp;
use crate::migration::snapshot::{Seal, Snapshot, Terms, add_reply};
use crate::migration::{Options, Phase, Role};
use crate::namespace::{Turnstile, empty_store};
use crate::proto::ClientId;
use crate::server::estate::{Estate, Slot, Standing};
use crate::server::report;
use crate::server::service::now;
use crate::state::{CallKey, Departure, Summary};
use crate::xdr::{Bounded, Encoder, ListBuilder};

/// The most snapshots ahead of the freeze, and the count of changed files that calls for no more.
const MAX_ROUNDS: usize = 4;
const SMALL_BACKLOG: usize = 256;

/// One attempt to move an export. Whoever makes it has the turn.
pub(super) struct Trip<'e> {
    estate: &'e Estate,
    /// Its store is a stand-in from the release on.
    pub slot: Slot,
    pub placement: Placement,
    options: Options,
    peer: Option<IpAddr>,
    departure: Departure<'e>,
    sent_replies: HashSet<CallKey>,
    pub frozen: Option<(Instant, Timestamp)>,
}

impl<'e> Trip<'e> {
    pub fn begin(
        estate: &'e Estate,
        name: &str,
        options: Options,
        peer: Option<IpAddr>,
    ) -> Outcome<Self> {
        let slot = estate.movable(name)?;
        if !matches!(slot.standing, Standing::Serving) {
            let state = slot.state();
            return Err(format!(
                "it is not served here, but {state}. `trunkline status` says more"
            ));
        }
        let store = &slot.store;
        if let Some(left) = store.volume.grace_millis_left(now()) {
            let seconds = left.div_ceil(1000) + 1;
            return Err(format!(
                "its clients are still reclaiming their state. Try again in {seconds} seconds"
            ));
        }
        if !options.force && peer.is_none() {
            estate.check_audience(&slot, None)?;
        }
        let known = slot.placement_or_new()?;
        let placement = known.with_export(store.identity, &store.root, known.epoch);
        let departure =
            Departure::begin(&estate.shared.table, store.volume.clone(), store.identity.id.0);
        Ok(Self {
            estate,
            slot,
            placement,
            options,
            peer,
            departure,
            sent_replies: HashSet::default(),
            frozen: None,
        })
    }

    pub fn hook(&self, phase: Phase) -> Outcome {
        self.estate.run_hook(&self.slot, (phase, Role::Source), self.peer)
    }

    /// With no state for the `offer`. The last has a `seal`.
    fn snapshot(&mut self, offer: bool, seal: Option<Seal>) -> Outcome<Encoder> {
        let (name, store) = (self.slot.name.to_string(), &self.slot.store);
        let terms = Terms {
            name: Bounded(name.as_bytes()),
            id: store.identity.id.0,
            key: store.identity.key,
            root: Bounded(store.root.as_bytes()),
            epoch: self.placement.epoch + 1,
            lease_seconds: self.estate.lease_seconds,
            has_state: self.options.with_state,
        };
        let mut replies = ListBuilder::default();
        let state = match (offer, self.options.with_state) {
            (true, _) => None,
            (false, false) => Some(self.departure.image_without_state(now())),
            (false, true) => {
                let add = |key, age, kept: &_| add_reply(&mut replies, key, age, kept);
                self.estate.shared.replies.for_each_on(
                    terms.id,
                    &mut self.sent_replies,
                    now(),
                    add,
                );
                let image = self.departure.image(seal.is_some(), now());
                Some(image.ok_or("a request on another export does not end. Check its storage")?)
            }
        };
        Ok(Snapshot { terms, seal, state, replies: replies.list() }.to_bytes())
    }

    /// Does all that can be done while the export serves, and records that it is leaving.
    pub fn get_ready(&mut self, peer: Option<Peer>, locations: Vec<String>) -> Outcome {
        let (estate, store) = (self.estate, &self.slot.store);
        touch_top(&*store.backend);
        self.flush()?;
        self.placement.locations = locations;
        self.placement.unaware = store.volume.holders().iter().map(|client| client.0).collect();
        self.placement.transit = Some(Transit::Leaving { peer });
        let (placement, standing) = (self.placement.clone(), Standing::Leaving(Arc::default()));
        self.slot.standing = standing.clone();
        estate.edit(self.slot.key, |slot| {
            (slot.standing, slot.placement) = (standing, Some(placement))
        });
        estate.record(&self.slot, &self.placement)?;
        wait_until("a request", || estate.shared.namespace.reap())
    }

    fn flush(&self) -> Outcome {
        let flushed = self.slot.store.backend.flush(&OWN_CALL);
        flushed.map_err(|error| format!("its data cannot be flushed: {error}. Check the storage"))
    }

    /// RFC 7931 §7.2. Returns the last snapshot.
    pub fn freeze(&mut self) -> Outcome<Encoder> {
        let turnstile: Arc<Turnstile> = match &self.slot.standing {
            Standing::Leaving(turnstile) => turnstile.clone(),
            _ => unreachable!("`get_ready` comes first"),
        };
        let frozen_at = wall_clock();
        self.frozen = Some((Instant::now(), frozen_at));
        turnstile.close();
        self.slot.store.volume.set_frozen(true);
        self.estate.edit(self.slot.key, |slot| slot.standing = Standing::Frozen(turnstile.clone()));
        wait_until("a request", || turnstile.is_empty())?;
        wait_until("a storage call", || self.slot.store.overdue.running() == 0)?;
        self.flush()?;
        let store = &self.slot.store;
        let top = store.backend.attributes(&OWN_CALL, &store.root);
        let top =
            top.map_err(|error| format!("its top cannot be read: {error}. Check the storage"))?;
        self.snapshot(false, Some(Seal { top: top.into(), frozen_at: frozen_at.into() }))
    }

    /// Returns once the export's files are closed, if they are a directory's.
    pub fn close_files(&mut self) -> Outcome {
        let (estate, backend) = (self.estate, Arc::downgrade(&self.slot.store.backend));
        self.slot.store = self.slot.store.on(empty_store(None).backend, self.slot.store.root);
        let store = self.slot.store.clone();
        estate.edit(self.slot.key, |slot| {
            if std::mem::take(&mut slot.has_storage) {
                slot.store = store;
            }
        });
        wait_until("closing its files", || {
            self.slot.spec.path().is_none()
                || (estate.shared.namespace.reap() && backend.strong_count() == 0)
        })
    }

    /// Has the hook release the storage.
    pub fn release(&mut self) -> Outcome {
        release_files(&self.estate.shared.table, &self.slot.store);
        self.close_files().and_then(|()| self.hook(Phase::Release))
    }

    /// For an attempt that the destination cannot have taken. Returns the message.
    pub fn call_off(self, cause: String) -> String {
        let Self { estate, slot: Slot { key, name, .. }, placement, peer, frozen, .. } = self;
        let Some(mut slot) = estate.slot(|slot| slot.key == key) else { return cause };
        let back = match placement.transit {
            None => estate.run_hook(&slot, (Phase::Abort, Role::Source), peer).or(Ok(())),
            Some(_) => {
                slot.placement = Some(placement);
                estate.bring_back(slot, frozen.map(|frozen| frozen.1))
            }
        };
        match back {
            Ok(()) => format!("{name} stays here: {cause}"),
            Err(trouble) => format!("{name} has not moved: {cause}. It is frozen, since {trouble}"),
        }
    }

    pub fn report(&self, frozen_millis: Option<f64>) -> report::Move {
        let (summary, clients) = if self.options.with_state {
            self.slot.store.volume.summary()
        } else {
            Default::default()
        };
        report::Move {
            export: self.slot.name.to_string(),
            locations: self.placement.locations.clone(),
            frozen_millis,
            non_uniform_clients: self.estate.non_uniform(&clients),
            ..counted(self.options.with_state, summary, &clients)
        }
    }

    fn exchange(&mut self, talk: &mut Talk, snapshot: &Encoder) -> Outcome<Note> {
        let answer = talk.send_snapshot(snapshot.as_bytes()).and_then(|()| talk.hear());
        match answer.map_err(|error| format!("the destination was lost: {}", describe(&error)))? {
            Note::Refused { reason } | Note::Unsure { reason } => {
                Err(format!("the destination says: {reason}"))
            }
            note => Ok(note),
        }
    }

    /// Everything up to the last snapshot, which it returns.
    pub fn approach(
        &mut self,
        talk: &mut Talk,
        address: SocketAddr,
        progress: &mut dyn FnMut(&str),
    ) -> Outcome<Encoder> {
        let (hook_time, lost) = (self.estate.hook_time(), |error: io::Error| describe(&error));
        progress("Offering the export");
        let offer = self.snapshot(true, None)?;
        let Note::Accepted { site, locations, admission } = self.exchange(talk, &offer)? else {
            return Err("the destination is out of step. Run the same version on both".into());
        };
        if !self.options.force {
            self.estate.check_audience(&self.slot, Some(admission))?;
        }
        if let Some(time) = hook_time {
            progress("Running the hook to prepare");
            talk.ask_for_time(time).map_err(lost)?;
            self.hook(Phase::Prepare)?;
        }
        for round in 0..if self.options.with_state { MAX_ROUNDS } else { 0 } {
            if round > 0 && self.departure.backlog() <= SMALL_BACKLOG {
                break;
            }
            progress(if round == 0 { "Copying its state" } else { "Copying what has changed" });
            let snapshot = self.snapshot(false, None)?;
            self.exchange(talk, &snapshot)?;
        }
        self.get_ready(Some(Peer { address, site }), locations)?;
        progress("Freezing it and handing it over");
        let last = self.freeze()?;
        if let Some(time) = hook_time {
            talk.ask_for_time(time).map_err(lost)?;
            self.release()?;
        }
        Ok(last)
    }
}

pub(super) fn counted(with_state: bool, summary: Summary, clients: &[ClientId]) -> report::Move {
    let Summary { opens, locks, delegations } = summary;
    report::Move {
        with_state,
        clients: clients.len(),
        opens,
        locks,
        delegations,
        ..report::Move::default()
    }
}
