//! `wash config`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use espalier_client::Client;
use espalier_protocol::values::{Kind, SetName};
use espalier_protocol::{ControlSubject, check_entity};
use serde_json::{Value, json};

use super::sets::{self, Given};
use super::{LatticeArgs, Names};
use crate::args;
use crate::output::{Report, list};

/// Store named configuration for manifests and links to use, or values for one actor or provider
#[derive(Subcommand)]
#[command(
    after_help = "Examples:\n  wash config put settings greeting=Hi\n  wash config put --entity hello greeting=Hi"
)]
pub enum Command {
    /// Set keys, and leave the others as they are. Running guests and links get the change
    #[command(after_help = "Example:\n  wash config put settings greeting=Hi language=en")]
    Put {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        given: Given,
    },
    /// Show every key and its value, or the value of one
    #[command(after_help = "Examples:\n  wash config get settings\n  wash config get settings greeting")]
    Get {
        #[command(flatten)]
        target: Target,
        /// The key [default: all]
        key: Option<String>,
    },
    /// List the named configurations and their keys
    #[command(after_help = "Example:\n  wash config list")]
    List(LatticeArgs),
    /// Remove keys or all of it, unless an application or a link needs it
    #[command(
        alias = "delete",
        alias = "clear",
        after_help = "Examples:\n  wash config del settings greeting\n  wash config del settings"
    )]
    Del {
        #[command(flatten)]
        target: Target,
        /// The keys [default: all]
        keys: Vec<String>,
    },
}

#[derive(Args)]
pub struct Target {
    /// The configuration's name, or the whole key of an actor or a provider
    name: String,
    /// NAME is that of an actor or a provider, which alone gets the values
    #[arg(short, long)]
    entity: bool,
    #[command(flatten)]
    lattice: LatticeArgs,
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        let target = match &self {
            Self::List(lattice) => return sets::names(&lattice.connect().await?, Kind::Config).await,
            Self::Put { target, .. } | Self::Get { target, .. } | Self::Del { target, .. } => target,
        };
        args::check_not_a_pair(&target.name)?;
        let client = target.lattice.connect().await?;
        let set = SetName::new(Kind::Config, &target.name);
        if target.entity || check_entity("", &target.name).is_ok() {
            let id = Names::new(&client).entity(&target.name).await?;
            return self.for_entity(&client, id).await;
        }
        match self {
            Self::Put { given, .. } => sets::put(&client, set, given.read()?).await,
            Self::Del { keys, .. } => sets::delete(&client, set, keys).await,
            Self::Get { key, .. } => sets::show(&set, sets::fetch(&client, &set).await?, key, true),
            Self::List(_) => sets::names(&client, Kind::Config).await,
        }
    }

    async fn for_entity(self, client: &Client, id: String) -> Result<Report> {
        // One bad key must not leave the others half done.
        let check = |key: &String| ControlSubject::PutConfig(id.clone(), key.clone()).check();
        let result = match self {
            Self::Put { given, .. } => {
                let values = given.read()?;
                values.keys().try_for_each(check)?;
                for (key, value) in &values {
                    client.put_config(&id, key, value.clone().into()).await?;
                }
                format!("Set {} for {id}", values.into_keys().collect::<Vec<_>>().join(", "))
            }
            Self::Get { key: Some(key), .. } => {
                let value = client.config_value(&id, &key).await?;
                let value = value.with_context(|| {
                    format!("{id} has no value for {key}; `wash config get {id}` lists its keys")
                })?;
                return Ok(Report::new(
                    String::from_utf8_lossy(&value),
                    json!({ "entity_id": id, "key": key, "value": shown(&value) }),
                ));
            }
            Self::Get { key: None, .. } | Self::List(_) => {
                let values = client.config(&id).await?;
                let rows = values
                    .iter()
                    .map(|(key, value)| [key.clone(), String::from_utf8_lossy(value).into_owned()]);
                let text = list(
                    ["KEY", "VALUE"],
                    rows,
                    "It has no configuration. `wash config put --entity` gives it some.",
                );
                let config: BTreeMap<&String, Value> =
                    values.iter().map(|(key, value)| (key, shown(value))).collect();
                return Ok(Report::new(text, json!({ "entity_id": id, "config": config })));
            }
            Self::Del { keys, .. } if !keys.is_empty() => {
                keys.iter().try_for_each(check)?;
                for key in &keys {
                    client.delete_config(&id, Some(key)).await?;
                }
                format!("Removed {} for {id}", keys.join(", "))
            }
            Self::Del { .. } => client
                .delete_config(&id, None)
                .await
                .map(|()| format!("Removed all configuration of {id}"))?,
        };
        Ok(Report::new(&result, json!({ "result": result, "entity_id": id })))
    }
}

/// A string, or the numbers of bytes that are not text.
fn shown(value: &[u8]) -> Value {
    str::from_utf8(value).map_or_else(|_| json!(value), Value::from)
}
