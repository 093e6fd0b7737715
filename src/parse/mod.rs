//! Values as an administrator writes them, in a flag or in a config.
//!
//! The `trunkline` command shares this with the library. It is no part of the API.

mod exports_options;
mod home;
mod network;
mod numbers;

pub use exports_options::{Advice, ExportsOption, translate_options};
pub use home::expand_home;
pub use network::{network, network_warning};
pub use numbers::{MAX_CORE, bytes, cores, duration, minor_version, whole_seconds};

pub(crate) use network::{AmbiguousNetwork, check_network};

/// The longest server scope, in bytes (RFC 5661 §18.35.2).
pub(crate) const MAX_SCOPE_BYTES: usize = 1024;

/// Why text is no value of some kind. The message goes on from the text, and has the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

impl Invalid {
    fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

/// A server scope: text, or `0x` and bytes in hexadecimal.
pub fn server_scope(text: &str) -> Result<Vec<u8>, Invalid> {
    let scope = match text.strip_prefix("0x") {
        Some(digits) => hex::decode(digits).map_err(|_| {
            Invalid::new("starts with 0x. Give two hexadecimal digits for each byte, or a name")
        })?,
        None => text.into(),
    };
    if !(1..=MAX_SCOPE_BYTES).contains(&scope.len()) {
        return Err(Invalid::new("is no server scope. Give a name of 1 to 1024 bytes"));
    }
    Ok(scope)
}

/// Printable text as it is, and anything else as `0x` and hexadecimal digits. No two give the same.
pub fn text_or_hex(bytes: &[u8]) -> String {
    let is_printable = |it: char| "\"'\\".contains(it) || it.escape_debug().len() == 1;
    match str::from_utf8(bytes) {
        Ok(text) if text.chars().all(is_printable) && !text.starts_with("0x") => text.into(),
        _ => format!("0x{}", hex::encode(bytes)),
    }
}
