//! What a config means, and what a faulty one is told.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

const EXPORT: &str = "[[export]]\nname = \"/vol\"\npath = \"a\"\nclients = [\"192.0.2.0/24\"]\n";
const FULL: &str = r#"# Größe: TRUE
state_dir = "state"
lease_seconds = 45
cores = [3, 1]
call_back_anywhere = true
log_level = "warn"

[metrics]
listen = "[::1]:9449"

[[endpoint]]
address = "192.0.2.1"
port = 12049
transports = ["tcp"]
advertise = "nas1.example.com"

[[endpoint]]
address = "2001:db8::1"

[[export]]
name = "/Vol/TRUE"
path = "a"
clients = ["192.0.2.9/24"]
read_only = true
root_squash = false
all_squash = true
anonymous_uid = 70
anonymous_gid = 80
privileged_ports = false
security = ["none", "sys"]
sync = false
delegations = false
replicas = ["nas2.example.com:/vol"]

[[export.rule]]
clients = "::ffff:192.0.2.7"
read_only = false

[[referral]]
name = "/archive"
locations = ["nas3.example.com:/archive", "[2001:db8::7]:/"]
clients = ["2001:db8::/32"]
"#;

/// Has the directories `a`, `a/below` and `b`, and `link` to `a`.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        let home = Self(TempDir::new().unwrap());
        ["a/below", "b"].iter().for_each(|dir| fs::create_dir_all(home.path(dir)).unwrap());
        std::os::unix::fs::symlink("a", home.path("link")).unwrap();
        home
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    fn load(&self, bytes: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
        fs::write(self.path("config.toml"), bytes).unwrap();
        Config::load(self.path("config.toml"))
    }

    #[track_caller]
    fn meaning(&self, bytes: impl AsRef<[u8]>) -> Value {
        let config = self.load(bytes).unwrap();
        let mut meaning = serde_json::to_value(config.builder.plan().unwrap()).unwrap();
        meaning["log_level"] = config.log_level.to_string().into();
        meaning
    }

    /// The fault is on the line that ends in `#`, and its message has all of `parts`.
    #[track_caller]
    fn assert_fault(&self, text: &str, key: &str, parts: &[&str]) {
        let line = 1 + text.lines().position(|line| line.ends_with('#')).unwrap();
        let message = self.load(text).err().expect(text).to_string();
        let place = format!("{}:{line}: {key}: ", self.path("config.toml").display());
        assert!(message.starts_with(&place) && !message.contains('\n'), "{text}\n{message}");
        assert!(parts.iter().all(|part| message.contains(part)), "{text}\n{message}");
    }
}

#[test]
fn every_key_has_its_meaning() {
    let home = Home::new();
    let mut meaning = home.meaning(FULL);
    assert_eq!(meaning["exports"][1]["rules"].take()[0]["clients"], "2001:db8::/32");
    let rule = |clients, read_only| {
        json!({
            "clients": clients, "read_only": read_only, "root_squash": false, "all_squash": true,
            "anonymous_uid": 70, "anonymous_gid": 80, "privileged_ports": false,
            "security": ["none", "sys"],
        })
    };
    let endpoint = |address, advertise: Option<&str>| json!({ "address": address, "transport": "tcp", "advertise": advertise, "drained": false });
    let endpoints = [
        endpoint("192.0.2.1:12049", Some("nas1.example.com")),
        endpoint("[2001:db8::1]:2049", None),
    ];
    for (pointer, value) in [
        ("/state_dir", json!(home.path("state"))),
        ("/lease_seconds", json!(45)),
        ("/cores", json!([1, 3])),
        ("/call_back_anywhere", json!(true)),
        ("/log_level", json!("warn")),
        ("/metrics", json!("[::1]:9449")),
        ("/endpoints", json!(endpoints)),
        ("/exports/0/name", json!("/Vol/TRUE")),
        ("/exports/0/path", json!(home.path("a"))),
        ("/exports/0/sync", json!(false)),
        ("/exports/0/delegations", json!(false)),
        ("/exports/0/locations", json!(["nas2.example.com:/vol"])),
        ("/exports/0/rules", json!([rule("192.0.2.7/32", false), rule("192.0.2.0/24", true)])),
        ("/exports/1/name", json!("/archive")),
        ("/exports/1/kind", json!("referral")),
        ("/exports/1/locations", json!(["nas3.example.com:/archive", "[2001:db8::7]:/"])),
    ] {
        assert_eq!(meaning.pointer(pointer), Some(&value), "{pointer}");
    }
}

