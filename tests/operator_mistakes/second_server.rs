//! Two servers of one machine on the same files.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;

use super::*;

const NOBODY: u32 = 65_534;

#[test]
fn a_second_server_on_the_same_files_names_the_first() {
    let home = Home::new();
    ["vol/a/below", "vol/b"].iter().for_each(|dir| fs::create_dir_all(home.path(dir)).unwrap());
    symlink("vol/a", home.path("link")).unwrap();
    let first = home.serve("vol/a --state-dir first");
    let named = format!(
        "another server (process {}, state directory {})",
        first.process.id(),
        home.path("first").display()
    );
    let second = |dir| home.serve(&format!("{dir} --state-dir second"));
    for (dir, what) in [
        ("vol/a", "the same directory"),
        ("link", "the same directory"),
        ("vol/a/below", "a directory above"),
        ("vol", "a directory inside"),
    ] {
        let second = second(dir);
        assert_has(&second.warnings(), &[&named, what, "conflicting locks"]);
        let status = home.run("status --state-dir first");
        assert_has(&status.errors, &[&format!("process {},", second.process.id())]);
    }
    assert_eq!([first.warnings(), second("vol/b").warnings()], ["", ""]);
    assert_eq!(fs::read_dir(home.path("vol/a")).unwrap().count(), 1);
    // It is killed, and so cleans nothing up.
    drop(first);
    assert_eq!(second("vol/a").warnings(), "");
}

#[test]
fn the_first_server_is_found_through_a_bind_mount_and_by_another_user() {
    if !skip::have_root() || system::keep_mounts_private().is_none() {
        return skip::cannot_run("it needs a mount namespace");
    }
    let home = Home::new();
    fs::create_dir(home.path("bound")).unwrap();
    let first = home.serve("vol --state-dir first");
    let named = format!("another server (process {}", first.process.id());
    system::run("mount", &[&"--bind", &home.path("vol"), &home.path("bound")]).unwrap();
    assert_has(&home.serve("bound --state-dir second").warnings(), &[&named]);
    system::run("umount", &[&"--lazy", &home.path("bound")]).unwrap();

    // The user may be unable to reach the build directory.
    system::run("cp", &[&PROGRAM, &home.path("trunkline")]).unwrap();
    fs::set_permissions(home.path(""), fs::Permissions::from_mode(0o777)).unwrap();
    let flags = "serve vol --listen 127.0.0.1:0 --cores 0 --state-dir third";
    let mut command = home.command_of(home.path("trunkline"), flags);
    command.uid(NOBODY).gid(NOBODY);
    assert_has(&Serving::start(command).warnings(), &[&format!("{named} of user 0)")]);
}

#[test]
fn a_reload_warns_only_of_another_server() {
    let (home, daemon) = (Home::new(), Daemon::start(&export("vol")));
    fs::create_dir(daemon.home.path().join("vol/below")).unwrap();
    let reload = |path: &Path| {
        daemon.configure(&export("vol").replace("'vol'", &format!("{path:?}")));
        let printed = Printed::by(daemon.command(&["reload"]));
        assert!(printed.succeeded, "{}", printed.errors);
        printed.errors
    };
    for path in ["vol", "vol/below", "vol"] {
        assert_eq!(reload(Path::new(path)), "");
    }
    assert_eq!(warnings_in(&daemon.log()), "");

    let other = home.serve("vol");
    assert_has(&reload(&home.path("vol")), &[&format!("process {},", other.process.id())]);
    let given_up = daemon.home.path().join("vol");
    assert_eq!(home.serve(&format!("{} --state-dir third", given_up.display())).warnings(), "");
}

#[test]
fn a_standby_and_moves_give_no_warning_and_the_server_that_has_the_export_is_named() {
    let home = Home::new();
    fs::write(home.path("key"), "the secret of these two").unwrap();
    let servers = [false, true].map(|standby| {
        Daemon::start(&format!(
            "{}standby = {standby}\n[migration]\nlisten = '127.0.0.1:0'\nkey_file = {:?}\n",
            export("vol").replace("'vol'", &format!("{:?}", home.path("vol"))),
            home.path("key")
        ))
    });
    let assert_served_by = |server: &Daemon| {
        let named = format!("process {},", server.pid().as_raw_pid());
        assert_has(&home.serve("vol").warnings(), &[&named]);
    };
    for (from, to) in [(&servers[0], &servers[1]), (&servers[1], &servers[0])] {
        let peer = to.json(&["status"])["migration"].take();
        from.text(&["migrate", "/vol", "--to", peer.as_str().unwrap()]);
        assert_served_by(to);
    }
    let ([a, b], snapshot) = (&servers, home.path("snapshot").display().to_string());
    let freeze = ["migrate", "/vol", "--to-file", &snapshot, "--location", "nas:/vol"];
    a.text(&freeze);
    a.text(&["migrate", "/vol", "--resolve", "here"]);
    assert_served_by(a);
    fs::remove_file(&snapshot).unwrap();
    a.text(&freeze);
    b.text(&["migrate", "/vol", "--from-file", &snapshot]);
    a.text(&["migrate", "/vol", "--resolve", "moved"]);
    assert_served_by(b);
    for server in &servers {
        assert!(!server.log().contains("another server"), "{}", server.log());
    }
}
