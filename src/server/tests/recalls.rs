//! What takes a delegation back, and what does not (§10.4.3 to §10.4.5).

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::fixture::*;

/// Another client's request that concerns a delegated file.
type Event = for<'a> fn(&'a Held, &mut Owner) -> Vec<Op<'a>>;

fn opening<'a>(held: &'a Held, owner: &mut Owner, access: u32, deny: u32) -> Vec<Op<'a>> {
    vec![Op::PutRootFh, Op::Open(owner.open(held.name.as_bytes(), access, deny))]
}

fn on_file<'a>(held: &'a Held, op: Op<'a>) -> Vec<Op<'a>> {
    vec![put(&held.file), op]
}

fn fresh_name() -> &'static [u8] {
    unique_name().leak()
}

/// Those that conflict with either kind.
const CHANGES: &[Event] = &[
    |held, owner| opening(held, owner, share::WRITE, share::NONE),
    |held, owner| opening(held, owner, share::READ, share::READ),
    |held, owner| {
        let how = CreateHow::Unchecked(fattr!(size: 0));
        vec![Op::PutRootFh, Op::Open(owner.create(held.name.as_bytes(), how))]
    },
    |held, owner| on_file(held, owner.test((LockType::Write, 0, 1))),
    |held, _| on_file(held, write(ANONYMOUS, 0, b"x")),
    |held, _| on_file(held, write(StateId::READ_BYPASS, 0, b"x")),
    |held, _| on_file(held, truncate(ANONYMOUS, 0)),
    |held, _| on_file(held, set_attr(fattr!(mode: 0o600))),
    |held, _| vec![Op::PutRootFh, Op::Remove(held.name.as_bytes())],
    |held, _| vec![Op::PutRootFh, Op::SaveFh, rename(held.name.as_bytes(), fresh_name())],
    |held, _| {
        let (source, name) = (fresh_name(), held.name.as_bytes());
        let make = create(CreateType::Fifo, source);
        vec![Op::PutRootFh, Op::SaveFh, make, Op::PutRootFh, rename(source, name)]
    },
    |held, _| vec![put(&held.file), Op::SaveFh, Op::PutRootFh, Op::Link(fresh_name())],
];

/// Those that conflict with a write delegation alone.
const READINGS: &[Event] = &[
    |held, owner| opening(held, owner, share::READ, share::NONE),
    |held, _| on_file(held, read(ANONYMOUS, 0, 1)),
    |held, _| on_file(held, read(StateId::READ_BYPASS, 0, 1)),
    |held, owner| on_file(held, owner.test((LockType::Read, 0, 1))),
];

#[test]
fn each_conflicting_request_recalls_and_gets_delay_until_the_return() {
    serving(ALL_STORES, |rig, peer| {
        let mut holder = Holder::new(rig);
        let of_readers = CHANGES.iter().map(|event| (event, share::READ));
        let of_writers = CHANGES.iter().chain(READINGS).map(|event| (event, share::BOTH));
        let mut cases = Vec::new();
        for (index, (event, access)) in of_readers.chain(of_writers).enumerate() {
            let held = holder.delegated(format!("case {index}").leak(), access);
            holder.close(&held);
            cases.push((event, held, peer.owner()));
        }
        let askers =
            cases.iter_mut().map(|(event, held, owner)| rig.peer().starting(&event(held, owner)));
        let askers: Vec<_> = askers.collect();
        let mut due: Vec<_> = cases.iter().map(|(_, held, _)| held.recall()).collect();
        for (mut asker, (_, held, _)) in askers.into_iter().zip(&cases) {
            assert_eq!(asker.receive().1.status, Status::Delay, "{}", held.name);
        }
        while !due.is_empty() {
            let call = holder.service.next();
            due.remove(due.iter().position(|due| *due == call.asked).expect("one recall each"));
            call.answer(Status::Ok);
        }
        for (event, held, owner) in &mut cases {
            assert_eq!(peer.find(held.name), held.file);
            let seen = holder.peer.attributes(&held.file);
            let unchanged = (Some(CONTENT.len() as u64), Some(0o666));
            assert_eq!((seen.size, seen.mode), unchanged, "{}", held.name);
            holder.give_back(held);
            assert_eq!(peer.call(&event(held, owner)).status, Status::Ok, "{}", held.name);
        }
    });
}

