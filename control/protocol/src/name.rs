//! Checks on names that end up in NATS subjects.

use crate::text::excerpt;

const KEY_LENGTH: usize = 56;
const MAX_TOKEN_LENGTH: usize = 128;

/// A name that cannot be used, and why.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{what} {value:?} is not valid: {rule}")]
pub struct InvalidName {
    what: &'static str,
    value: String,
    rule: String,
}

impl InvalidName {
    pub(crate) fn new(what: &'static str, value: &str, rule: impl Into<String>) -> Self {
        Self { what, value: excerpt(value, 80), rule: rule.into() }
    }
}

/// Whether `text` has the shape of a public key of the type `prefix`, such as `'M'` for an actor.
pub fn is_key(text: &str, prefix: char) -> bool {
    text.len() == KEY_LENGTH
        && text.starts_with(prefix)
        && text.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'2'..=b'7'))
}

/// Like [`is_key`], with an error that calls the value `what`.
pub fn check_key(what: &'static str, text: &str, prefix: char) -> Result<(), InvalidName> {
    if is_key(text, prefix) {
        return Ok(());
    }
    // A seed pasted where a public key belongs must not be repeated in logs.
    let is_seed = text.starts_with('S') && text.len() == KEY_LENGTH + 2;
    let shown = if is_seed { "<a secret seed>" } else { text };
    let rule = format!("expected a public key of {KEY_LENGTH} characters that starts with {prefix}");
    Err(InvalidName::new(what, shown, rule))
}

/// Like [`check_key`], for the key of an actor or a provider.
pub fn check_entity(what: &'static str, text: &str) -> Result<(), InvalidName> {
    check_key(what, text, if text.starts_with('V') { 'V' } else { 'M' })
}

/// Whether `text` has only ASCII letters, digits and `signs`, with single dots between them.
fn is_dotted(text: &str, signs: &[u8]) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || signs.contains(&byte);
    text.split('.').all(|part| !part.is_empty() && part.bytes().all(is_allowed))
}

/// Whether `text` can be a key in a JetStream bucket. It then makes one subject, with no wildcard.
pub fn is_bucket_key(text: &str) -> bool {
    is_dotted(text, b"-_/=")
}

/// Checks that `text` has only ASCII letters, digits, '-' and '_', with single dots between them.
pub fn check_dotted(what: &'static str, text: &str) -> Result<(), InvalidName> {
    if text.len() > MAX_TOKEN_LENGTH || !is_dotted(text, b"-_") {
        let rule = format!(
            "use 1 to {MAX_TOKEN_LENGTH} ASCII letters, digits, '-' and '_', with single dots between them"
        );
        return Err(InvalidName::new(what, text, rule));
    }
    Ok(())
}

/// Checks that `text` is exactly one literal token of a subject.
pub fn check_token(what: &'static str, text: &str) -> Result<(), InvalidName> {
    let reserved = |c: char| c.is_whitespace() || c.is_control() || matches!(c, '.' | '*' | '>');
    if text.is_empty() || text.len() > MAX_TOKEN_LENGTH || text.contains(reserved) {
        let rule = format!("use 1 to {MAX_TOKEN_LENGTH} characters, without spaces, '.', '*' or '>'");
        return Err(InvalidName::new(what, text, rule));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_cannot_widen_or_split_a_subject() {
        for bad in ["", "a.b", "*", ">", "a b", "a\r\nPUB x 0", "a\u{1b}"] {
            assert!(check_token("link name", bad).is_err(), "{bad:?}");
        }
        assert!(check_token("link name", "café-2_x").is_ok());
    }

    #[test]
    fn a_bucket_key_is_one_literal_subject() {
        assert!(["LINKDEF_1F", "MANIFEST_a.b-c", "a/b=c"].into_iter().all(is_bucket_key));
        assert!(
            !["", ".a", "a.", "a..b", "a.*", "a.>", "a b", "a\r\nPUB", "é"].into_iter().any(is_bucket_key)
        );
    }

    #[test]
    fn a_seed_given_as_a_key_is_not_echoed() {
        let seed = format!("SA{}", "B".repeat(56));
        assert!(!check_key("issuer", &seed, 'A').unwrap_err().to_string().contains(&seed));
    }
}
