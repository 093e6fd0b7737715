//! One core's callbacks: a task for each client that has errands.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::Duration;

use foldhash::HashMap;

use super::line::Line;
use super::{Errand, HolderView, Letter, Post};
use crate::proto::{
    Attr, AttrValues, Bitmap, CallbackGetAttrArgs, CallbackOp, NotifyLockArgs, OwnerName,
    RecallArgs, Status,
};
use crate::runtime::{Core, Signal, unless};
use crate::state::{Callback, Holding, Millis, RecallOutcome, Table};
use crate::xdr::{Bounded, Decoder};

/// How long a call may take, with the connecting.
const CALL_TIME: Duration = Duration::from_secs(5);
/// How long a connection is kept for the next errand.
const LINGER: Duration = Duration::from_secs(5);
/// Probes get few of a core's connections, so that new clients cannot crowd recalls out.
const MAX_PROBES: usize = 256;
const MAX_CLIENTS: usize = 2048;
const MAX_ERRANDS: usize = 65_536;
/// A notice of a lock is left out beyond this many of a client's errands.
const MAX_NOTICES: usize = 256;

/// One client's errands.
#[derive(Default)]
struct Round {
    errands: RefCell<VecDeque<Errand>>,
    signal: Signal,
}

struct Courier {
    core: Rc<Core>,
    table: Arc<Table>,
    /// By the address of the [`Callback`], which its task keeps alive.
    rounds: RefCell<HashMap<usize, Rc<Round>>>,
    probes: Cell<usize>,
    stopped: Cell<bool>,
}

/// Starts the task that runs the errands of core number `index`.
pub(crate) fn serve(
    core: &Rc<Core>,
    index: usize,
    post: Arc<Post>,
    table: Arc<Table>,
    now: fn() -> Millis,
) {
    let (rounds, probes, stopped) = Default::default();
    let courier = Rc::new(Courier { core: core.clone(), table, rounds, probes, stopped });
    core.spawn(poll_fn(move |cx| {
        let inbox = &post.inboxes[index];
        inbox.waker.register(cx.waker());
        if post.stopped.load(Ordering::SeqCst) {
            courier.stopped.set(true);
            courier.rounds.borrow().values().for_each(|round| round.signal.raise());
            return Poll::Ready(());
        }
        while let Some(letter) = inbox.letters.pop() {
            match letter {
                Letter::Errand(callback, errand) => courier.take(callback, errand),
                Letter::Alarm(delegation) => {
                    delegation
                        .upgrade()
                        .map(|held| courier.table.recall(&held, now(), |held| post.recall(held)));
                }
            }
        }
        Poll::Pending
    }));
}

impl Courier {
    fn take(self: &Rc<Self>, callback: Arc<Callback>, errand: Errand) {
        let (key, is_probe) = (Arc::as_ptr(&callback).addr(), matches!(errand, Errand::Probe));
        let mut rounds = self.rounds.borrow_mut();
        let has_room = match rounds.get(&key) {
            Some(round) if matches!(errand, Errand::Notify(_)) => {
                round.errands.borrow().len() < MAX_NOTICES
            }
            Some(round) => round.errands.borrow().len() < MAX_ERRANDS,
            // Clients can cause notices at will, and those must leave room for recalls.
            None if matches!(errand, Errand::Notify(_)) => rounds.len() < MAX_CLIENTS / 2,
            None => rounds.len() < MAX_CLIENTS,
        };
        if !has_room || (is_probe && self.probes.get() == MAX_PROBES) {
            return give_up(&callback, errand);
        }
        self.probes.update(|count| count + usize::from(is_probe));
        let round = rounds.entry(key).or_insert_with(|| {
            let round = Rc::<Round>::default();
            self.core.spawn(self.clone().make_round(callback, round.clone()));
            round
        });
        round.errands.borrow_mut().push_back(errand);
        round.signal.raise();
    }

    async fn make_round(self: Rc<Self>, callback: Arc<Callback>, round: Rc<Round>) {
        let mut line = Line::new(&self.core, &callback);
        while let Some(errand) = { round.errands.borrow_mut().pop_front() } {
            let stop = round.signal.until(|| self.stopped.get());
            let outcome =
                unless(stop, unless(self.core.sleep(CALL_TIME), self.run(&mut line, &errand)))
                    .await;
            let answered = outcome.flatten().flatten();
            let is_probe = matches!(errand, Errand::Probe);
            self.probes.update(|count| count - usize::from(is_probe));
            match answered {
                Some(true) => callback.note_outcome(true),
                Some(false) => {}
                // The others would fare no better. Recalls come again with the next sweep.
                None => {
                    callback.note_outcome(false);
                    give_up(&callback, errand);
                    for errand in round.errands.take() {
                        self.probes
                            .update(|count| count - usize::from(matches!(errand, Errand::Probe)));
                        give_up(&callback, errand);
                    }
                    break;
                }
            }
            if !is_probe {
                let more =
                    round.signal.until(|| self.stopped.get() || !round.errands.borrow().is_empty());
                unless(self.core.sleep(LINGER), more).await;
            }
        }
        self.rounds.borrow_mut().remove(&Arc::as_ptr(&callback).addr());
    }

    /// Whether it took a call; `None` if that got no proper answer.
    async fn run(&self, line: &mut Line<'_>, errand: &Errand) -> Option<bool> {
        match errand {
            Errand::Probe => line.ping().await?,
            Errand::Recall(held) => {
                let Some(stateid) = self.table.stateid_to_recall(held) else { return Some(false) };
                let args =
                    RecallArgs { stateid, truncate: false, handle: Bounded(handle_of(held)) };
                let (status, _) = line.call(CallbackOp::Recall(args)).await?;
                held.note_recall_outcome(match status {
                    Status::Ok => RecallOutcome::Acknowledged,
                    Status::BadHandle | Status::BadStateId => RecallOutcome::Disowned,
                    _ => RecallOutcome::Failed,
                });
            }
            Errand::Notify(waiter) => {
                let owner =
                    OwnerName { client: waiter.client(), name: Bounded(&waiter.owner_name) };
                line.call(CallbackOp::NotifyLock(NotifyLockArgs {
                    handle: Bounded(&waiter.handle),
                    owner,
                }))
                .await?;
            }
            Errand::Ask(held, slot) => {
                let Some(slot) = slot.upgrade() else { return Some(false) };
                let wanted = Bitmap::of(&[Attr::Change, Attr::Size]);
                let args = CallbackGetAttrArgs { handle: Bounded(handle_of(held)), wanted };
                let (status, result) = line.call(CallbackOp::GetAttr(args)).await?;
                slot.get_or_init(|| parse_view(&result).filter(|_| status == Status::Ok));
            }
        }
        Some(true)
    }
}

fn handle_of(held: &Holding) -> &[u8] {
    held.delegation().map_or(&[], |delegation| &delegation.handle)
}

fn parse_view(result: &[u8]) -> Option<HolderView> {
    let values = AttrValues::parse(Decoder::new(result).get().ok()?).ok()?;
    Some(HolderView { change: values.change?, size: values.size? })
}

fn give_up(callback: &Callback, errand: Errand) {
    match errand {
        Errand::Probe => callback.note_outcome(false),
        Errand::Recall(held) => held.note_recall_outcome(RecallOutcome::Failed),
        Errand::Notify(_) => {}
        Errand::Ask(_, slot) => drop(slot.upgrade().map(|slot| slot.set(None))),
    }
}
