//! TOML, YAML and JSON as one kind of tree, in which every scalar is text.
//!
//! A value such as `1.10` is meant for a guest to read, so it must not pass through a number.

use anyhow::{Result, anyhow};
use espalier_protocol::text::pasting_fault;
use serde_json::Value;
use toml::de::{DeTable, DeValue};

/// This also reads JSON.
pub fn yaml(text: &str) -> Result<Value> {
    espalier_manifest::read_untyped(text)
        .map_err(|problem| anyhow!("line {}: {}", problem.line, problem.message))
}

pub fn toml(text: &str) -> Result<Value> {
    // A shell would take the carriage returns in a command of several lines for parts of its words.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let root = DeTable::parse(&text).map_err(|error| {
        let before = error.span().map_or(0, |span| span.start);
        let line = 1 + text.bytes().take(before).filter(|byte| *byte == b'\n').count();
        let fix = pasting_fault(&text, line)
            .unwrap_or("check the quotes and brackets, and that no name is there twice".to_owned());
        anyhow!("line {line}: it is not TOML ({}); {fix}", error.message().trim())
    })?;
    Ok(table(root.get_ref(), &text))
}

fn table(entries: &DeTable<'_>, source: &str) -> Value {
    entries.iter().map(|(key, value)| (key.get_ref().to_string(), convert(value, source))).collect()
}

fn convert(value: &toml::Spanned<DeValue<'_>>, source: &str) -> Value {
    let written = || source.get(value.span()).unwrap_or_default().to_owned();
    match value.get_ref() {
        DeValue::String(text) => text.to_string().into(),
        // TOML has no integer that could be an id with a leading zero, and `1_000` is meant as 1000.
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map_or_else(|_| written(), |n| n.to_string())
            .into(),
        DeValue::Float(_) => written().replace('_', "").into(),
        DeValue::Boolean(_) | DeValue::Datetime(_) => written().into(),
        DeValue::Array(items) => items.iter().map(|item| convert(item, source)).collect(),
        DeValue::Table(entries) => table(entries, source),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use serde_json::json;

    use super::*;

    #[test]
    fn toml_gives_integers_by_value_and_the_rest_as_written() {
        let text =
            "a = 1_000\nb = 2024-01-02\nc = true\nd = '''\r\nx\r\ny'''\ne = 12345678901234567890123\nf = -5";
        let expected = json!({
            "a": "1000", "b": "2024-01-02", "c": "true", "d": "x\ny", "e": "12345678901234567890123", "f": "-5",
        });
        assert_eq!(toml(text).unwrap(), expected);
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_number_keeps_its_digits(number in "-?[1-9][0-9]{0,25}(\\.[0-9]{1,3}0?)?(e[0-9]{1,2})?") {
            for read in [toml(&format!("a = {number}")), yaml(&format!("a: {number}"))] {
                prop_assert_eq!(read.unwrap(), json!({ "a": number }));
            }
        }

        #[test]
        fn what_cannot_be_read_has_its_line(text in "[-a1é=:.,'\"\\[\\]{} \r\n]{0,16}") {
            for error in [toml(&text), yaml(&text)].into_iter().filter_map(Result::err) {
                prop_assert!(error.to_string().starts_with("line "));
            }
        }
    }
}
