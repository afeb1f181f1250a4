//! `ConfigMap` and `Secret` documents, and the fields that refer to them.

use std::fmt;

use espalier_protocol::StringMap;
use espalier_protocol::program::Variables;
use espalier_protocol::values::{Kind, Reference, SetName, Source};
use serde_json::{Value, json};

use crate::field::Field;
use crate::metadata;

/// A named set of values that a deployment writes.
#[derive(Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Set {
    /// Its kind and name.
    pub name: SetName,
    /// Its values.
    pub values: StringMap,
    /// Whether those are a secret's, and encrypted.
    pub is_sealed: bool,
}

impl fmt::Debug for Set {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

impl Set {
    /// The set as it is sent and stored. `seal` encrypts the values of the secret that it is given the name of.
    pub fn document(&self, seal: impl FnOnce(&str, &StringMap) -> StringMap) -> Value {
        let (kind, key, values) = match self.name.kind {
            Kind::Config => ("ConfigMap", "data", self.values.clone()),
            Kind::Secret if self.is_sealed => ("Secret", "sealedData", self.values.clone()),
            Kind::Secret => ("Secret", "sealedData", seal(&self.name.name, &self.values)),
        };
        json!({ "apiVersion": "v1", "kind": kind, "metadata": { "name": self.name.name }, key: values })
    }
}

pub(crate) fn read(root: &Field<'_>, is_secret: bool) -> Set {
    let kind = if is_secret { Kind::Secret } else { Kind::Config };
    let own: &[&str] = if is_secret { &["stringData", "sealedData", "type"] } else { &["binaryData"] };
    root.expect(
        &[&["apiVersion", "kind", "metadata", "data"], own].concat(),
        &[("immutable", "any set can be changed")],
    );
    let name = metadata::name(root).and_then(|name| set_name(&name, kind)).unwrap_or_default();
    let (encoded, plain) = if is_secret { ("data", "stringData") } else { ("binaryData", "data") };
    let mut values = StringMap::new();
    for (key, digits) in root.strings(encoded) {
        let digits: String = digits.split_whitespace().collect();
        let bytes = data_encoding::BASE64_NOPAD.decode(digits.trim_end_matches('=').as_bytes());
        match (bytes.map(String::from_utf8), root.get(encoded).and_then(|data| data.get(&key))) {
            (Ok(Ok(text)), _) => drop(values.insert(key, text)),
            (_, field) => field
                .unwrap_or(root.clone())
                .error(format!("expected UTF-8 text in base64; plain text goes under {plain}")),
        }
    }
    values.extend(root.strings(plain));
    let sealed = root.get("sealedData").filter(|_| is_secret);
    if let Some(sealed) = &sealed {
        if !values.is_empty() {
            sealed.error("a secret is either sealed or not; remove data and stringData, or this");
        }
        values = root.strings("sealedData");
    }
    let limit = &root.limits().set;
    if values.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() > limit.get() {
        root.error(format!("{name} has more than {limit}; split it"));
    }
    root.check(Variables(values.clone()).check());
    Set { name, values, is_sealed: sealed.is_some() }
}

pub(crate) fn set_name(field: &Field<'_>, kind: Kind) -> Option<SetName> {
    let set = SetName::new(kind, field.text()?);
    field.check(set.check().map(|()| set))
}

/// A `{name, optional}` map. With `variable`, it also has the `key` that is to go under that name.
pub(crate) fn reference(field: &Field<'_>, kind: Kind, variable: Option<&str>) -> Option<Reference> {
    field.expect(&["name", "optional", "key"][..2 + usize::from(variable.is_some())], &[]);
    let pick = match variable {
        Some(variable) => Some((field.need("key", "url")?.text()?.to_owned(), variable.to_owned())),
        None => None,
    };
    let set = set_name(&field.need("name", "settings")?, kind)?;
    Some(field.uses(Reference { set, pick, prefix: String::new(), optional: field.is_set("optional") }))
}

/// `config`, `configFrom` and `secretFrom`, each of which overrides those before it.
pub(crate) fn layers(field: &Field<'_>) -> Vec<Source> {
    let named = |key: &str, kind: Kind| {
        field.list(key).into_iter().filter_map(move |item| reference(&item, kind, None)).map(Source::Named)
    };
    let literal = literal(field, field.strings("config"));
    literal
        .into_iter()
        .chain(named("configFrom", Kind::Config))
        .chain(named("secretFrom", Kind::Secret))
        .collect()
}

/// `None` if there are no `values`.
pub(crate) fn literal(field: &Field<'_>, values: StringMap) -> Option<Source> {
    let values = Variables(values);
    field.check(values.check());
    (!values.0.is_empty()).then_some(Source::Literal(values))
}

/// One value, such as a default that we give a link.
pub(crate) fn value(name: &str, value: &str) -> Source {
    Source::literal([(name.to_owned(), value.to_owned())].into())
}
