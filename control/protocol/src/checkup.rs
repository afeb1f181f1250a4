//! What a host tells `wash doctor`.

use serde::{Deserialize, Serialize};

/// A host's reply to `get.<host>.checkup`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Checkup {
    /// Its clock when the request came, in milliseconds since 1970.
    pub time_ms: u64,
    /// That of the server that it is connected to.
    pub nats_version: String,
    /// Why JetStream does not take its writes, if it does not.
    pub jetstream_error: Option<String>,
    /// The domain of the JetStream that answers it.
    pub js_domain: Option<String>,
    /// How many servers keep the lattice's links.
    pub replicas: usize,
    /// How many it would ask for.
    pub wanted_replicas: usize,
    /// Whether JetStream is so full that guests' writes are refused.
    pub is_full: bool,
    /// Why its scheduler cannot work, if it cannot.
    pub scheduler_error: Option<String>,
    /// What NATS's permissions have lately refused it, such as `publish on a.b`.
    pub denied: Vec<String>,
    /// Whether its leaf node takes larger messages than the hub does.
    pub has_oversized_leaf: bool,
    /// What it does less well than it was asked to.
    pub warnings: Vec<HostWarning>,
}

/// Something that a host works around, and that would otherwise show only in its log.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HostWarning {
    /// What is wrong.
    pub what: String,
    /// What an operator can do about it.
    pub fix: String,
}

impl HostWarning {
    /// One that says `what` is wrong, and its `fix`.
    pub fn new(what: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { what: what.into(), fix: fix.into() }
    }
}

impl Checkup {
    /// One that has only the time.
    pub fn now() -> Self {
        Self {
            time_ms: std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64),
            ..Self::default()
        }
    }
}