#[test]
fn readers_share_a_file_and_a_writer_recalls_them_all() {
    serving(ALL_STORES, |rig, peer| {
        let (mut first, mut second) = (Holder::new(rig), Holder::new(rig));
        let held = first.delegated("file", share::READ);
        let also = second.open("file", share::READ).expect("a second read delegation");
        for event in READINGS {
            let mut owner = peer.owner();
            peer.call(&event(&held, &mut owner)).ok();
        }
        peer.attributes(&held.file);
        first.assert_undisturbed(rig);
        let _writer = rig.peer().starting(&on_file(&held, write(ANONYMOUS, 0, b"x")));
        first.accept_recall(&held);
        first.give_back(&held);
        second.accept_recall(&also);
        assert_eq!(peer.on(&held.file, write(ANONYMOUS, 0, b"x")).status, Status::Delay);
        second.give_back(&also);
        peer.on(&held.file, write(ANONYMOUS, 0, b"x")).ok();
    });
}

#[test]
fn the_holders_own_requests_recall_nothing() {
    serving(ALL_STORES, |rig, _| {
        let mut holder = Holder::new(rig);
        let (held, span) = (holder.delegated("file", share::BOTH), (LockType::Write, 0, 1));
        let (mut other, mut locker) =
            (holder.owner.sibling("other"), holder.owner.sibling("locker"));
        holder.peer.open(&mut other, share::BOTH, share::NONE).unwrap();
        for op in [
            write(held.open, 0, b"x"),
            write(held.stateid, 0, b"y"),
            write(ANONYMOUS, 0, b"z"),
            read(ANONYMOUS, 0, 1),
            COMMIT,
            truncate(held.stateid, 4),
            set_attr(fattr!(mode: 0o766)),
            get_attr(&[Attr::Change, Attr::Size]),
            locker.test(span),
            locker.first_lock(&mut holder.owner, held.open, span),
        ] {
            assert_eq!(holder.peer.on(&held.file, op).status, Status::Ok, "{op:?}");
        }
        // A stateid or a client id tells the holder on any connection.
        let chmod = SetAttrArgs { stateid: held.stateid, attributes: fattr!(mode: 0o666) };
        for op in [write(held.open, 0, b"x"), Op::SetAttr(chmod), locker.test(span)] {
            assert_eq!(rig.peer().on(&held.file, op).status, Status::Ok, "{op:?}");
        }
        holder.assert_undisturbed(rig);
    });
}

#[test]
fn the_holder_is_known_on_a_new_connection_by_a_renew_or_by_a_stateid_in_the_compound() {
    let rig = Rig::memory();
    let mut holder = Holder::new(&rig);
    let (held, size) = (holder.delegated("file", share::BOTH), get_attr(&[Attr::Size]));
    rig.peer().call(&[put(&held.file), write(held.stateid, 0, b"x"), size]).ok();
    let mut renewed = rig.peer();
    renewed.call(&[Op::Renew(holder.id())]).ok();
    renewed.call(&[put(&held.file), size, set_attr(fattr!(mode: 0o766))]).ok();
    rig.peer().call(&[put(&held.file), size, Op::DelegReturn(held.stateid)]).ok();
    holder.assert_undisturbed(&rig);
}

#[test]
fn an_open_to_write_recalls_its_clients_read_delegation_and_others_wait_for_that() {
    serving(ALL_STORES, |rig, peer| {
        let (mut holder, mut reader) = (Holder::new(rig), peer.owner());
        let held = holder.delegated("file", share::READ);
        assert!(holder.open("file", share::BOTH).is_none());
        holder.accept_recall(&held);
        // Until the return, the holder may give itself an exclusive lock.
        assert_eq!(peer.open(&mut reader, share::READ, share::NONE).err(), Some(Status::Delay));
        holder.give_back(&held);
        peer.open(&mut reader, share::READ, share::NONE).unwrap();
    });
}

#[test]
fn beside_another_clients_open_an_open_to_write_waits_for_its_own_read_delegation() {
    serving(ALL_STORES, |rig, peer| {
        let (mut holder, mut reader, root) = (Holder::new(rig), peer.owner(), peer.root());
        let held = holder.delegated("file", share::READ);
        peer.open(&mut reader, share::READ, share::NONE).unwrap();
        let writing = |holder: &mut Holder| {
            holder.claim((&root, "file"), OpenClaim::Null(b"file"), share::BOTH).map(drop)
        };
        assert_eq!(writing(&mut holder), Err(Status::Delay));
        holder.accept_recall(&held);
        holder.claim((&root, "file"), held.claim(), share::READ).unwrap();
        holder.give_back(&held);
        assert_eq!(writing(&mut holder), Ok(()));
    });
}

