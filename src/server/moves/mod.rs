//! Migrations, as this server takes part in them. docs/migration.md has the steps.
//!
//! The destination decides. A move has happened once, and only once, the destination's
//! [`Placement`] says so. The source records that the export is leaving before it freezes it. From
//! when it sends the last snapshot, or from a restart with that record, it serves nothing of the
//! export until the destination has said which way it went. So two servers never serve it.

mod audience;
mod destination;
mod listener;
mod placement;
mod reception;
mod settle;
mod source;
mod talk;
mod trip;

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, MutexGuard, TryLockError};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub(super) use self::listener::PeerListener;
pub(super) use self::placement::{Placement, Transit};
use super::admin::Refusal;
use super::estate::{Estate, Slot, Standing};
use super::export::Origin;
use super::service::now;
use super::{Server, lock, random, report};
use crate::backend::{
    Alarm, Backend, Caller, Changes, Context, Interest, ObjectId, SetTime, Timestamp,
};
use crate::migration::{Event, Options, Phase, Role};
use crate::namespace::{Location, Name, Store};
use crate::ops::{open_guard, permissions_of};
use crate::state::{Access, Guards, ReplyLog, Table};

/// The server's own calls to a back end.
const OWN_CALL: Context<'static> = Context::blocking(Caller::new(0, 0, &[]));
/// For what the server's other threads do at once, unless a disk hangs.
const PATIENCE: Duration = Duration::from_secs(30);
/// How long the settler may keep another change waiting.
const TURN_PATIENCE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_micros(100);

/// The cause, and where there is one the remedy, for an administrator.
type Outcome<T = ()> = Result<T, String>;

#[derive(Default)]
pub(super) struct Moves {
    /// Held by whatever changes where an export is, and by a reload. It guards the replies that have
    /// come with exports.
    turn: Mutex<ReplyLog>,
    /// The connection of the move that is arriving.
    arriving: Mutex<Option<socket2::Socket>>,
}

pub(super) type Turn<'m> = MutexGuard<'m, ReplyLog>;

impl Moves {
    fn turn_now(&self) -> Option<Turn<'_>> {
        match self.turn.try_lock() {
            Ok(turn) => Some(turn),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// `None` while an export is being moved.
    pub fn try_turn(&self) -> Option<Turn<'_>> {
        poll(TURN_PATIENCE, || self.turn_now())
    }

    fn take_turn(&self) -> Outcome<Turn<'_>> {
        self.try_turn().ok_or_else(|| "another move is under way. Try again when it is over".into())
    }
}

fn poll<T>(limit: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            None if began.elapsed() < limit => std::thread::sleep(PAUSE.max(began.elapsed() / 16)),
            outcome => return outcome,
        }
    }
}

fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) -> Outcome {
    let done = poll(PATIENCE, || is_done().then_some(()));
    done.ok_or_else(|| {
        format!("{what} took over {} seconds. Check the storage", PATIENCE.as_secs())
    })
}

impl Slot {
    pub fn state(&self) -> &'static str {
        let placement = self.placement.as_ref();
        match (&self.standing, placement.and_then(|placement| placement.transit)) {
            (Standing::Serving, _) => "serving",
            (Standing::Leaving(_), _) => "leaving",
            (Standing::Frozen(_), Some(Transit::Leaving { .. })) if self.trouble.is_some() => {
                "in-doubt"
            }
            (Standing::Frozen(_), _) => "frozen",
            (Standing::Absent, Some(Transit::Arriving { .. })) => "arriving",
            (Standing::Absent, _) if self.spec.is_referral() => "absent",
            (Standing::Absent, _) if placement.is_some_and(Placement::is_binding) => "moved",
            (Standing::Absent, _) => "standby",
        }
    }

    pub fn note(&self, table: &Table) -> Option<String> {
        let unaware = table
            .notices()
            .iter()
            .filter(|it| it.export == self.store.identity.id.0 && !it.is_pending)
            .count();
        let pending = || {
            format!(
                "clients that have not asked where it is yet: {unaware}. Keep this server up for them"
            )
        };
        self.trouble.clone().or_else(|| (unaware > 0).then(pending))
    }

    /// Its record, or the first one for it.
    fn placement_or_new(&self) -> Outcome<Placement> {
        let new = || random().map(|site| Placement::new(u64::from_be_bytes(site)));
        let placement =
            self.placement.clone().map_or_else(new, Ok).map_err(|error| error.to_string())?;
        Ok(placement.named(&self.name))
    }
}

impl Estate {
    /// The export called `name`, if it is one that can move.
    fn movable(&self, name: &str) -> Outcome<Slot> {
        let wanted = name.parse::<Name>().ok();
        match self.slot(|slot| Some(&slot.name) == wanted.as_ref()) {
            None => {
                Err(format!("there is no export called {name:?}. Add it to the config, and reload"))
            }
            Some(slot) if matches!(slot.spec.origin, Origin::Memory(_) | Origin::Referral) => {
                Err(format!(
                    "{name} has no storage that two servers could reach. Name a directory's export"
                ))
            }
            Some(_) if self.state_dir.is_none() => {
                Err("a move needs a state directory. Give the server one".into())
            }
            Some(slot) => Ok(slot),
        }
    }

    /// It is on the disk when this returns.
    fn record(&self, slot: &Slot, placement: &Placement) -> Outcome {
        let dir = self.state_dir.as_ref().ok_or("there is no state directory")?;
        dir.write_placement(slot.key, placement).map_err(|error| error.to_string())
    }

