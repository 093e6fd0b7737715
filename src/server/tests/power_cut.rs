//! The export and the state directory on ext4, which is shut down without flushing its log right
//! after one reply. Each change gets a cut of its own, since a later sync would save it too.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::path::Path;

use super::fixture::*;
use crate::Export;
use crate::system::{keep_mounts_private, run, stub_system_call};

/// `EXT4_IOC_SHUTDOWN`, and its flag `EXT4_GOING_FLAGS_NOLOGFLUSH`.
const SHUT_DOWN: u32 = 0x8004_587d;
const NO_LOG_FLUSH: u32 = 2;

/// What a client does, given the root and "file", and whether it is there after the cut.
type Case = (&'static str, fn(&mut Peer, &[u8], &[u8]), fn(&Path) -> bool);

fn is_written(export: &Path) -> bool {
    fs::read(export.join("file")).unwrap() == b"oldnew"
}

fn append(stability: Stability) -> Op<'static> {
    Op::Write(WriteArgs { stateid: ANONYMOUS, offset: 3, stability, data: b"new" })
}

fn open(peer: &mut Peer, name: &[u8], how: CreateHow<'_>) {
    let args = peer.owner().create(name, how);
    peer.call(&[Op::PutRootFh, Op::Open(args)]).ok();
}

fn mode_of(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

fn start(export: &Path) -> crate::Server {
    on_loopback(Export::directory(export).unwrap())
        .state_dir(export.with_file_name("state"))
        .start()
        .unwrap()
}

const CASES: [Case; 14] = [
    ("FILE_SYNC", |peer, _, file| peer.on(file, append(Stability::FileSync)).ok(), is_written),
    ("DATA_SYNC", |peer, _, file| peer.on(file, append(Stability::DataSync)).ok(), is_written),
    (
        "COMMIT",
        |peer, _, file| peer.call(&[put(file), append(Stability::Unstable), COMMIT]).ok(),
        is_written,
    ),
    (
        "size",
        |peer, _, file| peer.on(file, truncate(ANONYMOUS, 1)).ok(),
        |export| fs::read(export.join("file")).unwrap() == b"o",
    ),
    (
        "mode",
        |peer, _, file| peer.on(file, set_attr(fattr!(mode: 0o600))).ok(),
        |export| mode_of(&export.join("file")) == 0o600,
    ),
    (
        "a symlink's time",
        |peer, _, _| {
            let (link, time) =
                (peer.find("link"), SetTime::ClientTime(Time { seconds: 0, nanos: 0 }));
            peer.on(&link, set_attr(fattr!(time_modify_set: time))).ok();
        },
        |export| {
            fs::symlink_metadata(export.join("link")).unwrap().modified().unwrap()
                == std::time::UNIX_EPOCH
        },
    ),
    (
        "create",
        |peer, _, _| open(peer, b"new", CreateHow::Guarded(fattr!(mode: 0o640))),
        |export| export.join("new").exists(),
    ),
    (
        "mkdir",
        |peer, root, _| peer.on(root, mkdir(b"new")).ok(),
        |export| export.join("new").is_dir(),
    ),
    (
        "symlink",
        |peer, root, _| peer.on(root, create(CreateType::Link(b"file"), b"new")).ok(),
        |export| export.join("new").exists(),
    ),
    (
        "link",
        |peer, root, file| peer.on_pair(file, root, Op::Link(b"new")).ok(),
        |export| export.join("new").exists(),
    ),
    (
        "remove",
        |peer, root, _| peer.on(root, Op::Remove(b"file")).ok(),
        |export| !export.join("file").exists(),
    ),
    (
        "rename",
        |peer, root, _| peer.on_pair(root, root, rename(b"file", b"new")).ok(),
        |export| export.join("new").exists(),
    ),
    (
        "a truncating open",
        |peer, _, _| open(peer, b"file", CreateHow::Unchecked(fattr!(size: 0))),
        |export| fs::read(export.join("file")).unwrap().is_empty(),
    ),
    (
        "the record behind an open",
        |peer, _, _| {
            let mut owner = peer.owner();
            peer.open(&mut owner, share::READ, share::NONE).unwrap();
        },
        |export| {
            let server = start(export);
            let mut peer = Peer::connect(server.addresses()[0], ALICE);
            let file = peer.find("file");
            peer.on(&file, read(ANONYMOUS, 0, 1)).status == Status::Grace
        },
    ),
];

/// The names of the cases that were lost, or `None` if this machine cannot run them.
fn lost_changes(with_syncs: bool) -> Option<Vec<&'static str>> {
    let home = tempfile::tempdir().unwrap();
    let [image, top] = ["image", "top"].map(|name| home.path().join(name));
    fs::create_dir(&top).unwrap();
    fs::File::create(&image).unwrap().set_len(64 << 20).unwrap();
    keep_mounts_private()?;
    run("mkfs.ext4", &[&"-q", &image])?;
    // The journal is committed only when somebody asks.
    let mount = || run("mount", &[&"-o", &"loop,commit=3600", &image, &top]);
    mount()?;
    let survives = |index: usize, (_, act, is_there): &Case| {
        let export = top.join(format!("{index}/export"));
        fs::create_dir_all(&export).unwrap();
        fs::write(export.join("file"), "old").unwrap();
        symlink("file", export.join("link")).unwrap();
        std::os::unix::fs::lchown(export.join("link"), Some(ALICE), None).unwrap();
        [&export, &export.join("file")]
            .into_iter()
            .for_each(|path| chown(path, Some(ALICE), None).unwrap());
        let server = std::thread::scope(|scope| {
            let start = || {
                let stubbed: &[_] = if with_syncs {
                    &[]
                } else {
                    &[libc::SYS_fsync, libc::SYS_fdatasync, libc::SYS_syncfs]
                };
                stubbed.iter().for_each(|&call| stub_system_call(call, 0).unwrap());
                start(&export)
            };
            scope.spawn(start).join().unwrap()
        });
        let disk = fs::File::open(&top).unwrap();
        rustix::fs::syncfs(&disk).unwrap();
        let mut peer = Peer::connect(server.addresses()[0], ALICE);
        let (root, file) = (peer.root(), peer.find("file"));
        act(&mut peer, &root, &file);
        // SAFETY: the request only reads the flags that it is pointed to.
        assert_eq!(unsafe { libc::ioctl(disk.as_raw_fd(), SHUT_DOWN as _, &NO_LOG_FLUSH) }, 0);
        drop((disk, peer, server));
        // A program that another test is starting may have a descriptor of it for a moment.
        let began = std::time::Instant::now();
        while run("umount", &[&top]).is_none() {
            assert!(began.elapsed() < PATIENCE, "the image stays busy");
        }
        mount().unwrap();
        is_there(&export)
    };
    let lost = CASES.iter().enumerate().filter(|(index, case)| !survives(*index, case));
    let lost = lost.map(|(_, case)| case.0).collect();
    run("umount", &[&"--lazy", &top]);
    Some(lost)
}

fn assert_loses(with_syncs: bool, expected: &[&str]) {
    if skip::have_root() {
        match lost_changes(with_syncs) {
            Some(lost) => assert_eq!(lost, expected),
            None => skip::cannot_run("it needs mount namespaces, mkfs.ext4 and a loop device"),
        }
    }
}

#[test]
fn a_power_cut_loses_nothing_that_was_acknowledged_as_stable() {
    assert_loses(true, &[]);
}

#[test]
fn without_the_syncs_it_loses_every_one_of_them() {
    assert_loses(false, &CASES.map(|case| case.0));
}