#[test]
fn a_write_delegation_is_recalled_once_its_file_is_no_longer_open_to_write() {
    serving(ALL_STORES, |rig, _| {
        let mut holder = Holder::new(rig);
        let [_open, closed] = ["open", "closed"].map(|name| holder.delegated(name, share::BOTH));
        let reads = holder.delegated("reads", share::READ);
        holder.close(&reads);
        holder.close(&closed);
        holder.accept_recall(&closed);
        holder.give_back(&closed);
        assert_eq!(rig.server().shared.table.recall_counts(), (1, 0));
    });
}

#[test]
fn what_any_user_may_have_opened_under_a_delegation_outlasts_a_local_chmod() {
    for (mode, writing) in [(0o666, Status::Ok), (0o644, Status::Access)] {
        serving(&[Store::Privileged], |rig, peer| {
            let (mut holder, root) = (Holder::new(rig), peer.root());
            peer.file("file", mode);
            let held = holder.open("file", share::BOTH).unwrap();
            std::os::unix::fs::chown(rig.path("file"), Some(0), None).unwrap();
            fs::set_permissions(rig.path("file"), fs::Permissions::from_mode(0o600)).unwrap();
            holder.accept_recall(&held);
            let open =
                |name, access| Op::Open(holder.owner.sibling(name).claim(held.claim(), access));
            rig.user(BOB).expect(&[
                (&held.file, read(held.stateid, 0, 1), Status::Ok),
                (&held.file, write(held.stateid, 0, b"x"), writing),
                (&root, open("reader", share::READ), Status::Ok),
                (&root, open("writer", share::BOTH), writing),
                (&held.file, read(ANONYMOUS, 0, 1), Status::Access),
            ]);
            holder.peer.on(&root, open("of alice", share::BOTH)).ok();
        });
    }
}

#[test]
fn an_open_that_is_older_than_the_mode_works_under_a_later_delegation() {
    serving(MULTI_USER, |rig, peer| {
        let (mut holder, mut bob, root) = (Holder::new(rig), rig.user(BOB), peer.root());
        let file = peer.file("file", 0o666);
        let (mut owner, claim) = (holder.owner.sibling("of bob"), OpenClaim::Null(b"file"));
        bob.open_with(&mut owner, &root, |owner| owner.claim(claim, share::WRITE)).unwrap();
        holder.peer.on(&file, set_attr(fattr!(mode: 0o600))).ok();
        let held = holder.open("file", share::BOTH).unwrap();
        bob.expect(&[
            (&file, write(held.stateid, 0, b"x"), Status::Ok),
            (&file, read(held.stateid, 0, 1), Status::Access),
        ]);
    });
}

#[test]
fn the_holders_chmod_that_takes_a_right_away_waits_for_the_opens_made_under_the_delegation() {
    serving(MULTI_USER, |rig, peer| {
        let (mut holder, mut bob, root) = (Holder::new(rig), rig.user(BOB), peer.root());
        peer.file("file", 0o600);
        let held = holder.open("file", share::BOTH).unwrap();
        let chmod = |mode| {
            Op::SetAttr(SetAttrArgs { stateid: held.stateid, attributes: fattr!(mode: mode) })
        };
        holder.peer.expect(&[
            (&held.file, chmod(0o666), Status::Ok),
            (&held.file, chmod(0o644), Status::Delay),
        ]);
        holder.accept_recall(&held);
        bob.on(&held.file, write(held.stateid, 0, b"a")).ok();
        let (mut owner, claim) = (holder.owner.sibling("of bob"), held.claim());
        let open = bob.open_with(&mut owner, &root, |owner| owner.claim(claim, share::BOTH));
        holder.give_back(&held);
        holder.peer.on(&held.file, set_attr(fattr!(mode: 0o644))).ok();
        bob.on(&held.file, write(open.unwrap().stateid, 1, b"b")).ok();
        assert_eq!(peer.content(&held.file), b"ab23456789");
    });
}