    /// The time that the hook has for a phase; `None` if there is no hook.
    fn hook_time(&self) -> Option<Duration> {
        let settings = &lock(&self.running).migration;
        settings.hook.as_ref().map(|_| settings.hook_timeout)
    }

    fn run_hook(&self, slot: &Slot, (phase, role): (Phase, Role), peer: Option<IpAddr>) -> Outcome {
        let settings = lock(&self.running).migration.clone();
        let Some(hook) = settings.hook else { return Ok(()) };
        let (export, deadline) = (&slot.name.to_string(), Instant::now() + settings.hook_timeout);
        let event = Event { phase, role, export, path: slot.spec.path(), peer, deadline };
        let run = std::panic::AssertUnwindSafe(|| hook.run(&event));
        let outcome = std::panic::catch_unwind(run).unwrap_or_else(|_| Err("it panicked".into()));
        outcome
            .map_err(|error| format!("the hook failed to {phase} on the {role}: {error}"))
            .inspect_err(|error| tracing::error!("{export}: {error}"))
    }

    /// Has the back end watch each delegated file. One that it cannot watch, or that has changed
    /// `since` nobody did, is recalled. Then tells the back end of each open.
    fn hold_files(&self, store: &Store, may_stay: bool, since: Timestamp) {
        let (table, post) = (&self.shared.table, &self.shared.post);
        for held in store.volume.delegations() {
            let watch = || {
                let (delegation, file) = (held.delegation()?, ObjectId::new(held.file().object)?);
                let interest = if delegation.access == Access::Write {
                    Interest::Write
                } else {
                    Interest::Read
                };
                let alarm = Alarm::new(post.alarm_for(&held));
                delegation.keep_watch(Box::new(
                    store.backend.watch(&OWN_CALL, &file, interest, &alarm).ok()?,
                ));
                let attributes = store.backend.attributes(&OWN_CALL, &file).ok()?;
                delegation.set_permissions(permissions_of(&attributes));
                (attributes.changed < since).then_some(())
            };
            if !may_stay || watch().is_none() {
                table.recall(&held, now(), |held| post.recall(held));
            }
            table.delegate(&held);
        }
        for open in store.volume.opens() {
            // A file that cannot be kept open is still served by its id, for as long as it has a name.
            let guard = |access| {
                let file = ObjectId::new(open.file().object)?;
                open.share().allows(access).then_some(())?;
                open_guard(&*store.backend, &OWN_CALL, &file, access).ok()
            };
            table.replace_guards(&open, Access::ALL.map(guard));
        }
    }
}

/// Gives an export's top a ctime that no copy of the storage and no earlier snapshot has. Storage that
/// refuses has no copies that differ.
fn touch_top(backend: &dyn Backend) {
    if let Ok(top) = backend.attributes(&OWN_CALL, &backend.root()) {
        let same = Changes { accessed: Some(SetTime::To(top.accessed)), ..Changes::default() };
        backend.set_attributes(&OWN_CALL, &backend.root(), &same).ok();
    }
}

fn wall_clock() -> Timestamp {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() }
}

/// Undoes [`Estate::hold_files`], so that the back end can close all of its files.
fn release_files(table: &Table, store: &Store) {
    let delegations = store.volume.delegations();
    delegations.iter().filter_map(|held| held.delegation()).for_each(|it| it.drop_watch());
    store.volume.opens().iter().for_each(|open| table.replace_guards(open, Guards::default()));
}

fn failed(message: String) -> Refusal {
    Refusal::Failed { message }
}

impl Server {
    /// Moves `export` to the server that listens for migrations at `peer`, while clients go on using
    /// it. `progress` is told of each step.
    ///
    /// After an error the export is served here as before, unless the message says that it is in
    /// doubt. That settles by itself once the peer answers again.
    pub fn migrate(
        &self,
        export: &str,
        peer: SocketAddr,
        options: Options,
        mut progress: impl FnMut(&str),
    ) -> Result<report::Move, Refusal> {
        self.estate.send_to_peer(export, peer, options, &mut progress).map_err(failed)
    }

    /// Freezes `export`, and writes a snapshot of it for [`Self::import_snapshot`] on the server at
    /// `locations`. It holds the key to the export's filehandles. The export stays frozen, also over a
    /// restart, until [`Self::resolve_move`] says how that went.
    pub fn export_snapshot(
        &self,
        export: &str,
        locations: &[Location],
        options: Options,
        mut out: impl Write,
    ) -> Result<report::Move, Refusal> {
        self.estate.send_to_file(export, locations, options, &mut out).map_err(failed)
    }

    /// Takes `export` over from a snapshot. After an error it is as before.
    pub fn import_snapshot(
        &self,
        export: &str,
        mut snapshot: impl Read,
    ) -> Result<report::Move, Refusal> {
        self.estate.take_from_file(export, &mut snapshot).map_err(failed)
    }

    /// Ends the doubt about an export that was leaving: it `has_moved`, or else it is served here
    /// again. This is taken on trust. If the destination has taken the export, or ever takes the
    /// snapshot, while it is served here, two servers serve it.
    pub fn resolve_move(&self, export: &str, has_moved: bool) -> Result<(), Refusal> {
        self.estate.resolve(export, has_moved).map_err(failed)
    }
}
