//! `wash config`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use espalier_client::Client;
use espalier_protocol::ControlSubject;
use serde_json::{Value, json};

use super::{LatticeArgs, Names};
use crate::args;
use crate::output::{Report, list};

/// Store values for an actor or a provider, where every host has them
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash config put hello greeting=Hi")]
pub enum Command {
    /// Set keys, and leave the others as they are
    #[command(after_help = "Example:\n  wash config put hello greeting=Hi language=en")]
    Put {
        #[command(flatten)]
        entity: Entity,
        /// The keys and their values
        #[arg(required = true, value_name = "KEY=VALUE")]
        values: Vec<String>,
    },
    /// Show every key and its value, or the value of one
    #[command(after_help = "Examples:\n  wash config get hello\n  wash config get hello greeting")]
    Get {
        #[command(flatten)]
        entity: Entity,
        /// The key [default: all]
        key: Option<String>,
    },
    /// Remove keys
    #[command(alias = "delete", after_help = "Example:\n  wash config del hello greeting")]
    Del {
        #[command(flatten)]
        entity: Entity,
        /// The keys
        #[arg(required = true)]
        keys: Vec<String>,
    },
    /// Remove every key
    #[command(after_help = "Example:\n  wash config clear hello")]
    Clear(Entity),
}

#[derive(Args)]
pub struct Entity {
    /// The actor's or provider's key or name
    entity: String,
    #[command(flatten)]
    lattice: LatticeArgs,
}

impl Entity {
    async fn find(&self) -> Result<(Client, String)> {
        let client = self.lattice.connect().await?;
        let key = Names::new(&client).entity(&self.entity).await?;
        Ok((client, key))
    }
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        let (Self::Put { entity, .. }
        | Self::Get { entity, .. }
        | Self::Del { entity, .. }
        | Self::Clear(entity)) = &self;
        let (client, id) = entity.find().await?;
        // One bad key must not leave the others half done.
        let check = |key: &String| ControlSubject::PutConfig(id.clone(), key.clone()).check();
        let result = match self {
            Self::Put { values, .. } => {
                let values = args::pairs("value", &values)?;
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
            Self::Get { key: None, .. } => {
                let values = client.config(&id).await?;
                let rows = values
                    .iter()
                    .map(|(key, value)| [key.clone(), String::from_utf8_lossy(value).into_owned()]);
                let text =
                    list(["KEY", "VALUE"], rows, "It has no configuration. `wash config put` gives it some.");
                let config: BTreeMap<&String, Value> =
                    values.iter().map(|(key, value)| (key, shown(value))).collect();
                return Ok(Report::new(text, json!({ "entity_id": id, "config": config })));
            }
            Self::Del { keys, .. } => {
                keys.iter().try_for_each(check)?;
                for key in &keys {
                    client.delete_config(&id, Some(key)).await?;
                }
                format!("Removed {} for {id}", keys.join(", "))
            }
            Self::Clear(_) => client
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
