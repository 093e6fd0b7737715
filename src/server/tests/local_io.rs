//! A directory's reads on the ring, and its runs of writes.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{Advice, fadvise};

use super::fixture::*;
use crate::Export;
use crate::backend::LocalOptions;
use crate::client::CallOptions;
use crate::system::run;

const FILE_BYTES: usize = 32 * MIB + 100;

/// Makes a file that has no page in the page cache.
fn cold_file(path: &Path) -> Vec<u8> {
    let content: Vec<_> = (0..FILE_BYTES as u32 / 4).flat_map(u32::to_be_bytes).collect();
    fs::write(path, &content).unwrap();
    let file = fs::File::open(path).unwrap();
    file.sync_all().unwrap();
    fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    content
}

fn cached_bytes(path: &Path) -> usize {
    run("fincore", &[&"--bytes", &"--noheadings", &"--output=RES", &path]).unwrap().parse().unwrap()
}

/// Sends all before it reads a reply.
fn assert_reads(peer: &mut Peer, opened: &Opened, content: &[u8], parts: &[(usize, usize)]) {
    let send = |&(offset, len): &(usize, usize)| {
        let ops = [put(&opened.file), read(opened.stateid, offset as u64, len as u32)];
        (peer.send(&CallOptions::default(), &ops), (offset, len))
    };
    let sent: std::collections::HashMap<_, _> = parts.iter().map(send).collect();
    for _ in parts {
        let (xid, answer) = peer.receive();
        let ((offset, len), ReadOk { eof, data }) = (sent[&xid], answer.last());
        let expected = &content[offset.min(FILE_BYTES)..(offset + len).min(FILE_BYTES)];
        assert!(data == expected && eof == (offset + len >= FILE_BYTES), "{len} at {offset}");
    }
}

#[test]
fn cold_reads_give_the_files_bytes_and_direct_ones_leave_the_page_cache_out() {
    on_own(FileSystem::Ext4, |top| {
        for is_direct in [false, true] {
            let (path, options) = (top.join("file"), LocalOptions::default().direct_io(is_direct));
            let content = cold_file(&path);
            let rig = Rig::of(Export::directory(top).unwrap().local_options(options));
            let mut peer = rig.peer();
            let mut owner = peer.owner();
            let opened = peer.open(&mut owner, share::READ, share::NONE).unwrap();
            // Backwards, which starts no read-ahead.
            let mut parts: Vec<_> = (1..30).rev().map(|index| (index * MIB, 4096)).collect();
            parts.extend([(32 * MIB, 4096), (33 * MIB, 4096), (8192, MIB)]);
            assert_reads(&mut peer, &opened, &content, &parts);
            assert_eq!(cached_bytes(&path) == 0, is_direct);
            assert_reads(
                &mut peer,
                &opened,
                &content,
                &[(7, 4096), (30 * MIB, 100), (FILE_BYTES - 9, 9)],
            );
            // What is not on the disk yet is read too.
            fs::set_permissions(&path, fs::Permissions::from_mode(0o666)).unwrap();
            peer.on(&opened.file, write(ANONYMOUS, MIB as u64, &[7; 4096])).ok();
            let after = peer.on(&opened.file, read(opened.stateid, MIB as u64, 4096));
            assert_eq!(after.last::<ReadOk<'_>>().data, [7; 4096]);
        }
    });
}

#[test]
fn direct_io_is_refused_where_there_is_none() {
    on_own(FileSystem::Tmpfs, |top| {
        let options = LocalOptions::default().direct_io(true);
        let refusal = on_loopback(Export::directory(top).unwrap().local_options(options)).start();
        assert!(refusal.err().unwrap().to_string().contains("direct I/O needs"));
    });
}

#[test]
fn a_helper_that_has_written_as_one_user_has_nothing_of_that_user_in_its_next_job() {
    for_each(&[Store::Privileged], |store| {
        let rig = Rig::new(store, |export| export.root_squash(false));
        let mut peer = rig.peer();
        let (root, file, path) = (peer.root(), peer.file("file", 0o666), rig.path("file"));
        let mut call_as = |uid, ops: &[Op<'_>]| {
            let options = CallOptions { credential: Some(user(uid)), ..Default::default() };
            peer.call_with(&options, ops).ok();
        };
        for round in 0..20 {
            // The kernel clears this bit for every writer but root.
            for (uid, mode) in [(ALICE, 0o777), (0, 0o4777), (BOB, 0o777), (BOB, 0o777)] {
                fs::set_permissions(&path, fs::Permissions::from_mode(0o4777)).unwrap();
                call_as(uid, &[put(&file), write(ANONYMOUS, 0, CONTENT)]);
                assert_eq!(path.metadata().unwrap().mode() & 0o7777, mode, "user {uid}");
            }
            let (name, uid) = (round.to_string(), [0, ALICE][round % 2]);
            call_as(uid, &[put(&root), mkdir(name.as_bytes())]);
            let made = rig.path(&name).metadata().unwrap();
            assert_eq!((made.uid(), made.gid()), (uid, uid));
        }
    });
}
