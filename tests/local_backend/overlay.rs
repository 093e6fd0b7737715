//! Listings on overlayfs, whose positions count the entries.

use std::collections::BTreeSet;
use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::process::Command;

use trunkline::backend::conformance::{self, Options};
use trunkline::backend::{Backend, Local, ObjectId};

use crate::export::{Mode, ROOT, set_mode};
use crate::{conforms, skip};

/// Gives `body` the top of an overlay whose directory `dir` has this many files in each layer.
fn on_overlay([lower, upper]: [usize; 2], body: impl FnOnce(PathBuf) + Send) {
    if !skip::have_root() {
        return;
    }
    let outside = tempfile::tempdir().unwrap();
    // The mounts end with this thread.
    Mode::Root.run(|| {
        let at = |name: &str| outside.path().join(name);
        let mount = |args: &[&str]| {
            let status = Command::new("mount").args(args).current_dir(at("")).status();
            status.is_ok_and(|status| status.success())
        };
        // SAFETY: only the mounts of this thread are unshared, not its descriptors.
        let unshared = unsafe { libc::unshare(libc::CLONE_NEWNS) } == 0;
        // `TMPDIR` may be an overlay itself, which cannot be a layer.
        if !(unshared
            && mount(&["--make-rprivate", "/"])
            && mount(&["-t", "tmpfs", "tmpfs", at("").to_str().unwrap()]))
        {
            return skip::cannot_run("it needs to mount a file system; grant CAP_SYS_ADMIN");
        }
        ["lower", "upper", "work", "top"].iter().for_each(|it| fs::create_dir(at(it)).unwrap());
        for (layer, count) in [("lower", lower), ("upper", upper)] {
            for index in 0..count {
                fs::create_dir_all(at(layer).join("dir")).unwrap();
                fs::write(at(layer).join(format!("dir/{layer}-{index}")), "").unwrap();
            }
        }
        let layers = "lowerdir=lower,upperdir=upper,workdir=work";
        if !mount(&["-t", "overlay", "-o", layers, "overlay", "top"]) {
            return skip::cannot_run("it needs overlayfs");
        }
        body(at("top"));
    });
}

fn open(top: &Path) -> (Local, ObjectId) {
    let local = Local::open(top).unwrap();
    let dir = local.lookup(&ROOT, &local.root(), b"dir").unwrap().id;
    (local, dir)
}

/// Up to `count` names with their cookies.
fn page(local: &Local, dir: &ObjectId, cookie: u64, count: usize) -> Vec<(String, u64)> {
    let mut entries = Vec::new();
    let listed = local.read_dir(&ROOT, dir, cookie, false, &mut |entry| {
        assert!((3..=i64::MAX as u64).contains(&entry.cookie));
        entries.push((String::from_utf8(entry.name.into()).unwrap(), entry.cookie));
        if entries.len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    listed.unwrap();
    entries
}

#[test]
fn conforms_on_overlayfs() {
    on_overlay([0, 0], |top| {
        set_mode(&top, 0o777);
        conforms(&Local::open(top).unwrap());
    });
}

/// An overlay does not show that an object has lost its last name, so the back end has to tell.
#[test]
fn a_directory_that_renames_race_for_is_not_taken_for_removed() {
    on_overlay([0, 0], |top| {
        set_mode(&top, 0o777);
        let local = Local::open(top).unwrap();
        for _ in 0..40 {
            let report = conformance::run(&local, Options::each_caller().only("crossing_renames"));
            assert!(report.passed(), "{report}");
        }
    });
}

#[test]
fn removing_each_entry_as_it_is_listed_skips_none() {
    for layers in [[1000, 1001], [2001, 0], [0, 2001], [150, 150]] {
        on_overlay(layers, |top| {
            let ((local, dir), mut cookie, mut listed) = (open(&top), 0, 0);
            while let entries @ [.., (_, last)] = &page(&local, &dir, cookie, 70)[..] {
                for (name, _) in entries {
                    local.remove(&ROOT, &dir, name.as_bytes()).unwrap();
                }
                (cookie, listed) = (*last, listed + entries.len());
            }
            assert_eq!(listed, layers[0] + layers[1], "{layers:?}");
        });
    }
}

#[test]
fn an_earlier_cookie_gives_all_that_stayed_also_after_a_restart() {
    for layers in [[1000, 1001], [100, 100]] {
        on_overlay(layers, |top| {
            let (local, dir) = open(&top);
            let earlier = page(&local, &dir, 0, usize::MAX);
            assert_eq!(earlier.len(), layers[0] + layers[1]);
            page(&local, &dir, 0, 1);
            let removed: BTreeSet<_> = earlier.iter().step_by(3).collect();
            removed
                .iter()
                .for_each(|(name, _)| fs::remove_file(top.join("dir").join(name)).unwrap());
            for (local, dir) in [(local, dir), open(&top)] {
                for at in (0..earlier.len()).step_by(97) {
                    let stayed = earlier[at + 1..].iter().filter(|it| !removed.contains(it));
                    let resumed = page(&local, &dir, earlier[at].1, usize::MAX);
                    assert!(resumed.iter().eq(stayed), "{layers:?}, after entry {at}");
                }
            }
        });
    }
}

/// The client caches the rest of the listing as true for the changed directory.
#[test]
fn a_resumed_listing_shows_the_directory_as_it_is_now() {
    on_overlay([1000, 1001], |top| {
        let ((local, dir), path) = (open(&top), top.join("dir"));
        let first = page(&local, &dir, 0, 1);
        for index in 0..50 {
            fs::write(path.join(format!("new-{index}")), "").unwrap();
            fs::rename(path.join(format!("lower-{index}")), path.join(format!("to-{index}")))
                .unwrap();
        }
        let resumed = page(&local, &dir, first[0].1, usize::MAX);
        let (fresh, dir) = open(&top);
        assert!(resumed.len() > 2000 && resumed == page(&fresh, &dir, first[0].1, usize::MAX));
    });
}
