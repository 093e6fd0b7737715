//! What is on disk before its reply (§14.3, §16.3 and §16.36.4).

use std::sync::{Arc, Mutex};

use super::fixture::*;
use crate::backend::{Durability, Error};

#[derive(Default)]
struct Record {
    events: Vec<Event>,
    /// How many syncs succeed before one fails.
    failing_after: Option<usize>,
}

/// A server whose changes and syncs are recorded, from the time that `tree` is made.
struct Watched {
    _rig: Rig,
    peer: Peer,
    tree: Tree,
    /// A file that no change touches.
    probe: Vec<u8>,
    owner: Owner,
    record: Arc<Mutex<Record>>,
}

impl Watched {
    fn new(sync: bool) -> Self {
        let record = Arc::new(Mutex::new(Record::default()));
        let shared = record.clone();
        let export = Spy::export(move |cx, event| {
            let mut record = shared.lock().unwrap();
            if let Event::Sync(..) = event {
                cx.require_blocking()?;
                if record.failing_after.take_if(|left| *left == 0).is_some() {
                    return Err(Error::Io);
                }
                record.failing_after = record.failing_after.map(|left| left - 1);
            }
            record.events.push(event);
            Ok(())
        });
        let rig = Rig::of(export.sync(sync));
        let mut peer = rig.peer();
        let (tree, probe, owner) = (peer.tree(), peer.file("probe", 0o666), peer.owner());
        record.lock().unwrap().events.clear();
        Self { _rig: rig, peer, tree, probe, owner, record }
    }

    /// Makes one of the [`CHANGES`], and returns its status and its events.
    fn run(&mut self, change: Change) -> (Status, Vec<Event>) {
        let status = self.peer.call(&change(&self.tree, &mut self.owner)).status;
        (status, std::mem::take(&mut self.record.lock().unwrap().events))
    }

    fn verifier(&mut self) -> Verifier {
        self.peer.on(&self.probe, write_as(Stability::Unstable)).last::<WriteOk>().verifier
    }
}

type Change = for<'t> fn(&'t Tree, &mut Owner) -> Vec<Op<'t>>;

fn create_file<'t>(
    tree: &'t Tree,
    owner: &mut Owner,
    name: &'t [u8],
    how: CreateHow<'t>,
) -> Vec<Op<'t>> {
    vec![put(&tree.root), Op::Open(owner.create(name, how))]
}

/// Those to names and attributes.
const CHANGES: [Change; 14] = [
    |t, _| vec![put(&t.dir), mkdir(b"new")],
    |t, _| vec![put(&t.dir), create(CreateType::Link(b"text"), b"new")],
    |t, _| vec![put(&t.dir), create(CreateType::Fifo, b"new")],
    |t, _| vec![put(&t.file), Op::SaveFh, put(&t.dir), Op::Link(b"new")],
    |t, _| vec![put(&t.root), Op::Remove(b"file")],
    |t, _| vec![put(&t.root), Op::SaveFh, rename(b"file", b"new")],
    |t, _| vec![put(&t.root), Op::SaveFh, put(&t.dir), rename(b"file", b"new")],
    |t, _| vec![put(&t.dir), set_attr(fattr!(mode: 0o700))],
    |t, _| vec![put(&t.file), set_attr(fattr!(size: 1, mode: 0o600))],
    |t, _| vec![put(&t.file), truncate(ANONYMOUS, 1)],
    |t, owner| create_file(t, owner, b"new", CreateHow::Guarded(NO_ATTRIBUTES)),
    |t, owner| create_file(t, owner, b"new", CreateHow::Unchecked(fattr!(size: 9))),
    |t, owner| create_file(t, owner, b"new", CreateHow::Exclusive([1; 8])),
    |t, owner| create_file(t, owner, b"file", CreateHow::Unchecked(fattr!(size: 0))),
];

/// Those to data, each with the least that it has to save.
const STABLE_WRITES: [(Change, Durability); 3] = [
    (|t, _| vec![put(&t.file), write_as(Stability::DataSync)], Durability::Data),
    (|t, _| vec![put(&t.file), write_as(Stability::FileSync)], Durability::Full),
    (|t, _| vec![put(&t.file), write_as(Stability::Unstable), COMMIT], Durability::Data),
];

fn count_syncs(events: &[Event]) -> usize {
    events.iter().filter(|event| matches!(event, Event::Sync(..))).count()
}

#[track_caller]
fn assert_saved((status, events): (Status, Vec<Event>), least: Durability) {
    assert_eq!(status, Status::Ok);
    assert!(events.iter().any(|event| matches!(event, Event::Changed(_))));
    for (at, event) in events.iter().enumerate() {
        let Event::Changed(changed) = event else { continue };
        let saves =
            |later: &Event| matches!(later, Event::Sync(id, how) if id == changed && *how >= least);
        assert!(events[at..].iter().any(saves), "event {at} of {events:?} is not saved");
    }
}

#[test]
fn each_change_to_names_and_attributes_is_synced_unless_that_is_turned_off() {
    for change in CHANGES {
        assert_saved(Watched::new(true).run(change), Durability::Full);
        let (status, events) = Watched::new(false).run(change);
        assert_eq!((status, count_syncs(&events)), (Status::Ok, 0), "{events:?}");
    }
}

#[test]
fn stable_writes_and_commit_are_always_synced_and_unstable_writes_never() {
    for sync in [true, false] {
        let mut watched = Watched::new(sync);
        for (change, least) in STABLE_WRITES {
            assert_saved(watched.run(change), least);
        }
        let (_, events) = watched.run(|t, _| vec![put(&t.file), write_as(Stability::Unstable)]);
        assert_eq!(count_syncs(&events), 0);
        for stability in [Stability::Unstable, Stability::DataSync, Stability::FileSync] {
            let written: WriteOk = watched.peer.on(&watched.tree.file, write_as(stability)).last();
            assert_eq!(written.committed, stability);
        }
    }
}

/// This also shows that the reply waits for each sync.
#[test]
fn any_sync_that_fails_gives_an_error_and_a_new_write_verifier() {
    for (index, change) in CHANGES.into_iter().chain(STABLE_WRITES.map(|case| case.0)).enumerate() {
        let mut sound = Watched::new(true);
        let before = sound.verifier();
        let syncs = count_syncs(&sound.run(change).1);
        assert!(syncs > 0 && sound.verifier() == before, "change {index}");
        for failing in 0..syncs {
            let mut watched = Watched::new(true);
            let before = watched.verifier();
            watched.record.lock().unwrap().failing_after = Some(failing);
            assert_eq!(watched.run(change).0, Status::Io, "sync {failing} of change {index}");
            assert_ne!(watched.verifier(), before, "sync {failing} of change {index}");
        }
    }
}

#[test]
fn what_a_failed_setattr_reports_as_set_is_synced() {
    let events = Arc::new(Mutex::new(Vec::new()));
    let shared = events.clone();
    let rig = Rig::of(Spy::export(move |_, event| {
        shared.lock().unwrap().push(event);
        Ok(())
    }));
    let file = rig.peer().file("file", 0o666);
    let answer = rig.user(BOB).on(&file, set_attr(fattr!(size: 0, mode: 0o600)));
    assert_eq!((answer.status, answer.body(1)), (Status::Perm, Bitmap::of(&[Attr::Size])));
    let last = *events.lock().unwrap().last().unwrap();
    assert!(matches!(last, Event::Sync(..)), "{last:?}");
}
