//! Nothing outside the export is reached, whatever local programs do to it.

use std::fs;
use std::ops::ControlFlow;
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::Command;

use trunkline::backend::{Backend, Durability, Error, Kind, Local, NewObject};

use crate::export::{Mode, ROOT, changes, eventually, in_each_mode, in_mode, set_mode};
use crate::skip;

#[test]
fn a_symlink_swapped_in_for_a_directory_or_a_file_is_not_followed() {
    in_each_mode(|export| {
        fs::create_dir(export.path("dir")).unwrap();
        fs::write(export.path("dir/file"), "inside").unwrap();
        fs::write(export.path("plain"), "inside").unwrap();
        fs::create_dir(export.path("../secret")).unwrap();
        fs::write(export.path("../secret/file"), "outside").unwrap();
        set_mode(export.path("../secret/file"), 0o600);
        let (file, plain) = (export.id("dir/file"), export.id("plain"));
        export.evict(&file);

        fs::rename(export.path("dir"), export.path("elsewhere")).unwrap();
        symlink("../secret", export.path("dir")).unwrap();
        fs::remove_file(export.path("plain")).unwrap();
        symlink("../secret/file", export.path("plain")).unwrap();
        assert_eq!(export.read(&file).unwrap(), b"inside");
        assert_eq!(export.read(&plain), Err(Error::Stale));

        let local = &export.local;
        let (dir_link, file_link) = (export.id("dir"), export.id("plain"));
        assert_eq!(export.attributes(&dir_link).kind, Kind::Symlink);
        assert_eq!(local.lookup(&ROOT, &dir_link, b"file"), Err(Error::NotDirectory));
        assert!(local.read_dir(&ROOT, &dir_link, 0, true, &mut |_| unreachable!()).is_err());
        assert_eq!(local.write(&ROOT, &file_link, 0, b"x"), Err(Error::Invalid));
        let made = local.create(&ROOT, &local.root(), b"plain", NewObject::File, &changes(0o666));
        assert_eq!(made, Err(Error::Exists));
        let mut all = changes(0o777);
        all.modified = Some(trunkline::backend::SetTime::To(Default::default()));
        local.set_attributes(&ROOT, &file_link, &all).unwrap();
        local.link(&ROOT, &file_link, &local.root(), b"again").unwrap();
        assert_eq!(export.attributes(&file_link).modified.seconds, 0);
        let secret = fs::metadata(export.path("../secret/file")).unwrap();
        assert_eq!((secret.mode() & 0o777, secret.nlink(), secret.len()), (0o600, 1, 7));
        assert_ne!(secret.mtime(), 0);
    });
}

#[test]
fn a_directory_that_was_moved_out_leads_nowhere() {
    in_each_mode(|export| {
        fs::create_dir_all(export.path("dir/sub")).unwrap();
        let (dir, sub) = (export.id("dir"), export.id("dir/sub"));
        fs::rename(export.path("dir"), export.path("../dir")).unwrap();
        assert_eq!(export.local.parent(&ROOT, &dir), Err(Error::Stale));
        assert_eq!(export.local.parent(&ROOT, &sub), Err(Error::Stale));
        let export = export.restart(|_| {});
        assert_eq!(export.local.lookup(&ROOT, &dir, b"sub"), Err(Error::Stale));
    });
}

#[test]
fn a_directory_that_was_moved_out_goes_stale_however_it_is_used() {
    let check = |export: crate::export::Export| {
        fs::create_dir_all(export.path("out/sub")).unwrap();
        fs::create_dir(export.path("in")).unwrap();
        let (local, inside, dir) = (&export.local, export.id("in"), export.id("out"));
        let mut deepest = export.id("out/sub");
        fs::rename(export.path("out"), export.path("../out")).unwrap();
        // The listing keeps the directory in use, and each step down meets a new one.
        let listed = local.read_dir(&ROOT, &dir, 0, false, &mut |_| {
            eventually("going stale", || {
                export.attributes(&inside);
                let below = local
                    .create(&ROOT, &deepest, b"d", NewObject::Directory, &changes(0o755))
                    .and_then(|_| local.lookup(&ROOT, &deepest, b"d"))
                    .map(|found| deepest = found.id);
                below == Err(Error::Stale) && local.attributes(&ROOT, &dir) == Err(Error::Stale)
            });
            ControlFlow::Break(())
        });
        assert_eq!(listed, Ok(false));
        assert_eq!(export.attributes(&inside).kind, Kind::Directory);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| in_mode(Mode::Root, check));
        in_mode(Mode::Unprivileged, check);
    });
}

#[test]
fn io_on_a_fifo_is_refused_but_it_can_be_synced() {
    in_each_mode(|export| {
        let (local, root) = (&export.local, export.local.root());
        let fifo = local.create(&ROOT, &root, b"f", NewObject::Fifo, &changes(0o666)).unwrap().id;
        assert_eq!(export.read(&fifo), Err(Error::Invalid));
        assert_eq!(local.write(&ROOT, &fifo, 0, b"x"), Err(Error::Invalid));
        assert_eq!(local.set_size(&ROOT, &fifo, 0), Err(Error::Invalid));
        assert_eq!(local.sync(&ROOT, &fifo, Durability::Full), Ok(()));
    });
}

#[test]
fn a_mount_point_is_listed_but_not_entered() {
    in_mode(Mode::Root, |export| {
        fs::create_dir(export.path("mounted")).unwrap();
        let run = |program, args: &[&str]| {
            Command::new(program).args(args).status().is_ok_and(|status| status.success())
        };
        let point = export.path("mounted").into_os_string().into_string().unwrap();
        // SAFETY: only the mounts of this thread are unshared, not its descriptors.
        let unshared = unsafe { libc::unshare(libc::CLONE_NEWNS) } == 0;
        if !(unshared
            && run("mount", &["--make-rprivate", "/"])
            && run("mount", &["-t", "tmpfs", "tmpfs", &point]))
        {
            return skip::cannot_run("it needs to mount a file system; grant CAP_SYS_ADMIN");
        }
        let local = Local::open(export.path("")).unwrap();
        let looked_up = local.lookup(&ROOT, &local.root(), b"mounted");
        let mut listed = Vec::new();
        let at_end = local.read_dir(&ROOT, &local.root(), 0, true, &mut |entry| {
            listed.push((entry.name.to_vec(), entry.details.unwrap().err()));
            ControlFlow::Continue(())
        });
        assert!(run("umount", &[&point]));
        assert_eq!((looked_up, at_end), (Err(Error::AccessDenied), Ok(true)));
        assert_eq!(listed, [(b"mounted".to_vec(), Some(Error::AccessDenied))]);
    });
}
