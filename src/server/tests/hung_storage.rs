//! Storage that does not answer within its export's deadline.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, RwLock};
use std::time::Duration;

use super::fixture::*;
use crate::Export;
use crate::backend::{Context, Error};
use crate::client::CallOptions;
use crate::system::run;

/// No call that is not held up takes this long, even on a busy machine.
const DEADLINE: Duration = Duration::from_secs(3);

/// Holds up the chosen calls of a back end while it is locked for writing.
#[derive(Clone, Default)]
struct Brake(Arc<RwLock<()>>);

impl Brake {
    fn pass(&self, cx: &Context<'_>) -> Result<(), Error> {
        if self.0.try_read().is_err() {
            cx.require_blocking()?;
            drop(self.0.read());
        }
        Ok(())
    }
}

fn beside_a_sound_export(export: Export) -> Rig {
    Rig::built(site([export.at("/hung").storage_deadline(DEADLINE), Export::memory().at("/sound")]))
}

fn state_of(rig: &Rig) -> String {
    rig.server().status().exports.remove(0).state
}

fn await_end_of_overdue_calls(rig: &Rig) {
    let overdue = || rig.server().status().exports[0].overdue_calls;
    eventually(&[Status::Delay], || if overdue() == 0 { Ok(()) } else { Err(Status::Delay) });
}

/// Sends all before it reads a reply.
fn statuses(peer: &mut Peer, calls: &[Vec<Op<'_>>]) -> Vec<Status> {
    calls.iter().for_each(|ops| _ = peer.send(&CallOptions::default(), ops));
    calls.iter().map(|_| peer.receive().1.status).collect()
}

#[test]
fn its_requests_get_delay_while_other_exports_and_the_admin_commands_go_on() {
    let (brake, entered) = (Brake::default(), Arc::new(AtomicUsize::new(0)));
    let (held, count) = (brake.clone(), entered.clone());
    let rig = beside_a_sound_export(Spy::export(move |cx, event| {
        count.fetch_add(usize::from(cx.may_block), SeqCst);
        if event == Event::Attributes { held.pass(cx) } else { Ok(()) }
    }));
    let mut peer = rig.peer();
    let (hung, sound) = (peer.lock_new("hung", "file"), peer.lock_new("sound", "file"));
    let stat = vec![put(&hung.file), get_attr(&[Attr::Size])];
    let stop = brake.0.write();
    entered.store(0, SeqCst);
    for _ in 0..3 {
        assert_eq!(statuses(&mut peer, &vec![stat.clone(); 200]), [Status::Delay; 200]);
        sound.assert_held(&mut peer);
    }
    assert!(entered.load(SeqCst) <= 32, "more threads hang than one export may have");
    assert_eq!(state_of(&rig), "unresponsive");
    let known: Vec<_> = rig.server().locks().iter().map(|it| it.file_id.is_some()).collect();
    assert_eq!(known, [false, false, true, true]);
    drop(stop);
    await_end_of_overdue_calls(&rig);
    assert_eq!((peer.call(&stat).status, state_of(&rig).as_str()), (Status::Ok, "serving"));
    hung.assert_held(&mut peer);
}

#[test]
fn an_overdue_sync_that_fails_changes_the_verifier_before_a_retry_succeeds() {
    let (brake, fails) = (Brake::default(), AtomicBool::new(true));
    let held = brake.clone();
    let rig = beside_a_sound_export(
        Spy::export(move |cx, event| match event {
            Event::Sync(..) => held.pass(cx).and_then(|()| match fails.swap(false, SeqCst) {
                true => Err(Error::Io),
                false => Ok(()),
            }),
            _ => Ok(()),
        })
        .sync(false),
    );
    let mut peer = rig.peer();
    let Locked { file, open, .. } = peer.lock_new("hung", "file");
    let WriteOk { verifier, .. } = peer.on(&file, write(open, 0, CONTENT)).last();
    let stop = brake.0.write();
    peer.expect(&[(&file[..], COMMIT, Status::Delay); 2]);
    drop(stop);
    let committed = eventually(&[Status::Delay], || peer.on(&file, COMMIT).outcome());
    assert_ne!(committed.last::<Verifier>(), verifier);
}

#[test]
fn storage_that_is_only_slow_answers_a_retry() {
    let slow = Spy::export(|cx, event| {
        if matches!(event, Event::Sync(..)) {
            cx.require_blocking()?;
            std::thread::sleep(2 * DEADLINE);
        }
        Ok(())
    });
    let rig = beside_a_sound_export(slow.sync(false));
    let mut peer = rig.peer();
    let file = peer.lock_new("hung", "file").file;
    assert_eq!(peer.on(&file, COMMIT).status, Status::Delay);
    eventually(&[Status::Delay], || peer.on(&file, COMMIT).outcome());
}

#[test]
fn the_sync_of_a_change_that_has_been_made_has_no_deadline() {
    let slow = Spy::export(|cx, event| {
        cx.require_blocking().or_else(|error| match event {
            Event::Sync(..) => Err(error),
            _ => Ok(()),
        })?;
        std::thread::sleep(if matches!(event, Event::Sync(..)) {
            2 * DEADLINE
        } else {
            Duration::ZERO
        });
        Ok(())
    });
    beside_a_sound_export(slow).peer().call(&walk("hung", mkdir(b"dir"))).ok();
}

/// Thaws the file system when it is dropped.
struct Frozen<'a>(&'a std::path::Path);

