//! Calls from the server to its clients (RFC 7530 §10.2).
//!
//! Any thread hands errands to the [`Post`]. Each client has a home core, where the [`courier`]
//! runs a task for it while it has errands, with a connection of its own ([`line`]) or on one
//! of the client's ([`channel`]). So a client
//! that hangs holds up only its own errands.

mod channel;
mod courier;
mod line;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use atomic_waker::AtomicWaker;
use crossbeam_queue::SegQueue;

pub(crate) use courier::serve;

use crate::proto::ClientId;
use crate::state::{Callback, Holding, RecallOutcome, Waiter};

/// A file as the holder of its write delegation has it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HolderView {
    pub change: u64,
    pub size: u64,
}

/// Where the answer to a CB_GETATTR goes; `None` if there was no usable one.
pub(crate) type ViewSlot = OnceLock<Option<HolderView>>;

/// There is one probe for a client at most, one recall for a delegation, and one question for a
/// running request.
enum Errand {
    Probe,
    Recall(Arc<Holding>),
    Ask(Arc<Holding>, Weak<ViewSlot>),
    Notify(Arc<Waiter>),
}

enum Letter {
    Errand(Arc<Callback>, Errand),
    /// The back end wants this delegation's file.
    Alarm(Weak<Holding>),
}

#[derive(Default)]
struct Inbox {
    letters: SegQueue<Letter>,
    waker: AtomicWaker,
}

#[cfg(test)]
type ViewSource = Box<dyn Fn(&Holding) -> Option<HolderView> + Send + Sync>;

pub(crate) struct Post {
    inboxes: Vec<Inbox>,
    stopped: AtomicBool,
    /// Answers each CB_GETATTR at once, for a server that cannot wait.
    #[cfg(test)]
    pub holder_views: OnceLock<ViewSource>,
}

impl Post {
    pub fn new(cores: usize) -> Arc<Self> {
        Arc::new(Self {
            inboxes: (0..cores).map(|_| Inbox::default()).collect(),
            stopped: false.into(),
            #[cfg(test)]
            holder_views: OnceLock::new(),
        })
    }

    fn deliver(&self, client: ClientId, letter: Letter) {
        let inbox = &self.inboxes[client.0 as usize % self.inboxes.len()];
        inbox.letters.push(letter);
        inbox.waker.wake();
    }

    /// Sends CB_NULL, unless the path is known to work.
    pub fn probe(&self, callback: Arc<Callback>) {
        if callback.begin_probe() {
            self.deliver(callback.client, Letter::Errand(callback, Errand::Probe));
        }
    }

    pub fn recall(&self, delegation: Arc<Holding>) {
        match delegation.callback() {
            Some(callback) => {
                self.deliver(callback.client, Letter::Errand(callback, Errand::Recall(delegation)))
            }
            None => delegation.note_recall_outcome(RecallOutcome::Failed),
        }
    }

    /// Sends CB_NOTIFY_LOCK.
    pub fn notify(&self, waiter: Arc<Waiter>) {
        if let Some(callback) = waiter.callback() {
            self.deliver(callback.client, Letter::Errand(callback, Errand::Notify(waiter)));
        }
    }

    /// Sends CB_GETATTR, unless the result is dropped first.
    pub fn ask(&self, delegation: Arc<Holding>) -> Arc<ViewSlot> {
        let Some(callback) = delegation.callback() else { return Arc::new(None.into()) };
        #[cfg(test)]
        if let Some(view_of) = self.holder_views.get() {
            return Arc::new(view_of(&delegation).into());
        }
        let slot = Arc::default();
        self.deliver(
            callback.client,
            Letter::Errand(callback, Errand::Ask(delegation, Arc::downgrade(&slot))),
        );
        slot
    }

    /// What a back end calls to have `delegation` recalled. It holds on to nothing that could be
    /// freed on the back end's thread.
    pub fn alarm_for(
        self: &Arc<Self>,
        delegation: &Arc<Holding>,
    ) -> impl Fn() + Send + Sync + use<> {
        let (post, client, delegation) =
            (Arc::downgrade(self), delegation.client(), Arc::downgrade(delegation));
        let raised = AtomicBool::new(false);
        move || {
            if let Some(post) = post.upgrade().filter(|_| !raised.swap(true, Ordering::Relaxed)) {
                post.deliver(client, Letter::Alarm(delegation.clone()));
            }
        }
    }

    /// Stands in for the courier: every path works. Returns the delegations to recall.
    #[cfg(test)]
    pub fn take_recalls(&self) -> Vec<Arc<Holding>> {
        let letters =
            self.inboxes.iter().flat_map(|inbox| std::iter::from_fn(|| inbox.letters.pop()));
        let recall = |letter| match letter {
            Letter::Errand(_, Errand::Recall(delegation)) => Some(delegation),
            Letter::Errand(callback, _) => {
                callback.note_outcome(true);
                None
            }
            Letter::Alarm(_) => None,
        };
        letters.filter_map(recall).collect()
    }

    pub fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        self.inboxes.iter().for_each(|inbox| inbox.waker.wake());
    }
}
