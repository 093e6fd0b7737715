//! As whom calls are made, and what the kernel then decides.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;

use rustix::fs::{CWD, RenameFlags, XattrFlags, renameat_with, setxattr};
use rustix::thread::CapabilitySet;
use trunkline::backend::{
    Backend, Caller, Changes, Context, Error, Local, NewObject, Rights, SetTime,
};

use crate::export::{
    Mode, ROOT, as_root, changes, drop_capabilities, eventually, in_each_mode, in_mode, set_mode,
    user,
};

/// Sets an ACL that gives everything to the owner and `rights` to the user `uid`.
pub fn set_acl(path: &Path, which: &str, uid: u32, rights: u16, others: u16) {
    let (owner, named, group, mask, other) = (0x01u16, 0x02, 0x04, 0x10, 0x20);
    let mut acl = 2u32.to_le_bytes().to_vec();
    for (tag, rights) in [(owner, 7), (named, rights), (group, 0), (mask, 7), (other, others)] {
        acl.extend(tag.to_le_bytes().into_iter().chain(rights.to_le_bytes()));
        acl.extend(if tag == named { uid } else { u32::MAX }.to_le_bytes());
    }
    setxattr(path, format!("system.posix_acl_{which}"), &acl, XattrFlags::empty()).unwrap();
}

#[test]
fn a_posix_acl_is_honoured_and_so_is_a_change_to_it() {
    as_root(|export| {
        fs::create_dir(export.path("dir")).unwrap();
        fs::write(export.path("dir/file"), "").unwrap();
        let (local, dir) = (&export.local, export.id("dir"));
        let on_core = Context::inline(user(1000).caller);
        for _ in 0..3 {
            // The mode is 0770 under both ACLs.
            set_acl(&export.path("dir"), "access", 1000, 5, 0);
            eventually("remembering the kernel's answer", || {
                assert!(local.lookup(&user(1000), &dir, b"file").is_ok());
                local.access(&on_core, &dir, Rights::all()) == Ok(Rights::READ | Rights::EXECUTE)
            });
            assert_eq!(local.lookup(&user(1001), &dir, b"file"), Err(Error::AccessDenied));
            assert_eq!(local.remove(&user(1000), &dir, b"file"), Err(Error::AccessDenied));
            set_acl(&export.path("dir"), "access", 1000, 0, 0);
            assert_eq!(local.lookup(&user(1000), &dir, b"file"), Err(Error::AccessDenied));
        }
    });
}

#[test]
fn a_default_acl_narrows_the_mode_as_for_a_local_program() {
    in_each_mode(|export| {
        set_acl(&export.path(""), "default", 1000, 6, 1);
        let (local, root) = (&export.local, export.local.root());
        let own_gid = export.attributes(&root).gid;
        for (new, asked, expected) in [
            (NewObject::File, 0o644, 0o640),
            (NewObject::Fifo, 0o666, 0o660),
            (NewObject::Directory, 0o1755, 0o1751),
        ] {
            for gid in [None, Some(own_gid)] {
                let (name, mut initial) = (format!("{asked:o} {gid:?}"), changes(asked));
                initial.gid = gid;
                let made = local.create(&ROOT, &root, name.as_bytes(), new, &initial).unwrap();
                assert_eq!(export.attributes(&made.id).mode, expected, "{name}");
            }
        }
    });
}

#[test]
fn an_older_directory_that_takes_the_name_of_a_new_one_keeps_its_mode() {
    in_each_mode(|export| {
        let (name, spare) = (export.path("new"), export.path("spare"));
        fs::create_dir_all(spare.join("content")).unwrap();
        set_mode(&spare, 0o700);
        let older = fs::File::open(&spare).unwrap();
        // Longer than a tick.
        std::thread::sleep(std::time::Duration::from_millis(50));
        std::thread::scope(|scope| {
            let creator = scope.spawn(|| {
                let (local, root) = (&export.local, export.local.root());
                for _ in 0..3000 {
                    let _ =
                        local.create(&ROOT, &root, b"new", NewObject::Directory, &changes(0o777));
                    let _ = local.remove(&ROOT, &root, b"new");
                }
            });
            while !creator.is_finished() {
                let _ = renameat_with(CWD, &name, CWD, &spare, RenameFlags::EXCHANGE);
            }
        });
        assert_eq!(older.metadata().unwrap().mode() & 0o777, 0o700);
    });
}

