//! Sending an export away.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use foldhash::HashSet;

use super::placement::Peer;
use super::talk::{Note, Talk, describe};
use super::{OWN_CALL, Outcome, Placement, Transit, drop_watches, wait_until};
use crate::backend::{Changes, SetTime, Timestamp};
use crate::migration::channel::Channel;
use crate::migration::snapshot::{Seal, Snapshot, Terms, add_reply};
use crate::migration::{Phase, Role};
use crate::namespace::{Location, Turnstile, empty_store};
use crate::proto::ClientId;
use crate::server::estate::{Estate, Slot, Standing};
use crate::server::lock;
use crate::server::report::{self, escape};
use crate::server::service::now;
use crate::state::{CallKey, Departure, Summary};
use crate::xdr::{Bounded, Encoder, ListBuilder};

/// The most snapshots ahead of the freeze, and the count of changed files that calls for no more.
const MAX_ROUNDS: usize = 4;
const SMALL_BACKLOG: usize = 256;

/// One attempt to move an export. Whoever makes it has the turn.
struct Trip<'e> {
    estate: &'e Estate,
    /// Its store is a stand-in from the release on.
    slot: Slot,
    placement: Placement,
    has_state: bool,
    peer: Option<IpAddr>,
    departure: Departure<'e>,
    sent_replies: HashSet<CallKey>,
    frozen: Option<(Instant, Timestamp)>,
}

fn wall_clock() -> Timestamp {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() }
}

impl<'e> Trip<'e> {
    fn begin(
        estate: &'e Estate,
        name: &str,
        has_state: bool,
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
        let known = slot.placement_or_new()?;
        let placement = known.with_export(store.identity, &store.root, known.epoch);
        let departure =
            Departure::begin(&estate.shared.table, store.volume.clone(), store.identity.id.0);
        Ok(Self {
            estate,
            slot,
            placement,
            has_state,
            peer,
            departure,
            sent_replies: HashSet::default(),
            frozen: None,
        })
    }

