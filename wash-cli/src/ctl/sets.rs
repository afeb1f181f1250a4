//! What `wash config` and `wash secrets` have in common.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Args;
use espalier_client::Client;
use espalier_protocol::limits::Limits;
use espalier_protocol::program::Variables;
use espalier_protocol::values::{Kind, SetChange, SetName};
use espalier_protocol::{StringMap, text};
use serde_json::{Value, json};

use crate::args;
use crate::output::{Report, list};

/// The values of a put.
#[derive(Args)]
pub struct Given {
    /// The keys and their values
    #[arg(required_unless_present = "files", value_name = "KEY=VALUE")]
    values: Vec<String>,
    /// A key whose value is the text of a file, or for - of standard input, without its last line end (repeats)
    #[arg(long = "file", value_name = "KEY=FILE")]
    files: Vec<String>,
}

impl Given {
    pub fn read(&self) -> Result<StringMap> {
        let mut values = args::pairs("value", &self.values)?;
        let files = args::pairs("file", &self.files)?;
        anyhow::ensure!(
            files.values().filter(|path| *path == "-").count() < 2,
            "standard input can give only one value"
        );
        for (key, path) in files {
            let text = if path == "-" { input()? } else { args::text_file(Path::new(&path))? };
            let line =
                text.strip_suffix('\n').map_or(text.as_str(), |line| line.strip_suffix('\r').unwrap_or(line));
            anyhow::ensure!(
                values.insert(key.clone(), line.to_owned()).is_none(),
                "the key {key:?} is given twice"
            );
        }
        Ok(values)
    }
}

fn input() -> Result<String> {
    let mut bytes = Vec::new();
    let limit = Limits::default().set;
    std::io::stdin().take(limit.get() as u64 + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(bytes.len() <= limit.get(), "standard input has more than {limit}");
    text::decode(&bytes).context("cannot read standard input")
}

fn done(set: &SetName, result: String) -> Report {
    Report::new(&result, json!({ "result": result, "name": set.name }))
}

/// A secret's `values` must be sealed.
pub async fn put(client: &Client, set: SetName, values: StringMap) -> Result<Report> {
    let report =
        done(&set, format!("Set {} in {set}", values.keys().cloned().collect::<Vec<_>>().join(", ")));
    client.put_values(&SetChange { set, values: Variables(values), ..SetChange::default() }).await?;
    Ok(report)
}

/// Removes `keys`, or without any the whole set.
pub async fn delete(client: &Client, set: SetName, keys: Vec<String>) -> Result<Report> {
    if keys.is_empty() {
        return Ok(client.delete_values(&set).await.map(|()| done(&set, format!("Removed {set}")))?);
    }
    let report = done(&set, format!("Removed {} from {set}", keys.join(", ")));
    client.put_values(&SetChange { set, remove: keys, ..SetChange::default() }).await?;
    Ok(report)
}

pub async fn fetch(client: &Client, set: &SetName) -> Result<StringMap> {
    client.values(set).await?.with_context(|| set.missing())
}

/// All of `values`, or the one under `key`. Unless they `are_shown`, only the keys are.
pub fn show(set: &SetName, mut values: StringMap, key: Option<String>, are_shown: bool) -> Result<Report> {
    let text = |value: &str| if are_shown { value } else { "(hidden; --show prints it)" }.to_owned();
    let json = |value: &str| if are_shown { value.into() } else { Value::Null };
    let Some(key) = key else {
        let rows = values.iter().map(|(key, value)| [key.clone(), text(value)]);
        let all: serde_json::Map<String, Value> =
            values.iter().map(|(key, value)| (key.clone(), json(value))).collect();
        return Ok(Report::new(
            list(["KEY", "VALUE"], rows, "It has no keys."),
            json!({ "name": set.name, "values": all }),
        ));
    };
    let value = values.remove(&key);
    let value = value.with_context(|| {
        format!("{set} has no key {key:?}; `{} get {}` lists those that it has", set.kind.command(), set.name)
    })?;
    Ok(Report::new(text(&value), json!({ "name": set.name, "key": key, "value": json(&value) })))
}

pub async fn names(client: &Client, kind: Kind) -> Result<Report> {
    let sets = client.list_values(kind).await?;
    let rows = sets.iter().map(|(name, keys)| [name.clone(), keys.join(", ")]);
    let text = list(["NAME", "KEYS"], rows, &format!("There are none. `{} put` makes one.", kind.command()));
    Ok(Report::new(
        text,
        json!({ "sets": sets.iter().map(|(name, keys)| json!({ "name": name, "keys": keys })).collect::<Value>() }),
    ))
}
