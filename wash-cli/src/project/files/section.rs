//! Reading a project's settings one by one. An error names the setting, and never repeats a value.

use anyhow::{Result, anyhow};
use espalier_protocol::StringMap;
use espalier_protocol::text::{boolean, excerpt, printable};
use serde_json::{Map, Value};

use crate::output::note;

/// A table of settings. Reading one removes it, so those that remain have no effect. One that is left empty
/// counts as absent.
pub struct Section {
    /// Such as `dev.components[0]`, or empty for the whole file.
    path: String,
    settings: Map<String, Value>,
}

impl Section {
    pub fn root(value: Value) -> Result<Self> {
        Self::at(String::new(), value)
    }

    fn at(path: String, value: Value) -> Result<Self> {
        match value {
            Value::Null => Ok(Self { path, settings: Map::new() }),
            Value::Object(settings) => Ok(Self { path, settings }),
            other => Err(mismatch(
                if path.is_empty() { "it" } else { &path },
                &other,
                "a table of names and values",
            )),
        }
    }

    /// The whole name of the setting `key`.
    pub fn name(&self, key: &str) -> String {
        let dot = if self.path.is_empty() { "" } else { "." };
        format!("{}{dot}{}", self.path, printable(&excerpt(key, 60)))
    }

    pub fn has(&self, key: &str) -> bool {
        self.settings.get(key).is_some_and(|value| !value.is_null())
    }

    pub fn has_list(&self, key: &str) -> bool {
        self.settings.get(key).is_some_and(Value::is_array)
    }

    pub fn has_table(&self, key: &str) -> bool {
        self.settings.get(key).is_some_and(Value::is_object)
    }

    /// Removes the setting `key`, whatever its form.
    pub fn take(&mut self, key: &str) -> Value {
        self.settings.remove(key).unwrap_or_default()
    }

    pub fn text(&mut self, key: &str) -> Result<Option<String>> {
        match self.take(key) {
            Value::Null => Ok(None),
            Value::String(text) => Ok(Some(text)),
            other => Err(mismatch(&self.name(key), &other, "text, in quotes")),
        }
    }

    /// Like [`Self::text`], and its absence is an error. `example` is a value that would do.
    pub fn need(&mut self, key: &str, example: &str) -> Result<String> {
        self.text(key)?
            .ok_or_else(|| anyhow!("{} is missing; add it, with a value such as {example:?}", self.name(key)))
    }

    /// The setting as `parse` reads it. `expected` says what that takes.
    pub fn parsed<T>(
        &mut self,
        key: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let text = self.text(key)?;
        text.map(|text| parse(&text).ok_or_else(|| anyhow!("{} must be {expected}", self.name(key))))
            .transpose()
    }

    pub fn flag(&mut self, key: &str) -> Result<bool> {
        Ok(self.parsed(key, "true or false", boolean)?.unwrap_or(false))
    }

    pub fn table(&mut self, key: &str) -> Result<Self> {
        Self::at(self.name(key), self.take(key))
    }

    /// The items under `key`, each with its whole name. One item by itself is a list of one.
    fn items(&mut self, key: &str) -> Vec<(String, Value)> {
        let name = self.name(key);
        match self.take(key) {
            Value::Null => Vec::new(),
            Value::Array(items) => items
                .into_iter()
                .enumerate()
                .map(|(index, item)| (format!("{name}[{index}]"), item))
                .collect(),
            only => vec![(name, only)],
        }
    }

    pub fn tables(&mut self, key: &str) -> Result<Vec<Self>> {
        self.items(key).into_iter().map(|(name, item)| Self::at(name, item)).collect()
    }

    pub fn texts(&mut self, key: &str) -> Result<Vec<String>> {
        let text = |(name, item): (String, Value)| match item {
            Value::String(text) => Ok(text),
            other => Err(mismatch(&name, &other, "text, in quotes")),
        };
        self.items(key).into_iter().map(text).collect()
    }

    /// All of its settings as values for a guest or a command, among which an empty one is empty text.
    pub fn into_values(mut self) -> Result<StringMap> {
        let keys: Vec<String> = self.settings.keys().cloned().collect();
        keys.into_iter().map(|key| self.text(&key).map(|text| (key, text.unwrap_or_default()))).collect()
    }

    pub fn values(&mut self, key: &str) -> Result<StringMap> {
        self.table(key)?.into_values()
    }

    /// Warns of each setting that has not been read.
    pub fn finish(self) {
        for key in self.settings.keys().filter(|key| self.has(key)) {
            note(format!("warning: the project's setting {} has no effect here", self.name(key)));
        }
    }
}

fn mismatch(name: &str, found: &Value, expected: &str) -> anyhow::Error {
    let found = match found {
        Value::Null => "empty",
        Value::Array(_) => "a list",
        Value::Object(_) => "a table",
        _ => "a single value",
    };
    anyhow!("{name} is {found}, and must be {expected}")
}