impl<'a> Frozen<'a> {
    fn new(top: &'a std::path::Path) -> Self {
        run("fsfreeze", &[&"--freeze", &top]).unwrap();
        Self(top)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        run("fsfreeze", &[&"--unfreeze", &self.0]);
    }
}

#[test]
fn a_frozen_file_system_is_read_and_each_change_is_made_once_and_in_order_after_the_thaw() {
    on_own(FileSystem::Ext4, |top| {
        let settings = |export: Export| site([export.at("/hung").storage_deadline(DEADLINE)]);
        let export = Export::directory(top).unwrap();
        let rig = Rig::built(settings(export.clone()));
        let mut peer = rig.peer();
        let Locked { dir, file, open, .. } = peer.lock_new("hung", "file");
        let other = peer.handle_after(&dir, mkdir(b"other"));
        peer.handle_after(&other, mkdir(b"old"));
        peer.on(&file, write(open, 0, b"0")).ok();
        let frozen = Frozen::new(top);
        let changes =
            [(&dir, mkdir(b"new")), (&other, Op::Remove(b"old")), (&file, write(open, 0, b"1"))];
        for (object, op) in changes.iter().chain(&changes) {
            assert_eq!(peer.on(object, *op).status, Status::Delay, "{op:?}");
        }
        assert_eq!(rig.server().status().exports[0].overdue_calls, 3);
        assert_eq!(peer.on(&file, read(open, 0, 1)).last::<ReadOk<'_>>().data, b"0");
        rig.server().reload(settings(export)).unwrap();
        drop(frozen);
        for (object, op) in changes.into_iter().chain([(&file, write(open, 0, b"2"))]) {
            eventually(&[Status::Delay], || peer.on(object, op).outcome());
        }
        await_end_of_overdue_calls(&rig);
        assert_eq!(fs::read(top.join("file")).unwrap(), b"2");
        peer.expect(&[
            (&dir, mkdir(b"new"), Status::Exist),
            (&other, Op::Remove(b"old"), Status::NoEnt),
        ]);
    });
}

#[test]
fn the_result_of_an_overdue_change_goes_to_its_retry_and_to_no_later_request() {
    on_own(FileSystem::Ext4, |top| {
        let rig = Rig::of(Export::directory(top).unwrap().storage_deadline(DEADLINE));
        let mut peer = rig.peer();
        let (root, mut owner) = (peer.root(), peer.owner());
        let dir = peer.handle_after(&root, mkdir(b"dir"));
        peer.handle_after(&dir, mkdir(b"name"));
        let how = CreateHow::Unchecked(fattr!(mode: 0o444));
        let mut open =
            |peer: &mut Peer| peer.open_with(&mut owner, &root, |it| it.create(b"new", how));
        let frozen = Frozen::new(top);
        assert_eq!(open(&mut peer).err(), Some(Status::Delay));
        assert_eq!(peer.on(&dir, Op::Remove(b"name")).status, Status::Delay);
        drop(frozen);
        await_end_of_overdue_calls(&rig);

        // Only its creator may write this file.
        peer.find("new");
        let first = open(&mut peer).unwrap().file;
        peer.on_pair(&root, &root, rename(b"new", b"kept")).ok();
        assert_ne!(open(&mut peer).unwrap().file, first);
        // The REMOVE is never tried again.
        peer.expect(&[(&dir, mkdir(b"name"), Status::Ok), (&dir, Op::Remove(b"name"), Status::Ok)]);
        assert!(!top.join("dir/name").exists());
    });
}

#[test]
fn no_delegation_is_granted_while_a_change_is_overdue() {
    on_own(FileSystem::Ext4, |top| {
        let rig = Rig::of(Export::directory(top).unwrap().storage_deadline(DEADLINE));
        let (mut peer, mut holder) = (rig.peer(), Holder::new(&rig));
        let (root, _) = (peer.root(), [peer.file("file", 0o666), peer.file("other", 0o666)]);
        for name in ["file", "other"] {
            fs::File::open(top.join(name)).unwrap().sync_all().unwrap();
        }
        assert!(holder.open("other", share::READ).is_some());
        let _frozen = Frozen::new(top);
        assert_eq!(peer.on(&root, Op::Remove(b"file")).status, Status::Delay);
        assert!(holder.open("file", share::READ).is_none());
    });
}
