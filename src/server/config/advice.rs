//! What to say of a key that is unknown, and of text that is written as in exports(5).

use toml::de::DeValue;

use crate::parse::{Advice, ExportsOption, translate_options};

/// How alike a known key has to be, from 0 to 1, to be offered for an unknown one.
const LIKENESS: f64 = 0.8;

/// A value as it would follow the `=` of an option.
fn written(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        DeValue::Array(items) => {
            let items = items.iter().map(|item| written(item.get_ref()));
            Some(items.collect::<Option<Vec<_>>>()?.join(","))
        }
        _ => None,
    }
}

/// `known` are the keys of the section that the option stands in.
fn sentence(advice: &Advice, known: &[&str]) -> String {
    let (key, value) = match advice {
        Advice::Switch(key, value) => (*key, value.to_string()),
        Advice::Value(key, value) => (*key, value.clone()),
        Advice::Unsupported(remedy) => return (*remedy).into(),
    };
    let place = match key {
        _ if known.contains(&key) => "",
        "call_back_anywhere" => " before the first section",
        _ => " in the [[export]]",
    };
    format!("Write {key} = {value}{place}")
}

/// `None` unless `text` is a list of options of exports(5).
pub(super) fn for_options(text: &str) -> Option<String> {
    let sentences = translate_options(text)?
        .into_iter()
        .map(|(option, advice)| format!("{}: {}", option.escape_debug(), sentence(&advice, &[])));
    let sentences: Vec<_> = sentences.collect();
    Some(format!("The options of exports(5) are keys here. {}", sentences.join(". ")))
}

pub(super) fn for_unknown_key(key: &str, value: &DeValue<'_>, known: &[&str]) -> String {
    let value = written(value);
    let option = ExportsOption { name: key, value: value.as_deref() };
    let likeness = |other| strsim::jaro_winkler(&key.to_lowercase().replace('-', "_"), other);
    let nearest = (known.iter().map(|&other| (other, likeness(other))))
        .filter(|&(_, likeness)| likeness > LIKENESS && !option.is_negated())
        .max_by(|a, b| a.1.total_cmp(&b.1));
    let advice = option.advice().or_else(|| {
        let (advice, likeness) = option.nearest_advice()?;
        nearest.is_none_or(|(_, other)| likeness >= other).then_some(advice)
    });
    // A similar key will do only if the value can stay as it is.
    let keeps_value = |nearest: &str| match &advice {
        Some(Advice::Switch(key, flag)) => *key == nearest && value == Some(flag.to_string()),
        Some(_) => false,
        None => true,
    };
    let remedy = (value.as_deref().and_then(for_options))
        .or_else(|| {
            let (nearest, _) = nearest.filter(|(nearest, _)| keeps_value(nearest))?;
            Some(format!("Did you mean {nearest}?"))
        })
        .or_else(|| {
            let remedy = sentence(advice.as_ref()?, known);
            let is_unclear = matches!(advice, Some(Advice::Switch(..))) && option.truth().is_none();
            Some(if is_unclear {
                format!("{remedy} for {} = true", key.escape_debug())
            } else {
                remedy
            })
        });
    match remedy {
        Some(remedy) => format!("there is no such key. {remedy}"),
        None => format!("there is no such key here. Remove it, or use one of {}", known.join(", ")),
    }
}
