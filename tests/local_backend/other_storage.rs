//! Storage that decides on access by itself, and mounts with options of their own.

use std::fs;
use std::ops::ControlFlow;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use tempfile::TempDir;
use trunkline::backend::OpenAccess::{Read, Write};
use trunkline::backend::{
    Backend, Caller, Context, Durability, Error, Local, NewObject, ObjectId, Result, Rights,
};

use crate::descriptors::is_alone;
use crate::export::{ROOT, changes, eventually, set_mode, user};
use crate::permissions::set_acl;
use crate::skip;

const ALICE: Context<'static> = user(1000);
const BOB: Context<'static> = user(2000);

/// A file system on `mount` in a temporary directory.
struct Mounted {
    dir: TempDir,
    daemon: Option<Child>,
}

impl Mounted {
    fn new() -> Option<Self> {
        let dir = skip::have_root().then(|| TempDir::new().unwrap())?;
        set_mode(dir.path(), 0o755);
        for name in ["source", "mount"] {
            fs::create_dir(dir.path().join(name)).unwrap();
            set_mode(dir.path().join(name), 0o777);
        }
        Some(Self { dir, daemon: None })
    }

    /// See squashing_fs.py.
    fn squashing(options: &[&str]) -> Option<Self> {
        let mut mounted = Self::new()?;
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/local_backend/squashing_fs.py");
        let paths = ["source", "mount", "log"].map(|name| mounted.path(name));
        let daemon = Command::new("/usr/bin/python3").arg(script).args(paths).args(options).spawn();
        mounted.daemon = daemon.ok();
        eventually("the mount", || {
            let has_ended = |daemon: &mut Child| daemon.try_wait().unwrap().is_some();
            mounted.daemon.as_mut().is_none_or(has_ended) || mounted.is_mounted()
        });
        mounted.or_skip("it needs /dev/fuse and the package python3-fusepy")
    }

    fn noexec() -> Option<Self> {
        let mounted = Self::new()?;
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", "noexec", "none"]).arg(mounted.path("mount"));
        mount.status().unwrap();
        mounted.or_skip("it needs to mount a tmpfs")
    }

    fn or_skip(self, reason: &str) -> Option<Self> {
        if !self.is_mounted() {
            skip::cannot_run(reason);
            return None;
        }
        Some(self)
    }

    fn is_mounted(&self) -> bool {
        let device = |path: &Path| fs::metadata(path).unwrap().dev();
        device(&self.path("mount")) != device(self.dir.path())
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.dir.path().join(relative)
    }

    fn serve(&self) -> Local {
        Local::open(self.path("mount")).unwrap()
    }

    /// Makes a file of Alice's behind the back of the mount.
    fn put(&self, name: &str, mode: u32) {
        let path = self.path("source").join(name);
        fs::write(&path, "content").unwrap();
        chown(&path, Some(1000), Some(1000)).unwrap();
        set_mode(&path, mode);
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.path("mount")).status();
        if let Some(daemon) = &mut self.daemon {
            let _ = daemon.kill();
            let _ = daemon.wait();
        }
    }
}

fn read(local: &Local, cx: &Context<'_>, file: &ObjectId) -> Result<Vec<u8>> {
    let mut buffer = [0; 64];
    local.read(cx, file, 0, &mut buffer).map(|outcome| buffer[..outcome.len].to_vec())
}

#[test]
fn storage_that_squashes_root_sees_only_the_caller() {
    // The thread that closes files has the credentials of the test that started it.
    if !is_alone() {
        return;
    }
    let Some(mounted) = Mounted::squashing(&[]) else { return };
    let local = mounted.serve();
    let logged_at_start = fs::read_to_string(mounted.path("log")).unwrap().len();
    let make = |dir, name: &str, new, mode| {
        local.create(&ALICE, dir, name.as_bytes(), new, &changes(mode)).unwrap().id
    };
    let root = local.root();
    let home = make(&root, "home", NewObject::Directory, 0o700);
    let sub = make(&home, "sub", NewObject::Directory, 0o700);
    let link = make(&sub, "link", NewObject::Symlink(b"text"), 0o777);
    mounted.put("home/sub/file", 0o600);
    let file = local.lookup(&ALICE, &sub, b"file").unwrap().id;
    let writer = local.keep_open(&ALICE, &file, Write).unwrap();
    assert_eq!(local.write(&ALICE, &file, 0, b"C"), Ok(1));
    assert_eq!(read(&local, &ALICE, &file).unwrap(), b"Content");
    drop(writer);
    assert_eq!(local.read_link(&ALICE, &link).unwrap(), b"text");
    assert_eq!(local.parent(&ALICE, &sub), Ok(home));
    let mut listed = 0;
    let at_end = local.read_dir(&ALICE, &sub, 0, true, &mut |entry| {
        listed += usize::from(entry.details.unwrap().is_ok());
        ControlFlow::Continue(())
    });
    assert_eq!((at_end, listed), (Ok(true), 2));
    local.rename(&ALICE, &sub, b"link", &home, b"moved").unwrap();
    local.remove(&ALICE, &home, b"moved").unwrap();
    local.sync(&ALICE, &home, Durability::Full).unwrap();

    let log = || fs::read_to_string(mounted.path("log")).unwrap().split_off(logged_at_start);
    eventually("the sync before the close", || log().contains("fsync 1000 /home/sub/file"));
    // The kernel sends a release in nobody's name.
    let by_others = |line: &&str| !line.contains(" 1000 ") && !line.starts_with("release");
    assert_eq!(log().lines().find(by_others), None);

    // After a restart the file is searched for, and another user's vain search does not count.
    drop(local);
    let local = mounted.serve();
    assert!(read(&local, &BOB, &file).is_err());
    assert_eq!(read(&local, &ALICE, &file).unwrap(), b"Content");
}

