//! Text that comes from users: reading it as it was saved, and showing it safely.

use std::borrow::Cow;
use std::error::Error;
use std::path::Path;

/// Bytes that are neither UTF-8 nor UTF-16.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("it is not UTF-8 or UTF-16 text; save it as UTF-8")]
pub struct NotText;

/// Decodes a text file saved as UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|_| NotText)?,
    };
    if text.contains('\0') {
        return Err(NotText);
    }
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, []) = bytes.as_chunks::<2>() else { return Err(NotText) };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().map_err(|_| NotText)
}

/// A boolean in any of its usual spellings, such as `True`, `yes`, `on` or `1`.
pub fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "on" | "1" => Some(true),
        "false" | "f" | "no" | "n" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// What to mend if a syntax error at `line`, counted from one, is likely to come from how the text was pasted.
/// Parsers often notice that one line late.
pub fn pasting_fault(text: &str, line: usize) -> Option<String> {
    let mut near = text.lines().zip(1..).take(line).skip(line.saturating_sub(2));
    near.find_map(|(content, number): (&str, usize)| match content.trim_start() {
        _ if content.contains('\u{a0}') => {
            Some(format!("replace the no-break spaces on line {number} with plain ones"))
        }
        rest if rest.starts_with("```") => Some(format!("remove the Markdown fence on line {number}")),
        rest if rest.starts_with("//") => Some(format!("remove the // comment on line {number}")),
        _ => None,
    })
}

/// Escapes control characters, so that `text` can neither start a log line nor drive a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    let unsafe_to_show =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(unsafe_to_show) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if unsafe_to_show(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    Cow::Owned(shown)
}

/// `text` as one harmless word of a command for an operator to paste.
pub fn word(text: &str) -> String {
    if !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-:./".contains(c)) {
        return text.to_owned();
    }
    format!("'{}'", printable(text).replace('\'', r"'\''"))
}

/// `path` for an error, unless it looks like a seed, a token or a file's content that was given in place of a path.
pub fn path_or_secret(path: &Path) -> String {
    let text = path.to_string_lossy();
    let mut runs = text.split(|c: char| !c.is_ascii_alphanumeric());
    match text.contains('\n') || runs.any(|run| run.len() > 40) && !path.exists() {
        true => "<not shown, as it may be a secret>".to_owned(),
        false => text.into_owned(),
    }
}

/// At most `max_bytes` of `text`, followed by an ellipsis if anything was cut.
pub fn excerpt(text: &str, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        return text.to_owned();
    }
    format!("{}…", &text[..text.floor_char_boundary(max_bytes)])
}

/// The one of `choices` that `given` is likely a slip for.
pub fn nearest<'c>(given: &str, choices: impl IntoIterator<Item = &'c str>) -> Option<&'c str> {
    let plain = |word: &str| word.replace(['_', '-'], "").to_lowercase();
    let similar = choices.into_iter().filter(|choice| choice.len().abs_diff(given.len()) <= 3);
    let distances = similar.map(|choice| (strsim::osa_distance(&plain(given), &plain(choice)), choice));
    distances
        .min()
        .filter(|(distance, choice)| *distance <= if choice.len() > 7 { 2 } else { 1 })
        .map(|(_, choice)| choice)
}

/// An error and all its causes on one line, outermost first.
pub fn with_causes(error: &(dyn Error + 'static)) -> String {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        // Some errors already print their source.
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let text = "SAé€😀\n";
        for source in [text.to_owned(), format!("\u{feff}{text}")] {
            let little: Vec<u8> = source.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = source.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [source.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).as_deref(), Ok(text));
            }
        }
    }

    #[test]
    fn only_a_fault_of_pasting_near_the_error_is_blamed() {
        let text = "a:\u{a0}1\nb: 2\nc: 3\n```";
        let blamed = [0, 1, 2, 3, 4, 9].map(|line| pasting_fault(text, line).is_some());
        assert_eq!(blamed, [false, true, true, false, true, false]);
    }

    #[test]
    fn a_legacy_code_page_is_refused() {
        assert_eq!(decode(b"caf\xe9"), Err(NotText));
    }

    #[test]
    fn escapes_and_newlines_are_shown_not_obeyed() {
        assert_eq!(printable("a\n\u{1b}[2Jé"), "a\\n\\u{1b}[2Jé");
    }

    #[test]
    fn any_text_stays_one_word_in_a_suggested_command() {
        assert_eq!(word("wasmcloud:keyvalue"), "wasmcloud:keyvalue");
        assert_eq!(word("a:b; rm 'x'\n"), r"'a:b; rm '\''x'\''\n'");
    }

    #[test]
    fn an_excerpt_ends_between_characters() {
        assert_eq!(excerpt("aé", 2), "a…");
    }
}