    fn hook(&self, phase: Phase) -> Outcome {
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
            has_state: self.has_state,
        };
        let mut replies = ListBuilder::default();
        let state = match (offer, self.has_state) {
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
    fn get_ready(&mut self, peer: Option<Peer>, locations: Vec<String>) -> Outcome {
        let (estate, store) = (self.estate, &self.slot.store);
        // This gives the top a ctime that no copy has. Storage that refuses has none that differ.
        if let Ok(top) = store.backend.attributes(&OWN_CALL, &store.root) {
            let same = Changes { accessed: Some(SetTime::To(top.accessed)), ..Changes::default() };
            store.backend.set_attributes(&OWN_CALL, &store.root, &same).ok();
        }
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
    fn freeze(&mut self) -> Outcome<Encoder> {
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
        self.flush()?;
        let store = &self.slot.store;
        let top = store.backend.attributes(&OWN_CALL, &store.root);
        let top =
            top.map_err(|error| format!("its top cannot be read: {error}. Check the storage"))?;
        self.snapshot(false, Some(Seal { top: top.into(), frozen_at: frozen_at.into() }))
    }

    /// Closes all of the export's files, and has the hook release the storage.
    fn release(&mut self) -> Outcome {
        let estate = self.estate;
        drop_watches(&self.slot.store);
        let backend = Arc::downgrade(&self.slot.store.backend);
        self.slot.store = self.slot.store.on(empty_store(None).backend, self.slot.store.root);
        let store = self.slot.store.clone();
        estate.edit(self.slot.key, |slot| (slot.store, slot.has_storage) = (store, false));
        if self.slot.spec.path().is_some() {
            wait_until("closing its files", || {
                estate.shared.namespace.reap() && backend.strong_count() == 0
            })?;
        }
        self.hook(Phase::Release)
    }

    /// For an attempt that the destination cannot have taken. Returns the message.
    fn call_off(self, cause: String) -> String {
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

    fn report(&self, frozen_millis: Option<f64>) -> report::Move {
        let (summary, clients) =
            if self.has_state { self.slot.store.volume.summary() } else { Default::default() };
        report::Move {
            export: self.slot.name.to_string(),
            locations: self.placement.locations.clone(),
            frozen_millis,
            non_uniform_clients: self.non_uniform(&clients),
            ..counted(self.has_state, summary, &clients)
        }
    }

    /// RFC 7931 §5.5.
    fn non_uniform(&self, clients: &[ClientId]) -> Vec<String> {
        let clients: HashSet<_> = clients.iter().collect();
        let views = self.estate.shared.table.client_views(now()).into_iter();
        let named = views.filter(|view| clients.contains(&view.id)).filter_map(|view| {
            let name = escape(&view.name);
            let words = || name.split(['/', ' ']);
            let has_address = |reached: IpAddr| words().any(|word| word.parse() == Ok(reached));
            view.routes
                .iter()
                .any(|route| route.reached != route.from && has_address(route.reached))
                .then_some(name)
        });
        named.collect()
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
    fn approach(
        &mut self,
        talk: &mut Talk,
        address: SocketAddr,
        progress: &mut dyn FnMut(&str),
    ) -> Outcome<Encoder> {
        let (hook_time, lost) = (self.estate.hook_time(), |error: io::Error| describe(&error));
        progress("Offering the export");
        let offer = self.snapshot(true, None)?;
        let Note::Accepted { site, locations } = self.exchange(talk, &offer)? else {
            return Err("the destination is out of step. Run the same version on both".into());
        };
        if let Some(time) = hook_time {
            progress("Running the hook to prepare");
            talk.ask_for_time(time).map_err(lost)?;
            self.hook(Phase::Prepare)?;
        }
        for round in 0..if self.has_state { MAX_ROUNDS } else { 0 } {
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

impl Estate {
    pub(super) fn send_to_peer(
        &self,
        name: &str,
        address: SocketAddr,
        has_state: bool,
        progress: &mut dyn FnMut(&str),
    ) -> Outcome<report::Move> {
        let stays = |cause: String| format!("{name} was not moved: {cause}");
        let _turn = self.moves.take_turn().map_err(stays)?;
        let mut trip = Trip::begin(self, name, has_state, Some(address.ip())).map_err(stays)?;
        let mut talk = self.call(address).map_err(|cause| format!("{name} stays here: {cause}"))?;
        let last = match trip.approach(&mut talk, address, progress) {
            Ok(last) => last,
            Err(cause) => {
                // It has not been sent the last snapshot, so it cannot have the storage.
                drop(talk);
                return Err(trip.call_off(cause));
            }
        };
        let mut verdict = talk
            .send_snapshot(last.as_bytes())
            .and_then(|()| talk.hear())
            .map_err(|error| describe(&error));
        if !matches!(verdict, Ok(Note::Taken | Note::Refused { .. })) {
            progress("Asking the destination whether it has the export");
            verdict = self.ask(&trip.placement);
        }
        match verdict {
            Ok(Note::Taken) => {}
            Ok(Note::Refused { reason }) => {
                return Err(trip.call_off(format!("the destination says: {reason}")));
            }
            other => {
                return Err(format!(
                    "{name} is in doubt: {}",
                    self.note_doubt(&trip.slot, address, other)
                ));
            }
        }
        let placement = self.send_clients_on(&trip.slot, &trip.placement);
        let report =
            trip.report(trip.frozen.map(|(since, _)| since.elapsed().as_secs_f64() * 1000.0));
        self.let_go(&trip.slot, placement);
        // If this is lost, the destination goes on by itself.
        talk.say(&Note::Done).ok();
        Ok(report)
    }

    pub(super) fn call(&self, address: SocketAddr) -> Outcome<Talk> {
        let key = lock(&self.running).migration.key.clone();
        let key =
            key.ok_or("this server has no key. Give it key_file under [migration], and reload")?;
        Channel::connect(address, &key).map(Talk).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => "Give both the same key_file",
                _ => "Check that it runs, with that address as listen under [migration]",
            };
            format!("cannot talk to {address}: {}. {remedy}", describe(&error))
        })
    }

    pub(super) fn send_to_file(
        &self,
        name: &str,
        locations: &[Location],
        has_state: bool,
        out: &mut dyn Write,
    ) -> Outcome<report::Move> {
        let stays = |cause: String| format!("{name} was not moved: {cause}");
        if locations.is_empty() {
            return Err(stays("its clients need to be told where it goes. Give a location".into()));
        }
        let _turn = self.moves.take_turn().map_err(stays)?;
        let mut trip = Trip::begin(self, name, has_state, None).map_err(stays)?;
        let mut prepare = || {
            trip.hook(Phase::Prepare)?;
            trip.get_ready(None, locations.iter().map(ToString::to_string).collect())?;
            let snapshot = trip.freeze()?;
            trip.release().map(|()| snapshot)
        };
        let written = prepare().and_then(|snapshot| {
            let written = out.write_all(snapshot.as_bytes()).and_then(|()| out.flush());
            written.map_err(|error| {
                format!("the snapshot cannot be written: {error}. Discard what there is of it")
            })
        });
        match written {
            Ok(()) => self.note_waiting(&trip.slot),
            Err(cause) => return Err(trip.call_off(cause)),
        }
        Ok(trip.report(None))
    }
}