#[test]
fn what_is_left_out_has_the_safe_default() {
    let meaning = Home::new().meaning(EXPORT);
    let rule = json!({
        "clients": "192.0.2.0/24", "read_only": false, "root_squash": true, "all_squash": false,
        "anonymous_uid": 65534, "anonymous_gid": 65534, "privileged_ports": true, "security": ["sys"],
    });
    for (pointer, value) in [
        ("/lease_seconds", json!(90)),
        ("/call_back_anywhere", json!(false)),
        ("/log_level", json!("info")),
        ("/metrics", Value::Null),
        ("/endpoints/0/address", json!("127.0.0.1:2049")),
        ("/exports/0/sync", json!(true)),
        ("/exports/0/delegations", json!(true)),
        ("/exports/0/rules", json!([rule])),
    ] {
        assert_eq!(meaning.pointer(pointer), Some(&value), "{pointer}");
    }
}

#[test]
fn an_endpoint_stands_for_a_listener_of_each_transport() {
    let home = Home::new();
    let endpoint = |lines| format!("{EXPORT}[[endpoint]]\n{lines}\n");
    let listeners = |lines| -> Vec<_> {
        let endpoints = home.load(endpoint(lines)).unwrap().builder.plan().unwrap().endpoints;
        endpoints.iter().map(|it| format!("{} {}", it.transport, it.address)).collect()
    };
    assert_eq!(listeners("address = '[::1]'"), ["tcp [::1]:2049"]);
    assert_eq!(listeners("address = '[::ffff:192.0.2.1]:7'"), ["tcp 192.0.2.1:7"]);
    let both = "address = '192.0.2.1'\ntransports = ['TCP', 'Rdma'] #";
    if cfg!(not(feature = "rdma")) {
        return home.assert_fault(&endpoint(both), "endpoint.transports", &["--features rdma"]);
    }
    assert_eq!(
        listeners(both),
        ["tcp 192.0.2.1:2049", "rdma 192.0.2.1:20049", "rdma 192.0.2.1:2049"]
    );
    assert_eq!(
        listeners("address = '::'\ntransports = 'rdma'\nrdma_port = 2049"),
        ["rdma [::]:2049"]
    );
}

#[test]
fn it_means_the_same_however_an_editor_has_saved_it() {
    let home = Home::new();
    let (marked, windows) = (format!("\u{feff}{FULL}"), FULL.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let mut shouted = FULL.replace("= true", "= TRUE").replace("= false", "= False");
    for word in ["\"warn", "\"tcp", "\"sys", "\"none", "nas1.example", "nas3.example", "db8"] {
        shouted = shouted.replace(word, &word.to_uppercase());
    }
    let variants: [Vec<u8>; 10] = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        shouted.replace(" = ", "\u{a0}=\u{a0}").into(),
        FULL.replace("[[referral]]", "\u{feff}[[referral]]").into(),
        FULL.replace('\n', "\r").into(),
        marked.into(),
        windows.into(),
        shouted.into(),
    ];
    let clean = home.meaning(FULL);
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(home.meaning(variant), clean, "variant {index}");
    }
}

#[test]
fn a_file_that_is_missing_empty_or_no_text_is_named_with_the_remedy() {
    let home = Home::new();
    let missing = Config::load(home.path("missing.toml")).err().unwrap();
    assert!(missing.to_string().contains("missing.toml: cannot read it"), "{missing}");
    let cases: [(&[u8], _, _); 4] = [
        (b"", Some(1), "Add an [[export]]"),
        (b"\n\n# Gr\xf6\xdfe", Some(3), "Save the file as UTF-8"),
        (b"\xff\xfe\n\0\0\xd8", Some(2), "Save the file as UTF-8"),
        (&vec![b'\n'; 5 << 20], None, "over 4 MiB"),
    ];
    for (bytes, line, part) in cases {
        let error = home.load(bytes).err().unwrap();
        assert!(error.line == line && error.message.contains(part), "{error}");
    }
}

