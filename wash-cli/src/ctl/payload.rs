//! Between the JSON that people write and the msgpack that actors read.

use anyhow::{Context, Result};
use rmpv::ValueRef;
use serde_json::{Value, json};

const MAX_NESTING: usize = 256;

/// How to show bytes, which JSON lacks.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Binary {
    /// As an array of numbers
    #[value(name = "b", alias = "n")]
    Numbers,
    /// As text, where they are UTF-8
    #[value(name = "s")]
    Text,
    /// As both
    #[value(name = "2")]
    Both,
}

pub fn from_json(json: &str) -> Result<Vec<u8>> {
    if json.trim().is_empty() {
        return Ok(Vec::new());
    }
    let value: Value = serde_json::from_str(json)
        .context(r#"the argument is not JSON (a string needs its own quotes: '"text"')"#)?;
    Ok(espalier_contracts::encode(&value)?)
}

/// A payload that is not exactly one msgpack value is shown as bytes.
pub fn to_json(payload: &[u8], binary: Binary) -> Value {
    let mut rest = payload;
    match rmpv::decode::read_value_ref_with_max_depth(&mut rest, MAX_NESTING) {
        _ if payload.is_empty() => Value::Null,
        Ok(value) if rest.is_empty() => convert(&value, binary),
        _ => bytes(payload, binary),
    }
}

fn convert(value: &ValueRef<'_>, binary: Binary) -> Value {
    match value {
        ValueRef::Nil => Value::Null,
        ValueRef::Boolean(value) => json!(value),
        ValueRef::Integer(number) => number.as_u64().map_or_else(|| json!(number.as_i64()), Value::from),
        ValueRef::F32(number) => json!(number),
        ValueRef::F64(number) => json!(number),
        ValueRef::String(text) => text.as_str().map_or_else(|| bytes(text.as_bytes(), binary), Value::from),
        ValueRef::Binary(content) | ValueRef::Ext(_, content) => bytes(content, binary),
        ValueRef::Array(items) => items.iter().map(|item| convert(item, binary)).collect(),
        ValueRef::Map(entries) => {
            let name = |key: &ValueRef<'_>| match convert(key, Binary::Text) {
                Value::String(name) => name,
                // Quoting a key that has keys of its own would double its size at each level.
                Value::Object(_) | Value::Array(_) => key.to_string(),
                other => other.to_string(),
            };
            Value::Object(entries.iter().map(|(key, value)| (name(key), convert(value, binary))).collect())
        }
    }
}

fn bytes(content: &[u8], binary: Binary) -> Value {
    match (binary, str::from_utf8(content)) {
        (Binary::Text, Ok(text)) => json!(text),
        (Binary::Both, _) => json!({ "bin": content, "str": String::from_utf8_lossy(content) }),
        _ => json!(content),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn any_json() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            any::<bool>().prop_map(Value::from),
            any::<i64>().prop_map(Value::from),
            any::<u64>().prop_map(Value::from),
            ".{0,6}".prop_map(Value::from)
        ];
        leaf.prop_recursive(3, 16, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::btree_map(".{0,4}", inner, 0..4).prop_map(|map| json!(map)),
            ]
        })
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn json_comes_back_as_it_went(value in any_json()) {
            prop_assert_eq!(to_json(&from_json(&value.to_string()).unwrap(), Binary::Numbers), value);
        }

        #[test]
        fn what_is_not_one_value_is_shown_whole(mut payload in prop::collection::vec(any::<u8>(), 0..24)) {
            to_json(&payload, Binary::Both);
            payload.splice(0..0, [1, 2]);
            prop_assert_eq!(to_json(&payload, Binary::Numbers), json!(payload));
        }
    }
}
