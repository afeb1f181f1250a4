//! `wash app diff`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, ensure};
use clap::Args;
use espalier_client::Client;
use espalier_protocol::app::{Operation, Request};
use espalier_protocol::values::{Kind, SetName};
use serde_json::{Value, json};

use super::{Files, ManifestFile, ReadArgs, images, is_file};
use crate::ctl::LatticeArgs;
use crate::output::{Report, note};

/// Show what a manifest would change, or how two stored versions differ. Secrets' values are never shown
#[derive(Args)]
#[command(after_help = "Examples:\n  wash app diff app.yaml\n  wash app diff chat v1.0 v1.1")]
pub struct Diff {
    /// A manifest's file, or an application's name
    #[arg(value_name = "FILE|NAME")]
    what: String,
    /// The version to compare with [default: the deployed one, or else the newest]
    from: Option<String>,
    /// With a name, the other version [default: the newest]
    to: Option<String>,
    #[command(flatten)]
    reading: ReadArgs,
    #[command(flatten)]
    lattice: LatticeArgs,
}

/// Each value of some documents, by its path.
type Fields = BTreeMap<String, Value>;

impl Diff {
    pub async fn run(self) -> Result<Report> {
        let file = is_file(&self.what).then(|| {
            ManifestFile::read(Path::new(&self.what), self.reading.expand_env, Files::Sent)?.sound()
        });
        let file = file.transpose()?;
        let client = self.lattice.connect().await?;
        let later: Vec<(String, Vec<Value>)> = match &file {
            Some(file) => {
                ensure!(
                    self.to.is_none(),
                    "a file is compared with one version; give two only after an application's name"
                );
                let names = file.reading.manifests.iter().map(|manifest| manifest.application.name.clone());
                names.zip(file.documents(|| self.reading.seal.sealer(&self.lattice))?).collect()
            }
            None => vec![(self.what.clone(), stored(&client, &self.what, self.to.clone()).await?)],
        };
        let known = client.applications().await?;
        let mut lines = Vec::new();
        let mut changes = Vec::new();
        let mut warnings = Vec::new();
        for (index, (name, documents)) in later.into_iter().enumerate() {
            let present = known.iter().find(|summary| summary.name == name);
            let from =
                self.from.clone().or(present
                    .map(|summary| summary.deployed_version.clone().unwrap_or(summary.version.clone())));
            let mut earlier =
                if from.is_some() { stored(&client, &name, from.clone()).await? } else { Vec::new() };
            if file.is_some() && self.from.is_none() {
                // A deploy writes over the sets as they are now, which may not be as any version has them.
                earlier.truncate(1);
                for (set, _) in documents.iter().filter_map(set_of) {
                    let (kind, key) = if set.kind == Kind::Secret {
                        ("Secret", "sealedData")
                    } else {
                        ("ConfigMap", "data")
                    };
                    earlier.extend(client.values(&set).await?.map(
                        |values| json!({ "kind": kind, "metadata": { "name": set.name }, key: values }),
                    ));
                }
            }
            let mut before = fields(&earlier);
            let mut after = fields(&documents);
            let first = lines.len();
            let application = file.as_ref().map(|file| (file, &file.reading.manifests[index].application));
            let moved = match (&from, application) {
                (Some(from), Some((_, application))) => images::moved_since(&client, application, from).await,
                (Some(from), None) => {
                    images::moved_between(&client, &name, from, self.to.as_deref().unwrap_or("latest")).await
                }
                (None, _) => Vec::new(),
            };
            for moved in moved {
                let path = format!("digest[{}]", moved.component);
                before.insert(path.clone(), moved.before.into());
                after.insert(path, moved.after.into());
            }
            warnings.extend(match application {
                Some((file, application)) => images::left_behind(&client, file, application).await,
                None => {
                    images::left_behind_by_version(
                        &client,
                        &name,
                        &Request { version: self.to.clone(), ..Request::default() },
                    )
                    .await
                }
            });
            for path in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
                let old = before.get(path);
                let new = after.get(path);
                if old == new {
                    continue;
                }
                let shown = |value: &Value| {
                    if path.starts_with("Secret[") { "(secret)".into() } else { value.clone() }
                };
                let old = old.map(shown);
                let new = new.map(shown);
                lines.extend(
                    [('-', &old), ('+', &new)]
                        .into_iter()
                        .filter_map(|(sign, value)| Some(format!("{sign} {path}: {}", value.as_ref()?))),
                );
                changes.push(json!({ "name": name, "path": path, "before": old, "after": new }));
            }
            let heading = match from {
                Some(from) if lines.len() == first => format!("Nothing differs from {name} {from}"),
                Some(from) => format!("Changes from {name} {from}:"),
                None => format!("{name} is new:"),
            };
            lines.insert(first, heading);
        }
        warnings.iter().for_each(note);
        Ok(Report::new(lines.join("\n"), json!({ "changes": changes, "warnings": warnings })))
    }
}

async fn stored(client: &Client, name: &str, version: Option<String>) -> Result<Vec<Value>> {
    let reply = client.application(Operation::Get, name, &Request { version, ..Request::default() }).await?;
    Ok(reply.manifest.into_iter().chain(reply.documents).collect())
}

/// The name and values of a `ConfigMap` or sealed `Secret` document.
pub(super) fn set_of(document: &Value) -> Option<(SetName, &Value)> {
    let (kind, key) = match document["kind"].as_str()? {
        "ConfigMap" => (Kind::Config, "data"),
        "Secret" => (Kind::Secret, "sealedData"),
        _ => return None,
    };
    Some((SetName::new(kind, document["metadata"]["name"].as_str()?), &document[key]))
}

fn fields(documents: &[Value]) -> Fields {
    let mut fields = Fields::new();
    for document in documents {
        match set_of(document) {
            Some((set, values)) => flatten(
                format!("{}[{}]", document["kind"].as_str().unwrap_or_default(), set.name),
                values,
                &mut fields,
            ),
            None => flatten(String::new(), document, &mut fields),
        }
    }
    fields
}

fn flatten(path: String, value: &Value, fields: &mut Fields) {
    match value {
        Value::Object(entries) => entries.iter().for_each(|(key, value)| {
            flatten(if path.is_empty() { key.clone() } else { format!("{path}.{key}") }, value, fields)
        }),
        Value::Array(items) => {
            // Components go by their names, so that adding one does not seem to change all after it. Elsewhere order counts.
            let names: Option<Vec<&str>> = items
                .iter()
                .map(|item| {
                    item["name"].as_str().filter(|_| item.get("image").or(item.get("type")).is_some())
                })
                .collect();
            for (index, item) in items.iter().enumerate() {
                flatten(
                    format!(
                        "{path}[{}]",
                        names.as_ref().map_or(index.to_string(), |names| names[index].to_owned())
                    ),
                    item,
                    fields,
                );
            }
        }
        scalar => drop(fields.insert(path, scalar.clone())),
    }
}
