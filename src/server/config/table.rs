//! Reading values out of TOML tables, with a fault that names the place and the remedy.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::RangeInclusive;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::advice;
use crate::parse;

pub(super) struct Fault {
    /// Into the text.
    pub offset: usize,
    pub key: String,
    pub message: String,
}

pub(super) type Result<T> = std::result::Result<T, Fault>;

/// The values that are valid, but may not be what was meant.
pub(super) type Warnings = RefCell<Vec<Fault>>;

/// A key's value, or one item of it.
#[derive(Clone)]
pub(super) struct Value<'t> {
    /// With the tables that it is in: `export.clients`.
    key: String,
    value: &'t Spanned<DeValue<'t>>,
    warnings: &'t Warnings,
}

impl<'t> Value<'t> {
    pub fn fault(&self, message: impl Display) -> Fault {
        Fault {
            offset: self.value.span().start,
            key: self.key.clone(),
            message: message.to_string(),
        }
    }

    pub fn warn(&self, message: impl Display) {
        self.warnings.borrow_mut().push(self.fault(message));
    }

    /// The fault of text that is a list of options of exports(5).
    fn misplaced_options(&self) -> Option<Fault> {
        let text = self.value.get_ref().as_str()?;
        Some(self.fault(format_args!("{text:?} does not go here. {}", advice::for_options(text)?)))
    }

    pub fn is_list(&self) -> bool {
        self.value.get_ref().is_array()
    }

    /// Text, or a number with a point as it was written.
    fn unless_whole_number(&self) -> Option<&'t str> {
        let value = self.value.get_ref();
        value.as_str().or_else(|| value.as_float().map(|float| float.as_str()))
    }

    fn mismatch(&self, wanted: &str) -> Fault {
        let found = self.value.get_ref().type_str();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        self.fault(format_args!("it is {article} {found}. Give {wanted}"))
    }

    pub fn text(&self) -> Result<&'t str> {
        let text = self.value.get_ref().as_str().ok_or_else(|| self.mismatch("text in quotes"))?;
        if text.contains(char::is_control) {
            let remedy = "Remove it; within single quotes a backslash stands for itself";
            return Err(self.fault(format_args!("{text:?} has a control character. {remedy}")));
        }
        Ok(text)
    }

    pub fn flag(&self) -> Result<bool> {
        let flag = self.value.get_ref().as_bool();
        self.or_options(flag.ok_or_else(|| self.mismatch("true or false, without quotes")))
    }

    pub fn number(&self, range: RangeInclusive<u32>) -> Result<u32> {
        let wanted = format!("a whole number from {} to {}", range.start(), range.end());
        let integer = self.value.get_ref().as_integer();
        let integer = integer.ok_or_else(|| self.mismatch(&format!("{wanted}, without quotes")))?;
        let number = u32::from_str_radix(integer.as_str(), integer.radix()).ok();
        number
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.fault(format_args!("{integer} is out of range. Give {wanted}")))
    }

    /// A whole number, or what `parse` makes of text or of a number with a point.
    pub fn number_or<T>(
        &self,
        range: RangeInclusive<u32>,
        of_number: impl FnOnce(u32) -> T,
        parse: impl FnOnce(&str) -> std::result::Result<T, parse::Invalid>,
    ) -> Result<T> {
        let Some(text) = self.unless_whole_number() else {
            return self.number(range).map(of_number);
        };
        parse(text).map_err(|error| self.fault(format_args!("{text:?} {error}")))
    }

    /// A number of seconds, or a time with a unit.
    pub fn seconds(&self, range: RangeInclusive<u32>) -> Result<u32> {
        let seconds = self.number_or(range.clone(), |seconds| seconds, parse::whole_seconds)?;
        let (least, most) = (range.start(), range.end());
        range.contains(&seconds).then_some(seconds).ok_or_else(|| {
            self.fault(format_args!("{seconds} seconds is out of range. Give {least} to {most}"))
        })
    }

    /// Text that `parse` makes sense of. Its error says what is wrong, and what to give.
    pub fn parsed<T, E: Display>(
        &self,
        parse: impl FnOnce(&str) -> std::result::Result<T, E>,
    ) -> Result<T> {
        let text = self.text()?;
        parse(text.trim()).map_err(|error| self.fault(format_args!("{text:?} {error}")))
    }

    /// Gives a better fault than that of `read` if the text is a list of options of exports(5).
    pub fn or_options<T>(&self, read: Result<T>) -> Result<T> {
        read.map_err(|fault| self.misplaced_options().unwrap_or(fault))
    }

    /// One of some words, in any letter case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        self.parsed(|text| {
            let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
            let words = || choices.iter().map(|(word, _)| format!("{word:?}")).collect::<Vec<_>>();
            chosen
                .map(|choice| choice.1)
                .ok_or_else(|| format!("is unknown. Choose from {}", words().join(", ")))
        })
    }

    /// The items of an array. Any other value is its only item.
    pub fn items(&self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(array) => array.iter().map(|value| Self { value, ..self.clone() }).collect(),
            None => vec![self.clone()],
        }
    }

    /// The same where there has to be one.
    pub fn some<T>(&self, read: impl Fn(&Self) -> Result<T>) -> Result<Vec<T>> {
        match self.items().as_slice() {
            [] => Err(self.fault("it is empty. Give at least one")),
            items => items.iter().map(read).collect(),
        }
    }

    pub fn table(&self, known: &[&[&str]]) -> Result<Table<'t>> {
        let table = self.value.get_ref().as_table();
        let table = table
            .ok_or_else(|| self.mismatch(&format!("a section, [[{0}]] or [{0}]", self.key)))?;
        Table::new(format!("{}.", self.key), self.value.span().start, table, known, self.warnings)
    }
}

