//! How near the account and each of its streams are to their limits.

use serde_json::{Value, json};

use crate::{JetStream, StoreError};

/// What NATS allows a stream from version 2.15 on, unless the stream, its account or its server says otherwise.
const DEFAULT_CONSUMERS: u64 = 1000;

/// What one stream holds, and what it may hold.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Usage {
    /// The stream's name.
    pub stream: String,
    /// Its size.
    pub bytes: u64,
    /// The size at which it refuses writes, if there is one.
    pub max_bytes: Option<u64>,
    /// How many consumers it has.
    pub consumers: u64,
    /// How many it may have, as far as JetStream tells.
    pub max_consumers: u64,
}

/// What an account holds on disk, and what it may hold.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct AccountUsage {
    /// The size of its streams.
    pub bytes: u64,
    /// Its own limit, if it has one. JetStream does not tell that of a server.
    pub max_bytes: Option<u64>,
    /// Whether it takes only streams with a limit on their size.
    pub requires_max_bytes: bool,
}

fn limit(value: &Value) -> Option<u64> {
    value.as_u64().filter(|limit| *limit > 0)
}

impl JetStream {
    /// That of the account, or of each tier if it has limits for each number of replicas.
    pub async fn account_usage(&self) -> Result<Vec<AccountUsage>, StoreError> {
        let info = self.ask_account("INFO", &Value::Null).await?;
        let read = |tier: &Value| AccountUsage {
            bytes: tier["storage"].as_u64().unwrap_or_default(),
            max_bytes: limit(&tier["limits"]["max_storage"]),
            requires_max_bytes: tier["limits"]["max_bytes_required"] == true,
        };
        Ok(match info["tiers"].as_object() {
            Some(tiers) => tiers.values().map(read).collect(),
            None => vec![read(&info)],
        })
    }

    /// That of every stream of the account.
    pub async fn usage(&self) -> Result<Vec<Usage>, StoreError> {
        let of_account = limit(&self.ask_account("INFO", &Value::Null).await?["limits"]["max_consumers"]);
        let mut all = Vec::new();
        loop {
            let page = self.ask_account("STREAM.LIST", &json!({ "offset": all.len() })).await?;
            let streams = page["streams"].as_array().map_or(&[][..], Vec::as_slice);
            all.extend(streams.iter().map(|info| Usage {
                stream: info["config"]["name"].as_str().unwrap_or_default().to_owned(),
                bytes: info["state"]["bytes"].as_u64().unwrap_or_default(),
                max_bytes: limit(&info["config"]["max_bytes"]).filter(|_| info["config"]["discard"] == "new"),
                consumers: info["state"]["consumer_count"].as_u64().unwrap_or_default(),
                max_consumers:
                    limit(&info["config"]["max_consumers"]).or(of_account).unwrap_or(DEFAULT_CONSUMERS),
            }));
            if streams.is_empty() || Some(all.len() as u64) >= page["total"].as_u64() {
                return Ok(all);
            }
        }
    }
}
