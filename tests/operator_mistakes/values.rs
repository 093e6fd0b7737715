//! Values that can mean one thing are taken, and one that can mean two gets a warning.

use super::*;

#[test]
fn a_config_takes_times_with_units_whole_versions_and_ranges_of_cores() {
    let home = Home::new();
    let meaning = |line: &str| home.check(&format!("{line}\n{}", export("vol"))).json();
    for time in ["120s", "'120s'", "2 min # two", "'120'"] {
        assert_eq!(meaning(&format!("lease_seconds = {time}"))["lease_seconds"], 120, "{time}");
    }
    assert_eq!(meaning("cores = '0,2-4'")["cores"], json!([0, 2, 3, 4]));

    let daemon = Daemon::start(&format!("minor_versions = [4.1, '4.2']\n{}", export("vol")));
    let reaches = |version| {
        home.run(&format!("probe {}:/vol --timeout 1min --minor-version {version}", daemon.address))
            .succeeded
    };
    assert_eq!(["4.0", "4.1", "v4.2"].map(reaches), [false, true, true]);
}

#[test]
fn flags_take_times_sizes_and_whole_versions() {
    let home = Home::new();
    let _server = home.serve("--memory --no-root-squash --lease 2m --minor-versions 4.1,4.2");
    let status = home.run("status --json").json();
    assert_eq!(status["lease_seconds"], 120);
    let bench = format!(
        "bench {}:/ -w read-4k -c 1 --minor-version 4.1 --warm-up 0s --seconds 1s --json --size",
        status["endpoints"][0]["address"].as_str().unwrap()
    );
    assert_eq!(home.run(&format!("{bench} 8KiB")).json()["results"][0]["transfer_bytes"], 8192);
    assert_has(&home.run(&format!("{bench} 8kB")).refusal(), &["8KiB or 8000"]);
}

#[test]
fn a_tilde_is_the_home_directory_unless_a_directory_of_that_name_is_in_use() {
    let home = Home::new();
    let config = format!("state_dir = '~/state'\n{}", export("vol").replace("'vol'", "'~/vol'"));
    let meaning = home.check(&config).json();
    assert_eq!(meaning["state_dir"], json!(home.path("state")));
    assert_eq!(meaning["exports"][0]["path"], json!(home.path("vol")));

    let _server = home.serve("~/vol --state-dir=~/state");
    let status = home.run("status --json --state-dir=~/state").json();
    assert_eq!(status["state_dir"], json!(home.path("state")));

    fs::create_dir_all(home.path("~/state")).unwrap();
    let checked = home.check(&config);
    assert_eq!(checked.json()["state_dir"], json!(home.path("~/state")));
    assert_has(&checked.errors, &["in place of a home directory"]);
}

#[test]
fn one_number_for_the_cores_gets_a_warning_that_it_is_no_count() {
    let home = Home::new();
    let check = |cores| home.check(&format!("cores = {cores}\n{}", export("vol")));
    assert_has(
        &check("4").errors,
        &["config.toml:1: cores", "processor 4 alone", "[4]", "\"0-3\""],
    );
    assert_eq!((check("4").json()["cores"].take(), &*check("[4]").errors), (json!([4]), ""));
    assert_has(&home.run("serve --memory --cores 8000").refusal(), &["not a count"]);

    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let Some(core) = (1..rustix::thread::CpuSet::MAX_CPU).find(|&core| allowed.is_set(core)) else {
        return skip::cannot_run("it needs a second processor");
    };
    let warnings = |cores| home.serve(&format!("--memory --cores {cores}")).warnings();
    assert_has(&warnings(core.to_string()), &[&format!("processor {core} alone")]);
    assert_eq!(warnings(format!("{core}-{core}")), "");
}

#[test]
fn the_server_scope_is_shown_and_cannot_change_without_a_restart() {
    let (home, mut daemon) = (Home::new(), Daemon::start(&export("vol")));
    let config = |scope: &str| format!("server_scope = '{scope}'\n{}", export("vol"));
    assert_eq!(home.check(&config("pool")).json()["server_scope"], "pool");
    assert_has(&home.run("check config.toml").output, &["\nServer scope     pool\n"]);

    // The scope that it has by default can be written down, for another server to share.
    let own = daemon.json(&["status"])["server_scope"].take();
    daemon.configure(&config(own.as_str().unwrap()));
    daemon.text(&["reload"]);
    daemon.configure(&config("pool"));
    daemon::assert_fails(daemon.command(&["reload"]), &["needs a restart: server_scope"]);
    daemon.kill();
    daemon.restart();
    assert_has(&daemon.text(&["status"]), &["\nServer scope pool\n"]);

    let _server = home.serve(&format!("--memory --server-scope {}", own.as_str().unwrap()));
    assert_eq!(home.run("status --json").json()["server_scope"], own);
}
