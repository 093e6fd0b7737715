//! An export's storage calls that have outlasted their deadline. Their clients have been told to try
//! again, but the calls go on, so each retry has to be put in order with its first attempt.

use std::any::Any;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use papaya::Operation;

use crate::backend::ObjectId;

/// With this many overdue calls of one kind, no more of that kind are started.
const MAX_RUNNING: usize = 16;
/// For how long after its end a call counts for a retry. Linux retries after 15 seconds at most.
const RETRY_TIME: Duration = Duration::from_secs(30);

/// Storage can hang for one kind alone. A frozen file system still answers queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CallKind {
    Query,
    Change,
    Sync,
}

/// Digests of the directory and name that a change is about. They differ only for a rename.
pub(crate) type NameDigests = [u64; 2];

/// The result of an overdue change that must not be made twice.
pub(crate) struct KeptResult {
    pub names: NameDigests,
    /// A digest of its sender and its other arguments.
    pub request: u64,
    pub value: Box<dyn Any + Send + Sync>,
}

struct Kept {
    result: KeptResult,
    at: Instant,
    is_void: AtomicBool,
}

impl Kept {
    fn counts(&self) -> bool {
        self.at.elapsed() < RETRY_TIME && !self.is_void.load(SeqCst)
    }
}

struct Record {
    kind: CallKind,
    began: Instant,
    end: OnceLock<Instant>,
}

impl Record {
    fn counts(&self) -> bool {
        self.end.get().is_none_or(|end| end.elapsed() < RETRY_TIME)
    }
}

type Records = rpds::ListSync<Arc<Record>>;

struct Tables {
    by_object: papaya::HashMap<ObjectId, Records>,
    by_name: papaya::HashMap<u64, Arc<Kept>>,
    made: Instant,
    /// In multiples of [`RETRY_TIME`] since `made`.
    pruned: AtomicU64,
}

impl Tables {
    fn new() -> Self {
        let (by_object, by_name, pruned) = Default::default();
        Self { by_object, by_name, made: Instant::now(), pruned }
    }

    fn prune_if_due(&self) {
        let period = self.made.elapsed().as_secs() / RETRY_TIME.as_secs();
        if self.pruned.swap(period, SeqCst) == period {
            return;
        }
        self.by_name.pin().retain(|_, kept| kept.counts());
        let by_object = self.by_object.pin();
        for object in by_object.keys() {
            by_object.compute(*object, |entry| {
                let Some((_, records)) = entry else { return Operation::Abort(()) };
                let left: Records = records.iter().filter(|it| it.counts()).cloned().collect();
                if left.is_empty() { Operation::Remove } else { Operation::Insert(left) }
            });
        }
    }
}

#[derive(Default)]
pub(crate) struct OverdueCalls {
    /// For each kind.
    running: [AtomicUsize; 3],
    /// From the first overdue call on.
    tables: OnceLock<Tables>,
}

/// One of them. It counts as ended when this is dropped.
pub(crate) struct OverdueCall {
    calls: Arc<OverdueCalls>,
    record: Arc<Record>,
    pub result: Option<KeptResult>,
}

impl Drop for OverdueCall {
    fn drop(&mut self) {
        if let Some((result, tables)) = self.result.take().zip(self.calls.tables.get()) {
            self.calls.void_results(|| result.names);
            let kept = Arc::new(Kept { result, at: Instant::now(), is_void: false.into() });
            for name in kept.result.names {
                tables.by_name.pin().insert(name, kept.clone());
            }
        }
        self.record.end.get_or_init(Instant::now);
        self.calls.running[self.record.kind as usize].fetch_sub(1, SeqCst);
    }
}

impl OverdueCalls {
    /// How many have not ended.
    pub fn running(&self) -> usize {
        self.running.iter().map(|count| count.load(SeqCst)).sum()
    }

    pub fn has_running_change(&self) -> bool {
        self.running[CallKind::Change as usize].load(SeqCst) > 0
    }

    pub fn add(self: &Arc<Self>, kind: CallKind, object: ObjectId, began: Instant) -> OverdueCall {
        let tables = self.tables.get_or_init(Tables::new);
        let record = Arc::new(Record { kind, began, end: OnceLock::new() });
        tables.prune_if_due();
        self.running[kind as usize].fetch_add(1, SeqCst);
        let add_to = |records: &Records| records.push_front(record.clone());
        tables.by_object.pin().update_or_insert_with(
            object,
            add_to,
            || add_to(&Records::default()),
        );
        OverdueCall { calls: self.clone(), record, result: None }
    }

    fn records<T>(&self, object: &ObjectId, look: impl FnOnce(&Records) -> Option<T>) -> Option<T> {
        self.tables.get()?.by_object.pin().get(object).and_then(look)
    }

    /// Whether a new call has to wait for overdue ones. A change must not overtake an earlier one, which
    /// would then undo it. A sync must not succeed before an earlier one has reported a loss.
    #[inline]
    pub fn hold_back(&self, kind: CallKind, object: &ObjectId) -> bool {
        let has_running = |records: &Records| {
            records.iter().any(|it| it.kind == kind && it.end.get().is_none()).then_some(())
        };
        match self.running[kind as usize].load(SeqCst) {
            0 => false,
            MAX_RUNNING.. => true,
            _ => kind != CallKind::Query && self.records(object, has_running).is_some(),
        }
    }

    /// How long the longest such call took that has ended lately. A retry gets more time than that, or
    /// storage that is only slow would never answer.
    pub fn recent_duration(&self, kind: CallKind, object: &ObjectId) -> Option<Duration> {
        self.records(object, |records| {
            let recent = records.iter().filter(|it| it.kind == kind && it.counts());
            recent.filter_map(|it| Some(*it.end.get()? - it.began)).max()
        })
    }

    fn kept(&self, name: impl FnOnce() -> u64) -> Option<Arc<Kept>> {
        self.tables.get()?.by_name.pin().get(&name()).filter(|kept| kept.counts()).cloned()
    }

    /// Whether a change to this name may be the retry of an overdue one.
    pub fn may_await_retry(&self, name: impl FnOnce() -> u64) -> bool {
        self.has_running_change() || self.kept(name).is_some()
    }

    /// Gives out the result that was kept for this request, once.
    pub fn take_result<T: Copy + 'static>(
        &self,
        names: impl Fn() -> NameDigests,
        request: impl FnOnce() -> u64,
    ) -> Option<T> {
        let kept = self.kept(|| names()[0])?;
        let is_same = (kept.result.names, kept.result.request) == (names(), request());
        let value = kept.result.value.downcast_ref().copied();
        value.filter(|_| is_same && !kept.is_void.swap(true, SeqCst))
    }

    /// After a change to these names, a request that looks like a retry is a new one.
    pub fn void_results(&self, names: impl FnOnce() -> NameDigests) {
        for name in self.tables.get().map(|_| names()).into_iter().flatten() {
            self.kept(|| name).inspect(|kept| kept.is_void.store(true, SeqCst));
        }
    }
}
