//! A state directory and an export that run out of space.

use std::ffi::CString;
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, ptr};

use super::fixture::*;

/// A small tmpfs that only this thread and those that it starts can see.
struct Disk {
    point: CString,
    ballast: PathBuf,
}

impl Disk {
    fn mount(at: &Path) -> Option<Self> {
        fs::create_dir_all(at).unwrap();
        let point = CString::new(at.as_os_str().as_bytes()).unwrap();
        let (tmpfs, options) = (c"tmpfs".as_ptr(), c"size=8m,mode=1777".as_ptr().cast());
        let private = libc::MS_REC | libc::MS_PRIVATE;
        // SAFETY: each pointer is null or to a C string that outlives the call. Only the mounts of
        // this thread are unshared, not its descriptors.
        let mounted = unsafe {
            libc::unshare(libc::CLONE_NEWNS) == 0
                && libc::mount(ptr::null(), c"/".as_ptr(), ptr::null(), private, ptr::null()) == 0
                && libc::mount(tmpfs, point.as_ptr(), tmpfs, 0, options) == 0
        };
        if !mounted {
            skip::cannot_run("it needs a mount namespace and a tmpfs");
        }
        mounted.then(|| Self { point, ballast: at.join("ballast") })
    }

    fn fill(&self) {
        let error =
            fs::File::create(&self.ballast).unwrap().write_all(&vec![1; 9 * MIB]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }

    fn make_room(&self) {
        fs::remove_file(&self.ballast).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // SAFETY: `point` is a C string that outlives the call.
        unsafe { libc::umount2(self.point.as_ptr(), libc::MNT_DETACH) };
    }
}

/// A new owner. Its client's name is long, to use up the pages that the database has already.
fn owner_of(peer: &mut Peer, client: &str) -> Owner {
    Owner::new(peer.register(format!("{client:1000}").as_bytes(), 1), unique_text())
}

#[test]
fn a_full_state_disk_gives_new_clients_nospc_and_loses_no_record() {
    for_each(&[Store::Privileged], |store| {
        let mut rig = Rig::stopped(store);
        let Some(disk) = Disk::mount(&rig.state_dir()) else { return };
        rig.restart(|_| {});
        let (mut peer, root) = (rig.peer(), rig.peer().root());
        let create = |peer: &mut Peer, client: &str| {
            let mut owner = owner_of(peer, client);
            let (name, how) = (client.to_owned().leak(), CreateHow::Unchecked(fattr!(mode: 0o666)));
            let open =
                peer.open_with(&mut owner, &root, |owner| owner.create(name.as_bytes(), how));
            open.map(|open| (client.to_owned(), open.file, owner))
        };
        let mut served = vec![create(&mut peer, "first").unwrap()];
        disk.fill();
        let (refused, status) = (0..1000)
            .map(|index| index.to_string())
            .find_map(|name| {
                create(&mut peer, &name)
                    .map(|open| served.push(open))
                    .err()
                    .map(|status| (name, status))
            })
            .expect("a refusal");
        assert_eq!(status, Status::NoSpc);
        assert!(!rig.path(&refused).exists());
        // One that is on record needs no room.
        peer.create(&mut served[0].2, &root, "second", 0o666);

        disk.make_room();
        served.push(eventually(&[Status::NoSpc], || create(&mut peer, &refused)));
        served.push(create(&mut peer, "last").unwrap());
        rig.crash();
        let mut peer = rig.peer();
        for (client, file, _) in served {
            let mut owner = owner_of(&mut peer, &client);
            let reclaim = owner.claim(OpenClaim::Previous(DelegationType::None), share::BOTH);
            assert_eq!(peer.on(&file, Op::Open(reclaim)).status, Status::Ok, "{client}");
        }
    });
}

#[test]
fn a_full_export_gives_nospc_and_counts_only_what_it_has_stored() {
    for_each(&[Store::Privileged], |store| {
        let mut rig = Rig::stopped(store);
        let Some(disk) = Disk::mount(&rig.path("")) else { return };
        rig.restart(|_| {});
        let mut holder = Holder::new(&rig);
        let (held, data) = (holder.delegated("file", share::BOTH), vec![7; MIB / 2]);
        disk.fill();
        // A part fits into the page that the file has.
        let answer = holder.peer.on(&held.file, write(held.stateid, 0, &data));
        let stored = answer.last::<WriteOk>().count as usize;
        assert!(0 < stored && stored < data.len());
        let rest = |stateid, stability| {
            Op::Write(WriteArgs {
                stateid,
                offset: stored as u64,
                stability,
                data: &data[stored..],
            })
        };
        for stateid in [held.stateid, held.open, ANONYMOUS] {
            for stability in [Stability::Unstable, Stability::DataSync, Stability::FileSync] {
                assert_eq!(
                    holder.peer.on(&held.file, rest(stateid, stability)).status,
                    Status::NoSpc
                );
            }
        }
        assert!(holder.peer.content(&held.file) == data[..stored]);
        disk.make_room();
        holder.peer.on(&held.file, rest(held.stateid, Stability::FileSync)).ok();
        holder.give_back(&held);
        assert!(fs::read(rig.path("file")).unwrap() == data);
    });
}