pub(super) struct Table<'t> {
    prefix: String,
    offset: usize,
    table: &'t DeTable<'t>,
    warnings: &'t Warnings,
}

impl<'t> Table<'t> {
    /// Fails if it has a key that is in none of the `known` lists.
    pub fn new(
        prefix: String,
        offset: usize,
        table: &'t DeTable<'t>,
        known: &[&[&str]],
        warnings: &'t Warnings,
    ) -> Result<Self> {
        let known = known.concat();
        let unknown = table.iter().filter(|(key, _)| !known.contains(&key.get_ref().as_ref()));
        let Some((key, value)) = unknown.min_by_key(|(key, _)| key.span().start) else {
            return Ok(Self { prefix, offset, table, warnings });
        };
        let message = advice::for_unknown_key(key.get_ref(), value.get_ref(), &known);
        Err(Fault {
            offset: key.span().start,
            key: format!("{prefix}{}", key.get_ref().escape_debug()),
            message,
        })
    }

    pub fn get(&self, key: &str) -> Option<Value<'t>> {
        let (value, warnings) = (self.table.get(key)?, self.warnings);
        Some(Value { key: format!("{}{key}", self.prefix), value, warnings })
    }

    /// `example` is a value that it could have.
    pub fn require(&self, key: &str, example: &str) -> Result<Value<'t>> {
        self.get(key).ok_or_else(|| Fault {
            offset: self.offset,
            key: format!("{}{key}", self.prefix),
            message: format!("it is missing. Add a line such as {key} = {example}"),
        })
    }

    /// None if the key is missing.
    pub fn items(&self, key: &str) -> Vec<Value<'t>> {
        self.get(key).map(|value| value.items()).unwrap_or_default()
    }

    /// Sets `setting` if the key is there.
    pub fn update<T>(
        &self,
        key: &str,
        setting: &mut T,
        read: impl FnOnce(&Value<'t>) -> Result<T>,
    ) -> Result<()> {
        self.get(key).map_or(Ok(()), |value| read(&value).map(|read| *setting = read))
    }
}