#[test]
fn one_callers_descriptor_does_not_admit_another() {
    for options in [&[][..], &["no-access"]] {
        let Some(mounted) = Mounted::squashing(options) else { return };
        let local = mounted.serve();
        mounted.put("old", 0o600);
        let old = local.lookup(&ALICE, &local.root(), b"old").unwrap().id;
        let new = local.create(&ALICE, &local.root(), b"new", NewObject::File, &changes(0o400));
        for file in [new.unwrap().id, old] {
            let _opens = [Read, Write].map(|to| local.keep_open(&ALICE, &file, to).unwrap());
            assert_eq!(local.write(&ALICE, &file, 0, b"private"), Ok(7));
            assert_eq!(read(&local, &ALICE, &file).unwrap(), b"private");
            assert_eq!(local.keep_open(&BOB, &file, Read).err(), Some(Error::AccessDenied));
            for other in [BOB, ROOT] {
                assert_eq!(read(&local, &other, &file), Err(Error::AccessDenied));
                assert_eq!(local.write(&other, &file, 0, b"x"), Err(Error::AccessDenied));
            }
        }
    }
}

#[test]
fn on_fuse_an_open_outlives_a_change_of_mode_and_a_removal() {
    for options in [&[][..], &["no-access"]] {
        let Some(mounted) = Mounted::squashing(options) else { return };
        let local = mounted.serve();
        mounted.put("file", 0o666);
        let file = local.lookup(&BOB, &local.root(), b"file").unwrap().id;
        let opens = [Read, Write].map(|to| local.keep_open(&BOB, &file, to).unwrap());
        local.set_attributes(&ALICE, &file, &changes(0o600)).unwrap();
        assert_eq!(local.keep_open(&BOB, &file, Write).err(), Some(Error::AccessDenied));
        assert_eq!(local.write(&BOB, &file, 0, b"C"), Ok(1));
        local.remove(&ALICE, &local.root(), b"file").unwrap();
        let in_other_group = Context::blocking(Caller::new(2000, 77, &[]));
        assert_eq!(local.write(&in_other_group, &file, 1, b"O"), Ok(1));
        local.sync(&BOB, &file, Durability::Full).unwrap();
        assert_eq!(read(&local, &BOB, &file).unwrap(), b"COntent");
        assert_eq!(local.attributes(&BOB, &file).map(|found| found.links), Ok(0));
        drop(opens);
        assert_eq!(read(&local, &BOB, &file), Err(Error::Stale));
        eventually("freeing the file", || mounted.path("source").read_dir().unwrap().count() == 0);
    }
}

#[test]
fn on_fuse_an_owner_reclaims_an_open_that_the_mode_forbids() {
    let Some(mounted) = Mounted::squashing(&[]) else { return };
    let local = mounted.serve();
    mounted.put("file", 0o400);
    let file = local.lookup(&ALICE, &local.root(), b"file").unwrap().id;
    let _migrated = local.keep_open(&ROOT, &file, Write).unwrap();
    let _reclaimed = local.keep_open(&ALICE, &file, Write).unwrap();
    assert_eq!(local.write(&ALICE, &file, 0, b"C"), Ok(1));
    assert_eq!(local.attributes(&ALICE, &file).map(|found| found.mode), Ok(0o400));
}

#[test]
fn on_a_noexec_mount_the_permissions_say_who_may_run_a_file() {
    let Some(mounted) = Mounted::noexec() else { return };
    let (local, path) = (mounted.serve(), mounted.path("mount/program"));
    fs::write(&path, "").unwrap();
    chown(&path, Some(1000), Some(2000)).unwrap();
    let file = local.lookup(&ROOT, &local.root(), b"program").unwrap().id;
    let may_run = || {
        [0, 1000, 2000, 3000]
            .map(|uid| local.access(&user(uid), &file, Rights::EXECUTE) == Ok(Rights::EXECUTE))
    };
    for (mode, expected) in [
        (0o711, [true; 4]),
        (0o754, [true, true, true, false]),
        (0o645, [true, false, false, true]),
        (0o644, [false; 4]),
    ] {
        set_mode(&path, mode);
        assert_eq!(may_run(), expected, "{mode:o}");
    }
    set_acl(&path, "access", 3000, 1, 0);
    assert_eq!(may_run(), [true, true, false, true]);
}