#[test]
fn a_faulty_setting_of_the_server_is_named_with_its_line_and_the_remedy() {
    let home = Home::new();
    for (lines, key, part) in [
        ("lease_second = 5 #", "lease_second", "Did you mean lease_seconds?"),
        ("Lease_Seconds = 5 #", "Lease_Seconds", "Did you mean lease_seconds?"),
        ("xyzzy = 5 #", "xyzzy", "use one of state_dir, "),
        ("[[exports]] #", "exports", "Did you mean export?"),
        ("lease_seconds = 0 #", "lease_seconds", "Give a whole number from 1 to 3600"),
        ("lease_seconds = -1 #", "lease_seconds", "Give a whole number from 1 to 3600"),
        ("lease_seconds = 1.5 #", "lease_seconds", "Give a whole number"),
        ("lease_seconds = 'long' #", "lease_seconds", "Give a number of seconds"),
        ("lease_seconds = 2h #", "lease_seconds", "Give 1 to 3600"),
        ("minor_versions = 4 #", "minor_versions", "from 0 to 2"),
        ("minor_versions = 4.3 #", "minor_versions", "4.0, 4.1 or 4.2"),
        ("server_scope = '' #", "server_scope", "1 to 1024 bytes"),
        ("server_scope = '0xabc' #", "server_scope", "two hexadecimal digits"),
        ("state_dir = '~no-such-user/state' #", "state_dir", "Give the whole path"),
        ("lease_seconds = 1\nlease_seconds = 2 #", "lease_seconds", "each key once"),
        ("state_dir = /var/lib #", "state_dir", "key = \"text\""),
        ("state_dir = '' #", "state_dir", "Give a path"),
        ("state_dir = 'link/state' #", "state_dir", "Choose one outside"),
        ("cores = [] #", "cores", "Give at least one"),
        ("cores = [0,\n9999] #", "cores", "from 0 to 8191"),
        ("call_back_anywhere = 'yes' #", "call_back_anywhere", "true or false"),
        ("log_level = 'loud' #", "log_level", "Choose from \"off\""),
        ("metrics = true #", "metrics", "Give a section"),
        ("[metrics] #", "metrics.listen", "Add a line such as listen = "),
        ("[metrics]\nlisten = ':9449' #", "metrics.listen", "Give one such as"),
        ("[[endpoint]] #", "endpoint.address", "Add a line such as address = "),
        ("[[endpoint]]\naddress = 'nas1' #", "endpoint.address", "Give one of this machine's"),
        ("[[endpoint]]\naddress = '224.0.0.1' #", "endpoint.address", "multicast"),
        ("[[endpoint]]\naddress = '[::1]:7'\nport = 8 #", "endpoint.port", "Keep one of the two"),
        ("[[endpoint]]\naddress = '::1'\nport = 65536 #", "endpoint.port", "from 0 to 65535"),
        (
            "[[endpoint]]\naddress = '::1'\ntransports = ['udp'] #",
            "endpoint.transports",
            "Choose from",
        ),
        (
            "[[endpoint]]\naddress = '::1'\nadvertise = '::' #",
            "endpoint.advertise",
            "Give one such as",
        ),
        (
            "[[endpoint]]\naddress = '::'\n[[endpoint]]\naddress = '::1' #",
            "endpoint.address",
            "covers it",
        ),
    ] {
        home.assert_fault(&format!("\n{lines}\n{EXPORT}"), key, &[part]);
    }
}

#[test]
fn a_faulty_option_of_an_export_is_named_with_its_line_and_the_remedy() {
    let home = Home::new();
    for (lines, key, part) in [
        ("readonly = true #", "readonly", "Did you mean read_only?"),
        ("read_only = 1 #", "read_only", "true or false"),
        ("anonymous_uid = 4294967295 #", "anonymous_uid", "from 0 to 4294967294"),
        ("security = ['sys', 'des'] #", "security", "Choose from \"sys\""),
        ("security = [] #", "security", "Give at least one"),
        (
            "replicas = [\n'nas2:/vol',\n'nas3', #\n]",
            "replicas",
            "such as \"nas2.example.com:/vol\"",
        ),
        ("replicas = ['nfs://nas2/vol'] #", "replicas", "it is a URL"),
        ("replicas = ['0.0.0.0:/vol'] #", "replicas", "no host's"),
        ("[[export.rule]] #", "rule.clients", "Add a line such as clients = "),
        ("[[export.rule]]\nclients = '*' #", "rule.clients", "are everyone"),
        ("[[export.rule]]\nclients = '192.0.2.0/33' #", "rule.clients", "is no network"),
        ("[[export.rule]]\nclients = ['::1', '::1/128'] #", "rule.clients", "has a rule already"),
        ("[[export.rule]]\nclients = '::1'\nsync = true #", "rule.sync", "no such key"),
    ] {
        home.assert_fault(&format!("{EXPORT}{lines}\n"), &format!("export.{key}"), &[part]);
    }
}

