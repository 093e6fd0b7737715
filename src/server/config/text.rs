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
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    Ok(quote_times(&rewrite_words(&rewrite_words(&text, plain_spaces), lower_boolean)))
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

/// Rewrites what stands outside strings and comments.
fn rewrite_words(text: &str, rewrite: fn(&str) -> String) -> String {
    let atoms = Source::new(text).lex().filter(|token| token.kind() == TokenKind::Atom);
    let (mut rewritten, mut done) = (String::new(), 0);
    for span in atoms.map(|token| token.span()) {
        rewritten += &text[done..span.start()];
        rewritten += &rewrite(&text[span.start()..span.end()]);
        done = span.end();
    }
    rewritten + &text[done..]
}

/// TOML has no units, so `key = 90s` becomes `key = "90s"`.
fn quote_times(text: &str) -> String {
    let tokens: Vec<_> = Source::new(text).lex().collect();
    let (mut rewritten, mut done) = (String::new(), 0);
    for line in tokens.split(|it| matches!(it.kind(), TokenKind::Newline | TokenKind::Comment)) {
        let equals = line.iter().find(|token| token.kind() == TokenKind::Equals);
        let Some((equals, last)) = equals.zip(line.last()) else { continue };
        let (start, end) = (equals.span().end(), last.span().end());
        let value = text[start..end].trim();
        if value.ends_with(char::is_alphabetic) && crate::parse::duration(value).is_ok() {
            rewritten += &format!("{} \"{value}\" ", &text[done..start]);
            done = end;
        }
    }
    rewritten + &text[done..]
}

/// Text from a web page has no-break spaces, and joined files have byte-order marks. Nobody could
/// see them in a message.
fn plain_spaces(word: &str) -> String {
    word.replace(|it: char| it.is_whitespace() || ['\u{200b}', '\u{feff}'].contains(&it), " ")
}

/// TOML knows `true` and `false` in lower case alone.
fn lower_boolean(word: &str) -> String {
    let boolean = ["true", "false"].into_iter().find(|it| it.eq_ignore_ascii_case(word));
    boolean.unwrap_or(word).into()
}
