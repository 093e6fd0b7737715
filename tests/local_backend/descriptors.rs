//! How many descriptors stay open, and for how long.

use std::fs;
use std::process::Command;

use rustix::process::{Resource, Rlimit, setrlimit};
use trunkline::backend::{Backend, Error};

use crate::export::{Mode, ROOT, eventually, in_each_mode, in_mode, set_mode};

/// Runs the calling test again in a process of its own, where it may change limits. Returns
/// whether this is that process.
pub fn is_alone() -> bool {
    const MARK: &str = "TRUNKLINE_TEST_ALONE";
    if std::env::var_os(MARK).is_some() {
        return true;
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let mut again = Command::new(std::env::current_exe().unwrap());
    let output = again.args(["--exact", &test]).env(MARK, "1").output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("1 passed"), "{text}");
    false
}

pub fn limit(resource: Resource, value: u64) {
    setrlimit(resource, Rlimit { current: Some(value), maximum: Some(value) }).unwrap();
}

#[test]
fn all_exports_together_keep_a_quarter_of_the_limit_open_at_most() {
    if !is_alone() {
        return;
    }
    limit(Resource::Nofile, 128);
    in_mode(Mode::Unprivileged, |first| {
        in_mode(Mode::Unprivileged, |second| {
            for n in 0..200 {
                for export in [&first, &second] {
                    fs::write(export.path(&n.to_string()), [n]).unwrap();
                    assert_eq!(export.read(&export.id(&n.to_string())).unwrap(), [n]);
                }
                assert!(first.open_descriptors() + second.open_descriptors() <= 32);
            }
        });
    });
}

#[test]
fn a_write_past_the_file_size_limit_is_refused_without_a_signal() {
    if !is_alone() {
        return;
    }
    limit(Resource::Fsize, 4096);
    in_mode(Mode::Unprivileged, |export| {
        let file = export.create("file");
        assert_eq!(export.local.write(&ROOT, &file, 4095, b"x"), Ok(1));
        assert_eq!(export.local.write(&ROOT, &file, 4096, b"x"), Err(Error::TooLarge));
        assert_eq!(export.local.set_size(&ROOT, &file, 4097), Err(Error::TooLarge));
    });
}

#[test]
fn a_removed_or_replaced_file_is_closed_and_stale() {
    in_each_mode(|export| {
        let (local, root) = (&export.local, export.local.root());
        let files = [export.create("a"), export.create("b")];
        local.write(&ROOT, &files[1], 0, b"unsynced").unwrap();
        local.rename(&ROOT, &root, b"a", &root, b"b").unwrap();
        assert_eq!(local.write(&ROOT, &files[1], 0, b"x"), Err(Error::Stale));
        local.remove(&ROOT, &root, b"b").unwrap();
        assert_eq!(export.read(&files[0]), Err(Error::Stale));
        assert_eq!(export.open_descriptors(), 0);
    });
}

#[test]
fn a_written_program_can_be_run_while_clients_keep_reading_it() {
    in_mode(Mode::Unprivileged, |export| {
        let file = export.create("program");
        export.local.write(&ROOT, &file, 0, b"#!/bin/sh\n").unwrap();
        set_mode(export.path("program"), 0o755);
        eventually("closing the writer", || {
            export.read(&file).unwrap();
            match Command::new(export.path("program")).status() {
                Err(error) if error.raw_os_error() == Some(libc::ETXTBSY) => false,
                other => other.unwrap().success(),
            }
        });
    });
}
