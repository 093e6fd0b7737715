//! The options of exports(5), given as keys, as values and as flags.

use super::*;

/// Each option that has a key here, and the value of that key which means the same.
const SWITCHES: &[(&str, &str, bool)] = &[
    ("rw", "read_only", false),
    ("ro", "read_only", true),
    ("async", "sync", false),
    ("secure", "privileged_ports", true),
    ("insecure", "privileged_ports", false),
    ("no_root_squash", "root_squash", false),
    ("no_all_squash", "all_squash", false),
    // Other spellings, and misspellings.
    ("No-Root-Squash", "root_squash", false),
    ("no_root_sqash", "root_squash", false),
    ("root_access", "root_squash", false),
    ("asynch", "sync", false),
    ("nosync", "sync", false),
    ("read_write", "read_only", false),
    ("unprivileged_ports", "privileged_ports", false),
    ("no_delegations", "delegations", false),
    ("delegations_off", "delegations", false),
];

const WITHOUT_KEY: &str = "wdelay no_wdelay hide nohide crossmnt nocrossmnt subtree_check \
    no_subtree_check insecure_locks secure_locks auth_nlm no_auth_nlm mountpoint mp fsid nordirplus \
    pnfs no_pnfs security_label";

const EXPORT: &str = "[[export]]\nname = '/vol'\npath = 'vol'\nclients = '::1'\n";

#[test]
fn the_advice_for_a_key_means_what_was_written() {
    let home = Home::new();
    let refusal = |line: &str| home.check(&format!("{EXPORT}{line}\n")).refusal();
    for (option, key, sense) in SWITCHES {
        for value in [true, false] {
            let advice = format!("Write {key} = {}\n", *sense == value);
            assert_has(&refusal(&format!("{option} = {value}")), &[&advice]);
        }
    }
    for option in WITHOUT_KEY.split(' ') {
        assert_has(&refusal(&format!("{option} = true")), &["no such key. Remove it"]);
    }
    for (line, advice) in [
        ("async = 'no'", "Write sync = true\n"),
        ("async = 'seldom'", "Write sync = false for async = true\n"),
        ("no_squash = true", "root_squash and all_squash"),
        ("anonuid = 150", "Write anonymous_uid = 150\n"),
        ("anongid = 100", "Write anonymous_gid = 100\n"),
        ("sec = 'krb5p:sys'", "Write security = [\"krb5p\", \"sys\"]\n"),
        ("refer = '/a@nas'", "[[referral]]"),
        ("[[export.rule]]\nasync = true", "Write sync = false in the [[export]]\n"),
    ] {
        assert_has(&refusal(line), &[advice]);
    }
}

#[test]
fn options_in_a_value_or_on_a_line_of_their_own_are_translated() {
    let home = Home::new();
    let both = ["Write read_only = false", "Write sync = false"];
    for (line, parts) in [
        ("options = 'rw,async'", &both[..]),
        ("options = ['rw', 'async']", &both),
        ("rw,async", &both),
        ("/srv/vol 192.0.2.0/24(rw,async,anonuid=7)", &both),
        ("[[export.rule]]\nclients = '192.0.2.0/24(rw,async)'", &both),
        ("sync = 'async'", &both[1..]),
        ("sync = async", &both[1..]),
        ("squash = 'no_root_squash'", &["Write root_squash = false"]),
        ("security = 'sec=sys'", &["Write security = [\"sys\"]"]),
    ] {
        assert_has(&home.check(&format!("{EXPORT}{line}\n")).refusal(), parts);
    }
}

#[test]
fn the_advice_for_a_flag_means_what_was_written() {
    let (home, default) = (Home::new(), "Leave it out: that is the default");
    for (flag, advice) in [
        ("--sync", default),
        ("--async", "Give --no-sync"),
        ("--async=false", default),
        ("--sync false", "Give --no-sync"),
        ("--root-squash", default),
        ("--no_root_squash", "Give --no-root-squash"),
        ("--no-all-squash", default),
        ("--all-squash", "all_squash = true"),
        ("--delegations", default),
        ("--rw", default),
        ("--read-write", default),
        ("--ro", "Give --read-only"),
        ("--secure", "Give --privileged-ports"),
        ("--insecure", default),
        ("--no-privileged-ports", default),
        ("--sec=krb5p:sys", "Give --security krb5p,sys"),
        ("--no-subtree-check", "Remove it"),
        ("-o ro,async", "ro: Give --read-only. async: Give --no-sync"),
        ("--allow 192.0.2.0/24(ro)", "ro: Give --read-only"),
    ] {
        let message = home.run(&format!("serve missing {flag}")).refusal();
        assert!(message.contains(advice) && !message.contains("similar"), "{flag}: {message}");
    }
    let message = home.run("migrate /vol --with-state").refusal();
    assert_has(&message, &["--without-state does the opposite"]);
    assert_has(
        &home.run("serve missing --lisen").refusal(),
        &["similar argument exists: '--listen'"],
    );
}

#[test]
fn a_directory_that_cannot_be_served_is_named_once_with_one_remedy() {
    let home = Home::new();
    for printed in [home.run("serve missing"), home.check(&export("missing"))] {
        let message = printed.refusal();
        let counts = ["cannot serve", "name a directory"].map(|it| message.matches(it).count());
        assert_eq!(counts, [1, 1], "{message}");
    }
}
