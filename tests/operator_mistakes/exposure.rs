//! Settings that admit more clients than was meant, or none.

use trunkline::{Export, Server};

use super::*;

/// Each place of a config that takes a network.
fn configs_with(network: &str) -> [String; 3] {
    let vol = export("vol");
    [
        vol.replace("127.0.0.0/8", network),
        format!("{vol}[[export.rule]]\nclients = '{network}'\n"),
        format!("{vol}[[referral]]\nname = '/b'\nlocations = 'nas:/b'\nclients = '{network}'\n"),
    ]
}

#[test]
fn an_address_with_a_prefix_length_of_zero_is_refused_with_both_readings() {
    let home = Home::new();
    for (network, readings) in [
        ("192.0.2.0/0", ["0.0.0.0/0", "192.0.2.0/24"]),
        ("192.0.2.7/0", ["0.0.0.0/0", "192.0.2.7/32"]),
        ("2001:db8::/0", [" ::/0", "2001:db8::/64"]),
        ("::ffff:192.0.2.0/96", ["0.0.0.0/0", "192.0.2.0/24"]),
    ] {
        for config in configs_with(network) {
            assert_has(&home.check(&config).refusal(), &readings);
        }
        for command in ["serve missing --allow", "probe 127.0.0.1:1:/ --trust"] {
            assert_has(&home.run(&format!("{command} {network}")).refusal(), &readings);
        }
        let builder = Server::builder(Export::memory().allow(network.parse().unwrap()));
        assert_has(&builder.plan().unwrap_err().to_string(), &readings);
    }
    assert_has(&home.check(&configs_with("192.0.2.0/0.0.0.0")[0]).refusal(), &["0.0.0.0/0"]);
}

#[test]
fn host_bits_and_the_unspecified_address_get_a_warning_and_plain_networks_none() {
    let home = Home::new();
    for (network, parts) in [
        ("192.0.2.7/24", ["network 192.0.2.0/24", "192.0.2.7 for one"]),
        ("2001:db8::7/64", ["network 2001:db8::/64", "2001:db8::7 for one"]),
        ("0.0.0.0", ["nobody", "0.0.0.0/0"]),
        ("::", ["nobody", "::/0"]),
    ] {
        for config in configs_with(network) {
            let checked = home.check(&config);
            assert_has(&checked.errors, &[parts[0], parts[1], "warning: config.toml:"]);
            assert_eq!(checked.json()["warnings"].as_array().unwrap().len(), 1);
        }
        assert_has(&home.serve(&format!("--memory --allow {network}")).warnings(), &parts);
    }
    for network in ["0.0.0.0/0", "::/0", "192.0.2.7", "::1", "192.0.2.0/255.255.255.0"] {
        let checked = home.check(&configs_with(network)[0]);
        assert_eq!((&*checked.errors, &checked.json()["warnings"]), ("", &json!([])));
    }
}

#[test]
fn a_reload_shows_the_warnings_and_refuses_what_would_admit_everyone() {
    let daemon = Daemon::start(&export("vol"));
    let reload = |network| {
        daemon.configure(&configs_with(network)[0]);
        Printed::by(daemon.command(&["reload", "--json"]))
    };
    let warned = reload("127.0.0.1/8");
    for text in [&warned.errors, &warned.json()["warnings"].to_string(), &daemon.log()] {
        assert_has(text, &["config.toml:5: export.clients", "network 127.0.0.0/8"]);
    }
    assert_has(&reload("127.0.0.0/0").refusal(), &["nothing was reloaded", "0.0.0.0/0"]);
    assert_eq!(reload("127.0.0.0/8").errors, "");
}

#[test]
fn a_server_beyond_loopback_says_that_it_takes_any_port_and_auth_none() {
    let home = Home::new();
    let warnings =
        |flags| home.serve(&format!("vol --listen 0.0.0.0:0 --allow 127.0.0.1{flags}")).warnings();
    let both = ["any source port", "AUTH_NONE", "give --privileged-ports --security sys\n"];
    assert_has(&warnings(""), &both);
    assert!(warnings(" --security sys").ends_with("give --privileged-ports\n"));
    assert!(warnings(" --privileged-ports").ends_with("give --security sys\n"));
    assert_eq!(warnings(" --privileged-ports --security sys"), "");
    assert_eq!(home.serve("vol").warnings(), "");
}

#[test]
fn the_flag_for_privileged_ports_sets_the_rule() {
    let home = Home::new();
    for (flags, is_set) in [("vol --privileged-ports", true), ("vol", false)] {
        let _server = home.serve(flags);
        let status = home.run("status --json").json();
        assert_eq!(status["exports"][0]["rules"][0]["privileged_ports"], is_set);
    }
}
