//! The options of exports(5), and what each is called here.
//!
//! Many have the opposite sense of the setting whose name is the most like theirs. So the sense of a
//! name is settled first, and only then is a similar name looked for.

/// How alike two names have to be, from 0 to 1, for one to be taken as a misspelling of the other.
const LIKENESS: f64 = 0.9;
/// Shorter names are like too many others.
const MIN_MISSPELT_BYTES: usize = 5;
/// Each of these words turns the sense of a name around.
const NEGATIONS: &[&str] =
    &["no", "not", "non", "dont", "never", "without", "off", "disable", "disabled", "skip"];
/// So does each of these at the start of a word.
const NEGATING_PREFIXES: &[&str] = &["non", "no", "un", "in", "disable"];

/// The name, and the key and value that mean the same.
const SWITCHES: &[(&str, &str, bool)] = &[
    ("ro", "read_only", true),
    ("rw", "read_only", false),
    ("read_only", "read_only", true),
    ("read_write", "read_only", false),
    ("writable", "read_only", false),
    ("sync", "sync", true),
    ("async", "sync", false),
    ("synchronous", "sync", true),
    ("asynchronous", "sync", false),
    ("secure", "privileged_ports", true),
    ("secure_ports", "privileged_ports", true),
    ("privileged_ports", "privileged_ports", true),
    ("root_squash", "root_squash", true),
    ("squash_root", "root_squash", true),
    ("root_access", "root_squash", false),
    ("allow_root", "root_squash", false),
    ("all_squash", "all_squash", true),
    ("squash_all", "all_squash", true),
    ("delegations", "delegations", true),
    ("standby", "standby", true),
    ("call_back_anywhere", "call_back_anywhere", true),
];

/// The options that have no setting here, in either sense, and what to do about each.
const UNSUPPORTED: &[(&[&str], &str)] = &[
    (&["wdelay"], "Remove it: no write is held back to wait for another"),
    (&["subtree_check"], "Remove it: filehandles are signed, so clients cannot guess them"),
    (
        &["hide", "crossmnt"],
        "Remove it: a file system that is mounted inside an export is never served",
    ),
    (
        &["secure_locks", "auth_nlm", "rdirplus"],
        "Remove it: it concerns NFSv3, which is not served",
    ),
    (
        &["mountpoint", "mp"],
        "Remove it. To serve only while a file system is mounted, export a directory below its top",
    ),
    (
        &["fsid"],
        "Remove it: each export gets an fsid by itself, and the one named \"/\" is the root",
    ),
    (&["refer"], "A referral is a [[referral]] section of a config, with a name and locations"),
    (&["squash"], "A config has root_squash and all_squash, and each squashes if it is true"),
    (&["pnfs"], "Remove it: the server has no pNFS"),
    (&["security_label"], "Remove it: the server has no security labels"),
    (&["acl"], "Remove it: the server has no NFSv4 ACLs, and POSIX ACLs always hold"),
    (&["xprtsec"], "The server has no TLS. The security flavor krb5p encrypts"),
    (&["reexport"], "Remove it: the server has no such setting"),
];