#[test]
fn a_prompt_return_lets_the_request_through_with_the_holders_data() {
    // On a busy machine, not every return is prompt.
    let answer = eventually(&[Status::Delay], || {
        let rig = Rig::memory();
        let mut holder = Holder::new(&rig);
        let held = holder.delegated("file", share::BOTH);
        let mut reader = rig.peer().starting(&on_file(&held, read(ANONYMOUS, 0, 4)));
        holder.accept_recall(&held);
        holder.peer.on(&held.file, write(held.stateid, 0, b"ab")).ok();
        holder.give_back(&held);
        reader.receive().1.outcome()
    });
    assert_eq!(answer.last::<ReadOk<'_>>().data, b"ab23");
}

#[test]
fn a_recall_that_is_answered_with_badhandle_comes_again() {
    let rig = Rig::memory();
    let mut holder = Holder::new(&rig);
    let held = holder.delegated("file", share::BOTH);
    let _reader = rig.peer().starting(&on_file(&held, read(ANONYMOUS, 0, 1)));
    holder.service.expect(held.recall()).answer(Status::BadHandle);
    holder.accept_recall(&held);
    holder.peer.call(&[Op::Renew(holder.id())]).ok();
    holder.give_back(&held);
}

#[test]
fn a_local_open_recalls_and_waits_for_the_holders_data() {
    serving(DIRECTORIES, |rig, _| {
        let mut holder = Holder::new(rig);
        let (reads, writes) =
            (holder.delegated("r", share::READ), holder.delegated("w", share::BOTH));
        assert_eq!(fs::read(rig.path("r")).unwrap(), CONTENT);
        std::thread::scope(|scope| {
            let path = rig.path("w");
            let reader = scope.spawn(|| fs::read(path).unwrap());
            holder.accept_recall(&writes);
            holder.peer.on(&writes.file, write(writes.stateid, 0, b"ab")).ok();
            holder.give_back(&writes);
            assert_eq!(reader.join().unwrap(), b"ab23456789");

            let path = rig.path("r");
            let writer = scope.spawn(|| fs::write(path, "local").unwrap());
            holder.accept_recall(&reads);
            assert_eq!(holder.peer.content(&reads.file), CONTENT);
            holder.give_back(&reads);
            writer.join().unwrap();
            assert_eq!(holder.peer.content(&reads.file), b"local");
        });
    });
}

#[test]
fn a_local_change_of_name_or_mode_recalls() {
    let changes: [fn(&Path) -> std::io::Result<()>; 5] = [
        |path| fs::rename(path, path.with_extension("moved")),
        |path| {
            fs::write(path.with_extension("new"), "")
                .and_then(|()| fs::rename(path.with_extension("new"), path))
        },
        |path| fs::remove_file(path),
        |path| fs::hard_link(path, path.with_extension("link")),
        |path| fs::set_permissions(path, fs::Permissions::from_mode(0o600)),
    ];
    serving(DIRECTORIES, |rig, _| {
        let mut holder = Holder::new(rig);
        let mut cases = Vec::new();
        for access in [share::READ, share::BOTH] {
            for change in changes {
                cases.push((
                    change,
                    holder.delegated(format!("case {}", cases.len()).leak(), access),
                ));
            }
        }
        for (change, held) in cases {
            change(&rig.path(held.name)).unwrap();
            holder.accept_recall(&held);
        }
    });
}

/// What another client's GETATTR gives while the holder reports `change` and `size`.
fn seen_by_another(
    rig: &Rig,
    holder: &mut Holder,
    held: &Held,
    change: u64,
    size: u64,
) -> (u64, u64, (i64, u32)) {
    let wanted = get_attr(&[Attr::Change, Attr::Size, Attr::TimeModify]);
    let mut asker = rig.peer().starting(&on_file(held, wanted));
    holder
        .service
        .expect(Asked::GetAttr { file: held.file.clone() })
        .answer_attributes(change, size);
    let answer = asker.receive().1;
    let seen = answer.attributes(1);
    let time = seen.time_modify.unwrap();
    (seen.change.unwrap(), seen.size.unwrap(), (time.seconds, time.nanos))
}

#[test]
fn getattr_asks_the_writer_and_change_rises_each_time_that_it_reports_changes() {
    serving(ALL_STORES, |rig, peer| {
        let mut holder = Holder::new(rig);
        let held = holder.delegated("file", share::BOTH);
        let stored = holder.peer.attributes(&held.file);
        let (base, size, time) =
            (stored.change.unwrap(), stored.size.unwrap(), stored.time_modify.unwrap());
        peer.on(&held.file, get_attr(&[Attr::Mode, Attr::Type])).ok();
        let mut last = seen_by_another(rig, &mut holder, &held, base, size);
        assert_eq!(last, (base, size, (time.seconds, time.nanos)));
        // The holder may give the same change each time.
        for (change, size) in [(base + 1, size), (base + 1, size), (base + 1, 99), (base, 5)] {
            let seen = seen_by_another(rig, &mut holder, &held, change, size);
            assert!(
                seen.0 > last.0 && seen.1 == size && seen.2 >= last.2,
                "{seen:?} after {last:?}"
            );
            last = seen;
        }
        // Another size is a modification by itself.
        let grown = holder.delegated("grown", share::BOTH);
        let base = holder.peer.change(&grown.file);
        let seen = seen_by_another(rig, &mut holder, &grown, base, 99);
        assert!(seen.0 > base && seen.1 == 99, "{seen:?}");
        holder.assert_undisturbed(rig);
        holder.give_back(&held);
        let after = peer.attributes(&held.file);
        assert!(after.change.unwrap() >= last.0);
        assert_eq!(after.size, Some(size));
    });
}

const LONG_AGO: Time = Time { seconds: 1_000_000_000, nanos: 0 };

fn set_long_ago(holder: &mut Holder, held: &Held) {
    let attributes = fattr!(time_modify_set: SetTime::ClientTime(LONG_AGO));
    holder.peer.on(&held.file, Op::SetAttr(SetAttrArgs { stateid: held.stateid, attributes })).ok();
}

#[test]
fn getattr_keeps_the_time_that_the_writer_has_set_after_sending_its_changes() {
    serving(ALL_STORES, |rig, _| {
        let mut holder = Holder::new(rig);
        let held = holder.delegated("file", share::BOTH);
        let (base, size) = (holder.peer.change(&held.file), CONTENT.len() as u64);
        let dirty = seen_by_another(rig, &mut holder, &held, base + 1, size);
        holder.peer.on(&held.file, write(held.stateid, 0, b"x")).ok();
        set_long_ago(&mut holder, &held);
        let clean = seen_by_another(rig, &mut holder, &held, base, size);
        assert!(clean.0 > dirty.0);
        assert_eq!(clean.2, (LONG_AGO.seconds, 0));
    });
}

#[test]
fn getattr_keeps_the_time_that_the_writer_has_set_under_a_reclaimed_delegation() {
    for_each(DIRECTORIES, |store| {
        let mut rig = Rig::lasting(store);
        let mut holder = Holder::new(&rig);
        let old = holder.delegated("file", share::BOTH);
        let (base, size) = (holder.peer.change(&old.file), CONTENT.len() as u64);
        rig.crash();
        holder.come_back(&rig);
        holder.answer_probe();
        let claim = OpenClaim::Previous(old.kind);
        let held = holder.claim((&old.file, old.name), claim, share::BOTH).unwrap().unwrap();
        set_long_ago(&mut holder, &held);
        assert_eq!(seen_by_another(&rig, &mut holder, &held, base, size).2, (LONG_AGO.seconds, 0));
    });
}

#[test]
fn an_answer_to_cb_getattr_that_the_setting_of_a_time_overtakes_changes_no_time() {
    // On a busy machine, the answer may come too late to count.
    let seen = eventually(&[Status::Delay], || {
        let rig = Rig::memory();
        let mut holder = Holder::new(&rig);
        let held = holder.delegated("file", share::BOTH);
        let base = holder.peer.change(&held.file);
        let mut asker = rig.peer().starting(&on_file(&held, get_attr(&[Attr::TimeModify])));
        let question = holder.service.expect(Asked::GetAttr { file: held.file.clone() });
        set_long_ago(&mut holder, &held);
        question.answer_attributes(base + 1, CONTENT.len() as u64);
        asker.receive().1.outcome()
    });
    assert_eq!(seen.attributes(1).time_modify, Some(LONG_AGO));
}

#[test]
fn getattr_does_not_wait_for_a_writer_that_has_rebooted() {
    let rig = Rig::memory();
    let mut holder = Holder::new(&rig);
    let held = holder.delegated("file", share::BOTH);
    (holder.peer, holder.service) = (rig.peer(), CallbackService::new());
    holder.register(2);
    assert_eq!(rig.peer().attributes(&held.file).size, Some(CONTENT.len() as u64));
}

#[test]
fn getattr_recalls_when_the_writer_gives_no_attributes() {
    // Success without the attributes is a malformed result.
    for status in [Status::BadHandle, Status::Ok] {
        let rig = Rig::memory();
        let mut holder = Holder::new(&rig);
        let held = holder.delegated("file", share::BOTH);
        let ops = on_file(&held, get_attr(&[Attr::Size]));
        let mut asker = rig.peer().starting(&ops);
        holder.service.expect(Asked::GetAttr { file: held.file.clone() }).answer(status);
        holder.accept_recall(&held);
        assert_eq!(asker.receive().1.status, Status::Delay);
        holder.peer.on(&held.file, truncate(held.stateid, 3)).ok();
        holder.give_back(&held);
        assert_eq!(asker.call(&ops).attributes(1).size, Some(3));
    }
}
