//! What the load generator counts, and that it leaves nothing behind. No test here depends on a
//! rate: a fault is met during a run that it alone ends.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::mock::*;
use crate::client::bench::{Settings, Workload, run};
use crate::client::error::Cause;
use crate::client::*;
use crate::proto::{Ace, Delegation, Op, OpCode, ReadDelegation, ReadOk, open_flag};

fn settings(duration: Duration) -> Settings {
    let warm_up = Duration::ZERO;
    Settings { connections: 2, threads: 2, warm_up, duration, ..Settings::default() }
}

fn endless() -> Settings {
    settings(Duration::from_secs(600))
}

fn failure(mock: &Mock, workload: Workload, settings: &Settings) -> Error {
    let error = run(&mock.target(), workload, settings).unwrap_err();
    assert_eq!((mock.count(OpCode::Create), mock.names_left()), (1, 0));
    error
}

#[test]
fn a_status_ends_the_run() {
    let mock = Mock::start(|op| matches!(op, Op::Read(_)).then_some(Err(Status::Io)));
    assert_eq!(failure(&mock, Workload::Read4K, &endless()).status(), Some(Status::Io));
}

#[test]
fn a_full_disk_ends_the_preparation() {
    let mock = Mock::start(|op| matches!(op, Op::Write(_)).then_some(Err(Status::NoSpc)));
    assert_eq!(failure(&mock, Workload::Read1M, &endless()).status(), Some(Status::NoSpc));
}

#[test]
fn wrong_data_ends_the_run() {
    let zeros = || Ok(encoded(&ReadOk { eof: false, data: &[0; 4096] }));
    let mock = Mock::start(move |op| matches!(op, Op::Read(_)).then(zeros));
    assert!(matches!(failure(&mock, Workload::Read4K, &endless()).cause(), Cause::Differs("data")));
}

#[test]
fn short_and_deferred_requests_are_not_work() {
    for answer in [Ok(encoded(&ReadOk { eof: true, data: &[] })), Err(Status::Delay)] {
        let mock = Mock::start(move |op| matches!(op, Op::Read(_)).then(|| answer.clone()));
        let error = failure(&mock, Workload::Read4K, &settings(Duration::from_millis(200)));
        assert!(matches!(error.cause(), Cause::NoWork { .. }), "{error}");
    }
}

#[test]
fn a_run_renews_its_lease_and_a_stop_closes_what_is_open() {
    let settings = endless();
    let (stop, mut closes) = (settings.stop.clone(), 0);
    let mock = Mock::start(move |op| {
        match op {
            Op::Close(_) => closes += 1,
            Op::Renew(_) if closes > 0 => stop.store(true, Ordering::Relaxed),
            Op::Open(_) => {
                let permissions = Ace { kind: 0, flags: 0, mask: 0, who: b"" };
                let delegation = ReadDelegation { stateid: OPEN_ID, recall: false, permissions };
                return Some(opened(open_flag::CONFIRM, Delegation::Read(delegation)));
            }
            _ => {}
        }
        None
    });
    assert!(matches!(failure(&mock, Workload::OpenClose, &settings).cause(), Cause::Stopped));
    let follow_ups = [OpCode::OpenConfirm, OpCode::DelegReturn, OpCode::Close];
    assert_eq!(follow_ups.map(|code| mock.count(code)), [mock.count(OpCode::Open); 3]);
}

#[test]
fn every_workload_leaves_no_file_open_or_lock_on_a_real_server() {
    let export = crate::Export::memory().root_squash(false);
    let server = crate::Server::builder(export).listen(([127, 0, 0, 1], 0).into()).start().unwrap();
    let target = format!("{}:/", server.addresses()[0]).parse().unwrap();
    let mut client = Client::connect(&target, &Options::default()).unwrap();
    for &workload in Workload::ALL.iter().chain(Workload::SITE) {
        if workload == Workload::ColdRead {
            continue;
        }
        let settings = Settings { working_set_bytes: 2 << 20, files: 1200, ..endless() };
        let error = std::thread::scope(|scope| {
            let running = scope.spawn(|| run(&target, workload, &settings));
            while settings.progress.requests() < 100 && !running.is_finished() {
                std::thread::sleep(Duration::from_millis(5));
            }
            settings.stop.store(true, Ordering::Relaxed);
            running.join().unwrap().unwrap_err()
        });
        assert!(matches!(error.cause(), Cause::Stopped), "{workload:?}: {error}");
        let (status, names) = (server.status(), client.list(&client.root()).unwrap());
        assert_eq!((status.opens, status.locks, names.len()), (0, 0, 0), "{workload:?}");
    }
}

#[test]
fn an_existing_tree_is_read_on_a_read_only_export() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(dir.path().join("a/b")).unwrap();
    for (name, bytes) in [("empty", 0), ("a/small", 100), ("a/b/large", 1 << 20)] {
        std::fs::write(dir.path().join(name), vec![1; bytes]).unwrap();
    }
    let export = crate::Export::directory(dir.path()).unwrap().root_squash(false).read_only(true);
    let server = crate::Server::builder(export).listen(([127, 0, 0, 1], 0).into()).start().unwrap();
    let target = format!("{}:/", server.addresses()[0]).parse().unwrap();
    let existing = Settings { uses_existing_tree: true, ..settings(Duration::from_secs(1)) };
    for &workload in Workload::SITE.iter().filter(|&&it| it != Workload::WriteSync) {
        let report = run(&target, workload, &existing).unwrap();
        let entries = if workload == Workload::TreeReadDir { 1..=2 } else { 0..=0 };
        assert!(entries.contains(&(report.entries / report.requests)), "{workload:?}: {report:?}");
        assert_eq!((report.short, server.status().opens), (0, 0), "{workload:?}");
    }
    let error = run(&target, Workload::ColdRead, &endless()).unwrap_err();
    assert!(error.to_string().contains("--existing"), "{error}");
}

#[test]
fn what_cannot_be_removed_is_named() {
    let mock = Mock::start(|op| matches!(op, Op::Remove(_)).then_some(Err(Status::Access)));
    let settings = settings(Duration::from_millis(1));
    let message = run(&mock.target(), Workload::GetAttr, &settings).unwrap_err().to_string();
    assert!(message.contains("The directory trunkline-bench-"), "{message}");
}

#[test]
fn settings_out_of_range_are_refused_before_any_call() {
    let mock = Mock::start(|_| None);
    for settings in [
        Settings { connections: 0, ..endless() },
        Settings { depth: Some(0), ..endless() },
        Settings { threads: 3, ..endless() },
        Settings { files: 0, ..endless() },
        Settings { warm_up: Duration::MAX, ..endless() },
        settings(Duration::ZERO),
    ] {
        let error = run(&mock.target(), Workload::GetAttr, &settings).unwrap_err();
        assert!(matches!(error.cause(), Cause::Usage(_)), "{error}");
    }
    assert_eq!(mock.count(OpCode::PutRootFh), 0);
}