#[test]
fn an_export_that_is_incomplete_missing_doubled_or_nested_is_named_with_the_remedy() {
    let home = Home::new();
    for (lines, key, parts) in [
        ("name = '/vol/' #\npath = 'b'", "name", ["called /vol", "a name of its own"]),
        ("name = '/vol/b' #\npath = 'b'", "name", ["nested", "side by side"]),
        ("name = '/' #\npath = 'b'", "name", ["nested", "side by side"]),
        ("name = 'b' #\npath = 'b'", "name", ["does not start with /", "Give one such as"]),
        ("name = '/b/../c' #\npath = 'b'", "name", ["a . or ..", "Give one such as"]),
        ("name = '/b'\npath = 'link' #", "path", ["the same files", "apart"]),
        ("name = '/b'\npath = 'a/below' #", "path", ["the same files", "apart"]),
        ("name = '/b'\npath = 'missing' #", "path", ["missing", "Create it"]),
        ("name = '/b'\npath = \"a\\nb\" #", "path", ["control character", "single quotes"]),
        ("name = '/b'\npath = 'config.toml' #", "path", ["config.toml", "Name a directory"]),
    ] {
        let text = format!("{EXPORT}[[export]]\nclients = '::1'\n{lines}\n");
        home.assert_fault(&text, &format!("export.{key}"), &parts);
    }
    for (lines, key, part) in [
        ("[[export]] #\nname = '/b'\npath = 'b'", "export.clients", "Add a line"),
        ("[[export]] #\nname = '/b'\nclients = '::1'", "export.path", "Add a line"),
        ("[[export]] #\npath = 'b'\nclients = '::1'", "export.name", "Add a line"),
        ("[[referral]] #\nname = '/b'", "referral.locations", "Add a line"),
        ("[[referral]]\nname = '/b'\nlocations = [] #", "referral.locations", "at least one"),
        ("[[referral]]\nname = '/b'\nlocations = 'nas:b' #", "referral.locations", "no :/"),
        ("[[referral]]\nname = '/vol/b' #\nlocations = 'nas:/b'", "referral.name", "nested"),
    ] {
        home.assert_fault(&format!("{EXPORT}{lines}\n"), key, &[part]);
    }
    let alone = "[[referral]] #\nname = '/b'\nlocations = 'nas:/b'";
    home.assert_fault(alone, "referral.clients", &["Add a line"]);
}

#[test]
fn migration_needs_a_sound_key_and_hook_and_a_standby_needs_no_directory_yet() {
    let home = Home::new();
    fs::write(home.path("key"), "sixteen bytes or more\n").unwrap();
    fs::write(home.path("short"), "secret").unwrap();
    let standby = format!("{}standby = true\n", EXPORT.replace("\"a\"", "\"later\""));
    let section = |lines: &str| format!("{standby}[migration]\n{lines}\n");
    let sound =
        "listen = '192.0.2.1'\nkey_file = 'key'\nhook = '/bin/true'\nhook_timeout_seconds = 7";
    let builder = home.load(section(sound)).unwrap().builder;
    let settings = &builder.migration;
    assert_eq!(settings.listen, "192.0.2.1:2050".parse().ok());
    assert!(settings.key.is_some() && settings.hook.is_some() && builder.exports[0].standby);
    assert_eq!(settings.hook_timeout.as_secs(), 7);
    for (line, key, remedy) in [
        ("listen = 'nas2' #", "listen", "Give one such as"),
        ("key_file = 'missing' #", "key_file", "Make one with"),
        ("key_file = 'short' #", "key_file", "Make one with"),
        ("hook = 'key' #", "hook", "no executable file"),
        ("hook = '/bin/true --now' #", "hook", "without arguments"),
        ("hook_timeout_seconds = 0 #", "hook_timeout_seconds", "86400"),
    ] {
        home.assert_fault(&section(line), &format!("migration.{key}"), &[remedy]);
    }
    let keyless = home.load(section("listen = '192.0.2.1'")).err().unwrap().to_string();
    assert!(keyless.contains("key_file"), "{keyless}");
}