#[test]
fn a_default_acl_is_inherited() {
    as_root(|export| {
        set_acl(&export.path(""), "default", 1000, 6, 4);
        let (local, root) = (&export.local, export.local.root());
        let file = local.create(&ROOT, &root, b"f", NewObject::File, &changes(0o664)).unwrap().id;
        assert_eq!(export.attributes(&file).mode, 0o664);
        let rights = |uid| local.access(&user(uid), &file, Rights::all()).unwrap();
        assert_eq!((rights(1000), rights(1001)), (Rights::READ | Rights::WRITE, Rights::READ));
    });
}

#[test]
fn a_new_directory_keeps_the_set_gid_bit_of_a_group_that_the_caller_is_not_in() {
    as_root(|export| {
        chown(export.path(""), None, Some(77)).unwrap();
        set_mode(export.path(""), 0o2777);
        let (local, root) = (&export.local, export.local.root());
        let made = local.create(&user(1000), &root, b"d", NewObject::Directory, &changes(0o777));
        let attributes = export.attributes(&made.unwrap().id);
        assert_eq!((attributes.mode, attributes.uid, attributes.gid), (0o2777, 1000, 77));
    });
}

#[test]
fn an_ordinary_users_write_or_cut_clears_the_set_id_bits() {
    in_each_mode(|export| {
        let file = export.create("file");
        set_mode(export.path("file"), 0o6777);
        export.local.write(&user(1000), &file, 0, b"x").unwrap();
        assert_eq!(export.attributes(&file).mode, 0o777);
        set_mode(export.path("file"), 0o6777);
        export.local.set_size(&user(1000), &file, 0).unwrap();
        assert_eq!(export.attributes(&file).mode, 0o777);
    });
}

#[test]
fn write_permission_is_enough_to_set_one_time_to_now() {
    as_root(|export| {
        let file = export.create("file");
        let mut touch = Changes::default();
        touch.modified = Some(SetTime::Now);
        fs::File::open(export.path("file")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        let attempt = || export.local.set_attributes(&user(1000), &file, &touch);
        assert_eq!(attempt(), Err(Error::AccessDenied));
        set_mode(export.path("file"), 0o666);
        assert_eq!(attempt(), Ok(()));
        assert!(export.attributes(&file).modified.seconds > 0);
    });
}

#[test]
fn the_thread_gets_its_own_credentials_back_also_after_a_refused_switch() {
    as_root(|export| {
        let credentials = || {
            let status = fs::read_to_string("/proc/thread-self/status").unwrap();
            let wanted = |line: &&str| {
                ["Uid", "Gid", "Groups", "Cap", "Umask"].iter().any(|key| line.starts_with(key))
            };
            status.lines().filter(wanted).collect::<Vec<_>>().join("\n")
        };
        let before = credentials();
        let create = |uid, gid, groups| {
            let (cx, root) =
                (Context::blocking(Caller::new(uid, gid, groups)), export.local.root());
            let made = export.local.create(&cx, &root, b"f", NewObject::File, &changes(0o666));
            assert_eq!(credentials(), before);
            made.map(|_| ())
        };
        assert_eq!(create(u32::MAX, 5, &[6]), Err(Error::AccessDenied));
        assert_eq!(create(4, u32::MAX, &[6]), Err(Error::AccessDenied));
        assert_eq!(create(4, 5, &[u32::MAX]), Err(Error::AccessDenied));
        assert_eq!(create(4, 5, &[6]), Ok(()));
        assert_eq!(create(0, 5, &[6]), Err(Error::Exists));
        let file = fs::metadata(export.path("f")).unwrap();
        assert_eq!((file.uid(), file.gid(), file.mode() & 0o7777), (4, 5, 0o666));
    });
}

#[test]
fn a_root_that_cannot_act_as_others_is_refused() {
    in_mode(Mode::Root, |export| {
        drop_capabilities(CapabilitySet::SETUID);
        let message = Local::open(export.path("")).unwrap_err().to_string();
        assert!(message.contains("CAP_SETUID"), "{message}");
    });
}

#[test]
fn the_mode_does_not_stop_io_on_a_file_that_was_closed_meanwhile() {
    in_each_mode(|export| {
        let files = [0o444, 0o200, 0].map(|mode| {
            let (name, root) = (format!("{mode:o}"), export.local.root());
            let new = NewObject::File;
            let made =
                export.local.create(&user(1000), &root, name.as_bytes(), new, &changes(mode));
            (made.unwrap().id, mode)
        });
        export.evict(&files[0].0);
        for (file, mode) in files {
            assert_eq!(export.local.write(&user(1000), &file, 0, b"data"), Ok(4));
            assert_eq!(export.read(&file).unwrap(), b"data");
            assert_eq!(export.attributes(&file).mode, mode);
        }
    });
}