/// What to write in place of an option.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Advice {
    /// A key of an export, and the value that means the same.
    Switch(&'static str, bool),
    /// A key of an export, and its value in TOML.
    Value(&'static str, String),
    /// A sentence, where there is no such key.
    Unsupported(&'static str),
}

/// An option as it was written.
#[derive(Clone, Copy)]
pub struct ExportsOption<'t> {
    /// In any letter case, with `_` or `-` between its words.
    pub name: &'t str,
    /// What follows the `=`.
    pub value: Option<&'t str>,
}

fn squeezed(name: &str) -> String {
    name.replace(['_', '-'], "").to_lowercase()
}

/// Each way to read a name: without its negations, and whether those turn its sense around.
fn readings(name: &str) -> Vec<(String, bool)> {
    let name = name.to_lowercase();
    let (negations, words): (Vec<_>, Vec<_>) =
        name.split(['_', '-']).partition(|word| NEGATIONS.contains(word));
    let is_negated = negations.len() % 2 == 1;
    let mut readings = vec![(words.concat(), is_negated)];
    for (index, word) in words.iter().enumerate() {
        let rests = NEGATING_PREFIXES.iter().filter_map(|prefix| word.strip_prefix(prefix));
        for rest in rests.filter(|rest| !rest.is_empty()) {
            let words = [&words[..index], &[rest], &words[index + 1..]].concat();
            readings.push((words.concat(), !is_negated));
        }
    }
    readings
}

impl ExportsOption<'_> {
    /// `None` unless it is an option of exports(5) or a switch of the config, negated or not.
    pub fn advice(self) -> Option<Advice> {
        self.valued().or_else(|| {
            readings(self.name).into_iter().find_map(|(name, is_negated)| {
                let is_it = |other: &&str| squeezed(other) == name;
                let unsupported = UNSUPPORTED.iter().find(|(names, _)| names.iter().any(is_it));
                match SWITCHES.iter().find(|(other, ..)| is_it(other)) {
                    Some(&(_, key, sense)) => Some(self.switch(key, sense != is_negated)),
                    None => unsupported.map(|(_, remedy)| Advice::Unsupported(remedy)),
                }
            })
        })
    }

    /// The same for a switch whose name is misspelt, with how alike the names are.
    pub fn nearest_advice(self) -> Option<(Advice, f64)> {
        let readings = readings(self.name);
        let long = SWITCHES.iter().filter(|(name, ..)| name.len() >= MIN_MISSPELT_BYTES);
        let candidates = long.flat_map(|&(other, key, sense)| {
            readings.iter().map(move |(name, is_negated)| {
                let likeness = strsim::jaro_winkler(name, &squeezed(other));
                (self.switch(key, sense != *is_negated), likeness)
            })
        });
        candidates.filter(|(_, likeness)| *likeness > LIKENESS).max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Whether a word in its name turns its sense around, so that no similar name means the same.
    pub fn is_negated(self) -> bool {
        readings(self.name)[0].1 || squeezed(self.name).starts_with("no")
    }

    /// `sense` is the value of `key` that the bare name stands for.
    fn switch(self, key: &'static str, sense: bool) -> Advice {
        Advice::Switch(key, sense == self.truth().unwrap_or(true))
    }

    /// `None` unless its value is a word for true or for false.
    pub fn truth(self) -> Option<bool> {
        match self.value?.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Some(true),
            "false" | "no" | "off" | "0" => Some(false),
            _ => None,
        }
    }

    fn valued(self) -> Option<Advice> {
        let id = || self.value.and_then(|id| id.parse().ok()).unwrap_or(65_534_u32).to_string();
        let is_flavor = |name: &&str| crate::Security::ALL.iter().any(|it| it.name() == *name);
        match squeezed(self.name).as_str() {
            "anonuid" => Some(Advice::Value("anonymous_uid", id())),
            "anongid" => Some(Advice::Value("anonymous_gid", id())),
            "sec" => {
                let given = self.value.unwrap_or_default().to_lowercase();
                let mut flavors: Vec<_> = given.split([':', ',']).filter(is_flavor).collect();
                flavors.extend(flavors.is_empty().then_some("sys"));
                Some(Advice::Value("security", format!("{flavors:?}")))
            }
            _ => None,
        }
    }
}

/// The advice for each of a list such as `rw,anonuid=150`, which may stand in parentheses after a
/// client. `None` unless all of them are known.
pub fn translate_options(text: &str) -> Option<Vec<(&str, Advice)>> {
    let within = text.split_once('(').and_then(|(_, rest)| rest.split_once(')'));
    let list = within.map_or(text, |(list, _)| list);
    (list.split(',').map(str::trim))
        .map(|written| {
            let (name, value) = written.split_once('=').unzip();
            let option = ExportsOption { name: name.unwrap_or(written), value };
            let advice = option.advice()?;
            let is_clear = value.is_none() || option.truth().is_some();
            (is_clear || !matches!(advice, Advice::Switch(..))).then_some((written, advice))
        })
        .collect()
}
