//! From the bytes of a file, however an editor has saved it, to TOML.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

/// The line of the first bytes that are no text.
pub(super) struct NoText(pub usize);

pub(super) fn decode(bytes: &[u8]) -> Result<String, NoText> {
    let text = match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => utf8(rest),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // Without a mark: a config starts with an ASCII character.
        [1..=127, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=127, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }?;
    Ok(lower_booleans(text.replace("\r\n", "\n").replace('\r', "\n")))
}

pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

fn utf8(bytes: &[u8]) -> Result<String, NoText> {
    str::from_utf8(bytes)
        .map(Into::into)
        .map_err(|error| NoText(line_at(bytes, error.valid_up_to())))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NoText> {
    let (pairs, odd) = bytes.as_chunks();
    let characters = char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok);
    let mut text = String::new();
    for character in characters.chain(odd.iter().map(|_| None)) {
        text.push(character.ok_or_else(|| NoText(line_at(text.as_bytes(), text.len())))?);
    }
    Ok(text)
}

/// TOML knows `true` and `false` in lower case alone. Strings and comments stay as they are.
fn lower_booleans(mut text: String) -> String {
    let atoms = Source::new(&text).lex().filter(|token| token.kind() == TokenKind::Atom);
    let spans: Vec<_> = atoms.map(|token| token.span().start()..token.span().end()).collect();
    for span in spans {
        if ["true", "false"].iter().any(|word| text[span.clone()].eq_ignore_ascii_case(word)) {
            text[span].make_ascii_lowercase();
        }
    }
    text
}
