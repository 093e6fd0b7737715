//! What to say of a flag that is unknown. The flag with the most similar name often does the
//! opposite, as `--no-sync` does of `--sync`.

use std::env;

use clap::builder::StyledStr;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use trunkline::parse::{Advice, ExportsOption, translate_options};

/// The flags of `serve` that stand for a key of an export with one value.
const FLAGS: &[(&str, bool, &str)] = &[
    ("read_only", true, "--read-only"),
    ("root_squash", false, "--no-root-squash"),
    ("sync", false, "--no-sync"),
    ("delegations", false, "--no-delegations"),
    ("privileged_ports", true, "--privileged-ports"),
    ("call_back_anywhere", true, "--call-back-anywhere"),
];

fn sentence(advice: &Advice) -> String {
    let in_config = |key, value| format!("It takes a config (--config), with {key} = {value}");
    match advice {
        Advice::Switch(key, value) => match FLAGS.iter().find(|flag| flag.0 == *key) {
            Some((_, sense, flag)) if sense == value => format!("Give {flag}"),
            None if *value => in_config(key, value.to_string()),
            _ => "Leave it out: that is the default".into(),
        },
        Advice::Value("security", list) => {
            format!("Give --security {}", list.replace(['[', ']', '"', ' '], ""))
        }
        Advice::Value(key, value) => in_config(key, value.clone()),
        Advice::Unsupported(remedy) => (*remedy).into(),
    }
}

/// `None` unless `text` is a list of options of exports(5).
pub fn for_options(text: &str) -> Option<String> {
    let sentences = (translate_options(text)?.into_iter())
        .map(|(option, advice)| format!("{}: {}", option.escape_debug(), sentence(&advice)));
    let sentences: Vec<_> = sentences.collect();
    Some(format!("The options of exports(5) are flags here. {}", sentences.join(". ")))
}

/// What follows `flag` on the command line, after a `=` or as the next word.
fn value_of<'a>(flag: &str, words: &'a [String]) -> Option<&'a str> {
    words.iter().enumerate().find_map(|(index, word)| match word.strip_prefix(flag)? {
        "" => words.get(index + 1).map(String::as_str),
        rest => rest.strip_prefix('='),
    })
}

fn is_negated(flag: &str) -> bool {
    ExportsOption { name: flag.trim_start_matches('-'), value: None }.is_negated()
}

/// Replaces the similar flag that clap offers, unless that means the same.
pub fn correct(mut error: clap::Error) -> clap::Error {
    let text = |kind| error.get(kind).map(ToString::to_string);
    let is_unknown = error.kind() == ErrorKind::UnknownArgument;
    let Some(flag) = text(ContextKind::InvalidArg).filter(|it| is_unknown && it.starts_with('-'))
    else {
        return error;
    };
    let words: Vec<_> = env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
    let option =
        ExportsOption { name: flag.trim_start_matches('-'), value: value_of(&flag, &words) };
    let for_export = || {
        let advice = option.advice().or_else(|| Some(option.nearest_advice()?.0));
        advice.map(|advice| sentence(&advice)).or_else(|| for_options(option.value?))
    };
    let opposite = || {
        let similar = text(ContextKind::SuggestedArg)?;
        (is_negated(&similar) != is_negated(&flag))
            .then(|| format!("Leave it out. The similar flag {similar} does the opposite"))
    };
    let is_serve = words.get(1).is_some_and(|command| command == "serve");
    let Some(tip) = is_serve.then(for_export).flatten().or_else(opposite) else { return error };
    // The usage line has the similar flag too.
    error.remove(ContextKind::Usage);
    error.remove(ContextKind::SuggestedArg);
    error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![StyledStr::from(tip)]));
    error
}
